"""Telling the points whose numbers can be used from those that are undefined or too large."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array

#: Beyond this a coefficient counts as not finite, since its square would overflow.
TOO_LARGE = 1e150


def finite(*tables: Array) -> Array:
    """Say which rows hold only usable numbers, and zero the others so that they do no harm."""
    rows = [(np.abs(table) < TOO_LARGE).all(axis=tuple(range(1, table.ndim))) for table in tables]
    valid = np.logical_and.reduce(rows)
    for table in tables:
        table[~valid] = 0
    return np.asarray(valid)
