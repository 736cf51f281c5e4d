"""Opening maps, picking from them, and writing a file whole or not at all."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import uuid
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from ilcsweep._common.errors import SweepError, SweepWarning, shown, suggestion
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.tables.fields import real_constant
from ilcsweep._problem.variables import FLAGS
from ilcsweep._store.corrections import warn_if_outdated
from ilcsweep._store.ledger import Ledger
from ilcsweep._store.location import Location
from ilcsweep._store.reading import open_dataset
from ilcsweep._tasks.bench.store import timings_in

NONE = "none"
_STRUCTURED = (
    "axes", "tile", "variables", "uncertain", "cases", "columns", "fingerprint", "notes", "ran_on",
    "versions", "seeds",
)  # fmt: skip
Maps = xr.Dataset | str | os.PathLike[str]


def require_among(name: object, known: Collection[Any], what: str) -> None:
    if name not in known:
        names = list(map(str, known))
        hint = suggestion(str(name), names)
        raise SweepError(f"{shown(name)} is not {what} ({', '.join(names) or 'none'}).{hint}")


def number_for(name: str, value: object) -> float:
    try:
        return real_constant(value)
    except SweepError as error:
        raise SweepError(f"--at {name} {error}") from None


def _index(name: str, values: Any, wanted: object) -> int:
    if values.dtype.kind not in "if":
        labels = list(map(str, values))
        require_among(str(wanted), labels, f"a {name} of the store")
        return labels.index(str(wanted))
    number = number_for(name, wanted)
    index = int(np.abs(values - number).argmin())
    if not np.isclose(values[index], number, rtol=1e-9, atol=1e-12 * np.abs(values).max()):
        slack = 0.02 * (np.ptp(values) or abs(values[0]))
        if values.dtype.kind == "i" or not values.min() - slack <= number <= values.max() + slack:
            raise SweepError(
                f"--at {name} is {number:g}, which the store does not have: its {len(values):,} "
                f"values run from {values.min():g} to {values.max():g}. Pick one of those."
            )
        message = f"{name} = {number:g} is not on the grid; using {values[index]:.9g}, the nearest."
        warnings.warn(message, SweepWarning, stacklevel=2)
    return index


def _decoded(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a dataset's attributes, with the lists and tables that NetCDF holds as JSON."""
    return {
        key: json.loads(value) if key in _STRUCTURED and isinstance(value, str) else value
        for key, value in attributes.items()
    }


def _with_present_axes(data: xr.Dataset) -> xr.Dataset:
    """Make the attributes tell of the axes and variables that there now are.

    A user may have joined maps along a new dimension, or added variables.
    """
    tile = dict(zip(data.attrs["axes"], data.attrs.get("tile", ()), strict=False))
    dims = list(map(str, data["status"].dims))
    axes = [name for name in dims if name not in data.attrs["axes"]]
    axes += [name for name in data.attrs["axes"] if name in dims or name in data.coords]
    numbered = {name: np.arange(data.sizes[name]) for name in dims if name not in data.coords}
    variables = [name for name in (*data.attrs.get("variables", ()), *data) if name in data]
    if data["status"].dtype.kind == "f":  # an outer join leaves NaN where nothing was computed
        data = data.assign({k: data[k].fillna(-1).astype(np.int8) for k in FLAGS if k in data})
    return (data.assign_coords(numbered) if numbered else data).assign_attrs(
        axes=axes,
        tile=[tile.get(name, data.sizes.get(name, 1)) for name in axes],
        variables=list(dict.fromkeys(variables)),
    )


def open_maps(maps: Maps, or_timings: bool = False) -> xr.Dataset:
    """Return a sweep's maps, not yet read, having warned if their values are out of date.

    They may be a dataset, a store, or a NetCDF file that `export` wrote. With `or_timings` they may
    also be what `bench` found.
    """
    if not isinstance(maps, xr.Dataset | str | os.PathLike):
        raise SweepError(
            f"maps is a {type(maps).__name__}, but must be a dataset or a store's path."
        )
    if or_timings and (timings := timings_in(maps)) is not None:
        return timings
    if isinstance(maps, xr.Dataset):
        data = maps
    elif Path(maps).suffix.lower() == ".nc" and Path(maps).expanduser().is_file():
        try:
            data = xr.open_dataset(Path(maps).expanduser(), engine="h5netcdf")
        except OSError as error:
            raise SweepError(f"{maps} cannot be read as NetCDF 4: {error}") from None
    else:
        data = open_dataset(Location.of(maps))
    if "axes" not in data.attrs or "status" not in data:
        raise SweepError(
            "the dataset is not a sweep's. Keep its attributes and its status variable."
        )
    data = _with_present_axes(data.assign_attrs(_decoded(data.attrs)))
    warn_if_outdated(data)
    return data


