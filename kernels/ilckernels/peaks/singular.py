"""The peak over theta of the largest singular value of F = A - g G, for several channels.

On a panel every entry of A and G is a polynomial, to rounding. Each local maximum among the nodes
that could rise above the best is narrowed down on those polynomials, by golden sections.
"""

from __future__ import annotations

import itertools

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.peaks.panels import BETTER, NODES, POINTS
from ilckernels.tracing.arguments import Count, PointData
from ilckernels.tracing.code import Code, Rows, Variables, Whole
from ilckernels.tracing.values import (
    Condition,
    Index,
    Value,
    abs2,
    combine,
    conj,
    dot,
    larger,
    smaller,
    sqrt,
    sum_of_squares,
    where,
)

_GOLDEN = (3 - 5**0.5) / 2
_SECTIONS = 30
#: After k squarings the error is below 2^-k, even where two singular values all but coincide.
_MOST_SQUARINGS = 44
_RANK_ONE = 1 - 1e-14
_BARYCENTRIC = (-1.0) ** np.arange(NODES) * np.where(np.abs(POINTS) == 1, 0.5, 1)
_BESIDE_A_NODE = 1e-100


def _largest_eigenvalue(code: Code, gram: Rows, n: int) -> Value:
    """Return the largest eigenvalue of a Hermitian matrix H whose trace is 1.

    It is the limit of tr(H H^p) / tr(H^p) as p is doubled.
    """
    if n == 2:
        return 0.5 + sqrt(abs2(gram[0].real - 0.5) + abs2(gram[1]))
    power, square = code.scratch(n * n, True), code.scratch(n * n, True)
    v = code.variables(trace=0.0, value=0.0)
    for k in code.range(n * n):
        power[k] = gram[k]
    for _ in code.repeat(_MOST_SQUARINGS, usually=8):
        v.trace = 0.0
        for i in code.range(n):
            for j in code.range(n):
                column = map(conj, (power + j * n).read(n))
                square[i * n + j] = combine((power + i * n).read(n), list(column))
            v.trace += square[i * n + i].real
        for k in code.range(n * n):
            power[k] = square[k] * (1.0 / v.trace)
        code.leave_unless(v.trace < _RANK_ONE)
    for k in code.range(n * n):
        v.value += dot(gram[k], power[k])
    return v.value


def _square_norm(code: Code, f: list[Value], n: int) -> Value:
    total, gram = sum_of_squares(f), code.scratch(n * n, is_complex=True)
    scale = 1.0 / total
    for i, j in itertools.product(range(n), repeat=2):
        gram[i * n + j] = combine([conj(x) for x in f[i::n]], f[j::n]) * scale
    largest = where(total > 0.0, total * _largest_eigenvalue(code, gram, n), 0.0)
    return where(total < np.inf, largest, np.inf)


def _between_nodes(code: Code, f: Rows, nodes: Rows, x: Value, size: int) -> list[Value]:
    """Return a panel's matrices at x, by the barycentric formula.

    `nodes` has its places and weights.
    """
    sums, v = code.local([0] * size, is_complex=True), code.variables(total=0.0)
    for j in code.range(NODES):
        weight = nodes[NODES + j] / (x - nodes[j] + _BESIDE_A_NODE)
        sums.write([sums[k] + (f + j * size)[k] * weight for k in range(size)])
        v.total += weight
    return [value * (1.0 / v.total) for value in sums.read(size)]


def _climb(code: Code, f: Rows, nodes: Rows, j: Index, n: int, start: Value) -> Variables:
    """Return the `top` between the neighbours of node j, whose own value is `start`; and its place
    `x`."""
    ends = nodes[(j - 1).at_least(0)], nodes[(j + 1).at_most(NODES - 1)]
    v = code.variables(low=ends[0], high=ends[1], x=nodes[j], top=start)
    for _ in code.range(_SECTIONS):
        goes_up = v.high - v.x > v.x - v.low
        x = v.x + _GOLDEN * (where(goes_up, v.high, v.low) - v.x)
        value = _square_norm(code, _between_nodes(code, f, nodes, x, n * n), n)
        wins = value > v.top
        loser, v.x, v.top = where(wins, v.x, x), where(wins, x, v.x), larger(value, v.top)
        v.low, v.high = where(loser < v.x, loser, v.low), where(loser > v.x, loser, v.high)
    return v


def _is_summit(values: Rows, j: Index, best: Value) -> Condition:
    """Say whether node j is a local maximum that could beat the best.

    Between nodes a maximum rises by less than it falls to its neighbours.
    """
    near = [values[(j + k).at_least(0).at_most(NODES - 1)] for k in (-2, -1, 1, 2)]
    lowest = smaller(smaller(near[0], near[1]), smaller(near[2], near[3]))
    return (values[j] >= larger(near[1], near[2])) & (2.0 * values[j] - lowest > best * BETTER)


def _singular_peak(
    code: Code, out: Rows, terms: Rows, theta: Rows, gain: Rows, n: int, count: Whole, panels: Whole
) -> None:
    size, nodes = n * n, code.local([*POINTS.tolist(), *_BARYCENTRIC.tolist()])
    f, values = code.scratch(count * size, is_complex=True), code.scratch(count)
    v = code.variables(top=-1.0, theta=0.0)
    for j in code.range(count):
        kept, loop = ((terms + (2 * j + k) * size).read(size) for k in range(2))
        (f + j * size).write([a - b * gain[0] for a, b in zip(kept, loop, strict=True)])
        values[j] = _square_norm(code, (f + j * size).read(size), n)
        v.theta, v.top = where(values[j] > v.top, theta[j], v.theta), larger(values[j], v.top)
    for first in code.range(0, panels * NODES, NODES):
        left, right = theta[first], theta[first + NODES - 1]
        for j in code.range(NODES):
            is_summit = _is_summit(values + first, j, v.top)
            with code.when(is_summit):
                summit = _climb(code, f + first * size, nodes, j, n, values[first + j])
                wins = is_summit & (summit.top > v.top)
                v.theta = where(wins, 0.5 * (left + right + summit.x * (right - left)), v.theta)
                v.top = where(wins, summit.top, v.top)
    out.write([sqrt(v.top), v.theta])


def peaks(terms: Array, theta: Array, gains: Array, is_exact: bool, backend: Backend) -> Array:
    """Return the peaks and their theta, (2, unit loop, gain).

    `terms` has A and G, (unit loop, theta, 2, n, n). If `is_exact` the theta are the nodes of
    panels, and otherwise only they count.
    """
    table = PointData(terms.astype(complex), np.arange(len(terms)).repeat(gains.shape[1]))
    counts = Count(len(theta)), Count(len(theta) // NODES * is_exact)
    arguments = table, PointData(theta[None]), PointData(gains.ravel()), terms.shape[-1], *counts
    return backend.run(_singular_peak, gains.size, 2, *arguments).reshape(2, *gains.shape)
