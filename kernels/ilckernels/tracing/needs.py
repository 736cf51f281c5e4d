"""The memory and the work of a program, from its trace and the counts of one launch."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from ilckernels.tracing.arguments import Program, trace

_WHOLE: dict[str, Callable[[int, int], int]] = {
    "whole +": operator.add, "whole -": operator.sub, "whole *": operator.mul,
    "whole %": operator.mod, "whole <<": operator.lshift, "whole min": min, "whole max": max,
}  # fmt: skip
_ARITHMETIC = {"+", "-", "*", "/", "<", "<=", ">", ">=", "sqrt", "abs", "floor", "exp2", "select"}


class Needs(NamedTuple):
    """The memory and the work of one grid point.

    `operations` takes every branch, and each loop its usual turns.
    """

    heap_offsets: tuple[int, ...]
    heap_rows: int
    operations: float


@functools.lru_cache(1024)
def needs(program: Program, counts: tuple[int, ...]) -> Needs:
    known, heap_ends, repeats, operations = dict[Any, int](), [0], [1.0], 0.0

    def value(operand: Any) -> int:
        return known.get(operand, operand)

    for name, operation, operands in trace(program):
        if operation in _ARITHMETIC:
            operations += repeats[-1]
        elif operation in _WHOLE:
            known[name] = _WHOLE[operation](*map(value, operands))
        elif operation == "to whole":
            known[name] = value(operands[1])
        elif operation == "count":
            known[name] = counts[operands[0]]
        elif operation == "heap":
            heap_ends.append(heap_ends[-1] + value(operands[1]))
        elif operation == "loop":  # whose index is taken to be half way
            turns, usually = range(*map(value, operands[:3])), operands[3:]
            known[name] = turns[len(turns) // 2] if turns else turns.start
            repeats.append(repeats[-1] * (value(usually[0]) if usually else len(turns)))
        elif operation == "end loop":
            repeats.pop()
    return Needs(tuple(heap_ends[:-1]), heap_ends[-1], operations)
