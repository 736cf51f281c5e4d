"""The grid cut into boxes. A tile is one chunk of every map, and a batch of tiles is one task."""

from __future__ import annotations

import bisect
import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Tiling:
    """Tiles are numbered in row-major order, and are never listed: there may be billions."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.tile, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, index: int) -> tuple[int, ...]:
        position = []
        for count in reversed(self.counts):
            index, place = divmod(index, count)
            position.append(place)
        return tuple(reversed(position))

    def index(self, position: Sequence[int]) -> int:
        """Return the number of the tile at a position. This is the inverse of `position`."""
        index = 0
        for place, count in zip(position, self.counts, strict=True):
            index = index * count + place
        return index

    def box(self, index: int) -> tuple[slice, ...]:
        return tuple(
            slice(place * step, min((place + 1) * step, size))
            for place, step, size in zip(self.position(index), self.tile, self.shape, strict=True)
        )

    def part_of(self, axes: Mapping[str, Any], index: int) -> dict[str, Any]:
        """Return the values of each axis in a tile."""
        return {name: axes[name][part] for name, part in zip(axes, self.box(index), strict=True)}

    def members(self, index: int) -> list[tuple[int, ...]]:
        """Return the positions in the grid of everything in a tile."""
        return list(itertools.product(*(range(part.start, part.stop) for part in self.box(index))))

    @classmethod
    def grown(
        cls, shape: Sequence[int], order: Sequence[int], fits: Callable[[list[int], int], bool]
    ) -> Tiling:
        """Lengthen the tile along each axis in `order` for as long as `fits(tile, axis)`."""
        tile = [1] * len(shape)
        for axis in order:

            def too_long(length: int, axis: int = axis) -> bool:
                return not fits([*tile[:axis], length, *tile[axis + 1 :]], axis)

            longest = 1 + bisect.bisect(range(2, shape[axis] + 1), False, key=too_long)
            tile[axis] = -(-shape[axis] // -(-shape[axis] // longest))  # no sliver at the end
        return cls(tuple(shape), tuple(tile))


@dataclass(frozen=True)
class Batching:
    """Boxes of neighbouring tiles that are computed together, `size` tiles along each axis.

    A point's last digits can depend on its batch. So a batch is always computed whole, even where
    only some of its tiles are missing, and a resumed run is identical to an uninterrupted one.
    """

    tiling: Tiling
    size: tuple[int, ...]

    @property
    def batches(self) -> Tiling:
        """The grid, cut into batches."""
        return Tiling(self.tiling.shape, tuple(map(operator.mul, self.tiling.tile, self.size)))

    def tasks(self, done: Container[int] = ()) -> Iterator[tuple[int, ...]]:
        """Yield the tiles of each batch that are not `done`, if it has any."""
        of_tiles = Tiling(self.tiling.counts, self.size)
        for batch in range(len(of_tiles)):
            tiles = map(self.tiling.index, of_tiles.members(batch))
            if missing := tuple(tile for tile in tiles if tile not in done):
                yield missing

    def batch_of(self, tile: int) -> int:
        """Return the number of the batch that holds a tile."""
        return self.batches.index([*map(operator.floordiv, self.tiling.position(tile), self.size)])

    def count(self, done: Iterable[int] = ()) -> int:
        """Count the batches that have a tile which is not `done`."""
        of_tiles, finished = (
            Tiling(self.tiling.counts, self.size),
            Counter(map(self.batch_of, done)),
        )
        return len(of_tiles) - sum(len(of_tiles.members(k)) == n for k, n in finished.items())

    def within_batch(self, tile: int) -> tuple[slice, ...]:
        """Return a tile's box, counted from the corner of its batch."""
        pairs = zip(self.tiling.box(tile), self.batches.box(self.batch_of(tile)), strict=True)
        return tuple(
            slice(part.start - whole.start, part.stop - whole.start) for part, whole in pairs
        )
