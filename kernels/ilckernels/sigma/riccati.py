"""sigma, the largest eigenvalue of F^H F, in O(N): bisection on a Riccati recursion.

sigma < s exactly when s |x|^2 - |F x|^2 is positive definite. Written as a linear-quadratic
problem, that form is reduced one sample at a time from the end of the trial, and is definite
exactly when every pivot is positive. Q = T^T T is not causal, so with a filter a second input y
is added: the least value of s |x|^2 + |y|^2 - 2 Re (Q^H y)^H (I - P L) x over y is that form.

The state is a window on x, a window on y, and the states of P, of T on the error and of T on y.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ilckernels.batches import UNITY, Array, Loops, System, pick
from ilckernels.cpu.products import block_of
from ilckernels.cpu.recursion import Recursion
from ilckernels.sigma.guesses import coarse_to_fine
from ilckernels.simd import lanes
from ilckernels.simd.jit import inner, kernel
from ilckernels.simd.lanes import (
    anywhere,
    larger,
    real_rows,
    real_splat,
    registers,
    smaller,
    sqrt,
    where,
)
from ilckernels.simd.unroll import Form, unrolled
from ilckernels.simd.vector import Rows
from ilckernels.windows import FAR, SMALLEST, Windows


@dataclass(frozen=True)
class RiccatiForm(Form, Windows):
    """A loop's windows, as constants of the kernel."""


def _adjoint_step(form: RiccatiForm, parts: tuple[Rows, ...], weights: list[Any]) -> list[Any]:
    """Pull weights on (next state, error, filtered y) back to (state, new x, new y)."""
    plant, taps, q = parts
    rest = iter(weights)
    sizes = form.x_window, form.y_window, form.order, form.lowpass, form.lowpass
    x, y, state, on_error, on_y = ([next(rest) for _ in range(size)] for size in sizes)
    x, y, error, filtered = [*x, 0], [*y, 0], next(rest), next(rest, 0)
    if form.lowpass:
        lowpass = Recursion.load(q, form.lowpass).adjoint()
        on_error, error = lowpass.step(on_error, error)
        on_y, y[0] = lowpass.step(on_y, filtered)
    for k in range(form.filter_taps):
        y[form.y_ahead + form.filter_first + k] += q[k] * filtered
    state, u = Recursion.load(plant, form.order, form.companion).adjoint().step(state, -error)
    x[form.x_ahead] += error
    for k in range(form.taps):
        x[form.x_ahead - form.first - k] += taps[k].conjugate() * u
    return [*x[1:], *y[1:], *state, *on_error, *on_y, x[0], y[0]]


def _at(i: int, j: int) -> int:
    return i * (i + 1) // 2 + j


@unrolled
def _blank(form: RiccatiForm, like: Rows) -> Rows:
    return registers(like, [0] * _at(form.states, 0))


@unrolled
def _forget_dynamics(form: RiccatiForm, cost: Rows) -> None:
    """Before the trial only the windows hold anything."""
    for i in range(_at(form.x_window + form.y_window, 0), _at(form.states, 0)):
        cost[i] = 0


@unrolled
def _step(
    form: RiccatiForm, plant: Rows, taps: Rows, q: Rows, cost: Rows, running: Any, s: Any, one: Any
) -> Any:
    """Take the cost (a lower triangle) back one sample. Returns the gains of the new x and y.

    `s` and `one` weigh the new x and y; an infinite weight holds an input at zero.
    """
    n, outputs = form.states, 1 + form.filtered
    matrix = [[0] * (n + outputs) for _ in range(n + outputs)]
    for i in range(n):
        for j in range(i):
            matrix[i][j] = cost[_at(i, j)]
            matrix[j][i] = matrix[i][j].conjugate()
        matrix[i][i] = cost[_at(i, i)].real
    matrix[n][-1] = matrix[-1][n] = running
    # W^H M W, by columns and then by rows. LLVM drops the entries above the diagonal.
    half = [_adjoint_step(form, (plant, taps, q), list(col)) for col in zip(*matrix, strict=True)]
    columns = [
        _adjoint_step(form, (plant, taps, q), [entry.conjugate() for entry in row])
        for row in zip(*half, strict=True)
    ]
    h = [[columns[j][i] for j in range(i + 1)] for i in range(n + outputs)]
    gains = []
    for weight in [one, s][-outputs:]:
        *row, gain = h.pop()
        gains.append(real_splat(form, s, gain.real))
        inverse = 1 / (weight - gain.real)
        for i, lower in enumerate(h):
            factor = row[i].conjugate() * inverse
            h[i] = [entry + factor * row[j] for j, entry in enumerate(lower)]
    cost.write([entry for lower in h for entry in lower])
    return gains[-1], gains[0]


