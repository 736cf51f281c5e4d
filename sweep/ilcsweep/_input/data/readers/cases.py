"""A table of cases: a row of names, and below it a row for each case.

Unlike a trace, such a table may have a single row, and has labels beside its numbers. So it is
read by its header, and with the knowledge of which names the sweep uses.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._input.data.readers.cells import as_number, quantity
from ilcsweep._input.data.readers.delimited import COMMENT, DELIMITERS, plain_lines, split_line
from ilcsweep._input.data.sheet import Series, Sheet
from ilcsweep._input.data.units import UNIT, in_base_unit, unit_in_brackets
from ilcsweep._problem.tables.plant import Reading

_MOST_HEADING = 200  # rows above the header
_ROWS_JUDGED = 50  # below a header, to tell it from a title
#: For each decimal mark: the whole part of a number whose digits are in groups of three.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}([,'\u2019 ])[0-9]{3}(\1[0-9]{3})*(?![0-9,])"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}([.'\u2019 ])[0-9]{3}(\1[0-9]{3})*(?![0-9.])"),
}
_UNIT_CELL = re.compile(rf"[(\[].*|-|1|{UNIT}(/\w+)?|")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|std|stdev):?", re.I)
_RULE_CELL = re.compile(r"[-=_*+~:\s]*")


class _Row(NamedTuple):
    """One line of a file of cases.

    `mark` is any comment mark that the line starts with. The cells are without it.
    """

    number: int
    cells: list[str]
    mark: str = ""

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def has_numbers(self) -> bool:
        return any(map(_is_number, self.cells))


class _Table(NamedTuple):
    """Each column's name and unit, and the rows below them."""

    names: list[str]
    units: list[str]
    rows: list[_Row]


def _amount(cell: str, decimal: str) -> tuple[complex, str] | None:
    """Return the number in a cell, which may have thousands separators, and any unit after it."""
    if grouped := _GROUPED[decimal].match(cell):
        cell = grouped[0].replace(grouped[1], "") + cell[grouped.end() :]
    number = as_number(cell, decimal)
    return quantity(cell, decimal) if number is None else (number, "")


def _is_number(cell: str) -> bool:
    return any(_amount(cell, decimal) for decimal in ".,")


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        label, separator, rest = line.partition(delimiter)
        if (
            separator and delimiter != " "
        ):  # in a label such as "unit # 2", the sign starts no comment
            line = label.replace(" # ", " #") + separator + rest
        comment = COMMENT.match(line)
        mark = comment[0].strip(' \t"') if comment else ""
        cells = split_line(line.replace(mark, "", 1) if mark else line, delimiter)
        if not all(map(_RULE_CELL.fullmatch, cells)):
            rows.append(_Row(number, cells, mark))
    return rows


def _transposed(rows: list[_Row]) -> list[_Row]:
    """Turn a table that has a name at the start of each row."""
    rows = [row for row in rows if row.has_numbers and not row.mark]
    width = max((len(row.cells) for row in rows), default=0)
    columns = (_Row(k + 1, [row.cell(k) for row in rows]) for k in range(width))
    return [column for column in columns if any(column.cells)]


def _readings(
    rows: list[_Row], reading: Reading, used: Collection[str]
) -> Iterator[tuple[tuple[int, ...], _Table]]:
    """Yield the table under each row that could be its header, with a score for that choice."""
    first, last = reading.rows or (1, np.inf)
    for k, header in enumerate(rows[:_MOST_HEADING]):
        if header.has_numbers:
            continue
        names, units = map(list, zip(*map(unit_in_brackets, header.cells), strict=True))
        below = rows[k + 1 :]
        first_below = below[0].cells if below else []
        has_units = all(map(_UNIT_CELL.fullmatch, first_below)) and bool({*first_below} - {"", "1"})
        if has_units:
            units = [below[0].cell(j).strip(" ()[]") or unit for j, unit in enumerate(units)]
        below = [row for row in below[has_units:] if first <= row.number <= last]
        judged = [row for row in below if row.has_numbers][:_ROWS_JUDGED]
        numeric = [
            name
            for j, name in enumerate(names)
            if name and any(_is_number(row.cell(j)) for row in judged)
        ]
        fitting = sum(not any(row.cells[len(names) :]) for row in judged)
        if numeric:
            score = len(set(numeric) & set(used)), bool(fitting), len(numeric), fitting
            yield (*score, has_units, not header.mark, k), _Table(names, units, below)


def _data_rows(table: _Table, used: Collection[str], sheet: Sheet) -> list[_Row]:
    """Return the rows that are cases, without comments and without any notes below the table."""
    wanted = [j for j, name in enumerate(table.names) if name in used] or range(len(table.names))

    def starts_with_label(row: _Row) -> bool:
        first = next(j for j, cell in enumerate(row.cells) if cell)
        return first not in wanted

    def is_note(row: _Row) -> bool:
        wanted_cells = [row.cell(j) for j in wanted]
        is_word = re.fullmatch(r"[^\W\d_][^0-9]{3,}", wanted_cells[0]) and not starts_with_label(
            row
        )
        is_summary = _SUMMARY.fullmatch(next(filter(None, row.cells)))
        return bool(is_word or is_summary) or not any(
            re.search("[0-9]", cell) for cell in wanted_cells
        )

    rows, unclear = [], []
    for row in table.rows:
        if not row.mark:
            rows.append(row)
        elif not all(_is_number(row.cell(j)) for j in wanted):
            continue
        elif row.mark == "#" and starts_with_label(row):
            label = next(filter(None, row.cells))
            unclear += [] if label[0].isdigit() else [row.number]
            cells = row.cells.copy()
            cells[cells.index(label)] = f"#{label}"
            rows.append(row._replace(cells=cells))
        else:
            sheet.facts.append(f"{sheet.name}, {sheet.unit} {row.number} is left out as a comment")
    if unclear and not all(row.mark for row in rows):
        sheet.warnings.append(
            f'{sheet.name}, {sheet.unit} {unclear[0]} starts with "#", and is read as a case with '
            'that label. To leave it out, delete it or start it with "//".'
        )
    count = next((k + 1 for k in reversed(range(len(rows))) if not is_note(rows[k])), 0)
    if count < len(rows):
        place = f"{sheet.unit} {rows[count].number}"
        sheet.warnings.append(f"{sheet.name}: the text from {place} on was left out.")
    return rows[:count]


