"""What one cell of text holds."""

from __future__ import annotations

import re

from ilcsweep._input.data.units import UNIT

_UNSIGNED = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"\(?[-+]?(?:{_UNSIGNED}[-+])?{_UNSIGNED}[ij]\)?")
_QUANTITY = re.compile(rf"([-+]?[0-9.,]+(?:[eE][-+]?[0-9]+)?) ?({UNIT}|[^\W\d_][^\s\d]{{1,7}})")
#: What stands in a cell for a number that is missing or broken. Any other text is a label.
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|#[A-Z/0!?#]+|[-.,?*]*", re.I)
_GARBLED = re.compile(r"[-+]?[0-9][-+0-9.,eE' ]*|\([0-9]*[.,][0-9]+\)")
_DATE = re.compile(r"[0-9]{1,4}([-./])[0-9]{1,2}\1[0-9]{1,4}")


def as_number(cell: str, decimal: str) -> complex | None:
    if decimal == ",":
        if "." in cell or cell.endswith(","):
            return None
        cell = cell.replace(",", ".")
    if _REAL.fullmatch(cell):
        return float(cell.replace("d", "e").replace("D", "e"))
    if cell[-1:] in "ij)" and _COMPLEX.fullmatch(squeezed := cell.replace(" ", "")):
        return complex(squeezed.strip("()").lower().replace("i", "j").replace("d", "e"))
    return None


def quantity(cell: str, decimal: str) -> tuple[float, str] | None:
    """Read a number with its unit, as in "0.12 V"."""
    match = _QUANTITY.fullmatch(cell)
    value = match and as_number(match[1], decimal)
    return None if match is None or value is None else (value.real, match[2])


def is_label(cell: str) -> bool:
    return bool(_DATE.match(cell)) or not (_MISSING.fullmatch(cell) or _GARBLED.fullmatch(cell))
