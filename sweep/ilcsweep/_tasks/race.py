"""Finding the best of some settings, while evaluating as little of each as will show it.

A setting's figures are worst cases, so any part of its evaluations bounds them from below. Only a
setting that is still among the best by those bounds is evaluated further: the cheapest analysis
first, and at first only in the cases that have been the worst before.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ilckernels.arrays import UNITY, Array
from ilcsweep._engine import runner
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem import assess
from ilcsweep._problem.analyses.eigen import SigmaFloor
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.status import Status
from ilcsweep._tasks.goal import Goal

#: A setting, as its index along each of the axes that can be chosen.
Setting = tuple[int, ...]
#: Stands for the excess of a point that has no answer, or no trustworthy one.
_NO_ANSWER = 1e3
#: At least so many settings are evaluated together, if that many wait, to fill the lanes.
_LEAST_BATCH = 12
#: A case is clearly worse than another if its figure is higher by this share.
_CLEARLY = 0.005


@dataclass
class Figures:
    """What is known of one setting: the worst so far of its score and its rate, and of the
    `excess` by which it misses any demand, which is 0 if it has missed none."""

    score: float = 0
    rate: float = 0
    excess: float = 0
    #: For each analysis and each case that has been evaluated: how bad that case is.
    badness: dict[tuple[str, int], tuple[float, float]] = field(default_factory=dict)


#: Gives an excess and then a figure that are to be least, which further evaluations may only raise.
Rank = Callable[[Figures], tuple[float, float]]


class Race:
    """The settings that have been entered, over the `grid` of the axes that can be chosen.

    `stages` are the analyses by name, in the order in which a setting is put through them.
    """

    def __init__(self, stages: Mapping[str, Sweep], grid: Mapping[str, Array], goal: Goal) -> None:
        self.stages, self.grid, self.goal = stages, grid, goal
        axes = next(iter(stages.values())).axes
        self.cases = Points.mesh(axes, set(axes) - set(grid))
        #: The cases that have been the worst for some good setting, by stage. Where sigma has a
        #: cheap floor, it is itself found only for the settings that are taken to every case.
        cheap = (name for name in stages if name != "eigen")
        self.critical = {name: [self.cases.count - 1] for name in cheap}
        self.figures: dict[Setting, Figures] = {}

    def enter(self, settings: Iterable[Setting]) -> int:
        """Add some settings, and return how many of them are new."""
        before = len(self.figures)
        for setting in settings:
            self.figures.setdefault(setting, Figures())
        return len(self.figures) - before

    def values_of(self, settings: list[Setting]) -> dict[str, Array]:
        indices = np.reshape(settings, (len(settings), len(self.grid))).T
        return {name: self.grid[name][k] for name, k in zip(self.grid, indices, strict=True)}

    def best(
        self, count: int, rank: Rank, in_every_case: bool = False, slack: float = 0
    ) -> list[Setting]:
        """Return the best settings, as judged in the critical cases or in every case.

        One that has been judged is not overtaken by another that might beat it by only `slack`.
        """
        every = range(self.cases.count)
        rounds = [*self.critical.items(), *((name, every) for name in self.stages if in_every_case)]

        @functools.cache
        def next_round(setting: Setting) -> int:
            known = self.figures[setting].badness
            missing = (any((stage, k) not in known for k in cases) for stage, cases in rounds)
            return next((k for k, is_missing in enumerate(missing) if is_missing), len(rounds))

        def standing(setting: Setting) -> tuple[float, float]:
            excess, figure = rank(self.figures[setting])
            return excess, figure * (1 - slack * (next_round(setting) == len(rounds)))

        # The leaders that wait for the earliest round go together. As long as they keep dropping
        # out, more of those behind them are taken along.
        attempts = [0] * len(rounds)
        while True:
            order = sorted(self.figures, key=standing)
            if (first := min(map(next_round, order[:count]))) == len(rounds):
                return order[:count]
            is_critical = first < len(self.critical)
            depth = max(count, _LEAST_BATCH * is_critical) * 2 ** attempts[first]
            chosen = [k for k in (order[:depth] if first else order) if next_round(k) == first]
            self._evaluate(chosen, *rounds[first])
            attempts[first] += 1
            if not is_critical:
                self._learn_from(chosen[0], rounds[first][0])
            next_round.cache_clear()

    def _learn_from(self, setting: Setting, stage: str) -> None:
        """Count a setting's worst case as critical, if it is clearly worse than those that are."""
        badness, critical = self.figures[setting].badness, self.critical.get(stage, [])
        worst = max(range(self.cases.count), key=lambda case: badness[stage, case])
        known = (badness[stage, case] for case in critical)
        if critical and badness[stage, worst] > max((x, y * (1 + _CLEARLY)) for x, y in known):
            critical.append(worst)

    def _evaluate(self, settings: list[Setting], stage: str, cases: Iterable[int]) -> None:
        pairs = [
            (k, case)
            for k in settings
            for case in cases
            if (stage, case) not in self.figures[k].badness
        ]
        values = self.values_of([setting for setting, _ in pairs])
        values |= self.cases.take(np.array([case for _, case in pairs])).values
        results = runner.at_points(self.stages[stage], Points(values, len(pairs)))
        for (setting, case), row in zip(pairs, self._judged(results).tolist(), strict=True):
            known, (score, rate, excess) = self.figures[setting], row
            known.badness[stage, case] = excess, score or rate
            known.score, known.rate = max(known.score, score), max(known.rate, rate)
            known.excess = max(known.excess, excess)

    @np.errstate(all="ignore")
    def _judged(self, results: Mapping[str, Array]) -> Array:
        """Return the score, the rate and the excess at each point, as far as one analysis tells."""
        goal, needs = self.goal, self.goal.needs
        score, rate = np.zeros((2, len(results["status"])))
        ratios, is_sound = [np.ones(len(score))], assess.is_answered(results)
        if goal.error and goal.error in results:
            score = results[goal.error]
            is_sound &= np.isfinite(score) & ~assess.is_in_doubt(results, Status.trials_doubtful)
            ratios += [results[peak] / bound for peak, bound in needs.peaks().values()]
            if needs.within is not None:
                settled_at = np.where(
                    results["settled_at"] > 0, results["settled_at"], _NO_ANSWER**2
                )
                ratios.append(settled_at / needs.within)
        else:
            verdict = assess.assess(results, goal.measure)
            is_sound &= ~verdict.undecided
            if goal.error is None:
                score = rate = verdict.rate
            else:
                rate = results["z_peak"][:, -1] if goal.measure == "z_peak" else verdict.rate
                ratios += [
                    np.where(verdict.safe, 1, verdict.rate * UNITY),
                    rate / (needs.rate or np.inf) / UNITY,
                ]
        excess = np.fmin(np.log(np.max(ratios, axis=0)), _NO_ANSWER)
        figures = np.c_[score, rate, np.where(is_sound, excess, _NO_ANSWER)]
        return np.nan_to_num(figures, nan=np.inf, posinf=np.inf)


def stages_for(sweep: Sweep, goal: Goal) -> dict[str, Sweep]:
    """Return the analyses that a goal needs, each as a sweep of its own, the cheaper first."""
    key = "eigen" if goal.measure == "sigma" else "zdomain"
    if goal.error and key == "eigen":  # whether sigma <= 1 is sharp whatever its tolerance
        is_demanded = goal.needs.rate is not None
        table = {**sweep.tables[key], "radius": False} | (
            {} if is_demanded else {"tolerance": 0.01}
        )
        sweep = sweep.with_tables(eigen=table)
    tracked = "drive_peak" if goal.needs.max_drive else goal.error
    analyses = {"tracking": sweep.analyses["tracking"].only(tracked)} if tracked else {}
    analyses |= {"floor": SigmaFloor(sweep.loop)} if key == "eigen" else {}
    analyses[key] = sweep.analyses[key].only("sigma")
    return {name: replace(sweep, analyses={name: analysis}) for name, analysis in analyses.items()}
