"""A power of a stage, whose exponent may differ from point to point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages.base import Amplification, Stage
from ilckernels.stages.signals import Signal, Workspace
from ilckernels.tracing.arguments import Count, PointData
from ilckernels.tracing.code import Whole
from ilckernels.tracing.values import where


@dataclass(frozen=True)
class Power(Stage):
    """(scale T)^exponent, for a square stage T. `numbers` has the exponent and the scale.

    A product takes the points in a register as long as the highest of their exponents does.
    """

    base: Stage
    numbers: Any
    highest: Whole

    @classmethod
    def of(cls, base: Stage, exponents: Array, scales: Array) -> Power:
        return cls(base, PointData(np.stack([exponents, scales], axis=1)), Count(exponents.max()))

    def adjoint(self) -> Stage:
        return replace(self, base=self.base.adjoint())

    def apply(self, space: Workspace, x: Signal) -> Signal:
        code, (exponent, scale) = space.code, self.numbers.read(2)
        vectors, result = space.ring(x.channels, 2), space.vector(x.channels)
        space.assign(vectors(0), x)
        for k in code.repeat(self.highest, self.highest):
            code.leave_unless(code.real(k) < exponent)
            image = vectors(k + 1)
            for i, values in space.read(self.base.apply(space, vectors(k))):
                image.write(i, [value * scale for value in values])
            is_last = abs(code.real(k + 1) - exponent) < 0.5
            with code.when(is_last):
                for i in space.entries(image):
                    result.rows[i] = where(is_last, image.rows[i], result.rows[i])
        return result

    def matrix(self, samples: int, channels: int) -> Array:
        bases, numbers = self.base.matrix(samples, channels), self.numbers.by_point()
        scaled = numbers[:, 1, None, None] * bases
        exponents = np.broadcast_to(numbers[:, 0].astype(int), len(scaled))
        return np.array([*map(np.linalg.matrix_power, scaled, exponents)])

    def looks_ahead(self) -> Array:
        return self.base.looks_ahead()

    def term_size(self, amplification: Amplification) -> Array:
        exponents, scales = self.numbers.by_point().T
        return (np.abs(scales) * self.base.term_size(amplification)) ** exponents
