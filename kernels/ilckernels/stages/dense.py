"""A stage that is any matrix at all, for a map with no structure to use. It costs O(N^2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.stages.base import Amplification, Stage
from ilckernels.stages.signals import Signal, Workspace
from ilckernels.tracing.arguments import PointData
from ilckernels.tracing.values import combine

_AT_ONCE = 4  # outputs that share each load of the input


@dataclass(frozen=True)
class Dense(Stage):
    """A stage that is given by its matrices.

    `entries` are (rows, N outputs, N inputs), with zeros below to fill the last few rows.
    """

    entries: Any
    outputs: int
    inputs: int

    @classmethod
    def of(cls, matrices: Array, samples: int, index: Array | None = None) -> Dense:
        padded = np.pad(matrices, ((0, 0), (0, _AT_ONCE), (0, 0)))
        return cls(PointData(padded, index), *(size // samples for size in matrices.shape[1:]))

    @property
    def _matrices(self) -> Array:
        return self.entries.values[:, :-_AT_ONCE]

    def adjoint(self) -> Stage:
        samples = self._matrices.shape[2] // self.inputs
        return Dense.of(hermitian(self._matrices), samples, self.entries.index)

    def apply(self, space: Workspace, x: Signal) -> Signal:
        code, x, y = space.code, space.stored(x), space.temporary(self.outputs)
        width = space.samples * self.inputs
        for i in code.range(0, space.samples * self.outputs, _AT_ONCE):
            sums = code.local([0] * _AT_ONCE, space.is_complex)
            for k in code.range(width):
                value = x.rows[k]
                for j in range(_AT_ONCE):
                    sums[j] = combine([self.entries[(i + j) * width + k]], [value], sums[j])
            (y.rows + i).write(sums.read(_AT_ONCE))
        (y.rows + space.samples * self.outputs).write([0] * _AT_ONCE)
        return y

    def matrix(self, samples: int, channels: int) -> Array:
        corner = self._matrices[:, : samples * self.outputs, : samples * self.inputs]
        return self.entries.by_point(corner)

    def looks_ahead(self) -> Array:
        return np.ones(1, bool)

    def term_size(self, amplification: Amplification) -> Array:
        return self.entries.by_point(np.abs(self._matrices).sum(axis=2).max(axis=1))
