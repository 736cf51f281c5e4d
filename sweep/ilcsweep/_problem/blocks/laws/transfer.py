"""The law L = z^lead H, for a model H of the user's own."""

from __future__ import annotations

from dataclasses import replace

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.laws.base import Law, Learning, ModelInfo
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.blocks.system_spec import SystemSpec
from ilcsweep._problem.blocks.transfer import Transfer
from ilcsweep._problem.expressions.factors import ONE
from ilcsweep._problem.expressions.grid import GridPoints, Values, whole_range
from ilcsweep._problem.tables.learning import LearningTable


class TransferLaw(Transfer, Law):
    def __init__(self, table: LearningTable, model: ModelInfo, axes: Values) -> None:
        whole_range(table.lead, axes, "learning.lead", -limits.TAP_POWER, limits.TAP_POWER)
        given = SystemSpec.by_tustin(table.model_copy(update={"gain": ONE}), model.dt, axes)
        rows, columns = given.family.channels
        acts_on_each = rows == columns == 1 and model.inputs == model.outputs
        if not acts_on_each and (rows, columns) != (model.inputs, model.outputs):
            raise SweepError(
                f"learning has {counted(columns, 'input')} and {counted(rows, 'output')}, but "
                f"needs an input for each of the plant's {counted(model.outputs, 'output')} and an "
                f"output for each of its {counted(model.inputs, 'input')}. Give a, b, c and d."
            )
        gain, rest = given.gain_and_rest
        super().__init__(rest, table.lead, table.continuous, axes)
        self.gains, self.given = (gain,), given

    def settings(self) -> Settings:
        yield from replace(self.given, key="learning (H)").settings()
        yield from (("learning.law", "transfer"), ("learning.lead", self.lead))

    def at(self, at: GridPoints, model: Systems) -> Learning:
        return Learning(self.two_sided(at))
