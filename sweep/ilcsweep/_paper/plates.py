"""The 22 figures, in the paper's order."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ilckernels.arrays import Array
from ilcsweep._input.sweep import load
from ilcsweep._presentation.plots import canvas, scales
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._tasks.boundary.plane import Plane
from ilcsweep._tasks.boundary.trace import plane_of

#: For F_0 to F_3, the paper's colours, with dashes so that colour is not needed.
_BY_P = (("#1F5FBF", "solid"), ("#D4A000", "dashed"), ("#6B7A00", "dashdot"), ("#FF6F4F", "solid"))
_GREEN = "#008A3C"
_MAGENTA = "#D000D0"
_RED = "#E00000"


@dataclass(frozen=True)
class Plate:
    sweep: str
    variable: str
    caption: str
    curves: tuple[str, ...]
    at: dict[str, Any] = field(default_factory=dict)


def _causal(sweep: str, n: int) -> list[Plate]:
    curves, first = ("gcls", "mcss"), {"seed": "first"}
    return [
        Plate(
            sweep, "parseval_ratio", "S[1]/S[0] by Parseval's integral", (*curves, "s1"), {"n": 1}
        ),
        Plate(
            sweep,
            "parseval_ratio",
            f"S[{n}]/S[{n - 1}] by Parseval's integral",
            (*curves, "s1"),
            {"n": n},
        ),
        Plate(sweep, "sigma", "largest eigenvalue of F^T F", curves),
        Plate(sweep, "log_final", "log10 S[200]/S[0] from an impulse at sample 0", curves, first),
        Plate(sweep, "log_max", "log10 max S[n]/S[0] from an impulse at sample 0", curves, first),
    ]


def _noncausal() -> list[Plate]:
    last, ones, impulse = ("gcls last", "mcss last", "s1"), {"seed": "ones"}, {"seed": "96"}
    rows: list[tuple[Any, ...]] = [
        ("gcls", "GCLS conditions of F_0 to F_3", ("gcls each",)),
        ("z_monotonic", "MCSS conditions of F_0 to F_3", ("mcss each",)),
        ("parseval_ratio", "S[1]/S[0] by Parseval's integral of F_3", last, {"n": 1}),
        ("parseval_ratio", "S[50]/S[49] by Parseval's integral of F_3", last, {"n": 50}),
        ("rho", "spectral radius of F", ("mcss", "rho")),
        ("sigma", "largest eigenvalue of F^T F", ("mcss",)),
        ("log_final", "log10 S[200]/S[0] from a uniform seed", ("mcss",), ones),
        ("log_max", "log10 max S[n]/S[0] from a uniform seed", ("mcss",), ones),
        ("start", "trial on which convergence starts, uniform seed", ("mcss",), ones),
        ("stop", "trial on which convergence stops, uniform seed", ("mcss",), ones),
        ("start", "trial on which convergence starts, impulse at 96", ("mcss", "s1"), impulse),
        ("stop", "trial on which convergence stops, impulse at 96", ("mcss", "s1"), impulse),
    ]
    return [Plate("noncausal", *row) for row in rows]


PLATES = [*_causal("causal", 50), *_causal("negative", 32), *_noncausal()]
TITLES = {"causal": "Causal", "negative": "Negative gain", "noncausal": "Noncausal"}


#: The curves are traced from a grid of so many nodes a side, to this share of it.
_NODES = 21
_TOLERANCE = 1e-4


class Curves:
    """The boundaries of one of the paper's sweeps, each of which is traced once."""

    def __init__(self, tables: dict[str, Any]) -> None:
        axes = {name: axis | {"num": _NODES} for name, axis in tables["axes"].items()}
        self.sweep, self._traced = load(tables | {"axes": axes}), dict[Any, list[Array]]()

    def _ratio(self, kind: str, p: int | None, results: Mapping[str, Array]) -> Array:
        if kind == "s1":
            return results["parseval_ratio"][..., 0]
        by_p = results["z_response"].max(axis=-1) if kind == "gcls" else results["z_peak"]
        return by_p.max(axis=-1) if p is None else by_p[..., p]

    def of(self, kind: str, p: int | None = None) -> list[Array]:
        """Return the curves of "rho" or "s1"; or of "gcls" or "mcss", for one p or for all."""
        if (kind, p) not in self._traced:
            in_z = replace(self.sweep, analyses={"zdomain": self.sweep.analyses["zdomain"]})
            plane = Plane(in_z, ["A", "B"], functools.partial(self._ratio, kind, p))
            plane = plane_of(self.sweep, plane.names, kind) if kind == "rho" else plane
            heights = plane.on_grid(plane.heights_of(evaluate(plane.sweep).values))
            self._traced[kind, p] = plane.trace(heights, _TOLERANCE).curves
        return self._traced[kind, p]

    def draw(self, ax: Axes, curve: str) -> canvas.Handles:
        kind, _, which = curve.partition(" ")
        if kind in ("s1", "rho"):
            label = "S[1] = 1" if kind == "s1" else "rho = 1"
            return canvas.draw_curves(ax, self.of(kind), label, _RED)
        if which == "each":
            handles: canvas.Handles = {}
            for p, (colour, style) in enumerate(_BY_P):
                handles |= canvas.draw_curves(ax, self.of(kind, p), f"F_{p}", colour, style)
            return handles
        colour, style = (_GREEN, "dashed") if kind == "gcls" else (_MAGENTA, "solid")
        curves, label = (self.of(kind, -1), " of F_3") if which else (self.of(kind), "")
        return canvas.draw_curves(ax, curves, kind.upper() + label, colour, style, 1.4)


def draw(plate: Plate, number: int, maps: xr.Dataset, curves: Curves, path: Path) -> None:
    maps, name = maps.transpose("B", "A", ...), plate.variable
    panel = maps.sel(plate.at)
    figure = Figure(figsize=(6.2, 5.3), layout="constrained")
    ax, scale = figure.subplots(), None
    if name not in scales.CLASSES:
        scale = scales.scale_for(name, np.ma.compressed(canvas.cells(panel, name, ["B", "A"])[0]))
    mesh, handles = canvas.draw_map(ax, panel, name, "A", "B", scale, boundaries=False)
    if scale is None:  # the curves are the subject, so the classes step back
        ax.collections[0].set_alpha(0.25)
        for patch in handles.values():
            patch.set_alpha(0.25)
    else:
        canvas.colour_bar(figure, mesh, ax, scale, "")
    for curve in plate.curves:
        handles |= curves.draw(ax, curve)
    ax.set_title(f"{number}. {TITLES[plate.sweep]}: {plate.caption}", fontsize="medium")
    canvas.legend(figure, handles)
    figure.savefig(path, dpi=130)
