"""Real polynomials in x = cos(theta), and where a ratio of two is stationary, in a program.

A polynomial is a list of coefficients in rising powers. Python's 0 stands for one that is known to
vanish, and costs nothing.
"""

from __future__ import annotations

import itertools

import numpy as np
from numpy.polynomial import chebyshev

from ilckernels.peaks.polynomial import evaluate
from ilckernels.tracing.code import Code
from ilckernels.tracing.values import Value, combine, larger, smaller, sqrt, where

Polynomial = list[Value]

_MOST_STEPS = 60
_USUAL_STEPS = 6
#: The search ends once no root moves by more than this. A stationary value is then exact to about
#: the square of the remaining error.
_SETTLED = 1e-8


def _trimmed(polynomial: Polynomial) -> Polynomial:
    while len(polynomial) > 1 and isinstance(polynomial[-1], int | float) and not polynomial[-1]:
        polynomial = polynomial[:-1]
    return polynomial


def real_product(a: list[Value], b: list[Value]) -> Polynomial:
    """Return Re(a(z) conj(b(z))) on the unit circle, for real coefficients of equal powers of z."""
    cosines: list[Value] = [0] * len(a)
    for i, j in itertools.product(range(len(a)), repeat=2):
        cosines[abs(i - j)] = cosines[abs(i - j)] + a[i] * b[j]
    count = len(cosines := _trimmed(cosines))
    to_powers = np.zeros((count, count), int)
    for k, unit in enumerate(np.eye(count)):
        to_powers[: k + 1, k] = chebyshev.cheb2poly(unit)
    return [combine(row, cosines) for row in to_powers.tolist()]


def _clipped(x: Value, low: Value, high: Value) -> Value:
    """Clip x to a range. NaN goes to its low end."""
    return smaller(larger(x, low), high)


def _quadratic_roots(p: Polynomial) -> list[Value]:
    """Return the roots in order, or the vertex and another point if they are not real."""
    spread = sqrt(larger(p[1] * p[1] - 4.0 * p[2] * p[0], 0.0))
    half = -0.5 * (p[1] + where(p[1] < 0.0, -spread, spread))
    first, second = _clipped(half / p[2], -1.0, 1.0), _clipped(p[0] / half, -1.0, 1.0)
    return [smaller(first, second), larger(first, second)]


def _roots(code: Code, p: Polynomial) -> list[Value]:
    """Return points of [-1, 1] in order, among which is every root at which p changes sign.

    Between the roots of its derivative p is monotonic, so each such interval has at most one root.
    Newton's method finds it, with bisection wherever a step would leave the bracket.
    """
    if len(p) < 3:
        return [_clipped(-p[0] / p[1], -1.0, 1.0)] if len(p) == 2 else []
    if len(p) == 3:
        return _quadratic_roots(p)
    slope = [coefficient * power for power, coefficient in enumerate(p)][1:]
    ends = [code.real(-1.0), *_roots(code, slope), code.real(1.0)]
    brackets = []
    for (low, at_low), (high, at_high) in itertools.pairwise((x, evaluate(p, x)) for x in ends):
        has_root, nearer = at_low * at_high < 0.0, where(abs(at_low) < abs(at_high), low, high)
        low, high = where(has_root, low, nearer), where(has_root, high, nearer)
        brackets.append((code.variables(low=low, high=high, x=0.5 * (low + high)), at_low))
    for _ in code.repeat(_MOST_STEPS, _USUAL_STEPS):
        longest_step: Value = 0.0
        for bracket, at_low in brackets:
            x = bracket.x
            value = evaluate(p, x)
            is_below = value * at_low > 0.0
            low, high = where(is_below, x, bracket.low), where(is_below, bracket.high, x)
            newton = x - value / evaluate(slope, x)
            following = where((newton >= low) & (newton <= high), newton, 0.5 * (low + high))
            bracket.low, bracket.high, bracket.x = low, high, following
            longest_step = larger(abs(following - x), longest_step)
        code.leave_unless(longest_step > _SETTLED)
    return [bracket.x for bracket, _ in brackets]


def stationary_points(code: Code, above: Polynomial, below: Polynomial) -> list[Value]:
    """Return points of [-1, 1] that include every turning point of above / below."""
    wronskian: Polynomial = [0] * max(len(above) + len(below) - 2, 1)
    for (i, a), (j, b) in itertools.product(enumerate(above), enumerate(below)):
        if i != j:
            wronskian[i + j - 1] = wronskian[i + j - 1] + a * b * (i - j)
    return _roots(code, _trimmed(wronskian))
