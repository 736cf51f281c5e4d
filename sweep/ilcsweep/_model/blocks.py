"""The parts of a loop: as a sweep describes them, and at some of its points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array, pick
from ilckernels.stages import FrequencyResponse, Stage, Taps
from ilckernels.stages.channels import on_each_of
from ilcsweep._model.grid import GridPoints, finite
from ilcsweep._spec.expressions import Expression, constant

#: Keys and their values, which tell one sweep's results from another's. None is left out.
Settings = Iterator[tuple[str, object]]


class Size(NamedTuple):
    """For the cost model: a part's states, its multiply-adds a sample, and the numbers that each
    point holds."""

    states: float = 0
    work: float = 0
    numbers: float = 0

    def plus(self, other: Size, times: int = 1) -> Size:
        return Size(*(own + times * more for own, more in zip(self, other, strict=True)))


class Block(ABC):
    """A plant, a filter or a law at each of a list of points, its rows."""

    #: Which rows have usable numbers. The others must still give a stage and a response.
    valid: Array

    @abstractmethod
    def stage(self, rows: Array, samples: int) -> Stage:
        """In time, for rows that are of one kind."""

    @abstractmethod
    def response(self) -> FrequencyResponse:
        """In z, for all rows."""

    def kinds(self) -> Array:
        """Whole numbers that differ between rows whose stages differ in more than their numbers."""
        return np.zeros(1, np.int64)


@dataclass(frozen=True)
class Placed:
    """A block, and the row of it that each loop shape has."""

    block: Block
    rows: Array

    def stage(self, shapes: Array, samples: int) -> Stage:
        distinct, index = np.unique(self.rows[shapes], return_inverse=True)
        return self.block.stage(distinct, samples).take(index)

    def response(self) -> FrequencyResponse:
        return self.block.response().take(self.rows)

    def by_shape(self, values: Array) -> Array:
        return np.broadcast_to(pick(values, self.rows), (len(self.rows), *values.shape[1:]))


class OnEachChannel(Block):
    """A block of one channel, on each of some."""

    def __init__(self, block: Block, channels: int) -> None:
        self.block, self.channels, self.valid = block, channels, block.valid

    def stage(self, rows: Array, samples: int) -> Stage:
        return on_each_of(self.block.stage(rows, samples), self.channels)

    def response(self) -> FrequencyResponse:
        return self.block.response()

    def kinds(self) -> Array:
        return self.block.kinds()


def from_first_power(taps: Mapping[int, Any]) -> tuple[list[Any], int]:
    """Taps by power of z as a list with no gaps, and the power of its first."""
    first = min(taps)
    return [taps.get(power, constant(0)) for power in range(first, max(taps) + 1)], first


@dataclass(frozen=True)
class TapBlock(Block):
    """sum_k taps[k] z^(first + k), where `taps` is (rows, count), or has matrices for entries."""

    taps: Array
    first: Array
    valid: Array

    @classmethod
    def of(
        cls, taps: list[Expression], first: Array, at: GridPoints, shape: tuple[int, ...] = ()
    ) -> TapBlock:
        """With a `shape`, `taps` has the entries of matrices in turn."""
        table = at.table(taps).reshape(at.count, -1, *shape)
        return cls(table, first, finite(table))

    def stage(self, rows: Array, samples: int) -> Stage:
        return Taps.of(self.taps[rows], int(self.first[rows[0]]), samples)

    def response(self) -> FrequencyResponse:
        return FrequencyResponse.of_taps(self.taps, self.first)

    def kinds(self) -> Array:
        return self.first
