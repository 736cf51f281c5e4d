"""A record at the controller's samples, from rows that are finer or uneven."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array

_ROWS_FOR_A_TERM = 1.5


def interpolated(time: Array, values: Array, grid: Array) -> Array:
    """Interpolate by cubics that do not ring, so that a level stays level.

    Repeated rows are averaged.
    """
    from scipy.interpolate import PchipInterpolator  # which takes a while to import

    if np.iscomplexobj(values):
        return interpolated(time, values.real, grid) + 1j * interpolated(time, values.imag, grid)
    stamps, first, counts = np.unique(time, return_index=True, return_counts=True)
    means = values[first] + np.add.reduceat(values - values[first].repeat(counts), first) / counts
    nearest = np.clip(
        np.searchsorted(stamps, grid - 1e-6 * np.diff(stamps).min()), 0, len(stamps) - 1
    )
    is_on_a_row = np.abs(stamps[nearest] - grid) < 1e-6 * np.diff(stamps).min()
    between = PchipInterpolator(stamps, means)(np.clip(grid, stamps[0], stamps[-1]))
    return np.where(is_on_a_row, means[nearest], between)


def averaged(time: Array, values: Array, grid: Array, start: float, degree: int) -> Array:
    """Resample on an even grid, by the polynomial that best fits the rows of one period from
    `start` periods after each point.

    With too few rows it is interpolated.
    """
    period = grid[1] - grid[0]
    place = (time - grid[0]) / period
    bins = np.floor(place - start + 1e-9).astype(np.int64)
    inside = (bins >= 0) & (bins < len(grid))
    bins, x, y = bins[inside], (place - bins)[inside], values[inside] - values[0]

    def sums(terms: Array) -> Array:
        total = np.bincount(bins, terms.real, len(grid))
        return (
            total + 1j * np.bincount(bins, terms.imag, len(grid))
            if np.iscomplexobj(terms)
            else total
        )

    moments = np.array([sums(x**k) for k in range(2 * degree + 1)]).T
    powers = np.arange(degree + 1)
    gram, right = moments[:, powers[:, None] + powers], np.array([sums(y * x**k) for k in powers]).T
    is_full = moments[:, 0] >= max(_ROWS_FOR_A_TERM * (degree + 1), 0.8 * np.median(moments[:, 0]))
    is_full &= np.linalg.det(gram) > 1e-9 * moments[:, 0] ** (degree + 1)
    resampled = np.empty(len(grid), values.dtype)
    resampled[is_full] = (
        values[0] + np.linalg.solve(gram[is_full], right[is_full, :, None])[:, 0, 0]
    )
    if not is_full.all():
        resampled[~is_full] = interpolated(time, values, grid[~is_full])
    return resampled


def grid_through(time: Array, anchor: float, period: float) -> tuple[Array, int]:
    """Return the samples within a record, one of which is at `anchor`; and that one's index."""
    before, after = (int(span / period + 1e-6) for span in (anchor - time[0], time[-1] - anchor))
    return anchor + period * np.arange(-before, after + 1), before
