"""The methods for sigma. Each says where it applies and what it costs, and solves some points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch
from ilckernels.sigma import dense, doubling, lanczos, riccati, search
from ilckernels.sigma.costs import OPERATIONS_A_SECOND, Cost, Workload
from ilckernels.sigma.form import SHARPNESS, Guess, Inertia
from ilckernels.sigma.guesses import coarse_to_fine
from ilckernels.sigma.segments import Outline

#: The share of the tolerance that goes to the width of the bracket round sigma.
_WIDTH = 0.4
#: A bracket whose ends are both proven as they stand may be this much wider.
_WIDER = 2
#: The share that goes to the margin of the Lanczos iteration.
_MARGIN = 0.5
#: Lanczos makes no guess in fewer steps than this.
_FEWEST_STEPS = 6
#: A guess with this relative error, used as a lower bound, saves one inertia test.
_ROUGH = 1e-5
#: The Lanczos iteration takes about this many steps for such a guess.
_STEPS_IF_ROUGH = 12
#: From this cost of a test at every point, guesses start from a wave packet at the peak frequency.
_WORTH_A_WAVE = 2e8
#: They do not if one test costs less than this, which is about the cost of finding that frequency.
_CHEAP_TEST = 1e5
#: A guess with this many steps for each row of F is usually exact, and leaves one test to do.
_EXACT_GUESS = 0.4
#: Otherwise a point takes about this many tests.
_USUAL_TESTS = 7
#: The Lanczos iteration may spend the cost of this many inertia tests on a first guess.
_GUESS_BUDGET = 4
#: With this many gains in a row, most guesses come from the neighbours.
_MANY_GAINS = 24


@dataclass
class Solver(ABC):
    """A method at work on a batch, to a relative `tolerance`.

    Whatever it proves of a point goes into `bounds`, (2, points), even if that is not enough.
    """

    batch: Batch
    work: Workload
    tolerance: float
    backend: Backend
    bounds: Array

    @classmethod
    def for_batch(cls, batch: Batch, tolerance: float, backend: Backend) -> Self:
        """Return this method, for a batch of which nothing is known yet."""
        unknown = np.tile([[0], [np.inf]], batch.gains.size)
        return cls(batch, Workload.of(batch), tolerance, backend, unknown)

    def _raise_floor(self, points: Array, floor: Array) -> None:
        self.bounds[0, points] = np.fmax(self.bounds[0, points], floor)

    @classmethod
    def applies(cls, work: Workload) -> bool:
        """Say whether the method can take loops of this size."""
        return True

    @classmethod
    @abstractmethod
    def cost(cls, work: Workload) -> Cost:
        """Estimate what it takes to solve a batch."""

    @abstractmethod
    def solve(self, points: Array, budget: float = np.inf) -> Array:
        """Return sigma at some points, or NaN where it is not proven.

        A method whose cost is hard to foresee gives up after a `budget` of operations a point.
        """


class ByLanczos(Solver):
    """The Lanczos iteration, which needs only products. Close eigenvalues slow it down."""

    @classmethod
    def cost(cls, work: Workload) -> Cost:
        return Cost(point=work.lanczos_step * lanczos.usual_steps(work.rows))

    def solve(self, points: Array, budget: float = np.inf) -> Array:
        loops, steps = self.batch.loops.take(points), budget / self.work.lanczos_step
        estimate = lanczos.sigma(loops, _MARGIN * self.tolerance, self.backend, steps)
        self._raise_floor(points, estimate.sigma)
        return np.where(estimate.is_done, estimate.sigma, np.nan)


class ByMatrices(Solver):
    """LAPACK's eigenvalues of the dense matrix F^H F, in O(N^3)."""

    #: Beyond this many rows it would take too long, and too much memory.
    MOST_ROWS = 2000

    @classmethod
    def applies(cls, work: Workload) -> bool:
        return work.rows <= cls.MOST_ROWS

    @classmethod
    def cost(cls, work: Workload) -> Cost:
        n, factor = work.rows, OPERATIONS_A_SECOND * (4 if work.is_complex else 1)
        forming = 1e-3 + 2e-5 * n + 2e-10 * n**3
        return Cost(0, factor * forming, factor * (2e-5 + 4e-8 * n**2 + 7e-11 * n**3))

    def solve(self, points: Array, budget: float = np.inf) -> Array:
        return dense.sigma(self.batch, points, self.backend)


