"""Krylov methods, for what needs only products with F: sigma and the fixed point."""

from __future__ import annotations

from typing import Any

import numpy as np

from ilckernels.batches import Array, Loops
from ilckernels.cpu.products import (
    LoopForm,
    Packed,
    apply_filter,
    fill,
    multiply,
    multiply_adjoint,
    prepare,
    suits_fft,
    vector,
)
from ilckernels.simd import lanes
from ilckernels.simd.jit import inner, kernel
from ilckernels.simd.lanes import (
    abs2,
    anywhere,
    larger,
    real_rows,
    real_splat,
    smaller,
    sqrt,
    where,
)
from ilckernels.simd.vector import Rows

_MARGIN = 1 + 5e-9  # Lanczos stops when no eigenvalue can be above this times its estimate,
_UNLUCKY = 1e-4  # unless the start has less than this share of the usual weight on it
_SOLVED = 1e-26  # the squared relative residual at which the fixed point is accepted


@inner
def _top_ritz(alpha: Rows, beta2: Rows, m: int, low: Any) -> Any:
    """The largest eigenvalue of the Lanczos tridiagonal, which is at least `low`."""
    high = low
    for k in range(m):
        high = larger(alpha[k] + sqrt(beta2[k]) + sqrt(beta2[k + 1]), high)
    step = (high - low) * 1e-9  # late in a run it has hardly moved, so gallop up from below
    for _ in range(100):
        s = smaller(low + step, 0.5 * (low + high))
        least = pivot = s - alpha[0]
        for k in range(1, m):
            pivot = s - alpha[k] - beta2[k] / pivot
            least = smaller(pivot, least)
        low, high = where(least > 0.0, low, s), where(least > 0.0, s, high)
        step = step * 32.0
        if not anywhere(high > low * (1 + 1e-13)):
            break
    return low


@inner
def _christoffel(alpha: Rows, beta2: Rows, m: int, s: Any) -> Any:
    """Sum of the squared Lanczos polynomials at s: 1 over the most weight that the start
    vector can have on eigenvalues from s up."""
    pivot = s - alpha[0]
    square = total = pivot * pivot / beta2[1]
    for k in range(1, m):
        pivot = s - alpha[k] - beta2[k] / pivot
        square = smaller(square * pivot * pivot / beta2[k + 1], 1e200)
        total += square
    return total


@kernel
def _lanczos(form: LoopForm, packed: Packed, start: Array, work: Array, out: Array) -> None:
    mode = lanes.flush_denormals(out)
    n, most = packed.samples, work.shape[1] // form.width - 1
    alpha, beta2 = real_rows(form, work[0]), real_rows(form, work[1])
    for block in range(len(out)):
        old, v, w = vector(form, packed, 0), vector(form, packed, 1), vector(form, packed, 2)
        fill(form, old, start)
        # The vectors are left unnormalised: `size` and `old_size` are their squared norms.
        size = old_size = fill(form, v, start)
        estimate = real_splat(form, 0.0)
        sigma, due = estimate + np.nan, 8
        beta2[0] = estimate
        for k in range(most):
            alpha[k] = a = multiply(form, packed, block, v, w) / size
            multiply_adjoint(form, packed, block, w, w)
            scale = where(size > 0.0, 1.0 / sqrt(size), 0.0)
            back, old_size, size = sqrt(beta2[k] / old_size), size, real_splat(form, 0.0)
            for i in range(n):
                w[i] = following = (w[i] - v[i] * a) * scale - old[i] * back
                size += abs2(following)
            old, v, w = v, w, old
            beta2[k + 1] = size
            # A Krylov space that closes holds the answer, and cannot be taken further.
            closed = ~(size > 1e-26 * a * a) & ~(sigma >= 0.0) & (a < np.inf)
            if k + 1 >= due or k + 1 == most or anywhere(closed):
                due = k + 9 + k // 16
                estimate = _top_ritz(alpha, beta2, k + 1, larger(a, estimate))
                sure = _christoffel(alpha, beta2, k + 1, estimate * _MARGIN) > n / _UNLUCKY
                sigma = where(~(sigma >= 0.0) & (sure | closed) & (a < np.inf), estimate, sigma)
                if not anywhere(~(sigma >= 0.0) & (size < np.inf)):
                    break
        real_rows(form, out[block])[0] = sigma
    lanes.restore_mode(mode)


def lanczos_sigma(loops: Loops) -> Array:
    """The largest eigenvalue of F^H F, (batch,), to 5e-9; NaN where it did not settle."""
    form, packed = prepare(loops, 3, suits_fft(loops), loops.is_complex)
    start = np.random.default_rng(0).standard_normal(loops.samples * (1 + form.is_complex))
    work = lanes.scratch(lanes.REAL, 2, 4 * loops.samples + 200)
    out = lanes.scratch(lanes.REAL, len(packed.taps), 1)
    _lanczos(form, packed, start.view(complex if form.is_complex else float), work, out)
    return lanes.unpack(form, out, len(loops))[0]


@kernel
def _solve(form: LoopForm, packed: Packed, seed: Array, most: int, out: Array) -> None:
    """Conjugate gradients on the normal equations of (I - F) x = (I - Q) seed."""
    mode = lanes.flush_denormals(out)
    n, zero = packed.samples, real_splat(form, 0.0)
    x, r = vector(form, packed, 0), vector(form, packed, 1)
    p, w = vector(form, packed, 2), vector(form, packed, 3)
    for block in range(len(out)):
        norm = fill(form, p, seed)
        apply_filter(form, packed, block, p, w, False)
        goal = zero
        for i in range(n):
            r[i] = p[i] - w[i]
            x[i] = 0.0
            goal += abs2(r[i])
        left, goal, old = goal, goal * _SOLVED, zero + np.inf
        for _ in range(most):
            going = left > goal
            if not anywhere(going):
                break
            multiply_adjoint(form, packed, block, r, w)
            slope = size = left = zero
            for i in range(n):
                w[i] = r[i] - w[i]
                slope += abs2(w[i])
            turn = where(going, slope / old, 0.0)
            for i in range(n):
                p[i] = w[i] + p[i] * turn
            multiply(form, packed, block, p, w)
            for i in range(n):
                w[i] = p[i] - w[i]
                size += abs2(w[i])
            step, old = where(going, slope / size, 0.0), slope
            for i in range(n):
                x[i] = x[i] + p[i] * step
                r[i] = r[i] - w[i] * step
                left += abs2(r[i])
        size = zero
        for i in range(n):
            size += abs2(x[i])
        # A solution far larger than its right side means that I - F is all but singular.
        good = (left <= goal) & (size * _SOLVED <= goal * 1e10)
        real_rows(form, out[block])[0] = where(good, sqrt(size / norm), np.nan)
    lanes.restore_mode(mode)


def fixed_point_norm(loops: Loops, seed: Array, steps: int) -> Array:
    """norm((I - F)^-1 (I - Q) seed) / norm(seed), (batch,); NaN unless it settles in `steps`."""
    is_complex = loops.is_complex or np.iscomplexobj(seed)
    form, packed = prepare(loops, 4, suits_fft(loops), is_complex)
    out = lanes.scratch(lanes.REAL, len(packed.taps), 1)
    seed = np.array(seed, complex if is_complex else float)
    _solve(form, packed, seed, steps, out)
    return lanes.unpack(form, out, len(loops))[0]
