"""The panels that show what a machine does at one operating point."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ilckernels.arrays import Array
from ilcsweep._presentation.plots.scales import BLUE, LINES, ORANGE, RED
from ilcsweep._problem.analyses.frequency_details import LoopSizes
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._tasks.check import Examined, InZ
from ilcsweep._tasks.signals import signals_of

_FREQUENCIES = 1000
_HIGHEST_SHOWN = 100.0  # of 1/|Q|, which grows without bound


def _over_time(ax: Axes, point: Examined, signal: Array, title: str, unit: str) -> None:
    """Draw a line for each channel of (samples, channels); of a complex signal, its size."""
    if np.iscomplexobj(signal):
        signal, title = np.abs(signal), f"size of the {title}"
    time = np.arange(len(signal)) * (point.dt or 1)
    for k, channel in enumerate(signal.T):
        ax.plot(time, channel, color=LINES[k % len(LINES)], linewidth=1.2, label=f"channel {k}")
    ax.set(xlabel="time (s)" if point.dt else "sample", title=title)
    ax.set_ylabel(unit, parse_math=False)
    ax.ticklabel_format(scilimits=(-3, 4))
    ax.margins(x=0)
    if signal.shape[1] > 1:
        ax.legend(fontsize="small")


def _over_trials(ax: Axes, point: Examined) -> None:
    history = point.values["error_history"]
    ax.plot(history, color=BLUE, marker="." if len(history) < 60 else "", label="without noise")
    if np.isfinite(expected := point.values.get("error_expected", np.inf)):
        ax.axhline(float(expected), color=ORANGE, linestyle="--", label="expected, with noise")
        ax.legend(fontsize="small")
    if (np.isfinite(history) & (history > 0)).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="trial", title="rms error")
    ax.set_ylabel(point.sweep.variables["error_final"].unit, parse_math=False)
    ax.margins(x=0)


def _over_frequency(ax: Axes, point: Examined, in_z: InZ) -> None:
    loop, lowest = point.sweep.loop, np.pi / max(10 * (point.sweep.loop.samples or 0), 100)
    theta = np.geomspace(lowest, np.pi, _FREQUENCIES)
    if loop.is_complex:
        theta = np.linspace(-np.pi, np.pi, _FREQUENCIES)
    if np.isfinite(in_z.peaks[-1]) and (loop.is_complex or in_z.thetas[-1] > lowest):
        theta = np.union1d(theta, in_z.thetas[-1:])
    sizes = point.details(LoopSizes(theta))
    unfiltered, passed = sizes["unfiltered_size"], sizes["filter_size"]
    frequency = theta / (2 * np.pi * point.dt) if point.dt else theta
    label = "|R - P L|" if loop.filters_memory else "|1 - P L|"
    with np.errstate(divide="ignore"):
        ax.plot(frequency, unfiltered, color=BLUE, label=label)
        ax.plot(frequency, 1 / passed, color=RED, linestyle="--", label="1 / |Q|")
    ax.set(xscale="linear" if loop.is_complex else "log", yscale="log")
    shown = unfiltered[np.isfinite(unfiltered) & (unfiltered > 0)]
    top = max(min(1 / max(passed.min(), 1e-300), _HIGHEST_SHOWN), shown.max(initial=1))
    ax.set_ylim(max(shown.min(initial=1), 1e-4) / 2, 2 * top)
    ax.set_xlabel("frequency (Hz)" if point.dt else "theta (radians a sample)")
    ax.set_title("must stay below the dashes")
    ax.margins(x=0)
    ax.legend(fontsize="small")


def draw_machine(figure: Figure, point: Examined, tracking: Tracking) -> None:
    axes, signals = figure.subplots(2, 3), signals_of(point)
    given, last = next(iter(tracking.signals)), tracking.iterations
    unit, input_unit = tracking.options.unit, tracking.options.input_unit
    move = "measured error" if given == "error" else given
    _over_time(
        axes[0, 0], point, signals[given], move, input_unit if given == "disturbance" else unit
    )
    _over_time(axes[0, 1], point, signals["first_error"], "first error", unit)
    _over_time(axes[0, 2], point, signals["last_error"], f"error of trial {last:,}", unit)
    _over_time(axes[1, 0], point, signals["last_input"], f"input of trial {last:,}", input_unit)
    _over_trials(axes[1, 1], point)
    if point.in_z:
        _over_frequency(axes[1, 2], point, point.in_z)
    else:
        axes[1, 2].remove()
