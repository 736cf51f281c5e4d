"""Whether what a record leaves uncertain of the plant could overturn a verdict.

F(z) is taken at some settings from all over the grid, for the best fit and for the other plausible
plants. A doubt counts only at a setting that the best fit would pass.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import named_bands
from ilcsweep._input.measured import Measured
from ilcsweep._problem.analyses.frequency_details import LoopSizes
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._problem.expressions.grid import Points, Values, thinned
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.problem import Problem

_DRAW = "plausible plant"  # an axis whose name no sweep can have
#: The most unit-gain loops that are tried.
_UNIT_LOOPS = 48
#: The most gains that are tried for each.
_GAINS = 16
#: The most plausible plants that are tried.
_DRAWS = 17
#: The number of frequencies, on each of a linear and a logarithmic scale.
_ANGLES = 64
#: A setting whose abs(F) is at most this may be safe in a finite trial.
_NEARLY_SAFE = 1.03
#: A rise of abs(F) by this much is worth a warning.
_RISE = 0.04
_SUGGESTED = 32


def _theta(loop: Loop) -> Array:
    """Choose the frequencies to look at. A trial hardly sees what is slower than itself."""
    lowest = np.pi / min(max(loop.samples or 1000, 8), 10_000)
    theta = np.union1d(np.geomspace(lowest, np.pi, _ANGLES), np.linspace(lowest, np.pi, _ANGLES))
    return np.concatenate([-theta, theta]) if loop.is_complex else theta


def _sizes(problem: Problem, plants: Measured, axes: Values, theta: Array) -> list[Array]:
    """Return abs(F) as (setting, plant, theta); and the best estimate's abs(Q L) and abs(P), each
    as (setting, theta)."""
    loop = problem.loop
    best = loop.nominal or replace(loop.plant, system=plants.along(""))
    loop = replace(
        loop,
        plant=replace(loop.plant, system=plants.along(_DRAW)),
        model=loop.model or (best if loop.uses_model else None),
        nominal=best,
    )
    grid = {**axes, _DRAW: np.arange(min(plants.count, _DRAWS))}
    values = evaluate(replace(problem, loop=loop), grid, {"sizes": LoopSizes(theta)}).values
    sizes = (values[name] for name in ("map_size", "law_size", "plant_size"))
    of_map, of_law, of_plant = (size.reshape(-1, *size.shape[-2:]) for size in sizes)
    return [of_map, of_law[:, 0], of_plant[:, 0]]


@np.errstate(all="ignore")
def warnings_about_record(problem: Problem) -> list[str]:
    """Return warnings of any verdicts that the uncertainty of a measured plant could overturn."""
    problem = replace(problem, loop=problem.loop.frozen(0.5))
    loop, axes, family = problem.loop, problem.axes, problem.loop.plant.system
    if not isinstance(family, Measured) or (family.count < 2 and not family.missing):
        return []
    sharing, theta, key = problem.sharing, _theta(loop), loop.plant.table
    unit_loops = {name: values for name, values in axes.items() if name in sharing.unit_loop_names}
    gains = {
        name: values for name, values in axes.items() if name in sharing.names - set(unit_loops)
    }
    thin = thinned(unit_loops, _UNIT_LOOPS) | thinned(
        gains, _GAINS // (loop.inputs * loop.outputs) + 1
    )
    settings = Points.mesh(thin, thin)
    sizes, law, plant = _sizes(problem, family, thin, theta)
    passes, warnings = sizes[:, 0].max(axis=1) <= _NEARLY_SAFE, []
    dt = None if loop.dt is None else float(loop.dt({}))
    for low, high in family.missing:
        inside = (np.abs(theta) >= np.pi * low) & (np.abs(theta) <= np.pi * high)
        # There the plant may be anything up to the size that it has anywhere in the band.
        largest = plant[:, inside].max(axis=1, keepdims=True, initial=0)
        reach = (sizes[:, 0, inside] + law[:, inside] * largest).max(axis=1, initial=0) * passes
        if np.nanmax(reach) > 1 + _RISE:
            remedy = "Filter below that band, or record" if low else "Record"
            warnings.append(
                f"the law learns{settings.place(int(np.nanargmax(reach)))} in the band from "
                f"{named_bands([(low, high)], dt)}, of which the record of {key} says nothing. "
                f"{remedy} with an input that covers it."
            )
    rise = np.nan_to_num(sizes.max(axis=1) - np.maximum(sizes[:, 0], 1)) * passes[:, None]
    if not family.axis and rise.max() > _RISE:
        row, at = np.unravel_index(rise.argmax(), rise.shape)
        fit = "" if family.is_rational else f'{key}.fit = "auto" and '
        warnings.append(
            f"the record leaves {key} too uncertain for some verdicts:{settings.place(int(row))} "
            f"abs(F) is {sizes[row, 0, at]:.3g} for the best estimate, and up to "
            f"{sizes[row, :, at].max():.3g} for others that the record allows. Set {fit}"
            f"{key}.plausible = {_SUGGESTED}, and tune will choose a setting that is safe for all."
        )
    return warnings[:2]
