"""Finding damage in a store, and marking it to be computed again."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

from ilcsweep._common.errors import SweepError
from ilcsweep._store.chunks import key_of
from ilcsweep._store.layout import Header, open_array
from ilcsweep._store.ledger import Ledger
from ilcsweep._store.location import REQUESTS_AT_ONCE, Location
from ilcsweep._store.lock import locked
from ilcsweep._store.tiling import Tiling

_BYTES_AT_ONCE = 200e6  # of decoded chunks
_QUEUED = 1024


def _chunk_fault(location: Location, array: Any, tiling: Tiling, index: int) -> str:
    """Say what is wrong with a chunk, if anything.

    The chunk is fetched before it is decoded, so that an outage never passes for damage.
    """
    further = (0,) * (array.ndim - len(tiling.shape))
    key = f"{array.path}/{array.metadata.encode_chunk_key(tiling.position(index) + further)}"
    if (data := location.read(key)) is None:
        return f"{key} is missing"
    fetched = MemoryStore({key: default_buffer_prototype().buffer.from_bytes(data)})
    try:
        zarr.Array(zarr.AsyncArray(array.metadata, StorePath(fetched, array.path)))[
            tiling.box(index)
        ]
    except (ValueError, RuntimeError, TypeError):  # the checksum, or a chunk too short for one
        location.remove(key)
        return f"{key} is truncated or corrupt"
    return ""


def _chunk_faults(
    location: Location, array: Any, tiling: Tiling, indices: Iterable[int]
) -> Iterator[tuple[int, str]]:
    fitting = int(_BYTES_AT_ONCE * len(tiling) / max(array.nbytes, 1))
    check, rest = functools.partial(_chunk_fault, location, array, tiling), iter(indices)
    pool = ThreadPoolExecutor(max(min(fitting, REQUESTS_AT_ONCE), 1))
    try:
        while next_chunks := list(itertools.islice(rest, _QUEUED)):
            outcomes = zip(next_chunks, pool.map(check, next_chunks), strict=True)
            yield from ((index, fault) for index, fault in outcomes if fault)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def verify(location: Location) -> list[str]:
    """Read every finished chunk. The damaged ones are removed, and their tiles unmarked."""
    header, location = Header.read(location), location.patient()
    if header.is_saved_by_xarray:
        raise SweepError(f"{location} was saved by xarray, so it has no tiles to verify.")
    ledger = Ledger(location)
    with locked(location):
        done, faults, unmarked = ledger.finished()[0], list[str](), set[int]()
        if ledger.totals() is not None and len(done) < len(header.tiling):
            faults.append(f"the marks of {len(header.tiling) - len(done)} tiles are missing")
        intact = True
        for name in (*header.coordinates, *header.maps):
            metadata = header.arrays[name]
            array, is_map = open_array(location, name, metadata), name in header.maps
            tiling = header.tiling if is_map else Tiling(array.shape, array.chunks)
            if location.read_json(f"{name}/zarr.json") is None:
                faults.append(f"{name}/zarr.json is missing or truncated")
                intact = False
            finished = done - unmarked if name == "status" else done
            indices = sorted(finished) if is_map else range(len(tiling))
            for index, fault in _chunk_faults(location, array, tiling, indices):
                faults.append(fault)
                intact &= is_map
                if is_map and index not in unmarked:
                    unmarked.add(index)
                    ledger.unmark([index])
                    # Without its status, readers see the whole tile as not yet computed.
                    location.remove(key_of("status", tiling.position(index)))
        if faults:
            ledger.unmark([])
        if not intact:
            ledger.set_identity("")  # the next run then writes metadata and coordinates again
    return faults
