"""Drawing one panel of one variable: a map over two dimensions, or a line over one."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import contourpy
import numpy as np
import xarray as xr
from matplotlib import colormaps, colors, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy.ndimage import maximum_filter, minimum_filter

from ilckernels.arrays import UNITY, Array
from ilcsweep._common.errors import SweepError, shown, suggestion
from ilcsweep._presentation.plots import scales
from ilcsweep._presentation.plots.scales import CLASSES, LOGARITHMIC, RATIOS, Scale
from ilcsweep._problem import assess
from ilcsweep._problem.expressions.grid import is_geometric
from ilcsweep._problem.status import VERDICT_DOUBT
from ilcsweep._problem.variables import described

#: Legend entries by label, so that panels share them.
Handles = dict[str, Any]

#: The variable that crosses 1 there, and the line's label, colour and style.
BOUNDARIES = (
    ("sigma", "monotonic boundary (sigma = 1)", "#000000", "solid"),
    ("z_boundary", "boundary of the z-domain test", "#7B1FA2", "dashed"),
)
_NOT_SAFE = {"sigma": "not safe: sigma > 1", "z_boundary": "fails the z-domain test"}
#: The logarithm of a ratio is clipped to this, so that a curve does not hug the nearer node.
_STEEPEST = 3
#: A ratio whose logarithm is this small is at 1.
_RESTS = 1e-9


def grid(data: xr.Dataset, name: str, like: xr.DataArray) -> Array:
    return np.asarray(data[name].broadcast_like(like).transpose(*like.dims).values)


def cells(
    data: xr.Dataset, name: str, dims: list[Any]
) -> tuple[Array, list[tuple[str, str, Array]]]:
    """Return the ordinary values, masked elsewhere, and the special cells; laid out along
    `dims`."""
    like = data[name].transpose(*dims)
    values, status = like.values.astype(float), grid(data, "status", like)
    start = grid(data, "start", like) if name == "stop" and "start" in data else None
    special = scales.special_cells(name, values, status, start)
    if name in ("status", VERDICT_DOUBT):
        values = np.minimum(values, 2)
    hidden = np.logical_or.reduce([np.zeros(values.shape, bool), *(where for *_, where in special)])
    return np.ma.masked_array(values, hidden), special


def classes_of(name: str, values: Array) -> list[tuple[str, str, Array]]:
    """Return the label, the colour and the cells of each class of a variable."""
    return [
        (*look, np.ma.filled(values == key, False)) for key, look in CLASSES.get(name, {}).items()
    ]


def doubtful(data: xr.Dataset, name: str, dims: list[Any]) -> Array:
    status = grid(data, "status", data[name].transpose(*dims))
    return (status > 0) & (status & (described(name).doubt or 0) > 0)


def unsafe(data: xr.Dataset, name: str, dims: list[Any]) -> tuple[str, Array] | None:
    """Find the cells of an outcome's map that are not safe, or return None if there are none.

    Returns the legend's words for them, and the cells as stretches along the last dimension, each
    (row, first, beyond the last).
    """
    test = next((test for test in _NOT_SAFE if test in data), None)
    if test is None or not described(name).is_outcome:
        return None
    fails = np.atleast_2d(assess.fails(grid(data, test, data[name].transpose(*dims))))
    rows, columns = np.nonzero(np.diff(fails, prepend=False, append=False))
    return (_NOT_SAFE[test], np.c_[rows[::2], columns.reshape(-1, 2)]) if len(rows) else None


def unjudged(names: Collection[Any], name: str) -> list[str]:
    """Return a remark for the title, if the map of an outcome cannot show where it is not safe."""
    is_judged = not described(name).is_outcome or "sigma" in names or "z_peak" in names
    return [] if is_judged else ["safety is not judged without [eigen] or [zdomain]"]


def _hatch(ax: Axes, marked: tuple[str, Array] | None, x: Array, y: Array | None) -> Handles:
    """Hatch some cells.

    `x` and `y` are the cells' edges. With no `y`, the hatching fills the height.
    """
    if marked is None:
        return {}
    label, (row, first, stop) = marked[0], marked[1].T
    where = ax.get_xaxis_transform() if y is None else ax.transData
    y = np.array([0, 1]) if y is None else y
    corners = np.array([x[[first, stop, stop, first]], y[[row, row, row + 1, row + 1]]]).T
    style: dict[str, Any] = {"hatch": "///", "edgecolor": scales.RED, "fill": False, "linewidth": 0}
    ax.add_artist(PathPatch(Path.make_compound_path_from_polys(corners), transform=where, **style))
    return {label: Patch(**style)}


def on_scale(name: str, values: Array) -> Array:
    return np.ma.maximum(values, 1e-300) if name in LOGARITHMIC else values


def scale_of(data: xr.Dataset, name: str, cmap: Any = None) -> Scale | None:
    """Return a variable's colour scale, with any colour map of the user's. A class has none."""
    if name in CLASSES:
        if cmap is not None:
            raise SweepError(
                f"{name} has a fixed colour for each class, so it takes no colour map. Name "
                "another variable, such as sigma."
            )
        return None
    scale = scales.scale_for(name, np.ma.compressed(cells(data, name, list(data[name].dims))[0]))
    if cmap is not None and not isinstance(cmap, colors.Colormap) and cmap not in list(colormaps):
        hint = suggestion(str(cmap), colormaps) or ' Try "viridis".'
        raise SweepError(f"{shown(cmap)} is not one of Matplotlib's colour maps.{hint}")
    return scale if cmap is None else replace(scale, cmap=colormaps.get_cmap(cmap))


def label_of(coordinate: xr.DataArray) -> str:
    label = coordinate.attrs.get("long_name", coordinate.name)
    unit = coordinate.attrs.get("units")
    return f"{label} ({unit})" if unit else str(label)


def _label_axis(ax: Axes, side: str, coordinate: xr.DataArray) -> Array:
    """Label one side, and return the edges of its cells."""
    values = coordinate.values.astype(float)
    getattr(ax, f"set_{side}label")(label_of(coordinate), parse_math=False)
    logarithmic = is_geometric(values)
    if logarithmic:
        getattr(ax, f"set_{side}scale")("log")
    elif np.all(values % 1 == 0):
        getattr(ax, f"{side}axis").set_major_locator(ticker.MaxNLocator(integer=True))
    even = np.log(values) if logarithmic else values
    half = np.diff(even) / 2 if len(even) > 1 else np.array([0.5])
    edges = np.concatenate(
        [even[:1] - half[:1], even[:-1] + half[: len(even) - 1], even[-1:] + half[-1:]]
    )
    return np.exp(edges) if logarithmic else edges


def height_over_one(field: Array) -> Array | None:
    """Return a height whose contour of 0 is where a field over (y, x) crosses 1, or None if it does
    not."""
    with np.errstate(all="ignore"):
        height = np.ma.masked_invalid(np.clip(np.log(field / UNITY), -_STEEPEST, _STEEPEST))
    if min(height.shape) < 2 or not height.count() or not height.min() <= 0 < height.max():
        return None
    # On a plateau at exactly 1, the crossing lies somewhere before the next node, so draw it half
    # way. A node at 1 with a neighbour below 1 is no plateau: the curve goes through it.
    filled = height.filled(0)
    is_at_one = np.ma.filled((height <= 0) & (height > -_RESTS), False)
    is_plateau = is_at_one & (minimum_filter(filled, 3) > -_RESTS)
    height[is_plateau] -= maximum_filter(np.maximum(filled, 0), 3)[is_plateau]
    return height


def outline(
    ax: Axes, field: xr.DataArray, label: str, colour: str, style: Any = "solid", width: float = 1.6
) -> Handles:
    """Draw the curve on which `field`, over (y, x), crosses 1.

    Returns its legend entry, if it does.
    """
    if (height := height_over_one(field.values)) is None:
        return {}
    y, x = (field[dim].values for dim in field.dims)
    return draw_curves(ax, contours(x, y, height), label, colour, style, width)


def contours(x: Array, y: Array, height: Array) -> list[Any]:
    """Return the curves on which a height over (y, x) is 0, each as (points, 2)."""
    return list(contourpy.contour_generator(x=x, y=y, z=height).lines(0))


def draw_curves(
    ax: Axes, curves: list[Array], label: str, colour: str, style: Any = "solid", width: float = 1.6
) -> Handles:
    """Draw some curves with a white rim, and return their legend entry if there are any."""
    halo: list[Any] = [patheffects.withStroke(linewidth=width + 1.4, foreground="white")]
    look = {"color": colour, "linestyle": style, "linewidth": width}
    ax.add_collection(LineCollection(curves, path_effects=halo, label=label, **look), autolim=False)
    return {label: Line2D([], [], **look)} if curves else {}


def _boundaries(ax: Axes, data: xr.Dataset, dims: list[Any]) -> Handles:
    handles: Handles = {}
    for name, label, colour, style in BOUNDARIES:
        if name in data.attrs.get("traced", ()):
            handles |= draw_curves(ax, data.attrs["traced"][name], label, colour, style, 1.3)
        elif name in data and set(data[name].dims) == set(dims):
            handles |= outline(ax, data[name].transpose(*dims), label, colour, style, 1.3)
    return handles


def draw_map(
    ax: Axes,
    data: xr.Dataset,
    name: str,
    x: Any,
    y: Any,
    scale: Scale | None,
    boundaries: bool = True,
) -> tuple[Any, Handles]:
    """Draw a map, and return its mesh, for a colour bar, and the legend's entries."""
    values, special = cells(data, name, [y, x])
    edges = _label_axis(ax, "x", data[x]), _label_axis(ax, "y", data[y])
    mesh, classes = None, classes_of(name, values) + special
    if scale is not None:
        clipped = on_scale(name, values)
        mesh = ax.pcolormesh(*edges, clipped, norm=scale.norm, cmap=scale.cmap, rasterized=True)
    if classes:
        codes = np.ma.masked_equal(
            np.select([where for *_, where in classes], range(len(classes)), -1), -1
        )
        palette = colors.ListedColormap([colour for _, colour, _ in classes])
        ax.pcolormesh(
            *edges, codes, cmap=palette, vmin=-0.5, vmax=len(classes) - 0.5, rasterized=True
        )
    handles: Handles = {
        label: Patch(facecolor=colour, edgecolor="#444444") for label, colour, _ in classes
    }
    rows, columns = np.nonzero(doubtful(data, name, [y, x]))
    if len(rows):
        spots = data[x].values[columns], data[y].values[rows]
        handles["doubtful"] = ax.scatter(*spots, s=3, c="#333333", linewidths=0, rasterized=True)
    if boundaries:
        handles |= _hatch(ax, unsafe(data, name, [y, x]), *edges)
        handles |= _boundaries(ax, data, [y, x])
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    return mesh, handles


