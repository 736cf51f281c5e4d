"""A stage that keeps a stretch of the trial, and zeroes the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages.base import Amplification, Stage
from ilckernels.stages.network import Network, Node
from ilckernels.stages.signals import EITHER, Reader, Signal, Workspace
from ilckernels.tracing.arguments import Count
from ilckernels.tracing.code import Whole
from ilckernels.tracing.values import Index, Value, where


@dataclass(frozen=True)
class Mask(Stage):
    """y[i] = x[i] for start <= i < stop, and else 0."""

    start: Whole
    stop: Whole

    @classmethod
    def of(cls, start: int, stop: int) -> Mask:
        return cls(Count(start), Count(stop))

    def adjoint(self) -> Stage:
        return self

    def apply(self, space: Workspace, x: Signal) -> Signal:
        def keep(i: Index, values: list[Value]) -> list[Value]:
            inside = space.code.inside(i, self.start, self.stop)
            return [where(inside, value, 0.0) for value in values]

        def begin() -> Reader:
            read_input = x.begin()
            kept = space.code.local([0] * x.channels, space.is_complex)

            def read(i: Index) -> list[Value]:
                kept.write([0] * x.channels)
                with space.code.when(space.code.inside(i, self.start, self.stop)):
                    kept.write(read_input(i))
                return kept.read(x.channels)

            return read

        # A signal with no state need not be computed where it is not kept.
        return Signal(x.channels, begin) if x.direction == EITHER else x.map(keep)

    def connect(self, network: Network, x: Node) -> Node:
        inside = network.code.inside(network.sample(x.delay), self.start, self.stop)
        factor = where(inside, 1.0, 0.0)
        return Node([factor * wire for wire in x.wires], x.delay, ends=True)

    def state_count(self) -> float:
        return 0

    def matrix(self, samples: int, channels: int) -> Array:
        i = np.arange(samples).repeat(channels)
        return np.diag(((i >= self.start) & (i < self.stop)).astype(float))[None]

    def looks_ahead(self) -> Array:
        return np.zeros(1, bool)

    def term_size(self, amplification: Amplification) -> Array:
        return np.ones(1)
