"""The signals of the tracked trials at one operating point."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._problem.analyses.time_details import TrackedSignals
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._tasks.check import Examined

_CHANNELS = {"disturbance": "plant_input", "initial_input": "input", "last_input": "input"}


def signals_of(point: Examined) -> dict[str, Array]:
    """Return the signals that [tracking] gives, then "first_error", "last_error" and "last_input".

    Each is (samples, channels), without the padding.
    """
    tracking = point.sweep.analyses.get("tracking")
    if not isinstance(tracking, Tracking):
        raise SweepError("the signals are those of a reference. Add [tracking] to the sweep.")
    if point.is_unstable:
        raise SweepError("the feedback loop is unstable at that point, so it has no signals.")
    return point.details(TrackedSignals(tracking))


def as_dataset(point: Examined) -> xr.Dataset:
    """Return a point's signals as a dataset.

    A signal has a dimension for its channels only if there are several.
    """
    variables: dict[str, Any] = {}
    for name, signal in signals_of(point).items():
        channel = _CHANNELS.get(name, "output")
        has_one = signal.shape[1] == 1
        variables[name] = ("sample", signal[:, 0]) if has_one else (("sample", channel), signal)
    samples = np.arange(point.sweep.loop.samples or 0)
    time = {"time": ("sample", samples * point.dt, {"units": "s"})} if point.dt else {}
    return xr.Dataset(variables, {"sample": samples, **time}, point.at)
