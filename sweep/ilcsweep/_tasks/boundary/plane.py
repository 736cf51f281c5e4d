"""A test over one or two axes of a sweep, at worst over some others, and its boundary there."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import UNITY, Array
from ilcsweep._engine import plan, runner
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem.assess import is_answered
from ilcsweep._problem.expressions.grid import Points, is_geometric
from ilcsweep._tasks.boundary import curves, roots

#: Gives, from some results, a number for each point that is at most 1 where it passes.
Ratio = Callable[[Mapping[str, Array]], Array]
#: A point of a curve takes about so many evaluations, with its share of those that split a bend.
_EVALUATIONS = 12
#: What a call of the engine costs at least, whatever its analyses and points.
_CALL_SECONDS = 3e-3


class Side:
    """An axis, which runs from 0 to 1 along a side of the box: geometrically if its values do."""

    def __init__(self, name: str, values: Array, is_whole: bool) -> None:
        self.name, self.values, self.is_whole = name, np.unique(values), is_whole
        self.is_geometric = is_geometric(self.values)
        even = np.log(self.values) if self.is_geometric else self.values
        self._ends, self.nodes = even[[0, -1]], (even - even[0]) / np.ptp(even)

    def at(self, places: Array) -> Array:
        """Return the axis's values at some places. At a node they are the grid's own, exactly."""
        even = self._ends[0] + places * np.ptp(self._ends)
        node = np.searchsorted(self.nodes, places - 1e-14).clip(max=len(self.nodes) - 1)
        between = np.exp(even) if self.is_geometric else even
        return np.where(np.abs(self.nodes[node] - places) < 1e-14, self.values[node], between)

    @property
    def steepest(self) -> float:
        """The most by which a step along the side is a larger share of the values' span."""
        top = self.values[-1] if self.is_geometric else 1
        return float(top * np.ptp(self._ends) / np.ptp(self.values))


class Boundary(NamedTuple):
    """Some curves, each (points, sides) in the axes' own values, and the share that passes.

    With one side, each is the two ends of an interval. `area` is in the axes' units, or NaN if a
    side is not continuous.
    """

    curves: list[Array]
    share: float
    area: float


class Disagreement(Exception):
    """Raised if the verdicts that were given for a grid are not those of the sweep."""


