"""The unit-sample response from any input: y = offset + h * u, by regularised least squares.

The prior on h[k] has the variance c decay^k. Both numbers, and the noise, are those under which
the record is most likely.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import fft
from scipy import linalg

from ilckernels.arrays import Array, hermitian

LONGEST = 1500
_SHORTEST, _GROWTH = 12, 1.6
_DIED_AWAY = 1e-9  # the prior's variance at the last sample of h, beside that at the first
_RATIOS = np.geomspace(1e-15, 1e2, 69)  # of the noise's variance to the strongest signal's
_BANDS = 32
#: A start from rest is believed if it leaves at most this much more noise, or only rounding.
_AS_GOOD, _ROUNDING = 1.05, 1e-6
#: A band is missing if the input has less than this share of its mean power there, and the response
#: there is known no better than to this share of its peak.
_WEAK, _UNKNOWN = 1e-3, 0.02
_ABSENT = 1e-7  # below this share, all that is known of a band comes from the record's ends


class Identified(NamedTuple):
    """h; the errors of its samples and of their running sum; the offset; the output's rms noise;
    and the edges of any bands, as shares of the Nyquist frequency, that the input leaves out."""

    h: Array
    error: Array
    sum_error: Array
    offset: complex
    noise: float
    missing: list[tuple[float, float]]


class _Normal(NamedTuple):
    """The normal equations, with the means taken out."""

    gram: Array
    right: Array
    energy: float
    rows: int
    means: Array


def _normal_equations(u: Array, y: Array, n: int) -> _Normal:
    """`u` has n - 1 samples before those of `y`."""
    rows, size = len(y), 1 << len(u).bit_length()
    spectrum = fft.fft(u, size).conj()

    def against(x: Array) -> Array:
        """sum_k conj(u[k - j]) x[k] for each lag j."""
        found = fft.ifft(spectrum * fft.fft(np.pad(x, (n - 1, 0)), size))[:n]
        return found if np.iscomplexobj(u) or np.iscomplexobj(x) else found.real

    gram = np.zeros((n, n), u.dtype)
    gram[0] = against(u[n - 1 :]).conj()
    entering, leaving = u[: n - 1][::-1], u[::-1][: n - 1]
    for i in range(1, n):  # each lag gains a row at the start and loses one at the end
        change = (
            entering[i - 1].conj() * entering[i - 1 :] - leaving[i - 1].conj() * leaving[i - 1 :]
        )
        gram[i, i:] = gram[i - 1, i - 1 : -1] + change
    gram += hermitian(np.triu(gram, 1))
    means, y = against(np.ones(rows)).conj() / rows, y - y.mean()
    return _Normal(
        gram - rows * np.outer(means.conj(), means), against(y), np.vdot(y, y).real, rows, means
    )


class _Posterior(NamedTuple):
    """h is `mean` + `factor` times white noise."""

    cost: float
    mean: Array
    factor: Array
    variance: float


def _posterior(normal: _Normal, span: int) -> _Posterior:
    """Under the prior that has died away after `span` samples."""
    n = min(span, len(normal.right))
    sizes = np.sqrt(_DIED_AWAY) ** (np.arange(n) / span)
    values, vectors = linalg.eigh(normal.gram[:n, :n] * sizes * sizes[:, None])
    values, vectors = np.maximum(values, 0), vectors * sizes[:, None]
    parts = hermitian(vectors) @ normal.right[:n]
    ridges = _RATIOS[:, None] * values.max()
    left = normal.energy - (np.abs(parts) ** 2 / (values + ridges)).sum(axis=1)
    variances = np.maximum(left, 1e-14 * normal.energy) / normal.rows
    costs = normal.rows * np.log(variances) + np.log1p(values / ridges).sum(axis=1)
    best = int(costs.argmin())
    shrunk, variance = 1 / (values + ridges[best]), variances[best]
    return _Posterior(
        costs[best], vectors @ (parts * shrunk), vectors * np.sqrt(variance * shrunk), variance
    )


def _band_powers(x: Array) -> Array:
    """Over their mean."""
    size = 1 << max(len(x), 8 * _BANDS).bit_length()
    theta = np.abs(fft.fftfreq(size))
    power = np.abs(fft.fft(x * np.kaiser(len(x), 9), size)) ** 2
    bands = np.minimum((2 * _BANDS * theta).astype(int), _BANDS - 1)
    means = np.bincount(bands, power) / np.bincount(bands)
    return means / (means.mean() or 1)


def _missing(u: Array, found: _Posterior) -> list[tuple[float, float]]:
    # A step's power falls with the frequency, and that of its differences does not.
    powers = np.maximum(_band_powers(u - u.mean()), _band_powers(np.diff(u)))
    is_weak = powers < _WEAK
    theta = np.pi * (np.arange(_BANDS) + 0.5) / _BANDS
    errors = np.linalg.norm(
        np.exp(-1j * np.outer(theta, np.arange(len(found.mean)))) @ found.factor, axis=1
    )
    peak = np.abs(fft.fft(found.mean, 8 * len(found.mean))).max()
    is_unknown = (errors > _UNKNOWN * peak) | (powers < _ABSENT)
    edges = np.flatnonzero(np.diff(is_weak, prepend=False, append=False)).reshape(-1, 2)
    return [(low / _BANDS, high / _BANDS) for low, high in edges if is_unknown[low:high].any()]


def _identify(u: Array, y: Array, from_rest: bool, n: int) -> Identified:
    """If the plant was not at rest before, the first rows serve only as the past of the others."""
    rest = u[0] if from_rest else u.mean()
    past, output = (np.pad(u - rest, (n - 1, 0)), y) if from_rest else (u - rest, y[n - 1 :])
    normal, span = _normal_equations(past, output, n), _SHORTEST
    best = last = _posterior(normal, span)
    while span < 40 * n and (last is best or len(last.mean) < min(n, 2 * len(best.mean) + 200)):
        span = int(span * _GROWTH)
        last = _posterior(normal, span)
        best = last if last.cost < best.cost else best
    h, factor = best.mean, best.factor
    offset = output.mean() - normal.means[: len(h)] @ h - rest * h.sum()
    errors = (np.linalg.norm(part, axis=1) for part in (factor, factor.cumsum(axis=0)))
    return Identified(
        h,
        next(errors),
        next(errors),
        offset,
        best.variance**0.5,
        _missing(u if from_rest else u[n - 1 :], best),
    )


def deconvolve(u: Array, y: Array, is_at_rest: bool) -> Identified:
    """Unless the plant `is_at_rest` for sure, the record must bear that out."""
    moves = int(np.argmax(u != u[0]))
    from_rest = _identify(
        u, y, True, max(min(LONGEST, len(u) - moves if is_at_rest else len(u) // 3), 1)
    )
    if is_at_rest:
        return from_rest
    later = _identify(u, y, False, max(min(2 * len(from_rest.h), LONGEST, len(u) // 3), 1))
    return from_rest if from_rest.noise <= _AS_GOOD * later.noise + _ROUNDING * y.std() else later
