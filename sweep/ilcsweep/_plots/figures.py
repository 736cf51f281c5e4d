"""A figure of one stored variable: which dimensions go where, and how much is read."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ilcsweep._errors import SweepError
from ilcsweep._plots import canvas, scales
from ilcsweep._selection import Maps, axes_of, output_file, reading, require_among, select

PICTURES = (".png", ".svg", ".pdf")
DPI = 150
_DEFAULTS = ("region", "sigma", "z_peak", "log_max")
_MOST_PANELS = 24
_CELLS = 1000  # along each side of a single panel; more would not show


def _layout(data: xr.Dataset, name: str) -> tuple[list[Any], list[Any]]:
    """The dimensions to draw (x, then y), and those that make panels."""
    dims = [dim for dim in data[name].dims if data.sizes[dim] > 1]
    dims = [dim for dim in dims if dim != "p" or name != "z_peak"]
    axes = [dim for dim in dims if dim in axes_of(data)]
    along = [dim for dim in dims if dim in ("theta", "trial")]
    longest = sorted(axes, key=lambda dim: -data.sizes[dim])[: 2 - len(along)]
    drawn = along + [dim for dim in axes if dim in longest] or [*axes_of(data), *dims][:1]
    if not drawn or drawn[0] == "seed":
        raise SweepError(
            f"{name} is a single point here, so there is no map. Use `ilcsweep check`."
        )
    panels = [dim for dim in dims if dim not in drawn]
    if (count := math.prod(data.sizes[dim] for dim in panels)) > _MOST_PANELS:
        example = f"--at {panels[0]}={_value(data[panels[0]][0])}"
        raise SweepError(
            f"{name} would need {count:,} panels, over {', '.join(map(str, panels))}, and the "
            f"limit is {_MOST_PANELS}. Fix some of those, as in {example}."
        )
    return drawn, panels


def _value(coordinate: xr.DataArray) -> str:
    value = coordinate.values.item()
    return value if isinstance(value, str) else f"{value:.6g}"


def _worst_peak(whole: xr.Dataset, data: xr.Dataset) -> xr.DataArray:
    """The highest z_peak of any p, whichever p is drawn, read a few p at a time."""
    peaks = data["z_peak"] if "p" in data.dims else whole["z_peak"]
    if "p" not in peaks.dims:
        return peaks
    step = max(1, 20_000_000 * peaks.sizes["p"] // peaks.size)
    parts = (
        peaks.isel(p=slice(k, k + step)).max("p", skipna=False)
        for k in range(0, peaks.sizes["p"], step)
    )
    worst = next(parts)
    for part in parts:
        worst = np.maximum(worst, part)  # type: ignore[assignment]
    return worst


def _read(
    maps: Maps, variable: str | None, at: Mapping[str, Any]
) -> tuple[xr.Dataset, str, list[Any], list[Any], str]:
    """What is needed for the figure, in memory; the variable; its layout; and the title."""
    whole = select(maps, {key: value for key, value in at.items() if key != "p"})
    data = select(whole, {key: value for key, value in at.items() if key == "p"})
    name = variable or next((key for key in _DEFAULTS if key in data), "status")
    require_among(name, list(data.data_vars), "a variable of the store")
    drawn, panels = _layout(data, name)
    side = _CELLS ** (3 - len(drawn)) // math.isqrt(math.prod(data.sizes[dim] for dim in panels))
    steps = {dim: -(-data.sizes[dim] // min(side, 20_000)) for dim in drawn}
    thinned = {dim: slice(None, None, step) for dim, step in steps.items()}
    whole, data = whole.isel(thinned), data.isel(thinned)

    wanted = {name, "status", "sigma", *(["start"] if name == "stop" else [])} & set(
        map(str, data.data_vars)
    )
    title, kept = data[name].attrs.get("long_name", name), data[sorted(wanted)]
    if "z_peak" in data:
        kept["worst_peak"] = _worst_peak(whole, data)
        if name == "z_peak" and "p" in data.dims:
            kept["z_peak"], title = kept["worst_peak"], title + ", worst p" * (data.sizes["p"] > 1)
            kept = kept.drop_vars("p")
    kept = kept.squeeze(
        [dim for dim in kept.dims if kept.sizes[dim] == 1 and dim not in drawn]
    ).load()
    for dim in drawn:
        kept = kept.drop_duplicates(dim).sortby(dim)
    fixed = [
        f"{key} = {_value(value)}" for key, value in kept[name].coords.items() if not value.ndim
    ]
    fixed += [f"1 in {math.prod(steps.values()):,} cells shown"] * (max(steps.values()) > 1)
    title = name if name in ("region", "status") else title
    return kept, name, drawn, panels, title + f"\n{', '.join(fixed)}" * bool(fixed)


def _draw(
    maps: Maps,
    variable: str | None,
    at: Mapping[str, Any],
    given: Any,
    new_figure: Callable[..., Any],
) -> Any:
    with reading():
        data, name, drawn, panels, title = _read(maps, variable, at)
    picks = [
        dict(zip(panels, place, strict=True))
        for place in itertools.product(*(range(data.sizes[dim]) for dim in panels))
    ]
    if given is None:
        columns = min(len(picks), 3 if len(picks) in (3, 5, 6, 9) else 2 if len(picks) <= 4 else 4)
        rows = -(-len(picks) // columns)
        size = (6.6, 5.4) if len(picks) == 1 else (3.6 * columns + 1.2, 3.1 * rows + 1.2)
        figure = new_figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(picks))]
    else:
        axes = list(np.ravel(given))
        if len(axes) != len(picks):
            raise SweepError(
                f"{name} needs {len(picks)} panels, but ax has {len(axes)}. Give as many, or fix "
                f"{', '.join(map(str, panels)) or 'fewer axes'} with `at`."
            )
        figure = axes[0].figure

    scale, mesh, handles = None, None, canvas.Handles()
    if name not in scales.CLASSES:
        ordinary = canvas.cells(data, name, list(data[name].dims))[0]
        scale = scales.scale_for(name, np.ma.compressed(ordinary))
    for ax, pick in zip(axes, picks, strict=True):
        panel = data.isel(pick)
        if len(drawn) == 1:
            handles |= canvas.draw_line(ax, panel, name, *drawn)
        else:
            mesh, entries = canvas.draw_map(ax, panel, name, drawn[0], drawn[1], scale)
            handles |= entries
        heading = ", ".join(f"{dim} = {_value(panel[dim])}" for dim in panels)
        ax.set_title(heading or title, parse_math=False, fontsize="medium")
    if mesh is not None and scale is not None:
        canvas.colour_bar(figure, mesh, axes, scale, name)
    if given is None:
        canvas.legend(figure, handles)
        if panels:
            figure.suptitle(title, parse_math=False)
    elif handles:
        axes[0].legend(handles.values(), handles, fontsize="small")
    return axes[0] if len(axes) == 1 else np.array(axes)


def plot(maps: Maps, variable: str | None, at: Mapping[str, Any], ax: Any) -> Any:
    def new_figure(**options: Any) -> Any:
        from matplotlib import pyplot

        return pyplot.figure(**options)

    return _draw(maps, variable, at, ax, new_figure)


def save_map(maps: Maps, variable: str | None, at: Mapping[str, Any], path: str) -> None:
    with output_file(path, PICTURES) as draft:
        np.ravel(_draw(maps, variable, at, None, Figure))[0].figure.savefig(draft, dpi=DPI)
