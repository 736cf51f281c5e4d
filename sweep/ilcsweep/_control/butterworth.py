"""A Butterworth low-pass T from rest; and T^T T, which runs it forwards and then backwards."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import FrequencyResponse, Recursion, Stage, StateSpace
from ilckernels.stages.responses import butterworth_poles
from ilcsweep._control import realise
from ilcsweep._control.forms import Roots
from ilcsweep._control.operator import Operator


@dataclass(frozen=True)
class Lowpass(Operator):
    """The zero-phase filter T^T T, whose `cutoff` is a fraction of the Nyquist frequency.

    At a cutoff of 1 it passes everything.
    """

    cutoff: Array
    order: Array
    valid: Array

    @property
    def warp(self) -> Array:
        return np.where(self.cutoff < 1, np.tan(np.pi / 2 * self.cutoff), np.inf)

    def _factors(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the gain, the zeros and the poles of T."""
        poles = butterworth_poles(self.warp[rows], self.order[rows])
        is_used = (self.cutoff[rows, None] < 1) & (
            np.arange(poles.shape[1]) < self.order[rows, None]
        )
        zeros = np.where(is_used, -1.0, 0.0)
        return np.prod((1 - poles) / (1 - zeros), axis=1).real, zeros, poles

    def state_space(self, rows: Array) -> StateSpace:
        """Return one pass T of the filter, in state space."""
        gain, zeros, poles = self._factors(rows)
        return realise.cascade(zeros, poles, is_complex=False).scaled(gain)

    def stage(self, rows: Array, samples: range) -> Stage:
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
    """The filter T alone, which runs only forwards."""

    def stage(self, rows: Array, samples: range) -> Stage:
        return Recursion.of(self.state_space(rows))

    def response(self) -> FrequencyResponse:
        gain, zeros, poles = self._factors(np.arange(len(self.cutoff)))
        return FrequencyResponse(gain[:, None], zeros, poles)