@inner
def _probe(form: RiccatiForm, plant: Rows, taps: Rows, q: Rows, n: int, s: Any) -> tuple[Any, ...]:
    """The largest of the gains, which are all below s exactly when sigma < s; their sum; and the
    largest but for the last.

    At s = FAR they are the sums of squares of parts of F's columns and rows, which make up F.
    """
    cost = _blank(form, plant)
    latest = earlier = total = real_splat(form, 0.0)
    held = real_splat(form, np.inf)
    for i in range(n - 1, -1 - max(form.x_ahead, form.y_ahead), -1):
        if i == -1:
            _forget_dynamics(form, cost)
        x_free, y_free = 0 <= i + form.x_ahead < n, 0 <= i + form.y_ahead < n
        running, one = 1.0 if i >= 0 else 0.0, 1.0 if y_free else np.inf
        of_x, of_y = _step(form, plant, taps, q, cost, running, s if x_free else held, one)
        if form.filtered and y_free:
            latest, earlier, total = of_y * s, larger(latest, earlier), total + of_y * s
        if x_free:
            latest, earlier, total = of_x, larger(latest, earlier), total + of_x
    return larger(latest, earlier), total, earlier


@kernel
def _bisect(
    form: RiccatiForm, plants: Array, taps: Array, qs: Array, n: int, factor: float, bounds: Array
) -> None:
    """`bounds` come in as a guess and its relative spread, and go out as `bracket_sigma`'s."""
    mode = lanes.flush_denormals(bounds)
    for block in range(len(bounds)):
        plant, q = block_of(form, plants, block), block_of(form, qs, block)
        out = real_rows(form, bounds[block])
        low, high, spread = real_splat(form, 0.0), real_splat(form, np.inf), out[1]
        s, wide = where(spread < 1.0, out[0] * (1.0 + spread), FAR), low < high
        for _ in range(120):
            most, total, earlier = _probe(form, plant, block_of(form, taps, block), q, n, s)
            far, above = wide & (s >= FAR), (most < s) & (total < np.inf)
            low = where(far, larger(larger(most, low), SMALLEST), where(wide & ~above, s, low))
            high = where(wide & above, where(far, smaller(larger(total, low), high), s), high)
            out[2] = where(wide & above, 1.0 - earlier / s, out[2])
            # Probing at the threshold puts the bracket on the right side of it.
            astride = (low < UNITY) & (high > UNITY)
            wide = wide & ((high > low * factor) | astride) & ~(far & ~(total < FAR * 1e-20))
            if not anywhere(wide):
                break
            step = 1.0 + 2.0 * spread
            outwards = where(spread < 1.0, where(low > 0.0, low * step, high / step), FAR)
            inwards = where(astride, UNITY, sqrt(low) * sqrt(high))
            s, spread = where((low > 0.0) & (high < np.inf), inwards, outwards), 8.0 * spread
        out[0], out[1] = low, where(high > low * factor, np.inf, high)
    lanes.restore_mode(mode)


def bracket_sigma(loops: Loops, gains: Array) -> Array:
    """(3, batch): bounds on sigma, a factor BRACKET apart or not finite after an overflow; and the
    least pivot but the last at the upper bound, over that bound. A small one magnifies rounding.

    The loops are shapes at each of `gains` (shape, gain). Along a row sigma is piecewise smooth,
    so most are interpolated from others and then proven, in two probes instead of thirty.
    """
    assert isinstance(loops.plant, System)
    windows = Windows.of(loops)
    # A small recursion waits on its own divisions, so two registers of points run side by side.
    width = lanes.WIDTH * (2 if windows.states <= 5 and not loops.is_complex else 1)
    form = RiccatiForm(is_complex=loops.is_complex, width=width, **vars(windows))
    parts = loops.plant.coefficients(), loops.taps, loops.filter_coefficients()

    def solve(index: Array, guess: Array, spread: Array, factor: float) -> Array:
        plants, taps, qs = (lanes.pack(form, pick(part, index)) for part in parts)
        bounds = lanes.pack(
            Form(width=width), np.stack([guess, spread, np.ones(len(index))], axis=1)
        )
        _bisect(form, plants, taps, qs, loops.samples, factor, bounds)
        return lanes.unpack(form, bounds, len(index))

    return coarse_to_fine(gains, solve, width)
