"""A signal that stands in one column, or if it is complex in two."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._input.data.sheet import Series, Sheet
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.tables.plant import Reading

_PARTS = {
    "real": "re(al)?", "imag": "im(ag(inary)?)?", "db": "db", "deg": "deg(rees?)?|°|grad",
    "rad": "rad(ians?)?",
}  # fmt: skip
_LARGEST = 1e50


def said(column: Series, words: dict[str, str]) -> str | None:
    """Return the one key of `words` whose pattern stands in the column's headings."""
    header = " ".join(column.names).lower()
    matches = [
        key for key, word in words.items() if re.search(f"(?<![a-z])({word})(?![a-z])", header)
    ]
    return matches[0] if len(matches) == 1 else None


def _quadrature(column: Series) -> str | None:
    """Return "real" for a column headed I, "imag" for one headed Q, and otherwise None."""
    letters = (re.fullmatch(r"([IQ]) ?([(\[].*)?", name) for name in column.names)
    return next(({"I": "real", "Q": "imag"}[letter[1]] for letter in letters if letter), None)


def combined(first: Array, second: Array, form: str, name: str, key: str) -> Array:
    if form == "real-imag":
        return first + 1j * second
    with np.errstate(over="ignore", invalid="ignore"):
        size = 10 ** (first / 20) if form.startswith("db") else first
        if not np.all((size >= 0) & (size < _LARGEST)):
            raise SweepError(f'{name} has magnitudes that do not fit {key}.format = "{form}".')
        return size * np.exp(1j * (np.radians(second) if form.endswith("deg") else second))


def read_parts(
    sheet: Sheet, parts: list[Series], form: str | None, notes: Notes
) -> tuple[Array, str]:
    """Return the values of one complex column or of two real ones, and their format."""
    kinds = [_quadrature(part) or said(part, _PARTS) for part in parts]
    if kinds[0] in ("imag", "deg", "rad"):
        parts, kinds = parts[::-1], kinds[::-1]
    headed = "complex" if len(parts) == 1 else "-".join(map(str, kinds))
    headed = headed if headed in ("complex", "real-imag", "db-deg", "db-rad") else ""
    form = form or headed
    if not form:
        raise SweepError(
            f"{sheet.name} does not say what columns {sheet.listing(parts)} hold. Set {sheet.key}."
            'format to "real-imag", "db-deg", "db-rad", "magnitude-deg" or "magnitude-rad".'
        )
    if headed and headed != form:
        notes.warnings.append(f'{sheet.key}.format is "{form}", but {sheet.name} says "{headed}".')
    values = [sheet.numbers(part) for part in parts]
    if len(parts) == 1:
        return values[0].astype(complex), form
    return combined(values[0], values[1], form, sheet.name, sheet.key), form


def signal_in(
    sheet: Sheet,
    reading: Reading,
    notes: Notes,
    taken: Sequence[Series] = (),
    is_move: bool = False,
) -> tuple[Array, Series, Series | None]:
    """Return the signal's values, its first column, and any column of time."""
    parts = [sheet.find(wanted, "columns") for wanted in reading.columns or ()]
    if parts and (len(parts) != 2 or reading.column is not None):
        raise SweepError(
            f"{sheet.key}.columns must name the two parts of one signal, with no column."
        )
    pair = [column for column in sheet.columns if _quadrature(column)]
    pair = [column for column in pair if all(column is not other for other in taken)]
    if (
        not parts
        and reading.column is None
        and sorted(map(str, map(_quadrature, pair))) == ["imag", "real"]
    ):
        parts = pair
    if reading.format and not parts:
        raise SweepError(f"{sheet.key}.format needs {sheet.key}.columns, to name the two parts.")
    chosen = parts[0].index if parts else reading.column
    signal, clock = sheet.signal(chosen, reading.time_column, [*taken, *parts[1:]], is_move)
    values = read_parts(sheet, parts, reading.format, notes)[0] if parts else sheet.numbers(signal)
    sheet.report(notes, *(parts or [signal]))
    return values, signal, clock
