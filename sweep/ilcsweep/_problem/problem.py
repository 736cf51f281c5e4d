"""A learning loop, a grid of its parameters and the analyses to run, as one immutable value."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from ilckernels.arrays import Array
from ilcsweep._problem.analyses.base import Analysis, Cost
from ilcsweep._problem.costs import SetUp, set_up_costs
from ilcsweep._problem.key import key_of
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.operators import Operators, Where
from ilcsweep._problem.sharing import Sharing
from ilcsweep._problem.variables import FLAGS, Variable


@dataclass(frozen=True)
class Problem:
    """Everything that is needed to compute a sweep's maps, data included. It goes to each worker.

    `cases` has the values that each name of [cases] takes along the axis of the cases.
    `skips_rounding` says that the plant's delay was found past a sample that is only rounding.
    """

    axes: dict[str, Array]
    cases: dict[str, Array]
    loop: Loop
    analyses: dict[str, Analysis]
    skips_rounding: bool

    @property
    def names(self) -> frozenset[str]:
        """The axes along which anything varies."""
        return self.sharing.names.union(*(analysis.names for analysis in self.analyses.values()))

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing(self.loop)

    @cached_property
    def axes_used(self) -> dict[str, frozenset[str]]:
        """The axes along which each analysis varies."""
        return {name: analysis.axes_used(self.sharing) for name, analysis in self.analyses.items()}

    @cached_property
    def set_up_costs(self) -> list[SetUp]:
        return set_up_costs(self.loop)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def variables(self) -> dict[str, Variable]:
        """The maps that evaluating it gives. A released sweep may have an axis `verdict_doubt`."""
        stored = (analysis for analysis in self.analyses.values() if analysis.is_stored)
        maps = {
            name: variable for analysis in stored for name, variable in analysis.variables.items()
        }
        return maps | {name: flags for name, flags in FLAGS.items() if name not in self.axes}

    @property
    def cost(self) -> Cost:
        """The cost of the analyses, without that of setting up the loop."""
        costs = [analysis.cost for analysis in self.analyses.values()]
        # They run one after another, and each frees its workspace.
        fixed_bytes = max((cost.fixed_bytes for cost in costs), default=0)
        return replace(sum(costs, Cost()), fixed_bytes=fixed_bytes)

    def key(self) -> dict[str, Any]:
        """Return all that the results depend on, field by field."""
        key = {field.name: key_of(getattr(self, field.name)) for field in fields(Problem)}
        stored = {name: analysis for name, analysis in self.analyses.items() if analysis.is_stored}
        return key | {"analyses": {name: analysis.settings for name, analysis in stored.items()}}

    def operators(self, where: Where | None = None) -> Operators:
        """Return P, L, Q and R on a grid or at a list of points; by default on its own grid."""
        return Operators(self.loop, self.axes if where is None else where)
