"""Well-scaled coordinates for a loop's equations, with no state that is not needed.

An inverse law all but cancels the plant, so the state stays close to a subspace, and is very costly
off it. A quadratic form in such coordinates loses twice as many digits as a product does. Here each
long segment gets input-normal coordinates instead, x = T z, where T T^H is the covariance of the
state when the unknowns are white. T comes from QR factors, so that nothing is squared. Directions
that the rest of the trial cannot see are then dropped, which is balanced truncation.

The matrices are (gains, unit loop, ...), for the least and the greatest gain of each unit-gain
loop. They are linear in the gain, and all its values share the coordinates.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.sigma.segments import TIED, Segment, alternating

#: Noise of this share of each state's size keeps T regular.
_THINNEST = 1e-9
#: The size that is given to a state that is never reached.
_UNREACHED = 1e-100
#: The Hankel singular value below which a state is dropped.
_UNSEEN = 1e-13
#: Off the circle, so as to miss its poles.
_TRIED_AT = 1.001 * np.exp(1j * np.geomspace(1e-3, 3, 7))


def _factor(*columns: Array) -> Array:
    """Return the upper triangular T with T T^H = X X^H, for X the columns side by side."""
    flipped = hermitian(np.concatenate(columns, axis=-1)[..., ::-1, :])
    upper: Any = np.linalg.qr(flipped, mode="r")
    return hermitian(upper)[..., ::-1, ::-1]


def _reached(segment: Segment, entry: Array) -> Array:
    """Return the factor T of a segment's state covariance, given the columns of `entry` that lead
    into it."""
    b, a = np.split(segment.dynamics, [len(segment.kinds)], axis=-1)
    driving, powers = np.concatenate([*entry, *b], axis=-1), [a.mean(axis=0)]
    rough = driving @ hermitian(driving)
    for _ in range(segment.length.bit_length()):
        rough = rough + (added := powers[-1] @ rough @ hermitian(powers[-1]))
        if (np.abs(added) <= _THINNEST * np.abs(rough)).all():
            break
        powers.append(powers[-1] @ powers[-1])
    if len(a) > 1:  # what the gain adds to the dynamics counts as more noise
        values, vectors = np.linalg.eigh(_usable((a[1] - a[0]) @ rough @ hermitian(a[1] - a[0])))
        driving = np.concatenate([driving, vectors * np.sqrt(np.abs(values))[:, None]], axis=-1)
    sizes = np.sqrt(np.abs(np.diagonal(rough, axis1=1, axis2=2)))
    basis = _factor(driving, (_THINNEST * sizes + _UNREACHED)[..., None] * np.eye(segment.states))
    for power in powers[:-1]:
        basis = _factor(basis, power @ basis)
    return basis


def _usable(matrices: Array) -> Array:
    """Replace the entries that are not finite by 0.

    LAPACK refuses a whole batch for one that has overflowed. Its loop fails later, by itself.
    """
    return np.where(np.isfinite(matrices), matrices, 0)


def _outputs(segment: Segment) -> Array:
    """Return the columns along which a step's share of the form sees its state.

    Each of its products is given factors of one size.
    """
    sizes = [
        np.linalg.norm(factor, axis=-1, keepdims=True) + _UNREACHED
        for factor in (segment.left, segment.right)
    ]
    share = np.sqrt(sizes[1] / sizes[0])
    rows = np.concatenate([segment.left * share, segment.right / share], axis=-2)
    return hermitian(rows[..., len(segment.kinds) :])


def _seen(segment: Segment, after: Array) -> Array:
    """Return the columns along which a whole segment, and the columns `after` it, see its state."""
    back = hermitian(segment.dynamics[..., len(segment.kinds) :])
    if segment.length == 1:
        return np.concatenate([_outputs(segment), back @ after], axis=-1)
    seen = np.concatenate([_outputs(segment), after], axis=-1)
    for _ in range(segment.length.bit_length()):
        seen = np.concatenate([seen, back @ seen], axis=-1)
        seen, back = _factor(seen) if seen.shape[-1] > segment.states else seen, back @ back
        if not (np.abs(back) > _UNSEEN).any():
            break
    return seen


def _with_sized_unknowns(segments: list[Segment]) -> list[Segment]:
    """Scale the constrained unknowns to how large they are when the free ones are 1."""
    segment = max(
        segments, key=lambda segment: segment.length * len(segment.without_idle_pairs().kinds)
    )
    count, tied = len(segment.kinds), int((segment.kinds == TIED).sum())
    if not tied:
        return segments
    (b, a), sizes = (
        np.split(segment.dynamics, [count], axis=-1),
        np.ones(segment.dynamics.shape[1::2]),
    )

    def response(z: complex) -> Array:
        state = np.linalg.solve(z * np.eye(segment.states) - a, b)
        left, right = (
            factor[..., :count] + factor[..., count:] @ state
            for factor in (segment.left, segment.right)
        )
        form = _usable(hermitian(left) @ right + hermitian(right) @ left)
        tying = form[..., :tied, :tied] + _UNREACHED * np.eye(tied)
        return np.abs(np.linalg.solve(tying, form[..., :tied, tied:]))

    largest = np.max(list(map(response, _TRIED_AT)), axis=(0, 1, 4))
    sizes[:, :tied] = np.where(largest > 0, largest, 1)
    return [unscaled.map(lambda m: m * sizes[:, None]) for unscaled in segments]


def _change_basis(
    segments: list[Segment], k: int, basis: Array, into: Callable[[Array], Array]
) -> None:
    """Change the coordinates of long segment k, and of the steps into it and out of it."""
    for index in (k, k + 1):
        segments[index] = segments[index].in_basis(basis)
    for index in (k - 1, k):
        segments[index] = segments[index]._replace(dynamics=into(segments[index].dynamics))


def normalised(segments: list[Segment]) -> list[Segment]:
    """Return the same form as `alternating` segments, in input-normal coordinates."""
    segments = alternating(_with_sized_unknowns(segments))
    for k in range(1, len(segments), 2):
        basis = _reached(segments[k], segments[k - 1].dynamics)
        _change_basis(segments, k, basis, functools.partial(np.linalg.solve, basis))
    return segments


def in_one_basis(segments: list[Segment], is_apart: Array, growth: Array) -> list[Segment]:
    """Return the segments in coordinates that suit them all, and that mix no state which `is_apart`
    with one that is not.

    Each state is also multiplied by its `growth` in every step.
    """
    segments = _with_sized_unknowns(segments)
    reached = [segments[0].dynamics[0, ..., :0]]
    for segment in segments:
        reached.append(_reached(segment, reached[-1][None]))
    basis = _factor(*reached) * (is_apart[:, None] == is_apart)
    segments = [
        segment._replace(dynamics=growth[:, None] * segment.dynamics).in_basis(basis)
        for segment in segments
    ]
    return [
        segment._replace(dynamics=np.linalg.solve(basis, segment.dynamics)) for segment in segments
    ]


def truncated(segments: list[Segment]) -> tuple[list[Segment], Array]:
    """Drop states from normalised segments by balanced truncation.

    Returns the segments, and for each unit-gain loop the usual bound on the error in F, which is
    twice the sum of the Hankel singular values dropped.
    """
    segments, error = list(segments), np.zeros(segments[0].dynamics.shape[1])
    after = segments[-1].dynamics[..., :0]
    for k in reversed(range(1, len(segments), 2)):
        seen = _seen(segments[k], _seen(segments[k + 1], after))
        directions, sizes, _ = np.linalg.svd(_usable(np.concatenate(seen, axis=-1)), False)
        kept = max(int((sizes > _UNSEEN).sum(axis=1).max()), 1)
        error += 2 * sizes[:, kept:].sum(axis=1)
        error[~np.isfinite(seen).all(axis=(0, 2, 3))] = np.inf
        back = hermitian(directions[..., :kept])
        _change_basis(segments, k, hermitian(back), functools.partial(np.matmul, back))
        after = back @ seen
    return segments, error
