"""What `ilcsweep bench` found, as a table and as data."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

#: The power of N that each method's cost tends to. Lanczos's depends on the loop.
_EXPECTED = {"z-direct": 2, "z-fft": 1, "eigen-dense": 3, "eigen-banded": 1}
#: An exponent that falls short of that by this much has not settled.
_SHORT_BY = 0.25


def _too_short(timings: xr.Dataset) -> list[str]:
    exponents = dict(zip(timings["method"].values, timings["exponent"].values, strict=True))
    unsettled = [
        f"{name} ({exponents[name]:.1f}, tending to {power})"
        for name, power in _EXPECTED.items()
        if exponents.get(name, power) < power - _SHORT_BY
    ]
    if not unsettled:
        return []
    return [
        f"The trials are too short for the exponents of {', '.join(unsettled)} to mean much: costs "
        "of lower order still count. Raise --max-samples or --limit, whichever stopped them."
    ]


def _agreement(timings: xr.Dataset) -> str:
    if not timings["compared"].any():
        return "The methods agree with each other to 2e-8."
    return (
        "The z methods agree with each other, and so do the eigen methods, to 2e-8. Of "
        f"{int(timings['compared'].sum()):,} verdicts, the z-domain test is the stricter on "
        f"{int(timings['z_stricter'].sum()):,}."
    )


def in_words(timings: xr.Dataset) -> list[str]:
    def row(label: object, cells: list[str]) -> str:
        return f"{label!s:>9}" + "".join(f"{cell:>15}" for cell in cells)

    loop = timings.attrs.get("loop", "the paper's loop")
    lines = [f"seconds a point, for {loop}", row("N", list(timings["method"].values))]
    for n, times in zip(timings["N"].values, timings["seconds"].values.T, strict=True):
        lines.append(row(n, [f"{time:.3g}" if np.isfinite(time) else "" for time in times]))
    return [
        *lines,
        row("exponent", [f"{value:.2f}" for value in timings["exponent"].values]),
        row("from N", list(map(str, timings["fitted_from"].values))),
        *_too_short(timings),
        _agreement(timings),
        f"on {timings.attrs['hardware']}",
    ]


def as_facts(timings: xr.Dataset) -> dict[str, Any]:
    """Return the attributes, the coordinates and the variables, as `info --json` prints them."""
    arrays = {str(name): array.values.tolist() for name, array in timings.variables.items()}
    return dict(timings.attrs) | arrays
