"""A batch of plants, with their delays and gains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ilckernels.arrays import Array, spread
from ilckernels.stages import Stage, Symbol, Taps
from ilcsweep._model.blocks import Block
from ilcsweep._model.forms import Form
from ilcsweep._model.onset import Head


@dataclass(frozen=True)
class Plants(Block):
    """z^-lag form(z). In time, a negative lag drops the first samples of the response."""

    form: Form
    lag: Array
    valid: Array

    def __len__(self) -> int:
        return len(self.lag)

    def take(self, rows: Array) -> Plants:
        return Plants(self.form.take(rows), self.lag[rows], self.valid[rows])

    def head(self) -> Head:
        head = self.form.head()
        return Head(head.offset + self.lag, spread(head.values, len(self)), head.scale)

    def shifted(self, shift: Array) -> Plants:
        """The plants whose responses start at h[shift]."""
        return replace(self, lag=self.lag - shift)

    def kinds(self) -> Array:
        return np.maximum(self.lag, 0)

    def stage(self, rows: Array, samples: int) -> Stage:
        lag = self.lag[rows]
        stage = self.form.take(rows).stage(np.maximum(-lag, 0), samples)
        return stage @ Taps.of(np.ones((1, 1)), -int(lag[0]), samples) if lag[0] > 0 else stage

    def symbol(self) -> Symbol:
        return self.form.symbol().shifted(-self.lag)
