"""The numbers of a program: a value for each grid point, known only when the kernel runs.

Arithmetic on them computes nothing. It adds an instruction to the program's trace.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

#: A Real, a Complex or a Python number.
Value = Any
#: An Index or a Python int.
Whole = Any


class Instruction(NamedTuple):
    """name = operation(*operands). An operand is the name of an earlier result, a float for a
    Real that is constant, or an int for a whole number."""

    name: str
    operation: str
    operands: tuple[Any, ...]


class Trace(list[Instruction]):
    """A program as straight-line instructions, among which some open and close its loops."""

    def __init__(self) -> None:
        #: The whole numbers that the counts alone decide. Each is found once, at the start, where
        #: every loop can see it.
        self._fixed: dict[tuple[Any, ...], str] = {}
        self._fixed_names: set[str] = set()

    def add(self, operation: str, *operands: Any) -> str:
        """Append an instruction, and return the name of its result."""
        name, key = f"v{len(self)}", (operation, *operands)
        is_whole = operation == "count" or operation.startswith("whole ")
        if not is_whole or any(isinstance(x, str) and x not in self._fixed_names for x in operands):
            self.append(Instruction(name, operation, operands))
            return name
        if key not in self._fixed:
            self.insert(len(self._fixed), Instruction(name, operation, operands))
            self._fixed[key] = name
            self._fixed_names.add(name)
        return self._fixed[key]


class Traced:
    """The result of an instruction."""

    __slots__ = ("name", "trace")

    def __init__(self, trace: Trace, operation: str, *operands: Any) -> None:
        self.trace, self.name = trace, trace.add(operation, *operands)

    def __bool__(self) -> bool:
        raise TypeError("Python cannot branch on a traced value. Use `where` or `code.when`.")


def real_operand(value: Value) -> str | float:
    return value.name if isinstance(value, Real) else float(value)


def whole_operand(value: Whole) -> str | int:
    return value.name if isinstance(value, Index) else int(value)


def _is(value: Value, constant: int) -> bool:
    return isinstance(value, int | float) and value == constant


class Condition(Traced):
    """A truth value."""

    def __and__(self, other: Condition) -> Condition:
        return Condition(self.trace, "and", self.name, other.name)

    def __or__(self, other: Condition) -> Condition:
        return Condition(self.trace, "or", self.name, other.name)

    def __invert__(self) -> Condition:
        return Condition(self.trace, "not", self.name)

    def select(self, yes: Value, no: Value) -> Real:
        return Real(self.trace, "select", self.name, real_operand(yes), real_operand(no))


class Real(Traced):
    """A float64. Adding Python's 0, or multiplying by its 0 or 1, writes no code. A comparison is
    false where either side is NaN."""

    imag = 0

    def call(self, name: str) -> Real:
        """Apply sqrt, abs or floor; or exp2, of a whole number within the exponents of float64."""
        return Real(self.trace, name, self.name)

    def frexp(self) -> tuple[Real, Real]:
        """Return (m, e) with this = m 2^e and 1 <= m < 2, if it is positive and normal."""
        return self.call("mantissa"), self.call("exponent")

    @property
    def real(self) -> Real:
        return self

    def conjugate(self) -> Real:
        return self

    def _apply(self, operation: str, left: Value, right: Value) -> Value:
        if not (isinstance(left, _REALS) and isinstance(right, _REALS)):
            return NotImplemented
        return Real(self.trace, operation, real_operand(left), real_operand(right))

    def __neg__(self) -> Real:
        return self.call("negate")

    def __add__(self, other: Value) -> Value:
        return self if _is(other, 0) else self._apply("+", self, other)

    def __sub__(self, other: Value) -> Value:
        return self if _is(other, 0) else self._apply("-", self, other)

    def __rsub__(self, other: Value) -> Value:
        return -self if _is(other, 0) else self._apply("-", other, self)

    def __mul__(self, other: Value) -> Value:
        if _is(other, 0):
            return 0
        if _is(other, -1):
            return -self
        return self if _is(other, 1) else self._apply("*", self, other)

    def __truediv__(self, other: Value) -> Value:
        return self._apply("/", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return self._apply("/", other, self)

    def __abs__(self) -> Real:
        return self.call("abs")

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Value) -> Condition:
        return Condition(self.trace, "<", self.name, real_operand(other))

    def __le__(self, other: Value) -> Condition:
        return Condition(self.trace, "<=", self.name, real_operand(other))

    def __gt__(self, other: Value) -> Condition:
        return Condition(self.trace, ">", self.name, real_operand(other))

    def __ge__(self, other: Value) -> Condition:
        return Condition(self.trace, ">=", self.name, real_operand(other))


_REALS = (Real, int, float)


class Complex:
    """A complex number, as two real values."""

    def __init__(self, real: Value, imag: Value) -> None:
        self.real, self.imag = real, imag

    def conjugate(self) -> Complex:
        return Complex(self.real, -self.imag)

    def __add__(self, other: Value) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Value) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: Value) -> Complex:
        return Complex(other.real - self.real, other.imag - self.imag)

    def __mul__(self, other: Value) -> Value:
        if not hasattr(other, "imag"):
            return NotImplemented
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    __radd__, __rmul__ = __add__, __mul__


class Index(Traced):
    """A whole number that is the same for every grid point."""

    def _apply(self, operation: str, left: Whole, right: Whole) -> Index:
        return Index(self.trace, f"whole {operation}", whole_operand(left), whole_operand(right))

    def __add__(self, other: Any) -> Index:
        return self if _is(other, 0) else self._apply("+", self, other)

    def __sub__(self, other: Any) -> Index:
        return self if _is(other, 0) else self._apply("-", self, other)

    def __rsub__(self, other: Any) -> Index:
        return self._apply("-", other, self)

    def __mul__(self, other: Any) -> Index:
        return self if _is(other, 1) else self._apply("*", self, other)

    def __mod__(self, other: Any) -> Index:
        return self._apply("%", self, other)

    def __rlshift__(self, other: Any) -> Index:
        return self._apply("<<", other, self)

    def at_least(self, other: Any) -> Index:
        return self._apply("max", self, other)

    def at_most(self, other: Any) -> Index:
        return self._apply("min", self, other)

    __radd__, __rmul__ = __add__, __mul__


def conj(x: Value) -> Value:
    return x.conjugate()


def abs2(x: Value) -> Value:
    return x.real * x.real + x.imag * x.imag


def dot(x: Value, y: Value) -> Value:
    """Return re(conj(x) y)."""
    return x.real * y.real + x.imag * y.imag


def sqrt(x: Value) -> Value:
    return x.call("sqrt") if isinstance(x, Real) else x**0.5


def magnitude(x: Value) -> Value:
    return sqrt(abs2(x)) if isinstance(x, Complex) else abs(x)


def where(mask: Condition, yes: Value, no: Value) -> Value:
    if isinstance(yes, Complex) or isinstance(no, Complex):
        return Complex(mask.select(yes.real, no.real), mask.select(yes.imag, no.imag))
    return mask.select(yes, no)


def larger(x: Value, y: Value) -> Value:
    """Return the maximum; y where either is NaN."""
    return where(x > y, x, y)


def smaller(x: Value, y: Value) -> Value:
    """Return the minimum; y where either is NaN."""
    return where(x < y, x, y)


def fused(start: Value, x: Value, y: Value) -> Value:
    """Return start + x y, in an order that makes every product a fused multiply-add."""
    if not (isinstance(x, Complex) and isinstance(y, Complex)):
        return start + x * y
    real = start.real + x.real * y.real - x.imag * y.imag
    return Complex(real, start.imag + x.real * y.imag + x.imag * y.real)


def combine(weights: Sequence[Value], values: Sequence[Value], start: Value = 0) -> Value:
    """Return start + the sum of weights times values: a chain of fused multiply-adds."""
    for weight, value in zip(weights, values, strict=True):
        start = fused(start, weight, value)
    return start


def sum_of_squares(values: Sequence[Value], start: Value = 0) -> Value:
    for value in values:
        start = start + value.real * value.real + value.imag * value.imag
    return start
