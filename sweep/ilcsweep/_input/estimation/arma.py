"""Coloured noise as an ARMA process: ar(1/z) noise = ma(1/z) e, with e white."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array

_MOST_ORDER = 5
_LENGTHS = (3, 12, 24)
#: A root of `ma` nearer to the circle would make the whitening filter ring for the whole record.
_SLOWEST = 0.998
ROWS_FOR_A_NUMBER = 10


def lagged(x: Array, lags: range) -> Array:
    """Return delayed copies of a signal as (lag, row), with zeros before the first row."""
    copies = np.zeros((len(lags), len(x)), x.dtype)
    for row, lag in zip(copies, lags, strict=True):
        row[lag:] = x[: max(len(x) - lag, 0)]
    return copies


def pulse(rows: int) -> Array:
    """Return a unit pulse on a tiny level, which keeps a response from the very slow denormal
    numbers."""
    return np.eye(1, rows)[0] + 1e-40


def regress(columns: Array, target: Array) -> Array:
    """Solve a least-squares problem whose columns are given on the first axis."""
    sizes = np.linalg.norm(columns, axis=1) + 1e-300
    return np.linalg.lstsq(columns.T / sizes, target, rcond=1e-13)[0] / sizes


def _stable(polynomial: Array, max_radius: float) -> Array:
    roots = np.roots(polynomial)
    radii = np.abs(roots) + 1e-300
    if (radii <= max_radius).all():
        return polynomial
    moved = np.poly(roots * np.minimum(np.minimum(radii, 1 / radii), max_radius) / radii)
    return np.pad(
        moved if np.iscomplexobj(polynomial) else moved.real, (0, len(polynomial) - len(moved))
    )


class Arma(NamedTuple):
    ar: Array = np.ones(1)
    ma: Array = np.ones(1)

    @property
    def order(self) -> int:
        return len(self.ar) - 1

    @property
    def unknowns(self) -> int:
        return len(self.ar) + len(self.ma) - 2

    def whitened(self, x: Array) -> Array:
        from scipy.signal import lfilter  # which takes half a second to import

        return lfilter(self.ar, self.ma, x) if self.unknowns and x.size else x

    def gain(self) -> float:
        """Return the variance of white noise of variance 1, after whitening."""
        return float(np.sum(np.abs(self.whitened(np.eye(1, 200)[0])) ** 2))

    def jacobian(self, noise: Array) -> Array:
        """Return by how much e falls with each coefficient of `ar` and then of `ma`, as
        (coefficient, row)."""
        over_ma = Arma(np.ones(1), self.ma)
        of_ar = lagged(-over_ma.whitened(noise), range(1, len(self.ar)))
        of_ma = lagged(over_ma.whitened(self.whitened(noise)), range(1, len(self.ma)))
        return np.concatenate([of_ar, of_ma])

    def changed(self, change: Array) -> Arma:
        ar, ma = (np.append(0, part) for part in np.split(change, [self.order]))
        return Arma(_stable(self.ar + ar, 1.0), _stable(self.ma + ma, _SLOWEST))


WHITE = Arma()
RANDOM_WALK = Arma(np.array([1.0, -1.0]), np.array([1.0, 0.0]))
#: What two integrators make of a disturbance, under a little white noise.
WANDERING = Arma(np.array([1.0, -2.0, 1.0]), np.array([1.0, -1.4, 0.53]))


def estimates(noise: Array) -> Iterator[Arma]:
    """Fit models of a noise: autoregressions of a few lengths, and an ARMA process of each low
    order.

    The latter are found by Hannan and Rissanen's method, in which the longest autoregression gives
    e.
    """
    max_order, white = len(noise) // ROWS_FOR_A_NUMBER, noise
    past = lagged(noise, range(1, _LENGTHS[-1] + 1))
    for length in (length for length in _LENGTHS if length <= max_order):
        weights = regress(past[:length, length:], noise[length:])
        white = noise - weights @ past[:length]
        yield Arma(np.eye(1, length + 1)[0]).changed(-weights)
    for order in range(1, min(_MOST_ORDER, max_order // 3) + 1):
        columns = np.concatenate([-past[:order], lagged(white, range(1, order + 1))])
        unit = np.eye(1, order + 1)[0]
        yield Arma(unit, unit).changed(regress(columns[:, order:], noise[order:]))
