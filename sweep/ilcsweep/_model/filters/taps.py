"""A filter that is given by its taps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilcsweep._model.blocks import Block, Settings, Size, TapBlock, from_first_power
from ilcsweep._model.grid import GridPoints
from ilcsweep._spec.expressions import Expression
from ilcsweep._spec.tables import FilterTable


@dataclass(frozen=True)
class TapFilter:
    expressions: list[Expression]
    first: int
    keeps_ends = False

    @classmethod
    def of(cls, table: FilterTable) -> TapFilter:
        return cls(*from_first_power(table.taps or {}))

    @property
    def size(self) -> Size:
        return Size(*[len(self.expressions)] * 3)

    @property
    def looks_ahead(self) -> bool:
        return self.first + len(self.expressions) > 1

    def settings(self) -> Settings:
        yield "filter.taps", dict(enumerate(self.expressions, self.first))

    def at(self, at: GridPoints) -> Block:
        return TapBlock.of(self.expressions, np.full(at.count, self.first), at)
