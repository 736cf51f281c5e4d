"""LabVIEW measurement files (.lvm): headings that end in a mark, and then delimited columns."""

from __future__ import annotations

import re

from ilcsweep._common.errors import SweepError
from ilcsweep._input.data.readers.delimited import clock_in, read_delimited
from ilcsweep._input.data.sheet import Sheet
from ilcsweep._problem.tables.plant import Reading

END_OF_HEADER = "***End_of_Header***"


def read_labview(text: str, reading: Reading, name: str, key: str) -> Sheet:
    lines = text.split("\n")
    starts = [k for k, line in enumerate(lines) if line.startswith("X_Value")]
    if len(starts) > 1 and reading.rows is None:
        raise SweepError(
            f"{name} has {len(starts)} segments, of which the second starts at line "
            f"{starts[1] + 2}. Pick one with {key}.rows = [first, last]."
        )
    ends = [k + 1 for k, line in enumerate(lines) if line.startswith(END_OF_HEADER)]
    earlier = [k for k in ends if reading.rows is None or k < reading.rows[0]]
    start = max(earlier or ends[:1])
    delimiter = "," if re.search(r"(?m)^Separator.Comma", text) else "\t"
    sheet = read_delimited("\n" * start + "\n".join(lines[start:]), reading, name, key, delimiter)
    heading = [line.split(delimiter) for line in lines[:start]][::-1]
    clocks = [column.index for column in sheet.columns if "X_Value" in column.names]
    for column in sheet.columns:  # each channel has its own settings above it, or its own times
        column_heading = [[cells[0], *cells[column.index :][:1]] for cells in heading]
        marks = "." if delimiter == "," else ",."
        column.clock = clock_in(column_heading, marks) or clock_in(heading, marks)
        column.timed_by = max((k for k in clocks if k < column.index), default=None)
    return sheet
