"""What a record's input can show of a plant: the bands that it leaves out, and any feedback."""

from __future__ import annotations

import numpy as np
from numpy import fft
from scipy.special import chdtri

from ilckernels.arrays import Array
from ilcsweep._input.estimation.arma import lagged, regress

Band = tuple[float, float]

#: The edges of the bands, as shares of the Nyquist frequency.
_EDGES = np.concatenate([[0], np.geomspace(1 / 512, 1 / 16, 11), np.arange(3, 33) / 32])
_BINS_TO_A_BAND = 6  # fewer, and the window would smear a band over its neighbours
_WEAK = 1e-3  # of the mean power: a band with less is missing
_MOST = 0.85
_ALONE = 1 - 1e-4  # of the power, in one line or in one mixture of the inputs
_PAST = 16
_MOST_ROWS = 50_000
_ROWS_FOR_A_LAG = 20
#: Feedback is reported if chance would improve the input's prediction so much this seldom.
_CHANCE = 1e-5
#: The improvement must also be at least this share.
_LEAST_GAIN = 0.01
#: An input is random if its past leaves more than this share of its variance unexplained.
_RANDOM = 0.02
#: It is a sine if its past leaves less than this share.
_PREDICTED = 1e-9


def _power(x: Array) -> Array:
    return np.abs(fft.fft(x * np.kaiser(len(x), 9))) ** 2


def missing_bands(u: Array) -> list[Band]:
    """Return the bands that an input does not excite, as shares of the Nyquist frequency.

    Below its slowest sine, a record still shows a trend.
    """
    edges = _EDGES[(_EDGES == 0) | (np.gradient(_EDGES) * len(u) >= 2 * _BINS_TO_A_BAND)]
    edges = edges if len(edges) > 2 else np.linspace(0, 1, 3)

    def shares(x: Array) -> Array:
        power, place = _power(x), np.minimum(2 * np.abs(fft.fftfreq(len(x))), 1 - 1e-9)
        bands = np.searchsorted(edges, place, "right") - 1
        sums, counts = (np.bincount(bands, weights, len(edges) - 1) for weights in (power, None))
        return sums / np.maximum(counts, 1) / (power.mean() or 1)

    # A step's power falls with the frequency, and that of its differences does not.
    is_weak = np.maximum(shares(u - u.mean()), shares(np.diff(u))) < _WEAK
    runs = np.flatnonzero(np.diff(is_weak, prepend=False, append=False)).reshape(-1, 2)
    return [(edges[low], edges[high]) for low, high in runs if edges[high] > 1 / 16]


def lowest(u: Array) -> float:
    """Return the frequency, in radians a sample, at which an input's power sets in; or 0 if it has
    no such edge."""
    bins = np.abs(fft.fftfreq(len(u), 1 / len(u))).astype(int)
    sums = np.bincount(bins, _power(u - u.mean())).cumsum()
    edges = np.arange(2 * _BINS_TO_A_BAND, len(sums) // 2)
    below, above = sums[edges] - sums[_BINS_TO_A_BAND // 2], sums[2 * edges] - sums[edges]
    is_edge = (below < _WEAK * above) & (above > _WEAK**2 * sums[-1])
    return 2 * np.pi * float(edges[is_edge].max() + 2) / len(u) if is_edge.any() else 0.0


def reach(u: Array) -> float:
    """Return the frequency, in radians a sample, below which nearly all of the input's moves
    lie."""
    steps = np.diff(u)
    theta, power = 2 * np.pi * np.abs(fft.fftfreq(len(steps))), np.abs(fft.fft(steps)) ** 2
    order = theta.argsort()
    return float(theta[order][np.searchsorted(power[order].cumsum(), _MOST * power.sum())] / _MOST)


def is_one_tone(u: Array) -> bool:
    power, bins = _power(u - u.mean()), np.abs(fft.fftfreq(len(u), 1 / len(u)))
    peak = bins[power.argmax()]
    near = np.abs(bins - peak) <= _BINS_TO_A_BAND / 2
    return bool(peak > _BINS_TO_A_BAND and power[near].sum() > _ALONE * power.sum())


def move_as_one(inputs: Array) -> bool:
    """Say whether some input is only a mixture of the others."""
    return len(inputs) > 1 and bool(np.linalg.eigvalsh(np.corrcoef(inputs))[0] < (1 - _ALONE) ** 2)


def has_feedback(inputs: Array, outputs: Array) -> bool:
    """Say by Granger's test whether the outputs' past foretells an input, beyond the inputs' own
    past.

    A sweep is foretold better by any signal that follows it, so there only the noise counts.
    """
    rows = min(inputs.shape[1], _MOST_ROWS)
    lags = min(_PAST, rows // (_ROWS_FOR_A_LAG * (len(inputs) + len(outputs))))
    if lags < 2:
        return False

    def past(signals: Array, count: int, first: int = 1) -> Array:
        return np.vstack([lagged(x - x.mean(), range(first, count + 1)) for x in signals[:, :rows]])

    # More of the inputs' past, since the outputs remember some of that.
    kept = np.s_[..., 2 * lags : rows]
    known = np.vstack([np.ones(rows), past(inputs, 2 * lags, 0), past(outputs, lags)])[kept]
    news = np.array([y - regress(known, y) @ known for y in outputs[kept]])
    own_past = np.vstack([np.ones(rows), past(inputs, 2 * lags)])[kept]
    for u in inputs[kept]:
        alone = np.mean(np.abs(u - regress(own_past, u) @ own_past) ** 2)
        few = np.s_[..., len(u) // 2 : len(u) // 2 + 8 * lags]  # within which a sweep is a sine
        near = lagged(u, range(1, lags // 2 + 2))[few]
        is_random = np.var(u[few] - regress(near, u[few]) @ near) > _RANDOM * u.var()
        both = np.vstack([own_past, past(outputs, lags)[kept] if is_random else past(news, lags)])
        helped = np.mean(np.abs(u - regress(both, u) @ both) ** 2)
        gain = np.log(alone / helped) if helped > _PREDICTED * u.var() else 0
        changes = np.count_nonzero(np.diff(u))  # between which an input is held, whatever happens
        by_chance = chdtri(len(both) - len(own_past), _CHANCE) / max(changes - len(both), 1)
        if gain > max(by_chance, _LEAST_GAIN):
            return True
    return False
