"""Holding a GPU's results against the CPU's, each to its documented accuracy.

Only results are compared. The steps of a search may differ between back ends, but what it finds
may not, so no wrong point needs to be excused.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import RunError, listed
from ilcsweep._problem.analyses.base import Analysis
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.operators import Where
from ilcsweep._problem.status import VERDICT_DOUBT, Status
from ilcsweep._problem.variables import Scale, Variable

#: A kernel's results are checked until it has passed at so many points.
ENOUGH_POINTS = 1000
#: A check takes all the points of a batch if they cost a core no more seconds than this.
_SECONDS = 2.0
#: It takes about so many points, whatever they cost.
_FEWEST_POINTS = 32
#: A value that the GPU alone has flagged must still be within this share of the CPU's.
_ROUGHLY = 0.01

#: The number of points at which each kernel has passed in this process.
passed: Counter[Hashable] = Counter()

Maps = Mapping[str, Array]


def sample(where: Where, seconds: float) -> tuple[Where, Any]:
    """Choose evenly spread points to check, of some that take a core so many seconds in all.

    Returns them, and their index in the results.
    """
    sizes = [where.count] if isinstance(where, Points) else [len(axis) for axis in where.values()]
    most, counts = max(math.prod(sizes) * _SECONDS / seconds, _FEWEST_POINTS), list(sizes)
    while math.prod(counts) > most:
        counts[int(np.argmax(counts))] = (max(counts) + 1) // 2
    pairs = zip(sizes, counts, strict=True)
    picks = [np.linspace(0, size - 1, count).round().astype(int) for size, count in pairs]
    if isinstance(where, Points):
        return where.take(picks[0]), picks[0]
    grid = {name: where[name][chosen] for name, chosen in zip(where, picks, strict=True)}
    return grid, (*np.ix_(*picks), ...)


@np.errstate(invalid="ignore")
def _wrong(name: str, variable: Variable, gpu: Maps, cpu: Maps) -> Array:
    """Mark the values of a variable that differ by more than both back ends' errors together."""
    found, expected, accuracy = gpu[name], cpu[name], variable.accuracy

    def by_point(values: Array) -> Array:
        return values.reshape(values.shape + (1,) * (expected.ndim - values.ndim))

    def is_flagged(maps: Maps) -> Array:
        flags = VERDICT_DOUBT if variable.scale is Scale.CLASS else "status"
        return by_point(maps[flags] & (variable.doubt or Status(0)) != 0)

    scale = by_point(cpu[accuracy.floor_of]) if accuracy.floor_of else 1
    allowed = 2 * (accuracy.relative * np.abs(expected) + accuracy.floor * scale)
    if variable.dtype == "float64":
        allowed = allowed + is_flagged(gpu) * _ROUGHLY * np.abs(expected)
    is_right = (found == expected) | (np.isnan(found) & np.isnan(expected))
    is_right |= np.isfinite(expected) & (np.abs(found - expected) <= allowed)
    if variable.dtype != "float64":  # a class or a count, which cannot be roughly right
        is_right |= is_flagged(gpu)
    return ~is_right & ~is_flagged(cpu)


def require_agreement(analyses: Mapping[str, Analysis], where: Where, gpu: Maps, cpu: Maps) -> None:
    """Raise if any result of the GPU differs from one that the CPU has not flagged."""
    for analysis in (analysis for analysis in analyses.values() if analysis.is_stored):
        for name, variable in analysis.variables.items():
            if len(places := np.argwhere(_wrong(name, variable, gpu, cpu))):
                at = tuple(places[0])
                axes = where.values if isinstance(where, Points) else where
                indices = [at[0]] * len(axes) if isinstance(where, Points) else at
                point = {axis: axes[axis][k] for axis, k in zip(axes, indices, strict=False)}
                raise RunError(
                    f"the GPU and the CPU disagree: {name} is {gpu[name][at]:.12g} on the GPU and "
                    f"{cpu[name][at]:.12g} on the CPU{' at ' * bool(point)}{listed(point)}. Use "
                    "--backend cpu, and report this with the output of `ilcsweep doctor`."
                )
