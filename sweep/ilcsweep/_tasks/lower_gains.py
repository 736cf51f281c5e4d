"""A setting at less than its full learning gain."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._problem import schedule
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.problem import Problem

_SHARE = "the share of the gain"  # an axis whose name no sweep can have


def sigma_at_shares(problem: Problem, shares: Array) -> Array:
    """Return sigma on the grid of a problem with [eigen], and then at some shares of its gain."""
    loop = replace(problem.loop, learning_gain=problem.loop.learning_gain * Expression((_SHARE,)))
    grid, sigma = {**problem.axes, _SHARE: shares}, problem.analyses["eigen"].only("sigma")
    return evaluate(replace(problem, loop=loop), grid, {"eigen": sigma}).values["sigma"]


class LeastGain(NamedTuple):
    """The least share of the gain in a schedule, and the worst sigma there."""

    share: float
    sigma: float


def at_least_gain(problem: Problem) -> LeastGain | None:
    """Judge a setting's schedule, if it has one and sigma can be found.

    The norm of F is convex in the gain. So if sigma <= 1 both here and at the full gain, no trial
    amplifies.
    """
    if problem.loop.schedule is None or "eigen" not in problem.analyses:
        return None
    tracking = problem.analyses.get("tracking")
    updates = tracking.iterations if isinstance(tracking, Tracking) else schedule.USUAL_UPDATES
    at = Points.mesh(problem.axes, schedule.axes_in(problem.loop.schedule))
    least = schedule.shares(problem.loop.schedule, at, updates).min()
    return LeastGain(float(least), float(sigma_at_shares(problem, np.array([least])).max()))
