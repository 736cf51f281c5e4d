"""A Butterworth low-pass T from rest; and T^T T, which runs it forwards and then backwards."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import FrequencyResponse, Recursion, Stage, StateSpace
from ilckernels.stages.responses import butterworth_poles
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._control import realise
from ilcsweep._control.forms import Roots
from ilcsweep._control.operator import Operator
from ilcsweep._problem.blocks.filters.base import Filter
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints, Values, finite, require, whole_range
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.tables.learning import FilterTable

LOWEST_CUTOFF, _HIGHEST_CUTOFF = 1e-6, 1 + 1e-12


@dataclass(frozen=True)
class Lowpass(Operator):
    """`cutoff` is a fraction of the Nyquist frequency. At 1 the filter passes everything."""

    cutoff: Array
    order: Array
    valid: Array

    @property
    def warp(self) -> Array:
        return np.where(self.cutoff < 1, np.tan(np.pi / 2 * self.cutoff), np.inf)

    def _factors(self, rows: Array) -> tuple[Array, Array, Array]:
        """The gain, the zeros and the poles of T."""
        poles = butterworth_poles(self.warp[rows], self.order[rows])
        is_used = (self.cutoff[rows, None] < 1) & (
            np.arange(poles.shape[1]) < self.order[rows, None]
        )
        zeros = np.where(is_used, -1.0, 0.0)
        return np.prod((1 - poles) / (1 - zeros), axis=1).real, zeros, poles

    def state_space(self, rows: Array) -> StateSpace:
        """T."""
        gain, zeros, poles = self._factors(rows)
        return realise.cascade(zeros, poles, is_complex=False).scaled(gain)

    def stage(self, rows: Array, samples: int) -> Stage:
        forwards = Recursion.of(self.state_space(rows))
        return forwards.adjoint() @ forwards

    def response(self) -> FrequencyResponse:
        return FrequencyResponse(warps=self.warp[:, None], orders=self.order[:, None])

    def kinds(self) -> list[Array]:
        return [self.order]

    def realisation_error(self) -> Array:
        _, zeros, poles = self._factors(np.arange(len(self.cutoff)))
        return Roots(zeros, poles, is_complex=False).realisation_error()


@dataclass(frozen=True)
class CausalLowpass(Lowpass):
    """T alone."""

    def stage(self, rows: Array, samples: int) -> Stage:
        return Recursion.of(self.state_space(rows))

    def response(self) -> FrequencyResponse:
        gain, zeros, poles = self._factors(np.arange(len(self.cutoff)))
        return FrequencyResponse(gain[:, None], zeros, poles)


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
