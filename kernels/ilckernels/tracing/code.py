"""The memory and the control flow of a program, which each back end writes in its own way."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from ilckernels.tracing.values import Complex, Index, Mask, Real, Value

#: An Index or a Python int.
Whole = Any


class Memory(Protocol):
    """An array of real values."""

    def load(self, row: Whole) -> Real: ...

    def store(self, row: Whole, value: Value) -> None: ...


@dataclass(frozen=True)
class Rows:
    """A pointer into memory. A complex value takes two rows."""

    memory: Memory
    is_complex: bool = False
    offset: Whole = 0

    def __add__(self, count: Whole) -> Rows:
        return replace(self, offset=self.offset + count * (2 if self.is_complex else 1))

    def __getitem__(self, index: Whole) -> Value:
        row = (self + index).offset
        if self.is_complex:
            return Complex(self.memory.load(row), self.memory.load(row + 1))
        return self.memory.load(row)

    def __setitem__(self, index: Whole, value: Value) -> None:
        if isinstance(value, Complex) and not self.is_complex:
            raise TypeError("a complex value cannot be stored in real rows")
        row = (self + index).offset
        self.memory.store(row, value.real)
        if self.is_complex:
            self.memory.store(row + 1, value.imag)

    def read(self, count: int) -> list[Value]:
        return [self[k] for k in range(count)]

    def write(self, values: Sequence[Value]) -> None:
        for k, value in enumerate(values):
            self[k] = value


class Variables:
    """Real values, by name, that a loop can change."""

    def __init__(self, rows: dict[str, Rows]) -> None:
        vars(self)["_rows"] = rows

    def __getattr__(self, name: str) -> Value:
        return self._rows[name][0]

    def __setattr__(self, name: str, value: Value) -> None:
        self._rows[name][0] = value


class Code(ABC):
    """A kernel that is being written. On the CPU several grid points run in step, so a branch is
    taken, and a loop goes on, if any of them asks for it: the others must come to no harm."""

    @abstractmethod
    def real(self, value: Value | Index) -> Real:
        """A Python number or an Index as a Real."""

    @abstractmethod
    def loop(self, start: Whole, stop: Whole, step: int) -> Iterator[Index]:
        """Yield once; what is written meanwhile is the loop's body."""

    @abstractmethod
    def leave_unless(self, going: Mask) -> None:
        """Break out of the innermost loop."""

    @abstractmethod
    def when(self, mask: Mask) -> contextlib.AbstractContextManager[None]: ...

    @abstractmethod
    def stack(self, rows: int) -> Memory:
        """A small array, not cleared. With constant indices it lives in registers."""

    @abstractmethod
    def heap(self, rows: Whole) -> Memory:
        """A large array. It is zero at the launch, and is not cleared between grid points."""

    @abstractmethod
    def count(self, slot: int) -> Index: ...

    @abstractmethod
    def table(self, slot: int, is_shared: bool) -> Memory:
        """This grid point's row of a table."""

    @abstractmethod
    def output(self) -> Memory: ...

    def range(self, start: Whole, stop: Whole = None, step: int = 1) -> Iterator[Index]:
        """As Python's, but a loop in the kernel. The step must be positive."""
        return self.loop(0, start, step) if stop is None else self.loop(start, stop, step)

    def repeat(self, most: int, usually: float) -> Iterator[Index]:
        """A loop that is left early. `usually` is only for the estimate of its work."""
        return self.range(most)

    def local(self, values: Sequence[Value], is_complex: bool = False) -> Rows:
        """A small array that starts with these values."""
        rows = Rows(self.stack(max(len(values), 1) * (2 if is_complex else 1)), is_complex)
        rows.write(values)
        return rows

    def scratch(self, count: Whole, is_complex: bool = False) -> Rows:
        return Rows(self.heap(count * (2 if is_complex else 1)), is_complex)

    def variables(self, **values: Value) -> Variables:
        return Variables({name: self.local([value]) for name, value in values.items()})

    def inside(self, index: Index, start: Whole, stop: Whole) -> Mask:
        """Whether start <= index < stop."""
        return self.real((index - start).at_most(stop - 1 - index)) >= 0.0
