"""The one way to compute anything about a problem."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.clock import compiling, working_time
from ilcsweep._problem import cross_check
from ilcsweep._problem.analyses.base import Analysis, Cost, Outcome, count_each
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.operators import Operators, Where
from ilcsweep._problem.problem import Problem
from ilcsweep._problem.status import VERDICT_DOUBT, Status
from ilcsweep._problem.variables import FLAGS


class Results(NamedTuple):
    """What `evaluate` found.

    `values` has each variable, with `status` and `verdict_doubt`. Their first dimensions are the
    grid's axes, or the list of points. `tally` has each analysis's seconds and back ends.
    `gpu_faults` says why any work that was meant for a GPU was done on the CPU.
    """

    values: dict[str, Array]
    tally: Counter[str]
    gpu_faults: set[str]


def evaluate(
    problem: Problem,
    where: Where | None = None,
    analyses: Mapping[str, Analysis] | None = None,
    backend: str = "cpu",
    earlier: Mapping[str, Array] | None = None,
) -> Results:
    """Run analyses of a problem on a grid, or at a list of points.

    By default those are the problem's own grid and analyses. Other points need not lie on that
    grid, but must keep within the ranges for which the problem was checked. `earlier` has any
    results at the same points that the analyses are to see. A GPU's first results are held against
    the CPU's.
    """
    analyses = problem.analyses if analyses is None else analyses
    where = problem.axes if where is None else where
    points = math.prod(shape_of(where))
    rule = Backend(backend, batch_points=points)
    results = _evaluated(problem, where, analyses, rule, earlier or {})
    if any(cross_check.passed[kernel] < cross_check.ENOUGH_POINTS for kernel in rule.launched):
        cost = sum((analysis.cost for analysis in analyses.values()), Cost(point_seconds=1e-9))
        unit_loops = _distinct_count(where, problem.sharing.unit_loop_names)
        checked, index = cross_check.sample(where, cost.seconds(unit_loops, points // unit_loops))
        with compiling():  # which, like this, is done once, and is no part of what a point costs
            expected = _evaluated(problem, checked, analyses, Backend(), {}).values
        found = {name: values[index] for name, values in results.values.items()}
        cross_check.require_agreement(analyses, checked, found, expected)
        cross_check.passed.update(dict.fromkeys(rule.launched, expected["status"].size))
    return results


def shape_of(where: Where) -> tuple[int, ...]:
    """Return the first dimensions of the results at some points."""
    return (where.count,) if isinstance(where, Points) else tuple(map(len, where.values()))


def _distinct_count(where: Where, names: frozenset[str]) -> int:
    if isinstance(where, Points):
        return where.count
    return math.prod(len(values) for name, values in where.items() if name in names)


def _evaluated(
    problem: Problem, where: Where, analyses: Mapping[str, Analysis], backend: Backend,
    earlier: Mapping[str, Array],
) -> Results:  # fmt: skip
    """Run each analysis once along any axis of a grid that it does not use."""
    shape, values, tally = shape_of(where), dict[str, Array](), Counter[str]()
    grid = {} if isinstance(where, Points) else where

    @functools.cache
    def operators_without(idle: frozenset[str]) -> Operators:
        held = {name: axis[:1] if name in idle else axis for name, axis in grid.items()}
        return problem.operators(held if idle else where)

    def over(box: tuple[int, ...], array: Array) -> Array:
        """Repeat an array along the axes of which it has one value, or else hold it at one."""
        if array.shape[: len(box)] == box:
            return array
        return np.broadcast_to(array[tuple(map(slice, box))], box + array.shape[len(box) :])

    for name, analysis in analyses.items():
        used = analysis.axes_used(problem.sharing)
        idle = frozenset(axis for axis in grid if axis not in used and len(grid[axis]) > 1)
        box = tuple(1 if axis in idle else len(grid[axis]) for axis in grid) or shape
        seen = {key: over(box, array) for key, array in {**earlier, **values}.items()}
        outcome = Outcome(operators := operators_without(idle), backend, seen)
        _run(name, analysis, outcome, tally)
        for key, array in (_as_stored(analysis, outcome) | _flags(outcome)).items():
            array = over(shape, operators.as_given(array))
            values[key] = values.pop(key) | array if key in FLAGS and key in values else array
    return Results(values, tally, backend.faults)


def _flags(outcome: Outcome) -> dict[str, Array]:
    """Return `status` and `verdict_doubt` as one analysis leaves them."""
    operators = outcome.operators
    status, verdict_doubt = np.zeros((2, *operators.gains.shape), np.int8)
    for flag, unit_loops, accuracy in outcome.flagged:
        for flags, doubtful in zip((status, verdict_doubt), accuracy, strict=True):
            flags[unit_loops] |= doubtful.reshape(-1, flags.shape[1]) * np.int8(flag)
    if operators.valid is not None:
        status[~operators.valid] = Status.not_finite
    status[operators.unstable] = Status.feedback_unstable
    return {"status": status, VERDICT_DOUBT: verdict_doubt & status}


def counts_of(values: Mapping[str, Array], analyses: Mapping[str, Analysis]) -> Counter[str]:
    """Count the points of some results that pass or fail each test, and that have each flag."""
    flags = list(Status) if values["status"].any() else []
    flagged = {f"{name}.{flag.name}": values[name] & flag for name in FLAGS for flag in flags}
    counts = Counter({"points": values["status"].size} | count_each(**flagged))
    for analysis in analyses.values():
        counts.update(analysis.counts(values))
    return counts


def _run(name: str, analysis: Analysis, outcome: Outcome, tally: Counter[str]) -> None:
    """Run one analysis, and note in the tally how long it took and where it ran."""
    started = working_time()
    analysis.compute(outcome.operators, outcome)
    if analysis.is_stored:
        tally[f"seconds.{name}"] = working_time() - started  # type: ignore[assignment]
    for part, backends in outcome.ran_on.items():
        tally.update(f"ran.{part}.{backend}" for backend in backends)


def _as_stored(analysis: Analysis, outcome: Outcome) -> dict[str, Array]:
    """Return an analysis's variables in their own types, with the values that mark a point without
    an answer, and one whose feedback loop is unstable."""
    operators, values = outcome.operators, {}
    for name, variable in analysis.variables.items():
        computed = outcome.values[name]
        computed = computed.view(np.int8) if computed.dtype == bool else computed
        values[name] = np.asarray(computed, variable.dtype)
        if operators.valid is not None:
            values[name][~operators.valid] = variable.fill
        values[name][operators.unstable] = variable.failing
    return values
