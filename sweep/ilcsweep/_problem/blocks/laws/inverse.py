"""The keys of the law that inverts the model."""

from __future__ import annotations

from ilcsweep._common.errors import SweepError
from ilcsweep._control.inverse_law import invert
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.laws.base import Law, Learning, ModelInfo
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints, Values, require
from ilcsweep._problem.tables.learning import LearningTable


class InverseLaw(Law):
    def __init__(self, table: LearningTable, model: ModelInfo, axes: Values) -> None:
        if (model.outputs, model.inputs) != (1, 1):
            raise SweepError(
                'learning.law is "inverse", which is not built for several channels. Use '
                'law = "optimal", with a small learning.change_weight.'
            )
        if not model.is_rational:
            raise SweepError(
                'learning.law is "inverse", but a measured model, or one with feedback round a '
                'very long dead time, cannot be inverted. Add fit = "auto", or give a [model].'
            )
        self.limit, self.is_complex = table.ringing_limit, model.is_complex
        require(
            self.limit, axes, "learning.ringing_limit", "from 0 to 1", lambda x: (x < 0) | (x > 1)
        )
        self.names, self.model_copies = self.limit.names, 2
        self.is_stable = table.method == "stable"

    def settings(self) -> Settings:
        yield from (("learning.law", "inverse"), ("learning.ringing_limit", self.limit))
        yield "learning.method", "stable" if self.is_stable else None

    def at(self, at: GridPoints, model: Systems) -> Learning:
        operator, zeros_left = invert(model, at.column(self.limit), self.is_stable, self.is_complex)
        return Learning(operator, zeros=zeros_left)
