"""The two ways to prove a bracket round sigma, what each costs, and the guesses they start from.

A cost is in operations for each point, by fixed figures, so that a tile always goes the same way.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch
from ilckernels.sigma import doubling, lanczos, riccati, search, segments
from ilckernels.sigma.form import Guess

#: Lanczos makes no guess in fewer steps than this.
_FEWEST_STEPS = 6
#: A guess with this relative error, used as a lower bound, saves one inertia test.
_ROUGH = 1e-5
#: The Lanczos iteration takes about this many steps for such a guess.
_STEPS_IF_ROUGH = 12


class Solver(ABC):
    """A solver that brackets sigma by inertia tests, for the points of a batch."""

    #: The cost of one inertia test.
    test_cost: float
    #: The cost of a whole proof.
    cost: float
    #: The Lanczos iteration may spend the cost of this many inertia tests on a first guess.
    guess_budget: float
    #: A guess from the neighbours is kept if its spread is within so many of a bracket's widths.
    max_guess_spread: float

    def __init__(self, batch: Batch, backend: Backend) -> None:
        self.batch, self.backend = batch, backend
        #: The unit-gain loops whose points it will be given.
        self.unit_loops = np.arange(len(batch.unit_loops))
        self.step_cost = lanczos.step_operations(batch.loops)

    @abstractmethod
    def bracket(self, points: Array, guess: Guess, width: float) -> Array:
        """Return the lower and upper bounds on sigma, (2, points).

        An unproven upper bound is NaN.
        """

    def _guess(self, points: Array, estimate: Array, spread: Array, width: float) -> Guess:
        loops, floor = self.batch.loops, np.zeros(len(points))
        steps_a_test = self.test_cost / self.step_cost
        steps = int(min(self.guess_budget * steps_a_test, 2 * loops.samples * loops.channels)) + 4
        # Two inertia tests, half a width to either side, close a bracket; from a floor, one does.
        spread = np.maximum(spread, 0.49 * width)
        if steps < _FEWEST_STEPS:
            return Guess(floor, np.where(spread < 1, estimate, 0.5), np.fmin(spread, 1))
        floor_is_cheap = width > _ROUGH and steps_a_test > _STEPS_IF_ROUGH
        vague = np.flatnonzero(~(spread < width * self.max_guess_spread) | floor_is_cheap)
        if len(vague):
            by_lanczos = lanczos.guess(loops.take(points[vague]), steps, width / 4, self.backend)
            likely = np.where(by_lanczos.is_done, 0, np.fmin(8 * by_lanczos.change, 1))
            floor[vague] = estimate[vague] = by_lanczos.sigma
            spread[vague] = np.maximum(likely, 0.98 * width)
        return Guess(floor, estimate, spread)

    def afresh(self, points: Array, width: float) -> Array:
        """Solve the remaining points without a first guess. Call this last."""
        self.unit_loops = np.unique(points // self.batch.gains.shape[1])
        return self(points, np.zeros(len(points)), np.full(len(points), np.inf), width)

    def __call__(self, points: Array, estimate: Array, spread: Array, width: float) -> Array:
        """Return sigma, or NaN where it is not proven.

        Where a `spread` is inf there is no estimate.
        """
        guess = self._guess(points, estimate, spread, width)
        alike = np.flatnonzero(guess.estimate > 0)
        alike = alike[np.argsort(guess.spread[alike], kind="stable")]
        guess = Guess(*(part[alike] for part in guess))
        low, high = self.bracket(points[alike], guess, width)
        sigma = np.full(len(points), np.nan)
        is_floor = (low == guess.floor) & (guess.spread < width) & (high < np.inf)
        best = np.where(is_floor, low, low / 2 + high / 2)
        sigma[alike] = np.where((low <= 1) & (high >= 1) & ~is_floor, 1.0, best)
        return sigma


class ByRecursion(Solver):
    USUAL_TESTS = riccati.USUAL_TESTS
    #: It squares the terms of a product. Where those are larger than this it mostly proves nothing.
    _STIFF = 1e7

    def __init__(self, batch: Batch, backend: Backend) -> None:
        super().__init__(batch, backend)
        loops = batch.loops
        self.guess_budget = 4 if loops.is_small else 10
        self.max_guess_spread = 1000 if loops.is_small else 64
        suits = riccati.suits(loops) and np.median(loops.rounding.term_size) < self._STIFF
        self.test_cost = riccati.inertia_test_operations(loops) if suits else np.inf
        self.cost = self.USUAL_TESTS * self.test_cost

    def bracket(self, points: Array, guess: Guess, width: float) -> Array:
        return riccati.bracket(self.batch.loops.take(points), guess, width, self.backend)


class ByDoubling(Solver):
    """Structure-preserving doubling, whose inertia test costs O(log N).

    Its cost is left infinite if its set-up alone costs more than the best alternative, `beat`.
    """

    guess_budget = 4
    max_guess_spread = 1e5
    USUAL_TESTS = 8
    MOST_STATES = 120
    #: The cost of setting up a batch in Python, as a number of operations.
    _BATCH_OPERATIONS = 1e9
    #: The cost of setting up one time-invariant segment of one unit-gain loop.
    _SEGMENT_OPERATIONS = 1e7
    #: The further cost of each entry of that segment's matrix.
    _ENTRY_OPERATIONS = 8e4
    #: The ends of a bracket are both proven, so that it may be this much wider.
    _WIDER = 2
    _TRUNCATION = 0.05  # the share of the width that dropping states may take

    def __init__(self, batch: Batch, backend: Backend, beat: float) -> None:
        super().__init__(batch, backend)
        loops, self.test_cost, self.cost = batch.loops, np.inf, np.inf
        states = loops.states
        if beat * len(loops) < self._BATCH_OPERATIONS or states > self.MOST_STATES:
            return
        if beat < self.USUAL_TESTS * doubling.inertia_test_operations(states, [loops.samples]) / 2:
            return
        if (outline := segments.Outline.of(loops)) is None:
            return
        a_unit_loop = len(outline.lengths) * (
            self._SEGMENT_OPERATIONS + self._ENTRY_OPERATIONS * outline.states**2
        )
        set_up, self.outline = self._BATCH_OPERATIONS + len(batch.unit_loops) * a_unit_loop, outline
        self.test_cost = doubling.inertia_test_operations(outline.states, outline.lengths)
        self.test_cost *= 4 if outline.is_complex else 1
        self.cost = self.USUAL_TESTS * self.test_cost + set_up / len(loops)

    @cached_property
    def inertia_test(self) -> doubling.InertiaTest:
        chosen = Batch(
            self.batch.unit_loops.take(self.unit_loops), self.batch.gains[self.unit_loops]
        )
        return doubling.InertiaTest(chosen, self.outline, self.backend)

    def bracket(self, points: Array, guess: Guess, width: float) -> Array:
        unit_loop, column = np.divmod(points, self.batch.gains.shape[1])
        renumbered = (
            np.searchsorted(self.unit_loops, unit_loop) * self.batch.gains.shape[1] + column
        )
        low, high = search.bracket(self.inertia_test, renumbered, guess, self._WIDER * width)
        is_sound = self.inertia_test.error[renumbered] <= self._TRUNCATION * width * np.sqrt(high)
        return np.array([low, np.where(is_sound, high, np.nan)])


def cheapest_first(batch: Batch, backend: Backend, beat: float) -> list[Solver]:
    """Return the solvers that apply to this batch, the cheapest first."""
    recursion = ByRecursion(batch, backend)
    solvers = recursion, ByDoubling(batch, backend, min(beat, recursion.cost))
    return sorted(
        (one for one in solvers if one.test_cost < np.inf), key=lambda solver: solver.cost
    )
