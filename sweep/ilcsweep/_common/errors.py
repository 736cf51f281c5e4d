"""What can go wrong, and the small helpers that word it."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


class SweepError(ValueError):
    """A mistake in the input. The message names the place, the value and the remedy."""


class RunError(RuntimeError):
    """A run that could not be finished. The tiles that were finished are kept."""


class Unreachable(RunError, SweepError):
    """Storage that does not answer. That may be a fault of either kind: an outage, or its URL."""


class SweepWarning(UserWarning):
    """Input that can be used, but may not mean what was intended."""


def shown(value: object) -> str:
    """Return a user's value as a message quotes it: short, and on one line."""
    if isinstance(value, bool):
        return str(value).lower()
    text = f'"{value}"' if isinstance(value, str) else str(value)
    text = "".join(character if character.isprintable() else " " for character in text[:200])
    return text if len(text) <= 70 else f"{text[:60]}..."


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' if a known word is near, and otherwise nothing."""
    by_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower()[:100], by_case, n=1)
    return f' Did you mean "{by_case[near[0]]}"?' if near else ""


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 sample" and "2 samples"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(items: Sequence[str], count: int) -> str:
    listed = "; ".join(items[:count])
    return f"{listed}; and {len(items) - count} more" if len(items) > count else listed


def in_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"


def in_seconds(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.3g} s"


def listed(values: Mapping[str, float]) -> str:
    """Spell a point of the grid, as in "A = 0.9, B = -0.4"."""
    spelt = {k: value if isinstance(value, str) else f"{value:g}" for k, value in values.items()}
    return ", ".join(f"{name} = {value}" for name, value in spelt.items())


def named_bands(bands: Sequence[tuple[float, float]], dt: float | None) -> str:
    """Describe some frequency bands, whose edges are given as shares of the Nyquist frequency."""
    scale, unit = (0.5 / dt, " Hz") if dt else (100, "% of the Nyquist frequency")
    return (
        " and ".join(f"{low * scale:.3g} to {high * scale:.3g}" for low, high in bands[:3]) + unit
    )


def named_frequency(theta: float, dt: float | None) -> str:
    """Spell a frequency, which is given in radians a sample."""
    if dt:
        return f"{float(f'{theta / (2 * math.pi * dt):.3g}'):g} Hz"
    return f"{100 * theta / math.pi:.3g}% of the Nyquist frequency"


def with_unit(value: Any, unit: str, digits: int = 4) -> str:
    return f"{value:.{digits}g} {unit}".rstrip()