def draw_line(ax: Axes, data: xr.Dataset, name: str, x: Any) -> Handles:
    values, special = cells(data, name, [x])
    edges, handles = _label_axis(ax, "x", data[x]), dict[str, Any]()
    test, label = (
        ("sigma", "monotonic") if "sigma" in data else ("z_boundary", "passes the z-domain test")
    )
    if test in data and data[test].dims == (x,):
        special = [(label, "#D6ECF9", assess.passes(data[test].values)), *special]
    for label, colour, where in special:
        alpha = 0.3 if colour == "#000000" else 0.8
        stretches = np.flatnonzero(np.diff(where, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in stretches:
            handles[label] = ax.axvspan(
                edges[start], edges[stop], color=colour, alpha=alpha, linewidth=0
            )
    handles |= _hatch(ax, unsafe(data, name, [x]), edges, None)
    style = "steps-mid" if name in (*CLASSES, *scales.COUNTS) else "default"
    ax.plot(
        data[x].values,
        values,
        color=scales.BLUE,
        drawstyle=style,
        marker="." if len(values) < 60 else "",
    )
    if name in CLASSES:
        ax.set_yticks(list(CLASSES[name]), [label for label, _ in CLASSES[name].values()])
    else:
        ax.set_ylabel(scales.label_of_bar(name, data[name].attrs), parse_math=False)
    if name in LOGARITHMIC and np.ma.filled(values > 0, False).any():
        ax.set_yscale("log", nonpositive="mask")
        ax.yaxis.set_major_formatter(scales.PLAIN)
        ax.yaxis.set_minor_formatter(ticker.LogFormatter())
    if name in RATIOS or name.startswith("log_"):
        ax.axhline(float(name in RATIOS), color="#444444", linewidth=0.8)
    return handles


def colour_bar(figure: Any, mesh: Any, axes: Any, scale: Scale, name: str, unit: str = "") -> None:
    bar = figure.colorbar(mesh, ax=axes, extend=scale.extend)
    bar.set_label(scales.label_of_bar(name, {"units": unit}), parse_math=False)
    bar.set_ticks(scale.ticks, labels=scales.tick_labels(name, scale.ticks))
    bar.minorticks_off()


def legend(figure: Any, handles: Handles) -> None:
    """Put the legend below the panels, where it hides nothing."""
    if handles:
        figure.legend(
            handles.values(),
            handles,
            loc="outside lower center",
            ncols=len(handles) if len("".join(handles)) < 45 else 3,
            frameon=False,
            fontsize="small",
        )
