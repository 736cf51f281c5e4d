"""One map as a Bokeh figure, coloured as the still pictures are."""

from __future__ import annotations

import html
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from bokeh import models
from bokeh.plotting import figure
from matplotlib import colors

from ilckernels.arrays import Array
from ilcsweep._presentation.plots import canvas, scales
from ilcsweep._presentation.plots.scales import Scale
from ilcsweep._problem.expressions.grid import is_geometric

WIDTH = 660
HEIGHT = 520
_SHADES = 256
_MOST_TICKS = 20
_SIDES = ("left", "right", "bottom", "top")
_HATCHED = {"hatch_pattern": "/", "hatch_color": scales.RED, "fill_alpha": 0, "line_alpha": 0}
#: The value of the cell under the pointer along one side, whose name is the format.
_NEAREST = """
const places = source.data[format + "_places"][0], at = special_vars[format]
let best = 0
for (let k = 1; k < places.length; k++)
    if (Math.abs(places[k] - at) < Math.abs(places[best] - at)) best = k
return String(+source.data[format + "_values"][0][best].toPrecision(9))
"""
_LABEL = """
const label = labels[tick]
return typeof label == "string" ? label : String(+label.toPrecision(6))
"""
_DIGITS = "return String(+value.toPrecision(7))"


def as_text(text: str) -> str:
    """Put a space of no width inside the marks by which Bokeh knows mathematics, so that text stays
    text."""
    return re.sub(r"(\$(?=\$)|\\(?=[\[(]))", "\\1\N{ZERO WIDTH SPACE}", text)


def note(text: str = "", **options: Any) -> models.Div:
    """Make a block of HTML, whose users' text must already be escaped."""
    return models.Div(text=text, disable_math=True, **options)


