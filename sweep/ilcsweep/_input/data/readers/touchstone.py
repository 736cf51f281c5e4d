"""Touchstone files (.s1p, .s2p and so on, and .ts) of network parameters, read by scikit-rf.

scikit-rf turns every kind of parameter into S, and takes a two-port's frequency that falls for the
start of its noise data. So it is handed the network data alone, as S parameters of version 2. Each
pair of numbers is converted here, as in any other file, so that a store's fingerprint does not
depend on that library's rounding.
"""

from __future__ import annotations

import io
import re

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._input.data.parts import combined
from ilcsweep._input.data.readers.arrays import require_small
from ilcsweep._input.data.sheet import Series, Sheet
from ilcsweep._problem.tables.plant import Reading

SUFFIX = re.compile(r"\.(s([1-9][0-9]?)p|ts)", re.I)
_FORMATS = {"DB": "db-deg", "MA": "magnitude-deg", "RI": "real-imag"}
_NOISE_WIDTH = 5  # numbers in a row of a two-port's noise parameters
_USUAL_OHMS = 50.0
#: Version 1 divides each parameter by this power of the reference impedance.
_OHMS = {"Z": 1, "Y": -1, "H11": 1, "H22": -1, "G11": -1, "G22": 1}


def _keyword(text: str, keyword: str) -> str | None:
    """Return what follows a keyword of version 2 on its line."""
    match = re.search(rf"(?m)^\s*\[{keyword}\][ \t]*([^!\n]*)", text)
    return match[1].strip() if match else None


def _data_lines(text: str, reading: Reading, name: str) -> dict[int, list[str]]:
    """Return the numbers on each line of network data, by the line's number."""
    first, last = reading.rows or (1, len(text))
    is_data, lines = _keyword(text, "NETWORK DATA") is None, {}
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("!")[0].strip()
        if line.startswith(("[NETWORK DATA", "[NOISE DATA", "[END]")):
            is_data = line.startswith("[NETWORK DATA")
        elif is_data and line and line[0] not in "#[" and first <= number <= last:
            try:
                lines[number] = [repr(float(word)) for word in line.split()]
            except ValueError:
                raise SweepError(
                    f"{name}, line {number} is not a row of numbers. Mend it."
                ) from None
    return lines


def _network_data(
    lines: dict[int, list[str]], ports: int, is_full: bool, name: str
) -> tuple[list[str], Array]:
    """Return a line of text for each frequency, and the line of the file on which each starts."""
    width = 1 + 2 * ports**2 if is_full else 1 + ports * (ports + 1)
    counts = np.array([len(words) for words in lines.values()], int)
    ends_a_row = np.cumsum(counts) % width == 0
    last = max(np.flatnonzero(counts != _NOISE_WIDTH), default=0)
    if ports == 2 and ends_a_row[last:].any():  # only noise parameters follow the row that ends
        counts = counts[: last + ends_a_row[last:].argmax() + 1]
    starts_a_row = (np.cumsum(counts) - counts) % width == 0
    require_small(counts.sum(), name)
    if not len(counts) or starts_a_row.sum() * width != counts.sum():
        raise SweepError(
            f"{name} must have {width} numbers for each frequency, as {ports} ports do."
        )
    words = [word for line_words in lines.values() for word in line_words]
    rows = [" ".join(words[start : start + width]) for start in range(0, counts.sum(), width)]
    return rows, np.array(list(lines))[: len(counts)][starts_a_row]