class ByInertia(Solver):
    """A method that brackets sigma by inertia tests, from a first guess."""

    @classmethod
    @abstractmethod
    def test_cost(cls, work: Workload) -> float:
        """Estimate the operations of one inertia test at one point."""

    @property
    @abstractmethod
    def max_guess_spread(self) -> float:
        """A guess from the neighbours is kept if its spread is within so many bracket widths."""

    @abstractmethod
    def bracket(self, points: Array, guess: Guess, width: float) -> Array:
        """Return the lower and upper bounds on sigma, (2, points). An unproven upper one is NaN."""

    @classmethod
    def _guess_steps(cls, work: Workload) -> int:
        return int(min(_GUESS_BUDGET * cls.test_cost(work) / work.lanczos_step, 2 * work.rows)) + 4

    @classmethod
    def cost(cls, work: Workload) -> Cost:
        steps, test = cls._guess_steps(work), cls.test_cost(work)
        if steps > _EXACT_GUESS * work.rows:
            return Cost(point=0.9 * ByLanczos.cost(work).point + 1.2 * test)
        share = 0.7 if work.points >= _MANY_GAINS * work.unit_loops else 1
        guessing = share * steps * work.lanczos_step if steps >= _FEWEST_STEPS else 0
        return Cost(point=guessing + _USUAL_TESTS * test)

    def solve(self, points: Array, budget: float = np.inf) -> Array:
        width = _WIDTH * self.tolerance
        if len(points) == self.batch.gains.size:
            return coarse_to_fine(
                self.batch.gains, self._from_estimates, width, self.backend.full_launch
            )
        return self._from_estimates(
            points, np.zeros(len(points)), np.full(len(points), np.inf), width
        )

    def _guess(self, points: Array, estimate: Array, spread: Array, width: float) -> Guess:
        """Improve by the Lanczos iteration the estimates that are vague, if that pays."""
        test_cost, steps = self.test_cost(self.work), self._guess_steps(self.work)
        # Two inertia tests, half a width to either side, close a bracket; from a floor, one does.
        floor, spread = np.zeros(len(points)), np.maximum(spread, 0.49 * width)
        if steps < _FEWEST_STEPS:
            return Guess(floor, np.where(spread < 1, estimate, 0.5), np.fmin(spread, 1))
        floor_is_cheap = width > _ROUGH and test_cost > _STEPS_IF_ROUGH * self.work.lanczos_step
        vague = np.flatnonzero(~(spread < width * self.max_guess_spread) | floor_is_cheap)
        if len(vague):
            is_dear = test_cost > max(_CHEAP_TEST, _WORTH_A_WAVE / self.work.points)
            theta = self.batch.peak_theta if is_dear else None
            theta = None if theta is None else theta[points[vague]]
            loops = self.batch.loops.take(points[vague])
            by_lanczos = lanczos.guess(loops, steps, width / 4, self.backend, theta)
            likely = np.where(by_lanczos.is_done, 0, np.fmin(8 * by_lanczos.change, 1))
            floor[vague] = estimate[vague] = by_lanczos.sigma
            self._raise_floor(points, floor)
            spread[vague] = np.maximum(likely, 0.98 * width)
        return Guess(floor, estimate, spread)

    def _from_estimates(self, points: Array, estimate: Array, spread: Array, width: float) -> Array:
        """Return sigma, or NaN where it is not proven. A `spread` of inf means no estimate."""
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


