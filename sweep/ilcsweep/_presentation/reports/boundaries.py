"""Traced boundaries, in words."""

from __future__ import annotations

import math

import xarray as xr

from ilcsweep._common.errors import counted, listed
from ilcsweep._tasks.boundary.plane import Boundary
from ilcsweep._tasks.boundary.trace import MARK, by_test

TITLES = {"zdomain": "the z-domain test", "sigma": "sigma <= 1", "rho": "rho < 1"}


def extent(boundary: Boundary) -> str:
    area = "" if math.isnan(boundary.area) else f", an area of {boundary.area:.4g}"
    return f"{boundary.share:.1%} of the box{area}"


def setting(traced: xr.Dataset) -> str:
    """Return words to follow a heading, on the axes that are held or taken at their worst."""
    held = listed({str(name): float(value) for name, value in traced.coords.items()})
    worst = " and ".join(traced.attrs["worst_over"].split())
    return f", at {held}" * bool(held) + f", for every {worst}" * bool(worst)


def in_words(traced: xr.Dataset) -> list[str]:
    names, digits = traced.attrs[MARK].split(), round(-math.log10(traced.attrs["tolerance"]))
    lines = [f"Over {' and '.join(names)}{setting(traced)}:"]
    for test, boundary in by_test(traced).items():
        if len(names) == 1:
            parts = [f"from {a:.{digits}g} to {b:.{digits}g}" for (a,), (b,) in boundary.curves]
        else:
            points = sum(map(len, boundary.curves))
            parts = [f"{counted(len(boundary.curves), 'curve')} of {counted(points, 'point')}"]
        where = f" ({', '.join(parts)})" if boundary.curves else ""
        lines.append(f"  {TITLES[test]} holds in {extent(boundary)}{where}")
    return [
        *lines,
        "An island or a gap that is smaller than a cell of the sweep's grid can be missed.",
    ]