def _decimal_mark(cells: list[str], sheet: Sheet) -> str:
    """Return the mark under which the most cells are numbers."""
    by_point, by_comma = ([_amount(cell, mark) for cell in cells] for mark in ".,")
    lead_of_comma = sum(map(bool, by_comma)) - sum(map(bool, by_point))
    ambiguous = [
        c for c, x, y in zip(cells, by_point, by_comma, strict=True) if x != y and "," in c
    ]
    if ambiguous and not lead_of_comma and all(by_point):
        raise SweepError(
            f'{sheet.name} has numbers such as "{ambiguous[0][:30]}", whose comma may or may not '
            f'be a decimal mark. Set {sheet.key}.decimal = "," if it is, and "." if it is not.'
        )
    return "," if lead_of_comma > 0 else "."


def _series(index: int, table: _Table, decimal: str) -> tuple[Series, str]:
    """Return a column in one unit, and a warning if its cells have others."""
    name, headed = table.names[index], table.units[index]
    cells = [row.cell(index) for row in table.rows]
    amounts = [_amount(cell, decimal) for cell in cells]
    units = [amount[1] for amount in amounts if amount and amount[1]]
    unit, warning = units[0] if units else headed, ""
    base = in_base_unit(unit)[1]
    is_mixed = len(set(units)) > 1 or 2 * len(units) <= len(cells)
    if units and is_mixed:
        unit = headed if in_base_unit(headed)[1] == base else "kg" if base == "g" else base
        listing = ", ".join(sorted(set(units)))
        warning = f"column {shown(name)} mixes units ({listing}), so all of it is taken in {unit}."
    elif units and headed and headed != unit:
        warning = f"column {shown(name)} is headed {headed}, but its numbers are read in {unit}."
    values, faults = np.full(len(cells), np.nan, complex), {}
    for row, amount in enumerate(amounts):
        # Among several units, a bare number has a unit only if the header gives one.
        cell_unit = amount and (amount[1] or (headed if units and is_mixed else unit))
        if amount and cell_unit is not None and in_base_unit(cell_unit)[1] == base:
            values[row] = amount[0] * (in_base_unit(cell_unit)[0] / in_base_unit(unit)[0])
        else:
            faults[row] = cells[row]
    heading = f"{name} ({unit})" if unit else name
    return Series(index, [heading], values if values.imag.any() else values.real, faults), warning


def read_cases(
    used: Collection[str], text: str, reading: Reading, name: str, key: str, delimiter: str = "",
    unit: str = "line",
) -> Sheet:  # fmt: skip
    """Read the columns that hold numbers, and those whose names are `used` whatever they hold."""
    filled = sum(bool(line.strip(" \t,;")) for line in text.split("\n"))
    max_lines = 2 * limits.CASES  # which leaves room for comments
    limits.require(filled, max_lines, f"the number of lines in {name}", "Use fewer cases.")
    lines = plain_lines(text)
    splits = [_rows(lines, candidate) for candidate in delimiter or DELIMITERS]
    choices = [choice for rows in splits for choice in _readings(rows, reading, used)]
    if not any(score[0] for score, _ in choices):
        turned = [
            layout for rows in splits for layout in _readings(_transposed(rows), reading, used)
        ]
        if any(score[0] for score, _ in turned):
            choices, unit = turned, "position"
    if not choices:
        raise SweepError(f"{name} has no row of names with numbers below it. Add one.")
    table, sheet = (
        max(choices, key=lambda choice: choice[0])[1],
        Sheet(name, key, [], np.zeros(0), unit),
    )
    table = table._replace(rows=_data_rows(table, used, sheet))
    sheet.lines, names = np.array([row.number for row in table.rows]), table.names
    for row in table.rows:
        beyond = [j for j in range(1, len(row.cells)) if j >= len(names) or not names[j]]
        if stray := [row.cells[j] for j in beyond if _is_number(row.cells[j])]:
            raise SweepError(
                f"{name}, {unit} {row.number} has {shown(stray[0])} under no name. Name its "
                "column; or if it is part of a number with a comma in it, put that in quotes."
            )
    wanted = [j for j, heading in enumerate(names) if heading in used]
    cells = [row.cell(j) for row in table.rows for j in wanted or range(len(names))]
    decimal = reading.decimal or _decimal_mark(cells, sheet)
    for index in (j for j, heading in enumerate(names) if heading):
        column, warning = _series(index, table, decimal)
        if index in wanted or (names[index].isidentifier() and not column.faults):
            sheet.columns.append(column)
            sheet.warnings += [f"{name}: {warning}"] if warning else []
        else:
            sheet.facts.append(f"{name}: column {column} is taken for labels, and left out")
    if not (sheet.columns and table.rows):
        raise SweepError(f"{name} has no column of numbers. Check the file, and {key}.rows.")
    return sheet
