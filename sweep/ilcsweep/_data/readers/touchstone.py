"""Touchstone files (.s1p, .s2p and so on, and .ts) of network parameters."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._data.parts import combined
from ilcsweep._data.readers.arrays import require_small
from ilcsweep._data.sheet import Series, Sheet
from ilcsweep._errors import SweepError
from ilcsweep._spec.tables import Reading

SUFFIX = re.compile(r"\.(s([1-9][0-9]?)p|ts)", re.I)
_HERTZ = {"HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}
_FORMATS = {"DB": "db-deg", "MA": "magnitude-deg", "RI": "real-imag"}
_NOISE_WIDTH = 5  # numbers in a row of a two-port's noise parameters
_USUAL_OHMS = 50.0
#: Version 1 divides each parameter by this power of the reference resistance.
_OHMS = {"Z": 1, "Y": -1, "H11": 1, "H22": -1, "G11": -1, "G22": 1}


def _keyword(text: str, keyword: str) -> str | None:
    """What follows a keyword of version 2 on its line."""
    found = re.search(rf"(?m)^\s*\[{keyword}\][ \t]*([^!\n]*)", text)
    return found[1].strip() if found else None


def _numbers(text: str, reading: Reading, name: str) -> Iterator[tuple[int, list[float]]]:
    """The lines of network data, with their numbers."""
    first, last = reading.rows or (1, len(text))
    is_data = _keyword(text, "NETWORK DATA") is None
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("!")[0].strip()
        if line.startswith(("[NETWORK DATA", "[NOISE DATA", "[END]")):
            is_data = line.startswith("[NETWORK DATA")
        elif is_data and line and line[0] not in "#[" and first <= number <= last:
            try:
                yield number, list(map(float, line.split()))
            except ValueError:
                raise SweepError(
                    f"{name}, line {number} is not a row of numbers. Mend it."
                ) from None


def _table(text: str, ports: int, reading: Reading, name: str) -> tuple[Array, Array]:
    """A row for each frequency, which may repeat, and the line on which each starts."""
    lines, width = list(_numbers(text, reading, name)), 1 + 2 * ports**2
    ends = np.cumsum([len(values) for _, values in lines]) % width == 0
    last = max((k for k, (_, values) in enumerate(lines) if len(values) != _NOISE_WIDTH), default=0)
    if ports == 2 and ends[last:].any():  # only noise parameters follow the row that ends there
        lines = lines[: last + ends[last:].argmax() + 1]
    rows, starts = list[list[float]](), []
    for number, values in lines:
        if rows and len(rows[-1]) < width:
            rows[-1] += values
        else:
            rows.append(values)
            starts.append(number)
    require_small(len(rows) * width, name)
    if not rows or any(len(row) != width for row in rows):
        raise SweepError(
            f"{name} must have {width} numbers for each frequency, as {ports} ports do."
        )
    return np.array(rows), np.array(starts)


def read_touchstone(
    text: str, suffix_ports: str | None, reading: Reading, name: str, key: str
) -> Sheet:
    """Its columns are the frequency and S11, S21, ...; S21 is the one that is meant."""
    text = text.upper()
    if _keyword(text, "MATRIX FORMAT") in ("LOWER", "UPPER"):
        raise SweepError(f"{name} holds only half of each matrix. Save it in full.")
    if not (given := _keyword(text, "NUMBER OF PORTS") or suffix_ports or "").isdecimal():
        raise SweepError(f"{name} does not give [Number of Ports]. Add it, or name it as .s2p.")
    ports, found = int(given), re.search(r"(?m)^\s*#([^!\n]*)", text)
    options = found[1].split() if found else []
    table, lines = _table(text, ports, reading, name)
    hertz = next((size for unit, size in _HERTZ.items() if unit in options), _HERTZ["GHZ"])
    form = next((form for word, form in _FORMATS.items() if word in options), _FORMATS["MA"])
    letter = next((letter for letter in "YZGH" if letter in options), "S")
    ohms = float(options[options.index("R") + 1]) if "R" in options[:-1] else _USUAL_OHMS
    ohms = 1.0 if _keyword(text, "VERSION") else ohms
    pairs = [(k + 1, j + 1) for k, j in np.ndindex(ports, ports)]
    if ports == 2 and _keyword(text, "TWO-PORT DATA ORDER") != "12_21":
        pairs = [pair[::-1] for pair in pairs]
    columns = [Series(0, ["Frequency (Hz)"], table[:, 0] * hertz)]
    for k, (to, origin) in enumerate(pairs, 1):
        label = f"{letter}{to}{origin}"
        response = combined(table[:, 2 * k - 1], table[:, 2 * k], form, name, key)
        columns.append(
            Series(k, [label], response * ohms ** _OHMS.get(label, _OHMS.get(letter, 0)))
        )
    return Sheet(name, key, columns, lines, meant=f"{letter}{min(ports, 2)}1")
