"""Fixing a sweep's axes at the values that a user gives."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ilcsweep._common.errors import SweepError
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem.analyses.tracking import signals_of
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._tasks.selection import number_for, require_among, worst_among

if TYPE_CHECKING:
    from ilcsweep._problem.linear_operators import LoopOperators


def with_cases_held(sweep: Sweep, at: Mapping[str, Any]) -> Sweep:
    """Give each name of [cases] that is in `at` that value in every case."""
    for name in at:
        require_among(name, [*sweep.axes, *sweep.cases], "an axis of the sweep")
    if not (names := set(at) & set(sweep.cases)):
        return sweep
    count = len(sweep.axes[CASE])
    held = {name: {"values": np.full(count, number_for(name, at[name]))} for name in names}
    return sweep.with_tables(cases=sweep.tables["cases"] | held)


def held_at(whole: Sweep, at: Mapping[str, Any], command: str) -> Sweep:
    """Return the sweep with each axis in `at` held at that value, which need not be on its grid."""
    whole = with_cases_held(whole, at)
    fixed = chosen_values(whole, at, (), command)
    axes = {
        name: {**whole.declared[name].model_dump(), "values": fixed.get(name, values)}
        for name, values in whole.axes.items()
    }
    return whole.with_tables(axes=axes) if at else whole


def uncertain_among(sweep: Sweep, named: Sequence[str], held: Collection[str]) -> list[str]:
    """Return the axes to take the worst case over: those `named`, and the uncertain ones."""
    free = [name for name in sweep.axes if name not in held]
    usual = [name for name in sweep.uncertain if name in free]
    return worst_among(named, usual, free, list(sweep.cases), "a free axis of the sweep")


def operators_at(whole: Sweep, at: Mapping[str, Any]) -> LoopOperators:
    """Return the loop at one point. Axes that neither it nor its signals use may be left out."""
    names = [name for signal in signals_of(whole.analyses).values() for name in signal.names]
    return loop_at(whole, at, names, "operators")[1]


def loop_at(
    whole: Sweep, at: Mapping[str, Any], needed: Collection[str], command: str
) -> tuple[Sweep, LoopOperators]:
    """Return the sweep and the loop at one point, which must fix the loop and the `needed` axes."""
    from ilcsweep._problem.linear_operators import LoopOperators, with_own_gains

    whole = with_cases_held(whole, at)
    chosen = chosen_values(whole, at, whole.sharing.names.union(needed), command)
    sweep = whole.with_tables(axes={k: chosen.get(k, axis[:1]) for k, axis in whole.axes.items()})
    operators = with_own_gains(sweep.loop, Points(sweep.axes, 1))
    if operators.valid is not None:
        raise SweepError(f"{sweep.name}: a coefficient is not finite there. Choose another point.")
    if operators.unstable.any():
        raise SweepError(
            f"{sweep.name}: the feedback loop is unstable there. Choose another point."
        )
    named = {name: sweep.axes[name] for name in chosen} | sweep.cases
    point = {name: float(values[0]) for name, values in named.items()}
    return sweep, LoopOperators(operators, 0, signals_of(sweep.analyses), point)


def chosen_values(
    sweep: Sweep, at: Mapping[str, Any], needed: Collection[str], command: str
) -> dict[str, list[float]]:
    """Return the one value of each axis that is in `at`, or has only one."""
    is_one_case = sweep.has_cases and CASE not in sweep.names
    fixed = {
        name: [number_for(name, at.get(name, values[0]))]
        for name, values in sweep.axes.items()
        if name in at or len(values) == 1 or (name == CASE and is_one_case)
    }
    if sweep.has_cases and CASE in fixed and fixed[CASE][0] not in sweep.axes[CASE]:
        raise SweepError(
            f"--at {CASE} is {fixed[CASE][0]:g}, but the cases are numbered from 0 to "
            f"{len(sweep.axes[CASE]) - 1:,}. Pick one of those."
        )
    if missing := [name for name in sweep.axes if name in needed and name not in fixed]:
        middles = {name: sweep.axes[name][len(sweep.axes[name]) // 2] for name in missing}
        example = " ".join(f"--at {name}={value:.4g}" for name, value in middles.items())
        if command == "operators":
            example = "at=" + json.dumps({k: float(f"{v:.4g}") for k, v in middles.items()})
        raise SweepError(
            f"{command} needs a value for {', '.join(missing)}. Add, for example, {example}."
        )
    return fixed
