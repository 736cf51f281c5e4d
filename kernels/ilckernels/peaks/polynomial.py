"""A polynomial on [-1, 1] that is given at a panel's nodes, and its maximum, in a program.

A polynomial lies within the range of its Bernstein coefficients, and turns no more often than they
do. So a piece is dropped if no coefficient beats the best value so far, solved by Newton's method
if they rise and then fall, and halved otherwise. No maximum can be stepped over.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from fractions import Fraction
from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from ilckernels.peaks.panels import BETTER, NODES, TO_CHEBYSHEV
from ilckernels.tracing.code import Code, Rows, Variables
from ilckernels.tracing.values import Condition, Value, combine, larger, smaller, where

_HALF = NODES // 2
_SHORTEST_PIECE = 2.0**-23
_MOST_PIECES = 1000
#: Newton's method stops when it can raise the peak by only this share.
_GAIN_LEFT = 1e-14
#: It also stops when its bracket is this narrow.
_NARROW = 1e-9
_MOST_NEWTON_STEPS = 60


def _chebyshev_to_bernstein(k: int, j: int) -> float:
    n = NODES - 1
    terms = (
        (-1) ** (k + i) * comb(2 * k, 2 * i) * comb(n - k, j - i) for i in range(min(j, k) + 1)
    )
    return float(Fraction(sum(terms), comb(n, j)))


#: Row k of each is what input k adds to the outputs.
_TO_BERNSTEIN = TO_CHEBYSHEV @ np.fromfunction(
    np.vectorize(_chebyshev_to_bernstein, otypes=[float]), (NODES, NODES), dtype=object
)
_CHEBYSHEV_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(NODES)[k]), (0, NODES - 1 - k)) for k in range(NODES)]
)


def _folded(values: list[Value]) -> tuple[list[Value], list[Value]]:
    """Return twice the even and the odd part, less the first value: a constant stays exactly
    constant."""
    pairs = list(zip(values[:_HALF], values[::-1], strict=False))
    twice_first = values[0] + values[0]
    return [a + b - twice_first for a, b in pairs], [a - b for a, b in pairs]


def bernstein(values: list[Value]) -> list[Value]:
    """Return the Bernstein coefficients.

    They serve as bounds only, to 1e-12 of the values' range.
    """
    even, odd = _folded(values)
    direct, mirrored = _TO_BERNSTEIN[:_HALF, :_HALF], _TO_BERNSTEIN[::-1][:_HALF, :_HALF]
    sums = [combine(column, even, values[0]) for column in ((direct + mirrored).T / 2).tolist()]
    differences = [combine(column, odd) for column in ((direct - mirrored).T / 2).tolist()]
    pairs = list(zip(sums, differences, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs[::-1]]


def powers(values: list[Value]) -> list[Value]:
    """Return the coefficients of the powers of x.

    They come by way of the Chebyshev coefficients, which decay, and so tame the large entries of
    the second matrix.
    """
    parts = _folded(values)
    series = [combine(TO_CHEBYSHEV[:_HALF, k].tolist(), parts[k % 2]) for k in range(NODES)]
    series[0] += values[0]
    return [combine(column[::-1], series[::-1]) for column in _CHEBYSHEV_TO_POWERS.T.tolist()]


def evaluate(coefficients: list[Value], x: Value) -> Value:
    value: Value = 0
    for term in reversed(coefficients):
        value = term + value * x
    return value


def fold(join: Callable[[Value, Value], Value], values: list[Value]) -> Value:
    """Combine values as a tree, whose branches need not wait for each other."""
    while len(values) > 1:
        values = list(map(join, values[::2], values[1::2]))
    return values[0]


class Pieces:
    """Walks along a polynomial in pieces, each of which may be halved and taken again. The piece in
    hand is `length` long from `start`, as shares of the whole."""

    def __init__(self, code: Code, wanted: Condition) -> None:
        self.code = code
        self.at = code.variables(start=where(wanted, 0.0, 1.0), length=where(wanted, 1.0, 0.0))

    def each(self, whole: list[Value], usually: float) -> Iterator[list[Value]]:
        """Loop over the pieces' Bernstein coefficients. Its body must call `halve`."""
        code, at = self.code, self.at
        for _ in code.repeat(_MOST_PIECES, usually):
            piece = code.local(whole)
            with code.when((at.start < 1.0) & (at.length < 1.0)):
                self._restrict(piece)
            yield piece.read(NODES)
            at.start = where(self._is_halved, at.start, at.start + at.length)
            longer = smaller(2.0 * at.length, 1.0 - at.start)
            at.length = where(self._is_halved, 0.5 * at.length, longer)
            code.leave_unless(at.start < 1.0)

    def halve(self, wanted: Condition) -> Condition:
        """Halve the piece where that is `wanted`, and return where it is to be dealt with as it
        is."""
        is_left = self.at.start < 1.0
        self._is_halved = is_left & wanted & (self.at.length > _SHORTEST_PIECE)
        return is_left & ~self._is_halved

    def x(self, share: Value) -> Value:
        return 2.0 * (self.at.start + share * self.at.length) - 1.0

    def _restrict(self, piece: Rows) -> None:
        """Restrict the Bernstein coefficients to the piece in hand, in place, by de Casteljau's
        rule."""
        code, start = self.code, self.at.start
        share = self.at.length / (1.0 - start)
        for level in code.range(1, NODES):
            for j in code.range(NODES - level):
                piece[j] += start * (piece[j + 1] - piece[j])
        for level in code.range(1, NODES):
            for k in code.range(NODES - level):
                j = NODES - 1 - k
                piece[j] = piece[j - 1] + share * (piece[j] - piece[j - 1])


