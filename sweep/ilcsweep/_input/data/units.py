"""Units, as they stand in headings and beside numbers."""

from __future__ import annotations

import re

_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6}
_BASES = "V|A|s|Hz|m|N|Nm|g|Pa|bar|W|K|rad|deg|dB|°C|°|%|Ω|rpm|m/s|m/s2"
#: A prefix and a base, as two groups. "m" alone is a metre.
UNIT = rf"({'|'.join(_PREFIXES)})({_BASES})"
_SECONDS = {
    "s|sec|secs|seconds?": 1.0, "ms|msec|millis|milliseconds?": 1e-3,
    "us|μs|usec|micros|microseconds?": 1e-6, "ns|nanoseconds?": 1e-9, "min|minutes?": 60.0,
}  # fmt: skip


def in_base_unit(unit: str) -> tuple[float, str]:
    """Return the factor of a unit's prefix, and the unit without it."""
    match = re.fullmatch(UNIT, unit)
    return (_PREFIXES[match[1]], match[2]) if match else (1.0, unit)


def seconds_in(headings: list[str]) -> float | None:
    """Return the unit of time that a column's headings name, if they name one."""
    words = re.findall(r"[^\W\d_]+", " ".join(headings).lower())
    named = (
        size for word in words[::-1] for key, size in _SECONDS.items() if re.fullmatch(key, word)
    )
    return next(named, None)


def names_other_unit(headings: list[str]) -> bool:
    """Say whether a column's headings give it a unit that is not one of time, as "x (V)" does."""
    bracketed = re.findall(r"[(\[] *([^)\]]*?) *[)\]]", " ".join(headings))
    said = bracketed + (headings if len(headings) > 1 else [])  # a row of units under the names
    is_other = any(re.fullmatch(f"{UNIT}|(?i:volts?|amps?|amperes?)", unit) for unit in said)
    return is_other and not seconds_in(said)


def unit_in_brackets(heading: str) -> tuple[str, str]:
    """Split a heading such as "m (kg)" or "m [kg]" into its name and any unit."""
    name, _, unit = heading.replace("[", "(").partition("(")
    return name.strip(), unit.strip(" ()[]")
