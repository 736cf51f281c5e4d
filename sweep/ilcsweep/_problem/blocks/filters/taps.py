"""A filter that is given by its taps."""

from __future__ import annotations

import numpy as np

from ilcsweep._control.finite import finite
from ilcsweep._control.operator import Operator, TapOperator
from ilcsweep._problem.blocks.filters.base import Filter
from ilcsweep._problem.blocks.part import Settings, from_first_power
from ilcsweep._problem.expressions.grid import GridPoints, any_complex, names_in
from ilcsweep._problem.tables.learning import FilterTable


class TapFilter(Filter):
    def __init__(self, table: FilterTable) -> None:
        self.taps, self.first = from_first_power(table.taps or {})
        self.names, self.is_complex = names_in(*self.taps), any_complex(self.taps)
        self.states = self.terms = len(self.taps)
        self.looks_ahead = self.first + len(self.taps) > 1

    def settings(self) -> Settings:
        yield "filter.taps", dict(enumerate(self.taps, self.first))

    def at(self, at: GridPoints) -> Operator:
        taps = at.table(self.taps)
        return TapOperator(taps, np.full(at.count, self.first), finite(taps))
