"""How each variable is coloured."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import colormaps, colors, ticker

from ilckernels.arrays import Array
from ilcsweep._problem import variables
from ilcsweep._problem.status import VERDICT_DOUBT, Status
from ilcsweep._problem.variables import described, names_with

# From the palette of Okabe and Ito, which stays distinct under colour blindness.
BLUE = "#0072B2"
SKY = "#56B4E9"
GREEN = "#009E73"
YELLOW = "#F0E442"
ORANGE = "#E69F00"
RED = "#D55E00"
PINK = "#CC79A7"
LINES = (BLUE, ORANGE, GREEN, RED, PINK, SKY)

_VERDICT = {1: ("passes", SKY), 0: ("fails", RED)}
#: Variables that are classes: value -> (label, colour).
CLASSES = {
    "region": {2: ("monotonic", SKY), 1: ("transient growth", YELLOW), 0: ("not convergent", RED)},
    "z_monotonic": _VERDICT,
    "gcls": _VERDICT,
    "status": {0: ("sound", SKY), 2: ("doubtful", ORANGE)},
    VERDICT_DOUBT: {0: ("decided", SKY), 2: ("in doubt", ORANGE)},
}
#: The names under which a user's own, positive functions of these variables are drawn.
DERIVED = {"sigma": "sigma (derived)", "z_peak": "z_peak (derived)"}
#: Ratios, drawn on a logarithmic scale that diverges about 1.
RATIOS = (*names_with(variables.Scale.RATIO), *DERIVED.values())
COUNTS = names_with(variables.Scale.TRIAL)
_TRACKED = names_with(variables.Scale.ERROR)
LOGARITHMIC = (*RATIOS, *COUNTS, *_TRACKED, *names_with(variables.Scale.SIZE))
#: The least size is the palest, and the greatest is still far from the black of an infinite one.
_PALE_TO_BLUE = colors.ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.75, 256)))
_ROOM = 0.35  # of the way to the next tick, within which a round number is looked for
_ENOUGH_TICKS = 5
_LADDERS = (1,), (1, 3), (1, 2, 5), (1, 2, 3, 5, 7)  # in each decade of a logarithmic bar
_DECADES = 8  # that a scale of sizes spans at most


def title_of(name: str, attributes: Mapping[str, Any]) -> str:
    long_name = str(attributes.get("long_name", name))
    return described(name).title or (
        long_name if long_name.startswith(("rms", "log")) else long_name[0].upper() + long_name[1:]
    )


@dataclass
class Scale:
    """The colour scale of a variable that is a quantity.

    `extend` says at which ends the data go beyond it.
    """

    norm: colors.Normalize
    cmap: colors.Colormap
    extend: str
    ticks: list[float] = field(default_factory=list)


def special_cells(
    name: str, values: Array, status: Array, start: Array | None
) -> list[tuple[str, str, Array]]:
    """Return the label, the colour and the place of the cells that are off the scale.

    Later ones win.
    """
    needs_noise = name in ("noise_gain", "error_expected")
    infinite = "no estimate of the noise: z_peak > 1" if needs_noise else "infinite"
    cells = [(infinite, "#000000", values == np.inf)]
    if name.startswith("log_"):
        cells.append(("exactly zero error", GREEN, values == -np.inf))
    elif name == "gain_margin":
        cells.append(("no gain passes", PINK, values == 0))
    elif name == "settled_at":
        cells.append(("never settles", "#F4B6D2", values == 0))
    elif name in ("start", "stop"):
        never = values == 0 if start is None else start == 0
        cells += [("never stopped", "#7FD6A8", values == 0), ("never started", "#F4B6D2", never)]
        cells = cells[:1] + cells[2:] if name == "start" else cells
    flags = np.maximum(status, 0)
    cells.append(("feedback unstable", "#4A2C6D", flags & Status.feedback_unstable > 0))
    cells.append(("no answer", "#666666", np.isnan(values) | (flags & Status.not_finite > 0)))
    cells.append(("not computed", "#DDDDDD", status < 0))
    taken = np.zeros(values.shape, bool)
    for k, (label, colour, where) in reversed(list(enumerate(cells))):
        cells[k], taken = (label, colour, where & ~taken), taken | where
    return [cell for cell in cells if cell[2].any()]


def _two_sided(
    ends: Array, forward: Callable[[Array], Array], inverse: Callable[[Array], Array]
) -> colors.Normalize:
    """Make a scale in which each side of the centre gets half of the colours.

    The `ends` are after `forward`.
    """
    low, high = ends

    def to_unit(x: Array) -> Array:
        with np.errstate(all="ignore"):
            y = forward(x)
        return np.where(y < 0, y / -low, y / high)

    def from_unit(u: Array) -> Array:
        u = np.clip(u, -1.1, 1.1)  # a colour bar's arrows ask far beyond the ends
        return inverse(np.where(u < 0, u * -low, u * high))

    return colors.FuncNorm((to_unit, from_unit), *from_unit(np.array([-1.0, 1.0])))


def scale_for(name: str, values: Array) -> Scale:
    """Return a scale that outliers do not flatten. `values` are the ordinary cells."""
    cmap: Any
    values = values if values.size else np.ones(1)
    low, high = map(float, np.percentile(values, [1, 99]))
    if name in RATIOS:
        ends = np.clip(np.log10(np.clip([low, high], 1e-4, 1e100)), [-4, 0.02], [-0.02, 100])
        # Near 1 is where the verdict lies, so a long upper range is compressed once more.
        norm = _two_sided(
            np.arcsinh(2 * ends),
            lambda x: np.arcsinh(2 * np.log10(np.maximum(x, 1e-300))),
            lambda y: 10 ** (np.sinh(y) / 2),
        )
        cmap = "RdBu" if described(name).higher_is_better else "RdBu_r"
    elif name in LOGARITHMIC:
        positive = values[values > 0] if (values > 0).any() else np.ones(1)
        least, greatest = float(positive.min()), float(positive.max())
        if name in _TRACKED:  # the least error matters, and how far the others diverge does not
            usual = max(float(np.percentile(positive, 75)), min(greatest, 10 * least))
            greatest = min(usual, least * 10.0**_DECADES)
        least = min(max(least, greatest / 10.0**_DECADES), greatest / 2)
        norm, cmap = colors.LogNorm(least, greatest), _PALE_TO_BLUE
    elif name in ("log_max", "log_worst"):
        norm, cmap = colors.AsinhNorm(1, 0, max(high, 0.01)), "YlOrRd"
    else:
        ends = np.arcsinh([min(low, -0.01), max(high, 0.01)])
        norm, cmap = _two_sided(ends, np.arcsinh, np.sinh), "RdBu_r"
    assert norm.vmin is not None and norm.vmax is not None
    below = values.min() < norm.vmin * (1 - 1e-9) - 1e-12
    above = values.max() > norm.vmax * (1 + 1e-9)
    extend = ("both" if above else "min") if below else "max" if above else "neither"
    spots = np.asarray(norm.inverse(np.linspace(0, 1, 7)), float)
    return Scale(norm, colormaps.get_cmap(cmap), extend, _round_ticks(name, spots))


def _round_ticks(name: str, spots: Array) -> list[float]:
    """Return the roundest numbers near evenly spaced places on the colour bar."""
    if name in LOGARITHMIC and name not in RATIOS:
        decades = 10.0 ** np.arange(np.floor(np.log10(spots[0])), np.log10(spots[-1]) + 1)
        for steps in _LADDERS:
            rungs = [float(f"{rung:.1g}") for rung in np.outer(decades, steps).ravel()]
            if len(rungs := [x for x in rungs if spots[0] <= x <= spots[-1]]) >= _ENOUGH_TICKS - 1:
                return [rung for rung in rungs if rung >= 1 or name not in COUNTS]
    ticks, least = {1.0} if name in RATIOS else set(), 1e-12 * np.abs(spots).max()
    gaps = np.diff(spots)
    for spot, below, above in zip(spots, np.append(0, gaps), np.append(gaps, 0), strict=True):
        near = _roundest(spot - _ROOM * below, spot + _ROOM * above, spot)
        ticks.add(0.0 if abs(spot) < least and name not in LOGARITHMIC else near)
    ordered = sorted({float(round(tick)) for tick in ticks} - {0.0} if name in COUNTS else ticks)
    # An end has room on one side only, and is better left bare than given many digits.
    odd_ends = {tick for tick in (ordered[0], ordered[-1]) if tick != float(f"{tick:.1g}")}
    return [tick for tick in ordered if tick not in odd_ends or len(ordered) < _ENOUGH_TICKS]


def _roundest(low: float, high: float, near: float) -> float:
    """Return the roundest number in a range: a power of ten if there is one, then 5, 2 or 3 times
    one, and then the number with the fewest digits."""
    powers = np.copysign(10.0, near) * 10.0 ** (
        np.floor(np.log10(abs(near) or 1)) + np.arange(-2, 1)
    )
    fewest = ([float(f"{near:.{digits}g}")] for digits in range(1, 8))
    for choices in (*(factor * powers for factor in (1, 5, 2, 3)), *fewest):
        if inside := [choice for choice in choices if low <= choice <= high]:
            return float(f"{min(inside, key=lambda choice: abs(choice - near)):.8g}")
    return near


def label_of_bar(name: str, attributes: Mapping[str, Any]) -> str:
    return f"{name} ({attributes['units']})" if attributes.get("units") else name


def tick_labels(name: str, ticks: list[float]) -> list[str]:
    """Label the ticks of a colour bar. Beside sigma stands its square root."""
    rates = (f"  (rate {np.sqrt(tick):.3g})" if name == "sigma" else "" for tick in ticks)
    return [f"{tick:g}{rate}" for tick, rate in zip(ticks, rates, strict=True)]


PLAIN = ticker.StrMethodFormatter("{x:g}")
