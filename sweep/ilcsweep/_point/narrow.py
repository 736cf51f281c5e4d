"""Fixing a sweep's axes at the values that a user gives."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from ilcsweep._errors import SweepError
from ilcsweep._selection import number_for, require_among
from ilcsweep._sweep import Sweep


def chosen_values(
    sweep: Sweep, at: Mapping[str, Any], needed: Collection[str], command: str
) -> dict[str, list[float]]:
    """The one value of each axis that is in `at`, or has only one."""
    for name in at:
        require_among(name, sweep.axes, "an axis of the sweep")
    fixed = {
        name: [number_for(name, at.get(name, values[0]))]
        for name, values in sweep.axes.items()
        if name in at or len(values) == 1
    }
    if missing := [name for name in sweep.axes if name in needed and name not in fixed]:
        middles = {name: sweep.axes[name][len(sweep.axes[name]) // 2] for name in missing}
        example = " ".join(f"--at {name}={value:.3g}" for name, value in middles.items())
        raise SweepError(
            f"{command} needs a value for {', '.join(missing)}. Add, for example, {example}."
        )
    return fixed
