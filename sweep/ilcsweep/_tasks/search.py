"""The best setting of a sweep, found without computing its whole grid.

Differential evolution moves over the grid's indices, and a descent over neighbours finishes. The
few best settings are then evaluated as a run would, and `tune` chooses among those as among any
maps.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ilckernels.arrays import Array
from ilcsweep._common.errors import counted
from ilcsweep._engine import plan, runner
from ilcsweep._engine.progress import alert
from ilcsweep._engine.setup import Options
from ilcsweep._input.sweep import Sweep
from ilcsweep._tasks.goal import Goal, Requirements
from ilcsweep._tasks.narrow import held_at, uncertain_among
from ilcsweep._tasks.points import evaluate_points
from ilcsweep._tasks.race import Figures, Race, Rank, Setting, stages_for
from ilcsweep._tasks.selection import NONE, open_maps
from ilcsweep._tasks.tune import tune

#: A generation has as many settings as take about this long, by the fixed cost figures.
_GENERATION_SECONDS = 0.15
_FEWEST = 24
_MOST = 400
#: The first generation is so many times as large.
_FIRST = 3
#: A grid of no more than so many generations is tried whole.
_WHOLE = 10
#: The share of a generation's size that the parents of the next make up.
_PARENTS = 0.25
#: Evolution ends once so many generations in a row have not improved the best by `_GAIN`.
_PATIENCE = 4
_GAIN = 0.01
_MOST_GENERATIONS = 40
#: While no setting meets the demands, it goes on for so many.
_PATIENCE_WITH_NONE = 8
#: The search for the most margin, among the settings that tie with the best, has this patience.
_PATIENCE_FOR_MARGIN = 1
#: The chance that a child takes any value of an axis, and not one near its parents'.
_MUTATION = 0.08
_QUIET_SECONDS = 3


def _by_score(figures: Figures) -> tuple[float, float]:
    return figures.excess, figures.score


class _Search:
    """A search of one race's grid. It takes the same course on every run."""

    def __init__(self, race: Race, progress: bool) -> None:
        self.race, self.rng = race, np.random.default_rng(0)
        self.sizes = np.array([len(values) for values in race.grid.values()], int)
        self.settings = math.prod(self.sizes.tolist())
        seconds = sum(plan.seconds_alone(race.stages[name]) for name in race.critical)
        self.population = int(np.clip(_GENERATION_SECONDS / seconds, _FEWEST, _MOST))
        self.is_whole = self.settings <= _WHOLE * self.population
        self.slack = 0 if self.is_whole else _GAIN
        self.next_word = time.monotonic() if progress else math.inf

    def _on_grid(self, places: Array) -> Iterator[Setting]:
        return map(tuple, np.clip(places.round(), 0, self.sizes - 1).astype(int).tolist())

    def _scattered(self, count: int) -> Iterator[Setting]:
        """Draw a Latin hypercube, which covers each axis evenly."""
        strata = self.rng.permuted(np.tile(np.arange(count), (len(self.sizes), 1)), axis=1).T
        return self._on_grid((strata + self.rng.random(strata.shape)) / count * self.sizes - 0.5)

    def _children(self, parents: list[Setting]) -> Iterator[Setting]:
        """Draw a + F (b - c) for random parents, of which a is likely among the best."""
        rng, places, shape = self.rng, np.array(parents), (4 * self.population, len(self.sizes))
        a = places[(len(places) * rng.random(shape[0]) ** 3).astype(int)]
        b, c = places[rng.integers(len(places), size=(2, shape[0]))]
        jitter = rng.normal(size=shape) * np.maximum(
            0.3 * places.std(axis=0), 0.35 + 0.006 * self.sizes
        )
        children = a + rng.uniform(0.3, 1.1, (shape[0], 1)) * (b - c) + jitter
        anywhere = rng.random(shape) * self.sizes - 0.5
        drawn = self._on_grid(np.where(rng.random(shape) < _MUTATION, anywhere, children))
        new = dict.fromkeys(child for child in drawn if child not in self.race.figures)
        return itertools.islice(new, self.population)

    def _neighbours(self, setting: Setting) -> Iterator[Setting]:
        """Yield the settings a few steps away along one axis, or one step along each of two."""
        units = np.eye(len(self.sizes))
        steps = [unit * length for unit in units for length in (1, 3)]
        steps += [a + sign * b for a, b in itertools.combinations(units, 2) for sign in (1, -1)]
        return self._on_grid(setting + np.concatenate([steps, np.negative(steps)]))

    def leader(self, rank: Rank) -> Setting:
        """Return the best setting in every case, and now and then say how good it is."""
        (setting,) = self.race.best(1, rank, in_every_case=True, slack=self.slack)
        if time.monotonic() >= self.next_word and rank is _by_score:
            self.next_word, figures = time.monotonic() + _QUIET_SECONDS, self.race.figures[setting]
            what = "error" if self.race.goal.error else "rate"
            so_far = (
                "none will do yet" if figures.excess else f"the least {what} is {figures.score:.2g}"
            )
            tried = counted(len(self.race.figures), "setting")
            alert(f"tried {tried} of {self.settings:,}; {so_far}")
        return setting

    def evolve(self, rank: Rank, patience: int) -> None:
        race, record, stalled = self.race, (math.inf, math.inf), 0
        for _ in range(_MOST_GENERATIONS):
            excess, figure = rank(race.figures[self.leader(rank)])
            has_gained = (excess * (1 + _GAIN), figure * (1 + _GAIN)) < record
            record, stalled = ((excess, figure), 0) if has_gained else (record, stalled + 1)
            if stalled >= (_PATIENCE_WITH_NONE if excess else patience):
                return
            race.enter(self._children(race.best(int(_PARENTS * self.population), rank)))
            if excess:
                race.enter(self._scattered(self.population))

    def descend(self, rank: Rank) -> None:
        while self.race.enter(self._neighbours(self.leader(rank))):
            pass

    def finalists(self) -> list[Setting]:
        """Return the best settings, and the one with the most margin of those that tie with
        them."""
        race, needs = self.race, self.race.goal.needs
        if self.is_whole:
            race.enter(np.ndindex(*self.sizes))
        else:
            race.enter(self._scattered(_FIRST * self.population))
            self.evolve(_by_score, _PATIENCE)
            self.descend(_by_score)
        best = race.figures[self.leader(_by_score)]
        if not race.goal.error or best.excess:
            return race.best(needs.top, _by_score, True, self.slack)

        def by_margin(figures: Figures) -> tuple[float, float]:
            return figures.excess + max(
                figures.score - best.score * (1 + needs.tie), 0
            ), figures.rate

        if not self.is_whole:
            self.evolve(by_margin, _PATIENCE_FOR_MARGIN)
            self.descend(by_margin)
        steadiest = self.leader(by_margin)
        return list(dict.fromkeys([*race.best(needs.top, _by_score, True, self.slack), steadiest]))


