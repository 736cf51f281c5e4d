"""abs(A - g G)^2 on a group of nodes, as a quadratic in the gain, in a program.

It is q + t (b + t a) for t = g - centre, so that every gain of a unit-gain loop shares q, b and a.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import UNITY
from ilckernels.peaks import polynomial
from ilckernels.peaks.panels import BETTER, NODES
from ilckernels.peaks.response import Terms
from ilckernels.tracing.code import Code, Rows, Variables
from ilckernels.tracing.values import Condition, Value, abs2, dot, larger, smaller, sqrt, where

LIMIT = UNITY**2
#: The search for the last gain that passes ends at this share of the interval.
_SETTLED = 1e-9
#: It ends in any case after this many steps.
_MOST_STEPS = 80
_CHAINS = 4  # of maxima, that need not wait for each other


def coefficients(kept: Value, loop: Value, centre: Value) -> list[Value]:
    """Return the coefficients q, b and a at one node."""
    rest = kept - loop * centre
    return [abs2(rest), -2.0 * dot(rest, loop), abs2(loop)]


def tighten(quadratic: list[Value], centre: Value, wanted: Condition, passing: Variables) -> None:
    """Narrow the gains from `passing.low` to `passing.high` to those at which it is <= LIMIT."""
    b, a, c = quadratic[1], larger(quadratic[2], 0.0), quadratic[0] - LIMIT
    discriminant = b * b - 4.0 * a * c
    never = wanted & ((discriminant < 0.0) | ((a <= 0.0) & (c > 0.0)))
    half = -0.5 * (b + where(b < 0.0, -1.0, 1.0) * sqrt(discriminant))
    root, other, acts = half / a + centre, c / half + centre, wanted & (abs(half) > 0.0)
    low = where(acts, larger(smaller(root, other), passing.low), passing.low)
    high = where(acts, smaller(larger(root, other), passing.high), passing.high)
    passing.low, passing.high = where(never, np.inf, low), where(never, -np.inf, high)


def _weighed(rows: Rows, t: Value, square: Value, count: int = NODES) -> list[Value]:
    """Return q + t b + square a, from rows that have NODES of each."""
    return [rows[j] + t * rows[NODES + j] + square * rows[2 * NODES + j] for j in range(count)]


class AtSamples:
    """The quadratic at some samples of theta, between which nothing counts."""

    def __init__(self, code: Code, terms: Terms, centre: Value) -> None:
        self.code, self.centre, self.wanted = code, centre, terms.wanted
        self.values = self.bounds = code.scratch(3 * NODES)
        for j, kept, loop in terms.each:
            for k, value in enumerate(coefficients(kept, loop, centre)):
                self.values[k * NODES + j] = value

    def bound(self, t: Value, square: Value) -> Value:
        """Return an upper bound on q + t b + square a."""
        tops = self.code.local([-np.inf] * _CHAINS)
        for j in self.code.range(0, NODES, _CHAINS):  # unrolled, LLVM would copy them all first
            values = _weighed(self.bounds + j, t, square, _CHAINS)
            tops.write(list(map(larger, values, tops.read(_CHAINS))))
        return polynomial.fold(larger, tops.read(_CHAINS))

    def maximum(self, gain: Value, floor: Value, wanted: Condition) -> Variables:
        """Return the maximum at a gain as `top`, if it is above `floor`, and its place in [-1, 1]
        as `x`."""
        t = gain - self.centre
        top = self.bound(t, t * t)
        return self.code.variables(top=where(wanted & (top > floor * BETTER), top, floor), x=0.0)

    def _tighten(self, x: Value, fails: Condition, passing: Variables) -> None:
        for j in self.code.range(NODES):
            tighten([self.values[k * NODES + j] for k in range(3)], self.centre, fails, passing)

    def narrow(self, passing: Variables, is_filtered: bool) -> None:
        """Bring in each end of the gains that pass.

        The squared peak is convex in the gain, so moving an end to where its own worst theta just
        passes never overshoots, and converges like Newton's method.
        """
        code = self.code
        for end in map(code.real, code.range(2)):
            v = code.variables(going=where(self.wanted, 1.0, 0.0))
            for _ in code.repeat(_MOST_STEPS, usually=1):
                gain, width = (
                    where(end < 0.5, passing.low, passing.high),
                    passing.high - passing.low,
                )
                going = (v.going > 0.0) & (width >= 0.0)
                if not is_filtered:  # F is then 1 at a gain of 0
                    going = going & (abs(gain) > 0.0)
                code.leave_unless(going)
                peak = self.maximum(gain, LIMIT, going)
                fails = peak.top > LIMIT
                code.leave_unless(fails)
                self._tighten(peak.x, fails, passing)
                has_moved = width - (passing.high - passing.low) > _SETTLED * width
                v.going = where(fails & has_moved, 1.0, 0.0)


class OnPanel(AtSamples):
    """The polynomials through the nodes count."""

    def __init__(self, code: Code, terms: Terms, centre: Value) -> None:
        super().__init__(code, terms, centre)
        self.bounds, self.powers = code.scratch(3 * NODES), code.scratch(3 * NODES)
        self.state = code.variables(has_powers=0.0)
        for k in code.range(0, 3 * NODES, NODES):
            (self.bounds + k).write(polynomial.bernstein((self.values + k).read(NODES)))

    def maximum(self, gain: Value, floor: Value, wanted: Condition) -> Variables:
        code, t = self.code, gain - self.centre
        peak, bound = code.variables(top=floor, x=0.0), self.bound(t, t * t)
        peak.top = where(wanted & (bound >= np.inf), np.inf, floor)
        may_win = wanted & (bound > peak.top * BETTER)
        with code.when(may_win):
            with code.when(self.state.has_powers < 0.5):
                self.state.has_powers = 1.0
                for k in code.range(0, 3 * NODES, NODES):
                    (self.powers + k).write(polynomial.powers((self.values + k).read(NODES)))
            whole, terms = (_weighed(rows, t, t * t) for rows in (self.bounds, self.powers))
            polynomial.raise_to_maximum(code, whole, terms, may_win, peak)
        return peak

    def _tighten(self, x: Value, fails: Condition, passing: Variables) -> None:
        there = [polynomial.evaluate((self.powers + k * NODES).read(NODES), x) for k in range(3)]
        tighten(there, self.centre, fails, passing)
