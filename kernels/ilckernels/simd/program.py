"""Compiling a traced program to SIMD code, and running it on blocks of grid points."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ilckernels.arrays import Array
from ilckernels.simd import lanes, vector
from ilckernels.simd.jit import kernel
from ilckernels.simd.lanes import WIDTH
from ilckernels.simd.unroll import Form, unrolled
from ilckernels.simd.vector import DOUBLE, INT32, INT64, Register
from ilckernels.tracing.arguments import Call, Program
from ilckernels.tracing.code import Code, Memory, Whole
from ilckernels.tracing.needs import needs
from ilckernels.tracing.values import Index, Mask, Real, Value

_VECTOR = ir.VectorType(DOUBLE, WIDTH)
_INSTRUCTIONS = {"+": "add", "-": "sub", "*": "mul", "%": "srem", "<<": "shl"}
#: A launch is given whole numbers: the number of points, the output's address, where among these
#: the counts and the addresses of the heap's arrays start, and then these for each table.
_POINTS, _OUTPUT, _COUNTS, _HEAP, _TABLES = range(5)
_VALUES, _LENGTH, _ROWS, _LANES = _PER_TABLE = range(4)


class _Integer(Index):
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def arithmetic(self, operator: str, left: Whole, right: Whole) -> Index:
        builder, pair = self.builder, (_integer(left), _integer(right))
        if operator in _INSTRUCTIONS:
            return _Integer(builder, getattr(builder, _INSTRUCTIONS[operator])(*pair))
        is_first = builder.icmp_signed("<" if operator == "min" else ">", *pair)
        return _Integer(builder, builder.select(is_first, *pair))


def _integer(value: Whole) -> Any:
    return value.value if isinstance(value, _Integer) else INT64(value)


@dataclass
class _Array:
    """Rows that are `stride` doubles apart. With a stride of 1, a row is one number for all."""

    builder: Any
    start: Any
    stride: Whole = WIDTH

    def _address(self, row: Whole) -> Any:
        return self.builder.gep(self.start, [_integer(row * self.stride)], inbounds=True)

    def load(self, row: Whole) -> Real:
        if self.stride == 1:
            number = vector.Real(self.builder, self.builder.load(self._address(row)))
            return vector.Real(self.builder, number.spread(number, WIDTH))
        pointer = self.builder.bitcast(self._address(row), _VECTOR.as_pointer())
        return vector.Real(self.builder, self.builder.load(pointer, align=8))

    def store(self, row: Whole, value: Value) -> None:
        pointer = self.builder.bitcast(self._address(row), _VECTOR.as_pointer())
        self.builder.store(vector.Real(self.builder, None).spread(value, WIDTH), pointer, align=8)


class _Simd(Code):
    def __init__(self, arguments: Register) -> None:
        self.builder, self.arguments = arguments.builder, arguments.value
        self.exits: list[Any] = []
        self.heap_arrays = 0
        self.first_point: Whole = 0

    def _read(self, numbers: Any, index: Whole) -> _Integer:
        return _Integer(
            self.builder, self.builder.load(self.builder.gep(numbers, [_integer(index)]))
        )

    def argument(self, index: Whole) -> _Integer:
        return self._read(self.arguments, index)

    def _pointer(self, index: Whole, kind: Any = DOUBLE) -> Any:
        return self.builder.inttoptr(self.argument(index).value, kind.as_pointer())

    def real(self, value: Value) -> Real:
        if isinstance(value, _Integer):
            value = vector.Real(self.builder, self.builder.sitofp(value.value, DOUBLE))
        return vector.Real(self.builder, vector.Real(self.builder, None).spread(value, WIDTH))

    def loop(self, start: Whole, stop: Whole, step: int) -> Iterator[Index]:
        builder, before = self.builder, self.builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        index = builder.phi(INT64)
        index.add_incoming(_integer(start), before)
        builder.cbranch(builder.icmp_signed("<", index, _integer(stop)), body, after)
        builder.position_at_end(body)
        self.exits.append(after)
        yield _Integer(builder, index)
        self.exits.pop()
        index.add_incoming(builder.add(index, INT64(step)), builder.block)
        builder.branch(test).set_metadata("llvm.loop", _rolled(builder.module))
        builder.position_at_end(after)

    def leave_unless(self, going: Mask) -> None:
        rest = self.builder.append_basic_block()
        self.builder.cbranch(lanes.anywhere(going).value, rest, self.exits[-1])
        self.builder.position_at_end(rest)

    def when(self, mask: Mask) -> contextlib.AbstractContextManager[None]:
        return self.builder.if_then(lanes.anywhere(mask).value)

    def stack(self, rows: int) -> Memory:
        space = cgutils.alloca_once(self.builder, ir.ArrayType(_VECTOR, rows))
        return _Array(self.builder, self.builder.bitcast(space, DOUBLE.as_pointer()))

    def heap(self, rows: Whole) -> Memory:
        self.heap_arrays += 1
        return _Array(self.builder, self._pointer(self.argument(_HEAP) + (self.heap_arrays - 1)))

    def count(self, slot: int) -> Index:
        return self.argument(self.argument(_COUNTS) + slot)

    def table(self, slot: int, is_shared: bool) -> Memory:
        base = _TABLES + slot * len(_PER_TABLE)
        if is_shared:
            return _Array(self.builder, self._pointer(base + _VALUES), 1)
        return _Array(self.builder, self._pointer(base + _LANES))

    def gather(self) -> None:
        """Copy each point's row of each table to its lane, unless the last block had the same."""
        builder = self.builder
        for base in self.range(_TABLES, self.argument(_COUNTS), len(_PER_TABLE)):
            rows = builder.gep(self._pointer(base + _ROWS, INT64), [_integer(self.first_point)])
            values, length = self._pointer(base + _VALUES), self.argument(base + _LENGTH)
            old, new = ([self._read(rows, k + j) for j in range(WIDTH)] for k in (0, WIDTH))
            pairs = zip(old, new, strict=True)
            changes = [builder.icmp_signed("!=", one.value, other.value) for one, other in pairs]
            with builder.if_then(functools.reduce(builder.or_, changes)):
                target = _Array(builder, self._pointer(base + _LANES))
                starts = [builder.gep(values, [_integer(row * length)]) for row in new]
                for k in self.range(length):
                    row = _VECTOR(ir.Undefined)
                    for lane, start in enumerate(starts):
                        number = builder.load(builder.gep(start, [_integer(k)]))
                        row = builder.insert_element(row, number, INT32(lane))
                    target.store(k, vector.Real(builder, row))

    def output(self) -> Memory:
        start = self.builder.gep(self._pointer(_OUTPUT), [_integer(self.first_point)])
        return _Array(self.builder, start, self.argument(_POINTS))


