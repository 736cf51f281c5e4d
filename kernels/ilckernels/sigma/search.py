"""Closing a bracket round sigma with few inertia tests, each of which gives an inertia and a
determinant.

The count of eigenvalues above s leads to the top of the spectrum, and then Muller's method finds
the determinant's last root. It takes the close pairs that a real loop has as well as single roots.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ilckernels.arrays import UNITY, Array
from ilckernels.sigma.doubling import Inertia
from ilckernels.sigma.form import LARGEST, MOST_TESTS, SMALLEST, Guess

_ABOVE_THE_ROOT = 0.4  # of the width: where an inertia test is aimed, so that the next can close
_WIDENING = 8  # of each stride, until there is a bracket
#: An aim that is not trusted stays this share of the bracket away from its ends.
_CAUTION = 1 / 8
#: The rows of an inertia test's record.
_S = 0
_ABOVE = 1
_LOG_SIZE = 2


def _muller(low: Array, high: Array, third: Array) -> tuple[Array, Array]:
    """Return the last root of the parabola through three inertia tests, or else its vertex; and
    whether it is nearly straight between the first two."""
    s, above, log_size = np.stack([third, low, high], axis=1)
    f = (-1.0) ** above * np.exp2(log_size - log_size[2])
    slopes = np.diff(f, axis=0) / np.diff(s, axis=0)
    curve = (slopes[1] - slopes[0]) / (s[2] - s[0])
    slope = slopes[1] + np.nan_to_num(curve) * (s[2] - s[1])
    spread = np.sqrt(slope**2 - 4 * np.nan_to_num(curve))
    root = s[2] + np.where(spread >= 0, -2 / (slope + spread), -slope / (2 * curve))
    return root, np.abs(slope / slopes[1] - 1) < 0.5


class _Search:
    """The brackets round some points' sigma.

    `high` is proven. `low` is proven only once it is `closed`, or is still the floor.
    """

    def __init__(self, guess: Guess, width: float) -> None:
        count, self.width = len(guess.floor), width
        self.floor, self.spread = guess.floor, guess.spread.copy()
        #: The records of the bracket's ends, of the end last replaced, and of the low before.
        self.low, self.high, self.third, self.lower = np.full((4, 3, count), np.nan)
        self.low[_S], self.high[_S] = guess.floor, np.inf
        self.s, self.bias = guess.estimate * (1 + guess.spread), np.ones(count)
        self.gaps = np.full((2, count), np.inf)  # before each of the last two inertia tests
        self.closed, self.failed = np.zeros((2, count), bool)

    def note(self, going: Array, inertia: Inertia) -> None:
        tested = np.full(self.low.shape, np.nan)
        tested[:, going] = self.s[going], *inertia
        is_closing, is_below = going & (self.bias < 0), tested[_ABOVE] > 0.5
        is_high, is_refuted = going & ~is_below & ~is_closing, is_closing & ~is_below
        has_fallen = tested[_LOG_SIZE] < np.minimum(self.low, self.high)[_LOG_SIZE] - 1
        self.failed |= (is_refuted & (self.low[_S] >= self.s)) | (is_closing & np.isinf(tested[1]))
        self.lower = np.where(is_below, self.low, self.lower)
        self.third = np.select([is_below, is_high], [self.low, self.high], self.third)
        self.low, self.high = (
            np.where(is_below, tested, self.low),
            np.where(is_high, tested, self.high),
        )
        self.closed |= (is_closing & is_below) | (self.floor >= self.closing())
        self.failed |= (self.high[_S] < SMALLEST) | ~(self.low[_S] < LARGEST)
        s, bias = self._next(has_fallen)
        # Where a closing inertia test was too high after all, the next one proves that.
        self.s, self.bias = np.where(is_refuted, self.s, s), np.where(is_refuted, 1, bias)

    def closing(self) -> Array:
        """Return the least lower bound that closes the bracket, on the same side of the threshold
        as the upper one."""
        least = self.high[_S] / (1 + self.width)
        return np.where(self.high[_S] > UNITY, np.maximum(least, UNITY), least)

    def _inside(self, has_fallen: Array) -> Array:
        """Return where sigma is likely to be, within a bracket."""
        (low, fewer, _), (older, more, _), high = self.low, self.lower, self.high[_S]
        root, is_straight = _muller(self.low, self.high, self.third)
        is_trusted = (fewer <= 2) & (is_straight | has_fallen) & (root >= low)
        # Near the top of a band, the count goes as the root of the distance from it.
        to_edge = (low - older) * fewer**2 / (more**2 - fewer**2) / (high - low)
        by_size = 1 / (1 + np.exp2((self.high - self.low)[_LOG_SIZE] / 2))  # as for a double root
        share = np.select(
            [np.isnan(fewer), fewer <= 2, more > fewer],
            [_CAUTION, np.clip(by_size, _CAUTION, 1 - _CAUTION), np.minimum(to_edge, 1 - _CAUTION)],
            np.nan,
        )
        has_shrunk = high - low < self.gaps[0] / 2
        self.gaps = np.array([self.gaps[1], np.where(low > 0, high - low, np.inf)])
        aim = np.where(has_shrunk & (share > 0), low + share * (high - low), np.sqrt(low * high))
        return np.where(is_trusted, np.minimum(root, high), aim)

    def _next(self, has_fallen: Array) -> tuple[Array, Array]:
        low, high = self.low[_S], self.high[_S]
        stride, self.spread = 1 + 2 * self.spread, _WIDENING * self.spread
        outside = np.where(low > 0, low * stride, high / stride)
        aim = np.where((low > 0) & (high < np.inf), self._inside(has_fallen), outside)
        is_closing = aim >= high / (1 + self.width)
        s = np.where(is_closing, self.closing(), aim * (1 + _ABOVE_THE_ROOT * self.width))
        is_astride = (low < UNITY) & (high > UNITY) & (np.abs(s / UNITY - 1) < self.width)
        return np.where(is_astride, UNITY, s), np.where(is_closing & ~is_astride, -1.0, 1.0)


@np.errstate(all="ignore")
def bracket(
    inertia_test: Callable[..., Inertia], points: Array, guess: Guess, width: float
) -> tuple[Array, Array, Array]:
    """Return lower and upper bounds on sigma, and where they have closed to a relative `width`.

    Where rounding or overflow keeps them from closing, only the upper one is proven.
    """
    search = _Search(guess, width)
    for _ in range(MOST_TESTS):
        if not (going := ~search.closed & ~search.failed).any():
            break
        search.note(going, inertia_test(points[going], search.s[going], search.bias[going]))
    low, high = search.low[_S], search.high[_S]
    is_floor = guess.floor >= search.closing()
    return np.where(is_floor, guess.floor, low), high, search.closed & ~search.failed
