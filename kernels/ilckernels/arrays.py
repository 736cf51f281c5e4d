"""Constants and helpers for arrays that hold a batch along their first axis."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
#: A peak or an eigenvalue up to this counts as not above 1.
UNITY = 1 + 1e-12
#: Stands for an infinite plant response or gain in the kernels, so that 0 times it is 0.
HUGE = 1e100


def pick(values: Array, index: Array | slice) -> Array:
    """Select along the first axis, unless one entry serves the whole batch."""
    return values if len(values) == 1 else values[index]


def for_batch(values: Array, count: int) -> Array:
    """Broadcast `values` to `count` entries on the first axis, if one entry has served them all."""
    return np.broadcast_to(values, (count, *values.shape[1:]))


def side_by_side(*parts: Array) -> Array:
    """Join matrices along their rows. One with a single row serves the whole batch."""
    filled = [part for part in parts if part.shape[1]] or [parts[0]]
    count = max(map(len, filled))
    return np.concatenate([for_batch(part, count) for part in filled], axis=1)


def distinct_rows(values: Array) -> Array:
    """Return a single row if `values` is only that row broadcast, and otherwise all of them."""
    return values[:1] if values.strides[0] == 0 else values


def hermitian(matrices: Array) -> Array:
    """Return the conjugate transposes."""
    return (matrices.conj() if matrices.dtype.kind == "c" else matrices).swapaxes(-1, -2)
