"""Finding damage in a store, and marking it to be computed again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ilcsweep._store.layout import Header, open_array
from ilcsweep._store.ledger import Ledger
from ilcsweep._store.location import Location
from ilcsweep._store.lock import locked
from ilcsweep._tiling import Tiling


def _chunk_faults(
    location: Location, name: str, array: Any, tiling: Tiling, indices: Any
) -> Iterator[tuple[int, str]]:
    further = (0,) * (array.ndim - len(tiling.shape))
    for index in indices:
        key = f"{name}/{array.metadata.encode_chunk_key(tiling.position(index) + further)}"
        if not location.exists(key):
            yield index, f"{key} is missing"
            continue
        try:
            array[tiling.box(index)]
        except (ValueError, RuntimeError, TypeError):  # the checksum, or a chunk too short for one
            location.remove(key)
            yield index, f"{key} is truncated or corrupt"


def verify(location: Location) -> list[str]:
    """Read every finished chunk. The damaged ones are removed, and their tiles unmarked."""
    header, ledger = Header.read(location), Ledger(location)
    with locked(location):
        done, faults, unmarked = ledger.finished()[0], list[str](), set[int]()
        if ledger.totals() is not None and len(done) < len(header.tiling):
            faults.append(f"the marks of {len(header.tiling) - len(done)} tiles are missing")
        intact = True
        for name, metadata in header.arrays.items():
            array, is_map = open_array(location, name, metadata), name in header.maps
            tiling = header.tiling if is_map else Tiling(array.shape, array.chunks)
            if location.read_json(f"{name}/zarr.json") is None:
                faults.append(f"{name}/zarr.json is missing or truncated")
                intact = False
            indices = sorted(done) if is_map else range(len(tiling))
            for index, fault in _chunk_faults(location, name, array, tiling, indices):
                faults.append(fault)
                intact &= is_map
                if is_map and index not in unmarked:
                    unmarked.add(index)
                    ledger.unmark([index])
        if faults:
            ledger.unmark([])
        if not intact:
            ledger.set_identity("")  # the next run then writes metadata and coordinates again
    return faults
