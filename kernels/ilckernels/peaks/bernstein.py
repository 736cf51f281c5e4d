"""The maximum of q + t (b + t a) over piecewise polynomials, with lanes along the gains t.

A polynomial lies within the range of its Bernstein coefficients, and turns no more often than
they do. So a piece is dropped if no coefficient beats the best value so far, solved by Newton's
method if they rise and then fall, and halved otherwise. No maximum can be stepped over.

A panel's row of the table holds q, b and a as Bernstein coefficients, then as powers of x in
[-1, 1]. A place on the circle is the panel's index plus (x + 1) / 4.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.peaks import envelope, panels
from ilckernels.peaks.circle import Samples
from ilckernels.peaks.panels import BETTER, DEPTH, GAIN_LEFT, MOST_NEWTON_STEPS, NARROW, NODES
from ilckernels.simd.jit import inner
from ilckernels.simd.lanes import (
    REAL,
    WIDTH,
    aligned,
    anywhere,
    larger,
    maximum,
    rows,
    splat,
    where,
)
from ilckernels.simd.unroll import unrolled
from ilckernels.simd.vector import Real, Rows

ROWS = NODES // WIDTH  # rows of lanes in one polynomial
PANEL = 6 * ROWS
_MATRICES = aligned(3, NODES, NODES)
_MATRICES[:] = panels.TO_CHEBYSHEV, panels.TO_BERNSTEIN, panels.TO_POWERS


class Pieces(NamedTuple):
    """The table, the stack of halved pieces with their ends, and a list of panels."""

    table: Array
    matrices: Array
    stack: Array
    ends: Array
    listed: Array

    @classmethod
    def blank(cls, count: int) -> Pieces:
        stack = aligned((DEPTH + 2) * NODES * WIDTH)
        ends, listed = np.empty((DEPTH + 2, 2)), np.empty(count + 1, np.int64)
        return cls(aligned(count * PANEL * WIDTH), _MATRICES, stack, ends, listed)


def _times(matrix: Rows, weights: list[Any]) -> list[Any]:
    # From the last, smallest, term up; in two chains, to halve the wait.
    def chain(half: int, start: int) -> Any:
        return sum(matrix[k * ROWS + half] * weights[k] for k in range(start, -1, -2))

    return [chain(half, NODES - 1) + chain(half, NODES - 2) for half in range(ROWS)]


@unrolled
def _convert(values: Rows, matrices: Rows, out: Rows) -> None:
    """Taking the first value out keeps a constant exactly constant."""
    base = values.element(0)
    out.write([values[half] - base for half in range(ROWS)])
    out.write(_times(matrices, [out.element(k) for k in range(NODES)]))
    chebyshev = [out.element(k) for k in range(NODES)]
    chebyshev[0] = chebyshev[0] + base
    out.write(_times(matrices + NODES * ROWS, chebyshev))
    (out + 3 * ROWS).write(_times(matrices + 2 * NODES * ROWS, chebyshev))


@inner
def fit(values: Array, which: int, pieces: Pieces, count: int) -> None:
    """Enter q, b or a (`which` is 0, 1 or 2) in the table, from its values at the nodes."""
    table = rows(REAL, pieces.table) + which * ROWS
    matrices = rows(REAL, pieces.matrices)
    for i in range(count):
        _convert(rows(REAL, values) + i * ROWS, matrices, table + i * PANEL)


@unrolled
def coefficient(panel: Rows, k: int, t: Real) -> Real:
    return panel.element(k) + t * (panel.element(NODES + k) + t * panel.element(2 * NODES + k))


@unrolled
def load(panel: Rows, t: Real, piece: Rows) -> None:
    piece.write([coefficient(panel, k, t) for k in range(NODES)])


@unrolled
def load_last_term(panel: Rows, piece: Rows) -> None:
    """a alone."""
    piece.write([panel.element(2 * NODES + k) for k in range(NODES)])


@unrolled
def _panel_bound(panel: Rows, t: Real) -> Real:
    return maximum([coefficient(panel, k, t) for k in range(NODES)])


@unrolled
def _panel_ends(panel: Rows, t: Real) -> tuple[Real, Real]:
    return coefficient(panel, 0, t), coefficient(panel, NODES - 1, t)


@unrolled
def bounds(piece: Rows) -> tuple[Real, Real]:
    values = piece.read(NODES)
    return -maximum([-value for value in values]), maximum(values)


@unrolled
def _shape(piece: Rows) -> tuple[Any, Real]:
    """Whether the coefficients rise again after a fall; and where, in [0, 1], they stop rising."""
    values = piece.read(NODES)
    fell = values[1] < values[0]
    again, rises = fell & ~fell, where(fell, 0.0, 1.0)
    for k in range(2, NODES):
        again = again | (fell & (values[k] > values[k - 1]))
        fell = fell | (values[k] < values[k - 1])
        rises = where(fell, rises, k)
    return again, rises * (1 / (NODES - 1))


@inner
def halve(pieces: Pieces, depth: int) -> None:
    """Split the piece on top of the stack in two, by de Casteljau's rule."""
    right = rows(REAL, pieces.stack) + (depth + 1) * NODES
    left = right + NODES
    for k in range(NODES):
        left[k] = right[0]
        for j in range(NODES - 1 - k):
            right[j] = 0.5 * (right[j] + right[j + 1])
    start, end = pieces.ends[depth, 0], pieces.ends[depth, 1]
    pieces.ends[depth + 1, 0] = start
    pieces.ends[depth + 1, 1] = pieces.ends[depth, 0] = 0.5 * (start + end)


