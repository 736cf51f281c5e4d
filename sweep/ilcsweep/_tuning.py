"""The setting with the fastest guaranteed contraction, found a tile at a time."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ilckernels.arrays import UNITY
from ilcsweep._errors import SweepError, SweepWarning
from ilcsweep._selection import Maps, axes_of, boxes, reading, require_among, select
from ilcsweep._status import Status


def _contraction(part: xr.Dataset) -> xr.DataArray:
    """The most that a trial can multiply the error's norm by; inf where that is not known."""
    if "sigma" in part:
        bound, doubt = part["sigma"] ** 0.5, Status.sigma_doubtful
    else:
        peaks = part["z_peak"]
        bound, doubt = (
            peaks.max("p", skipna=False) if "p" in peaks.dims else peaks,
            Status.z_peak_doubtful,
        )
    return bound.where(part["status"] & int(doubt | Status.not_finite) == 0).fillna(np.inf)


def tune(maps: Maps, worst_over: Sequence[str], at: Mapping[str, Any]) -> dict[str, Any]:
    data = select(maps, at)
    if "sigma" not in data and "z_peak" not in data:
        raise SweepError(
            "a guarantee needs sigma or z_peak. Add [eigen] or [zdomain] to the sweep."
        )
    if "p" in at:
        raise SweepError("a guarantee needs every p. Leave out --at p.")
    axes, measure = axes_of(data), "sigma" if "sigma" in data else "z_peak"
    worst_over = list(dict.fromkeys(name for names in worst_over for name in names.split(",")))
    for name in worst_over:
        require_among(name, axes, "a free axis of the store")
    tile = dict(zip(data.attrs["axes"], data.attrs["tile"], strict=True))
    free = {name: tile[name] for name in axes if name not in worst_over}
    uncertain = {name: tile[name] for name in worst_over}

    best, where, unfinished = np.inf, None, False
    with reading():
        for box in boxes(data, free):
            worst: Any = 0
            for inner in boxes(data, uncertain):
                part = data[[measure, "status"]].isel(box | inner).load()
                unfinished |= bool((part["status"] < 0).any())
                worst = np.maximum(
                    worst, _contraction(part).max(worst_over).transpose(*free).values
                )
            if worst.min() < best:
                place = np.unravel_index(worst.argmin(), worst.shape)
                best, where = (
                    float(worst.min()),
                    {k: box[k].start + i for k, i in zip(free, place, strict=True)},
                )
        if unfinished:
            message = (
                "the store is not finished, so only the settings that are complete were compared."
            )
            warnings.warn(message, SweepWarning, stacklevel=2)
        answer = {
            "measure": measure,
            "worst_over": worst_over,
            "monotonic": best <= math.sqrt(UNITY),
            "parameters": None,
            "contraction": best,
            "trials_to_tenth": _trials_to_tenth(best),
        }
        return answer if where is None else answer | _details(data.isel(where), uncertain)


def _trials_to_tenth(contraction: float) -> int | None:
    if contraction >= 1 - 1e-12:
        return None
    return max(math.ceil(math.log(0.1) / math.log(contraction)), 1) if contraction else 1


def _details(setting: xr.Dataset, uncertain: Mapping[str, int]) -> dict[str, Any]:
    """The chosen parameters, where their worst case lies, and their largest residual."""
    worst, residual, doubtful = (-1.0, dict[str, float]()), -np.inf, False
    for box in boxes(setting, uncertain):
        part = setting.isel(box)
        bound = _contraction(part)
        at = bound.isel(
            dict(zip(bound.dims, np.unravel_index(bound.values.argmax(), bound.shape), strict=True))
        )
        worst = max(
            worst,
            (float(at), {name: float(at[name]) for name in uncertain}),
            key=lambda pair: pair[0],
        )
        if "residual" in part:
            residual = float(np.maximum(residual, part["residual"].values.max()))
            doubtful |= bool((part["status"] & int(Status.residual_doubtful)).any())
    names = [
        name for name in setting.attrs["axes"] if name in setting.coords and name not in uncertain
    ]
    details = {"parameters": {name: float(setting[name]) for name in names}, "worst_case": worst[1]}
    return details | (
        {"residual": math.nan if doubtful else residual} if "residual" in setting else {}
    )


def in_words(best: Mapping[str, Any]) -> list[str]:
    def listed(values: Mapping[str, float]) -> str:
        return (
            ", ".join(f"{name} = {value:.6g}" for name, value in values.items()) or "the only one"
        )

    scope = f" for every {' and '.join(best['worst_over'])}" * bool(best["worst_over"])
    if best["parameters"] is None:
        return [f"No setting is monotonic{scope}: none has a finite, sound bound."]
    by = "sqrt(sigma)" if best["measure"] == "sigma" else "by the z-domain test alone"
    bound = f"A trial multiplies the error's norm by at most {best['contraction']:.6g} ({by})"
    bound += f", in the worst case, {listed(best['worst_case'])}." if best["worst_over"] else "."
    if best["trials_to_tenth"] is None:
        fault = "is sure to shrink the error" if best["monotonic"] else "is monotonic"
        return [f"No setting {fault}{scope}. The nearest is {listed(best['parameters'])}.", bound]
    lines = [f"Best setting{scope}: {listed(best['parameters'])}", bound]
    if "residual" not in best:
        return [*lines, f"Trials for a tenfold drop in error: {best['trials_to_tenth']:,}"]
    return [
        *lines,
        "Trials for a tenfold drop in the error's distance from its fixed point: "
        f"{best['trials_to_tenth']:,}",
        f"Residual error left by the filter: {best['residual']:.4g} of the seed's norm",
    ]
