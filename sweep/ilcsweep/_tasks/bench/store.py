"""The store of a bench, which is a dataset as xarray saves it."""

from __future__ import annotations

import os
import warnings
from typing import Any

import xarray as xr
import zarr

from ilcsweep._common.errors import SweepError
from ilcsweep._store.location import Location

#: The attribute that marks such a store. It has the version that wrote it.
MARK = "ilcsweep_bench"


def _is_of_a_bench(location: Location) -> bool:
    root = location.read_json("zarr.json")
    return isinstance(root, dict) and MARK in (root.get("attributes") or ())


def timings_in(source: Any) -> xr.Dataset | None:
    """Return the timings in a dataset or a store, or None if it is not that of a bench."""
    if isinstance(source, xr.Dataset):
        return source if MARK in source.attrs else None
    if not isinstance(source, str | os.PathLike):
        return None
    location = Location.of(source)
    try:
        is_of_a_bench = _is_of_a_bench(location)
    except Exception:  # of which opening it as a sweep's store will tell
        return None
    return xr.open_zarr(location.zarr_store(), chunks=None).load() if is_of_a_bench else None


def require_free(location: Location) -> None:
    """Refuse a place that holds anything but an earlier bench."""
    location.require_writable()
    is_file = location.is_local and os.path.isfile(location.url)
    if is_file or (location.names() and not _is_of_a_bench(location)):
        raise SweepError(
            f"{location} is there already, and is not the store of a bench. Choose another."
        )


def save(timings: xr.Dataset, location: Location) -> None:
    """Write the timings by way of memory, since Zarr clears a remote folder by a pattern that may
    match others.
    """
    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        timings.to_zarr(zarr.storage.MemoryStore(files), zarr_format=3)
    for name in set(timings.variables) & set(location.names()):
        location.remove(str(name))
    for name, data in files.items():
        location.write(name, data.to_bytes())