@unrolled
def evaluate(powers: Rows, x: Any) -> tuple[Real, Real, Real]:
    """The polynomial, its slope, and half its curvature."""
    value: Any = 0
    slope: Any = 0
    curve: Any = 0
    for term in reversed(powers.read(NODES)):
        curve, slope, value = slope + curve * x, value + slope * x, term + value * x
    return value, slope, curve


@inner
def _climb(powers: Rows, start: float, end: float, guess: Any, wanted: Any) -> tuple[Any, Any]:
    """The one maximum in [start, end] and its place: Newton's method, kept within a bracket."""
    low = splat(REAL, start)
    high = splat(REAL, end)
    x = start + guess * (end - start)
    best, at = splat(REAL, 0.0), x
    for _ in range(MOST_NEWTON_STEPS):
        value, slope, curve = evaluate(powers, x)
        best, at = larger(value, best), where(value > best, x, at)
        low, high = where(slope > 0.0, x, low), where(slope > 0.0, high, x)
        step = -0.5 * slope / curve
        newton = (curve < 0.0) & (x + step >= low) & (x + step <= high)
        done = (newton & (slope * step <= GAIN_LEFT * value)) | (high - low < NARROW)
        wanted = wanted & ~done
        if not anywhere(wanted):
            break
        x = where(newton, x + step, 0.5 * (low + high))
    return best, at


@inner
def _refine(pieces: Pieces, i: int, t: Any, best: Any, place: Any) -> tuple[Any, Any]:
    panel, powers = rows(REAL, pieces.table) + i * PANEL, rows(REAL, pieces.stack)
    load(panel + 3 * ROWS, t, powers)
    load(panel, t, powers + NODES)
    pieces.ends[0, 0], pieces.ends[0, 1] = -1.0, 1.0
    depth = 0
    while depth >= 0:
        piece = powers + (depth + 1) * NODES
        start = pieces.ends[depth, 0]
        end = pieces.ends[depth, 1]
        place = where(piece[NODES - 1] > best, i + 0.25 * (end + 1), place)
        best = larger(piece[NODES - 1], best)
        wanted = bounds(piece)[1] > best * BETTER
        if anywhere(wanted):
            again, guess = _shape(piece)
            if anywhere(wanted & again) and end - start > 2.0 ** (2 - DEPTH):
                halve(pieces, depth)
                depth += 1
                continue
            value, x = _climb(powers, start, end, guess, wanted)
            place = where(value > best, float(i) + 0.25 * (x + 1.0), place)
            best = larger(value, best)
        depth -= 1
    return best, place


@inner
def shortlist(pieces: Pieces, samples: Samples, count: int, low: float, high: float) -> int:
    """List the panels that may hold the maximum for some t in [low, high]. Returns how many."""
    row, (q, b, a) = envelope.leader(samples, count * ROWS, 0.5 * (low + high))
    pieces.listed[0], listed = row // ROWS, 1
    for i in range(count):
        panel, may = rows(REAL, pieces.table) + i * PANEL, False
        for v in range(ROWS):
            above = panel[v] - q, panel[ROWS + v] - b, panel[2 * ROWS + v] - a
            may |= anywhere(envelope.may_exceed(above[0], above[1], above[2], low, high))
        pieces.listed[listed] = i
        listed += may and i != row // ROWS
    return listed


@inner
def maximise(pieces: Pieces, listed: int, t: Any) -> tuple[Any, Any]:
    """The maximum over the listed panels, and its place."""
    table, best = rows(REAL, pieces.table), splat(REAL, 0.0)
    place = best
    for k in range(listed):
        i = pieces.listed[k]
        left, right = _panel_ends(table + i * PANEL, t)
        place, best = where(left > best, float(i), place), larger(left, best)
        place, best = where(right > best, i + 0.5, place), larger(right, best)
    for k in range(listed):
        if anywhere(_panel_bound(table + pieces.listed[k] * PANEL, t) > best * BETTER):
            best, place = _refine(pieces, pieces.listed[k], t, best, place)
    return best, place


@inner
def terms_at(pieces: Pieces, place: float) -> tuple[Any, Any, Any]:
    """q, b and a at one place, in every lane."""
    i = int(place)
    x, start = 4 * (place - i) - 1, (i * PANEL + 3 * ROWS) * WIDTH
    q = b = a = 0.0
    for k in range(start + NODES - 1, start - 1, -1):
        q = q * x + pieces.table[k]
        b = b * x + pieces.table[k + NODES]
        a = a * x + pieces.table[k + 2 * NODES]
    return splat(REAL, q), splat(REAL, b), splat(REAL, a)
