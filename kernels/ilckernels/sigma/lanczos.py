"""sigma by Lanczos iteration on F^H F, which needs only products: as a guess, or all but proven.

Its estimate never exceeds sigma. Let p_k be the Lanczos polynomials. The start vector's weight on
the eigenvalues from s up is at most 1 / sum_k p_k(s)^2. A random unit vector of n entries has a
weight below w on a given eigenvector with a chance below sqrt(n w). So once that sum passes
n / MISS^2, the chance that sigma lies above s is below MISS, whatever the loop.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.arrays import UNITY, Array
from ilckernels.backends import Backend, operations
from ilckernels.loops import Loops
from ilckernels.stages import Stage
from ilckernels.stages.products import given, prepared
from ilckernels.stages.signals import Trial, Workspace
from ilckernels.tracing.arguments import Count, PointData, same_for_all
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Value, larger, smaller, sqrt, sum_of_squares, where

MISS = 1e-12
#: The least relative margin over the estimate.
_SHARPEST = 5e-9
#: The absolute margin, for a sigma that is only rounding.
_NOISE = 1e-20
#: The next vector's squared length, over sigma^2, at which the Krylov space has closed.
_CLOSED = 1e-60
_RITZ_ACCURACY = 1e-13
_MOST_LAGUERRE_STEPS = 10_000
_USUAL_LAGUERRE_STEPS = 0.5  # for each step of Lanczos, of which few look at the estimate
#: Alone, the Lanczos iteration usually takes this share of N in steps.
_USUAL_STEPS = 0.6
#: It takes about this many steps besides.
_MORE_STEPS = 20
#: This much noise lets a guess from a wave packet find a singular vector at the trial's ends.
_NOISE_IN_A_PACKET = 1e-4
#: Such a guess is close at once, and then creeps. It is settled at this share of the usual change.
_SLOW_FROM_A_PACKET = 0.01
#: However close the eigenvalues are, so many steps over the root of a margin prove it.
_STEPS_TO_A_MARGIN = 60
#: The estimate is looked at after every so many steps, and a tenth of those so far.
_PAUSE = 3.0
_GALLOP = 8.0
_CEILING = 1e200  # keeps a polynomial's square finite


def _top_ritz(code: Code, alpha: Rows, beta2: Rows, order: Whole, low: Value, gap: Value) -> Value:
    """Return the largest eigenvalue of the Lanczos tridiagonal T, which is likely within a relative
    `gap` above `low`.

    Once past it, Laguerre's method comes back down and never overshoots.
    """
    v = code.variables(s=low + low * gap + _NOISE, passed=0.0)
    degree = code.real(order)
    for _ in code.repeat(_MOST_LAGUERRE_STEPS, _USUAL_LAGUERRE_STEPS):
        # Of each pivot d of s - T: 1/d, d'/d and d''/d. Their sums give those of the determinant.
        d = code.variables(inverse=0.0, slope=0.0, curve=0.0, first=0.0, second=0.0, least=np.inf)
        for k in code.range(order):
            coupling = beta2[k] * d.inverse
            pivot = v.s - alpha[k] - coupling
            d.least, d.inverse = smaller(pivot, d.least), 1.0 / pivot
            d.curve = coupling * (d.curve - 2.0 * d.slope * d.slope) * d.inverse
            d.slope = (1.0 + coupling * d.slope) * d.inverse
            d.first, d.second = d.first + d.slope, d.second + (d.slope * d.slope - d.curve)
        scatter = larger((degree - 1.0) * (degree * d.second - d.first * d.first), 0.0)
        is_above = d.least > 0.0
        is_short = ~is_above & (v.passed <= 0.0) & (v.s < np.inf)
        step = larger(where(is_above, degree / (d.first + sqrt(scatter)), 0.0), 0.0)
        v.s = where(is_short, v.s + _GALLOP * (v.s - low), v.s - step)
        v.passed = where(is_above, 1.0, v.passed)
        code.leave_unless(is_short | (step > _RITZ_ACCURACY * abs(v.s)))
    return larger(low, v.s)


def _christoffel(code: Code, alpha: Rows, beta2: Rows, order: Whole, s: Value) -> Value:
    """Return sum_k p_k(s)^2."""
    v = code.variables(pivot=1.0, square=1.0, total=0.0)
    for k in code.range(order):
        v.pivot = s - alpha[k] - beta2[k] / v.pivot
        v.square = smaller(_CEILING, v.square * v.pivot * v.pivot / beta2[k + 1])
        v.total += v.square
    return v.total


def _lanczos(
    code: Code, out: Rows, trial: Trial, f: Stage, adjoint: Stage, start: Rows, channels: int,
    max_steps: Whole, usually: Whole, rule: Rows,
) -> None:  # fmt: skip
    """Stop when the sum above passes `enough`, or the estimate's change falls to `settled`.
    The sum is taken a `margin` above the estimate, or half way from there to `level`.
    The vectors are not normalised: `size` and `old_size` are their squared lengths."""
    space, (margin, enough, settled, level, pause) = Workspace(code, trial), rule.read(5)
    vectors, image = space.ring(channels, 2), space.vector(channels)
    alpha, beta2 = code.scratch(max_steps), code.scratch(max_steps + 1)
    for k in code.range(2):
        out[0] = space.assign(vectors(k), given(start, channels))
    v = code.variables(
        size=out[0], old_size=1.0, estimate=0.0, change=np.inf, done=0.0, due=pause + 1.0
    )
    beta2[0] = 0
    for k in code.repeat(max_steps, usually):
        current, old = vectors(k), vectors(k + 1)
        alpha[k] = quotient = space.assign(image, f.apply(space, current)) / v.size
        scale, back = 1.0 / sqrt(v.size), sqrt(beta2[k] / v.old_size)
        v.old_size, v.size = v.size, 0.0
        read_current, read_old = current.begin(), old.begin()
        for i, values in space.read(adjoint.apply(space, image)):
            terms = zip(values, read_current(i), read_old(i), strict=True)
            following = [(w - x * quotient) * scale - earlier * back for w, x, earlier in terms]
            old.write(i, following)
            v.size = sum_of_squares(following, v.size)
        beta2[k + 1] = v.size

        steps, going = code.real(k + 1), ~(abs(v.done) > 0.0)
        overflowed = going & ~(v.size < np.inf)
        closed = going & (v.size <= _CLOSED * quotient * quotient)
        with code.when((steps >= smaller(v.due, code.real(max_steps))) | closed | overflowed):
            v.due = steps * 1.1 + pause
            gap = larger(smaller(v.change, 1.0), _SHARPEST)
            estimate = _top_ritz(code, alpha, beta2, k + 1, larger(quotient, v.estimate), gap)
            # Below the threshold the margin must not reach across it.
            room = where(estimate <= UNITY, smaller(margin, UNITY / estimate - 1.0), margin)
            ceiling = estimate * (1.0 + larger(room, _SHARPEST)) + _NOISE
            ceiling = larger(ceiling, sqrt(estimate * level))
            is_certain = closed | (_christoffel(code, alpha, beta2, k + 1, ceiling) > enough)
            change = where(is_certain, 0.0, abs(1.0 - v.estimate / estimate))
            v.estimate = where(going, estimate, v.estimate)
            v.change = where(going, change, v.change)
            v.done = where(
                overflowed, -1.0, where(going & (is_certain | (change < settled)), 1.0, v.done)
            )
        code.leave_unless(~(abs(v.done) > 0.0))
    out.write([where(v.done < 0.0, np.nan, v.estimate), v.change, v.done])


class Estimate(NamedTuple):
    """An estimate of sigma, which is NaN after an overflow.

    `change` is its relative change over the last tenth of the steps, and `is_done` says that the
    stopping rule was met.
    """

    sigma: Array
    change: Array
    is_done: Array


def usual_steps(rows: int) -> float:
    """Estimate the steps that it takes to all but prove sigma."""
    return _USUAL_STEPS * rows + _MORE_STEPS


def _start(loops: Loops, theta: Array | None) -> PointData:
    """Return white noise, or else a wave packet that fills the trial, with a little of that noise.

    Where sigma is the top of a band, its singular vector is close to the packet at the peak's
    theta.
    """
    noise = np.random.default_rng(0).standard_normal((1, loops.samples * loops.channels))
    if theta is None:
        return PointData(noise)
    distinct, index = np.unique(theta, return_inverse=True)
    return PointData(loops.wave_packets(distinct) + _NOISE_IN_A_PACKET * noise, index)


def _run(
    loops: Loops, start: PointData, max_steps: int, margin: float, settled: float, backend: Backend
) -> Estimate:
    f, rows = loops.iteration, loops.samples * loops.channels
    steps = Count(max_steps), Count(min(max_steps, usual_steps(rows)))
    rule = same_for_all(margin, rows / MISS**2, settled, 0.0, _PAUSE)
    arguments = prepared(
        loops.samples, f, f.adjoint(), start, loops.channels, *steps, rule, fft=True
    )
    sigma, change, done = backend.run(_lanczos, len(loops), 3, *arguments, wide=loops.is_small)
    return Estimate(sigma, change, done > 0)


def _step(code: Code, out: Rows, trial: Trial, f: Stage, channels: int) -> None:
    space = Workspace(code, trial)
    space.assign(space.vector(channels), f.apply(space, space.vector(channels)))


def product_operations(loops: Loops) -> float:
    """Count the operations of one product with F."""
    return operations(_step, *prepared(loops.samples, loops.iteration, loops.channels, fft=True))


def guess(
    loops: Loops, max_steps: int, settled: float, backend: Backend, theta: Array | None = None
) -> Estimate:
    """Return a lower bound, from at most `max_steps`, that is usually within `settled` of sigma.

    `theta` has each point's peak frequency, if it is known.
    """
    settled *= 1 if theta is None else _SLOW_FROM_A_PACKET
    return _run(loops, _start(loops, theta), max_steps, _SHARPEST, settled, backend)


def sigma(loops: Loops, margin: float, backend: Backend, budget: float = np.inf) -> Estimate:
    """Find sigma to a relative `margin`, but for a chance of MISS, within a `budget` of steps."""
    max_steps = int(min(budget, 12 * loops.samples * loops.channels + 400))
    return _run(loops, _start(loops, None), max(max_steps, 1), margin, -1.0, backend)


def bracket(
    loops: Loops, stage: Stage, margin: float, level: Array, seed: int, backend: Backend
) -> tuple[Array, Array]:
    """Bound the squared norm of a map of F's signal, which should be well above 1.

    Returns a lower and an upper bound, whose ratio is at most 1 + `margin`, unless the upper one is
    no more than half way up to `level` on a logarithmic scale. The upper one is inf if that was not
    reached, and both are NaN after an overflow.
    """
    rows = loops.samples * loops.channels
    start = PointData(np.random.default_rng(seed).standard_normal((1, rows)))
    numbers = margin, rows / MISS**2, -1.0, level, 0.0  # its steps cost too much for any pause
    rule = PointData(np.stack(np.broadcast_arrays(*numbers), axis=1))
    steps = Count(_STEPS_TO_A_MARGIN / margin**0.5), Count(_MORE_STEPS)
    arguments = prepared(loops.samples, stage, stage.adjoint(), start, loops.channels, *steps, rule)
    lower, _, done = backend.run(_lanczos, len(loops), 3, *arguments, wide=loops.is_small)
    upper = np.maximum(lower * (1 + margin) + _NOISE, np.sqrt(lower * level))
    return lower, np.where(done == 0, np.inf, upper)
