"""Which tiles are finished. A tile's mark is written after its data, and holds its tally."""

from __future__ import annotations

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from ilcsweep._store.location import REQUESTS_AT_ONCE, Location

FOLDER = "progress"
LOCK = f"{FOLDER}/lock"
_IDENTITY = f"{FOLDER}/identity"
TOTALS = f"{FOLDER}/totals.json"
_SWEEP_FILE = f"{FOLDER}/sweep_file"
_TILES = f"{FOLDER}/tiles"

#: Counts and seconds, by name, that add up over tiles.
Tally = Counter[str]


def mark_of(tile: int) -> str:
    """Return the name of the file that marks a tile as finished."""
    return f"{_TILES}/{tile}"


@dataclass(frozen=True)
class Ledger:
    location: Location

    def identity(self) -> str:
        """Return the identity of the store's header once every array exists, and until then ""."""
        return (self.location.read(_IDENTITY) or b"").decode(errors="replace")

    def set_identity(self, identity: str) -> None:
        group: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": {}}
        self.location.write_json(f"{FOLDER}/zarr.json", group)
        self.location.write(_IDENTITY, identity.encode())

    def sweep_file(self) -> str:
        """Return the sweep file's path as the last run was given it, or "" if that is not known."""
        return (self.location.read(_SWEEP_FILE) or b"").decode(errors="replace")

    def set_sweep_file(self, path: str) -> None:
        self.location.write(_SWEEP_FILE, path.encode(errors="replace"))

    def mark(self, index: int, tally: Tally) -> None:
        self.location.write_json(mark_of(index), tally)

    def unmark(self, indices: list[int]) -> None:
        self.location.remove(TOTALS)
        for index in indices:
            self.location.remove(mark_of(index))

    def clear(self) -> None:
        """Remove every record of progress, in an order that is safe to cut short."""
        for name in (TOTALS, _TILES, _IDENTITY):
            self.location.remove(name)

    def close(self, totals: Tally) -> None:
        self.location.write_json(TOTALS, totals)

    def totals(self) -> Tally | None:
        """Return the tally of the whole store, if it is finished."""
        totals = self.location.read_json(TOTALS)
        return Counter(totals) if isinstance(totals, dict) else None

    def _marked(self) -> list[int]:
        return [int(name) for name in self.location.names(_TILES) if name.isdecimal()]

    def count(self) -> int:
        """Count the tiles that have a mark, without reading any."""
        return len(self._marked())

    def finished(self) -> tuple[set[int], Tally]:
        """Return the tiles that have a readable mark, and the sum of their tallies."""
        indices = self._marked()
        done, totals = set(), Counter[str]()
        with ThreadPoolExecutor(1 if self.location.is_local else REQUESTS_AT_ONCE) as pool:
            for start in range(0, len(indices), 4096):
                next_tiles = indices[start : start + 4096]
                marks = pool.map(lambda index: self.location.read_json(mark_of(index)), next_tiles)
                for index, mark in zip(next_tiles, marks, strict=True):
                    if isinstance(mark, dict):
                        done.add(index)
                        totals.update(mark)
        return done, totals