def _rolled(module: Any) -> Any:
    """Metadata that keeps LLVM from unrolling a loop, which costs it more time than it saves."""
    hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    node = module.add_metadata([ir.MetaDataString(module, str(len(module.metadata))), hint])
    node.operands = (node, hint)  # a loop's metadata starts with itself
    return node


@dataclass(frozen=True, repr=False)
class _ProgramForm(Form):
    program: Any = None

    @functools.cached_property
    def _name(self) -> str:
        return hashlib.sha256(repr(self.program).encode()).hexdigest()

    def __repr__(self) -> str:
        return self._name


@functools.lru_cache(1024)
def _form(program: Program) -> _ProgramForm:
    return _ProgramForm(program=program)


@functools.partial(unrolled, returns_nothing=True)
def _blocks(form: _ProgramForm, arguments: Register) -> None:
    code, mode = _Simd(arguments), lanes.flush_denormals(arguments)
    for first_point in code.range(0, code.argument(_POINTS), WIDTH):
        code.first_point = first_point
        code.gather()
        form.program.write(code)
    lanes.restore_mode(mode)


@kernel
def _run(form: _ProgramForm, arguments: Array) -> None:
    _blocks(form, arguments)


def run(call: Call, points: int, outputs: int) -> Array:
    """The program's output, (outputs, points)."""
    padded, need = points + -points % WIDTH, needs(call.program, call.counts)
    output, heap = lanes.aligned(outputs, padded), lanes.aligned(need.heap_rows * WIDTH)
    tables, kept = list[int](), []
    for table in call.tables:
        values = table.flat()
        rows = np.full(WIDTH + padded, -1)  # behind a block that matches none
        rows[WIDTH:] = table.rows_for(points)[-1]
        rows[WIDTH : WIDTH + points] = table.rows_for(points)
        length = 0 if table.is_shared else values.shape[1]
        in_lanes = lanes.aligned(length * WIDTH)
        tables += [values.ctypes.data, length, rows.ctypes.data, in_lanes.ctypes.data]
        kept.append((values, rows, in_lanes))
    counts_at = _TABLES + len(tables)
    head = [padded, output.ctypes.data, counts_at, counts_at + len(call.counts)]
    arrays = [heap.ctypes.data + offset * WIDTH * heap.itemsize for offset in need.heap_offsets]
    _run(_form(call.program), np.array([*head, *tables, *call.counts, *arrays], np.int64))
    return output[:, :points]
