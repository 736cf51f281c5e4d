"""The signals of the tracked trials at one operating point."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ilckernels.arrays import Array
from ilckernels.tracking.trials import last_signals
from ilcsweep._common.errors import SweepError
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.expressions.grid import GridPoints
from ilcsweep._tasks.check import Examined

_CHANNELS = {"disturbance": "plant_input", "initial_input": "input", "last_input": "input"}


def signals_of(point: Examined) -> dict[str, Array]:
    """Return the signals that [tracking] gives, then "first_error", "last_error" and "last_input".

    Each is (samples, channels), without the padding.
    """
    tracking = point.sweep.analyses.get("tracking")
    if not isinstance(tracking, Tracking):
        raise SweepError("the signals are those of a move. Add [tracking] to the sweep.")
    if point.is_unstable:
        raise SweepError("the feedback loop is unstable at that point, so it has no signals.")
    at, loop = GridPoints(point.sweep.axes, 1), point.points.batches[0][1].loops
    task = tracking.task(point.points, np.zeros(1, int))
    given = {key: signal.at(at)[0] for key, signal in tracking.signals.items()}
    first, _ = last_signals(loop, replace(task, updates=0))
    error, u = last_signals(loop, task)
    return given | {"first_error": first, "last_error": error, "last_input": u}


def as_dataset(point: Examined) -> xr.Dataset:
    """A signal has a dimension for its channels only if there are several."""
    variables: dict[str, Any] = {}
    for name, signal in signals_of(point).items():
        channel = _CHANNELS.get(name, "output")
        has_one = signal.shape[1] == 1
        variables[name] = ("sample", signal[:, 0]) if has_one else (("sample", channel), signal)
    samples = np.arange(point.sweep.loop.samples or 0)
    time = {"time": ("sample", samples * point.dt, {"units": "s"})} if point.dt else {}
    return xr.Dataset(variables, {"sample": samples, **time}, point.at)
