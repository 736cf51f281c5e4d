"""Flaws of a measurement that a model would otherwise be made to explain."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ilckernels.arrays import Array
from ilcsweep._input.estimation.noise import RARE

#: A burst of spikes is judged against so many rows on each side.
_REACH = 6
_MEDIAN_OF_A_BEND = 1.652  # of abs(second differences) of white noise of rms 1
_NO_NOISE = 1e-5  # of the range
#: Round a burst, the other rows keep within so many times the noise.
_CALM = 2.0
#: A spike comes and goes by at least this share of its size in one row.
_SUDDEN = 0.6
#: A sensor is slow if it gives a new value on less than this share of the rows.
_FRESH = 0.7
#: A change is no single count of an encoder if it is so many times the least.
_MANY_COUNTS = 4.5
_FEWEST_CHANGES = 20
#: The scatter of a frequency response is averaged over so many points.
_WINDOW = 5
#: Points count less only if they scatter by so many times what is usual.
_UNUSUAL = 2.0
#: The scatter is taken to fall no faster than this power of the frequency.
_STEEPEST = 2
#: Of the peak: the highest size below which a response counts by its absolute error.
_FLOOR = 1e-3
_EXACT = 1e-4  # a relative scatter that is no worse than a file's rounding


def spikes_in(values: Array) -> Array:
    """Return what a signal has in spikes, each up to three rows wide, that leave a calm stretch
    and come back to it."""
    if len(values) <= 4 * _REACH or np.iscomplexobj(values):
        return np.zeros_like(values)
    noise = float(np.median(np.abs(np.diff(values, 2)))) / _MEDIAN_OF_A_BEND
    if noise <= _NO_NOISE * np.ptp(values):
        return np.zeros_like(values)

    def around(x: Array) -> Array:
        return sliding_window_view(np.pad(x, _REACH, "reflect"), 2 * _REACH + 1)

    # On a slope a spike would drag the median along, so the slope is taken off first.
    steps, windows = np.arange(-_REACH, _REACH + 1), around(values)
    slopes = np.median(windows[:, _REACH:] - windows[:, : _REACH + 1], axis=1) / _REACH
    level = windows - slopes[:, None] * steps
    level = level - np.median(level, axis=1, keepdims=True)
    sides = np.median(level[:, :_REACH], axis=1), np.median(level[:, -_REACH:], axis=1)
    is_calm = (np.median(np.abs(level), axis=1) < _CALM * noise) & (
        np.abs(sides).max(axis=0) < 2 * _CALM * noise
    )
    is_far = np.abs(level) > RARE * noise
    runs: Any = sliding_window_view(is_far[:, _REACH - 3 : _REACH + 4], 4, axis=1).all(axis=2)
    # A corner strays from the median too, but is not reached and left by a jump.
    jumps = np.abs(np.diff(level[:, _REACH - 3 : _REACH + 4])).reshape(-1, 2, 3).max(axis=2)
    is_sudden = jumps.min(axis=1) > _SUDDEN * np.abs(level[:, _REACH])
    return np.where(
        is_far[:, _REACH] & is_calm & is_sudden & ~runs.any(axis=1), level[:, _REACH], 0
    )


class SlowSensor(NamedTuple):
    """The rows on which a sensor gave a new value."""

    fresh: Array

    @classmethod
    def of(cls, values: Array) -> SlowSensor | None:
        """Find a sensor that repeats its value even while the output moves fast, as an encoder at
        rest does not."""
        changes = np.abs(np.diff(values))
        moved = np.flatnonzero(changes)
        if not _FEWEST_CHANGES <= len(moved) < _FRESH * len(changes):
            return None
        fast = moved[(changes[moved] > _MANY_COUNTS * changes[moved].min()) & (moved < moved[-1])]
        is_slow = len(fast) >= _FEWEST_CHANGES // 4 and np.mean(changes[fast + 1] == 0) > 1 - _FRESH
        return cls(moved + 1) if is_slow else None

    @property
    def gaps(self) -> tuple[int, int]:
        """The usual least and most rows from one value to the next."""
        least, most = np.quantile(np.diff(self.fresh), [0.1, 0.9], method="nearest")
        return int(least), int(most)

    def joined(self, values: Array) -> tuple[Array, float]:
        """Return a smooth curve through the fresh values, and the rms by which it is in doubt."""
        from scipy.interpolate import PchipInterpolator  # which takes a while to import

        # Over a longer gap the value was read again, and had not changed.
        waits = self.fresh[np.diff(self.fresh, prepend=0) > self.gaps[1]]
        known = np.union1d([0, len(values) - 1, *(waits - sum(self.gaps) // 2)], self.fresh)
        rows, parts = np.arange(len(values)), np.c_[values.real, values.imag][known]
        smooth = PchipInterpolator(known, parts)(rows) @ np.array([1, 1j])
        doubt = np.abs(smooth - np.interp(rows, known, values[known]))
        return smooth if np.iscomplexobj(values) else smooth.real, float(np.sqrt(np.mean(doubt**2)))


class Scatter(NamedTuple):
    """How the points of a frequency response stray from the plant's.

    Each does by a share of its size, which is `ratios` times the usual one. Below the size `floor`
    an absolute error takes over.
    """

    ratios: Array
    floor: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, theta: Array, response: Array, coherence: Array | None) -> Scatter:
        """Judge that by the coherence, or without one by how the points stray from a smooth curve.

        A resonance strays too. So that counts only at the lowest frequencies, where an analyser
        has had the fewest periods, and feedback leaves it the least input.
        """
        ratios, sizes = np.ones(len(theta)), np.abs(response)
        floor, first = _FLOOR * sizes.max() + 1e-300, int(theta[0] == 0)
        if coherence is not None:
            told = np.sqrt(1 / np.clip(coherence, _EXACT, 1 - _EXACT) - 1)
            ratios = np.maximum(told / np.median(told), 1)
        if len(theta) < 6 * _WINDOW or theta[first] <= 0 or not np.diff(theta).all():
            return cls(ratios, floor)
        rough = _roughness(theta[first:], response[first:])
        middles = sizes[first + _WINDOW // 2 :][: len(rough)]
        is_small, is_large = middles <= np.quantile(middles, 0.2), middles >= np.median(middles)
        usual = max(min(float(np.median(rough)), float(np.median(rough[is_large]))), _EXACT)
        floor = min(floor, float(np.median((rough * middles)[is_small])) / usual + 1e-300)
        if coherence is not None:
            return cls(ratios, floor)
        so_far = np.minimum.accumulate(sliding_window_view(rough, _WINDOW).max(axis=1)) / usual
        so_far = np.pad(so_far, (first, len(theta) - first - len(so_far)), "edge")
        # A window tells of its middle, and the scatter may be far more at its lower end.
        ahead = theta[np.minimum(np.arange(len(theta)) + _WINDOW // 2, len(theta) - 1)]
        steepest = (ahead / np.maximum(theta, theta[first])) ** _STEEPEST
        return cls(np.where(so_far > _UNUSUAL, so_far * steepest, 1), floor)


def _roughness(theta: Array, response: Array) -> Array:
    """Return the relative scatter in each window of points, about a cubic on logarithmic scales."""
    x = sliding_window_view(np.log(theta), _WINDOW)
    logarithm = np.log(np.abs(response) + 1e-300) + 1j * np.unwrap(np.angle(response))
    differences = 1 / (x[..., None] - x[:, None] + np.eye(_WINDOW)).prod(axis=2)
    rough = np.abs(np.vecdot(differences, sliding_window_view(logarithm, _WINDOW)))
    return rough / np.linalg.norm(differences, axis=1)
