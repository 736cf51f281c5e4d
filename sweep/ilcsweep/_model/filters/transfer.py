"""A filter that is given as a model."""

from __future__ import annotations

from ilcsweep._errors import SweepError
from ilcsweep._model.filters.base import Filter
from ilcsweep._model.operator import Operator
from ilcsweep._model.system_spec import SystemSpec
from ilcsweep._model.transfer import Transfer
from ilcsweep._spec.expressions import Expression, constant
from ilcsweep._spec.grid import GridPoints, Values
from ilcsweep._spec.law_tables import FilterTable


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
