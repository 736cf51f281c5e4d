"""Compiling a traced program to SIMD code, and running it on blocks of grid points."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils

from ilckernels.arrays import Array
from ilckernels.simd import lanes, vector
from ilckernels.simd.jit import kernel
from ilckernels.simd.unroll import Form, unrolled
from ilckernels.simd.vector import DOUBLE, INT32, INT64, Register
from ilckernels.tracing.arguments import Call, Program
from ilckernels.tracing.code import Code, Memory, Whole
from ilckernels.tracing.needs import needs
from ilckernels.tracing.values import Index, Mask, Real, Value

#: Points that run in step. One register's worth keeps most values in registers; a program that
#: mostly waits for its own last result does better with `_WIDE`, which on AVX2 is two.
_WIDE = 8
_NATIVE = 8 if binding.get_host_cpu_features().get("avx512f") else 4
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
    width: int
    stride: Whole

    def _address(self, row: Whole) -> Any:
        return self.builder.gep(self.start, [_integer(row * self.stride)], inbounds=True)

    def load(self, row: Whole) -> Real:
        if self.stride == 1:
            number = vector.Real(self.builder, self.builder.load(self._address(row)))
            return vector.Real(self.builder, number.spread(number, self.width))
        pointer = self.builder.bitcast(
            self._address(row), ir.VectorType(DOUBLE, self.width).as_pointer()
        )
        return vector.Real(self.builder, self.builder.load(pointer, align=8))

    def store(self, row: Whole, value: Value) -> None:
        pointer = self.builder.bitcast(
            self._address(row), ir.VectorType(DOUBLE, self.width).as_pointer()
        )
        self.builder.store(
            vector.Real(self.builder, None).spread(value, self.width), pointer, align=8
        )


class _Simd(Code):
    def __init__(self, arguments: Register, width: int) -> None:
        self.width, self.vector = width, ir.VectorType(DOUBLE, width)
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

    def _array(self, start: Any, stride: Whole = None) -> _Array:
        return _Array(self.builder, start, self.width, self.width if stride is None else stride)

    def real(self, value: Value) -> Real:
        if isinstance(value, _Integer):
            value = vector.Real(self.builder, self.builder.sitofp(value.value, DOUBLE))
        return vector.Real(self.builder, vector.Real(self.builder, None).spread(value, self.width))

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
        space = cgutils.alloca_once(self.builder, ir.ArrayType(self.vector, rows))
        return self._array(self.builder.bitcast(space, DOUBLE.as_pointer()))

    def heap(self, rows: Whole) -> Memory:
        self.heap_arrays += 1
        return self._array(self._pointer(self.argument(_HEAP) + (self.heap_arrays - 1)))

    def count(self, slot: int) -> Index:
        return self.argument(self.argument(_COUNTS) + slot)

    def table(self, slot: int, is_shared: bool) -> Memory:
        base = _TABLES + slot * len(_PER_TABLE)
        if is_shared:
            return self._array(self._pointer(base + _VALUES), 1)
        return self._array(self._pointer(base + _LANES))

    def gather(self) -> None:
        """Copy each point's row of each table to its lane, unless the last block had the same."""
        builder = self.builder
        for base in self.range(_TABLES, self.argument(_COUNTS), len(_PER_TABLE)):
            rows = builder.gep(self._pointer(base + _ROWS, INT64), [_integer(self.first_point)])
            values = self._pointer(base + _VALUES)
            length = self.argument(base + _LENGTH)
            old, new = (
                [self._read(rows, k + j) for j in range(self.width)] for k in (0, self.width)
            )
            pairs = zip(old, new, strict=True)
            changes = [builder.icmp_signed("!=", one.value, other.value) for one, other in pairs]
            with builder.if_then(functools.reduce(builder.or_, changes)):
                target = self._array(self._pointer(base + _LANES))
                starts = [builder.gep(values, [_integer(row * length)]) for row in new]
                for k in self.range(length):
                    row = self.vector(ir.Undefined)
                    for lane, start in enumerate(starts):
                        number = builder.load(builder.gep(start, [_integer(k)]))
                        row = builder.insert_element(row, number, INT32(lane))
                    target.store(k, vector.Real(builder, row))

    def output(self) -> Memory:
        start = self.builder.gep(self._pointer(_OUTPUT), [_integer(self.first_point)])
        return self._array(start, self.argument(_POINTS))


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
        return hashlib.sha256(f"{self.program} {self.width}".encode()).hexdigest()

    def __repr__(self) -> str:
        return self._name


@functools.lru_cache(1024)
def _form(program: Program, width: int) -> _ProgramForm:
    return _ProgramForm(program=program, width=width)


@functools.partial(unrolled, returns_nothing=True)
def _blocks(form: _ProgramForm, arguments: Register) -> None:
    code, mode = _Simd(arguments, form.width), lanes.flush_denormals(arguments)
    for first_point in code.range(0, code.argument(_POINTS), form.width):
        code.first_point = first_point
        code.gather()
        form.program.write(code)
    lanes.restore_mode(mode)


@kernel
def _run(form: _ProgramForm, arguments: Array) -> None:
    _blocks(form, arguments)


def run(call: Call, points: int, outputs: int, wide: bool) -> Array:
    """The program's output, (outputs, points)."""
    width = _WIDE if wide else _NATIVE
    padded, need = points + -points % width, needs(call.program, call.counts)
    output = lanes.aligned(outputs, padded)
    heap = lanes.aligned(need.heap_rows * width)
    tables, kept = list[int](), []
    for table in call.tables:
        values = table.flat()
        rows = np.full(width + padded, -1)  # behind a block that matches none
        rows[width:] = table.rows_for(points)[-1]
        rows[width : width + points] = table.rows_for(points)
        length = 0 if table.is_shared else values.shape[1]
        in_lanes = lanes.aligned(length * width)
        tables += [values.ctypes.data, length, rows.ctypes.data, in_lanes.ctypes.data]
        kept.append((values, rows, in_lanes))
    counts_at = _TABLES + len(tables)
    head = [padded, output.ctypes.data, counts_at, counts_at + len(call.counts)]
    arrays = [heap.ctypes.data + offset * width * heap.itemsize for offset in need.heap_offsets]
    _run(_form(call.program, width), np.array([*head, *tables, *call.counts, *arrays], np.int64))
    return output[:, :points]
