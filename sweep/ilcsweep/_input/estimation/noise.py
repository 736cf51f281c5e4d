"""The noise on a record, and the stretches in which there is nothing else."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ilckernels.arrays import Array

_SHORTEST = 16  # a record in which noise can be told from signal
_MOST_ORDER = 10
_MOST_USED = 20_000
#: Noise does not reach this many times its rms.
RARE = 4.5
_REACH = 3  # samples on each side of a spike
_QUARTILE_OF_A_BEND = 2.82  # the upper one of abs(second differences) of white noise of rms 1
_NO_NOISE = 1e-5  # of the range


def level(values: Array) -> complex:
    """Return the mean, and exactly the value if all are equal: a rounding error would hide the
    delay."""
    return (values[0] + np.mean(values - values[0])).item()


def white_noise(values: Array) -> float:
    """Return the rms of what the second half cannot predict of itself.

    A plant's own modes can be.
    """
    if len(values) < _SHORTEST:
        return 0.0
    tail = values[len(values) // 2 :][-_MOST_USED:]
    order = min(len(tail) // 4, _MOST_ORDER)
    windows = sliding_window_view(tail - tail[-1], order + 1)
    past, now = np.c_[windows[:, :-1], np.ones(len(windows))], windows[:, -1]
    residual = now - past @ np.linalg.lstsq(past, now)[0]
    return float(np.linalg.norm(residual) / np.sqrt(len(now) - order - 1))


def scatter(values: Array) -> float:
    """Return the rms about a parabola, which has any hum or slow noise in it too."""
    if len(values) < _SHORTEST // 2:
        return 0.0
    trend = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(values)), 2)
    residual = values - values[0] - trend @ np.linalg.lstsq(trend, values - values[0])[0]
    return float(np.linalg.norm(residual) / np.sqrt(len(values) - 3))


def is_steady(values: Array, noise: float, slack: float) -> bool:
    """Say whether no stretch's mean leaves that of the whole by more than noise and `slack`
    allow."""
    sums, size = np.cumsum(np.append(0, values - level(values))), 1
    while size < len(values):
        means = np.abs(sums[size:] - sums[:-size]) / size
        if means.max() > (RARE + 1 / size) * noise / np.sqrt(size) + slack:
            return False
        size *= 4
    return True


def steady_end(values: Array, noise: float, slack: float) -> Array:
    """Return nearly the longest steady stretch at the end."""
    while not is_steady(values, noise, slack):
        values = values[-(len(values) * 4 // 5) :]
    return values


def without_spikes(values: Array) -> Array:
    """Remove the spikes from a signal.

    Each lone sample that leaves a noisy signal and comes straight back is put on the median of its
    neighbours, as in Hampel's filter. A store's fingerprint rests on what this leaves of a step, so
    wider spikes are left to the fit, and to `flaws.spikes_in`.
    """
    if len(values) < _SHORTEST or np.iscomplexobj(values):
        return values
    around = sliding_window_view(np.pad(values, _REACH, "reflect"), 2 * _REACH + 1)
    middle = np.median(around[:, 1:-1], axis=1)
    bends = np.abs(np.diff(values, 2))
    noise = float(np.quantile(bends, 0.75)) / _QUARTILE_OF_A_BEND
    rows = np.flatnonzero(np.abs(values - middle) > (RARE + 0.5) * noise)
    before, after = (
        np.median(part, axis=1) for part in np.split(np.delete(around[rows], _REACH, 1), 2, 1)
    )
    size, unrest = np.abs(values - middle)[rows], np.median(np.abs(np.diff(around[rows])), axis=1)
    is_lone = (np.abs(after - before) < size / 2) & (unrest < size / 3)
    if noise <= _NO_NOISE * np.ptp(values):
        return values
    cleaned = values.copy()
    cleaned[rows[is_lone]] = middle[rows[is_lone]]
    return cleaned
