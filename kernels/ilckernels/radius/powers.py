"""rho from high powers of F, which take only O(N) products.

After many products a vector holds little but the outermost eigenvectors, and a few snapshots of it
give those by least squares. The same with F^H gives the left ones, and the two together bound the
error to first order. All lengths are measured in a frame x[i] 2^(slope i) that evens out the left
and the right eigenvector, in which the eigenvalue is well conditioned. Each round starts afresh, at
random in the last round's frame, so that no eigenvalue further out can stay hidden.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.radius.bounds import Bounds
from ilckernels.sigma.lanczos import MISS
from ilckernels.stages import Stage
from ilckernels.stages.products import given, prepared, product
from ilckernels.stages.signals import Trial, Workspace
from ilckernels.tracing.arguments import Count, PointData
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import where

_DRIFT = 64.0  # bits by which the sum of squares may leave 1 before x is rescaled
_INDEPENDENT = 1e-13  # the least part of a snapshot that counts as new
_MOST_BITS = 400  # by which a frame may scale either end of the trial
_EVEN_BITS = 10  # by which a start may be out of its frame, at the ends
_VALUES_AT_ONCE = 1 << 19
#: A first-order bound is trusted below the first share of the eigenvalue. Up to the second it is
#: widened, since a wave that is still crossing the trial can pass for an eigenvector.
_FIRST_ORDER, _ROUGH, _ROOM = 1e-6, 3e-3, 30


class Round(NamedTuple):
    """So many products before the first snapshot; then so many snapshots, `stride` apart."""

    lead: int
    count: int  # type: ignore[assignment]
    stride: int

    @property
    def products(self) -> int:
        return self.lead + (self.count - 1) * self.stride


def _powers(
    code: Code, out: Rows, trial: Trial, f: Stage, start: Rows, channels: int, lead: Whole,
    count: Whole, stride: Whole,
) -> None:  # fmt: skip
    """The power of two that has been taken out of each snapshot, and then the snapshots."""
    space = Workspace(code, trial)
    vectors = space.ring(channels, 2)
    kept = Rows(out.memory, trial.is_complex, count)
    space.assign(vectors(lead * 0), given(start, channels))
    v = code.variables(bits=0.0)
    for k in code.range(count):
        stop = lead + k * stride
        for n in code.range((stop - stride) * k.at_most(1), stop):
            x = vectors(n + 1)
            total = space.assign(x, f.apply(space, vectors(n)))
            exponent = where((total > 0.0) & (total < np.inf), total.frexp()[1], 0.0)
            with code.when(abs(exponent) > _DRIFT):
                shift = (0.5 * exponent).call("floor")
                scale, v.bits = (-shift).call("exp2"), v.bits + shift
                for i in space.entries(x):
                    x.rows[i] = x.rows[i] * scale
        out[k], x = v.bits, vectors(stop)
        for i in space.entries(x):
            kept[k * space.samples * channels + i] = x.rows[i]


class _Snapshots(NamedTuple):
    """The iterates are vectors[:, k] 2^bits[:, k]."""

    vectors: Array
    bits: Array

    @classmethod
    def of(cls, loops: Loops, f: Stage, start: Array, plan: Round) -> _Snapshots:
        counts = map(Count, plan)
        arguments = prepared(loops.samples, f, PointData(start), loops.channels, *counts)
        kind = np.dtype(complex if arguments[0].is_complex else float)
        size = plan.count * (1 + start.shape[1] * kind.itemsize // 8)
        rows = Backend().run(_powers, len(loops), size, *arguments)
        vectors = np.ascontiguousarray(rows[plan.count :].T).view(kind)
        return cls(vectors.reshape(len(loops), plan.count, -1), rows[: plan.count].T)

    def profile(self) -> Array:
        """log2 of the size of each entry, over the last snapshots."""
        sizes = np.abs(self.vectors[:, -4:])
        return np.log2((sizes / sizes.max(axis=2, keepdims=True)).max(axis=1))

    def outermost(self, frame: Array) -> Array:
        """The unit eigenvector, in the frame, of the map from one snapshot to the next."""
        x = self.vectors * frame[:, None]
        sizes = np.linalg.norm(x, axis=2)
        logs = self.bits + np.log2(sizes)
        steps = np.diff(logs)
        growth = np.nan_to_num(np.exp2(steps - steps[:, -1:]), posinf=0)
        x = np.nan_to_num(x / sizes[..., None])
        r: Any = np.linalg.qr(x.swapaxes(1, 2), mode="r")
        u, s, vh = np.linalg.svd(r[:, :, :-1], full_matrices=False)
        weights = hermitian(vh) * np.where(s > _INDEPENDENT, 1 / s, 0)[:, None]
        values, vectors = np.linalg.eig(hermitian(u) @ (r[:, :, 1:] * growth[:, None]) @ weights)
        top = np.take_along_axis(vectors, np.abs(values).argmax(axis=1)[:, None, None], 2)
        mixture = (growth[..., None] * (weights @ top)).swapaxes(1, 2)
        found = (mixture.real @ x[:, 1:] + 1j * (mixture.imag @ x[:, 1:]))[:, 0]
        return found / np.linalg.norm(found, axis=1, keepdims=True)


def _slope(right: _Snapshots, left: _Snapshots, place: Array) -> Array:
    lean = (left.profile() - right.profile()) / 2
    known = np.isfinite(lean)
    centred = known * (place - (known @ place / known.sum(axis=1))[:, None])
    slope = (centred * np.where(known, lean, 0)).sum(axis=1) / (centred**2).sum(axis=1)
    steepest = _MOST_BITS / max(place.max(), 1)
    return np.clip(np.nan_to_num(slope), -steepest, steepest)


def _times(loops: Loops, f: Stage, x: Array, frame: Array) -> Array:
    """F x, both in the frame."""
    signal = (x / frame).reshape(len(x), loops.samples, -1)
    parts = (product(f, part, len(x), loops.channels) for part in (signal.real, signal.imag))
    return (next(parts) + 1j * next(parts)).reshape(x.shape) * frame


def _eigenvalue(
    loops: Loops, right: _Snapshots, left: _Snapshots, frame: Array
) -> tuple[Array, Array]:
    """The outermost eigenvalue's size, and a bound on its error."""
    f, x, y = loops.iteration, right.outermost(frame), left.outermost(1 / frame)
    if not np.iscomplexobj(right.vectors):  # either of a conjugate pair may have come up
        is_other = np.abs((y * x).sum(axis=1)) > np.abs(np.vecdot(y, x))
        y = np.where(is_other[:, None], y.conj(), y)
    fx = _times(loops, f, x, frame)
    fy = _times(loops, f.adjoint(), y, 1 / frame)
    overlap = np.vecdot(y, x)
    value = (np.vecdot(y, fx) / overlap)[:, None]
    residuals = np.linalg.norm([fx - value * x, fy - value.conj() * y], axis=2)
    return np.abs(value[:, 0]), residuals.max(axis=0) / np.abs(overlap)


