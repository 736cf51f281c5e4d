"""The figure of one operating point: abs(F_p), S[n], and the error over trial and sample."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, listed
from ilcsweep._presentation.plots.machine_figure import draw_machine
from ilcsweep._presentation.plots.saving import PICTURES, save
from ilcsweep._presentation.plots.scales import LINES
from ilcsweep._problem.analyses.frequency_details import TruncatedResponses
from ilcsweep._problem.analyses.simulate import Seed, Simulate
from ilcsweep._problem.analyses.time_details import IteratedSignals
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._tasks.check import Examined, InZ
from ilcsweep._tasks.selection import output_file

#: The most trials in the picture of the error.
_MOST_TRIALS = 1000
#: The most samples in it.
_MOST_SAMPLES = 2000


def _draw_response(ax: Axes, point: Examined, in_z: InZ) -> None:
    loop, limit = point.sweep.loop, in_z.limit
    # The peaks are among the samples, however narrow they are.
    everywhere = np.union1d(np.linspace(-np.pi * loop.is_complex, np.pi, 800), in_z.thetas)
    theta = everywhere if loop.theta is None else loop.theta
    response = point.details(TruncatedResponses(theta))["response"]
    top = len(response) - 1
    chosen = range(top + 1) if top < len(LINES) else sorted({0, limit["p"], top})
    for p, colour in zip(chosen, LINES, strict=False):
        ax.plot(theta, response[p], color=colour, label=f"p = {p}")
    ax.axhline(1, color="black", linewidth=0.8)
    if limit["theta"] is not None:
        ax.plot(limit["theta"], limit["peak"], "ko", markersize=4, label="limit", clip_on=False)
    if in_z.peaks.max() > 10:
        ax.set_yscale("log")
    ax.set(xlabel="theta (radians a sample)", ylabel="|F_p|", title="z-domain test")
    ax.margins(x=0)
    ax.legend(fontsize="small")


def _draw_sums(ax: Axes, histories: Array, labels: list[str]) -> None:
    for history, label, colour in zip(histories, labels, LINES, strict=False):
        ax.plot(history, color=colour, label=f"seed {label}")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="trial n", ylabel="log10 S[n]/S[0]", title="sum of squares")
    ax.margins(x=0)
    for text in ax.legend(fontsize="small").get_texts():
        text.set_parse_math(False)


def _draw_errors(ax: Axes, rows: Array, step: int, seed: Seed, label: str, point: Examined) -> None:
    n, count = point.sweep.loop.samples or 0, len(rows) - 1
    extent = (-0.5, len(rows[0]) * step - 0.5, -0.5, count + 0.5)
    image = ax.imshow(
        rows, cmap="RdBu_r", vmin=-1, vmax=1, origin="lower", aspect="auto", extent=extent
    )
    ax.figure.colorbar(image, ax=ax, label="error over that trial's largest")
    if point.in_z and point.in_z.wave and np.isfinite(speed := point.in_z.wave["speed"]):
        # A packet starts at the impulse, or else at the edge that it moves away from.
        origin = 0 if speed >= 0 else n - 1
        if isinstance(seed, Expression):
            origin = int(Points.mesh(point.sweep.axes, seed.names).whole(seed)[0])
        track = f"least damped wave, {speed:.3g} samples a trial"
        ax.plot([origin, origin + speed * count], [0, count], "k--", linewidth=1.2, label=track)
        ax.legend(fontsize="small", loc="upper left")
    ax.set(xlabel="sample", ylabel="trial n", xlim=extent[:2], ylim=extent[2:])
    ax.set_title(f"error from seed {label}", parse_math=False)


def _draw_iteration(figure: Figure, point: Examined, simulate: Simulate) -> None:
    axes = figure.subplots(1, 3 if point.in_z else 2)
    step = -(-(point.sweep.loop.samples or 0) // _MOST_SAMPLES)
    signals = point.details(IteratedSignals(simulate, _MOST_TRIALS, step))
    labels = list(simulate.coordinates["seed"].values)
    if point.in_z:
        _draw_response(axes[0], point, point.in_z)
    _draw_sums(axes[-2], signals["log_history"], labels)
    _draw_errors(axes[-1], signals["signal"], step, simulate.seeds[0], labels[0], point)


def point_figure(point: Examined) -> Figure:
    if point.is_unstable:
        raise SweepError(
            "the feedback loop is unstable at that point, so there is nothing to draw."
        )
    tracking, simulate = map(point.sweep.analyses.get, ("tracking", "simulate"))
    figure = Figure(figsize=(6, 4.4), layout="constrained")
    if isinstance(tracking, Tracking):
        figure.set_size_inches(14, 7.6)
        draw_machine(figure, point, tracking)
    elif isinstance(simulate, Simulate):
        figure.set_size_inches(14, 4.4)
        _draw_iteration(figure, point, simulate)
    elif point.in_z:
        _draw_response(figure.subplots(), point, point.in_z)
    place = listed(point.at)
    figure.suptitle(f"{place}: {point.verdict}" if place else point.verdict, parse_math=False)
    return figure


def save_point(point: Examined, path: str) -> None:
    with output_file(path, PICTURES) as draft:
        save(point_figure(point), draft)
