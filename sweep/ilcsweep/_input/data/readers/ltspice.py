"""LTspice's export of an AC analysis, in which one cell holds both parts of a response."""

from __future__ import annotations

import cmath
import math
import re

from ilcsweep._common.errors import SweepError
from ilcsweep._input.data.readers.delimited import read_delimited
from ilcsweep._input.data.sheet import Sheet
from ilcsweep._problem.tables.plant import Reading

HEADING = "Freq.\t"
_NUMBER = r"([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?)"
_POLAR = re.compile(rf"\({_NUMBER}dB,{_NUMBER}[^\t\n)]?\)")
_CARTESIAN = re.compile(rf"(?<=\t){_NUMBER},{_NUMBER}(?=\t|$)", re.M)
_MOST_DECIBELS = 2000


def _spelt(value: complex) -> str:
    return f"{value.real!r}{value.imag:+}j"


def _polar(match: re.Match[str]) -> str:
    size = 10 ** (min(float(match[1]), _MOST_DECIBELS) / 20)
    return _spelt(cmath.rect(size, math.radians(float(match[2]))))


def is_ltspice(text: str) -> bool:
    return text.startswith(HEADING) and bool(_POLAR.search(text) or re.search(r"\t\S*\.\S*,", text))


def read_ltspice(text: str, reading: Reading, name: str, key: str) -> Sheet:
    if text.count("Step Information") > 1 and reading.rows is None:
        raise SweepError(
            f"{name} has several stepped runs. Pick one with {key}.rows = [first, last]."
        )
    text = _CARTESIAN.sub(lambda match: _spelt(complex(*map(float, match.groups()))), text)
    text = _POLAR.sub(_polar, text).replace(HEADING, "Frequency (Hz)\t", 1)
    sheet = read_delimited(text, reading, name, key, "\t")
    for column in sheet.columns[1:]:
        column.values = column.values.astype(complex)
    return sheet
