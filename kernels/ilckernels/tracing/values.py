"""The numbers of a program: a value for each grid point, known only when the kernel runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

#: A Real, a Complex or a Python number.
Value = Any


def _is(value: Value, constant: int) -> bool:
    return isinstance(value, int | float) and value == constant


class Mask(ABC):
    """A truth value."""

    @abstractmethod
    def __and__(self, other: Any) -> Mask: ...

    @abstractmethod
    def __or__(self, other: Any) -> Mask: ...

    @abstractmethod
    def __invert__(self) -> Mask: ...

    @abstractmethod
    def select(self, yes: Value, no: Value) -> Real: ...


class Real(ABC):
    """A float64. Adding Python's 0, or multiplying by its 0 or 1, writes no code."""

    imag = 0

    @abstractmethod
    def arithmetic(self, operator: str, left: Value, right: Value) -> Real:
        """One of + - * /, where `left` or `right` is this value."""

    @abstractmethod
    def compare(self, relation: str, other: Value) -> Mask:
        """False where either is NaN."""

    @abstractmethod
    def call(self, name: str) -> Real:
        """sqrt, fabs or floor."""

    @abstractmethod
    def frexp(self) -> tuple[Real, Real]:
        """(m, e) with this = m 2^e and 1 <= m < 2, if it is positive and normal."""

    @abstractmethod
    def exp2(self) -> Real:
        """2^this, for a whole number within the exponents of float64."""

    @abstractmethod
    def __neg__(self) -> Real: ...

    @property
    def real(self) -> Real:
        return self

    def conjugate(self) -> Real:
        return self

    def _apply(self, operator: str, left: Value, right: Value) -> Value:
        if not all(isinstance(one, Real | int | float) for one in (left, right)):
            return NotImplemented
        return self.arithmetic(operator, left, right)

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
        return self.call("fabs")

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Value) -> Mask:
        return self.compare("<", other)

    def __le__(self, other: Value) -> Mask:
        return self.compare("<=", other)

    def __gt__(self, other: Value) -> Mask:
        return self.compare(">", other)

    def __ge__(self, other: Value) -> Mask:
        return self.compare(">=", other)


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


class Index(ABC):
    """A whole number that is the same for every grid point."""

    @abstractmethod
    def arithmetic(self, operator: str, left: Any, right: Any) -> Index:
        """One of + - * % << min max, where `left` or `right` is this value."""

    def __add__(self, other: Any) -> Index:
        return self if _is(other, 0) else self.arithmetic("+", self, other)

    def __sub__(self, other: Any) -> Index:
        return self if _is(other, 0) else self.arithmetic("-", self, other)

    def __rsub__(self, other: Any) -> Index:
        return self.arithmetic("-", other, self)

    def __mul__(self, other: Any) -> Index:
        return self if _is(other, 1) else self.arithmetic("*", self, other)

    def __mod__(self, other: Any) -> Index:
        return self.arithmetic("%", self, other)

    def __rlshift__(self, other: Any) -> Index:
        return self.arithmetic("<<", other, self)

    def at_least(self, other: Any) -> Index:
        return self.arithmetic("max", self, other)

    def at_most(self, other: Any) -> Index:
        return self.arithmetic("min", self, other)

    __radd__, __rmul__ = __add__, __mul__


def conj(x: Value) -> Value:
    return x.conjugate()


def abs2(x: Value) -> Value:
    return x.real * x.real + x.imag * x.imag


def dot(x: Value, y: Value) -> Value:
    """Re(conj(x) y)."""
    return x.real * y.real + x.imag * y.imag


def sqrt(x: Value) -> Value:
    return x.call("sqrt") if isinstance(x, Real) else x**0.5


def magnitude(x: Value) -> Value:
    return sqrt(abs2(x)) if isinstance(x, Complex) else abs(x)


def where(mask: Mask, yes: Value, no: Value) -> Value:
    if isinstance(yes, Complex) or isinstance(no, Complex):
        return Complex(mask.select(yes.real, no.real), mask.select(yes.imag, no.imag))
    return mask.select(yes, no)


def larger(x: Value, y: Value) -> Value:
    """The maximum; y where either is NaN."""
    return where(x > y, x, y)


def smaller(x: Value, y: Value) -> Value:
    """The minimum; y where either is NaN."""
    return where(x < y, x, y)


def combine(weights: Sequence[Value], values: Sequence[Value], start: Value = 0) -> Value:
    """start + the sum of weights times values: a chain of fused multiply-adds."""
    for weight, value in zip(weights, values, strict=True):
        start = start + weight * value
    return start


def sum_of_squares(values: Sequence[Value], start: Value = 0) -> Value:
    for value in values:
        start = start + value.real * value.real + value.imag * value.imag
    return start
