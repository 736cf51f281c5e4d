"""The maximum of a polynomial that is given at a panel's nodes, in a traced program.

The method is that of `bernstein`, but each lane or thread walks the panel on its own.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ilckernels.arrays import Array
from ilckernels.peaks import panels
from ilckernels.peaks.panels import BETTER, DEPTH, NODES
from ilckernels.tracing.code import Code, Rows, Variables
from ilckernels.tracing.values import Mask, Value, combine, larger, smaller, where

#: A polynomial exceeds its largest value at the nodes by at most this share of their range. It is
#: half of what their Lebesgue constant exceeds 1 by.
_OVERSHOOT = 0.85
_MOST_PIECES = 8 * DEPTH
_HALF = NODES // 2


def _even_and_odd(values: list[Value], matrix: Array) -> list[Value]:
    """values @ matrix, where the columns are in turn symmetric and antisymmetric."""
    pairs = list(zip(values[:_HALF], values[::-1], strict=False))
    folded = [one + other for one, other in pairs], [one - other for one, other in pairs]
    return [combine(matrix[:_HALF, k].tolist(), folded[k % 2]) for k in range(NODES)]


def _bernstein(chebyshev: list[Value]) -> list[Value]:
    """From the last, smallest, term up. The odd terms change sign between the two halves."""
    even, odd = (
        [combine(panels.TO_BERNSTEIN[k::-2, j].tolist(), chebyshev[k::-2]) for j in range(_HALF)]
        for k in (NODES - 2, NODES - 1)
    )
    pairs = list(zip(even, odd, strict=True))
    return [one + other for one, other in pairs] + [one - other for one, other in pairs[::-1]]


def _restrict(code: Code, piece: Rows, start: Value, length: Value) -> None:
    """To a part of [0, 1], in place, by de Casteljau's rule."""
    share = length / (1.0 - start)
    for level in code.range(1, NODES):
        for j in code.range(NODES - level):
            piece[j] += start * (piece[j + 1] - piece[j])
    for level in code.range(1, NODES):
        for k in code.range(NODES - level):
            j = NODES - 1 - k
            piece[j] = piece[j - 1] + share * (piece[j] - piece[j - 1])


def _shape(values: list[Value]) -> tuple[Value, Mask, Value]:
    """Of coefficients: the largest; whether they rise again after a fall; and where, in [0, 1],
    they stop rising."""
    fell = values[1] < values[0]
    top = larger(values[0], values[1])
    again = fell & ~fell
    rises = where(fell, 0.0, 1.0)
    for k in range(2, NODES):
        again = again | (fell & (values[k] > values[k - 1]))
        fell = fell | (values[k] < values[k - 1])
        top, rises = larger(values[k], top), where(fell, rises, k)
    return top, again, rises * (1 / (NODES - 1))


def _climb(
    code: Code, powers: list[Value], bracket: tuple[Value, Value, Value], wanted: Mask,
    found: Variables,
) -> None:  # fmt: skip
    """Newton's method on the slope, kept within (low, first x, high)."""
    v = code.variables(low=bracket[0], x=bracket[1], high=bracket[2], going=where(wanted, 1.0, 0.0))
    for _ in code.repeat(panels.MOST_NEWTON_STEPS, usually=4):
        x, going = v.x, v.going > 0.0
        value: Value = 0
        slope: Value = 0
        curve: Value = 0
        for term in reversed(powers):
            curve, slope, value = slope + curve * x, value + slope * x, term + value * x
        is_best = going & (value > found.top)
        found.top = where(is_best, value, found.top)
        found.x = where(is_best, x, found.x)
        v.low, v.high = where(slope > 0.0, x, v.low), where(slope > 0.0, v.high, x)
        step = -0.5 * slope / curve
        newton = (curve < 0.0) & (x + step >= v.low) & (x + step <= v.high)
        is_flat = newton & (slope * step <= panels.GAIN_LEFT * value)
        going = going & ~is_flat & (v.high - v.low > panels.NARROW)
        code.leave_unless(going)
        v.going = where(going, 1.0, 0.0)
        v.x = where(newton, x + step, 0.5 * (v.low + v.high))


def _refine(code: Code, values: list[Value], floor: Value, wanted: Mask, found: Variables) -> None:
    # Taking the first value out keeps a constant exactly constant.
    chebyshev = _even_and_odd([0, *(one - values[0] for one in values[1:])], panels.TO_CHEBYSHEV)
    chebyshev[0] += values[0]
    whole, piece = _bernstein(chebyshev), code.local([0] * NODES)
    v = code.variables(start=where(wanted, 0.0, 1.0), length=where(wanted, 1.0, 0.0))
    for _ in code.repeat(_MOST_PIECES, usually=0.2):
        piece.write(whole)
        with code.when((v.start < 1.0) & (v.length < 1.0)):
            _restrict(code, piece, v.start, v.length)
        bound, again, rises = _shape(piece.read(NODES))
        may_win = (v.start < 1.0) & (bound > larger(floor, found.top) * BETTER)
        halves = may_win & again & (v.length > 2.0 ** (1 - DEPTH))
        with code.when(may_win & ~halves):
            powers = [
                combine(column[::-1], chebyshev[::-1]) for column in panels.TO_POWERS.T.tolist()
            ]
            low, width = 2.0 * v.start - 1.0, 2.0 * v.length
            _climb(code, powers, (low, low + rises * width, low + width), may_win & ~halves, found)
        v.start = where(halves, v.start, v.start + v.length)
        v.length = where(halves, 0.5 * v.length, smaller(2.0 * v.length, 1.0 - v.start))
        code.leave_unless(v.start < 1.0)


def _fold(join: Callable[[Value, Value], Value], values: list[Value]) -> Value:
    """As a tree, whose branches need not wait for each other."""
    while len(values) > 1:
        values = list(map(join, values[::2], values[1::2]))
    return values[0]


def summit(code: Code, values: list[Value], floor: Value, wanted: Mask) -> tuple[Value, Value]:
    """The maximum and its x in [-1, 1]; or, if that is below `floor`, some lower value."""
    top, least = _fold(larger, values), _fold(smaller, values)
    found, bound = code.variables(top=top, x=0.0), top + _OVERSHOOT * (top - least)
    wanted = wanted & (bound > floor)
    with code.when(wanted):
        for value, node in zip(values, panels.POINTS.tolist(), strict=True):
            found.x = where(value >= top, node, found.x)
        may_rise = wanted & (bound > larger(floor, top) * BETTER) & (bound < np.inf)
        with code.when(may_rise):
            _refine(code, values, floor, may_rise, found)
    return found.top, found.x
