"""A setting at less than its full learning gain."""

from __future__ import annotations

from dataclasses import replace

from ilckernels.arrays import Array
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.problem import Problem

_SHARE = "the share of the gain"  # an axis whose name no sweep can have


def sigma_at_shares(problem: Problem, shares: Array) -> Array:
    """Return sigma on the grid of a problem with [eigen], and then at some shares of its gain."""
    loop = replace(problem.loop, learning_gain=problem.loop.learning_gain * Expression((_SHARE,)))
    grid, sigma = {**problem.axes, _SHARE: shares}, problem.analyses["eigen"].only("sigma")
    return evaluate(replace(problem, loop=loop), grid, {"eigen": sigma}).values["sigma"]
