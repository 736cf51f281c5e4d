"""Signals over a trial, inside a program.

A signal is computed only as it is read, so stages that run the same way share one pass.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Index, Value, sum_of_squares

EITHER = 0
FORWARDS = 1
BACKWARDS = -1
#: Writes the code for one sample, and gives its value in each channel.
Reader = Callable[[Index], list[Value]]


@dataclass(frozen=True)
class Signal:
    """A signal in a program, which is computed as it is read.

    `begin` writes what goes before a pass, which must then read each sample in `direction`. A
    signal that is stored has `rows`, sample by sample, with zeros beyond both ends.
    """

    channels: int
    begin: Callable[[], Reader]
    direction: int = EITHER
    rows: Any = None

    @classmethod
    def stored(cls, rows: Rows, channels: int) -> Signal:
        def read(i: Index) -> list[Value]:
            return (rows + i * channels).read(channels)

        return cls(channels, lambda: read, rows=rows)

    def write(self, i: Whole, values: list[Value]) -> None:
        (self.rows + i * self.channels).write(values)

    def map(self, change: Callable[[Index, list[Value]], list[Value]]) -> Signal:
        """Return a signal whose every sample is a function of the same sample of this one."""

        def begin() -> Reader:
            read = self.begin()
            return lambda i: change(i, read(i))

        return Signal(self.channels, begin, self.direction)


@dataclass(frozen=True)
class Trial:
    """A program's argument: the samples in a trial, and the zeros needed beyond either end."""

    samples: Whole
    margin: Whole
    is_complex: bool


class Workspace:
    """Where a program keeps its signals."""

    def __init__(self, code: Code, trial: Trial) -> None:
        self.code, self.samples, self.margin = code, trial.samples, trial.margin
        self.is_complex = trial.is_complex
        self._free: list[Signal] = []
        self._lent: list[Signal] = []

    def ring(self, channels: int, count: int) -> Callable[[Whole], Signal]:
        """Allocate `count` vectors that take turns: number k is number k + count again."""
        length = (self.samples + 2 * self.margin) * channels
        rows = self.code.scratch(length * count, self.is_complex) + self.margin * channels
        return lambda k: Signal.stored(rows + (k % count) * length, channels)

    def vector(self, channels: int) -> Signal:
        return self.ring(channels, 1)(0)

    def temporary(self, channels: int) -> Signal:
        """Allocate a vector that lasts until the product in hand has been read."""
        fitting = [spare for spare in self._free if spare.channels == channels]
        vector = fitting[0] if fitting else self.vector(channels)
        self._free = [spare for spare in self._free if spare is not vector]
        self._lent.append(vector)
        return vector

    def each(self, signal: Signal) -> Iterator[tuple[Index, list[Value]]]:
        """Loop over the samples of a signal, for a stage."""
        read = signal.begin()
        for k in self.code.range(self.samples):
            i = self.samples - 1 - k if signal.direction == BACKWARDS else k
            yield i, read(i)

    def stored(self, signal: Signal) -> Signal:
        """Return a signal in memory, for a stage that cannot read its input as it comes."""
        if signal.rows is not None:
            return signal
        vector = self.temporary(signal.channels)
        for i, values in self.each(signal):
            vector.write(i, values)
        return vector

    def read(self, signal: Signal) -> Iterator[tuple[Index, list[Value]]]:
        """Loop over the samples of a finished product."""
        yield from self.each(signal)
        self._free, self._lent = self._free + self._lent, []

    def assign(self, target: Signal, signal: Signal) -> Value:
        """Store a finished product. Returns its sum of squares."""
        sums = self.code.variables(total=0.0)
        for i, values in self.read(signal):
            target.write(i, values)
            sums.total = sum_of_squares(values, sums.total)
        return sums.total

    def entries(self, vector: Signal) -> Iterator[Index]:
        """Loop over all the rows of a stored signal."""
        return self.code.range(self.samples * vector.channels)
