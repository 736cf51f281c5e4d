"""Where a response starts, against its noise.

A response leaves zero like a power of the time since its onset, and so is under the noise for a
while. Each onset and power is fitted to the first stretch that stands out, and those that fit
about as well as the best say how sure that is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._input.estimation.noise import RARE

_POWERS = 0, 1, 2, 3, 4
#: A fit is still possible if its squared error exceeds the best by this many noise variances.
_POSSIBLE = 12.0
#: A higher power is preferred only if it gains this many.
_FOR_A_POWER = 3.0
#: The fitted stretch ends where the response reaches this many times the noise.
_HIGH = 50
#: It ends sooner if the response reaches this share of its peak.
_SHARE = 0.6
#: At least this many samples after the first clear one are fitted.
_LEAST_RISE = 4
#: At most this many onsets are tried.
_MOST_ONSETS = 400


class Delay(NamedTuple):
    """The first sample of the response, and the range in which it may be."""

    best: int
    earliest: int
    latest: int

    @property
    def is_unflagged(self) -> bool:
        return self.best - 1 <= self.earliest and self.latest <= self.best + 1


def first_clear(response: Array, noise: float) -> int | None:
    """Return the first sample that stands out, with the next one or by far."""
    sizes = np.abs(response)
    stands_out = sizes > RARE * noise
    is_clear = stands_out & (np.append(stands_out[1:], True) | (sizes > 2 * RARE * noise))
    return int(is_clear.argmax()) if sizes.max() > 2 * RARE * noise and is_clear.any() else None


def _misfit(response: Array, onset: float, power: int) -> float:
    """Return the misfit of a curve that is zero up to the onset, and then t^power (a + b t)."""
    t = np.maximum(np.arange(len(response)) - onset, 0) / len(response)
    lowest = np.where(t > 0, t**power, 0)
    basis = np.c_[lowest, lowest * t]
    return float(np.sum(np.abs(response - basis @ np.linalg.lstsq(basis, response)[0]) ** 2))


def find_delay(response: Array, noise: float, clear: int, is_step: bool) -> Delay:
    """Find the delay of a noisy response.

    `response` is zero but for noise before it starts, and `clear` its first clear sample.
    """
    sizes = np.abs(response)
    high = max(min(_HIGH * noise, _SHARE * sizes.max()), sizes[clear])
    risen = clear + int(np.argmax(sizes[clear:] >= high))
    stop = min(max(risen, clear + _LEAST_RISE) + 1, len(response))
    reach = min(4 * (risen - clear) + 5, clear + 1)
    start, steps = clear + 1 - reach, min(4 * reach, _MOST_ONSETS)
    # The onset lies between the last sample that is zero and the first that is not.
    onsets = np.linspace(-1, reach - 1, steps, endpoint=False)
    powers = _POWERS[1:] if is_step else _POWERS
    costs = np.array([[_misfit(response[start:stop], x, m) for x in onsets] for m in powers])
    costs /= max(noise**2, costs.min() / (stop - start))
    firsts = start + np.floor(onsets).astype(int) + 1
    weights = np.exp((costs.min() - costs - _FOR_A_POWER * np.arange(len(powers))[:, None]) / 2)
    best = int(np.bincount(firsts, weights.sum(axis=0)).argmax())
    possible = [best, *firsts[costs.min(axis=0) <= costs.min() + _POSSIBLE].tolist()]
    delay = Delay(best, min(possible), max(possible))
    # Further lags would hide it for longer than any of those fits has it, perhaps twice as long.
    return (
        delay
        if delay.is_unflagged
        else Delay(best, max(2 * delay.earliest - clear - 4, 0), max(clear, delay.latest))
    )