class Side:
    """One side of the map. Values that are neither even nor geometric stand at their ranks."""

    def __init__(self, coordinate: xr.DataArray) -> None:
        self.name, self.label = str(coordinate.name), canvas.label_of(coordinate)
        self.values = values = np.unique(coordinate.values.astype(float))
        self.is_log = is_geometric(values)
        steps = np.diff(values)
        self.is_ranked = not (self.is_log or np.allclose(steps, steps[:1], 1e-6, 0))

    def places(self, values: Array) -> Array:
        return np.searchsorted(self.values, values).astype(float) if self.is_ranked else values

    def value_at(self, place: float) -> float:
        ranks = np.arange(len(self.values))
        return float(np.interp(place, ranks, self.values)) if self.is_ranked else place

    def ends(self, values: Array) -> tuple[float, float]:
        """Return the outer edges of evenly placed cells."""
        places = np.log(values) if self.is_log else self.places(values)
        half = np.ptp(places) / (len(places) - 1) / 2 if len(places) > 1 else 0.5
        ends = np.array([places[0] - half, places[-1] + half])
        low, high = np.exp(ends) if self.is_log else ends
        return low, high

    def edges(self, values: Array) -> Array:
        return (np.geomspace if self.is_log else np.linspace)(*self.ends(values), len(values) + 1)

    def range(self) -> models.Range1d:
        return models.Range1d(*self.ends(self.values), bounds=self.ends(self.values))

    def dress(self, axis: Any) -> None:
        axis.axis_label, axis.axis_label_text_font_style = as_text(self.label), "normal"
        if self.is_ranked or (len(self.values) <= _MOST_TICKS and not (self.values % 1).any()):
            values = self.values[:: 1 + len(self.values) // (_MOST_TICKS + 1)]
            axis.ticker = ticks = self.places(values).tolist()
            labels = (f"{value:.6g}" for value in values)
            axis.major_label_overrides = dict(zip(ticks, labels, strict=True))


def _colours(
    data: xr.Dataset, name: str, dims: list[str], scale: Scale | None
) -> tuple[Array, dict[str, str]]:
    """Return the cells' colours as RGBA, and the legend's colours by label."""
    values, special = canvas.cells(data, name, dims)
    rgba = np.zeros((*values.shape, 4), np.uint8)
    if scale is not None:
        rgba[:] = scale.cmap(scale.norm(canvas.on_scale(name, values)), bytes=True)
    classes = canvas.classes_of(name, values) + special
    for _, colour, where in classes:
        rgba[where] = np.round(255 * np.array(colors.to_rgba(colour)))
    if (doubtful := canvas.doubtful(data, name, dims)).any():
        rgba[doubtful, :3] = rgba[doubtful, :3] // 2
        classes.append(("darker: doubtful", "#555555", doubtful))
    return rgba.view(np.uint32)[..., 0], {label: colour for label, colour, _ in classes}


def _legend(patches: Mapping[str, str], lines: Mapping[str, str]) -> str:
    entries = (
        f'<span style="color:{colour}">{mark}</span> {html.escape(label)}'
        for mark, entries in (("&#9632;", patches), ("&#9473;&#9473;", lines))
        for label, colour in entries.items()
    )
    return " &nbsp; ".join(entries)


class Picture:
    """A map over two sides, or a line along one. `frame` turns data into what its sources hold."""

    def __init__(self, name: str, sides: list[Side], attributes: Mapping[str, Any]) -> None:
        self.name, self.sides = name, sides
        self.label = as_text(scales.label_of_bar(name, attributes))
        self.best = models.ColumnDataSource(self.spot(None), name="best")
        self.clicked = models.ColumnDataSource(self.spot(None), name="clicked")
        self.cells = models.ColumnDataSource(name="cells")
        self.lines = models.ColumnDataSource(name="lines")
        self.unsafe = models.ColumnDataSource(dict.fromkeys(_SIDES, ()), name="unsafe")
        self.legend = note(name="legend", width=WIDTH)
        kinds = ["log" if side.is_log else "linear" for side in sides]
        is_log = name in scales.LOGARITHMIC
        self.figure = figure(
            name="map", width=WIDTH, height=HEIGHT, tools="pan,box_zoom,wheel_zoom,reset,save",
            active_scroll="wheel_zoom", toolbar_location="above", x_range=sides[0].range(),
            y_range=sides[1].range() if sides[1:] else models.DataRange1d(), x_axis_type=kinds[0],
            y_axis_type=kinds[1] if sides[1:] else "log" if is_log else "linear",
        )  # fmt: skip
        self.figure.toolbar.logo, self.figure.grid.visible = None, len(sides) == 1
        for side, axis in zip(sides, (self.figure.xaxis, self.figure.yaxis), strict=False):
            side.dress(axis)
        (self._add_map if sides[1:] else self._add_line)()

    def spot(self, at: Mapping[str, float] | None) -> dict[str, Any]:
        """Return the data of a mark at a point, if that lies on the sides."""
        if at is None or any(side.name not in at for side in self.sides):
            return {"x": [], "y": []}
        x, y, *_ = [*(side.places(np.array([at[side.name]])) for side in self.sides), [0]]
        return {"x": x, "y": y}

    def _add_map(self) -> None:
        keys = (
            "image",
            "x",
            "y",
            "dw",
            "dh",
            "value",
            "x_places",
            "y_places",
            "x_values",
            "y_values",
        )
        self.cells.data = {key: [] for key in keys}
        self.lines.data = {key: [] for key in ("xs", "ys", "colour", "dash")}
        image = self.figure.image_rgba("image", "x", "y", "dw", "dh", source=self.cells)
        self.figure.quad("left", "right", "top", "bottom", source=self.unsafe, **_HATCHED)
        self.figure.multi_line("xs", "ys", source=self.lines, color="white", line_width=3.5)
        self.figure.multi_line(
            "xs", "ys", source=self.lines, color="colour", line_dash="dash", line_width=1.8
        )
        for width, colour in ((5, "white"), (2, "black")):
            ring = {"size": 14, "fill_alpha": 0, "line_color": colour, "line_width": width}
            self.figure.scatter("x", "y", source=self.clicked, **ring)
        star = {"marker": "star", "size": 20, "fill_color": "white", "line_color": "black"}
        self.figure.scatter("x", "y", source=self.best, **star)
        nearest = models.CustomJSHover(args={"source": self.cells}, code=_NEAREST)
        tips = [(side.name, f"${key}{{{key}}}") for side, key in zip(self.sides, "xy", strict=True)]
        formats = {"$x": nearest, "$y": nearest, "@value": models.CustomJSHover(code=_DIGITS)}
        tips.append((self.name, "@value{custom}"))
        self.figure.add_tools(
            models.HoverTool(renderers=[image], tooltips=tips, formatters=formats)
        )

    def _add_line(self) -> None:
        self.cells.data = {"x": [], "at": [], "value": []}
        self.figure.vstrip("left", "right", source=self.unsafe, **_HATCHED)
        line = self.figure.line("x", "value", source=self.cells, line_width=2, color=scales.BLUE)
        self.figure.vspan("x", source=self.best, line_dash="dotted", line_color="black")
        self.figure.vspan("x", source=self.clicked, line_color="black")
        self.figure.yaxis.axis_label = self.label
        digits = models.CustomJSHover(code=_DIGITS)
        tips = [(self.sides[0].name, "@at{custom}"), (self.name, "@value{custom}")]
        formats = {"@at": digits, "@value": digits}
        self.figure.add_tools(
            models.HoverTool(renderers=[line], tooltips=tips, formatters=formats, mode="vline")
        )

    def _boundaries(
        self, data: xr.Dataset, places: list[Array]
    ) -> tuple[dict[str, list], dict[str, str]]:
        lines: dict[str, list] = {"xs": [], "ys": [], "colour": [], "dash": []}
        entries, dims = {}, [side.name for side in self.sides[::-1]]
        for name, label, colour, style in canvas.BOUNDARIES:
            is_there = name in data and set(data[name].dims) == set(dims)
            height = (
                canvas.height_over_one(data[name].transpose(*dims).values) if is_there else None
            )
            curves = [] if height is None else canvas.contours(places[0], places[1], height)
            if not any(side.is_ranked for side in self.sides):
                curves = data.attrs.get("traced", {}).get(name, curves)
            for curve in curves:
                entries[label] = colour
                for key, value in zip(lines, (*curve.T.copy(), colour, style), strict=True):
                    lines[key].append(value)
        return lines, entries

    def _not_safe(self, data: xr.Dataset, values: list[Array]) -> tuple[dict[str, Any], str]:
        """Return the rectangles to hatch, and their entry in the legend."""
        marked = canvas.unsafe(data, self.name, [side.name for side in self.sides[::-1]])
        if marked is None:
            return {key: [] for key in _SIDES}, ""
        edges = [side.edges(along) for side, along in zip(self.sides, values, strict=True)]
        x, y, (row, first, stop) = edges[0], [*edges, np.array([0, 1])][1], marked[1].T
        entry = f' &nbsp; <span style="color:{scales.RED}">///</span> {html.escape(marked[0])}'
        return dict(zip(_SIDES, (x[first], x[stop], y[row], y[row + 1]), strict=True)), entry

    def frame(self, data: xr.Dataset, scale: Scale | None) -> dict[str, Any]:
        """Prepare what the page needs to show some data.

        `data` has no dimensions but the sides, along which it is sorted and evenly placed.
        """
        values = [data[side.name].values.astype(float) for side in self.sides]
        places = [side.places(along) for side, along in zip(self.sides, values, strict=True)]
        unsafe, its_entry = self._not_safe(data, values)
        if len(self.sides) == 1:
            shown = np.ma.filled(canvas.cells(data, self.name, [self.sides[0].name])[0], np.nan)
            return {
                "cells": {"x": places[0], "at": values[0], "value": shown},
                "lines": {},
                "unsafe": unsafe,
                "legend": its_entry,
            }
        dims = [side.name for side in self.sides[::-1]]
        image, entries = _colours(data, self.name, dims, scale)
        (left, right), (bottom, top) = (
            side.ends(along) for side, along in zip(self.sides, values, strict=True)
        )
        cells = {
            "image": image, "x": left, "y": bottom, "dw": right - left, "dh": top - bottom,
            "value": np.ascontiguousarray(data[self.name].transpose(*dims).values, float),
            "x_places": places[0], "y_places": places[1],
            "x_values": values[0], "y_values": values[1],
        }  # fmt: skip
        lines, curves = self._boundaries(data, places)
        return {
            "cells": {k: [v] for k, v in cells.items()},
            "lines": lines,
            "unsafe": unsafe,
            "legend": _legend(entries, curves) + its_entry,
        }

    def show(self, frame: Mapping[str, Any], scale: Scale | None) -> None:
        self.cells.data = frame["cells"]
        self.lines.data = frame["lines"]
        self.unsafe.data = frame["unsafe"]
        self.legend.text = frame["legend"]
        if scale is None or len(self.sides) == 1:
            return
        palette = list(map(colors.to_hex, scale.cmap(np.linspace(0, 1, _SHADES))))
        ticks = np.clip(scale.norm(np.array(scale.ticks)), 0, 1).tolist()
        labels = dict(zip(ticks, scales.tick_labels(self.name, scale.ticks), strict=True))
        # A bar on the page does not take up new ticks.
        bar = models.ColorBar(
            name="bar", color_mapper=models.LinearColorMapper(palette, low=0, high=1), width=14,
            ticker=models.FixedTicker(ticks=ticks), major_label_overrides=labels,
            title=self.label, title_text_font_style="normal",
        )  # fmt: skip
        self.figure.right = [bar]


def heading(title: str) -> str:
    first, *remarks = html.escape(title).split("\n")
    rest = "; ".join(remarks)
    return f'<b style="font-size:1.15em">{first}</b> &nbsp; {rest}'


def slider(coordinate: xr.DataArray, index: int) -> models.Slider:
    """Make a slider over the indices of a dimension, which shows its values."""
    values = coordinate.values
    labels = {"labels": values.tolist() if values.dtype.kind not in "if" else values.astype(float)}
    return models.Slider(
        name=str(coordinate.name), title=as_text(canvas.label_of(coordinate)), start=0,
        end=len(values) - 1, value=index, step=1, width=190,
        format=models.CustomJSTickFormatter(args=labels, code=_LABEL),
    )  # fmt: skip
