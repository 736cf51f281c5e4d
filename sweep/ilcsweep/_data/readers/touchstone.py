"""Touchstone files (.s1p, .s2p, ...) of network parameters."""

from __future__ import annotations

import re

import numpy as np

from ilcsweep._data.parts import combined
from ilcsweep._data.readers.arrays import require_small
from ilcsweep._data.sheet import Series, Sheet
from ilcsweep._errors import SweepError
from ilcsweep._spec.tables import Reading

SUFFIX = re.compile(r"\.s([1-9][0-9]?)p", re.I)
_HERTZ = {"HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}
_FORMATS = {"DB": "db-deg", "MA": "magnitude-deg", "RI": "real-imag"}


def read_touchstone(text: str, ports: int, reading: Reading, name: str, key: str) -> Sheet:
    """Its columns are the frequency and S11, S21, ...; S21 is the one that is meant."""
    width = 1 + 2 * ports**2
    options = list[str]()
    rows = list[list[float]]()
    lines = []
    if re.search(r"(?im)^\[Matrix Format\]\s*(lower|upper)", text):
        raise SweepError(f"{name} holds only half of each matrix. Save it in full.")
    first, last = reading.rows or (1, len(text))
    for number, line in enumerate(text.upper().split("\n"), 1):
        line = line.partition("!")[0].strip()
        if line.startswith("[NOISE DATA") and rows:
            break
        if line.startswith("#"):
            options = options or line[1:].split()
        elif line and not line.startswith("[") and first <= number <= last:
            try:
                values = list(map(float, line.split()))
            except ValueError:
                raise SweepError(
                    f"{name}, line {number} is not a row of numbers. Mend it."
                ) from None
            if rows and len(rows[-1]) < width:
                rows[-1] += values
            elif rows and values[0] <= rows[-1][0]:  # noise parameters follow
                break
            else:
                rows.append(values)
                lines.append(number)
    require_small(len(rows) * width, name)
    if not rows or any(len(row) != width for row in rows):
        raise SweepError(
            f"{name} must have {width} numbers for each frequency, as {ports} ports do."
        )
    table = np.array(rows)
    hertz = next((size for unit, size in _HERTZ.items() if unit in options), _HERTZ["GHZ"])
    form = next((form for word, form in _FORMATS.items() if word in options), _FORMATS["MA"])
    letter = next((letter for letter in "YZGH" if letter in options), "S")
    pairs = [(k + 1, j + 1) for k, j in np.ndindex(ports, ports)]
    if ports == 2 and not re.search(r"(?im)^\[Two-Port Data Order\]\s*12_21", text):
        pairs = [pair[::-1] for pair in pairs]
    columns = [Series(0, ["Frequency (Hz)"], table[:, 0] * hertz)]
    for k, (to, origin) in enumerate(pairs, 1):
        response = combined(table[:, 2 * k - 1], table[:, 2 * k], form, name, key)
        columns.append(Series(k, [f"{letter}{to}{origin}"], response))
    return Sheet(name, key, columns, np.array(lines), meant=f"{letter}{min(ports, 2)}1")
