"""The operations on SIMD lanes that kernels use besides + - * / and comparison."""

from __future__ import annotations

import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ilckernels.batches import Array
from ilckernels.simd.unroll import Form, unrolled
from ilckernels.simd.vector import DOUBLE, INT32, INT64, Complex, Mask, Real, Register, Rows

REAL, COMPLEX = Form(), Form(is_complex=True)
WIDTH = REAL.width
_X86 = platform.machine().lower() in ("x86_64", "amd64")


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(int(np.prod(shape)) + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + len(raw) - 8].reshape(shape)


def scratch(form: Form, *shape: int) -> Array:
    """Zeroed rows of lanes."""
    return aligned(*shape[:-1], shape[-1] * (1 + form.is_complex) * form.width)


def pack(form: Form, values: Array) -> Array:
    """(batch, rows) -> (blocks, rows of lanes). The last block repeats the last of the batch."""
    batch, count = values.shape
    blocks = -(-batch // form.width)
    if batch % form.width:
        values = np.concatenate([values, np.repeat(values[-1:], -batch % form.width, axis=0)])
    by_block = values.reshape(blocks, form.width, count).transpose(0, 2, 1)
    packed = scratch(form, blocks, count)
    parts = packed.reshape(blocks, count, 1 + form.is_complex, form.width)
    parts[:, :, 0] = by_block.real
    if form.is_complex:
        parts[:, :, 1] = by_block.imag
    return packed


def pad_rows(values: Array) -> Array:
    """A copy of a real matrix whose rows fill whole registers, by repeating their last entry."""
    count = values.shape[1]
    padded = np.empty((len(values), count + -count % WIDTH))
    padded[:, :count], padded[:, count:] = values, values[:, -1:]
    return padded


def unpack(form: Form, packed: Array, batch: int) -> Array:
    """(blocks, real rows of lanes) -> (rows, batch)."""
    blocks, count = len(packed), packed.shape[1] // form.width
    by_row = packed.reshape(blocks, count, form.width).transpose(1, 0, 2)
    return by_row.reshape(count, blocks * form.width)[:, :batch]


@unrolled
def rows(form: Form, array: Register) -> Rows:
    """See a contiguous array, or other rows, as rows of the form's kind."""
    pointer = ir.VectorType(DOUBLE, form.width).as_pointer()
    return Rows(array.builder, array.builder.bitcast(array.value, pointer), form.is_complex)


@unrolled
def real_rows(form: Form, array: Register) -> Rows:
    return rows(Form(width=form.width), array)


def registers(like: Rows, values: list[Any]) -> Rows:
    """Rows on the stack that hold `values`. With constant indices they live in registers."""
    kind = ir.ArrayType(like.value.type.pointee, max(len(values), 1) * (1 + like.is_complex))
    with like.builder.goto_entry_block():
        space = like.builder.bitcast(like.builder.alloca(kind), like.value.type)
    local = Rows(like.builder, space, like.is_complex)
    local.write(values)
    return local


@unrolled
def splat(form: Form, value: Any) -> Any:
    """A scalar in every lane of the form's kind."""
    parts = [real_splat(form, value.real, part) for part in (value.real, value.imag)]
    return Complex(*parts) if form.is_complex else parts[0]


@unrolled
def real_splat(form: Form, like: Real, *value: Any) -> Real:
    return Real(like.builder, like.spread(value[0] if value else like, form.width))


@unrolled
def conj(x: Any) -> Any:
    return x.conjugate()


@unrolled
def abs2(x: Any) -> Any:
    return x.real * x.real + x.imag * x.imag


@unrolled
def dot(x: Any, y: Any) -> Any:
    """Re(conj(x) y)."""
    return x.real * y.real + x.imag * y.imag


@unrolled
def sqrt(x: Real) -> Real:
    return x.call("sqrt")


@unrolled
def where(mask: Mask, yes: Any, no: Any) -> Any:
    if isinstance(yes, Complex) or isinstance(no, Complex):
        return Complex(where(mask, yes.real, no.real), where(mask, yes.imag, no.imag))
    maker, width = Real(mask.builder, None), mask.value.type.count
    choices = maker.spread(yes, width), maker.spread(no, width)
    return Real(mask.builder, mask.builder.select(mask.value, *choices))


@unrolled
def larger(x: Any, y: Any) -> Real:
    """The maximum; y where either is NaN."""
    return where(x > y, x, y)


def maximum(values: list[Any]) -> Any:
    """Of a power of two of values, as a tree."""
    while len(values) > 1:
        values = [larger(*values[k : k + 2]) for k in range(0, len(values), 2)]
    return values[0]


@unrolled
def smaller(x: Any, y: Any) -> Real:
    return where(x < y, x, y)


@unrolled
def anywhere(mask: Mask) -> Register:
    bits = mask.builder.bitcast(mask.value, ir.IntType(mask.value.type.count))
    return Register(mask.builder, mask.builder.icmp_unsigned("!=", bits, bits.type(0)))


@unrolled
def lane(x: Real, index: Register) -> Real:
    return Real(x.builder, x.builder.extract_element(x.value, index.value))


@unrolled
def largest(x: Real) -> Real:
    """The maximum over the lanes."""
    while x.width > 1:
        half = x.width // 2
        picks = [ir.VectorType(INT32, half)(list(range(k, k + half))) for k in (0, half)]
        x = larger(*(Real(x.builder, x.builder.shuffle_vector(x.value, x.value, p)) for p in picks))
    return lane(x, Register(x.builder, INT64(0)))


@unrolled
def frexp(x: Real) -> tuple[Real, Real]:
    """(m, e) with x = m 2^e and 1 <= m < 2, for positive normal x."""
    builder, whole = x.builder, ir.VectorType(INT64, x.width)
    bits = builder.bitcast(x.value, whole)
    fraction = builder.or_(builder.and_(bits, whole(2**52 - 1)), whole(1023 << 52))
    exponent = builder.sitofp(builder.lshr(bits, whole(52)), x.value.type)
    return Real(builder, builder.bitcast(fraction, x.value.type)), Real(builder, exponent) - 1023


@unrolled
def exp2(x: Real) -> tuple[Real, Real]:
    """(2^k, k) for k = floor(x), which must be within the exponents of float64."""
    builder, whole, k = x.builder, ir.VectorType(INT64, x.width), x.call("floor")
    bits = builder.shl(builder.fptosi((k + 1023).value, whole), whole(52))
    return Real(builder, builder.bitcast(bits, x.value.type)), k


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
