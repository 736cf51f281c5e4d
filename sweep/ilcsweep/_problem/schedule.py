"""A schedule: the share of the learning gain that each update has."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._problem.expressions.grid import Points, names_in
from ilcsweep._problem.expressions.parser import Expression

#: In a schedule, the number of the update, from 0. No axis can have this name.
TRIAL = "trial"
#: The number of updates where a sweep does not give one.
USUAL_UPDATES = 200


def axes_in(schedule: Expression | None) -> frozenset[str]:
    return names_in(schedule) - {TRIAL}


def as_written(schedule: Expression, points: Points, updates: int) -> Array:
    """Return a schedule's values as (points, updates)."""
    values = {name: column[:, None] for name, column in points.values.items()}
    numbers = {TRIAL: np.arange(float(updates))}
    return np.broadcast_to(schedule(values | numbers), (points.count, updates))


def shares(schedule: Expression, points: Points, updates: int) -> Array:
    """Return the share of the gain at each point and update.

    Past the updates for which it was checked, a schedule is held from 0 to 1, as it is in an
    exported law.
    """
    return np.fmin(np.fmax(as_written(schedule, points, updates), 0), 1)
