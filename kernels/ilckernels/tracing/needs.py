"""A dry run of a program, which writes no code but finds its memory and counts its work."""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

from ilckernels.tracing.arguments import Program
from ilckernels.tracing.code import Code, Memory, Whole
from ilckernels.tracing.values import Index, Mask, Real, Value

_OPERATORS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "%": operator.mod,
    "<<": operator.lshift, "min": min, "max": max,
}  # fmt: skip


class Needs(NamedTuple):
    """For one grid point. `operations` takes every branch, and runs every `range` to its end."""

    heap_offsets: tuple[int, ...]
    heap_rows: int
    operations: float


class _Known(Index):
    def __init__(self, value: Whole) -> None:
        self.value: int = value.value if isinstance(value, _Known) else value

    def arithmetic(self, operator: str, left: Any, right: Any) -> Index:
        function: Any = _OPERATORS[operator]
        return _Known(function(_Known(left).value, _Known(right).value))


class _Anything(Real, Mask):
    """Stands for every value, mask and array of a dry run, and counts what is done with them."""

    def __init__(self) -> None:
        self.operations, self.repeats = 0.0, 1.0

    def _counted(self, *args: Any, **named: Any) -> Any:
        self.operations += self.repeats
        return self

    def _free(self, *args: Any) -> Any:
        return self

    arithmetic = compare = call = exp2 = select = _counted
    __neg__ = __and__ = __or__ = __invert__ = load = store = _free

    def frexp(self) -> tuple[Real, Real]:
        return self, self


class _DryRun(Code):
    def __init__(self, counts: tuple[int, ...]) -> None:
        self.counts, self.anything, self.heap_ends = counts, _Anything(), [0]

    def real(self, value: Value) -> Real:
        return self.anything

    def loop(self, start: Whole, stop: Whole, step: int) -> Iterator[Index]:
        turns = range(_Known(start).value, _Known(stop).value, step)
        outside = self.anything.repeats
        self.anything.repeats *= len(turns)
        yield _Known(turns[len(turns) // 2] if turns else turns.start)
        self.anything.repeats = outside

    def repeat(self, most: int, usually: float) -> Iterator[Index]:
        outside = self.anything.repeats
        self.anything.repeats *= usually
        yield _Known(0)
        self.anything.repeats = outside

    def leave_unless(self, going: Mask) -> None:
        pass

    def when(self, mask: Mask) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def stack(self, rows: int) -> Memory:
        return self.anything

    def heap(self, rows: Whole) -> Memory:
        self.heap_ends.append(self.heap_ends[-1] + _Known(rows).value)
        return self.anything

    def count(self, slot: int) -> Index:
        return _Known(self.counts[slot])

    def table(self, slot: int, is_shared: bool) -> Memory:
        return self.anything

    def output(self) -> Memory:
        return self.anything


@functools.lru_cache(1024)
def needs(program: Program, counts: tuple[int, ...]) -> Needs:
    run = _DryRun(counts)
    program.write(run)
    return Needs(tuple(run.heap_ends[:-1]), run.heap_ends[-1], run.anything.operations)
