"""The figure of what was understood from each record."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ilcsweep._common.errors import SweepError
from ilcsweep._presentation.plots.saving import PICTURES, save
from ilcsweep._presentation.plots.scales import GREEN, LINES, PINK, RED
from ilcsweep._problem.notes import Sketch
from ilcsweep._tasks.selection import output_file

_MOST_RECORDS = 8
_MOST_DOTS = 20_000
_FIRST_ROWS = 400
_RAW = {"color": "#999999", "marker": ".", "markersize": 2, "linestyle": "", "rasterized": True}


def _in_time(ax: Axes, sketch: Sketch, window: tuple[float, float]) -> None:
    time, output = sketch.raw
    rows = np.flatnonzero((time >= window[0]) & (time <= window[1]))
    rows = rows[:: 1 + len(rows) // _MOST_DOTS]
    part = np.abs if np.iscomplexobj(output) else np.real
    ax.plot(time[rows], part(output[rows]), label="record", **_RAW)  # type: ignore[arg-type]
    for (label, (x, y)), colour in zip(sketch.curves.items(), LINES, strict=False):
        inside = (x >= window[0]) & (x <= window[1])
        marker = "o" if inside.sum() < 60 else ""
        ax.plot(x[inside], part(y[inside]), color=colour, label=label, marker=marker, markersize=3)
    for (label, when), colour in zip(sketch.marks.items(), (PINK, RED), strict=False):
        ax.axvline(when, color=colour, linestyle="--", linewidth=1, label=label)
    if sketch.baseline is not None:
        ax.axhline(part(sketch.baseline), color=GREEN, linewidth=1, label="baseline")


def _onset(sketch: Sketch) -> tuple[float, float]:
    """Return the stretch round the start of the response."""
    time = sketch.raw[0]
    if "first response" not in sketch.marks:
        return time[0], time[min(len(time) // 10, _FIRST_ROWS)]
    samples, first = next(iter(sketch.curves.values()))[0], sketch.marks["first response"]
    reach = max(first - samples[0], 8 * np.ptp(samples) / max(len(samples) - 1, 1))
    return samples[0] - reach / 2, first + reach


def _in_frequency(axes: list[Axes], sketch: Sketch) -> None:
    for label, (frequency, values) in {"record": sketch.raw, **sketch.curves}.items():
        style: dict = _RAW if label == "record" else {"color": LINES[0]}
        with np.errstate(divide="ignore"):
            axes[0].plot(frequency, 20 * np.log10(np.abs(values)), label=label, **style)
        axes[1].plot(frequency, np.degrees(np.unwrap(np.angle(values))), **style)
    for ax, label in zip(axes, ("gain (dB)", "phase (degrees)"), strict=True):
        ax.set(ylabel=label, xscale="log" if sketch.raw[0][0] > 0 else "linear")


def save_records(sketches: list[Sketch], path: str) -> None:
    if not (sketches := sketches[:_MOST_RECORDS]):
        raise SweepError("--draw shows a measured record, and this sweep has none.")
    with output_file(path, PICTURES) as draft:
        figure = Figure(figsize=(11, 3.8 * len(sketches)), layout="constrained")
        for axes, sketch in zip(
            figure.subplots(len(sketches), 2, squeeze=False), sketches, strict=True
        ):
            if sketch.is_frequency:
                _in_frequency(axes, sketch)
            else:
                _in_time(axes[0], sketch, (-np.inf, np.inf))
                _in_time(axes[1], sketch, _onset(sketch))
                axes[1].set_title("its start")
            axes[0].set_title(sketch.name, parse_math=False)
            axes[0].legend(fontsize="small")
            for ax in axes:
                ax.set_xlabel(sketch.x_label, parse_math=False)
        save(figure, draft)
