"""The figure of one operating point: abs(F_p), S[n], and the error over trial and sample."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.peaks import analysis as zdomain
from ilckernels.simulate.analysis import Trials, errors
from ilcsweep._common.errors import SweepError, listed
from ilcsweep._presentation.plots.figures import DPI, PICTURES
from ilcsweep._presentation.plots.machine_figure import draw_machine
from ilcsweep._presentation.plots.scales import LINES
from ilcsweep._problem.analyses.simulate import Simulate, seed_samples
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._tasks.check import Examined
from ilcsweep._tasks.selection import output_file

#: The most trials in the picture of the error.
_MOST_TRIALS = 1000
#: The most samples in it.
_MOST_SAMPLES = 2000


def _draw_response(ax: Axes, point: Examined) -> None:
    plant, limit = point.sweep.loop.plant.family, point.limit
    if plant.theta is not None:
        request = zdomain.Request(plant.theta, False, True)
    else:  # with the peaks among the samples, however narrow they are
        theta = np.union1d(np.linspace(-np.pi * point.spectra.is_complex, np.pi, 800), point.thetas)
        request = zdomain.Request(theta, False, True)
    response = zdomain.analyse(point.spectra, request, Backend()).response
    assert response is not None
    top = len(response) - 1
    chosen = range(top + 1) if top < len(LINES) else sorted({0, limit["p"], top})
    for p, colour in zip(chosen, LINES, strict=False):
        ax.plot(request.theta, response[p, 0, 0], color=colour, label=f"p = {p}")
    ax.axhline(1, color="black", linewidth=0.8)
    if limit["theta"] is not None:
        ax.plot(limit["theta"], limit["peak"], "ko", markersize=4, label="limit", clip_on=False)
    if point.peaks.max() > 10:
        ax.set_yscale("log")
    ax.set(xlabel="theta (radians a sample)", ylabel="|F_p|", title="z-domain test")
    ax.margins(x=0)
    ax.legend(fontsize="small")


def _draw_sums(ax: Axes, loop: Loops, simulate: Simulate, labels: list[str]) -> None:
    for seed, label, colour in zip(simulate.seeds, labels, LINES, strict=False):
        start = seed_samples(seed, loop)
        sums = Trials(loop, simulate.iterations, True, Backend()).run(start)[0]
        ax.plot(sums.history[0], color=colour, label=f"seed {label}")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="trial n", ylabel="log10 S[n]/S[0]", title="sum of squares")
    ax.margins(x=0)
    for text in ax.legend(fontsize="small").get_texts():
        text.set_parse_math(False)


def _draw_errors(ax: Axes, loop: Loops, simulate: Simulate, label: str, point: Examined) -> None:
    n = len(loop.trial)
    count = min(simulate.iterations, _MOST_TRIALS)
    seed = simulate.seeds[0]
    step = -(-n // _MOST_SAMPLES)
    rows = []
    for x in errors(loop, seed_samples(seed, loop), count):
        own = x.reshape(loop.samples, -1)[loop.trial].ravel()
        bins = np.pad(own, (0, -n % step * loop.channels)).reshape(-1, step * loop.channels)
        rows.append(bins[np.arange(len(bins)), np.abs(bins).argmax(axis=1)].real)
    extent = (-0.5, len(rows[0]) * step - 0.5, -0.5, count + 0.5)
    image = ax.imshow(
        rows, cmap="RdBu_r", vmin=-1, vmax=1, origin="lower", aspect="auto", extent=extent
    )
    ax.figure.colorbar(image, ax=ax, label="error over that trial's largest")
    if point.wave is not None and np.isfinite(speed := point.wave["speed"]):
        # A packet starts at the impulse, or else at the edge that it moves away from.
        origin = seed if isinstance(seed, int) else 0 if speed >= 0 else n - 1
        track = f"least damped wave, {speed:.3g} samples a trial"
        ax.plot([origin, origin + speed * count], [0, count], "k--", linewidth=1.2, label=track)
        ax.legend(fontsize="small", loc="upper left")
    ax.set(xlabel="sample", ylabel="trial n", xlim=extent[:2], ylim=extent[2:])
    ax.set_title(f"error from seed {label}", parse_math=False)


def _draw_iteration(figure: Figure, point: Examined, simulate: Simulate) -> None:
    axes, loop = figure.subplots(1, 3), point.points.batches[0][1].loops
    labels = list(simulate.coordinates["seed"].values)
    _draw_response(axes[0], point)
    _draw_sums(axes[1], loop, simulate, labels)
    _draw_errors(axes[2], loop, simulate, labels[0], point)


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
    else:
        _draw_response(figure.subplots(), point)
    place = listed(point.at)
    figure.suptitle(f"{place}: {point.verdict}" if place else point.verdict, parse_math=False)
    return figure


def save_point(point: Examined, path: str) -> None:
    with output_file(path, PICTURES) as draft:
        point_figure(point).savefig(draft, dpi=DPI)
