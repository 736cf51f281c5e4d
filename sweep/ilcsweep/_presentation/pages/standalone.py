"""One self-contained page of a store: a tab for each main variable, with a slider for each further
dimension."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace
from typing import Any

import xarray as xr
from bokeh import layouts, models
from bokeh.embed import file_html
from bokeh.resources import INLINE

from ilcsweep._common.errors import SweepError, listed
from ilcsweep._presentation.pages.picture import Picture, Side, heading, note, slider
from ilcsweep._presentation.plots import canvas, figures
from ilcsweep._problem.variables import MAIN
from ilcsweep._tasks.selection import output_file

#: The most positions of a page's sliders.
_MOST_FRAMES = 1000
#: The most cells over all of them, which make a page of some 20 MB.
_MOST_CELLS = 1_000_000
_OTHERS = (*MAIN, "rho", "gain_margin", "noise_gain", "input_peak", "settled_at")
_SHOW = """
const k = sliders.reduce((index, slider) => index * (slider.end + 1) + slider.value, 0)
for (const [key, source] of Object.entries(shown)) source.data = {...frames[key][k].data}
legend.text = legends[k]
"""


def _tab(shown: figures.Shown, cmap: Any) -> models.TabPanel:
    data, name, drawn, panels, title, best, _ = shown
    picture = Picture(name, [Side(data[dim]) for dim in drawn], data[name].attrs)
    picture.figure.sizing_mode = "stretch_both"
    scale = canvas.scale_of(data, name, cmap)
    places = itertools.product(*(range(data.sizes[dim]) for dim in panels))
    parts = [data.isel(dict(zip(panels, at, strict=True))) for at in places]
    frames = [picture.frame(part, scale) for part in parts]
    for frame, part in zip(frames, parts, strict=True):
        is_here = best and all(best[dim] == part[dim] for dim in panels if dim in best)
        frame["best"] = picture.spot(best if is_here else None)
    picture.show(frames[0], scale)
    picture.best.data = frames[0]["best"]
    sliders, keys = [slider(data[dim], 0) for dim in panels], ("cells", "lines", "unsafe", "best")
    if sliders:
        given: dict[str, Any] = {"sliders": sliders, "legend": picture.legend}
        given["frames"] = {key: [models.ColumnDataSource(x[key]) for x in frames] for key in keys}
        given["shown"] = {key: getattr(picture, key) for key in keys}
        given["legends"] = [frame["legend"] for frame in frames]
        show = models.CustomJS(args=given, code=_SHOW)
        for control in sliders:
            control.js_on_change("value", show)
    if best is not None:
        title += f"\nbest setting (the star): {listed(best)}"
    controls = [layouts.row(*sliders)] if sliders else []
    rows = note(heading(title)), *controls, picture.figure, picture.legend
    return models.TabPanel(child=layouts.column(*rows, sizing_mode="stretch_both"), title=name)


def save_page(maps: xr.Dataset, request: figures.Request, path: str) -> None:
    """Write the maps as a page that needs no server.

    The other variables share as many cells as the first has.
    """
    shown = [first := figures.read(maps, request, _MOST_FRAMES, _MOST_CELLS)]
    others = [name for name in _OTHERS if name in maps and name != first.name]
    for name in others:
        its_request = replace(request, variable=name, mark_best=False)
        with contextlib.suppress(SweepError):  # it has too many further dimensions
            its_data = figures.read(maps, its_request, _MOST_FRAMES, _MOST_CELLS // len(others))
            shown.append(its_data._replace(best=first.best))
    tabs = [_tab(each, request.cmap if each is first else None) for each in shown]
    page = models.Tabs(tabs=tabs, sizing_mode="stretch_both", name="variables")
    with output_file(path, [".html"]) as draft:
        draft.write_text(file_html(page, INLINE, f"ilcsweep: {first.name}"), "utf-8")
