"""SIMD arithmetic as LLVM instructions: what the values in an `unrolled` function are."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ilckernels.tracing import values
from ilckernels.tracing.values import Complex

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_FUSE = ("contract",)
_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_FRACTION_BITS, _BIAS = 52, 1023  # of a float64


class Register:
    """An LLVM value, and the builder that makes more."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value


class Mask(Register, values.Mask):
    """A truth value in each lane."""

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.or_(self.value, other.value))

    def __invert__(self) -> Mask:
        return Mask(self.builder, self.builder.not_(self.value))

    def select(self, yes: Any, no: Any) -> Real:
        maker, width = Real(self.builder, None), self.value.type.count
        choices = maker.spread(yes, width), maker.spread(no, width)
        return Real(self.builder, self.builder.select(self.value, *choices))


class Real(Register, values.Real):
    """A float64 in each lane, or one scalar for all lanes."""

    @property
    def width(self) -> int:
        return getattr(self.value.type, "count", 0)

    def spread(self, value: Any, width: int) -> Any:
        """The LLVM value of a Real or a Python number, with `width` lanes."""
        if not isinstance(value, Real):
            number = ir.Constant(DOUBLE, float(value))
            return ir.Constant(ir.VectorType(DOUBLE, width), [number] * width) if width else number
        if value.width == width:
            return value.value
        blank = ir.Constant(ir.VectorType(DOUBLE, width), ir.Undefined)
        first = self.builder.insert_element(blank, value.value, INT32(0))
        everywhere = ir.Constant(ir.VectorType(INT32, width), None)
        return self.builder.shuffle_vector(first, blank, everywhere)

    def _align(self, *values: Any) -> list[Any]:
        width = max(value.width for value in values if isinstance(value, Real))
        return [self.spread(value, width) for value in values]

    def arithmetic(self, operator: str, left: Any, right: Any) -> Real:
        instruction = getattr(self.builder, _INSTRUCTIONS[operator])
        return Real(self.builder, instruction(*self._align(left, right), flags=_FUSE))

    def call(self, name: str) -> Real:
        """Apply one of LLVM's own functions, such as sqrt."""
        kind = self.value.type
        suffix = f"v{self.width}f64" if self.width else "f64"
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), f"llvm.{name}.{suffix}"
        )
        return Real(self.builder, self.builder.call(function, [self.value]))

    def __neg__(self) -> Real:
        return Real(self.builder, self.builder.fneg(self.value, flags=_FUSE))

    def compare(self, relation: str, other: Any) -> Mask:
        return Mask(self.builder, self.builder.fcmp_ordered(relation, *self._align(self, other)))

    def frexp(self) -> tuple[Real, Real]:
        builder, whole = self.builder, ir.VectorType(INT64, self.width)
        bits = builder.bitcast(self.value, whole)
        fraction = builder.and_(bits, whole(2**_FRACTION_BITS - 1))
        mantissa = builder.or_(fraction, whole(_BIAS << _FRACTION_BITS))
        biased = builder.trunc(
            builder.lshr(bits, whole(_FRACTION_BITS)), ir.VectorType(INT32, self.width)
        )
        exponent = Real(builder, builder.sitofp(biased, self.value.type)) - _BIAS
        return Real(builder, builder.bitcast(mantissa, self.value.type)), exponent

    def exp2(self) -> Real:
        builder, whole = self.builder, ir.VectorType(INT64, self.width)
        bits = builder.shl(builder.fptosi((self + _BIAS).value, whole), whole(_FRACTION_BITS))
        return Real(builder, builder.bitcast(bits, self.value.type))


class Rows(Register):
    """A pointer to consecutive rows of lanes; a complex row is a real row and an imaginary one."""

    def __init__(self, builder: Any, value: Any, is_complex: bool) -> None:
        super().__init__(builder, value)
        self.is_complex = is_complex

    def __add__(self, index: Any) -> Rows:
        count = index.value if isinstance(index, Register) else INT64(index)
        offset = self.builder.mul(count, INT64(1 + self.is_complex))
        return Rows(self.builder, self.builder.gep(self.value, [offset]), self.is_complex)

    def _parts(self, index: Any) -> list[Any]:
        start = (self + index).value
        return [self.builder.gep(start, [INT64(k)]) for k in range(1 + self.is_complex)]

    def __getitem__(self, index: Any) -> Any:
        parts = [Real(self.builder, self.builder.load(at, align=8)) for at in self._parts(index)]
        return Complex(*parts) if self.is_complex else parts[0]

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(value, Complex) and not self.is_complex:
            raise TypeError("a complex value cannot be stored in real rows")
        width, maker = self.value.type.pointee.count, Real(self.builder, None)
        for at, part in zip(self._parts(index), (value.real, value.imag), strict=False):
            self.builder.store(maker.spread(part, width), at, align=8)

    def element(self, index: int) -> Real:
        """One number of a real row, which an instruction can spread over the lanes as it loads."""
        first = self.builder.bitcast(self.value, DOUBLE.as_pointer())
        return Real(self.builder, self.builder.load(self.builder.gep(first, [INT64(index)])))

    def read(self, count: int) -> list[Any]:
        return [self[k] for k in range(count)]

    def write(self, values: list[Any]) -> None:
        for k, value in enumerate(values):
            self[k] = value
