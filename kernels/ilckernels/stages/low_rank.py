"""A stage of low rank k, whose product costs O(N k)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.stages.base import Amplification, Stage
from ilckernels.stages.signals import Reader, Signal, Workspace
from ilckernels.tracing.arguments import PointData, same_for_all
from ilckernels.tracing.code import Rows, Whole
from ilckernels.tracing.values import Value, combine, conj


@dataclass(frozen=True)
class LowRank(Stage):
    """weight left right^H, where `left` is (rows, N outputs, rank) and `right` (rows, N inputs,
    rank). `weight` is a number for each point."""

    left: Any
    right: Any
    rank: int
    outputs: int
    inputs: int
    weight: Any = field(default_factory=lambda: same_for_all(1))

    @classmethod
    def of(cls, left: Array, right: Array, samples: int) -> LowRank:
        channels = (factor.shape[1] // samples for factor in (left, right))
        return cls(PointData(left), PointData(right), left.shape[2], *channels)

    def adjoint(self) -> Stage:
        weight = PointData(self.weight.values.conj(), self.weight.index)
        return LowRank(self.right, self.left, self.rank, self.inputs, self.outputs, weight)

    def scaled(self, gains: Array) -> Stage:
        return replace(self, weight=PointData(self.weight.by_point() * gains[:, None]))

    def _row(self, factor: Rows, row: Whole) -> list[Value]:
        return (factor + row * self.rank).read(self.rank)

    def apply(self, space: Workspace, x: Signal) -> Signal:
        sums = space.code.local([0] * self.rank, space.is_complex)
        for i, values in space.each(x):
            rows = [self._row(self.right, i * self.inputs + k) for k in range(self.inputs)]
            columns = enumerate(zip(*rows, strict=True))
            sums.write([combine([*map(conj, column)], values, sums[k]) for k, column in columns])

        def begin() -> Reader:
            weights = [self.weight[0] * total for total in sums.read(self.rank)]
            return lambda i: [
                combine(self._row(self.left, i * self.outputs + k), weights)
                for k in range(self.outputs)
            ]

        return Signal(self.outputs, begin)

    def factors(self) -> tuple[Array, Array]:
        """Return `left` times the weight, and right^H, for each point."""
        left = self.left.by_point() * self.weight.by_point()[:, None]
        return left, hermitian(self.right.by_point())

    def matrix(self, samples: int, channels: int) -> Array:
        left, right = self.factors()
        return left[:, : samples * self.outputs] @ right[..., : samples * self.inputs]

    def looks_ahead(self) -> Array:
        return np.ones(1, bool)

    def term_size(self, amplification: Amplification) -> Array:
        left, right = (
            table.by_point(np.linalg.norm(table.values, axis=(1, 2)))
            for table in (self.left, self.right)
        )
        return np.abs(self.weight.by_point()[:, 0]) * left * right
