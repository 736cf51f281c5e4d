"""The memory and the control flow of a program."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ilckernels.tracing.values import (
    Complex,
    Condition,
    Index,
    Instruction,
    Real,
    Trace,
    Traced,
    Value,
    Whole,
    real_operand,
    whole_operand,
)

__all__ = ["Code", "Memory", "Rows", "Variables", "Whole"]


class Memory(Traced):
    """An array of real values, of which each grid point has its own."""

    def load(self, row: Whole) -> Real:
        return Real(self.trace, "load", self.name, whole_operand(row))

    def store(self, row: Whole, value: Value) -> None:
        self.trace.add("store", self.name, whole_operand(row), real_operand(value))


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


class Code:
    """A kernel that is being written. On the CPU several grid points run in step, so a branch is
    taken, and a loop goes on, if any of them asks for it: the others must come to no harm."""

    def __init__(self) -> None:
        self.trace, self._loops, self._heap_arrays = Trace(), list[str](), 0

    def real(self, value: Value | Index) -> Real:
        """Convert a Python number or an Index to a Real."""
        if isinstance(value, Index):
            return Real(self.trace, "to real", value.name)
        return Real(self.trace, "constant", float(value))

    def whole(self, value: Value, usually: Whole) -> Index:
        """Convert a value that is the same whole number at every point to an Index.

        `usually` is only for the estimate of the work, so that the size of no array may depend on
        it.
        """
        return Index(self.trace, "to whole", real_operand(value), whole_operand(usually))

    def _loop(self, start: Whole, stop: Whole, step: int, *usually: float | str) -> Iterator[Index]:
        """Yield an index once. What is written meanwhile is the loop's body."""
        index = Index(self.trace, "loop", whole_operand(start), whole_operand(stop), step, *usually)
        self._loops.append(index.name)
        yield index
        self.trace.append(Instruction(self._loops.pop(), "end loop", (step,)))

    def range(self, start: Whole, stop: Whole = None, step: int = 1) -> Iterator[Index]:
        """Loop in the kernel, as Python's `range` does. The step must be positive."""
        return self._loop(0, start, step) if stop is None else self._loop(start, stop, step)

    def repeat(self, max_turns: Whole, usually: float | Index) -> Iterator[Index]:
        """Start a loop that may be left early. `usually` is only for the estimate of its work."""
        return self._loop(0, max_turns, 1, usually.name if isinstance(usually, Index) else usually)

    def leave_unless(self, going: Condition) -> None:
        """Break out of the innermost loop."""
        self.trace.add("leave unless", going.name, self._loops[-1])

    @contextlib.contextmanager
    def when(self, mask: Condition) -> Iterator[None]:
        name = self.trace.add("when", mask.name)
        yield
        self.trace.append(Instruction(name, "end when", ()))

    def local(self, values: Sequence[Value], is_complex: bool = False) -> Rows:
        """Allocate a small array that starts with these values.

        With constant indices it is in registers.
        """
        size = max(len(values), 1) * (2 if is_complex else 1)
        rows = Rows(Memory(self.trace, "stack", size), is_complex)
        rows.write(values)
        return rows

    def scratch(self, count: Whole, is_complex: bool = False) -> Rows:
        """Allocate a large array.

        It is zero at the launch, and is not cleared between grid points.
        """
        size, self._heap_arrays = count * (2 if is_complex else 1), self._heap_arrays + 1
        memory = Memory(self.trace, "heap", self._heap_arrays - 1, whole_operand(size))
        return Rows(memory, is_complex)

    def variables(self, **values: Value) -> Variables:
        return Variables({name: self.local([value]) for name, value in values.items()})

    def inside(self, index: Index, start: Whole, stop: Whole) -> Condition:
        """Say whether start <= index < stop."""
        return self.real((index - start).at_most(stop - 1 - index)) >= 0.0
