"""A rational filter as a Toeplitz matrix: T[i, j] is the coefficient of z^(j - i) on the circle.

So a lead looks ahead, and a pole outside the circle runs backwards in time. One on the circle runs
forwards.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ilckernels.arrays import Array, for_batch, hermitian
from ilckernels.stages import FrequencyResponse, Stage, StateSpace
from ilcsweep._control import factorise, realise
from ilcsweep._control.finite import finite
from ilcsweep._control.forms import InStateSpace, Roots
from ilcsweep._control.operator import Operator
from ilcsweep._control.realisation_check import TEST_POINTS, relative_error, simulated_response
from ilcsweep._control.systems import Systems

#: Rounding moves a double pole off the circle by less than this.
_OUTSIDE = 1 + 1e-6
_MOST_DOUBLINGS = 40
_NEGLIGIBLE = 1e-30


def _packed(roots: Array, width: int) -> Array:
    """Fit the roots into `width` columns, by dropping or adding roots at 0."""
    order = np.argsort(roots == 0, axis=1, kind="stable")
    return np.pad(np.take_along_axis(roots, order, axis=1), ((0, 0), (0, width)))[:, :width]


def _most(*roots: Array) -> int:
    return max(int(np.count_nonzero(table, axis=1).max()) for table in roots)


def _with_lead(causal: Systems, samples: range) -> Stage:
    """Return the stage of systems that share one lag. If it is negative, taps give the lead."""
    from_now_on, ahead = causal.stage(np.arange(len(causal)), samples), -int(causal.lag[0])
    if ahead <= 0:
        return from_now_on
    return from_now_on + causal.above_diagonal(np.arange(len(causal)), ahead, samples)


def _solve_stein(left: Array, right: Array, constant: Array) -> Array:
    """Solve X = left X right + constant by Smith's method, which doubles the terms of the series
    at each step. The product of the two spectral radii must be below 1."""
    x = constant
    for _ in range(_MOST_DOUBLINGS):
        x = x + left @ x @ right
        left, right = left @ left, right @ right
        sizes = (np.abs(power).max(axis=(1, 2), initial=0) for power in (left, right))
        if not (np.multiply(*sizes) > _NEGLIGIBLE).any():
            break
    return x


def _partial_fractions(g: StateSpace, b: StateSpace) -> tuple[StateSpace, StateSpace]:
    """Return causal systems for which B^H G = first + second^H on the circle.

    All their samples follow from the sum x of (b.c b.a^k)^H (g.c g.a^k), which solves Stein's
    equation.
    """
    x = _solve_stein(hermitian(b.a), g.a, hermitian(b.c) @ g.c)
    direct, through = hermitian(b.d), hermitian(b.b) @ x
    first = StateSpace(g.a, g.b, direct @ g.c + through @ g.a, direct @ g.d + through @ g.b)
    second = StateSpace(b.a, b.b, hermitian(g.d) @ b.c + hermitian(x @ g.b) @ b.a, 0 * g.d)
    return first, second


@dataclass(frozen=True)
class TwoSided(Operator):
    """causal(z) / prod(1 - conj(back) z), where the lag may be negative.

    `factoring_error` is the relative error of the zeros and poles that it was made from.
    """

    causal: Systems
    back: Array
    is_complex: bool
    noise: Array
    valid: Array
    factoring_error: Array

    @classmethod
    @np.errstate(all="ignore")
    def of_factors(
        cls, factors: FrequencyResponse, valid: Array, is_complex: bool, factoring_error: Array
    ) -> TwoSided:
        """Make the filter from a gain, a power, zeros and poles, with a row for each point."""
        zeros, poles = np.array(factors.zeros), np.array(factors.poles)
        is_back = np.abs(poles) > _OUTSIDE
        gain = factors.num[:, 0] * np.where(is_back, -1 / poles, 1).prod(axis=1)
        valid = valid & finite(gain, zeros, poles)
        back, poles = np.where(is_back, 1 / poles.conj(), 0), np.where(is_back, 0, poles)
        back[~valid], order = 0, _most(zeros, poles)
        form = Roots(_packed(zeros, order), _packed(poles, order), is_complex)
        lag = np.where(valid, -factors.power - is_back.sum(axis=1), 0)
        causal = Systems(form, lag, valid, gain if is_complex else gain.real)
        back = _packed(back, _most(back))
        return cls(causal, back, is_complex, factors.noise, valid, factoring_error)

    @classmethod
    def of(cls, systems: Systems, is_complex: bool) -> TwoSided:
        """Make the filter from systems.

        With several channels, a pole outside the circle is not valid.
        """
        response, count = systems.response(), len(systems)
        has_back = (np.abs(response.poles) > _OUTSIDE).any(axis=1)
        if has_back.any() and not response.sampled:
            factors = factorise.monic(response, count)
            factors = replace(factors, poles=for_batch(factors.poles, count))
            return cls.of_factors(factors, systems.valid, is_complex, systems.error_of(factors))
        valid = systems.valid & ~has_back
        return cls(systems, np.zeros((count, 0)), is_complex, response.noise, valid, np.zeros(1))

    def looks_ahead(self) -> Array:
        return (self.causal.lag < 0) | self.back.any(axis=1)

    def kinds(self) -> list[Array]:
        return [self.causal.lag, self.back.any(axis=1).astype(int)]

    def _causal_parts(self) -> tuple[StateSpace, StateSpace]:
        """Return the causal systems for which this is z^-lag (first + second^H)."""
        backwards = realise.cascade(0 * self.back, self.back, self.is_complex)
        return _partial_fractions(self.causal.shifted(self.causal.lag).state_space(), backwards)

    def stage(self, rows: Array, samples: range) -> Stage:
        causal, back = self.causal.take(rows), self.back[rows]
        if not back.any():
            return _with_lead(causal, samples)
        first, second = replace(self, causal=causal, back=back)._causal_parts()
        forwards = _with_lead(Systems(InStateSpace(first), causal.lag, causal.valid), samples)
        mirrored = _with_lead(Systems(InStateSpace(second), -causal.lag, causal.valid), samples)
        return forwards + mirrored.adjoint()

    def realisation_error(self) -> Array:
        if not self.back.any():
            return self.factoring_error + self.causal.realisation_error()
        forwards, mirrored = (simulated_response(part)[0] for part in self._causal_parts())
        expected = self.response().shifted(self.causal.lag).at(TEST_POINTS)
        return self.factoring_error + relative_error(forwards + hermitian(mirrored), expected)

    def response(self) -> FrequencyResponse:
        whole = self.causal.response() @ FrequencyResponse(back_poles=self.back)
        return replace(whole, noise=self.noise)
