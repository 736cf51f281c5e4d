"""F = Q (I - P L) as N x N matrices, and what is computed from them in O(N^3)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ilckernels.batches import Array, Backend, Loops, System

_BATCH_BYTES = {"cpu": 1 << 23, "cuda": 1 << 27}


def toeplitz(taps: Array, first: int, n: int) -> Array:
    """(batch, n, n) with taps[:, k] on diagonal first + k."""
    diagonals = np.zeros((len(taps), 2 * n - 1), taps.dtype)
    powers = first + np.arange(taps.shape[1])
    inside = np.abs(powers) < n
    diagonals[:, n - 1 + powers[inside]] = taps[:, inside]
    return np.ascontiguousarray(sliding_window_view(diagonals, n, axis=1)[:, ::-1])


def _lower(h: Array) -> Array:
    return toeplitz(h[:, ::-1], 1 - h.shape[1], h.shape[1])


def _filter(loops: Loops) -> Array:
    """Q, for loops that have a filter."""
    if loops.lowpass is not None:
        t = _lower(loops.lowpass.impulse(loops.samples))
        return t.swapaxes(1, 2) @ t
    assert loops.filter_taps is not None
    return toeplitz(loops.filter_taps, loops.filter_first, loops.samples)


def _factors(loops: Loops) -> list[Array]:
    """P, L and, if there is a filter, Q."""
    learning = toeplitz(loops.taps, loops.first, loops.samples)
    return [_lower(loops.impulse()), learning, *([_filter(loops)] if loops.filtered else [])]


def _assemble(factors: list[Array], xp: Any) -> Array:
    plant, learning, *q = factors
    error = xp.eye(plant.shape[1]) - plant @ learning
    return q[0] @ error if q else error


def loop_matrices(loops: Loops) -> Array:
    """P L."""
    return np.matmul(*_factors(loops)[:2])


def matrices(loops: Loops) -> Array:
    """F."""
    return _assemble(_factors(loops), np)


def gram_eigenvalue(factors: list[Array], xp: Any = np) -> Array:
    """The largest eigenvalue of F^H F by the batched eigvalsh of NumPy or CuPy; inf on overflow."""
    f = _assemble(factors, xp)
    square = (f.conj() if f.dtype.kind == "c" else f).swapaxes(1, 2) @ f
    finite = xp.isfinite(square).all(axis=(1, 2))
    square[~finite] = 0
    return xp.where(finite, xp.linalg.eigvalsh(square)[:, -1], np.inf)


def sigma(loops: Loops, backend: Backend) -> Array:
    size = max(1, _BATCH_BYTES[backend.NAME] // (16 * loops.samples**2))
    batches = (loops.take(slice(start, start + size)) for start in range(0, len(loops), size))
    with np.errstate(all="ignore"):
        return np.concatenate([backend.gram_eigenvalue(_factors(batch)) for batch in batches])


def fixed_point_norms(loops: Loops, seed: Array) -> tuple[Array, Array]:
    """norm((I - F)^-1 (I - Q) seed) / norm(seed) by LU, and whether each is in doubt."""
    from scipy.linalg import get_lapack_funcs
    from scipy.sparse import diags_array

    n, known = loops.samples, None
    norms, doubtful = np.full(len(loops), np.nan), np.ones(len(loops), bool)
    inside = [k for k in range(loops.taps.shape[1]) if abs(loops.first + k) < n]
    for i in range(len(loops)):
        loop = loops.take(slice(i, i + 1))
        plant = loop.plant.coefficients() if isinstance(loop.plant, System) else loop.plant
        with np.errstate(all="ignore"):
            if known != (key := plant.tobytes() + loop.filter_coefficients().tobytes()):
                known, q = key, _filter(loop)[0]
                through, rest, right = q @ _lower(loop.impulse())[0], np.eye(n) - q, seed - q @ seed
            offsets = [loops.first + k for k in inside]
            band = diags_array(
                list(loop.taps[0, inside]) or [0.0], offsets=offsets or [0], shape=(n, n)
            )
            matrix = rest + through @ band
            if not np.isfinite(size := np.abs(matrix).sum(axis=0).max()):
                continue
            solve, condition = get_lapack_funcs(("gesv", "gecon"), (matrix, right))
            factors, _, solution, singular = solve(matrix, right, overwrite_a=True)
            norms[i] = np.inf if singular else np.linalg.norm(solution) / np.linalg.norm(seed)
            doubtful[i] = singular or condition(factors, size)[0] < 1e-10
    return norms, doubtful
