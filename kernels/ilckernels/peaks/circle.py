"""The points of the unit circle that a program visits, NODES at a time.

First comes a survey: z = 1, z = -1, and then a point from each panel. Then come the panels.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.peaks import panels
from ilckernels.peaks.panels import NODES
from ilckernels.tracing.arguments import Count, PointData, same_for_all
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Complex, Index, Value, abs2, larger, smaller, sqrt, where

ENDS = 2  # nodes at the start of the survey that are there only for the test at z = 1 and z = -1
_USUAL_PANELS = 30
_LAST_TERM = 18  # of the series for the cosine of an angle up to 1


class Nodes(NamedTuple):
    """NODES points, which are group `number` of the survey or of all that a program visits."""

    z: Rows
    theta: Rows
    number: Index


def on_circle(theta: Array) -> Array:
    return np.where(np.abs(theta) == np.pi, -1, np.exp(1j * theta))


def _surveys(points: int) -> int:
    """Count the groups of nodes that it takes to look at about one point of each panel."""
    return 1 + points // (NODES * (NODES + ENDS))


def _as_visited(at_ends: Array, listed: Array) -> Array:
    """Return rows of values in the order of the visit. The last group is filled with repeats."""
    count = listed.shape[1]
    surveyed = np.linspace(0, count - 1, _surveys(count) * NODES - ENDS).round().astype(int)
    in_groups = np.minimum(np.arange(count + -count % NODES), count - 1)
    return np.hstack([at_ends, listed[:, surveyed], listed[:, in_groups]])


@dataclass(frozen=True)
class Listed:
    """The same points for every unit-gain loop: samples, or the nodes of panels that were
    fitted."""

    z: Any
    theta: Any
    surveys: Whole
    groups: Whole
    count: Whole

    @classmethod
    def of(cls, theta: Array) -> Listed:
        visited = _as_visited(np.array([[0, np.pi]]), theta[None])
        groups, surveys = visited.size // NODES, _surveys(len(theta))
        counts = Count(surveys), Count(groups), Count(len(theta))
        return cls(PointData(on_circle(visited)), PointData(visited), *counts)

    def tabulate(self, function: Callable[[Array], Array]) -> Array:
        """Return a function's values (rows, z) at every point that is visited."""
        z = self.z.values[0]
        return _as_visited(function(z[:ENDS]), function(z[self.surveys * NODES :][: self.count]))

    def _nodes(self, code: Code, start: Whole, stop: Whole) -> Iterator[Nodes]:
        for k in code.range(start, stop):
            yield Nodes(self.z + k * NODES, self.theta + k * NODES, k)

    def visit(self, code: Code) -> tuple[Iterator[Nodes], Iterator[Nodes]]:
        """Return a loop over the survey, and one over the panels."""
        return self._nodes(code, 0, self.surveys), self._nodes(code, self.surveys, self.groups)


def _turn(angle: Value) -> Complex:
    """Return exp(i angle), by its series, for angles up to 1."""
    square = -(angle * angle)
    cosine: Value = 0
    sine: Value = 0
    for k in range(_LAST_TERM, -1, -2):
        cosine = cosine * square + 1 / math.factorial(k)
        sine = sine * square + 1 / math.factorial(k + 1)
    return Complex(cosine, sine * angle)


@dataclass(frozen=True)
class ByRule:
    """Each unit-gain loop's own panels, by the rule of `panels`. `numbers` are the first theta, its
    cosine, and the part of the rule that is not the poles'."""

    poles: Any
    count: Whole
    numbers: Any
    most: Whole

    @classmethod
    def of(cls, poles: Array, degree: int, start: float) -> ByRule:
        numbers = same_for_all(start, np.cos(start), panels.PER_DEGREE * degree + panels.AT_LEAST)
        table = PointData(np.pad(poles.astype(complex), ((0, 0), (0, 1))))
        return cls(table, Count(poles.shape[1]), numbers, Count(panels.most(poles, degree, start)))

    def _lay_out(self, code: Code, z: Rows, theta: Rows) -> Value:
        """Fill in the panels' ends, and return the number of panels."""
        weights = code.scratch(self.count + 1)
        # These make a nearness at least 1 over a distance in theta.
        for k in code.range(self.count):
            weights[k] = sqrt(sqrt(abs2(self.poles[k])))
        v = code.variables(panels=0.0)
        theta[0], z[0] = self.numbers.read(2)
        for i in code.repeat(self.most, _USUAL_PANELS):
            left, near = z[i], code.variables(most=0.0, total=self.numbers[2])
            for k in code.range(self.count):
                nearness = sqrt(weights[k] / abs2(left - self.poles[k]))
                near.most, near.total = larger(nearness, near.most), near.total + nearness
            theta[i + 1] = smaller(
                theta[i] + 2 / (panels.PER_NEAREST * near.most + near.total), np.pi
            )
            right = left * _turn(theta[i + 1] - theta[i])
            z[i + 1] = right * (1.5 - 0.5 * abs2(right))  # back onto the circle
            v.panels = where(theta[i] < np.pi, v.panels + 1.0, v.panels)
            code.leave_unless(theta[i + 1] < np.pi)
        return v.panels

    def visit(self, code: Code) -> tuple[Iterator[Nodes], Iterator[Nodes]]:
        """Return a loop over the survey, and one over the panels.

        A unit-gain loop that has fewer panels than its neighbours in the register goes on with
        panels of no width.
        """
        room = self.most + 2 * NODES
        ends_z, ends_theta = code.scratch(room, is_complex=True), code.scratch(room)
        ends_z.write([1.0, -1.0, -1.0])
        ends_theta.write([0.0, np.pi, np.pi])
        lefts, starts = ends_z + ENDS + 1, ends_theta + ENDS + 1
        count = self._lay_out(code, lefts, starts)
        z, theta = code.local([0] * NODES, is_complex=True), code.local([0] * NODES)
        places = code.local(((1 + panels.POINTS) / 2).tolist())

        def survey() -> Iterator[Nodes]:
            for k in code.repeat(self.most, _USUAL_PANELS / NODES):
                code.leave_unless(code.real(k * NODES - ENDS) <= count)
                for j in code.range(NODES):
                    is_known = code.real(k * NODES + j - ENDS) <= count
                    z[j] = where(is_known, ends_z[k * NODES + j], 1.0)
                    theta[j] = where(is_known, ends_theta[k * NODES + j], 0.0)
                yield Nodes(z, theta, k)

        def each_panel() -> Iterator[Nodes]:
            for i in code.repeat(self.most, _USUAL_PANELS):
                code.leave_unless(code.real(i) < count)
                left, start, width = lefts[i], starts[i], starts[i + 1] - starts[i]
                for j in code.range(NODES):
                    z[j], theta[j] = left * _turn(width * places[j]), start + width * places[j]
                yield Nodes(z, theta, i)

        return survey(), each_panel()


Circle = Listed | ByRule
