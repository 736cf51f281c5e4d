"""Closing a bracket round sigma with few inertia tests, each of which gives an inertia and a
determinant.

The count of eigenvalues above s leads to the top of the spectrum, and then a root finder takes the
determinant to its last root. Muller's method suits a determinant from which the smooth growth with
s has been taken out, and Ridders' method one that still has it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ilckernels.arrays import UNITY, Array
from ilckernels.sigma.form import LARGEST, MOST_TESTS, SMALLEST, Guess, Inertia

_ABOVE_THE_ROOT = 0.4  # of the width: where an inertia test is aimed, so that the next can close
_WIDENING = 8  # of each stride, until there is a bracket
#: An aim that is not trusted stays this share of the bracket away from its ends.
_CAUTION = 1 / 8
#: A bracket that rounding keeps from closing is narrowed to this share of the width, at most.
_TIGHTEST = 1 / 8
#: Ridders' root is trusted within this share of the bracket from the last inertia test.
_NEAR = 1 / 4
#: A secant that lands within this share of the bracket's low end shows only the smooth growth.
_STEEP = 1 / 50
_NEWTON_STEPS = 8
#: The rows of an inertia test's record.
_S = 0
_ABOVE = 1
_LOG_SIZE = 2


class Search(ABC):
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
        # Where the two biases disagree, only a lower upper end leaves room to close the bracket.
        is_blurred = is_refuted & (self.low[_S] >= self.s)
        is_tight = self.high[_S] < self.low[_S] * (1 + _TIGHTEST * self.width)
        self.failed |= (is_blurred & is_tight) | (is_closing & np.isinf(tested[_ABOVE]))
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
        middle = (self.low[_S] + self.high[_S]) / 2
        self.s = np.select([is_blurred, is_refuted], [middle, self.s], s)
        self.bias = np.where(is_refuted, 1, bias)

    def closing(self) -> Array:
        """Return the least lower bound that closes the bracket, on the same side of the threshold
        as the upper one."""
        least = self.high[_S] / (1 + self.width)
        return np.where(self.high[_S] > UNITY, np.maximum(least, UNITY), least)

    @abstractmethod
    def _inside(self, has_fallen: Array) -> Array:
        """Return where sigma is likely to be, within a bracket.

        `has_fallen` says that the last determinant was well below those of the bracket before.
        """

    def _cautiously(self, share: Array) -> Array:
        """Return an aim for where no root is trusted.

        It lies a `share` of the way up the bracket if one or two eigenvalues are in that, and half
        way if the bracket has not been shrinking.
        """
        (low, fewer, _), (older, more, _), high = self.low, self.lower, self.high[_S]
        # Near the top of a band, the count goes as the root of the distance from it.
        to_edge = (low - older) * fewer**2 / (more**2 - fewer**2) / (high - low)
        share = np.select(
            [np.isnan(fewer), fewer <= 2, more > fewer],
            [_CAUTION, share, np.minimum(to_edge, 1 - _CAUTION)],
            np.nan,
        )
        has_shrunk = high - low < self.gaps[0] / 2
        self.gaps = np.array([self.gaps[1], np.where(low > 0, high - low, np.inf)])
        return np.where(has_shrunk & (share > 0), low + share * (high - low), np.sqrt(low * high))

    def _next(self, has_fallen: Array) -> tuple[Array, Array]:
        low, high = self.low[_S], self.high[_S]
        stride, self.spread = 1 + 2 * self.spread, _WIDENING * self.spread
        outside = np.where(low > 0, low * stride, high / stride)
        aim = np.where((low > 0) & (high < np.inf), self._inside(has_fallen), outside)
        is_closing = aim >= high / (1 + self.width)
        s = np.where(is_closing, self.closing(), aim * (1 + _ABOVE_THE_ROOT * self.width))
        is_astride = (low < UNITY) & (high > UNITY) & (np.abs(s / UNITY - 1) < self.width)
        return np.where(is_astride, UNITY, s), np.where(is_closing & ~is_astride, -1.0, 1.0)


class Muller(Search):
    """Takes the determinant as a parabola, which serves for the close pairs that a real loop has as
    well as for single roots."""

    def _root(self) -> tuple[Array, Array]:
        """Return the last root of the parabola through three inertia tests, or else its vertex; and
        whether it is nearly straight across the bracket."""
        s, above, log_size = np.stack([self.third, self.low, self.high], axis=1)
        f = (-1.0) ** above * np.exp2(log_size - log_size[2])
        slopes = np.diff(f, axis=0) / np.diff(s, axis=0)
        curve = (slopes[1] - slopes[0]) / (s[2] - s[0])
        slope = slopes[1] + np.nan_to_num(curve) * (s[2] - s[1])
        spread = np.sqrt(slope**2 - 4 * np.nan_to_num(curve))
        root = s[2] + np.where(spread >= 0, -2 / (slope + spread), -slope / (2 * curve))
        return root, np.abs(slope / slopes[1] - 1) < 0.5

    def _inside(self, has_fallen: Array) -> Array:
        root, is_straight = self._root()
        is_trusted = (self.low[_ABOVE] <= 2) & (is_straight | has_fallen) & (root >= self.low[_S])
        by_size = 1 / (1 + np.exp2((self.high - self.low)[_LOG_SIZE] / 2))  # as for a double root
        aim = self._cautiously(np.clip(by_size, _CAUTION, 1 - _CAUTION))
        return np.where(is_trusted, np.minimum(root, self.high[_S]), aim)


class Ridders(Search):
    """Takes the determinant as (s - sigma)^k times an exponential in s, which stands for all the
    lower eigenvalues. There are k eigenvalues in the bracket."""

    def __init__(self, guess: Guess, width: float) -> None:
        super().__init__(guess, width)
        self.step = np.full(len(guess.floor), np.inf)  # from the last test but one to its root

    def _share(self) -> Array:
        """Return how far up the bracket three inertia tests put the root, or NaN if they cannot.

        Without the root's own factor, their logarithms lie on a line. Newton's method finds the
        log-odds of the share for which they do.
        """
        rise, to_third = self.high - self.low, self.third - self.low
        third = to_third[_S] / rise[_S]
        bend = (to_third[_LOG_SIZE] - third * rise[_LOG_SIZE]) * np.log(2) / self.low[_ABOVE]
        log_odds = np.zeros_like(bend)
        for _ in range(_NEWTON_STEPS):
            beyond = third - 1 / (1 + np.exp(-log_odds))
            own = np.log(np.abs(beyond)) + np.logaddexp(0, -log_odds) + third * log_odds
            log_odds -= (bend - own) * beyond / (third * (1 - third))
        return np.where(to_third[_ABOVE] <= 0, 1 / (1 + np.exp(-log_odds)), np.nan)

    def _inside(self, has_fallen: Array) -> Array:
        rise, fewer, share = self.high - self.low, self.low[_ABOVE], self._share()
        root = self.low[_S] + share * rise[_S]
        step = np.abs(root - self.s)
        is_near = (fewer <= 2) & (step < _NEAR * rise[_S])
        is_trusted = is_near & (step < self.step / 2)
        self.step = np.where(is_near, step, np.inf)
        secant = 1 / (1 + np.exp2(rise[_LOG_SIZE] / fewer))
        share = np.select(
            [np.isfinite(share), secant > _STEEP],
            [np.clip(share, _CAUTION, 1 - _CAUTION), secant],
            np.nan,
        )
        return np.where(is_trusted, root, self._cautiously(share))


@np.errstate(all="ignore")
def bracket(
    inertia_test: Callable[..., Inertia], points: Array, search: Search
) -> tuple[Array, Array, Array]:
    """Return lower and upper bounds on sigma, and where they have closed to the search's width.

    Where rounding or overflow keeps them from closing, only the upper one is proven.
    """
    for _ in range(MOST_TESTS):
        if not (going := ~search.closed & ~search.failed).any():
            break
        search.note(going, inertia_test(points[going], search.s[going], search.bias[going]))
    low, high = search.low[_S], search.high[_S]
    is_floor = search.floor >= search.closing()
    return np.where(is_floor, search.floor, low), high, search.closed & ~search.failed