class ByRecursion(ByInertia):
    """The Riccati recursion, whose inertia test costs O(N)."""

    MOST_STATES = 64
    #: It squares the terms of a product. Where those are larger than this it often proves nothing,
    #: and is tried only on a loop that varies, for which no other method costs O(N).
    _STIFF = 1e7

    @classmethod
    def applies(cls, work: Workload) -> bool:
        return work.states <= (ByDoubling.MOST_STATES if work.varies else cls.MOST_STATES)

    @classmethod
    def test_cost(cls, work: Workload) -> float:
        return work.product * work.states * min(1.7 + work.states / 12, 3.2)

    @property
    def max_guess_spread(self) -> float:
        return 1000 if self.batch.loops.is_small else 64

    def solve(self, points: Array, budget: float = np.inf) -> Array:
        if not (self.work.varies or np.median(self.batch.loops.rounding.term_size) < self._STIFF):
            return np.full(len(points), np.nan)
        return super().solve(points)

    def bracket(self, points: Array, guess: Guess, width: float) -> Array:
        """Bisect within one kernel, which suits the short trials that doubling leaves to this
        method. A loop that varies may be long, and repays a search that takes fewer tests."""
        loops = self.batch.loops
        if not self.work.varies:
            return riccati.bracket(loops.take(points), guess, width, self.backend)

        def inertia_test(chosen: Array, s: Array, bias: Array) -> Inertia:
            return riccati.inertia(loops.take(chosen), s, bias, self.backend)

        by_ridders = search.Ridders(guess, _WIDER * width)
        low, high, is_closed = search.bracket(inertia_test, points, by_ridders)
        self.bounds[1, points] = np.fmin(self.bounds[1, points], high)
        return np.array([low, np.where(is_closed, high, np.nan)])


class ByDoubling(ByInertia):
    """Structure-preserving doubling, whose inertia test costs O(log N)."""

    max_guess_spread = 1e5
    MOST_STATES = 120
    #: The share of the width that dropping states may take.
    _TRUNCATION = 0.05

    @classmethod
    def applies(cls, work: Workload) -> bool:
        return work.states <= cls.MOST_STATES and not work.varies

    @classmethod
    def test_cost(cls, work: Workload) -> float:
        of_trial, of_padding = (
            doubling.inertia_test_operations(work.states, length) if length else 0
            for length in (work.samples - 2 * work.padding, work.padding)
        )
        return 4e4 + 0.7 * (of_trial + of_padding / 2) * (4 if work.is_complex else 1)

    @classmethod
    def cost(cls, work: Workload) -> Cost:
        set_up = (8e5 + 5e4 * work.states**2) * (2 if work.padding or work.is_complex else 1)
        return Cost(3e8 + 5e6 * work.states, set_up, super().cost(work).point + 1e6)

    def solve(self, points: Array, budget: float = np.inf) -> Array:
        if self._outline is None:
            return np.full(len(points), np.nan)
        gains = self.batch.gains
        self._unit_loops = np.unique(points // gains.shape[1])
        chosen = Batch(self.batch.unit_loops.take(self._unit_loops), gains[self._unit_loops])
        self._inertia_test = doubling.InertiaTest(chosen, self._outline, self.backend)
        return super().solve(points)

    @cached_property
    def _outline(self) -> Outline | None:
        return Outline.of(self.batch.loops)

    def bracket(self, points: Array, guess: Guess, width: float) -> Array:
        count, inertia_test = self.batch.gains.shape[1], self._inertia_test
        renumbered = np.searchsorted(self._unit_loops, points // count) * count + points % count
        by_muller = search.Muller(guess, _WIDER * width)
        low, high, is_closed = search.bracket(inertia_test, renumbered, by_muller)
        error, norm = inertia_test.error[renumbered], np.sqrt(high)
        self.bounds[1, points] = np.fmin(self.bounds[1, points], (norm + error) ** 2)
        is_near_one = (np.sqrt(low) - error < 1) & (norm + error > 1)
        allowed = self._TRUNCATION * np.where(is_near_one, min(width, 2 * SHARPNESS), width) * norm
        is_sound = is_closed & (error <= allowed)
        return np.array([low, np.where(is_sound, high, np.nan)])


METHODS: tuple[type[Solver], ...] = ByRecursion, ByDoubling, ByLanczos, ByMatrices


def cheapest_first(work: Workload) -> list[type[Solver]]:
    """Return the methods that apply to a workload, the cheapest first."""
    methods = (method for method in METHODS if method.applies(work))
    return sorted(methods, key=lambda method: method.cost(work).total(work))
