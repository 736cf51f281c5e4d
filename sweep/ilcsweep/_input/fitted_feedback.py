"""A fitted plant under the sweep's controller: its margins, and its plausible plants."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages.responses import multiply
from ilcsweep._common.errors import counted, named_frequency
from ilcsweep._input.measured import Fitted
from ilcsweep._problem.blocks.closed_loop import ClosedLoop
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.expressions.grid import Points, Values, thinned
from ilcsweep._problem.notes import Notes

_SETTINGS_TRIED = 16
_THETA = np.geomspace(1e-5, np.pi, 6000)


def with_stable_cases(plant: Scaled, controller: Scaled, axes: Values, notes: Notes) -> Scaled:
    """Replace the plausible plants that the controller never holds, though it holds the best fit.

    The machine runs under that controller, so it is none of those.
    """
    family = plant.system
    if not (isinstance(family, Fitted) and family.axis):
        return plant
    loop, picking = (
        ClosedLoop(plant.frozen(0), controller, "input"),
        [family.choice.axis, family.axis],
    )
    others = {name: values for name, values in axes.items() if name in loop.names - set(picking)}
    every = {family.choice.axis: np.array(family.choice.values)} if family.choice.axis else {}
    grid = every | {family.axis: np.arange(family.count)} | thinned(others, _SETTINGS_TRIED)
    at = Points.mesh(grid, grid)
    is_algebraic = loop.plant.at(at).answers_at_once() & controller.at(at).answers_at_once()
    unstable = loop.process(at).unstable | is_algebraic
    unstable = unstable.reshape(len(family.records), family.count, -1)
    is_out: Any = (unstable | unstable[:, :1]).all(axis=2) & ~unstable[:, :1].all(axis=2)
    if not is_out.any() or family.axis in controller.names:
        return plant
    rows = np.arange(is_out.size).reshape(is_out.shape)
    for of_record, out in zip(rows, is_out, strict=True):
        of_record[out] = np.resize(of_record[~out][::-1], out.sum())
    notes.facts.append(
        f"the controller could not run with {counted(int(is_out.sum()), 'plausible plant')}, "
        "which the machine therefore is not; others stand in their place"
    )
    notes.corrected.append("drew plausible plants that the feedback rules out")
    return replace(plant, system=family.taking(rows.ravel()))


@np.errstate(all="ignore")
def margins(plant: Scaled, controller: Scaled, axes: Values, dt: float | None) -> list[str]:
    """Describe the feedback round a fitted plant, in the middle of the grid."""
    if not isinstance(plant.system, Fitted):
        return []
    loop = ClosedLoop(replace(plant, system=plant.system.along("")), controller, "input")
    at = Points.mesh({name: x[len(x) // 2 :][:1] for name, x in axes.items()}, loop.names)
    subject = f"the feedback round the fitted plant{at.place(0)}"
    if loop.process(at).unstable.any():
        return [
            f"{subject} is unstable. If the machine runs under that controller, the fit is wrong: "
            "look at it with --dry-run --draw"
        ]
    theta = np.concatenate([-_THETA[::-1], _THETA]) if loop.is_complex else _THETA
    g, c = (part.at(at).evaluate(np.exp(1j * theta)[None]) for part in (loop.plant, controller))
    open_loop = multiply(g, c)[0]
    distance = np.linalg.svd(np.nan_to_num(np.eye(g.shape[2]) + open_loop), compute_uv=False)[:, -1]

    def least(name: str, values: Array, where: Array, unit: str) -> list[str]:
        if not len(rows := np.flatnonzero(where)):
            return []
        row = rows[np.abs(values[rows]).argmin()]
        return [f"{name} of {values[row]:.3g}{unit} at {named_frequency(theta[row], dt)}"]

    peak = named_frequency(theta[distance.argmin()], dt)
    parts = [f"a peak sensitivity of {1 / distance.min():.3g} at {peak}"]
    if plant.channels == (1, 1):
        gain, degrees = 20 * np.log10(np.abs(open_loop.ravel())), np.angle(-open_loop.ravel(), True)
        crosses_one, turns = (np.diff(x > 0, append=x[-1] > 0) for x in (gain, degrees))
        turns[-1] = True  # where a real loop is real
        parts += least("a phase margin", np.abs(degrees), crosses_one, " degrees")
        parts += least("a gain margin", -gain, turns & (np.abs(degrees) < 90) & (gain < 0), " dB")
    return [f"{subject} has {', '.join(parts)}"]