def _turns(values: list[Value], slack: Value) -> tuple[Condition, Value]:
    """Say whether coefficients rise again after a fall; and where, in [0, 1], they stop rising.

    The `slack` is for an end with no slope, as at z = 1, where rounding would make a turn.
    """
    fell = values[1] < values[0] - slack
    again, rises = fell & ~fell, where(values[1] < values[0], 0.0, 1.0)
    for k in range(2, NODES):
        again = again | (fell & (values[k] > values[k - 1] + (slack if k == NODES - 1 else 0)))
        fell = fell | (values[k] < values[k - 1])
        rises = where(fell, rises, k)
    return again, rises * (1 / (NODES - 1))


def _climb(
    code: Code, terms: list[Value], bracket: list[Value], wanted: Condition, best: Variables
) -> None:
    """Find a maximum by Newton's method on the slope.

    `bracket` has the low end, the start and the high end.
    """
    v = code.variables(low=bracket[0], x=bracket[1], high=bracket[2], going=where(wanted, 1.0, 0.0))
    for _ in code.repeat(_MOST_NEWTON_STEPS, usually=4):
        x, going = v.x, v.going > 0.0
        value: Value = 0
        slope: Value = 0
        curve: Value = 0
        for term in reversed(terms):
            curve, slope, value = slope + curve * x, value + slope * x, term + value * x
        is_best = going & (value > best.top)
        best.top, best.x = where(is_best, value, best.top), where(is_best, x, best.x)
        v.low, v.high = where(slope > 0.0, x, v.low), where(slope > 0.0, v.high, x)
        step = -0.5 * slope / curve
        newton = (curve < 0.0) & (x + step >= v.low) & (x + step <= v.high)
        is_flat = newton & (slope * step <= _GAIN_LEFT * value)
        going = going & ~is_flat & (v.high - v.low > _NARROW)
        code.leave_unless(going)
        v.going = where(going, 1.0, 0.0)
        v.x = where(newton, x + step, 0.5 * (v.low + v.high))


def raise_to_maximum(
    code: Code, whole: list[Value], terms: list[Value], wanted: Condition, best: Variables
) -> None:
    """Raise `best.top` to the polynomial's maximum where that is higher, and put its place in
    `best.x`.

    `whole` are its Bernstein coefficients, and `terms` those of its powers.
    """
    pieces = Pieces(code, wanted)
    for piece in pieces.each(whole, usually=1):
        may_win = fold(larger, piece) > best.top * BETTER
        again, rises = _turns(piece, best.top * (BETTER - 1))
        has_one_maximum = pieces.halve(may_win & again) & may_win
        with code.when(has_one_maximum):
            _climb(code, terms, list(map(pieces.x, (0, rises, 1))), has_one_maximum, best)