def _as_maps(sweep: Sweep, race: Race, settings: list[Setting]) -> xr.Dataset:
    """Evaluate some settings as a run would, but for rho, which no choice depends on."""
    if "eigen" in sweep.tables:
        sweep = sweep.with_tables(eigen={**sweep.tables["eigen"], "radius": False})
    return open_maps(evaluate_points(sweep, race.values_of(settings), Options(backend="cpu")))


def search(
    whole: Sweep, worst_over: Sequence[str], at: Mapping[str, Any], needs: Requirements,
    progress: bool,
) -> dict[str, Any]:  # fmt: skip
    goal, sweep = Goal.of(whole.variables, needs), held_at(whole, at, "tune")
    uncertain = uncertain_among(sweep, worst_over, at)
    grid = {name: np.unique(axis) for name, axis in sweep.axes.items() if name not in uncertain}
    if not grid:  # there is one setting, and nothing to search
        maps = xr.open_zarr(runner.run_in_memory(sweep, Options())[0], chunks=None).load()
        return tune(maps, uncertain, {}, needs) | {"settings": 1, "tried": 1, "checked": 1}
    searcher = _Search(race := Race(stages_for(sweep, goal), grid, goal), progress)
    finalists = searcher.finalists()
    answer = tune(_as_maps(sweep, race, finalists), [NONE, *uncertain], {}, needs, grid)
    counts = {"settings": searcher.settings, "tried": len(race.figures), "checked": len(finalists)}
    return answer | counts
