"""Open a data source with the reader that suits it."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._input.data.readers import labview, ltspice, touchstone
from ilcsweep._input.data.readers.arrays import from_arrays, numpy_arrays
from ilcsweep._input.data.readers.delimited import read_delimited
from ilcsweep._input.data.readers.matlab import matlab_arrays
from ilcsweep._input.data.readers.workbook import read_workbook
from ilcsweep._input.data.sheet import Sheet
from ilcsweep._input.text import decode, read_bytes
from ilcsweep._problem.tables.plant import Reading

#: Kinds of file that are not text: how they start, and their suffixes.
_BINARY = {
    "NumPy": (b"\x93NUMPY", ".npy"),
    "MATLAB": (b"MATLAB", ".mat"),
    "workbook": (b"PK\x03\x04", ".xlsx"),
}


#: Kinds that are not read: their suffixes, and how they start.
_UNREAD = {
    "UFF": ({".uff", ".unv"}, rb"\s*-1\s*[\r\n]+\s+\d{2,4}b?\s[^,;]*[A-Za-z]{2}"),
    "JSON": ({".json", ".jsonl", ".ndjson"}, rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"'),
    "TDMS": ({".tdms"}, rb"TDS[mh]"),
    "HDF5": ({".h5", ".hdf5"}, rb"\x89HDF"),
    "MDF": ({".mdf", ".mf4"}, rb"MDF {5}"),
    "WAV": ({".wav"}, rb"RIFF....WAVE"),
    "Parquet": ({".parquet"}, rb"PAR1"),
}


def _from_text(
    text: str, suffix: str, reading: Reading, name: str, key: str, read_text: Callable[..., Sheet]
) -> Sheet:
    if ports := touchstone.SUFFIX.fullmatch(suffix):
        return touchstone.read_touchstone(text, ports[2], reading, name, key)
    if f"\n{labview.END_OF_HEADER}" in text[:20_000]:
        return labview.read_labview(text, reading, name, key)
    reader = ltspice.read_ltspice if ltspice.is_ltspice(text) else read_text
    return reader(text, reading, name, key)


def open_sheet(
    source: str | Array, reading: Reading, key: str, folder: Path,
    read_text: Callable[..., Sheet] = read_delimited,
) -> Sheet:  # fmt: skip
    """Read the columns of `source`, which the table at `key` names.

    `read_text` finds the columns in plain text, and in a workbook's sheet.
    """
    if not isinstance(source, str):
        return from_arrays({"": source}, reading, f"the array in {key}", key)
    path = folder / Path(source).expanduser()
    if not path.exists() and "\\" in source:
        path = folder / source.replace("\\", "/")
    try:
        data = read_bytes(path, limits.DATA_FILE_BYTES)
    except SweepError as error:
        raise SweepError(f"{key}: {error}") from None
    suffix = path.suffix.lower()
    for name, (suffixes, start) in _UNREAD.items():
        if suffix in suffixes or re.match(start, data[:300], re.DOTALL):
            raise SweepError(
                f"{source} is in the {name} format, which is not read. Export its signals as CSV, "
                "a column to each, or from Python give them as an array."
            )
    kinds = (
        kind for kind, marks in _BINARY.items() if data.startswith(marks[0]) or suffix == marks[1]
    )
    kind = next(kinds, "text")
    if reading.sheet is not None and kind != "workbook":
        raise SweepError(f"{key}.sheet goes with a workbook, which {source} is not. Remove it.")
    try:
        if kind == "text":
            return _from_text(decode(data, source), suffix, reading, source, key, read_text)
        if kind == "workbook":
            return read_workbook(data, reading, source, key, read_text)
        arrays = numpy_arrays(path, source) if kind == "NumPy" else matlab_arrays(data, source)
    except SweepError:
        raise
    except Exception as error:  # the libraries raise a dozen kinds for a damaged file
        raise SweepError(
            f"{source} is not a {kind} file of numbers ({error}). Save it again, or as CSV."
        ) from None
    return from_arrays(arrays, reading, source, key)
