"""Workbooks (.xlsx). A sheet is read as the text that it would be saved as, row for row."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown, suggestion
from ilcsweep._input.data.sheet import Sheet
from ilcsweep._problem.tables.plant import Reading

_LEAST_ROWS = 3  # with numbers, for a sheet to count as data
_LOOKED_AT = 200  # rows
_SHORTEN = "Save fewer, or save that sheet as CSV."


def _cell(value: object) -> str:
    return "" if value is None else re.sub(r'[\t\r\n"]', " ", str(value))


def _has_data(sheet: Any) -> bool:
    def is_number(value: object) -> bool:
        return bool(re.fullmatch(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?( ?\S{1,3})?", _cell(value)))

    counts = [
        sum(map(is_number, row)) for row in sheet.iter_rows(max_row=_LOOKED_AT, values_only=True)
    ]
    return sum(map(bool, counts)) >= _LEAST_ROWS or max(counts, default=0) >= 2 * _LEAST_ROWS


def _choose(sheets: dict[str, Any], wanted: str | int | None, name: str, key: str) -> str:
    listing = ", ".join(map(shown, list(sheets)[:20]))
    if wanted is None:
        filled = [title for title, sheet in sheets.items() if _has_data(sheet)] or list(sheets)[:1]
        if len(filled) != 1:
            raise SweepError(f"{name} has the sheets {listing}. Say which with {key}.sheet.")
        return filled[0]
    if isinstance(wanted, int) and 0 <= wanted < len(sheets):
        return list(sheets)[wanted]
    if wanted not in sheets:
        hint = suggestion(str(wanted), sheets)
        raise SweepError(f"{key}.sheet is {shown(wanted)}, but {name} has {listing}.{hint}")
    return str(wanted)


def read_workbook(
    data: bytes, reading: Reading, name: str, key: str, read_text: Callable[..., Sheet]
) -> Sheet:
    import openpyxl  # which takes a while to import

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
    limits.require(unpacked, limits.UNPACKED_BYTES, f"the unpacked size of {name}", _SHORTEN)
    with warnings.catch_warnings(action="ignore"):  # about styles that it leaves out
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # which some programs write wrongly
        title = _choose(sheets, reading.sheet, name, key)
        lines = list[str]()
        cells = 0
        size = 0
        for row in sheets[title].iter_rows(values_only=True):
            lines.append("\t".join(map(_cell, row)))
            cells, size = cells + max(len(row), 1), size + len(lines[-1])
            limits.require(cells, limits.DATA_CELLS, f"the number of cells in {name}", _SHORTEN)
            limits.require(size, limits.DATA_FILE_BYTES, f"the text in {name}", _SHORTEN)
    name = f"{name} (sheet {shown(title)})" if len(sheets) > 1 else name
    return read_text("\n".join(lines), reading, name, key, "\t", "row")
