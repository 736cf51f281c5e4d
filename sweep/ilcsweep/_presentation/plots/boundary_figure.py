"""The picture of traced boundaries: each test's curves, with the area that passes."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ilcsweep._presentation.plots import canvas, scales
from ilcsweep._presentation.reports.boundaries import TITLES, extent, setting
from ilcsweep._tasks.boundary.trace import MARK, by_test

_STYLES = {
    "zdomain": (scales.BLUE, "dashed"),
    "sigma": ("#000000", "solid"),
    "rho": (scales.RED, "dashdot"),
}


def draw_boundaries(ax: Any, traced: xr.Dataset) -> Any:
    """Draw the curves on some axes; or with one axis, a bar for each interval that passes."""
    names, found = traced.attrs[MARK].split(), by_test(traced)
    for row, (test, boundary) in enumerate(found.items()):
        colour, style = _STYLES[test]
        gap = np.full((1, len(names)), np.nan)
        columns = np.concatenate([gap, *(x for curve in boundary.curves for x in (curve, gap))]).T
        look: dict[str, Any] = {"color": colour, "label": f"{TITLES[test]}: {extent(boundary)}"}
        if len(names) == 1:
            ax.plot(columns[0], row + 0 * columns[0], marker="|", linewidth=4, **look)
        else:
            ax.plot(*columns, linestyle=style, **look)
    for side, name in zip("xy", names, strict=False):
        getattr(ax, f"set_{side}label")(canvas.label_of(traced[name]), parse_math=False)
        box = traced[name].attrs
        ax.set(**{f"{side}scale": box["scale"], f"{side}lim": box["valid_range"]})
    if len(names) == 1:
        ax.set(yticks=range(len(found)), yticklabels=list(found), ylim=(-1, len(found)))
    ax.set_title(
        f"Where each test stops passing{setting(traced)}", parse_math=False, fontsize="medium"
    )
    ax.legend(fontsize="small")
    return ax
