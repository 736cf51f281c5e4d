"""Text files of numbers, as instruments and spreadsheets write them."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter

import numpy as np

from ilcsweep import _limits
from ilcsweep._data.sheet import Series, Sheet
from ilcsweep._errors import SweepError
from ilcsweep._spec.tables import Reading

_UNSIGNED = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"\(?[-+]?(?:{_UNSIGNED}[-+])?{_UNSIGNED}[ij]\)?")
#: What stands in a cell for a number that is missing or broken. Any other text is a label.
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|#[A-Z/0!?#]+|[-.,?*]*", re.I)
_GARBLED = re.compile(r"[-+]?[0-9][-+0-9.,eE' ]*")
_DATE = re.compile(r"[0-9]{1,4}([-./])[0-9]{1,2}\1[0-9]{1,4}")
_EMBEDDED = re.compile(r"^[^:=]*[0-9][.,][0-9]")
_COMMENT = re.compile(r'\s*"?(#(?!([A-Z/0]+[!?]|N/A|N?V|#{3,})"?\s*([,;\t]|$))|%|//|!)+\s*')
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\u200b": None})
_DELIMITERS = ("\t", ";", "|", ",", " ")

Row = tuple[int, list[str]]


def _number(cell: str, decimal: str) -> complex | None:
    if decimal == ",":
        if "." in cell or cell.endswith(","):
            return None
        cell = cell.replace(",", ".")
    if _REAL.fullmatch(cell):
        return float(cell.replace("d", "e").replace("D", "e"))
    if cell[-1:] in "ij)" and _COMPLEX.fullmatch(squeezed := cell.replace(" ", "")):
        return complex(squeezed.strip("()").lower().replace("i", "j").replace("d", "e"))
    return None


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"\s#\s.*", "", line) if "# " in line else line
    if delimiter == " ":  # a unit in brackets belongs to the word before it
        words = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^\s0-9]*[)\]])?', line)
        return [word.strip('"') for word in words]
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip('"') for cell in cells]


def _dialect(lines: list[str], decimal: str | None, name: str, key: str) -> tuple[str, str]:
    """The delimiter and the decimal mark under which most of the body reads as numbers."""
    body = [line[:2000] for line in lines if re.search("[0-9]", line)]
    body = body[len(body) // 2 :: 1 + len(body) // 400]

    def share(dialect: tuple[str, str]) -> float:
        cells = [cell for line in body for cell in _split(line, dialect[0]) if cell]
        return sum(_number(cell, dialect[1]) is not None for cell in cells) / max(len(cells), 1)

    dialects = [(delimiter, mark) for delimiter in _DELIMITERS for mark in decimal or ".,"]
    delimiter, mark = max(dialects, key=share)
    if decimal is not None:
        return delimiter, mark
    numeric = [line.strip() for line in lines if re.fullmatch(r"[-+0-9,eE\s;|\"]+", line)]
    commas = [cell for line in numeric for cell in _split(line, delimiter) if "," in cell]
    if mark == "." and not (commas and share((delimiter, ",")) == share((delimiter, "."))):
        return delimiter, mark
    if not commas or any(re.match(r"[-+]?0,[0-9]|.*,0[0-9]", cell) for cell in commas[1:]):
        return delimiter, ","
    if all(re.fullmatch(r"[-+]?[0-9]+,[0-9]+", line) for line in numeric):
        # One column with decimal commas, or two of whole numbers?
        steps = np.diff([float(line.partition(",")[0]) for line in numeric])
        if len(steps) > 2 and np.all(steps > 0):
            return ",", "."
    elif not all(re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", cell) for cell in commas):
        return delimiter, ","
    raise SweepError(
        f'{name} has numbers such as "{commas[0][:30]}", whose comma may or may not be a decimal '
        f'mark. Set {key}.decimal = "," if it is, and "." if it is not.'
    )


def _is_label(cell: str) -> bool:
    return bool(_DATE.match(cell)) or not (_MISSING.fullmatch(cell) or _GARBLED.fullmatch(cell))


def _turned(rows: list[Row], decimal: str) -> list[Row] | None:
    """The rows as columns, if the data lie along one row or a few long ones."""
    numeric = []
    for _, cells in rows:
        count = sum(_number(cell, decimal) is not None for cell in cells)
        if count >= 2 and 2 * count > len(cells):
            numeric.append(cells)
        if len(numeric) > 4 or (count and len(rows) > 50):
            return None
    width = max(map(len, numeric), default=0)
    if not numeric or width < (8 * len(numeric) if len(rows) > 3 or len(numeric) > 1 else 3):
        return None
    padded = [cells + [""] * (width - len(cells)) for cells in numeric]
    columns = [list(cells) for cells in zip(*padded, strict=True)]
    while not any(columns[-1]):
        columns.pop()
    return list(enumerate(columns, 1))


def read_delimited(text: str, reading: Reading, name: str, key: str) -> Sheet:
    shorten = "Cut the record short, or thin it."
    _limits.require(text.count("\n"), _limits.DATA_ROWS, f"the number of lines in {name}", shorten)
    marks = max(text.count(delimiter) for delimiter in "\t;|,")
    _limits.require(marks, _limits.DATA_CELLS, f"the number of cells in {name}", shorten)
    lines = unicodedata.normalize("NFKC", text).translate(_PLAIN).split("\n")
    comments = {number for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    first, last = reading.rows or (1, len(lines))
    live = [(n, line) for n, line in enumerate(lines, 1) if n not in comments and line.strip()]
    inside = [line for number, line in live if first <= number <= last]
    delimiter, decimal = _dialect(inside or [line for _, line in live], reading.decimal, name, key)

    rows: list[Row] = []
    cell_count = 0
    for number, line in live:
        cells = _split(line, delimiter)
        cell_count += len(cells)
        _limits.require(cell_count, _limits.DATA_CELLS, f"the number of cells in {name}", shorten)
        if any(cells) or line.strip() == '""':
            rows.append((number, cells))
    turned = _turned(rows, decimal)
    if turned:
        rows, (first, last) = turned, reading.rows or (1, len(turned))
        _limits.require(len(rows), _limits.DATA_ROWS, f"the number of samples in {name}", shorten)

    chosen = [row for row in rows if first <= row[0] <= last]
    body, indices = _body(chosen, decimal, delimiter == " " and not turned)
    if not body:
        raise SweepError(f"{name} has no column of numbers. Check the file, and {key}.rows.")
    above = [cells for number, cells in rows if number < body[0][0]][-3:]
    if not turned and body[0][0] - 1 in comments:  # as NumPy and MATLAB write a header
        above.append(_split(_COMMENT.sub("", lines[body[0][0] - 2], 1), delimiter))
    headers = [cells for cells in above if len(cells) > indices[-1]]
    if delimiter == " ":
        headers = [cells for cells in headers if len(cells) == len(body[0][1])]

    numbers = np.array([number for number, _ in body])
    sheet = Sheet(name, key, [_series(body, i, headers, decimal) for i in indices], numbers)
    sheet.unit = "position" if turned else "line"
    skipped = np.flatnonzero(np.diff(numbers) > 1)
    if len(skipped) < len(numbers) - 1:  # a blank after every row is only double spacing
        sheet.blank_lines = [n for n in numbers[skipped] + 1 if n not in comments]
    heading = next((cells for number, cells in chosen if number == numbers[0] - 1), [])
    if any(_EMBEDDED.search(cell) for cell in heading):
        sheet.warnings.append(
            f"{name}, {sheet.unit} {numbers[0] - 1} holds a number, but was taken as a heading. "
            f"If it is one, say so with {key}.rows = [{numbers[0]}, {numbers[-1]}]."
        )
    if after := [number for number, _ in chosen if number > numbers[-1]]:
        sheet.warnings.append(f"{name}: the text from {sheet.unit} {after[0]} on was left out.")
    return sheet


def _body(rows: list[Row], decimal: str, by_spaces: bool) -> tuple[list[Row], list[int]]:
    """The rows from the first of data to the last, and the columns that are mostly numbers."""
    sample = rows[:: 1 + len(rows) // 2000]
    found = [
        [i for i, c in enumerate(cells) if _number(c, decimal) is not None] for _, cells in sample
    ]
    # Settings stand above the data or beside its first rows, so the later rows have the say.
    later = [(cells, row) for (_, cells), row in zip(sample, found, strict=True) if row]
    later = later[len(later) // 2 :]
    counts = Counter(i for _, row in later for i in row)
    indices = sorted(i for i, count in counts.items() if 2 * count > len(later))
    if not indices:
        return [], []
    # A column that stops early is still a column, unless labels stand beside it.
    bare = [
        row
        for (_, cells), row in zip(sample, found, strict=True)
        if len(row) == sum(map(bool, cells))
    ]
    early = Counter(i for row in bare if set(indices) <= set(row) for i in row)
    indices = sorted({*indices, *(i for i, count in early.items() if count >= 3)})
    width = Counter(len(cells) for cells, _ in later).most_common(1)[0][0]

    def holds_data(cells: list[str]) -> bool:
        own = [cells[i] for i in indices if i < len(cells) and cells[i]]
        labels = [cell for cell in cells if _number(cell, decimal) is None and _is_label(cell)]
        numberless = all(_number(cell, decimal) is None for cell in own)
        if (
            not own
            or own[0] in labels
            or (labels and (numberless or (by_spaces and len(cells) != width)))
        ):
            return not any(cells)
        return cells != ["", *map(str, range(len(cells) - 1))]  # the header of pandas

    start = next((k for k, (_, cells) in enumerate(rows) if holds_data(cells)), len(rows))
    # An empty cell between two lines of text is only spacing.
    while start + 1 < len(rows) and not any(rows[start][1]) and not holds_data(rows[start + 1][1]):
        start = next((k for k in range(start + 1, len(rows)) if holds_data(rows[k][1])), len(rows))
    stop = next((k + 1 for k in reversed(range(len(rows))) if holds_data(rows[k][1])), 0)
    body = rows[start:stop]
    if by_spaces:  # with a cell missing there is no telling which column the others are in
        body = [(n, cells if len(cells) == width else [""] * width) for n, cells in body]
    return body, indices


def _series(body: list[Row], index: int, headers: list[list[str]], decimal: str) -> Series:
    values, faults = np.empty(len(body), complex), dict[int, str]()
    for row, (_, cells) in enumerate(body):
        cell = cells[index] if index < len(cells) else ""
        number = _number(cell, decimal)
        values[row] = np.nan if number is None else number
        if number is None and not faults:
            faults[row] = cell
    names = [cells[index] for cells in reversed(headers) if cells[index]]
    return Series(index, names, values if values.imag.any() else values.real.copy(), faults)
