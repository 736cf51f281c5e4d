"""Well-scaled coordinates for a loop's equations, with no state that is not needed.

An inverse law all but cancels the plant, so the state stays close to a subspace, and is very costly
off it. A quadratic form in such coordinates loses twice as many digits as a product does. Here each
long run gets input-normal coordinates instead, x = T z, where T T^H is the covariance of the state
when the unknowns are white. T comes from QR factors, so that nothing is squared. Directions that
the rest of the trial cannot see are then dropped, which is balanced truncation.

The matrices are (gains, shapes, ...), for the least and the greatest gain of each shape. They are
linear in the gain, and all its values share the coordinates.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.sigma.runs import TIED, Run, alternating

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


def _reached(run: Run, entry: Array) -> Array:
    """Return the factor T of a run's state covariance, given the columns of `entry` that lead into
    it."""
    b, a = np.split(run.dynamics, [len(run.kinds)], axis=-1)
    driving, powers = np.concatenate([*entry, *b], axis=-1), [a.mean(axis=0)]
    rough = driving @ hermitian(driving)
    for _ in range(run.length.bit_length()):
        rough = rough + (added := powers[-1] @ rough @ hermitian(powers[-1]))
        if (np.abs(added) <= _THINNEST * np.abs(rough)).all():
            break
        powers.append(powers[-1] @ powers[-1])
    if len(a) > 1:  # what the gain adds to the dynamics counts as more noise
        values, vectors = np.linalg.eigh(_usable((a[1] - a[0]) @ rough @ hermitian(a[1] - a[0])))
        driving = np.concatenate([driving, vectors * np.sqrt(np.abs(values))[:, None]], axis=-1)
    sizes = np.sqrt(np.abs(np.diagonal(rough, axis1=1, axis2=2)))
    basis = _factor(driving, (_THINNEST * sizes + _UNREACHED)[..., None] * np.eye(run.states))
    for power in powers[:-1]:
        basis = _factor(basis, power @ basis)
    return basis


def _usable(matrices: Array) -> Array:
    """Replace the entries that are not finite by 0.

    LAPACK refuses a whole batch for one that has overflowed. Its loop fails later, by itself.
    """
    return np.where(np.isfinite(matrices), matrices, 0)


def _outputs(run: Run) -> Array:
    """Return the columns along which a step's share of the form sees its state.

    Each of its products is given factors of one size.
    """
    sizes = [
        np.linalg.norm(factor, axis=-1, keepdims=True) + _UNREACHED
        for factor in (run.left, run.right)
    ]
    share = np.sqrt(sizes[1] / sizes[0])
    rows = np.concatenate([run.left * share, run.right / share], axis=-2)
    return hermitian(rows[..., len(run.kinds) :])


def _seen(run: Run, after: Array) -> Array:
    """Return the columns along which a whole run, and the columns `after` it, see its state."""
    back = hermitian(run.dynamics[..., len(run.kinds) :])
    if run.length == 1:
        return np.concatenate([_outputs(run), back @ after], axis=-1)
    seen = np.concatenate([_outputs(run), after], axis=-1)
    for _ in range(run.length.bit_length()):
        seen = np.concatenate([seen, back @ seen], axis=-1)
        seen, back = _factor(seen) if seen.shape[-1] > run.states else seen, back @ back
        if not (np.abs(back) > _UNSEEN).any():
            break
    return seen


def _with_sized_unknowns(runs: list[Run]) -> list[Run]:
    """Scale the constrained unknowns to how large they are when the free ones are 1."""
    run = max(runs, key=lambda run: run.length * len(run.without_idle_pairs().kinds))
    count, tied = len(run.kinds), int((run.kinds == TIED).sum())
    if not tied:
        return runs
    (b, a), sizes = np.split(run.dynamics, [count], axis=-1), np.ones(run.dynamics.shape[1::2])

    def response(z: complex) -> Array:
        state = np.linalg.solve(z * np.eye(run.states) - a, b)
        left, right = (
            factor[..., :count] + factor[..., count:] @ state for factor in (run.left, run.right)
        )
        form = _usable(hermitian(left) @ right + hermitian(right) @ left)
        tying = form[..., :tied, :tied] + _UNREACHED * np.eye(tied)
        return np.abs(np.linalg.solve(tying, form[..., :tied, tied:]))

    largest = np.max(list(map(response, _TRIED_AT)), axis=(0, 1, 4))
    sizes[:, :tied] = np.where(largest > 0, largest, 1)
    return [unscaled.map(lambda m: m * sizes[:, None]) for unscaled in runs]


def _change_basis(runs: list[Run], k: int, basis: Array, into: Callable[[Array], Array]) -> None:
    """Change the coordinates of long run k, and of the steps into it and out of it."""
    for index in (k, k + 1):
        runs[index] = runs[index].in_basis(basis)
    for index in (k - 1, k):
        runs[index] = runs[index]._replace(dynamics=into(runs[index].dynamics))


def normalised(runs: list[Run]) -> list[Run]:
    """Return the same form as `alternating` runs, in input-normal coordinates."""
    runs = alternating(_with_sized_unknowns(runs))
    for k in range(1, len(runs), 2):
        basis = _reached(runs[k], runs[k - 1].dynamics)
        _change_basis(runs, k, basis, functools.partial(np.linalg.solve, basis))
    return runs


def in_one_basis(runs: list[Run], is_apart: Array, growth: Array) -> list[Run]:
    """Return the runs in coordinates that suit them all, and that mix no state which `is_apart`
    with one that is not.

    Each state is also multiplied by its `growth` in every step.
    """
    runs = _with_sized_unknowns(runs)
    reached = [runs[0].dynamics[0, ..., :0]]
    for run in runs:
        reached.append(_reached(run, reached[-1][None]))
    basis = _factor(*reached) * (is_apart[:, None] == is_apart)
    runs = [run._replace(dynamics=growth[:, None] * run.dynamics).in_basis(basis) for run in runs]
    return [run._replace(dynamics=np.linalg.solve(basis, run.dynamics)) for run in runs]


def truncated(runs: list[Run]) -> tuple[list[Run], Array]:
    """Drop states from normalised runs by balanced truncation.

    Returns the runs, and for each shape the usual bound on the error in F, which is twice the sum
    of the Hankel singular values dropped.
    """
    runs, error = list(runs), np.zeros(runs[0].dynamics.shape[1])
    after = runs[-1].dynamics[..., :0]
    for k in reversed(range(1, len(runs), 2)):
        seen = _seen(runs[k], _seen(runs[k + 1], after))
        directions, sizes, _ = np.linalg.svd(_usable(np.concatenate(seen, axis=-1)), False)
        kept = max(int((sizes > _UNSEEN).sum(axis=1).max()), 1)
        error += 2 * sizes[:, kept:].sum(axis=1)
        error[~np.isfinite(seen).all(axis=(0, 2, 3))] = np.inf
        back = hermitian(directions[..., :kept])
        _change_basis(runs, k, hermitian(back), functools.partial(np.matmul, back))
        after = back @ seen
    return runs, error
