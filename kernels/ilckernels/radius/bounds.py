"""What is known of a spectral radius."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array

#: A radius below this counts as below 1.
CONVERGENT = 1 - 1e-12
_RELATIVE_ERROR = 1e-6
_ABSOLUTE_ERROR = 1e-12


class Bounds(NamedTuple):
    estimate: Array
    lower: Array
    upper: Array

    @classmethod
    def unknown(cls, count: int) -> Bounds:
        return cls(*(np.full(count, value) for value in (np.nan, 0.0, np.inf)))

    def update(self, points: Array, better: Bounds) -> None:
        for values, new in zip(self, better, strict=True):
            values[points] = new

    def is_accurate(self) -> Array:
        with np.errstate(invalid="ignore"):
            error = np.maximum(self.upper - self.estimate, self.estimate - self.lower)
        return error <= _RELATIVE_ERROR * self.lower + _ABSOLUTE_ERROR

    def is_decided(self) -> Array:
        """Say where the bounds show on which side of 1 the radius lies."""
        return (self.upper < CONVERGENT) | (self.lower >= CONVERGENT)

    def suffice(self, verdict: bool) -> Array:
        """Say where the bounds are close enough, for a `verdict` alone or else for rho itself."""
        return self.is_decided() if verdict else self.is_accurate()
