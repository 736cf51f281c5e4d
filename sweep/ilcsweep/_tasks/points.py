"""Results at a list of points.

The list is one more axis, along which each of its columns is looked up, as the names of [cases]
are. So its points are checked, cut into batches and spread over workers as any others.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._engine import runner
from ilcsweep._engine.setup import Options
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.tables.axes import listed_values
from ilcsweep._store import lifecycle
from ilcsweep._store.layout import attributes_of, description
from ilcsweep._tasks.selection import require_among

POINT = "point"


def free_name(name: str, sweep: Sweep) -> str:
    """Return a name for a new dimension. An axis that has it already keeps it."""
    while name in sweep.axes or name in sweep.cases:
        name += "_"
    return name


def _columns(sweep: Sweep, points: Any) -> dict[str, Array]:
    if not hasattr(points, "keys") or not len(points.keys()):
        raise SweepError(
            f"points is {shown(points)}, but must be a dict or a DataFrame with a column of values "
            'for some axes, such as {"g": [0.5, 0.7]}.'
        )
    columns = {}
    for name in points.keys():  # noqa: SIM118 (a Series iterates over its values)
        require_among(name, [*sweep.axes, *sweep.cases], "an axis of the sweep")
        given = points[name]
        values = given if isinstance(given, list | tuple) or np.ndim(given) else [given]
        columns[name] = listed_values(values, f"points.{name}", "a column of numbers")
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(values):,}" for name, values in columns.items())
        raise SweepError(
            f"the columns of points differ in length: {lengths}. Give each a value for every point."
        )
    if sweep.has_cases and not np.isin(columns.get(CASE, 0), sweep.axes[CASE]).all():
        raise SweepError(
            f"points.{CASE} must hold numbers of cases, from 0 to {len(sweep.axes[CASE]) - 1:,}."
        )
    return columns


def evaluate_points(sweep: Sweep, points: Any, options: Options) -> xr.Dataset:
    """Return the sweep's variables along `point`, and along any axes that the list leaves out."""
    columns, dim = _columns(sweep.requiring_analyses(), points), free_name(POINT, sweep)
    count = len(next(iter(columns.values())))
    limits.require(count, limits.AXIS_LENGTH, "the number of points", "Use fewer.")
    # No lookup can stand for an axis that picks a case or a record, so each value has its own list.
    picking = (sweep.record_axes | ({CASE} if sweep.has_cases else set())) & set(columns)
    picks, group = Points(columns, count).distinct(picking)
    parts, totals = [], Counter[str]()
    for k in range(picks.count):
        rows = np.flatnonzero(group == k)
        held = {name: values[k : k + 1] for name, values in picks.values.items()}
        listed = {name: values[rows] for name, values in columns.items() if name not in held}
        part = sweep.with_list(dim, rows, listed, held)
        maps, tally = runner.compute(part, options)
        totals.update(tally)
        parts.append(_as_dataset(part, maps).squeeze(list(held), drop=True))
    whole = parts[0]
    if len(parts) > 1:  # whose histories may differ in length
        fills = {name: variable.fill for name, variable in sweep.variables.items()}
        whole = xr.concat(parts, dim, "all", "minimal", "override", fill_value=fills, join="outer")
        whole = whole.sortby(dim)
    if CASE in picking:
        of_cases = {name: values[columns[CASE].astype(int)] for name, values in sweep.cases.items()}
        columns = of_cases | columns
    labels = sweep.coordinates
    coordinates = {k: (dim, values, labels[k].attributes) for k, values in columns.items()}
    whole = whole.assign_coords({dim: np.arange(count), **coordinates})
    axes = list(whole["status"].dims)
    attributes = (
        description(sweep) | {"axes": axes, "columns": list(columns)} | lifecycle.provenance(totals)
    )
    return whole.assign_attrs(attributes)


def _as_dataset(sweep: Sweep, maps: Mapping[str, Array]) -> xr.Dataset:
    variables = {
        name: ((*sweep.axes, *variable.dims), maps[name], attributes_of(name, variable))
        for name, variable in sweep.variables.items()
    }
    coordinates = {
        name: (label.dim or name, label.values, label.attributes)
        for name, label in sweep.coordinates.items()
    }
    return xr.Dataset(variables, coordinates)
