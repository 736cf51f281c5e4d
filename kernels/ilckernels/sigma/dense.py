"""sigma from dense matrices, in O(N^3), by the batched eigvalsh of NumPy or of CuPy."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.backends import Backend
from ilckernels.cuda import check
from ilckernels.loops import Batch

_STACK_BYTES = {"cpu": 1 << 23, "cuda": 1 << 27}
#: cuSOLVER's batched Jacobi solver counts its workspace in 32 bits.
_MOST_ENTRIES = 1 << 26
_GPU_BYTES_AN_ENTRY = 8 * 16  # eight complex matrices, with the solver's own


def _largest_eigenvalue(f: Array, xp: Any) -> Array:
    """Return the largest eigenvalue of each F^H F, or inf on overflow."""
    square = hermitian(f) @ f
    finite = xp.isfinite(square).all(axis=(1, 2))
    square[~finite] = 0
    return xp.where(finite, xp.linalg.eigvalsh(square)[:, -1], np.inf)


def _on_gpu(f: Array) -> Array:
    from ilckernels.cuda.launch import batches, cupy, cupyx, on_device

    result, entries = np.empty(len(f)), f[0].size
    # Without errstate, CuPy returns whatever the solver had reached when it gave up.
    with on_device(), cupyx.errstate(linalg="raise"):
        for part in batches(len(f), _GPU_BYTES_AN_ENTRY * entries, _MOST_ENTRIES // entries):
            result[part] = cupy.asnumpy(_largest_eigenvalue(cupy.asarray(f[part]), cupy))
    expected = _largest_eigenvalue(f[:1], np)[None]
    check.require_agreement("eigvalsh", result[None, :1], expected, lambda: expected)
    return result


def sigma(batch: Batch, points: Array, backend: Backend) -> Array:
    order = batch.unit_loops.samples * batch.unit_loops.channels
    # One small matrix after another is no work for a GPU, so "auto" keeps them.
    name = "cuda" if backend.name == "cuda" else "cpu"
    size, stacks_done = max(1, _STACK_BYTES[name] // (16 * order**2)), []
    matrices = (f for f, _ in batch.matrices(points))
    while stack := list(itertools.islice(matrices, size)):
        with np.errstate(all="ignore"):
            f = np.stack(stack)
            values = backend.on_gpu(functools.partial(_on_gpu, f)) if name == "cuda" else None
            if values is None:
                values = _largest_eigenvalue(f, np)
                backend.used.add("cpu")
        stacks_done.append(values)
    return np.concatenate(stacks_done)
