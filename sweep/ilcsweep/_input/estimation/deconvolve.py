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
from ilcsweep._input.estimation.uncertainty import white_draws

LONGEST = 1500
_SHORTEST = 12
_GROWTH = 1.6
_DIED_AWAY = 1e-9  # the prior's variance at the last sample of h, beside that at the first
_RATIOS = np.geomspace(1e-15, 1e2, 69)  # of the noise's variance to the strongest signal's
_DRAWS = 16
#: A start from rest is believed if it leaves at most this many times the noise.
_AS_GOOD = 1.05
#: It is also believed if it leaves only this share, which is rounding.
_ROUNDING = 1e-6


class Identified(NamedTuple):
    """h, (sample, input); the errors of its samples and of their running sum; the offset; the
    output's rms noise; and plausible errors of h as a whole, (draw, sample, input)."""

    h: Array
    error: Array
    sum_error: Array
    offset: complex
    noise: float
    changes: Array


class _Normal(NamedTuple):
    """The normal equations, with the means taken out."""

    gram: Array
    right: Array
    energy: float
    rows: int
    means: Array
    inputs: int


def _normal_equations(inputs: Array, y: Array, n: int) -> _Normal:
    """Form the normal equations for n samples of the response.

    The inputs have n - 1 samples before those of `y`. The unknowns run by lag, then by input.
    """
    rows, size, count = len(y), 1 << inputs.shape[1].bit_length(), len(inputs)
    spectra = fft.fft(inputs, size).conj()

    def against(x: Array) -> Array:
        """Return sum_k conj(u[k - j]) x[k] for each lag j and input u."""
        correlation = fft.ifft(spectra * fft.fft(np.pad(x, (n - 1, 0)), size))[:, :n].T.ravel()
        return correlation if np.iscomplexobj(inputs) or np.iscomplexobj(x) else correlation.real

    gram = np.zeros((n * count, n * count), inputs.dtype)
    gram[:count] = [against(u[n - 1 :]).conj() for u in inputs]
    entering, leaving = (
        part.T.ravel() for part in (inputs[:, : n - 1][:, ::-1], inputs[:, ::-1][:, : n - 1])
    )
    for i in range(count, len(gram)):  # each lag gains a row at the start and loses one at the end
        k = i - count
        change = entering[k].conj() * entering[k:] - leaving[k].conj() * leaving[k:]
        gram[i, i:] = gram[k, k:-count] + change
    gram = np.triu(gram) + hermitian(np.triu(gram, 1))
    means, y = against(np.ones(rows)).conj() / rows, y - y.mean()
    gram = gram - rows * np.outer(means.conj(), means)
    return _Normal(gram, against(y), np.vdot(y, y).real, rows, means, count)


class _Posterior(NamedTuple):
    """h is `mean` + `factor` times white noise."""

    cost: float
    mean: Array
    factor: Array
    variance: float


def _posterior(normal: _Normal, span: int) -> _Posterior:
    """Estimate the response under the prior that has died away after `span` samples."""
    n = min(span * normal.inputs, len(normal.right))
    sizes = np.sqrt(_DIED_AWAY) ** (np.arange(n) // normal.inputs / span)
    values, vectors = linalg.eigh(normal.gram[:n, :n] * sizes * sizes[:, None])
    values, vectors = np.maximum(values, 0), vectors * sizes[:, None]
    parts = hermitian(vectors) @ normal.right[:n]
    ridges = _RATIOS[:, None] * values.max()
    unexplained = normal.energy - (np.abs(parts) ** 2 / (values + ridges)).sum(axis=1)
    variances = np.maximum(unexplained, 1e-14 * normal.energy) / normal.rows
    costs = normal.rows * np.log(variances) + np.log1p(values / ridges).sum(axis=1)
    best = int(costs.argmin())
    shrunk, variance = 1 / (values + ridges[best]), variances[best]
    return _Posterior(
        costs[best], vectors @ (parts * shrunk), vectors * np.sqrt(variance * shrunk), variance
    )


def _rest(inputs: Array, from_rest: bool) -> Array:
    return inputs[:, :1] if from_rest else inputs.mean(axis=1, keepdims=True)


def _identify(inputs: Array, y: Array, from_rest: bool, n: int) -> Identified:
    """Estimate n samples of the impulse response.

    If the plant was not at rest before, the first rows serve only as the past of the others.
    """
    rest, count = _rest(inputs, from_rest), len(inputs)
    # One prior serves all the inputs, at like sizes.
    scales = inputs.std(axis=1, keepdims=True) / inputs[0].std()
    past = np.pad((inputs - rest) / scales, ((0, 0), (from_rest * (n - 1), 0)))
    output = y if from_rest else y[n - 1 :]
    normal, span = _normal_equations(past, output, n), _SHORTEST
    best = last = _posterior(normal, span)
    while span < 40 * n and (
        last is best or len(last.mean) < min(n * count, 2 * len(best.mean) + 200)
    ):
        span = int(span * _GROWTH)
        last = _posterior(normal, span)
        best = last if last.cost < best.cost else best
    h = best.mean.reshape(-1, count) / scales.T
    factor = best.factor.reshape(*h.shape, -1) / scales
    offset = output.mean() - normal.means[: h.size] @ best.mean - rest[:, 0] @ h.sum(axis=0)
    error, sum_error = (np.linalg.norm(part, axis=2) for part in (factor, factor.cumsum(axis=0)))
    draws = white_draws(h.size, not np.iscomplexobj(h), 0)
    changes = np.array([factor @ next(draws) for _ in range(_DRAWS)])
    return Identified(h, error, sum_error, offset, best.variance**0.5, changes)


def deconvolve(inputs: Array, y: Array, is_at_rest: bool, longest: int = LONGEST) -> Identified:
    """Estimate an impulse response from a record.

    Unless the plant `is_at_rest` for sure, the record must bear that out.
    """
    moves, max_length = int((inputs != inputs[:, :1]).any(axis=0).argmax()), longest // len(inputs)
    third = len(y) // (len(inputs) + 2)
    from_rest = _identify(
        inputs, y, True, max(min(max_length, len(y) - moves if is_at_rest else third), 1)
    )
    if is_at_rest:
        return from_rest
    later = _identify(inputs, y, False, max(min(2 * len(from_rest.h), max_length, third), 1))
    return from_rest if from_rest.noise <= _AS_GOOD * later.noise + _ROUNDING * y.std() else later


def explained_by(inputs: Array, estimate: Identified, from_rest: bool) -> Array:
    """Return the output without its noise."""
    rest, rows = _rest(inputs, from_rest), inputs.shape[1]
    spectrum = (fft.fft(inputs - rest, 2 * rows) * fft.fft(estimate.h.T, 2 * rows)).sum(axis=0)
    output = fft.ifft(spectrum)[:rows] + estimate.offset + rest[:, 0] @ estimate.h.sum(axis=0)
    return output if np.iscomplexobj(estimate.h) else output.real
