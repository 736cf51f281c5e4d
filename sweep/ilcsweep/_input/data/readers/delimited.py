"""Text files of numbers, as instruments and spreadsheets write them."""

from __future__ import annotations

import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._input.data.readers.cells import as_number, is_label, quantity
from ilcsweep._input.data.sheet import Series, Sheet
from ilcsweep._input.data.units import UNIT, in_base_unit
from ilcsweep._problem.tables.plant import Reading

_EMBEDDED = re.compile(r"^[^:=]*[0-9][.,][0-9]")
COMMENT = re.compile(r'\s*"?(#(?!([A-Z/0]+[!?]|N/A|N?V|#{3,})"?\s*([,;\t]|$))|%|//|!)+\s*')
#: Outside the data, lines such as these are comments or rules; inside, missing values.
_STARRED = re.compile(r'\s*"?\*+\s*')
_RULE = re.compile(r"[-=_*+~|\s,;\"]*[-=_*~]{3}[-=_*+~|\s,;\"]*")
_ONLY_NUMBERS = re.compile(r"[-+0-9.,eE\s;|\"]*[0-9][\s,;|\"]*")
_INCREMENT = re.compile(r"(x.?)?incr(ement)?|delta.?[xt]|sampl(e|ing) (interval|period|time)", re.I)
_START = re.compile(r"start( time)?|x0|x.?(origin|zero)", re.I)
#: The most lines of heading above the data.
_MOST_HEADING = 10_000
#: The most lines of settings that may stand above a row of names.
_MOST_SETTINGS = 25
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\u200b": None})
DELIMITERS = ("\t", ";", "|", ",", " ")
_BARE_UNIT = UNIT.replace("(", "(?:")

Row = tuple[int, list[str]]


def plain_lines(text: str) -> list[str]:
    """Return the lines of a text, with typographic signs and digits in their plain forms."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN).split("\n")


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without their quotes, and without any comment at its end."""
    line = re.sub(r"\s#\s.*", "", line) if "# " in line else line
    if delimiter == " ":  # a unit in brackets belongs to the word before it
        words = re.findall(
            rf'"[^"]*"|\S*[0-9] {_BARE_UNIT}(?!\S)|\S+(?:\s+[(\[][^\s0-9]*[)\]])?', line
        )
        return [word.strip('"') for word in words]
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip('"') for cell in cells]


#: Two numbers, since neither "1.5,10" nor "10,1.5" can be one with a mark for thousands.
_POINT_AND_COMMA = r"[-+]?[0-9]+(\.([0-9]{1,2}|[0-9]{4,}),[-+0-9.]+|,[-+]?[0-9]{1,2}\.[0-9]+)"


