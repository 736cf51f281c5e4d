"""rho, the spectral radius of F, with bounds on its error.

F is far from normal, so its computed eigenvalues can be wrong in the first digit. The similarity
M[i, j] r^(i - j), which is z -> z / r, keeps the eigenvalues and, for the right r, makes them well
conditioned. The first r minimises the Frobenius norm, and with it the departure from normality;
later ones even out the left and right eigenvectors of whichever eigenvalue is still in the way.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels import dense
from ilckernels.batches import EPS, Array, Loops, System

_ATTEMPTS = 10


def is_accurate(bounds: Array) -> Array:
    """Whether (estimate, lower bound, upper bound), on the first axis, pin rho to 1e-6."""
    with np.errstate(invalid="ignore"):
        return np.maximum(bounds[2] - bounds[0], bounds[0] - bounds[1]) <= 1e-6 * bounds[1] + 1e-12


def radius(shapes: Loops, gains: Array) -> Array:
    """(estimate, lower, upper) as (3, shape, gain), for the taps of each shape times its gains."""
    bounds = np.empty((3, *gains.shape))
    bounds[:] = np.abs(1 - gains * _diagonal(shapes)[:, None])
    if shapes.filter_taps is not None:
        bounds *= np.abs(_tap_zero(shapes.filter_taps, shapes.filter_first))[:, None]
    for s in np.flatnonzero(shapes.looks_ahead()):  # the others are triangular, and done
        shape = shapes.take(slice(s, s + 1))
        with np.errstate(all="ignore"):
            if not shape.filtered:  # the eigenvalues of F are 1 - g eig(P L)
                bounds[:, s] = _certify(dense.loop_matrices(shape)[0], 1.0, -gains[s])
                bounds[:, s, gains[s] == 0] = 1
                continue
            for j, gain in enumerate(gains[s]):
                f = dense.matrices(replace(shape, taps=gain * shape.taps))[0]
                bounds[:, s, j] = _certify(f, 0.0, np.ones(1))[:, 0]
    return bounds


def _tap_zero(taps: Array, first: int) -> Array:
    return taps[:, -first] if 0 <= -first < taps.shape[1] else np.zeros(len(taps))


def _diagonal(shapes: Loops) -> Array:
    h0 = shapes.plant.d if isinstance(shapes.plant, System) else shapes.plant[:, 0]
    return h0 * _tap_zero(shapes.taps, shapes.first)


def _certify(matrix: Array, offset: float, factors: Array) -> Array:
    """Estimate and bounds, (3, factors), of the largest abs(offset + factor eigenvalue)."""
    best = np.array([np.nan, 0, np.inf])[:, None].repeat(len(factors), axis=1)
    if not np.isfinite(matrix).all():
        return best
    slope, tried, narrowest = _flattest(matrix), [], np.full(len(factors), np.inf)
    for _ in range(_ATTEMPTS):
        tried.append(slope)
        values, errors, reach, tilts = _eigenvalues(matrix, slope)
        sizes, scale = np.abs(offset + factors[:, None] * values), np.abs(factors)[:, None]
        uppers = sizes + scale * reach
        lower, upper = np.fmax.reduce(sizes - scale * errors, axis=1), uppers.max(axis=1)
        best[0] = np.where(upper - lower < narrowest, sizes.max(axis=1), best[0])
        best[0] = np.where(np.isnan(best[0]), sizes.max(axis=1), best[0])
        narrowest = np.fmin(narrowest, upper - lower)
        best[1], best[2] = np.fmax(best[1], lower), np.fmin(best[2], upper)
        best[0] = np.clip(best[0], best[1], best[2])
        open_ = ~is_accurate(best)
        # The eigenvalues that hold up the most gains have the first say in the next slope.
        culprits = np.bincount(uppers[open_].argmax(axis=1), minlength=len(values))
        # The first change goes half way, which often serves the eigenvalues on both sides.
        stride = 0.5 if len(tried) == 1 else 1
        wishes = slope + stride * tilts[np.argsort(-culprits)[: np.count_nonzero(culprits)]]
        # When they only swing between slopes already tried, the answer lies between those.
        ordered = np.sort(tried)
        between = ((ordered[1:] + ordered[:-1]) / 2)[np.argsort(-np.diff(ordered))]
        novel = [
            new for new in (*wishes, *between) if np.abs(ordered - new).min() * len(matrix) > 8
        ]
        if not (novel and open_.any()):
            break
        slope = novel[0]
    return best


def _flattest(matrix: Array) -> float:
    """log2 of the r that minimises the Frobenius norm, which is convex in it."""
    n = len(matrix)
    offsets = np.subtract.outer(np.arange(n), np.arange(n)).ravel() + n - 1
    squares = np.abs(matrix.ravel() / (np.abs(matrix).max() or 1)) ** 2
    energies, k = np.bincount(offsets, squares), np.arange(1 - n, n)
    logs, k = np.log2(energies[(energies > 0) & (k != 0)]), k[(energies > 0) & (k != 0)]
    if not ((k > 0).any() and (k < 0).any()):
        return 0.0
    low, high = -60.0, 60.0
    while (high - low) * n > 0.5:
        middle = (low + high) / 2
        exponents = logs + 2 * middle * k
        low, high = (
            (low, middle) if k @ np.exp2(exponents - exponents.max()) > 0 else (middle, high)
        )
    return (low + high) / 2


def _eigenvalues(matrix: Array, slope: float) -> tuple[Array, Array, Array, Array]:
    """The eigenvalues after scaling by r = 2^slope, and for each: its first-order error; how far
    out the true one may lie; and the change of slope that would suit it best."""
    from scipy import linalg

    n = len(matrix)
    exponents = np.round(slope * np.arange(n)).astype(np.int32)
    shifts = np.subtract.outer(exponents, exponents)  # powers of two, so the similarity is exact
    scaled = np.ldexp(matrix.real, shifts)
    if np.iscomplexobj(matrix):
        scaled = scaled + 1j * np.ldexp(matrix.imag, shifts)
    if not np.isfinite(scaled).all():
        return np.zeros(1), np.full(1, np.inf), np.full(1, np.inf), np.zeros(1)

    # A row or column that is zero off the diagonal gives its eigenvalue exactly.
    coupled, kept = (matrix != 0) & ~np.eye(n, dtype=bool), np.arange(n)
    while not (both := coupled.any(axis=0) & coupled.any(axis=1)).all():
        coupled, kept = coupled[np.ix_(both, both)], kept[both]
    isolated = np.delete(np.diagonal(matrix), kept)
    none = np.zeros(len(isolated))
    if not len(kept):
        return isolated, none, none, none

    core, (weights, _) = linalg.matrix_balance(scaled[np.ix_(kept, kept)], False, separate=True)
    values, left, right = linalg.eig(core, left=True, check_finite=False)
    errors = EPS * np.linalg.norm(core) / np.abs((left.conj() * right).sum(axis=0))
    # Hopeless eigenvalues come out on a ring round the true ones, so those cannot lie
    # further out than about the spacing along the ring.
    gaps = np.sort(np.abs(np.subtract.outer(values, values)), axis=1)
    reach = np.fmin(errors, gaps[:, 4] if len(values) > 8 else np.inf)
    lean = np.log2((np.abs(left) + 1e-300) / (np.abs(right) + 1e-300)) / 2
    lean -= np.log2(weights)[:, None]
    centred = kept - kept.mean()
    tilts = centred @ lean / (centred @ centred)
    pairs = (values, isolated), (errors, none), (reach, none), (tilts, none)
    values, errors, reach, tilts = (np.concatenate(pair) for pair in pairs)
    return values, errors, reach, tilts
