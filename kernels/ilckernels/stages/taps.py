"""A stage that is a finite sum of shifts: a few taps, or a long convolution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ilckernels.arrays import Array, hermitian
from ilckernels.stages.base import Amplification, Stage
from ilckernels.stages.network import Network, Node
from ilckernels.stages.signals import Reader, Signal, Workspace
from ilckernels.tracing.arguments import Count, PointData
from ilckernels.tracing.code import Rows, Whole
from ilckernels.tracing.values import Value, combine, where

_UNROLLED = 12  # up to this many taps are compiled in, and share a pass with other stages
AT_ONCE = 6  # outputs of a longer sum that share each tap's load


def toeplitz(taps: Array, first: int, samples: int, channels: int) -> Array:
    """Return block matrices with taps[:, k] on diagonal first + k.

    Scalar taps act on each channel.
    """
    if taps.shape[2:] == (1, 1):
        taps = taps * np.eye(channels)
    count, _, outputs, inputs = taps.shape
    diagonals = np.zeros((count, 2 * samples - 1, outputs, inputs), taps.dtype)
    powers = first + np.arange(taps.shape[1])
    inside = np.abs(powers) < samples
    diagonals[:, samples - 1 + powers[inside]] = taps[:, inside]
    blocks = sliding_window_view(diagonals, samples, axis=1)[:, ::-1].swapaxes(3, 4)
    return np.ascontiguousarray(blocks).reshape(count, samples * outputs, samples * inputs)


@dataclass(frozen=True)
class Taps(Stage):
    """y[i] = sum_k taps[k] x[i + first + k], for `count` taps that are (outputs, inputs)."""

    taps: Any
    first: Whole
    count: Whole
    outputs: int
    inputs: int

    @classmethod
    def of(cls, taps: Array, first: int, samples: int) -> Taps:
        """Make a stage from taps (rows, count), or (rows, count, outputs, inputs).

        Taps that reach beyond the trial are dropped.
        """
        taps = taps[..., None, None] if taps.ndim == 2 else taps
        start, stop = max(1 - samples - first, 0), max(samples - first, 0)
        kept, first = taps[:, start:stop], first + start
        if not kept.size:
            kept, first = np.zeros_like(taps[:, :1]), 0
        count = kept.shape[1]
        return cls(
            PointData(kept),
            Count(first),
            count if count <= _UNROLLED else Count(count),
            *kept.shape[2:],
        )

    @property
    def last(self) -> Whole:
        return self.first + self.count - 1

    @property
    def reach(self) -> int:
        """The number of samples beyond the trial's ends that its product touches."""
        return 2 * AT_ONCE + (max(self.last, -self.first, 0) if self.count <= _UNROLLED else 0)

    def fixed(self) -> Taps:
        """Return this stage with its span compiled in as constants, as `connect` needs."""
        return replace(self, first=int(self.first), count=int(self.count))

    def adjoint(self) -> Stage:
        taps = PointData(hermitian(self.taps.values[:, ::-1]), self.taps.index)
        return Taps(taps, Count(-self.last), self.count, self.inputs, self.outputs)

    def scaled(self, gains: Array) -> Stage | None:
        if self.count > _UNROLLED:
            return None
        return replace(self, taps=PointData(self.taps.by_point() * gains[:, None, None, None]))

    @classmethod
    def gain(cls, gains: Array) -> Taps:
        """Make the stage that multiplies by a number for each point."""
        return cls.of(gains[:, None], 0, 1)

    def _channels(self, given: int) -> int:
        return given if self.outputs == self.inputs == 1 else self.outputs

    def _load(self, start: Whole, count: int) -> list[list[Value]]:
        size = self.outputs * self.inputs
        return [(self.taps + (start + k) * size).read(size) for k in range(count)]

    def _weigh(self, taps: list[list[Value]], window: list[list[Any]], sums: Sequence) -> list[Any]:
        """Return sums + sum_k taps[k] window[k]."""
        for tap, x in zip(taps, window, strict=True):
            if len(tap) == 1:
                sums = [total + tap[0] * value for total, value in zip(sums, x, strict=True)]
            else:
                rows = [tap[k : k + self.inputs] for k in range(0, len(tap), self.inputs)]
                sums = [combine(row, x, total) for row, total in zip(rows, sums, strict=True)]
        return list(sums)

    def apply(self, space: Workspace, x: Signal) -> Signal:
        x, channels = space.stored(x), self._channels(x.channels)
        if not isinstance(self.count, int):
            return self._long_sum(space, x, space.temporary(channels))

        def begin() -> Reader:
            taps = self._load(0, self.count)
            return lambda i: self._weigh(
                taps, _window(x, i + self.first, self.count), [0] * channels
            )

        return Signal(channels, begin)

    def _long_sum(self, space: Workspace, x: Signal, y: Signal) -> Signal:
        code, channels = space.code, y.channels

        def accumulate(sums: Rows, i: Whole, k: Whole, count: int) -> None:
            taps = self._load(k, count)
            window = _window(x, i + self.first + k, count + AT_ONCE - 1)
            for j in range(AT_ONCE):
                total = sums + j * channels
                total.write(self._weigh(taps, window[j : j + count], total.read(channels)))

        for i in code.range(0, space.samples, AT_ONCE):
            sums = code.local([0] * (AT_ONCE * channels), space.is_complex)
            start = (1 - AT_ONCE - i - self.first).at_least(0)
            stop = (space.samples - i - self.first).at_most(self.count).at_least(start)
            rest = stop - (stop - start) % AT_ONCE
            for k in code.range(start, rest, AT_ONCE):
                accumulate(sums, i, k, AT_ONCE)
            for k in code.range(rest, stop):
                accumulate(sums, i, k, 1)
            y.write(i, sums.read(AT_ONCE * channels))
        y.write(space.samples, [0] * (AT_ONCE * channels))
        return y

    def connect(self, network: Network, x: Node) -> Node:
        ahead, taps, window = max(self.last, 0), self._load(0, self.count), []
        for k, power in enumerate(range(self.first, self.last + 1)):
            window.append(network.past(x, ahead - power))
            if power > 0:  # it must make no output before the trial, and read no input after it
                keep = network.in_trial(x.delay + ahead)
                if not x.ends:
                    keep = keep & network.in_trial(x.delay + ahead - power)
                taps[k] = [where(keep, entry, 0.0) for entry in taps[k]]
        sums = self._weigh(taps, window, [0] * self._channels(len(x.wires)))
        return Node(sums, x.delay + ahead)

    def state_count(self) -> float:
        return max(self.last, 0) - min(self.first, 0)

    def matrix(self, samples: int, channels: int) -> Array:
        return toeplitz(self.taps.by_point(), self.first, samples, channels)

    def feedthrough(self) -> Stage:
        """Return the part by which each sample acts on the same sample of the output."""
        return Taps.of(self.matrix(1, 1)[:, None], 0, 1)

    def looks_ahead(self) -> Array:
        return self.taps.by_point(self.taps.values[:, max(1 - self.first, 0) :].any(axis=(1, 2, 3)))

    def term_size(self, amplification: Amplification) -> Array:
        return self.taps.by_point(np.abs(self.taps.values).sum(axis=(1, 3)).max(axis=1))


def _window(x: Signal, start: Whole, count: int) -> list[list[Value]]:
    rows = x.rows + start * x.channels
    return [(rows + k * x.channels).read(x.channels) for k in range(count)]


def amplified(stage: Stage, gains: Array) -> Stage:
    """Multiply a stage by a number for each point."""
    return stage.scaled(gains) or Taps.gain(gains) @ stage