def _dialect(
    lines: list[str], decimal: str | None, name: str, key: str, delimiters: Sequence[str]
) -> tuple[str, str]:
    """Return the delimiter and the decimal mark under which most of the body reads as numbers."""
    body = [line[:2000] for line in lines if re.search("[0-9]", line)]
    body = body[len(body) // 2 :: 1 + len(body) // 400]

    def share(dialect: tuple[str, str]) -> float:
        cells = [cell for line in body for cell in split_line(line, dialect[0]) if cell]
        read = (
            as_number(cell, dialect[1]) is not None or quantity(cell, dialect[1]) for cell in cells
        )
        return sum(map(bool, read)) / max(len(cells), 1)

    dialects = [(delimiter, mark) for delimiter in delimiters for mark in decimal or ".,"]
    delimiter, mark = max(dialects, key=share)
    if decimal is not None:
        return delimiter, mark
    numeric = [line.strip() for line in lines if re.fullmatch(r"[-+0-9,eE\s;|\"]+", line)]
    commas = [cell for line in numeric for cell in split_line(line, delimiter) if "," in cell]
    if mark == "." and not (commas and share((delimiter, ",")) == share((delimiter, "."))):
        return delimiter, mark
    if not commas or any(re.match(r"[-+]?0,[0-9]|.*,0[0-9]", cell) for cell in commas[1:]):
        return delimiter, ","
    if all(re.fullmatch(r"[-+]?[0-9]+,[0-9]+", line) for line in numeric):
        # One column with decimal commas, or two of whole numbers?
        steps = np.diff([float(line.partition(",")[0]) for line in numeric])
        has_points = any(re.fullmatch(_POINT_AND_COMMA, line.strip()) for line in lines)
        if has_points or (len(steps) > 2 and np.all(steps > 0)):
            return ",", "."
    elif not all(re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", cell) for cell in commas):
        return delimiter, ","
    raise SweepError(
        f'{name} has numbers such as "{commas[0][:30]}", whose comma may or may not be a decimal '
        f'mark. Set {key}.decimal = "," if it is, and "." if it is not.'
    )


def _turned(rows: list[Row], decimal: str) -> list[Row] | None:
    """Return the rows as columns, if the data lie along one row or a few long ones."""
    numeric = []
    for _, cells in rows:
        count = sum(as_number(cell, decimal) is not None for cell in cells)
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


def _comments(lines: list[str]) -> set[int]:
    """Return the numbers of the lines that are comments, counting from 1."""
    numbered = list(enumerate(lines, 1))
    marked = {number for number, line in numbered if COMMENT.match(line)}
    for side in (numbered[:_MOST_HEADING], numbered[:-_MOST_HEADING:-1]):
        for number, line in side:
            if _ONLY_NUMBERS.fullmatch(line):
                break
            if _STARRED.match(line) or _RULE.fullmatch(line):
                marked.add(number)
    return marked


def _take_out_units(rows: list[Row], decimal: str) -> dict[int, str]:
    """Leave bare numbers in the columns whose cells have units, and return those units."""
    later = [cells for _, cells in rows[len(rows) // 2 :: 1 + len(rows) // 200]]
    counts = Counter(
        i for cells in later for i, cell in enumerate(cells) if quantity(cell, decimal)
    )
    units = {}
    for i in (i for i, count in counts.items() if 2 * count > len(later)):
        with_units = [
            (cells, amount)
            for _, cells in rows
            if i < len(cells) and (amount := quantity(cells[i], decimal))
        ]
        usual = Counter(unit for _, (_, unit) in with_units[len(with_units) // 2 :]).most_common(1)[
            0
        ][0]
        base = in_base_unit(usual)[1]
        with_units = [
            (cells, amount) for cells, amount in with_units if in_base_unit(amount[1])[1] == base
        ]
        is_mixed = len({unit for _, (_, unit) in with_units}) > 1
        for cells, (value, unit) in with_units:
            cells[i] = repr(value * in_base_unit(unit)[0] if is_mixed else value).replace(
                ".", decimal
            )
        units[i] = base if is_mixed else usual
    return units


def clock_in(heading: list[list[str]], decimals: str) -> tuple[float, float] | None:
    """Return the start and the increment of time, each beside its name or below it."""

    def setting(pattern: re.Pattern[str]) -> float | None:
        for cells, below in zip(heading, [*heading[1:], []], strict=True):
            for i in (i for i, cell in enumerate(cells) if pattern.fullmatch(cell.strip(" :="))):
                for cell, mark in itertools.product(
                    cells[i + 1 : i + 2] + below[i : i + 1], decimals
                ):
                    if (value := as_number(cell.strip(), mark)) is not None:
                        return value.real
        return None

    heading = [
        re.split(r"[,;:=]", cells[0], maxsplit=1) if len(cells) == 1 else cells for cells in heading
    ]
    step = setting(_INCREMENT) if heading else None
    return (setting(_START) or 0.0, step) if step and step > 0 else None


def _headings(
    rows: list[Row], start: int, indices: list[int], decimal: str
) -> tuple[list[Row], int]:
    """Return the rows above the data, and how many rows of data lie between those and line
    `start`."""
    above = [row for row in rows if row[0] < start]
    count = len(above)
    while above and all(i < len(above[-1][1]) and not is_label(above[-1][1][i]) for i in indices):
        above.pop()
    return above, count - len(above)


def read_delimited(
    text: str, reading: Reading, name: str, key: str, delimiter: str = "", unit: str = "line"
) -> Sheet:
    """Read a table from text.

    With no `delimiter`, the one that suits the text is used. `unit` is what its lines are called in
    messages.
    """
    shorten, max_rows = "Cut the record short, or thin it.", limits.DATA_ROWS
    limits.require(
        text.count("\n") - _MOST_HEADING, max_rows, f"the number of lines in {name}", shorten
    )
    marks = max(map(text.count, "\t;|,"))
    limits.require(marks, limits.DATA_CELLS, f"the number of cells in {name}", shorten)
    lines = plain_lines(text)
    comments = _comments(lines)
    first, last = reading.rows or (1, len(lines))
    live = [(n, line) for n, line in enumerate(lines, 1) if n not in comments and line.strip()]
    inside = [line for number, line in live if first <= number <= last] or [
        line for _, line in live
    ]
    delimiter, decimal = _dialect(inside, reading.decimal, name, key, delimiter or DELIMITERS)

    rows: list[Row] = []
    cell_count, what = 0, f"the number of cells in {name}"
    for number, line in live:
        cells = split_line(line, delimiter)
        cell_count += len(cells)
        limits.require(cell_count, limits.DATA_CELLS, what, shorten)
        if any(cells) or line.strip() == '""':
            rows.append((number, cells))
    del live, inside
    units = _take_out_units(rows, decimal)
    turned = _turned(rows, decimal)
    if turned:
        rows, (first, last) = turned, reading.rows or (1, len(turned))

    chosen = [row for row in rows if first <= row[0] <= last]
    body, indices = _body(chosen, decimal, delimiter == " " and not turned)
    if not body:
        raise SweepError(f"{name} has no column of numbers. Check the file, and {key}.rows.")
    limits.require(len(body), max_rows, f"the number of samples in {name}", shorten)
    heading, left_out = _headings(rows, body[0][0], indices, decimal)
    above, top = [cells for _, cells in heading[-3:]], rows[len(heading)][0] - 1
    if not turned and top in comments and not _RULE.fullmatch(lines[top - 1]):
        marks_off = COMMENT.sub("", _STARRED.sub("", lines[top - 1], 1), 1)
        above.append(split_line(marks_off, delimiter))  # as NumPy and MATLAB write a header
    headers = [cells for cells in above if len(cells) > indices[-1]]
    if delimiter == " ":
        headers = [cells for cells in headers if len(cells) == len(body[0][1])]

    numbers = np.array([number for number, _ in body])
    sheet = Sheet(name, key, [_series(body, i, headers, decimal) for i in indices], numbers)
    sheet.unit, sheet.rows_left_out = "position" if turned else unit, left_out
    sheet.clock = clock_in([cells for _, cells in heading[-200:] + body[:20]], decimal)
    for column in sheet.columns:
        column.names += [units[column.index]] if column.index in units else []
    skipped = np.flatnonzero(np.diff(numbers) > 1)
    if len(skipped) < len(numbers) - 1:  # a blank after every row is only double spacing
        sheet.blank_lines = [n for n in numbers[skipped] + 1 if n not in comments]
    before = next((cells for number, cells in chosen if number == numbers[0] - 1), [])
    if any(_EMBEDDED.search(cell) for cell in before) and sheet.clock is None:
        sheet.warnings.append(
            f"{name}, {sheet.unit} {numbers[0] - 1} holds a number, but was taken as a heading. "
            f"If it is one, say so with {key}.rows = [{numbers[0]}, {numbers[-1]}]."
        )
    if after := [number for number, _ in chosen if number > numbers[-1]]:
        sheet.warnings.append(f"{name}: the text from {sheet.unit} {after[0]} on was left out.")
    return sheet


def _body(rows: list[Row], decimal: str, by_spaces: bool) -> tuple[list[Row], list[int]]:
    """Return the rows from the first of data to the last, and the columns that are mostly
    numbers."""
    sample = rows[:: 1 + len(rows) // 2000]
    data_rows = [
        [i for i, c in enumerate(cells) if as_number(c, decimal) is not None] for _, cells in sample
    ]
    # Settings stand above the data or beside its first rows, so the later rows have the say.
    later = [(cells, row) for (_, cells), row in zip(sample, data_rows, strict=True) if row]
    later = later[len(later) // 2 :]
    counts = Counter(i for _, row in later for i in row)
    indices = sorted(i for i, count in counts.items() if 2 * count > len(later))
    if not indices:
        return [], []
    # A column that stops early is still a column, unless labels stand beside it.
    bare = [
        row
        for (_, cells), row in zip(sample, data_rows, strict=True)
        if len(row) == sum(map(bool, cells))
    ]
    early = Counter(i for row in bare if set(indices) <= set(row) for i in row)
    indices = sorted({*indices, *(i for i, count in early.items() if count >= 3)})
    width = Counter(len(cells) for cells, _ in later).most_common(1)[0][0]

    def holds_data(cells: list[str]) -> bool:
        filled = [cells[i] for i in indices if i < len(cells) and cells[i]]
        labels = [cell for cell in cells if as_number(cell, decimal) is None and is_label(cell)]
        numberless = all(as_number(cell, decimal) is None for cell in filled)
        if (
            not filled
            or filled[0] in labels
            or (labels and (numberless or (by_spaces and len(cells) != width)))
        ):
            return not any(cells)
        return cells != ["", *map(str, range(len(cells) - 1))]  # the header of pandas

    start = next((k for k, (_, cells) in enumerate(rows) if holds_data(cells)), len(rows))
    # Bare numbers above a full row of names are settings.
    for k, (_, cells) in enumerate(
        rows[start : start + min(_MOST_SETTINGS, len(rows) // 4)], start
    ):
        names = [cells[i] for i in indices if i < len(cells) and re.match(r"[^\W\d_]", cells[i])]
        if len(names) == len(indices) > 1 and len(set(names)) > 1 and all(map(is_label, names)):
            start = next((j for j in range(k + 1, len(rows)) if holds_data(rows[j][1])), start)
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
        number = as_number(cell, decimal)
        values[row] = np.nan if number is None else number
        if number is None and not faults:
            faults[row] = cell
    names = [cells[index] for cells in reversed(headers) if cells[index]]
    return Series(index, names, values if values.imag.any() else values.real.copy(), faults)
