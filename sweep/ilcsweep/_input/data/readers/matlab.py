"""MATLAB files. Fields are named as in MATLAB: "scope.signal", or "rec.Y(2).Data",
which counts down the columns of a cell or struct array."""

from __future__ import annotations

import io
import math
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._input.data.readers.arrays import require_small

#: The size of a version 5 file's header.
_HEADER_BYTES = 128
#: The size of the tag before each of its elements.
_TAG_BYTES = 8
#: The type in the tag of a compressed element.
_COMPRESSED = 15
_MOST_BYTES = 17 * limits.DATA_CELLS
_DEEPEST = 8

Found = Iterator[tuple[str, Array]]


def _leaves(value: Any, name: str) -> Found:
    if hasattr(value, "_fieldnames"):  # a struct in a 2-D array, which SciPy leaves as it is
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, f"{name}.{key}" if name else key)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for k, inner in enumerate(value if isinstance(value, list) else value.ravel("F"), 1):
            yield from _leaves(inner, f"{name}({k})")
    elif isinstance(value, np.ndarray):
        yield name, value


def _one_by_one(data: bytes, name: str) -> Iterator[bytes]:
    """Split a MAT file into an unpacked one for each variable, so that one that cannot be read
    blocks no other."""
    order: Any = "little" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else "big"
    start, total = _HEADER_BYTES, 0
    while start + _TAG_BYTES <= len(data):
        kind, size = (int.from_bytes(data[k : k + 4], order) for k in (start, start + 4))
        element, start = data[start : start + _TAG_BYTES + size], start + _TAG_BYTES + size
        if len(element) < _TAG_BYTES + size:
            raise EOFError("it is cut short")
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element[_TAG_BYTES:], _MOST_BYTES - total + 1)
        total += len(element)
        limits.require(total, _MOST_BYTES, f"the unpacked size in bytes of {name}", "Save less.")
        yield data[:_HEADER_BYTES] + element


def _version_5(data: bytes, name: str) -> Found:
    from scipy.io import loadmat, whosmat  # which takes a while to import

    if not data.startswith(b"MATLAB"):  # version 4, which has only plain matrices
        require_small(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))), name)
        yield from _leaves(loadmat(io.BytesIO(data), simplify_cells=True), "")
        return
    for single in _one_by_one(data, name):
        try:
            with warnings.catch_warnings(action="ignore"):
                variables = loadmat(io.BytesIO(single), simplify_cells=True)
        except Exception:  # an object, of which SciPy raises what it happens to meet
            continue
        yield from _leaves({k: v for k, v in variables.items() if not k.startswith("__")}, "")


def _version_7_3(data: bytes, name: str) -> Found:
    import h5py

    cells = 0

    def visit(item: Any, label: str, depth: int) -> Found:
        nonlocal cells
        if depth > _DEEPEST or {"MATLAB_object_decode", "MATLAB_empty"} & set(item.attrs):
            return
        if isinstance(item, h5py.Group):
            for key in item:
                if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    yield from visit(item[key], f"{label}.{key}" if label else key, depth + 1)
        elif item.attrs.get("MATLAB_class") != b"char" and not (item.external or item.is_virtual):
            cells += item.size
            require_small(cells, name)
            values = item[()].T
            if h5py.check_dtype(ref=item.dtype):  # one field of a struct array, or a cell array
                owner, _, field = label.rpartition(".")
                for k, link in enumerate(values.ravel("F"), 1):
                    own = f"{owner}({k}).{field}" if owner else f"{field}({k})"
                    yield from visit(item.file[link], own, depth + 1)
            else:
                yield label, values["real"] + 1j * values["imag"] if values.dtype.names else values

    with h5py.File(io.BytesIO(data)) as file:
        yield from visit(file, "", 0)


def matlab_arrays(data: bytes, name: str) -> dict[str, Array]:
    from scipy.io.matlab import matfile_version

    # The banner of an early HDF5 file says 7.0.
    is_hdf5 = data.startswith(b"MATLAB 7.3") or matfile_version(io.BytesIO(data))[0] == 2
    arrays = dict((_version_7_3 if is_hdf5 else _version_5)(data, name))
    require_small(sum(array.size for array in arrays.values()), name)
    return arrays
