"""Open a data source: an array, a .npy or .mat file, or text."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep import _limits
from ilcsweep._data.delimited import read_delimited
from ilcsweep._data.sheet import Series, Sheet
from ilcsweep._errors import SweepError, shown, suggestion
from ilcsweep._spec.tables import Reading
from ilcsweep._text import decode, read_bytes


def open_sheet(source: str | Array, reading: Reading, key: str, folder: Path) -> Sheet:
    """The columns of `source`, which the table at `key` names."""
    if not isinstance(source, str):
        return _from_arrays({"": source}, reading, f"the array in {key}", key)
    path = folder / Path(source).expanduser()
    if not path.exists() and "\\" in source:
        path = folder / source.replace("\\", "/")
    try:
        data = read_bytes(path, _limits.DATA_FILE_BYTES)
    except SweepError as error:
        raise SweepError(f"{key}: {error}") from None
    is_numpy = data.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy"
    if not (is_numpy or data.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        return read_delimited(decode(data, source), reading, source, key)
    try:
        arrays = _numpy(path, source) if is_numpy else _matlab(data, source)
    except SweepError:
        raise
    except Exception as error:  # the readers raise a dozen kinds for a damaged file
        raise SweepError(
            f"{source} is not a {'NumPy' if is_numpy else 'MATLAB'} file of numbers ({error}). "
            "Save it again, or as CSV."
        ) from None
    return _from_arrays(arrays, reading, source, key)


def _require_small(cells: int, name: str) -> None:
    _limits.require(cells, _limits.DATA_CELLS, f"the number of values in {name}", "Save fewer.")


def _numpy(path: Path, name: str) -> dict[str, Array]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    _require_small(array.size, name)
    fields = array.dtype.names
    return {field: np.array(array[field]) for field in fields} if fields else {"": np.array(array)}


def _matlab(data: bytes, name: str) -> dict[str, Array]:
    if data.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(io.BytesIO(data)) as file:
            found = {
                key: item for key in file
                if isinstance(file.get(key, getlink=True), h5py.HardLink)
                and isinstance(item := file[key], h5py.Dataset)
                and item.attrs.get("MATLAB_class") != b"char"
            }  # fmt: skip
            _require_small(sum(item.size for item in found.values()), name)
            arrays = {key: item[()].T for key, item in found.items()}
        return {k: v["real"] + 1j * v["imag"] if v.dtype.names else v for k, v in arrays.items()}
    from scipy.io import loadmat, whosmat

    def flatten(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Array]]:
        for key, value in table.items():
            if isinstance(value, dict):
                yield from flatten(value, f"{prefix}{key}.")
            elif isinstance(value, np.ndarray):
                yield prefix + key, value

    _require_small(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))), name)
    return dict(flatten(loadmat(io.BytesIO(data), simplify_cells=True), ""))


def _from_arrays(
    arrays: dict[str, Array], reading: Reading, name: str, key: str, is_tall: bool = False
) -> Sheet:
    """Vectors of one length are columns, named as in the file. A matrix's long side is time."""
    numeric = {k: np.squeeze(v) for k, v in arrays.items() if v.dtype.kind in "iufc" and v.size}
    numeric = {k: v for k, v in numeric.items() if v.size > 1 or len(arrays) == 1}
    if reading.variable is not None:
        if reading.variable not in numeric:
            hint = suggestion(reading.variable, numeric) or f" It has: {', '.join(numeric)}."
            raise SweepError(
                f"{key}.variable is {shown(reading.variable)}, which is not in {name}.{hint}"
            )
        numeric = {reading.variable: numeric[reading.variable]}
    if len(numeric) == 1 and (array := arrays[next(iter(numeric))]).ndim == 3:
        sheet = _from_arrays({"": array.reshape(len(array), -1)}, reading, name, key, is_tall=True)
        return replace(sheet, channels=array.shape[1:]) if array[0].size > 1 else sheet
    if not numeric or any(array.ndim > 2 for array in numeric.values()):
        raise SweepError(f"{name} must hold vectors or a matrix of numbers. Save those alone.")
    tall = {k: np.atleast_2d(v) for k, v in numeric.items()}
    tall = {
        k: v.T if v.shape[1] > len(v) and not (is_tall and len(v) > 1) else v
        for k, v in tall.items()
    }
    if reading.column in tall:
        tall = {k: v for k, v in tall.items() if len(v) == len(tall[reading.column])}
    if len(lengths := {len(matrix) for matrix in tall.values()}) > 1:
        raise SweepError(
            f"{name} has variables of different lengths ({', '.join(tall)}). "
            f"Say which to read with {key}.variable."
        )
    count = lengths.pop()
    _limits.require(count, _limits.DATA_ROWS, f"the number of samples in {name}", "Save fewer.")
    first, last = reading.rows or (1, count)
    if first > count:
        raise SweepError(f"{key}.rows starts at {first}, but {name} has only {count} rows.")
    columns: list[Series] = []
    for label, matrix in tall.items():
        for values in matrix[first - 1 : last].T:
            names = [label] if label and matrix.shape[1] == 1 else []
            columns.append(
                Series(len(columns), names, values.astype(np.result_type(values, float)))
            )
    return Sheet(name, key, columns, np.arange(first, min(last, count) + 1), "row")
