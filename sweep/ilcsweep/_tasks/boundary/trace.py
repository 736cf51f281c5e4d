"""The boundaries of the three tests, over the axes that a user leaves free."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ilckernels.arrays import UNITY, Array
from ilcsweep._common.errors import SweepError, SweepWarning, counted, shown
from ilcsweep._engine import plan, runner
from ilcsweep._engine.setup import Options
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem import assess
from ilcsweep._problem.expressions.grid import is_geometric
from ilcsweep._problem.expressions.parser import is_number
from ilcsweep._problem.status import Status
from ilcsweep._store.tiling import Tiling
from ilcsweep._tasks.boundary.plane import Boundary, Plane, Ratio
from ilcsweep._tasks.narrow import held_at, uncertain_among
from ilcsweep._tasks.points import POINT, free_name

#: The attribute that marks a dataset of curves. It has the names of the axes that they run over.
MARK = "boundary_of"
_FINEST = 1e-12
_COARSEST = 0.01
#: Progress is shown for a grid that takes a core longer than this.
_LONG_SECONDS = 10


def _of_rho(results: Mapping[str, Array]) -> Array:
    """Return rho, moved to the side of 1 on which `region` has decided that it lies."""
    rho = np.fmin(results["rho"], np.sqrt(results["sigma"]))
    converges = results["region"] > assess.DIVERGENT
    return np.where(converges, np.minimum(rho, 1), np.maximum(rho, UNITY**2))


#: For each test: its ratio, the table that gives that, and the doubt that can change its verdict.
TESTS: dict[str, tuple[Ratio, str, Status]] = {
    "zdomain": (lambda results: results["z_peak"].max(axis=-1), "zdomain", Status.z_peak_doubtful),
    "sigma": (lambda results: results["sigma"], "eigen", Status.sigma_doubtful),
    "rho": (_of_rho, "eigen", Status.rho_doubtful),
}


def plane_of(sweep: Sweep, names: Sequence[str], test: str) -> Plane:
    """Return a test over some axes, with only the analysis that it needs."""
    ratio, key, _ = TESTS[test]
    table = dict(sweep.tables.get(key, {}))
    if key == "eigen":  # a loose tolerance would only slow the root finding down
        table = {"method": table.get("method", "auto"), "radius": test == "rho"}
    else:
        table |= {"response": False, "parseval": []}
    sweep = sweep.with_tables(**{key: table})
    sweep.analyses[
        key
    ].saving = None  # all of it is needed, so there is no advice on leaving any out
    return Plane(replace(sweep, analyses={key: sweep.analyses[key]}), names, ratio)


def _free_axes(sweep: Sweep, worst_over: Sequence[str]) -> list[str]:
    names = [k for k, axis in sweep.axes.items() if k not in worst_over and np.ptp(axis) > 0]
    if not names:
        remedy = "Use --worst-over none." if worst_over else "Give an axis a range."
        raise SweepError(f"{sweep.name}: no axis is left to trace a boundary along. {remedy}")
    if len(names) > 2:
        shortest = sorted(names, key=lambda name: -len(sweep.axes[name]))[2:]
        middles = {name: sweep.axes[name][len(sweep.axes[name]) // 2] for name in shortest}
        example = " ".join(f"--at {name}={value:.4g}" for name, value in middles.items())
        raise SweepError(
            f"{sweep.name}: a boundary runs over two axes, but {', '.join(names)} are free. Fix "
            f"the others, as with {example}, or name them with --worst-over."
        )
    return names


def _tests(sweep: Sweep, test: Any) -> list[str]:
    if test is None or (isinstance(test, list | tuple) and not test):
        has_sigma = "eigen" in sweep.analyses or "zdomain" not in sweep.analyses
        return ["sigma" if has_sigma and sweep.loop.samples else "zdomain"]
    tests = list(test) if isinstance(test, list | tuple) else [test]
    for name in tests:
        if not isinstance(name, str) or name not in TESTS:
            raise SweepError(f'--test is {shown(name)}, but must be "zdomain", "sigma" or "rho".')
    return list(dict.fromkeys(tests))


def _traced(plane: Plane, test: str, tolerance: float, progress: bool) -> Boundary:
    is_long = plan.rough_seconds(plane.sweep, Tiling(*[plane.sweep.shape] * 2)) > _LONG_SECONDS
    results = runner.compute(plane.sweep, Options(backend="cpu", progress=progress and is_long))[0]
    if undecided := int(assess.is_in_doubt(results, TESTS[test][2]).sum()):
        message = (
            f"rounding leaves the verdict by {test} in doubt at {counted(undecided, 'point')} of "
            "the grid, so the boundary may be wrong there. A run of the sweep shows where."
        )
        warnings.warn(message, SweepWarning, stacklevel=4)
    return plane.trace(plane.on_grid(plane.heights_of(results)), tolerance)


def boundary(
    whole: Sweep, test: Any, at: Mapping[str, Any], worst_over: Sequence[str], tolerance: float,
    progress: bool = False,
) -> xr.Dataset:  # fmt: skip
    """Trace the boundary of a test, or of each of a list of them."""
    if not (is_number(tolerance, numbers.Real) and _FINEST <= tolerance <= _COARSEST):
        raise SweepError(
            f"--tolerance is {shown(tolerance)}, but must be from {_FINEST:g} to {_COARSEST:g}."
        )
    sweep = held_at(whole, at, "boundary")
    uncertain = uncertain_among(sweep, worst_over, at)
    names, tests = _free_axes(sweep, uncertain), _tests(sweep, test)
    planes = {name: plane_of(sweep, names, name) for name in tests}
    found = {name: _traced(plane, name, tolerance, progress) for name, plane in planes.items()}
    return as_dataset(sweep, names, found, uncertain).assign_attrs(tolerance=tolerance)


def as_dataset(
    sweep: Sweep, names: Sequence[str], found: Mapping[str, Boundary], uncertain: Sequence[str]
) -> xr.Dataset:
    """Put the curves of some tests one after another, along one dimension."""
    curves = [(test, curve) for test, traced in found.items() for curve in traced.curves]
    lengths = np.array([len(curve) for _, curve in curves], int)
    points = np.concatenate([np.zeros((0, len(names))), *(curve for _, curve in curves)])
    dim, labels = free_name(POINT, sweep), sweep.coordinates
    columns: dict[str, Any] = {}
    for name, values in zip(names, points.T, strict=True):
        axis = np.unique(sweep.axes[name])
        box = {"valid_range": axis[[0, -1]], "scale": "log" if is_geometric(axis) else "linear"}
        columns[name] = dim, values, labels[name].attributes | box
    columns[free_name("curve", sweep)] = dim, np.arange(len(curves)).repeat(lengths)
    figures = {k: {"share": traced.share, "area": traced.area} for k, traced in found.items()}
    if len(found) > 1:
        columns[free_name("test", sweep)] = (
            dim,
            np.array([k for k, _ in curves], str).repeat(lengths),
        )
        attributes = {f"{k}_{test}": x for test, each in figures.items() for k, x in each.items()}
    else:
        (attributes,) = figures.values()
    held = {k: axis[0] for k, axis in sweep.axes.items() if k not in (*names, *uncertain)}
    words = {MARK: names, "test": list(found), "worst_over": uncertain}
    return xr.Dataset(columns, held, attributes | {k: " ".join(x) for k, x in words.items()})


def by_test(traced: xr.Dataset) -> dict[str, Boundary]:
    """Undo `as_dataset`."""
    names, tests = traced.attrs[MARK].split(), traced.attrs["test"].split()
    curve, *of_test = (traced[name].values for name in traced if name not in names)
    points, found = np.transpose([traced[name].values for name in names]), {}
    for test in tests:
        own, suffix = (curve[of_test[0] == test], f"_{test}") if of_test else (curve, "")
        figures = (traced.attrs[name + suffix] for name in ("share", "area"))
        found[test] = Boundary([points[curve == k] for k in np.unique(own)], *figures)
    return found
