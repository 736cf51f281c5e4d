"""One self-contained page of a stored map, with a slider for each further dimension."""

from __future__ import annotations

import itertools

from bokeh import layouts, models
from bokeh.embed import file_html
from bokeh.resources import INLINE

from ilcsweep._errors import listed
from ilcsweep._pages.picture import Picture, Side, heading, note, slider
from ilcsweep._plots import canvas, figures
from ilcsweep._selection import Maps, output_file

_MOST_FRAMES, _MOST_CELLS = 1000, 1_000_000  # which make a page of some 20 MB
_SHOW = """
const k = sliders.reduce((index, slider) => index * (slider.end + 1) + slider.value, 0)
cells.data = {...all_cells[k].data}
lines.data = {...all_lines[k].data}
unsafe.data = {...all_unsafe[k].data}
legend.text = legends[k]
"""


def save_page(maps: Maps, request: figures.Request, path: str) -> None:
    data, name, drawn, panels, title, best = figures.read(maps, request, _MOST_FRAMES, _MOST_CELLS)
    picture = Picture(name, [Side(data[dim]) for dim in drawn])
    scale = canvas.scale_of(data, name)
    places = itertools.product(*(range(data.sizes[dim]) for dim in panels))
    frames = [picture.frame(data.isel(dict(zip(panels, at, strict=True))), scale) for at in places]
    picture.show(frames[0], scale)
    sliders = [slider(data[dim], 0) for dim in panels]
    if sliders:
        each = {
            f"all_{key}": [models.ColumnDataSource(one[key]) for one in frames]
            for key in ("cells", "lines", "unsafe")
        }
        shown = {key: getattr(picture, key) for key in ("cells", "lines", "unsafe", "legend")}
        legends = [frame["legend"] for frame in frames]
        show = models.CustomJS(
            args={**each, **shown, "sliders": sliders, "legends": legends}, code=_SHOW
        )
        for one in sliders:
            one.js_on_change("value", show)
    if best is not None:
        title += f"\nbest setting: {listed(best)}"
    page = layouts.column(
        note(heading(title)), layouts.row(*sliders), picture.figure, picture.legend
    )
    with output_file(path, [".html"]) as draft:
        draft.write_text(file_html(page, INLINE, f"ilcsweep: {name}"), "utf-8")
