"""The spectral radius of a matrix that is far from normal, with bounds on its error.

Its computed eigenvalues can be wrong in the first digit. The similarity M[i, j] r^(i - j), which
is z -> z / r, keeps the eigenvalues and, for the right r, makes them well conditioned. The first r
minimises the Frobenius norm, and with it the departure from normality; later ones even out the
left and right eigenvectors of whichever eigenvalue is still in the way. A `slope` is log2 r.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ilckernels.arrays import EPS, Array
from ilckernels.radius.bounds import Bounds

_ATTEMPTS = 10
_CROSSED = 1e-9
_STEEPEST = 60.0
#: A slope is new if it scales the matrix's corner by this many bits more than any tried.
_NEW_BITS = 8
_TINY = 1e-300  # stands for 0 under a logarithm


class _Spectrum(NamedTuple):
    """Eigenvalues, and for each: its first-order error; how far out the true one may lie; and the
    change of slope that would suit it best."""

    values: Array
    errors: Array
    outward_errors: Array
    tilts: Array


@np.errstate(all="ignore")
def certify(matrix: Array, offset: float, factors: Array, verdict: bool) -> Bounds:
    """Bound the largest abs(offset + factor eigenvalue) of a matrix, for each of `factors`."""
    best = Bounds.unknown(len(factors))
    if not np.isfinite(matrix).all():
        return best
    slope: float | None = _flattest(matrix)
    tried, narrowest = list[float](), np.full(len(factors), np.inf)
    while slope is not None and len(tried) < _ATTEMPTS:
        tried.append(slope)
        spectrum, scale = _spectrum(matrix, slope), np.abs(factors)[:, None]
        sizes = np.abs(offset + factors[:, None] * spectrum.values)
        uppers = sizes + scale * spectrum.outward_errors
        lower = np.fmax.reduce(sizes - scale * spectrum.errors, axis=1)
        upper = uppers.max(axis=1)
        is_better = (upper - lower < narrowest) | np.isnan(best.estimate)
        estimate = np.where(is_better, sizes.max(axis=1), best.estimate)
        narrowest = np.fmin(narrowest, upper - lower)
        lower, upper = np.fmax(best.lower, lower), np.fmin(best.upper, upper)
        lower[lower > upper * (1 + _CROSSED)] = 0  # an ill-conditioned eigenvalue claimed too much
        best = Bounds(np.clip(estimate, lower, upper), lower, upper)
        obstacles = uppers[~best.suffice(verdict)].argmax(axis=1)
        slope = _next_slope(tried, obstacles, spectrum.tilts, len(matrix))
    return best


def _next_slope(tried: list[float], obstacles: Array, tilts: Array, order: int) -> float | None:
    """Choose the next slope to try, or None if there is nothing new to try.

    `obstacles` has, for each factor that is not settled, the eigenvalue that is in its way.
    """
    if not len(obstacles):
        return None
    votes = np.bincount(obstacles)
    # The first change goes half way, which often serves the eigenvalues on both sides.
    stride = 0.5 if len(tried) == 1 else 1
    proposed = tried[-1] + stride * tilts[np.argsort(-votes)[: np.count_nonzero(votes)]]
    # When they only swing between slopes already tried, the answer lies between those.
    ordered = np.sort(tried)
    between = ((ordered[1:] + ordered[:-1]) / 2)[np.argsort(-np.diff(ordered))]
    candidates = (*proposed, *between)
    return next(
        (new for new in candidates if np.abs(ordered - new).min() * order > _NEW_BITS), None
    )


def _flattest(matrix: Array) -> float:
    """Return the slope that minimises the Frobenius norm, which is convex in it."""
    n = len(matrix)
    offsets = np.subtract.outer(np.arange(n), np.arange(n)).ravel() + n - 1
    squares = np.abs(matrix.ravel() / (np.abs(matrix).max() or 1)) ** 2
    energies, k = np.bincount(offsets, squares), np.arange(1 - n, n)
    present = (energies > 0) & (k != 0)
    logs, k = np.log2(energies[present]), k[present]
    if not ((k > 0).any() and (k < 0).any()):
        return 0.0
    low, high = -_STEEPEST, _STEEPEST
    while (high - low) * n > 0.5:
        middle = (low + high) / 2
        exponents = logs + 2 * middle * k
        if k @ np.exp2(exponents - exponents.max()) > 0:
            high = middle
        else:
            low = middle
    return (low + high) / 2


def _coupled(matrix: Array) -> Array:
    """Return the rows that are left when those whose row or column is zero off the diagonal are
    gone."""
    links = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
    kept = np.arange(len(matrix))
    while not (both := links.any(axis=0) & links.any(axis=1)).all():
        links, kept = links[np.ix_(both, both)], kept[both]
    return kept


def _spectrum(matrix: Array, slope: float) -> _Spectrum:
    exponents = np.round(slope * np.arange(len(matrix))).astype(np.int32)
    shifts = np.subtract.outer(exponents, exponents)  # powers of two, so the similarity is exact
    scaled = np.ldexp(matrix.real, shifts)
    if np.iscomplexobj(matrix):
        scaled = scaled + 1j * np.ldexp(matrix.imag, shifts)
    if not np.isfinite(scaled).all():
        return _Spectrum(np.zeros(1), np.full(1, np.inf), np.full(1, np.inf), np.zeros(1))
    kept = _coupled(matrix)
    exact = np.delete(np.diagonal(matrix), kept)
    isolated = _Spectrum(exact, *np.zeros((3, len(exact))))
    if not len(kept):
        return isolated

    core, (weights, _) = linalg.matrix_balance(scaled[np.ix_(kept, kept)], False, separate=True)
    values, left, right = linalg.eig(core, left=True, check_finite=False)
    errors = EPS * np.linalg.norm(core) / np.abs((left.conj() * right).sum(axis=0))
    # Hopeless eigenvalues come out on a ring round the true ones, so those cannot lie
    # further out than about the spacing along the ring.
    gaps = np.sort(np.abs(np.subtract.outer(values, values)), axis=1)
    outward_errors = np.fmin(errors, gaps[:, 4] if len(values) > 8 else np.inf)
    lean = np.log2((np.abs(left) + _TINY) / (np.abs(right) + _TINY)) / 2
    lean -= np.log2(weights)[:, None]
    centred = kept - kept.mean()
    coupled = _Spectrum(values, errors, outward_errors, centred @ lean / (centred @ centred))
    return _Spectrum(*map(np.concatenate, zip(coupled, isolated, strict=True)))
