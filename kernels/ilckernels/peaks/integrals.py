"""Means round the circle of functions of abs(F)^2, by adaptive Gauss quadrature."""

from __future__ import annotations

from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilckernels.peaks.bernstein import (
    PANEL,
    ROWS,
    Pieces,
    bounds,
    evaluate,
    halve,
    load,
    load_last_term,
)
from ilckernels.peaks.circle import power
from ilckernels.peaks.panels import DEPTH, NODES
from ilckernels.simd.jit import inner
from ilckernels.simd.lanes import REAL, anywhere, larger, rows, smaller, splat, where
from ilckernels.simd.vector import Rows

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_NEGLIGIBLE, _STEEP = 1e-24, 5.0
_FINE, _COARSE = (np.array(np.polynomial.legendre.leggauss(count)) for count in (8, 5))
_AGREED = 1e-7
_LEAST_SLACK = 1e-13  # below this, 1 - abs(F)^2 is rounding


@inner
def parseval_ratio(pieces: Pieces, widths: Array, count: int, t: Any, top: Any, n: int) -> Any:
    """I(n) / I(n-1), with I(n) the mean of abs(F)^(2n), for the gains t whose squared peaks are
    `top`. `widths` are the panels'.

    A piece is halved until the integrand varies by less than about e^5 over it, or is nothing
    beside the peak, so a large n costs only its logarithm.
    """
    powers, scale = rows(REAL, pieces.stack), where(top > 0.0, 1.0 / top, 0.0)
    above = below = splat(REAL, 0.0)
    for i in range(count):
        panel = rows(REAL, pieces.table) + i * PANEL
        load(panel + 3 * ROWS, t, powers)
        load(panel, t, powers + NODES)
        pieces.ends[0, 0], pieces.ends[0, 1] = -1.0, 1.0
        depth = 0
        while depth >= 0:
            start, end = pieces.ends[depth, 0], pieces.ends[depth, 1]
            least, most = bounds(powers + (depth + 1) * NODES)
            matters = power(smaller(most * scale, 1.0), n - 1) > _NEGLIGIBLE
            steep = (most - larger(least, 0.0)) * float(n) > _STEEP * most
            if anywhere(matters & steep) and end - start > 2.0 ** (2 - DEPTH):
                halve(pieces, depth)
                depth += 1
                continue
            if anywhere(matters):
                half = 0.5 * (end - start)
                for k in range(len(_POINTS)):
                    f = larger(evaluate(powers, start + half * (1 + _POINTS[k]))[0], 0.0)
                    weight = power(f * scale, n - 1) * (_WEIGHTS[k] * half * widths[i])
                    above, below = above + weight * f, below + weight
            depth -= 1
    return where(top > 0.0, above / below, 0.0)


@inner
def _noise_between(powers: Rows, gain: Any, start: float, end: float, rule: Array) -> Any:
    """One Gauss rule, whose points and weights are the rows of `rule`."""
    half, total = 0.5 * (end - start), splat(REAL, 0.0)
    for k in range(rule.shape[1]):
        x = start + half * (1 + rule[0, k])
        slack = larger(1.0 - evaluate(powers, x)[0], _LEAST_SLACK)
        total += larger(evaluate(powers + NODES, x)[0], 0.0) * (rule[1, k] * half) / slack
    return total * (gain * gain)


@inner
def noise_mean(pieces: Pieces, widths: Array, count: int, t: Any, gain: Any, wanted: Any) -> Any:
    """The mean of gain^2 a / (1 - abs(F)^2), where a = abs(Q P L)^2 at unit gain.

    A piece is halved until two rules agree on it. Neither has a point at its ends, where an
    integrator in the controller makes the integrand 0/0.
    """
    powers, total, length = rows(REAL, pieces.stack), splat(REAL, 0.0), 0.0
    for i in range(count):
        panel = rows(REAL, pieces.table) + i * PANEL
        load(panel + 3 * ROWS, t, powers)
        load_last_term(panel + 3 * ROWS, powers + NODES)
        pieces.ends[0, 0], pieces.ends[0, 1], depth = -1.0, 1.0, 0
        length += 2 * widths[i]
        while depth >= 0:
            start, end = pieces.ends[depth, 0], pieces.ends[depth, 1]
            fine = _noise_between(powers, gain, start, end, _FINE) * widths[i]
            error = abs(fine - _noise_between(powers, gain, start, end, _COARSE) * widths[i])
            is_rough = wanted & (error > _AGREED * (1.0 + total + fine))
            if anywhere(is_rough) and end - start > 2.0 ** (2 - DEPTH):
                pieces.ends[depth + 1, 0] = start
                pieces.ends[depth + 1, 1] = pieces.ends[depth, 0] = 0.5 * (start + end)
                depth += 1
            else:
                total, depth = total + fine, depth - 1
    return total * (1.0 / length)
