"""The norm of the fixed point (I - F)^-1 (I - Q R) d, over that of the seed d."""

from __future__ import annotations

import numpy as np
from scipy.linalg import get_lapack_funcs

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch, Loops
from ilckernels.stages import IDENTITY, Stage
from ilckernels.stages.products import given, prepared
from ilckernels.stages.signals import Trial, Workspace
from ilckernels.tracing.arguments import Count, PointData
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import abs2, sqrt, where

_SOLVED = 1e-26  # the squared relative residual at which the fixed point is accepted
_STALLED = 1e-3  # above which, after a quarter of the steps, LU is the quicker way
#: A solution this many times its right side means that I - F is all but singular.
_LARGEST_SOLUTION = 1e5
#: So does a reciprocal condition number below this.
_NEARLY_SINGULAR = 1e-10
#: Below this one, no digit is sure.
_SINGULAR = 1e-14
_DENSE_UP_TO = 4000  # rows
_MOST_STEPS = 20_000  # where there is no dense solve to fall back on


def _fixed_point(
    code: Code, out: Rows, trial: Trial, a: Stage, adjoint: Stage, source: Stage, seed: Rows,
    channels: int, max_steps: Whole, patience: Whole,
) -> None:  # fmt: skip
    """Solve a x = source seed, by conjugate gradients on the normal equations."""
    space = Workspace(code, trial)
    x, r, p, w = (space.vector(channels) for _ in range(4))
    norm = space.assign(p, given(seed, channels))
    right = space.assign(r, source.apply(space, p))
    for i in space.entries(x):
        x.rows[i] = 0
    v = code.variables(left=right, old_slope=np.inf, size=0.0)
    for k in code.repeat(max_steps, patience):
        is_stalled = (code.real(k) > code.real(patience)) & (v.left > right * _STALLED)
        going = (v.left > right * _SOLVED) & ~is_stalled
        code.leave_unless(going)
        slope = space.assign(w, adjoint.apply(space, r))
        turn = where(going, slope / v.old_slope, 0.0)
        for i in space.entries(p):
            p.rows[i] = w.rows[i] + p.rows[i] * turn
        step = where(going, slope / space.assign(w, a.apply(space, p)), 0.0)
        v.old_slope, v.left = slope, 0.0
        for i in space.entries(x):
            x.rows[i] += p.rows[i] * step
            r.rows[i] = rest = r.rows[i] - w.rows[i] * step
            v.left += abs2(rest)
    for i in space.entries(x):
        v.size += abs2(x.rows[i])
    is_sound = (v.left <= right * _SOLVED) & (v.size <= right * _LARGEST_SOLUTION**2)
    out[0] = where(is_sound, sqrt(v.size / norm), np.nan)


def _iteratively(loops: Loops, seed: Array, max_steps: int, backend: Backend) -> Array:
    a, source = IDENTITY - loops.iteration, IDENTITY - loops.cropped(loops.filter @ loops.memory)
    arguments = (
        a,
        a.adjoint(),
        source,
        PointData(seed[None]),
        loops.channels,
        Count(max_steps),
        Count(max_steps // 4 if len(seed) <= _DENSE_UP_TO else max_steps),
    )
    (norms,) = backend.run(
        _fixed_point, len(loops), 1, *prepared(loops.samples, *arguments, fft=True)
    )
    return norms


def _by_lu(f: Array, kept: Array, seed: Array) -> tuple[float, float]:
    """Find one point's residual by LU factorisation, with the reciprocal condition number of I -
    F."""
    matrix, right = np.eye(len(f)) - f, seed - kept @ seed
    size = np.abs(matrix).sum(axis=0).max()
    if not np.isfinite(size):
        return np.nan, 0.0
    solve, condition = get_lapack_funcs(("gesv", "gecon"), (matrix, right))
    factors, _, solution, singular = solve(matrix, right, overwrite_a=True)
    if singular:
        return np.inf, 0.0
    return float(np.linalg.norm(solution) / np.linalg.norm(seed)), condition(factors, size)[0]


def residual(
    batch: Batch, seed: Array, backend: Backend, often_singular: bool
) -> tuple[Array, AccuracyFlags]:
    """Return the residual at each point, and its accuracy flags.

    Conjugate gradients would not notice that I - F is singular where the equation can still be met,
    so they are spared loops that often are.
    """
    seed, order = seed / np.abs(seed).max(), len(seed)
    max_steps = 100 + order // 2 if order <= _DENSE_UP_TO else _MOST_STEPS
    norms = _iteratively(batch.loops, seed, 0 if often_singular else max_steps, backend)
    conditions = np.where(np.isnan(norms), 0.0, 1.0)
    unsolved = np.flatnonzero(np.isnan(norms) & (order <= _DENSE_UP_TO))
    for point, matrices in zip(unsolved, batch.matrices(unsolved), strict=True):
        with np.errstate(all="ignore"):
            norms[point], conditions[point] = _by_lu(*matrices, seed)
    return norms, AccuracyFlags(conditions < _NEARLY_SINGULAR, conditions < _SINGULAR)
