"""Writing a traced program as CUDA C++, with a thread for each grid point."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ilckernels.tracing.arguments import Program
from ilckernels.tracing.code import Code, Memory, Whole
from ilckernels.tracing.values import Index, Mask, Real, Value

_SIGNATURE = """extern "C" __global__ void {name}(
    int points, const Index* counts, const Index* heap_offsets, const double* tables,
    const Index* table_starts, double* heap, double* output)
{{
const Index point = thread_index();
if (point >= points) return;
"""


def _text(value: Any) -> str:
    if isinstance(value, _Named):
        return value.name
    if math.isfinite(value):
        return f"({float(value)!r})"
    return "NOT_A_NUMBER" if math.isnan(value) else "INFINITE" if value > 0 else "(-INFINITE)"


def _whole(value: Whole) -> str:
    return value.name if isinstance(value, _Named) else f"({value}LL)"


class _Named:
    """A constant of the kernel."""

    TYPE = ""

    def __init__(self, source: _Source, expression: str) -> None:
        self.source, self.name = source, source.declare(f"const {self.TYPE}", f" = {expression}")


class _Bool(_Named, Mask):
    TYPE = "bool"

    def __and__(self, other: Any) -> Mask:
        return _Bool(self.source, f"{self.name} && {other.name}")

    def __or__(self, other: Any) -> Mask:
        return _Bool(self.source, f"{self.name} || {other.name}")

    def __invert__(self) -> Mask:
        return _Bool(self.source, f"!{self.name}")

    def select(self, yes: Value, no: Value) -> Real:
        return _Double(self.source, f"{self.name} ? {_text(yes)} : {_text(no)}")


class _Double(_Named, Real):
    TYPE = "double"

    def arithmetic(self, operator: str, left: Value, right: Value) -> Real:
        return _Double(self.source, f"{_text(left)} {operator} {_text(right)}")

    def compare(self, relation: str, other: Value) -> Mask:
        return _Bool(self.source, f"{self.name} {relation} {_text(other)}")

    def call(self, name: str) -> Real:
        return _Double(self.source, f"{name}({self.name})")

    def frexp(self) -> tuple[Real, Real]:
        return self.call("mantissa_of"), self.call("exponent_of")

    def exp2(self) -> Real:
        return self.call("power_of_two")

    def __neg__(self) -> Real:
        return self.call("-")


class _Integer(_Named, Index):
    TYPE = "Index"

    def arithmetic(self, operator: str, left: Whole, right: Whole) -> Index:
        left, right = _whole(left), _whole(right)
        if operator in ("min", "max"):
            relation = "<" if operator == "min" else ">"
            return _Integer(self.source, f"{left} {relation} {right} ? {left} : {right}")
        return _Integer(self.source, f"{left} {operator} {right}")


@dataclass
class _Array:
    """Arrays in device memory are (rows, points), so that neighbouring threads touch neighbouring
    addresses."""

    source: _Source
    name: str
    stride: str = "1"

    def load(self, row: Whole) -> Real:
        return _Double(self.source, f"{self.name}[{_whole(row)} * {self.stride}]")

    def store(self, row: Whole, value: Value) -> None:
        self.source.lines.append(f"{self.name}[{_whole(row)} * {self.stride}] = {_text(value)};")


class _Source(Code):
    def __init__(self) -> None:
        self.top: list[str] = []
        self.lines: list[str] = []
        self.names, self.heap_arrays = itertools.count(), itertools.count()

    def declare(self, kind: str, rest: str, at_top: bool = False) -> str:
        name = f"v{next(self.names)}"
        (self.top if at_top else self.lines).append(f"[[maybe_unused]] {kind} {name}{rest};")
        return name

    @contextlib.contextmanager
    def _block(self, head: str) -> Iterator[None]:
        self.lines.append(head + " {")
        yield
        self.lines.append("}")

    def real(self, value: Value) -> Real:
        return _Double(self, f"(double){_text(value)}")

    def loop(self, start: Whole, stop: Whole, step: int) -> Iterator[Index]:
        i = f"i{next(self.names)}"
        with self._block(f"for (Index {i} = {_whole(start)}; {i} < {_whole(stop)}; {i} += {step})"):
            yield _Integer(self, i)

    def leave_unless(self, going: Mask) -> None:
        self.lines.append(f"if (!{_text(going)}) break;")

    def when(self, mask: Mask) -> contextlib.AbstractContextManager[None]:
        return self._block(f"if ({_text(mask)})")

    def stack(self, rows: int) -> Memory:
        return _Array(self, self.declare("double", f"[{rows}]", at_top=True))

    def heap(self, rows: Whole) -> Memory:
        start = f" = heap + heap_offsets[{next(self.heap_arrays)}] * points + point"
        return _Array(self, self.declare("double* const", start, at_top=True), "points")

    def count(self, slot: int) -> Index:
        return _Integer(self, f"counts[{slot}]")

    def table(self, slot: int, is_shared: bool) -> Memory:
        start = f" = tables + table_starts[{slot}LL * points + point]"
        return _Array(self, self.declare("const double* const", start, at_top=True))

    def output(self) -> Memory:
        return _Array(self, "(output + point)", "points")


@functools.lru_cache(256)
def source(program: Program) -> tuple[str, str]:
    """The kernel's name, and its text but for common.cu."""
    code, name = _Source(), program.function.__name__.lstrip("_")
    program.write(code)
    return name, _SIGNATURE.format(name=name) + "\n".join([*code.top, *code.lines, "}\n"])
