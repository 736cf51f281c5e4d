"""The worst growth of any seed: the largest f(k) = log10 |F^k|^2 for k from 0 to some K.

The search is by branch and bound over k, and needs only products with F. Three facts bound f:

- The trials from a few random seeds bound every f(k) from above at once, to a decade or two.
- The Lanczos iteration on F^k brackets one f(k), as closely as is needed.
- Norms are submultiplicative, so f(j + k) <= f(j) + f(k). Once some f(m) <= 0, no later trial can
  set a record.

The first two hold but for a chance of 1e-12 each, whatever the loop.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import UNITY, Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch, Loops
from ilckernels.sigma import lanczos
from ilckernels.sigma.analysis import sigma
from ilckernels.simulate.analysis import Trials
from ilckernels.stages.power import Power

#: The result is at most this far below the truth, in log10.
_TOLERANCE = 0.009
#: The relative width of the narrowest bracket, which is a little less than that.
_MARGIN = 0.018
_SIGMA_TOLERANCE = 1e-4
_RANDOM_SEEDS = 12
#: Each power is scaled so that its squared norm is about 10 to this power.
_LEVEL = 10
#: A level further than this above a power's norm, in log10, saves no more steps.
_FAR_ABOVE = 60


def _by_random_seeds(loops: Loops, trials: int, backend: Backend) -> tuple[Array, Array]:
    """Return a guess of each f(k), (points, trials + 1), and an upper bound.

    For Gaussian seeds x, the sum of |F^k x|^2 is at least |F^k|^2 times a chi-squared variable, and
    so their largest is at least that over their number.
    """
    rng, runs = np.random.default_rng(1), Trials(loops, trials, True, backend)
    total = np.full((len(loops), trials + 1), -np.inf)
    for _ in range(_RANDOM_SEEDS):
        seed = np.zeros(loops.samples * loops.channels)
        seed[loops.mapped_rows] = rng.standard_normal(len(seed[loops.mapped_rows]))
        logs = runs.run(seed)[0].history + np.log10(seed @ seed)
        total = np.maximum(total, logs)
    # With 2 m degrees of freedom, the chance that it lies below 2 t is at most t^m / m!.
    m = _RANDOM_SEEDS // 2
    least_weight = (lanczos.MISS / trials * math.factorial(m)) ** (1 / m) / m
    return total, total - np.log10(least_weight)


class _Search:
    """The bounds on f for some loops whose sigma exceeds 1."""

    def __init__(self, loops: Loops, sigmas: Array, trials: int, backend: Backend) -> None:
        self.loops, self.backend = loops, backend
        self.guess, self.upper = _by_random_seeds(loops, trials, backend)
        of_one_trial = np.log10(sigmas * (1 + _SIGMA_TOLERANCE))[:, None]
        self.upper = np.fmin(self.upper, of_one_trial * np.arange(trials + 1))
        self.guess = np.minimum(self.guess, self.upper)
        #: The greatest lower bound, and the trial that it is for.
        self.best, self.best_trial = np.log10(sigmas), np.ones(len(loops), int)

    def is_open(self) -> Array:
        """Say which trials could still beat the best by more than the tolerance."""
        has_shrunk = np.logical_or.accumulate(self.upper[:, 1:] <= 0, axis=1)
        may_beat = self.upper[:, 1:] > self.best[:, None] + _TOLERANCE
        return np.pad(may_beat & ~has_shrunk, ((0, 0), (1, 0)))

    def bracket(self, points: Array, trials: Array, seed: int = 0) -> tuple[Array, Array]:
        """Bound f at one trial of each of some points. Those far below the best are left loose."""
        loops, offset = self.loops.take(points), self.guess[points, trials] - _LEVEL
        power = Power.of(loops.iteration, trials, 10 ** (-offset / (2 * trials)))
        level = 10 ** np.minimum(self.best[points] - offset, _FAR_ABOVE)
        bounds = lanczos.bracket(loops, power, _MARGIN, level, seed, self.backend)
        lower, upper = np.log10(bounds) + offset
        return lower, upper

    def test(self, wanted: Array) -> None:
        """Narrow the bounds at those of some trials that are still open."""
        trials, points = np.nonzero((wanted & self.is_open()).T)  # so that like trials run in step
        if not len(points):
            return
        lower, upper = self.bracket(points, trials)
        np.fmax.at(self.best, points, lower)
        is_best = lower == self.best[points]
        self.best_trial[points[is_best]] = trials[is_best]
        self.upper[points, trials] = np.fmin(self.upper[points, trials], upper)
        for trial in np.unique(trials):
            rows = points[trials == trial]
            by_product = self.upper[rows, trial, None] + self.upper[rows, :-trial]
            self.upper[rows, trial:] = np.fmin(self.upper[rows, trial:], by_product)

    def rounds(self) -> Iterator[Array]:
        """Yield the trials to test: the likeliest, a few early ones, and all from coarse to
        fine."""
        trials = np.arange(self.upper.shape[1])
        yield trials == self.guess.argmax(axis=1)[:, None]
        doublings = 2 ** np.arange(1, int(np.log2(trials[-1])) + 1)
        for trial in doublings:
            yield trials == trial
        for stride in (*doublings[::-1], 1):
            yield trials % (2 * stride) == stride


@np.errstate(all="ignore")
def worst_growth(batch: Batch, trials: int, backend: Backend) -> tuple[Array, AccuracyFlags]:
    """Return the largest log10 |F^k|^2 for k up to `trials`, to within 0.01, at each point.

    It is flagged where an overflow leaves a trial unbounded, or where a second start, which rounds
    differently, does not find the same.
    """
    sigmas = sigma(batch, backend, _SIGMA_TOLERANCE).values
    worst = np.where(sigmas <= UNITY, 0.0, np.log10(sigmas))
    is_doubtful, growing = ~np.isfinite(sigmas), np.flatnonzero(np.isfinite(worst) & (worst > 0))
    if len(growing):
        search = _Search(batch.loops.take(growing), sigmas[growing], trials, backend)
        for wanted in search.rounds():
            search.test(wanted)
        order = np.argsort(search.best_trial)
        order = order[search.best_trial[order] > 1]
        differs = np.zeros(len(growing), bool)
        if len(order):
            again = search.bracket(order, search.best_trial[order], seed=1)[0]
            differs[order] = ~(np.abs(again - search.best[order]) <= _TOLERANCE)
        worst[growing], is_doubtful[growing] = search.best, differs | search.is_open().any(axis=1)
    return worst, AccuracyFlags(is_doubtful, np.zeros_like(is_doubtful))