@dataclass(frozen=True)
class Plane:
    """The `ratio` of a sweep's analyses over the axes `names`, at worst over all its others."""

    sweep: Sweep
    names: Sequence[str]
    ratio: Ratio

    @cached_property
    def sides(self) -> list[Side]:
        whole = self.sweep.discrete_names
        return [Side(name, self.sweep.axes[name], name in whole) for name in self.names]

    @cached_property
    def _cases(self) -> Points:
        return Points.mesh(self.sweep.axes, set(self.sweep.axes) - set(self.names))

    @cached_property
    def _at_once(self) -> int:
        """How many places add little to the cost of the call that evaluates them."""
        a_place = plan.seconds_alone(self.sweep) * self._cases.count
        return max(int((_CALL_SECONDS + self.sweep.cost.call_seconds) / a_place / 4), 1)

    @np.errstate(all="ignore")
    def heights_of(self, results: Mapping[str, Array]) -> Array:
        """Return the logarithm of the ratio, which is inf where there is no answer."""
        ratios = np.where(is_answered(results), self.ratio(results), np.inf)
        return np.log(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf) / UNITY)

    def on_grid(self, heights: Array) -> Array:
        """Reduce heights over the sweep's grid to the worst at each node of the sides."""
        axes = list(self.sweep.axes)
        heights = np.moveaxis(heights, [*map(axes.index, self.names)], range(len(self.names)))
        worst = heights.reshape(*heights.shape[: len(self.names)], -1).max(axis=-1)
        rising = (np.unique(self.sweep.axes[name], return_index=True)[1] for name in self.names)
        return worst[np.ix_(*rising)]

    def _values(self, places: Array) -> Array:
        return np.transpose([side.at(x) for side, x in zip(self.sides, places.T, strict=False)])

    def height(self, places: Array) -> Array:
        """Evaluate the worst height at some places in the unit box."""
        if not len(places):
            return np.zeros(0)
        listed = Points(dict(zip(self.names, self._values(places).T, strict=True)), len(places))
        results = runner.at_points(self.sweep, listed.crossed_with(self._cases))
        return self.heights_of(results).reshape(len(places), -1).max(axis=1)

    def rough_seconds(self, passes: Array) -> float:
        """Estimate what tracing takes, from the fixed cost figures."""
        crossed = sum(np.count_nonzero(np.diff(passes, axis=k)) for k in range(passes.ndim))
        a_point = plan.seconds_alone(self.sweep) * self._cases.count
        return _EVALUATIONS * (crossed * a_point + 4 * self.sweep.cost.call_seconds)

    def trace(self, heights: Array, tolerance: float, verify: bool = False) -> Boundary:
        """Trace the boundary, given the heights at the nodes. Its points are on the side that
        passes.

        With `verify`, only the signs of the heights are used, and those beside the boundary are
        checked.
        """
        sides, passes = self.sides, (heights <= 0).reshape(len(heights), -1)
        nodes = [*(side.nodes for side in sides), np.zeros(1)][:2]
        tolerance /= max(2, *(2 * side.steepest for side in sides))
        is_continuous = len(sides) == 2 and not any(side.is_whole for side in sides)
        # Between whole numbers there is no centre to look at.
        centre = self.height if is_continuous else lambda places: np.ones(len(places))
        rings = curves.rings(passes, nodes, centre)
        edges = np.reshape([edge for ring in rings for edge in ring.edges], (-1, 2, 2)).astype(int)
        points, is_refined = self._crossings(edges, nodes, None if verify else heights, tolerance)
        if len(sides) == 1:
            ends = np.sort(points[edges[:, 0, 0] != edges[:, 1, 0], 0]).reshape(-1, 2, 1)
            return Boundary(
                [*map(self._values, ends)], self._by_lines(edges, points, passes), np.nan
            )
        parts = np.split(points, np.cumsum([len(ring.edges) for ring in rings]))
        outlines = [
            curves.Outline(part, ring.is_inside, ~ring.is_inside).without_repeats(tolerance)
            for ring, part in zip(rings, parts, strict=False)
        ]
        share, area = self._by_lines(edges, points, passes), np.nan
        if is_continuous:
            reach = 2 * math.hypot(*(np.diff(side.nodes).max() for side in sides))
            curves.split_bends(outlines, self.height, tolerance, reach, self._at_once)
            share = sum(curves.area(outline.points) for outline in outlines)
            area = sum(curves.area(self._values(outline.points)) for outline in outlines)
        drawn = [curve for each in outlines for curve in each.curves(2 * tolerance * is_continuous)]
        if not is_continuous:  # the steps between whole numbers matter only where no root does
            roots_found = points[is_refined]
            are_roots = ((x[:, None] == roots_found).all(axis=2).any(axis=1) for x in drawn)
            drawn = [x[kept] if kept.any() else x for x, kept in zip(drawn, are_roots, strict=True)]
        return Boundary([*map(self._values, drawn)], float(share), float(area))

    def _crossings(
        self, edges: Array, nodes: list[Array], heights: Array | None, tolerance: float
    ) -> tuple[Array, Array]:
        """Return the boundary's point on each of `edges`, (edge, end, side), and which are refined.

        The others are the nodes that pass, next to one outside the box or a whole number away.
        """
        sizes = [len(along) for along in nodes]
        is_in_box = ((edges[:, 1] >= 0) & (edges[:, 1] < sizes)).all(axis=1)
        edges = edges.clip(0, np.subtract(sizes, 1))
        places = np.stack([nodes[k][edges[..., k]] for k in range(2)], axis=-1)
        is_whole = np.array([*(side.is_whole for side in self.sides), True][:2])
        refined = is_in_box & ~((edges[:, 0] != edges[:, 1]) & is_whole).any(axis=1)
        if heights is None:
            ends = self.height(places[refined].reshape(-1, 2)).reshape(-1, 2)
            if ((ends <= 0) != [True, False]).any():
                raise Disagreement
        else:
            ends = heights.reshape(sizes)[edges[refined, :, 0], edges[refined, :, 1]]
        points = places[:, 0].copy()
        brackets = roots.Brackets(*places[refined].swapaxes(0, 1), *ends.T)
        points[refined] = roots.crossings(self.height, brackets, tolerance, self._at_once)
        return points, refined

    def _by_lines(self, edges: Array, points: Array, passes: Array) -> float:
        """Return the share that passes, as the mean over the lines along a continuous side."""
        along = next((k for k, side in enumerate(self.sides) if not side.is_whole), None)
        if along is None:
            return float(passes.mean())
        direction = edges[:, 1, along] - edges[:, 0, along]
        return float(direction @ points[:, along]) / passes.shape[1 - along]