def sweep_file_of(store: str) -> str:
    """Return the file that a store was made from, or else a name that stands for it."""
    return Ledger(Location.of(store)).sweep_file() or "SWEEP.toml"


def select(data: xr.Dataset, at: Mapping[str, Any]) -> xr.Dataset:
    """Return the maps, not yet read, with the dimensions in `at` fixed at their nearest values."""
    for name in at:
        if name in case_names(data):
            raise SweepError(f"{name} varies with the case. Pick one, as in --at {CASE}=0.")
        require_among(
            name, [dim for dim in data.dims if dim in data.coords], "a dimension of the store"
        )
    return data.isel({name: _index(name, data[name].values, value) for name, value in at.items()})


def axes_of(data: xr.Dataset) -> list[str]:
    """Return the axes that are still dimensions."""
    return [name for name in data.attrs["axes"] if name in data.dims]


def uncertain_axes(data: xr.Dataset) -> list[str]:
    """Return the free axes that the sweep declared to be so."""
    return [name for name in data.attrs.get("uncertain", ()) if name in data.dims]


def case_names(data: xr.Dataset) -> list[str]:
    """Return the coordinates that [cases] made."""
    return [name for name in data.attrs.get("cases", ()) if name in data.coords]


def column_names(data: xr.Dataset) -> list[str]:
    """Return the coordinates along the list of points that `evaluate` was given."""
    return [name for name in data.attrs.get("columns", ()) if name in data.coords]


def worst_among(
    names: Sequence[str], usual: Sequence[str], free: Sequence[str], cases: Sequence[str], what: str
) -> list[str]:
    """Return the `free` axes that --worst-over names, singly or with commas between; and the
    `usual` ones, unless it says "none". A name of the `cases` stands for their axis."""
    listed = [name for option in names for name in option.split(",")]
    if NONE in listed and NONE not in free:
        listed, usual = [name for name in listed if name != NONE], []
    listed = [CASE if name in cases else name for name in listed]
    for name in listed:
        require_among(name, free, what)
    return list(dict.fromkeys([*listed, *usual]))


def worst_axes(data: xr.Dataset, names: Sequence[str], usual: Sequence[str]) -> list[str]:
    return worst_among(names, usual, axes_of(data), case_names(data), "a free axis of the store")


def boxes(data: xr.Dataset, steps: Mapping[str, int]) -> Iterator[dict[str, slice]]:
    """Yield the dimensions in `steps`, cut into boxes of that size, in row-major order."""
    cuts = ([slice(k, k + n) for k in range(0, data.sizes[name], n)] for name, n in steps.items())
    return (dict(zip(steps, box, strict=True)) for box in itertools.product(*cuts))


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Decode one chunk at a time, and turn a damaged one into advice. Each chunk in flight holds
    several copies of itself, and how far they overlap would depend on the threads' timing."""
    try:
        with zarr.config.set({"async.concurrency": 1}):
            yield
    except ValueError as error:
        if "checksum" not in str(error):
            raise
        raise SweepError("the store has a damaged chunk. Run `ilcsweep info --verify`.") from None


@contextlib.contextmanager
def output_file(path: str | os.PathLike[str], suffixes: Sequence[str]) -> Iterator[Path]:
    """Yield a draft to write, which takes the place of `path` only once it is whole."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes or target.is_dir():
        raise SweepError(f"{path} must be a file that ends in one of {', '.join(suffixes)}.")
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix.lower()}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise SweepError(f"{path} cannot be written: {error.strerror}. Choose another.") from None
    try:
        with reading():
            yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
