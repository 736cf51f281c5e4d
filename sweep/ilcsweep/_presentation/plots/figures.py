"""A figure of one stored variable: which dimensions go where, and how much is read."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ilcsweep._common.errors import SweepError
from ilcsweep._common.limits import PANELS
from ilcsweep._presentation.plots import canvas, scales, slices, tracing
from ilcsweep._presentation.plots.bench_figure import draw_timings
from ilcsweep._presentation.plots.saving import PICTURES, save
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.variables import default_variable
from ilcsweep._tasks import tune as tuning
from ilcsweep._tasks.bench.store import MARK
from ilcsweep._tasks.goal import Requirements
from ilcsweep._tasks.selection import (
    axes_of,
    case_names,
    output_file,
    reading,
    require_among,
    select,
    uncertain_axes,
    worst_axes,
)

_MOST_COLUMNS = 4
_MOST_NAMED = 5  # in a panel's title
#: The most cells along each side of a single panel; more would not show.
_CELLS = 1000
#: The most points of a line.
_LINE_POINTS = 20_000
#: The most seconds, by the fixed cost figures, that tracing one boundary on all panels may take.
_TRACING_SECONDS = 3.0
_CURVES = ("theta", "trial", "tracked_trial")  # dimensions along which a variable is drawn


@dataclass(frozen=True)
class Request:
    """What to draw. `mark_best` puts a star on the setting that `tune` chooses."""

    variable: str | None = None
    at: Mapping[str, Any] = field(default_factory=dict)
    worst_over: Sequence[str] = ()
    mark_best: bool = False
    #: A colour map of Matplotlib's, or its name, in place of the variable's own.
    cmap: Any = None


class Shown(NamedTuple):
    """The data in memory; the dimensions to draw (x, then y), and those that make panels."""

    data: xr.Dataset
    name: str
    drawn: list[Any]
    panels: list[Any]
    title: str
    best: Mapping[str, float] | None
    #: The maps that the data were read from, with the axes that were asked for held.
    source: xr.Dataset


def value_of(coordinate: xr.DataArray) -> str:
    value = coordinate.values.item()
    return value if isinstance(value, str) else f"{value:.6g}"


def _setting(name: object, coordinate: xr.DataArray) -> str:
    return f"{name} = {value_of(coordinate)} {coordinate.attrs.get('units', '')}".rstrip()


def _layout(variable: xr.DataArray, axes: list[str]) -> tuple[list[Any], list[Any]]:
    dims = [dim for dim in variable.dims if variable.sizes[dim] > 1]
    along = [dim for dim in dims if dim in _CURVES]
    longest = sorted(set(dims) & set(axes), key=lambda dim: (-variable.sizes[dim], dims.index(dim)))
    drawn = along + [dim for dim in dims if dim in longest[: 2 - len(along)]] or [*axes, *dims][:1]
    if not drawn or drawn[0] == "seed":
        raise SweepError(
            f"{variable.name} is a single point here, so there is no map. Use `ilcsweep check`."
        )
    return drawn, [dim for dim in dims if dim not in drawn]


def _best(maps: xr.Dataset, request: Request) -> Mapping[str, float]:
    axes = maps.attrs["axes"]
    at = {name: value for name, value in request.at.items() if name in axes}
    best = tuning.tune(maps, request.worst_over, at, Requirements(top=1, tie=0))["parameters"]
    if best is None:
        raise SweepError(
            "no setting is safe, so there is no best one to mark. See `ilcsweep tune`."
        )
    return best


def _worst_over(data: xr.Dataset, request: Request) -> list[str]:
    """Choose the axes over which the worst case is taken.

    The uncertain axes are drawn after all, if there is no other to draw along.
    """
    worst_over = worst_axes(data, request.worst_over, uncertain_axes(data))
    if any(data.sizes[name] > 1 for name in axes_of(data) if name not in worst_over):
        return worst_over
    return worst_axes(data, request.worst_over, [])


def read(maps: xr.Dataset, request: Request, most_panels: int, most_cells: int) -> Shown:
    data = select(maps, {key: value for key, value in request.at.items() if key != "p"})
    names, worst_over = list(map(str, data)), _worst_over(data, request)
    name = request.variable or default_variable(names)
    require_among(name, names, "a variable of the store")
    fixed, title = {}, scales.title_of(name, data[name].attrs)
    if "p" in request.at:  # the boundary still needs every p
        fixed["p"] = int(select(data, {"p": request.at["p"]})["p"])
    elif name == "z_peak" and "p" in data.dims:
        fixed["p"], title = -1, "Peak of |F| over frequency, for the whole law"
    variable = data[name].isel(fixed | dict.fromkeys(worst_over, 0), missing_dims="ignore")
    numeric = [axis for axis in axes_of(data) if data[axis].dtype.kind in "iuf"]
    drawn, panels = _layout(variable, [axis for axis in numeric if axis not in worst_over])
    if (count := math.prod(data.sizes[dim] for dim in panels)) > most_panels:
        raise SweepError(
            f"{name} would need {count:,} panels, over {', '.join(map(str, panels))}, and the "
            f"limit is {most_panels:,}. Fix some of those, as in "
            f"--at {panels[0]}={value_of(data[panels[0]][0])}."
        )
    side = (
        math.isqrt(most_cells // count)
        if len(drawn) == 2
        else min(most_cells // count, _LINE_POINTS)
    )
    steps = {dim: -(-data.sizes[dim] // side) for dim in drawn}
    data = data.isel({dim: slice(None, None, step) for dim, step in steps.items()})
    piece = slices.Slice(name, {str(dim): data[dim] for dim in data.dims}, worst_over, fixed)
    with reading():
        for _ in slices.gather(data, piece):
            pass
    kept = piece.result()
    kept = kept.squeeze([dim for dim in kept.dims if kept.sizes[dim] == 1 and dim not in drawn])
    for dim in drawn:
        kept = kept.drop_duplicates(dim).sortby(dim)
    if CASE in panels:
        kept = kept.assign_coords({name: data[name].variable for name in case_names(data)})
    varying = [*worst_over, *drawn, *(case_names(data) if CASE in worst_over else ())]
    held = {k: v for k, v in variable.coords.items() if v.size == 1 and k not in varying}
    remarks = [_setting(k, v) for k, v in held.items() if k != "p" or "p" in request.at]
    remarks += canvas.unjudged(names, name)
    remarks += slices.worst_case_over(worst_over)
    if max(steps.values()) > 1:
        remarks.append(f"1 in {math.prod(steps.values()):,} cells shown")
    title = f"{title}\n{', '.join(remarks)}" if remarks else title
    return Shown(
        kept, name, drawn, panels, title, _best(maps, request) if request.mark_best else None, data
    )


def _new_axes(shown: Shown, new_figure: Callable[..., Any]) -> list[Any]:
    """Lay out the panels.

    With several dimensions of panels, the first goes across and the others down.
    """
    sizes = [shown.data.sizes[dim] for dim in shown.panels]
    count = math.prod(sizes)
    columns = sizes[0] if len(sizes) > 1 else math.ceil(count / math.ceil(count / _MOST_COLUMNS))
    rows = math.ceil(count / columns)
    size = (6.6, 5.4) if count == 1 else (3.4 * columns + 1.2, 2.9 * rows + 1.4)
    figure = new_figure(figsize=size, layout="constrained")
    places = [k % rows * columns + k // rows if len(sizes) > 1 else k for k in range(count)]
    return [figure.add_subplot(rows, columns, place + 1) for place in places]


def _mark(ax: Any, panel: xr.Dataset, shown: Shown) -> canvas.Handles:
    best = shown.best or {}
    is_here = all(best[dim] == panel[dim] for dim in shown.panels if dim in best)
    if not (is_here and all(dim in best for dim in shown.drawn)):
        return {}
    place = [best[dim] for dim in shown.drawn]
    if len(place) == 1:
        return {"best setting": ax.axvline(place[0], color="black", linestyle=":")}
    style = {"markersize": 15, "markeredgecolor": "black", "clip_on": False, "zorder": 9}
    return {"best setting": ax.plot(*place, "w*", **style)[0]}


def _draw(maps: xr.Dataset, request: Request, given: Any, new_figure: Callable[..., Any]) -> Any:
    if MARK in maps.attrs:
        return draw_timings(given or new_figure(layout="constrained").subplots(), maps)
    shown = read(maps, request, PANELS, _CELLS**2)
    data, name, drawn, panels, title, _, source = shown
    sweep = functools.cache(lambda: tracing.sweep_of(source))
    places = itertools.product(*(range(data.sizes[dim]) for dim in panels))
    picks = [dict(zip(panels, place, strict=True)) for place in places]
    axes = _new_axes(shown, new_figure) if given is None else list(np.ravel(given))
    if len(axes) != len(picks):
        raise SweepError(
            f"{name} needs {len(picks)} panels, but ax has {len(axes)}. Give as many, or fix "
            f"{', '.join(map(str, panels)) or 'fewer axes'} with `at`."
        )
    figure = axes[0].figure
    scale = canvas.scale_of(data, name, request.cmap)
    mesh = None
    handles = canvas.Handles()
    for ax, pick in zip(axes, picks, strict=True):
        panel = data.isel(pick)
        if len(drawn) == 1:
            handles |= canvas.draw_line(ax, panel, name, *drawn)
        else:
            others = {
                axis: np.atleast_1d((panel if axis in panels else source)[axis].values)
                for axis in source.attrs["axes"]
            }
            panel = tracing.with_traced(panel, drawn, others, sweep, _TRACING_SECONDS / len(picks))
            mesh, entries = canvas.draw_map(ax, panel, name, drawn[0], drawn[1], scale)
            handles |= entries
        handles |= _mark(ax, panel, shown)
        named = [
            *panels,
            *(name for name in data.coords if name not in data.dims and data[name].ndim),
        ]
        heading = ", ".join(_setting(dim, panel[dim]) for dim in named[:_MOST_NAMED])
        ax.set_title(heading or title, parse_math=False, fontsize="medium")
        if given is None and len(panels) > 1:
            ax.label_outer()
    if mesh is not None and scale is not None:
        canvas.colour_bar(figure, mesh, axes, scale, name, data[name].attrs.get("units", ""))
    if given is None:
        canvas.legend(figure, handles)
        if panels:
            figure.suptitle(title, parse_math=False)
    elif handles:
        axes[0].legend(handles.values(), handles, fontsize="small")
    return axes[0] if len(axes) == 1 else np.array(axes)


def _with_derived_renamed(maps: xr.Dataset, request: Request) -> tuple[xr.Dataset, Request]:
    """Rename a `sigma` or `z_peak` that a user has computed from ours, such as a difference.

    It keeps its name in xarray, but no longer marks a boundary where it crosses 1. Arithmetic drops
    a variable's encoding, and arithmetic between two sweeps drops their fingerprints.
    """
    for name in ("sigma", "z_peak"):
        if name not in maps or maps[name].encoding:
            continue
        has_negatives = bool((maps[name] < 0).any())
        if has_negatives or "fingerprint" not in maps.attrs:
            new_name = f"{name} (signed)" if has_negatives else scales.DERIVED[name]
            derived = (
                maps[name].drop_attrs(deep=False).assign_attrs(long_name=f"derived from {name}")
            )
            maps = maps.drop_vars(name).assign({new_name: derived})
            request = replace(request, variable=new_name) if request.variable == name else request
    return maps, request


def new_figure(**options: Any) -> Any:
    """Make a figure that pyplot knows of, and so can show."""
    from matplotlib import pyplot

    return pyplot.figure(**options)


def plot(maps: xr.Dataset, request: Request, ax: Any) -> Any:
    return _draw(*_with_derived_renamed(maps, request), ax, new_figure)


def save_map(maps: xr.Dataset, request: Request, path: str) -> None:
    with output_file(path, (*PICTURES, ".html")) as draft:
        save(np.ravel(_draw(maps, request, None, Figure))[0].figure, draft)
