"""Reading a store in such a way that a missing or corrupt chunk never passes for data."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import zarr
from zarr.storage import StorePath, WrapperStore

from ilcsweep._common.errors import SweepError
from ilcsweep._problem.status import VERDICT_DOUBT
from ilcsweep._store import ledger
from ilcsweep._store.chunks import key_of
from ilcsweep._store.layout import Header
from ilcsweep._store.location import Location
from ilcsweep._store.outages import is_outage

if TYPE_CHECKING:
    import xarray

_REMEDY = "Run `ilcsweep info --verify` on it, and then its sweep again."


class _CheckedStore(WrapperStore[Any]):
    """Raises where Zarr would give the fill value for a chunk that should be there."""

    def __init__(self, store: Any, header: Header, name: str) -> None:
        super().__init__(store)
        self._header, self._name = header, name

    def _with_store(self, store: Any) -> _CheckedStore:
        return _CheckedStore(store, self._header, self._name)

    async def _is_written(self, array: str, chunk: list[str]) -> bool:
        """Say whether anything shows that a chunk has been written. `chunk` is its position."""
        if array not in self._header.maps:  # a coordinate, which is written before any tile
            return True
        tiling = self._header.tiling
        tile = chunk[: len(tiling.shape)]
        signs = [ledger.TOTALS, ledger.mark_of(tiling.index([*map(int, tile)]))]
        if array != VERDICT_DOUBT:  # which alone is written after the status
            signs.append(key_of("status", tile))
        return any([await self._store.exists(sign) for sign in signs])

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await self._store.get(key, prototype, byte_range)
        array, *path = key.split("/")
        if array not in (*self._header.maps, *self._header.coordinates) or path[:1] != ["c"]:
            return data
        if data is None and await self._is_written(array, path[1:]):
            data = await self._store.get(key, prototype, byte_range)  # a run may just have done so
            if data is None:
                raise SweepError(f"{self._name} is damaged: {key} is missing. {_REMEDY}")
        return data


def _checked_store(location: Location, header: Header) -> Any:
    """Open a store such that a missing chunk raises an error. xarray leaves out the chunks that
    hold only the fill value, so its copies are not checked."""
    store = location.zarr_store()
    return store if header.is_saved_by_xarray else _CheckedStore(store, header, str(location))


def read_array(location: Location, header: Header, name: str) -> Any:
    """Open one array of a store for reading."""
    path = StorePath(_checked_store(location, header), name)
    return zarr.Array(zarr.AsyncArray(header.arrays[name], path))


def open_dataset(location: Location) -> xarray.Dataset:
    """Open a store, whose maps are read only when they are used."""
    import xarray  # which `ilcsweep run` does without

    store = _checked_store(location, Header.read(location))
    try:
        return xarray.open_zarr(store, chunks=None)
    except (OSError, ValueError, RuntimeError) as error:
        if is_outage(error) or isinstance(error, SweepError):
            raise
        raise SweepError(f"{location} is damaged ({error}). {_REMEDY}") from None
