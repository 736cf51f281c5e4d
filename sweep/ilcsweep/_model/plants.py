"""A batch of plants in each of the forms that keep their accuracy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ilckernels.batches import EPS, Array, System
from ilcsweep._model import factorise, realise
from ilcsweep._model.factorise import Factors
from ilcsweep._model.onset import Head

#: Up to this order a plant runs as a recursion; beyond it, as a convolution with its response.
RECURSION_ORDER = 20


class Plants(Protocol):
    def head(self) -> Head:
        """Enough of the start of each response to find its delay."""

    def factors(self) -> Factors: ...

    def shifted(self, shift: Array, least_shift: int | None, samples: int) -> System | Array:
        """The plants whose responses start at h[shift]. No shift in the sweep is below
        `least_shift`, which is None where each is the plant's delay."""


def _advanced(system: System, shift: Array, samples: int) -> System | Array:
    system = realise.advance(system, shift)
    return system if system.order <= RECURSION_ORDER else system.impulse(samples)


@dataclass(frozen=True)
class Polynomials:
    """z^-lag num(1/z) / den(1/z), with den[:, 0] = 1. A measured response has den = 1."""

    num: Array
    den: Array
    lag: int

    def head(self) -> Head:
        return Head(self.lag, self.num, np.abs(self.den).max(axis=1))

    def factors(self) -> Factors:
        poles, noise = factorise.roots(self.den)
        return Factors(self.num, poles[:, :0], poles, np.full(len(poles), -self.lag), noise)

    def shifted(self, shift: Array, least_shift: int | None, samples: int) -> System | Array:
        kept = 0 if least_shift is None else max(self.lag - least_shift, 0)
        num, skip = np.pad(self.num, ((0, 0), (kept, 0))), shift - self.lag + kept
        if max(num.shape[1], self.den.shape[1]) <= RECURSION_ORDER + 1:
            return _advanced(realise.companion(num, self.den), skip, samples)
        length = samples if self.den.shape[1] > 1 else min(samples, num.shape[1])
        h = np.pad(num, ((0, 0), (0, max(int(skip.max()) + length - num.shape[1], 0))))
        if self.den.shape[1] > 1:
            from scipy.signal import lfilter

            h = np.array([lfilter([1], den, row) for den, row in zip(self.den, h, strict=True)])
        return np.take_along_axis(h, skip[:, None] + np.arange(length), axis=1)


@dataclass(frozen=True)
class Roots:
    """prod(z - zeros) / prod(z - poles)."""

    zeros: Array
    poles: Array
    is_complex: bool

    @property
    def relative_degree(self) -> int:
        return int(self.poles.shape[1] - self.zeros.shape[1])

    def head(self) -> Head:
        num = np.ones((len(self.zeros), 1))
        with np.errstate(all="ignore"):
            for zero in self.zeros.T:
                num = np.pad(num, ((0, 0), (0, 1))) - zero[:, None] * np.pad(num, ((0, 0), (1, 0)))
        return Head(self.relative_degree, num, 0.0)

    def factors(self) -> Factors:
        noise = factorise.pole_noise(self.poles)
        power = np.full(len(self.poles), -self.relative_degree)
        return Factors(np.ones((1, 1)), self.zeros, self.poles, power, noise)

    def shifted(self, shift: Array, least_shift: int | None, samples: int) -> System | Array:
        return _advanced(realise.cascade(self.zeros, self.poles, self.is_complex), shift, samples)


@dataclass(frozen=True)
class StateSpace:
    """`poles` are given where they are known better than the eigenvalues of a would be."""

    system: System
    poles: Array | None = None

    def head(self) -> Head:
        """A sample counts as zero if it is the rounding error of terms that cancel."""
        n = self.system.order
        h, terms = np.abs(self.system.impulse(n + 1)), self.system.map(np.abs).impulse(n + 1)
        return Head(0, np.where(h > 4 * n * EPS * terms, h, 0), 1.0)

    def factors(self) -> Factors:
        poles = np.linalg.eigvals(self.system.a) if self.poles is None else self.poles
        return factorise.from_state_space(self.system, poles)

    def shifted(self, shift: Array, least_shift: int | None, samples: int) -> System | Array:
        return _advanced(self.system, shift, samples)
