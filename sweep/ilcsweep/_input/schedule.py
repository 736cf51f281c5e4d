"""Checking `learning.schedule`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ilcsweep._common.errors import SweepError
from ilcsweep._problem import schedule as schedules
from ilcsweep._problem.analyses.base import Analysis
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.expressions.grid import Points, Values, thinned
from ilcsweep._problem.expressions.parser import Expression, Scope, constant, parse

_KEY = "learning.schedule"
#: At most about so many of its values are checked.
_VALUES_TRIED = 4_000_000
_ROUNDING = 1e-12


def read_schedule(given: Any, scope: Scope) -> Expression:
    try:
        schedule = parse(
            given, replace(scope, names=scope.names | Scope.of([schedules.TRIAL]).names)
        )
    except SweepError as error:
        raise SweepError(f"{_KEY} {error}") from None
    if any(isinstance(step, complex) for step in schedule.steps):
        raise SweepError(f"{_KEY} has a complex number, but must be real.")
    return schedule


def require_shares(schedule: Expression, axes: Values, analyses: Mapping[str, Analysis]) -> None:
    """Refuse a schedule that leaves the range from 0 to 1 on any of the sweep's updates."""
    count, most = constant(schedules.USUAL_UPDATES), schedules.USUAL_UPDATES
    if isinstance(tracking := analyses.get("tracking"), Tracking):
        count, most = tracking.options.iterations, tracking.iterations
    used = {name: axes[name] for name in axes if name in schedules.axes_in(schedule) | count.names}
    at = Points.mesh(thinned(used, max(_VALUES_TRIED // most, 1)), used)
    values = schedules.as_written(schedule, at, most)
    is_bad = ~(np.abs(values - 0.5) <= 0.5 + _ROUNDING) & (
        np.arange(most) < at.whole(count)[:, None]
    )
    if is_bad.any():
        row, trial = map(int, np.argwhere(is_bad)[0])
        raise SweepError(
            f"{_KEY} is {values[row, trial]:.6g} on trial {trial:,}{at.place(row)}, but must be "
            "from 0 to 1, as a share of learning.gain. Trials count from 0; clip(x, 0, 1) keeps x "
            "in range."
        )
