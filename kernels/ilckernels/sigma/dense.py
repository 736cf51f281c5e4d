"""sigma from dense matrices, in O(N^3), by the eigvalsh of NumPy or of CuPy."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.backends import Backend
from ilckernels.loops import Batch

_STACK_BYTES = 1 << 23


@np.errstate(all="ignore")
def _largest_eigenvalues(f: Array) -> Array:
    """Return the largest eigenvalue of each F^H F, or inf on overflow."""
    square = hermitian(f) @ f
    finite = np.isfinite(square).all(axis=(1, 2))
    square[~finite] = 0
    return np.where(finite, np.linalg.eigvalsh(square)[:, -1], np.inf)


def sigma(batch: Batch, points: Array, backend: Backend) -> Array:
    """Return sigma at some points of a batch.

    Only "cuda" asks for the GPU, since there is no estimate of how fast its solvers are.
    """
    if backend.name == "cuda":
        from ilckernels.sigma import dense_on_gpu

        on_gpu = functools.partial(dense_on_gpu.sigma, batch.loops.take(points))
        if (values := backend.on_gpu(dense_on_gpu.NAME, on_gpu)) is not None:
            return values
    backend.used.add("cpu")
    order = batch.unit_loops.samples * batch.unit_loops.channels
    size, stacks_done = max(1, _STACK_BYTES // (16 * order**2)), []
    matrices = (f for f, _ in batch.matrices(points))
    while stack := list(itertools.islice(matrices, size)):
        stacks_done.append(_largest_eigenvalues(np.stack(stack)))
    return np.concatenate(stacks_done)
