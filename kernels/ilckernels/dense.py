"""F = Q (I - P L) as N x N matrices, and what is computed from them in O(N^3)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ilckernels.batches import Array, Backend, Loops

_BATCH_BYTES = 1 << 25


def toeplitz(taps: Array, first: int, n: int) -> Array:
    """(batch, n, n) with taps[:, k] on diagonal first + k."""
    diagonals = np.zeros((len(taps), 2 * n - 1), taps.dtype)
    powers = first + np.arange(taps.shape[1])
    inside = np.abs(powers) < n
    diagonals[:, n - 1 + powers[inside]] = taps[:, inside]
    return np.ascontiguousarray(sliding_window_view(diagonals, n, axis=1)[:, ::-1])


def _lower(h: Array) -> Array:
    return toeplitz(h[:, ::-1], 1 - h.shape[1], h.shape[1])


def loop_matrices(loops: Loops) -> Array:
    """P L."""
    return _lower(loops.impulse()) @ toeplitz(loops.taps, loops.first, loops.samples)


def filter_matrices(loops: Loops) -> Array:
    """Q, for loops that have a filter."""
    if loops.lowpass is not None:
        t = _lower(loops.lowpass.impulse(loops.samples))
        return t.swapaxes(1, 2) @ t
    assert loops.filter_taps is not None
    return toeplitz(loops.filter_taps, loops.filter_first, loops.samples)


def matrices(loops: Loops) -> Array:
    """F."""
    error = np.eye(loops.samples) - loop_matrices(loops)
    return filter_matrices(loops) @ error if loops.filtered else error


def _batches(loops: Loops) -> Iterator[Loops]:
    size = max(1, _BATCH_BYTES // (16 * loops.samples**2))
    return (loops.take(slice(start, start + size)) for start in range(0, len(loops), size))


def sigma(loops: Loops, backend: Backend) -> Array:
    """The largest eigenvalue of F^H F by batched eigvalsh; inf where F^H F overflows."""
    results = []
    for batch in _batches(loops):
        with np.errstate(all="ignore"):
            f = matrices(batch)
            square = (f.conj() if np.iscomplexobj(f) else f).swapaxes(1, 2) @ f
        overflow = ~np.isfinite(square).all(axis=(1, 2))
        square[overflow] = 0
        results.append(np.where(overflow, np.inf, backend.eigvalsh(square)[:, -1]))
    return np.concatenate(results)


def fixed_point_norm(loop: Loops, seed: Array) -> tuple[float, bool]:
    """norm((I - F)^-1 (I - Q) seed) / norm(seed) for one loop, and whether that is in doubt."""
    from scipy.linalg import get_lapack_funcs

    with np.errstate(all="ignore"):
        matrix = np.eye(loop.samples) - matrices(loop)[0]
    if not np.isfinite(matrix).all():
        return np.nan, True
    right = seed - filter_matrices(loop)[0] @ seed
    solve, condition = get_lapack_funcs(("gesv", "gecon"), (matrix, right))
    factors, _, solution, singular = solve(matrix, right)
    if singular:
        return np.inf, True
    reciprocal = condition(factors, np.linalg.norm(matrix, 1))[0]
    with np.errstate(over="ignore"):
        return float(np.linalg.norm(solution) / np.linalg.norm(seed)), bool(reciprocal < 1e-10)
