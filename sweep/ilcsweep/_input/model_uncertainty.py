"""Whether what a record leaves unsure of the plant could overturn a verdict.

F(z) is taken at some settings from all over the grid, for the best fit and for the other plausible
plants. A doubt counts only at a setting that the best fit would pass.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.arrays import Array
from ilckernels.peaks.spectra import largest_singular_value
from ilcsweep._common.errors import named_bands
from ilcsweep._input.measured import Measured
from ilcsweep._problem.expressions.grid import GridPoints, Values, thinned
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.points import Points
from ilcsweep._problem.sharing import Sharing

_DRAW = "plausible plant"  # an axis whose name no sweep can have
#: The most unit-gain loops that are tried.
_SHAPES = 48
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
    """A trial hardly sees what is slower than itself."""
    lowest = np.pi / min(max(loop.samples or 1000, 8), 10_000)
    theta = np.union1d(np.geomspace(lowest, np.pi, _ANGLES), np.linspace(lowest, np.pi, _ANGLES))
    return np.concatenate([-theta, theta]) if loop.is_complex else theta


def _sizes(loop: Loop, family: Measured, axes: Values, theta: Array) -> tuple[Array, Array, Array]:
    """abs(F), (setting, plant, theta); and the best fit's abs(Q L) and abs(P), with no plant."""
    best = loop.nominal or replace(loop.plant, family=family.along(""))
    model = loop.model or (best if loop.law.uses_model else None)
    loop = replace(
        loop, plant=replace(loop.plant, family=family.along(_DRAW)), model=model, nominal=best
    )
    points, z = (
        Points(loop, {**axes, _DRAW: np.arange(min(family.count, _DRAWS))}),
        np.exp(1j * theta),
    )
    spectra, gains = points.spectra, points.gains[..., None, None, None]
    kept, correction = spectra.terms(z)
    sizes = largest_singular_value(kept[:, None] - gains * correction[:, None])
    sizes[points.unstable] = np.inf
    plant = np.abs(spectra.plant.at(z)).max(axis=(2, 3))[:, None] + 1e-300
    law = np.abs(gains[..., 0, 0]) * np.abs(correction).max(axis=(2, 3))[:, None] / plant
    each = (points.as_given(np.broadcast_to(x, sizes.shape)) for x in (sizes, law, plant))
    sizes, law, plant = (x.reshape(-1, *x.shape[-2:]) for x in each)
    return sizes, law[:, 0], plant[:, 0]


@np.errstate(all="ignore")
def doubts_about_record(loop: Loop, axes: Values) -> list[str]:
    family = loop.plant.family
    if not isinstance(family, Measured) or (family.count < 2 and not family.missing):
        return []
    sharing, theta, key = Sharing(loop), _theta(loop), loop.plant.key
    shapes = {name: values for name, values in axes.items() if name in sharing.shape_names}
    gains = {name: values for name, values in axes.items() if name in sharing.names - set(shapes)}
    thin = thinned(shapes, _SHAPES) | thinned(gains, _GAINS // (loop.inputs * loop.outputs) + 1)
    settings = GridPoints.mesh(thin, thin)
    sizes, law, plant = _sizes(loop, family, thin, theta)
    passes, found = sizes[:, 0].max(axis=1) <= _NEARLY_SAFE, []
    dt = None if loop.dt is None else float(loop.dt({}))
    for low, high in family.missing:
        inside = (np.abs(theta) >= np.pi * low) & (np.abs(theta) <= np.pi * high)
        # There the plant may be anything up to the size that it has anywhere in the band.
        most = plant[:, inside].max(axis=1, keepdims=True, initial=0)
        reach = (sizes[:, 0, inside] + law[:, inside] * most).max(axis=1, initial=0) * passes
        if np.nanmax(reach) > 1 + _RISE:
            found.append(
                f"the law learns{settings.place(int(np.nanargmax(reach)))} in the band from "
                f"{named_bands([(low, high)], dt)}, of which the record of {key} says nothing. "
                "Filter below that band, or record with an input that covers it."
            )
    rise = np.nan_to_num(sizes.max(axis=1) - np.maximum(sizes[:, 0], 1)) * passes[:, None]
    if not family.axis and rise.max() > _RISE:
        row, at = np.unravel_index(rise.argmax(), rise.shape)
        fit = "" if family.is_rational else f'{key}.fit = "auto" and '
        found.append(
            f"the record leaves {key} too unsure for some verdicts:{settings.place(int(row))} "
            f"abs(F) is {sizes[row, 0, at]:.3g} for the best estimate, and up to "
            f"{sizes[row, :, at].max():.3g} for others that the record allows. Set {fit}"
            f"{key}.plausible = {_SUGGESTED}, and tune will choose a setting that is safe for all."
        )
    return found[:2]
