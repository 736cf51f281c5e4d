"""sigma from dense matrices that are formed on the GPU and never leave it.

A thread finds one column of one F, as its product with a unit vector.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.cuda import launch, record
from ilckernels.loops import Loops
from ilckernels.stages.products import columns_call

NAME = "eigvalsh"
#: cuSOLVER's batched Jacobi solver is meant for matrices of up to this order. Each larger one is
#: reduced to tridiagonal form instead, and solved by divide and conquer.
JACOBI_UP_TO = 32
#: The solver counts its workspace in 32 bits.
_MOST_ENTRIES = 1 << 26
_BYTES_AN_ENTRY = 8 * 16  # eight complex matrices, with the solver's own


def _transposed_matrices(loops: Loops) -> Any:
    """Return each F transposed, which has the same singular values, on the device."""
    order, is_complex = loops.samples * loops.channels, loops.is_complex
    call = columns_call(loops.iteration, len(loops), loops.samples, loops.channels)
    parts = launch.launches(call, len(loops) * order, order * (1 + is_complex))
    rows = launch.cupy.concatenate(list(parts), axis=1)
    columns = (rows[::2] + 1j * rows[1::2] if is_complex else rows).T
    return columns.reshape(len(loops), order, order)


def _largest_eigenvalues(f: Any) -> Array:
    """Return the largest eigenvalue of each F^H F, or inf on overflow."""
    cupy, started = launch.cupy, time.perf_counter()
    square, order = hermitian(f) @ f, f.shape[1]
    finite = cupy.isfinite(square).all(axis=(1, 2))
    square[~finite] = 0
    if order <= JACOBI_UP_TO:
        largest = cupy.linalg.eigvalsh(square)[:, -1]
    else:
        largest = cupy.concatenate([cupy.linalg.eigvalsh(matrix)[-1:] for matrix in square])
    values: Array = cupy.asnumpy(cupy.where(finite, largest, np.inf))
    operations = len(f) * (2 + 4 / 3) * order**3
    record.note(record.Launch(NAME, len(f) * order, operations, time.perf_counter() - started))
    return values


@np.errstate(all="ignore")
def sigma(loops: Loops) -> Array:
    entries, points = (loops.samples * loops.channels) ** 2, np.arange(len(loops))
    # Without errstate, CuPy returns whatever the solver had reached when it gave up.
    with launch.on_device(), launch.cupyx.errstate(linalg="raise"):
        parts = launch.batches(len(loops), _BYTES_AN_ENTRY * entries, _MOST_ENTRIES // entries)
        stacks = (_transposed_matrices(loops.take(points[part])) for part in parts)
        return np.concatenate([_largest_eigenvalues(f) for f in stacks])
