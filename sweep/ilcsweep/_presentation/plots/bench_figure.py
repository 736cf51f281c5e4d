"""The picture of `ilcsweep bench`: seconds a point over N, on logarithmic axes."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ilcsweep._presentation.plots import scales

_COLOURS = (scales.BLUE, scales.GREEN, scales.RED, scales.ORANGE, scales.PINK)
#: The slope that is drawn beside each of these methods, if it was timed.
_SLOPES = {3: ("eigen-dense",), 2: ("z-direct", "eigen-lanczos"), 1: ("eigen-banded", "z-fft")}
#: A slope is drawn over the last so many times N, and so many times above the method's last time.
_SPAN = 6
_ABOVE = 2.5


def _draw_slopes(ax: Any, seconds: xr.DataArray) -> None:
    for power, names in _SLOPES.items():
        name = next((name for name in names if name in seconds["method"]), seconds["method"][0])
        if not len(times := seconds.sel({"method": name}).dropna("N")):
            continue
        n = float(times["N"][-1]) * np.array([1 / _SPAN, 1])
        line = _ABOVE * float(times[-1]) * (n / n[1]) ** power
        ax.plot(n, line, color="#666666", linestyle="dotted", linewidth=1)
        label = f"$N^{power}$" if power > 1 else "$N$"
        ax.annotate(label, (n[1], line[1]), (2, 0), textcoords="offset points", color="#444444")


def draw_timings(ax: Any, timings: xr.Dataset) -> Any:
    """Draw each method's times on some axes, with slopes of N^3, N^2 and N to hold them against."""
    for name, colour, marker in zip(timings["method"].values, _COLOURS, "osD^v", strict=False):
        own = timings.sel({"method": name})
        style = {"color": colour, "marker": marker, "markersize": 4}
        label = f"{name}: N^{float(own['exponent']):.2f}"
        ax.errorbar(
            own["N"], own["seconds"], [0 * own["spread"], own["spread"]], label=label, **style
        )
    _draw_slopes(ax, timings["seconds"])
    ax.set(xscale="log", yscale="log", xlabel="samples in a trial, N", ylabel="seconds a point")
    title = "\n".join(timings.attrs[key] for key in ("loop", "hardware") if key in timings.attrs)
    ax.set_title(title, fontsize="small", parse_math=False)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