def _ports(text: str, count: int, name: str) -> list[tuple[str, int]]:
    """Return the mode and the number of the port that each row of the matrices stands for.

    With [Mixed-Mode Order], a pair of terminals is one port, with a differential mode "d" and a
    common mode "c". Ports are then numbered in the order of their lowest terminals.
    """
    if (order := _keyword(text, "MIXED-MODE ORDER")) is None:
        return [("", k + 1) for k in range(count)]
    entries = re.findall(r"([SDC])(\d+)(?:\s*,\s*(\d+))?", order)
    if len(entries) != count:
        raise SweepError(f"{name} must list {count} modes on the line of [Mixed-Mode Order].")
    lowest = [min(int(first), int(second or first)) for _, first, second in entries]
    numbers = [sorted(set(lowest)).index(terminal) + 1 for terminal in lowest]
    return [(entry[0].lower(), number) for entry, number in zip(entries, numbers, strict=True)]


def _reference_impedances(options: list[str], ports: int, name: str) -> Array:
    """Return the R of a version 1 option line, for each port."""
    after = options[options.index("R") + 1 :] if "R" in options else []
    words = [word for word in after if re.search("[0-9]", word)]
    try:
        ohms = np.real_if_close([complex(word) for word in words] or [_USUAL_OHMS])
        return np.broadcast_to(ohms, ports)
    except ValueError:
        raise SweepError(
            f"{name} has R {' '.join(words)} in its option line. Give one impedance, or one for "
            "each port."
        ) from None


def read_touchstone(
    text: str, suffix_ports: str | None, reading: Reading, name: str, key: str
) -> Sheet:
    """Read the frequency and S11, S21, ... as columns. S21, or Sdd21, is the one that is meant."""
    from skrf.io.touchstone import Touchstone  # which takes a while to import

    text = text.upper()
    if not (given := _keyword(text, "NUMBER OF PORTS") or suffix_ports or "").isdecimal():
        raise SweepError(f"{name} does not give [Number of Ports]. Add it, or name it as .s2p.")
    count, option_line = int(given), re.search(r"(?m)^\s*#([^!\n]*)", text)
    options = option_line[1].split() if option_line else []

    def option(default: str, *others: str) -> str:
        return next((word for word in options if word in others), default)

    matrix_format = _keyword(text, "MATRIX FORMAT") or "FULL"
    is_full = matrix_format not in ("LOWER", "UPPER")
    by_columns = count == 2 and is_full and _keyword(text, "TWO-PORT DATA ORDER") != "12_21"
    rows, lines = _network_data(_data_lines(text, reading, name), count, is_full, name)
    heading = [
        "[Version] 2.0",
        f"# {option('GHZ', 'HZ', 'KHZ', 'MHZ')} S RI",
        f"[Two-Port Data Order] {'21_12' if by_columns else '12_21'}",
        f"[Matrix Format] {'FULL' if is_full else matrix_format}",
    ]
    file = io.StringIO("\n".join([*heading, *rows]))
    file.name = f"network.s{count}p"
    frequencies, pairs = Touchstone(file).get_sparameter_arrays()
    matrices = combined(pairs.real, pairs.imag, _FORMATS[option("MA", "DB", "RI")], name, key)

    letter, ports = option("S", *"YZGH"), _ports(text, count, name)
    is_normalised = letter != "S" and _keyword(text, "VERSION") in (None, "1.0", "1.1")
    ohms = _reference_impedances(options, count, name) if is_normalised else np.ones(count)

    def label(to: tuple[str, int], origin: tuple[str, int]) -> str:
        return f"{letter}{to[0]}{origin[0]}{to[1]}{origin[1]}"

    columns = [Series(0, ["Frequency (Hz)"], frequencies)]
    for index, place in enumerate(np.ndindex(count, count), 1):
        k, j = place[::-1] if by_columns else place
        entry_label = label(ports[k], ports[j])
        scale = np.sqrt(ohms[k] * ohms[j]) ** _OHMS.get(entry_label, _OHMS.get(letter, 0))
        columns.append(Series(index, [entry_label], matrices[:, k, j] * scale))
    driven = sorted((port for port in ports if port[0] != "c"), key=lambda port: port[1]) or ports
    return Sheet(name, key, columns, lines, meant=label(driven[:2][-1], driven[0]))
