"""A filter that is given as a model."""

from __future__ import annotations

from ilcsweep._common.errors import SweepError
from ilcsweep._control.operator import Operator
from ilcsweep._problem.blocks.filters.base import Filter
from ilcsweep._problem.blocks.system_spec import SystemSpec
from ilcsweep._problem.blocks.transfer import Transfer
from ilcsweep._problem.expressions.grid import GridPoints, Values
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.tables.learning import FilterTable


class TransferFilter(Transfer, Filter):
    def __init__(self, table: FilterTable, axes: Values, dt: Expression | None) -> None:
        spec = SystemSpec.by_tustin(table, dt, axes)
        if spec.family.channels != (1, 1):
            raise SweepError(
                "filter has several channels, but acts on each channel alone. Give it one input "
                "and one output."
            )
        super().__init__(spec, constant(0), table.continuous, axes)

    def at(self, at: GridPoints) -> Operator:
        return self.two_sided(at)
