"""The figure of a replay: both histories, and where in time and in frequency the error remains."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ilckernels.arrays import Array
from ilcsweep._presentation.plots.scales import LINES
from ilcsweep._tasks.replay.compare import Replay

#: A longer signal is drawn by its extremes over so many stretches.
_MOST_DRAWN = 2000


def _thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """Keep the least and the greatest of each stretch of a long signal."""
    if len(x) <= 2 * _MOST_DRAWN:
        return x, y
    starts = np.linspace(0, len(x), _MOST_DRAWN, endpoint=False).astype(int)
    extremes = np.stack([np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)], axis=1)
    return x[starts].repeat(2), extremes.reshape(-1, *y.shape[1:])


def replay_figure(replay: Replay) -> Figure:
    figure = Figure(figsize=(14, 4.4), layout="constrained")
    by_trial, in_time, by_frequency = figure.subplots(1, 3)
    counted, dt, error = replay.machine.counted, replay.machine.dt, replay.log.e[-1]
    unit = f" ({replay.unit})" if replay.unit else ""
    by_trial.plot(replay.measured, "o-", color=LINES[0], markersize=4, label="measured")
    by_trial.plot(replay.prediction.history, color=LINES[1], label="predicted")
    if replay.noise:
        by_trial.axhline(replay.noise, color="grey", linestyle=":", label="does not repeat")
    by_trial.set(xlabel="trial", title="The error by trial")
    by_trial.xaxis.set_major_locator(MaxNLocator(integer=True))
    time = np.arange(len(error))[counted] * (dt or 1)
    last = {"measured": error, "predicted, without noise": replay.prediction.last_error}
    for (label, signal), colour in zip(last.items(), LINES, strict=False):
        drawn = np.abs(signal[counted]) if np.iscomplexobj(signal) else signal[counted]
        in_time.plot(*_thinned(time, drawn), color=colour, linewidth=0.8)[0].set_label(label)
    for finding in replay.findings:
        for stretch in finding.get("samples", ()):
            in_time.axvspan(*np.multiply(stretch, dt or 1), color="grey", alpha=0.2, linewidth=0)
        if "theta" in finding:
            worst = abs(finding["frequency"] or finding["theta"])
            by_frequency.axvline(worst, color="black", linestyle="--", label="learns worst")
    in_time.set(xlabel="time (s)" if dt else "sample", title="The last trial's error")
    in_time.xaxis.set_major_locator(MaxNLocator(5))
    in_time.ticklabel_format(scilimits=(-3, 4))
    frequency = np.abs(np.fft.fftfreq(len(time), dt or 1 / (2 * np.pi)))
    order, window = np.argsort(frequency)[1:], np.hanning(len(time) + 2)[1:-1, None]
    trials = {"last trial": error, "first trial": replay.log.e[0]}
    for (label, signal), colour in zip(trials.items(), (LINES[0], "grey"), strict=True):
        sizes = np.linalg.norm(np.fft.fft(signal[counted] * window, axis=0), axis=1) / window.sum()
        curve = _thinned(frequency[order], sizes[order])
        by_frequency.plot(*curve, color=colour, linewidth=0.8, label=label)
    by_frequency.set(xlabel="frequency (Hz)" if dt else "theta", title="The error by frequency")
    if replay.measured.any():
        by_trial.set_yscale("log")
        by_frequency.set(xscale="log", yscale="log")
    for ax, label in ((by_trial, "rms error"), (in_time, "error"), (by_frequency, "amplitude")):
        ax.set_ylabel(label + unit, parse_math=False)
        ax.legend(fontsize="small")
    causes = ", ".join(finding["cause"] for finding in replay.findings) or "as predicted"
    figure.suptitle(f"{replay.log.name}: {causes}", parse_math=False)
    return figure