@np.errstate(all="ignore")
def _one_round(loops: Loops, slope: Array, plan: Round) -> tuple[Bounds, Array]:
    """The bounds, and the slope for the next round."""
    place = (np.arange(loops.samples) - (loops.samples - 1) / 2).repeat(loops.channels)
    start = np.random.default_rng(list(plan)).normal(size=(2, len(place)))
    frame = np.exp2(slope[:, None] * place)
    right = _Snapshots.of(loops, loops.iteration, start[0] / frame, plan)
    # Whatever the frame, abs(F^k x) >= rho^k abs(y^H x), and the last is all but surely over MISS.
    bits = right.bits[:, -1] + np.log2(np.linalg.norm(right.vectors[:, -1] * frame, axis=1) / MISS)
    ceiling = np.exp2(bits / plan.products)
    left = _Snapshots.of(loops, loops.iteration.adjoint(), start[1] * frame, plan)
    better = _slope(right, left, place)
    size, error = _eigenvalue(loops, right, left, np.exp2(better[:, None] * place))
    error = np.select(
        [error < _FIRST_ORDER * size, error < _ROUGH * size], [error, _ROOM * error], np.inf
    )
    was_even = np.abs(better - slope) * place.max() < _EVEN_BITS
    upper = np.fmin(
        np.where(was_even, size + error, np.inf), np.where(ceiling > 0, ceiling, np.inf)
    )
    return Bounds(size, np.fmax(size - error, 0), upper), better


def search(loops: Loops, rounds: list[Round], suffices: Callable[[Bounds], Array]) -> Bounds:
    """Each loop takes part in the rounds until its bounds suffice."""
    bounds, slope = Bounds.unknown(len(loops)), np.zeros(len(loops))
    left = np.arange(len(loops))
    for plan in rounds:
        size = max(_VALUES_AT_ONCE // (plan.count * loops.samples * loops.channels) // 8, 1) * 8
        for start in range(0, len(left), size):
            some = left[start : start + size]
            found, slope[some] = _one_round(loops.take(some), slope[some], plan)
            bounds.update(some, found)
        left = np.flatnonzero(~suffices(bounds))
    return bounds
