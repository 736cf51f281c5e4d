"""The keys of a Butterworth filter."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._control.butterworth import CausalLowpass, Lowpass
from ilcsweep._control.filtfilt import PaddedLowpass, padding
from ilcsweep._control.finite import finite
from ilcsweep._problem.blocks.filters.base import Filter
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints, Values, require, whole_range
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.tables.learning import FilterTable

LOWEST_CUTOFF = 1e-6
_HIGHEST_CUTOFF = 1 + 1e-12


class Butterworth(Filter):
    def __init__(self, table: FilterTable, axes: Values, dt: Expression | None) -> None:
        def is_bad(cutoff: Array) -> Array:
            return np.isfinite(cutoff) & ((cutoff < LOWEST_CUTOFF) | (cutoff > _HIGHEST_CUTOFF))

        orders = whole_range(table.order, axes, "filter.order", 1, limits.FILTER_ORDER)
        key, cutoff = "filter.cutoff", table.cutoff
        if table.cutoff_hz is not None:
            if dt is None:
                raise SweepError(
                    "filter.cutoff_hz needs the sample time. Add plant.dt, in seconds."
                )
            key, cutoff = "filter.cutoff_hz times 2 plant.dt", table.cutoff_hz * dt * constant(2)
        assert cutoff is not None
        require(cutoff, axes, key, "a fraction of the Nyquist frequency, from 1e-6 to 1", is_bad)
        self.cutoff, self.order, self.most_order = cutoff, table.order, orders[-1]
        self.names, self.structure_names = cutoff.names | table.order.names, table.order.names
        self.looks_ahead, passes = table.has_two_passes, 1 + table.has_two_passes
        self.states, self.terms = passes * self.most_order, passes * (self.most_order + 1) ** 2

    def settings(self) -> Settings:
        yield from (("filter.cutoff", self.cutoff), ("filter.order", self.order))
        yield "filter.zero_phase", None if self.looks_ahead else False

    def at(self, at: GridPoints) -> Lowpass:
        cutoff = at.column(self.cutoff)
        valid = finite(cutoff)
        kind = Lowpass if self.looks_ahead else CausalLowpass
        return kind(np.where(valid, cutoff, 1), at.whole(self.order), valid)


class Filtfilt(Butterworth):
    keeps_ends = True

    def __init__(self, table: FilterTable, axes: Values, dt: Expression | None) -> None:
        super().__init__(table, axes, dt)
        self.states, self.terms = self.states + 2 * padding(self.most_order), 2 * self.terms

    def settings(self) -> Settings:
        yield from super().settings()
        yield "filter.ends", "filtfilt"

    def at(self, at: GridPoints) -> Lowpass:
        return PaddedLowpass(**vars(super().at(at)))
