"""Arrays of numbers: from Python, a .npy file or a MATLAB file."""

from __future__ import annotations

import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown, suggestion
from ilcsweep._input.data.sheet import Series, Sheet
from ilcsweep._problem.tables.plant import Reading


def require_small(cells: int, name: str) -> None:
    limits.require(cells, limits.DATA_CELLS, f"the number of values in {name}", "Save fewer.")


def numpy_arrays(path: Path, name: str) -> dict[str, Array]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    require_small(array.size, name)
    fields = array.dtype.names
    return {field: np.array(array[field]) for field in fields} if fields else {"": np.array(array)}


def zipped_arrays(data: bytes, name: str) -> dict[str, Array]:
    """Return the arrays of a .npz file."""
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        require_small(sum(member.file_size for member in file.zip.infolist()) // 8, name)
        return dict(file)


def _chosen(arrays: dict[str, Array], reading: Reading, name: str, key: str) -> dict[str, Array]:
    numeric = {k: v for k, v in arrays.items() if v.dtype.kind in "iufc" and v.size}
    numeric = {k: v for k, v in numeric.items() if v.size > 1 or len(arrays) == 1}
    if (wanted := reading.variable) is None:
        return numeric
    if wanted not in numeric:
        hint = suggestion(wanted, numeric) if "(" not in "".join(numeric) else ""
        hint = hint or f" It has: {', '.join(list(numeric)[:20])}."
        raise SweepError(f"{key}.variable is {shown(wanted)}, which is not in {name}.{hint}")
    signal = numeric[wanted]
    # A channel of a struct array, or a record that is to be resampled, needs the file's clock.
    needs_clock = "(" in wanted or getattr(reading, "dt", None) is not None
    named = {reading.time_column, *reading.columns_of("input_column")}
    named |= set(reading.columns_of("reference_column"))
    beside = {
        label: values
        for label, values in numeric.items()
        if values.size == signal.size == max(signal.shape)
        and (label in named or (needs_clock and _is_clock(label, values)))
    }
    return beside | {wanted: signal}


def _is_clock(label: str, values: Array) -> bool:
    series = Series(0, [label], values.ravel().astype(np.result_type(values, float)))
    return series.named_as_time and series.counts_time


def _tall(array: Array) -> Array:
    """Turn an array so that time runs along its first axis.

    A matrix's long side is time. Of three dimensions the first is, but for the 1 x 1 x N that
    Simulink saves.
    """
    if array.ndim == 3 and array.shape[:2] != (1, 1) and np.squeeze(array[0]).ndim:
        return array.reshape(len(array), -1)
    matrix = np.atleast_2d(np.squeeze(array))
    return matrix.T if matrix.shape[1] > len(matrix) else matrix


def from_arrays(arrays: dict[str, Array], reading: Reading, name: str, key: str) -> Sheet:
    """Make a sheet from a file's arrays.

    Vectors of one length are columns, named as in the file.
    """
    numeric = _chosen(arrays, reading, name, key)
    tall = {label: _tall(array) for label, array in numeric.items()}
    if not tall or any(matrix.ndim > 2 for matrix in tall.values()):
        raise SweepError(f"{name} must hold vectors or a matrix of numbers. Save those alone.")
    if (signal := next(iter(reading.columns_of("column")), None)) in tall:
        tall = {k: v for k, v in tall.items() if len(v) == len(tall[str(signal)])}
    if len(lengths := {len(matrix) for matrix in tall.values()}) > 1:
        raise SweepError(
            f"{name} has variables of different lengths ({', '.join(list(tall)[:20])}). "
            f"Say which to read with {key}.variable."
        )
    count = lengths.pop()
    limits.require(count, limits.DATA_ROWS, f"the number of samples in {name}", "Save fewer.")
    first, last = reading.rows or (1, count)
    if first > count:
        raise SweepError(f"{key}.rows starts at {first}, but {name} has only {count} rows.")
    columns: list[Series] = []
    for label, matrix in tall.items():
        for k, values in enumerate(matrix[first - 1 : last].T, 1):
            column = Series(len(columns), [], values.astype(np.result_type(values, float)))
            if label and matrix.shape[1] == 1:
                column.names = [label]
            elif label and numeric[label].ndim == 2:
                is_turned = numeric[label].shape != matrix.shape
                column.place = f"{label}({k},:)" if is_turned else f"{label}(:,{k})"
            columns.append(column)
    sheet = Sheet(name, key, columns, np.arange(first, min(last, count) + 1), "row")
    only = next(iter(numeric.values()))
    has_channels = len(numeric) == 1 and only.ndim == 3 and len(columns) > 1
    return replace(sheet, channels=only.shape[1:]) if has_channels else sheet
