"""The operations on SIMD lanes that kernels use besides + - * / and comparison."""

from __future__ import annotations

import operator
import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ilckernels.arrays import Array
from ilckernels.simd.unroll import Form, unrolled
from ilckernels.simd.vector import DOUBLE, INT32, INT64, Complex, Mask, Real, Register, Rows
from ilckernels.tracing import values as traced

REAL, COMPLEX = Form(), Form(is_complex=True)
WIDTH = REAL.width
_X86 = platform.machine().lower() in ("x86_64", "amd64")


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(int(np.prod(shape)) + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + len(raw) - 8].reshape(shape)


def pack(values: Array) -> Array:
    """A complex matrix as rows of lanes along its rows, which end by repeating their last entry."""
    if not values.size:
        return np.zeros((len(values), 0))
    parts = [pad_rows(part).reshape(len(values), -1, WIDTH) for part in (values.real, values.imag)]
    return np.stack(parts, axis=2).reshape(len(values), -1)


def pad_rows(values: Array) -> Array:
    """A copy of a real matrix whose rows fill whole registers, by repeating their last entry."""
    count = values.shape[1]
    padded = np.empty((len(values), count + -count % WIDTH))
    padded[:, :count], padded[:, count:] = values, values[:, -1:]
    return padded


@unrolled
def rows(form: Form, array: Register) -> Rows:
    """See a contiguous array, or other rows, as rows of the form's kind."""
    pointer = ir.VectorType(DOUBLE, form.width).as_pointer()
    return Rows(array.builder, array.builder.bitcast(array.value, pointer), form.is_complex)


@unrolled
def splat(form: Form, value: Any) -> Any:
    """A scalar in every lane of the form's kind."""
    parts = [real_splat(form, value.real, part) for part in (value.real, value.imag)]
    return Complex(*parts) if form.is_complex else parts[0]


@unrolled
def real_splat(form: Form, like: Real, *value: Any) -> Real:
    return Real(like.builder, like.spread(value[0] if value else like, form.width))


conj, abs2, dot = unrolled(traced.conj), unrolled(traced.abs2), unrolled(traced.dot)
sqrt, where = unrolled(traced.sqrt), unrolled(traced.where)
larger, smaller = unrolled(traced.larger), unrolled(traced.smaller)


def maximum(values: list[Any]) -> Any:
    """Of a power of two of values, as a tree."""
    while len(values) > 1:
        values = [larger(*values[k : k + 2]) for k in range(0, len(values), 2)]
    return values[0]


@unrolled
def anywhere(mask: Mask) -> Register:
    bits = mask.builder.bitcast(mask.value, ir.IntType(mask.value.type.count))
    return Register(mask.builder, mask.builder.icmp_unsigned("!=", bits, bits.type(0)))


@unrolled
def lane(x: Real, index: Register) -> Real:
    return Real(x.builder, x.builder.extract_element(x.value, index.value))


def _across(x: Real, join: Any) -> Real:
    while x.width > 1:
        half = x.width // 2
        picks = [ir.VectorType(INT32, half)(list(range(k, k + half))) for k in (0, half)]
        x = join(*(Real(x.builder, x.builder.shuffle_vector(x.value, x.value, p)) for p in picks))
    return lane(x, Register(x.builder, INT64(0)))


@unrolled
def largest(x: Real) -> Real:
    """The maximum over the lanes."""
    return _across(x, larger)


@unrolled
def total(x: Real) -> Real:
    """The sum over the lanes."""
    return _across(x, operator.add)


def _control_word(builder: Any, action: str, slot: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{action}")
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])


@unrolled
def flush_denormals(anything: Register) -> Register:
    """Treat denormals, which are some 100 times slower on x86, as zero. Returns the old mode."""
    builder = anything.builder
    slot = cgutils.alloca_once_value(builder, INT32(0))
    if _X86:
        _control_word(builder, "stmxcsr", slot)
    old = builder.zext(builder.load(slot), INT64)
    restore_mode(Register(builder, builder.or_(old, INT64(0x8040))))
    return Register(builder, old)


@unrolled
def restore_mode(mode: Register) -> None:
    if _X86:
        word = mode.builder.trunc(mode.value, INT32)
        _control_word(mode.builder, "ldmxcsr", cgutils.alloca_once_value(mode.builder, word))
