"""Fixing a sweep at the setting whose law is to be exported, and judging that setting."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem.analyses.padding import PADDING, padding_needed
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.assess import assess, fails
from ilcsweep._problem.evaluate import counts_of, evaluate
from ilcsweep._problem.expressions.grid import Points, Values, names_in
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.operators import Operators
from ilcsweep._tasks.lower_gains import at_least_gain
from ilcsweep._tasks.narrow import chosen_values, with_cases_held

_PLANTS_TRIED = 256  # at most, over the open axes that are not declared uncertain


def input_limit(sweep: Sweep) -> Expression | None:
    tracking = sweep.analyses.get("tracking")
    return tracking.options.limit if isinstance(tracking, Tracking) else None


def _thinned(axes: Values, max_points: int) -> dict[str, Array]:
    """Keep both ends of each axis and some values between, for about `max_points` points in all."""
    if math.prod(map(len, axes.values())) <= max_points:
        return dict(axes)
    count, thinned = max(int(max_points ** (1 / len(axes))), 2), {}
    for name, values in axes.items():
        kept = np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)
        thinned[name] = np.sort(values)[kept]
    return thinned


def _tried(sweep: Sweep, names: list[str]) -> dict[str, Array]:
    """Return the values at which a setting is judged, of the axes that are left open."""
    uncertain = {name: sweep.axes[name] for name in names if name in sweep.uncertain}
    tried = _thinned(uncertain, limits.CASES)
    others = {name: sweep.axes[name] for name in names if name not in uncertain}
    return tried | _thinned(others, max(_PLANTS_TRIED // math.prod(map(len, tried.values())), 1))


def own_axes(sweep: Sweep) -> frozenset[str]:
    """Return the axes on which the exported law depends."""
    return sweep.sharing.update_names | names_in(
        sweep.loop.dt, sweep.loop.shift, input_limit(sweep)
    )


def at_setting(whole: Sweep, at: Mapping[str, Any]) -> Sweep:
    """Return the sweep with every axis fixed that the update depends on."""
    whole = with_cases_held(whole, at)
    loop = whole.loop
    if loop.samples is None:
        raise SweepError(
            f"{whole.name}: trial.samples is missing. design needs the trial's length."
        )
    if loop.uses_model and (loop.model or loop.plant).theta is not None:
        raise SweepError(
            f"{whole.name}: this law needs its model in time, which a frequency response does not "
            'give. Add fit = "auto" beside it.'
        )
    fixed = chosen_values(whole, at, own_axes(whole), "design")
    left_open = _tried(whole, [name for name in whole.axes if name not in fixed])
    axes = {name: fixed[name] if name in fixed else left_open[name] for name in whole.axes}
    tests: dict[str, Any] = {"eigen": {"radius": False}} if loop.is_known_in_time else {}
    tests |= {} if loop.lacks_z else {"zdomain": {}}
    return whole.with_tables(axes=axes, **tests)


def cautions(sweep: Sweep) -> list[str]:
    """Say why the setting may not be safe, over the axes that are left open."""
    tests = {
        k: analysis for k, analysis in sweep.analyses.items() if k in ("zdomain", "eigen", PADDING)
    }
    maps = evaluate(sweep, analyses=tests).values
    verdict = assess(maps)
    if verdict.safe.all() and (least := at_least_gain(sweep)) and fails(least.sigma):
        return [
            f"this setting is monotonic at its full gain, but not at the schedule's least, "
            f"{least.share:.3g} of that: sigma = {least.sigma:.4g}."
        ]
    if verdict.safe.all():
        doubt = "rounding leaves it in doubt whether this setting is safe."
        return [doubt] if verdict.undecided.any() else []
    worst = int(np.argmax(verdict.rate))
    place = Points.mesh(sweep.axes, sweep.axes).place(worst)
    if "sigma" not in maps:
        return [f"this setting fails the z-domain test{place}."]
    fault = f"this setting is not monotonic: sigma = {maps['sigma'].ravel()[worst]:.4g}{place}."
    if "z_peak" not in maps:
        return [fault]
    if not assess(maps, "z_peak").safe.all():
        return [f"{fault} The z-domain test fails too."]
    padding = padding_needed(counts_of(maps, tests))
    remedy = f", so try trial.padding = {padding}" if padding else ""
    return [f"{fault} The z-domain test passes{remedy}."]


def aligned_operators(sweep: Sweep) -> Operators:
    operators = replace(sweep, loop=replace(sweep.loop, shows_input=True)).operators()
    remedy = "Choose another setting, or fix the other axes with --at."
    if operators.unstable.any():
        raise SweepError(f"{sweep.name}: the feedback loop is unstable there. {remedy}")
    if operators.valid is not None:
        raise SweepError(f"{sweep.name}: a coefficient is not finite there. {remedy}")
    if np.ptp(operators.shift):
        raise SweepError(
            f"{sweep.name}: the delay runs from {operators.shift.min()} to {operators.shift.max()} "
            f"samples, but a machine has one alignment. Set plant.shift = {operators.shift.min()}, "
            "or fix the plant with --at."
        )
    return operators
