"""The grid cut into equal boxes. A tile is one task, and one chunk of every map."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Mapping, Sequence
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
        """The values of each axis in a tile."""
        return {name: axes[name][part] for name, part in zip(axes, self.box(index), strict=True)}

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
