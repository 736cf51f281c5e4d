"""Cheap proofs of the side of 1 on which rho lies, from some dozens of products at any N.

Let y be a unit left eigenvector, whose eigenvalue is e. For any polynomial p, and under any
scaling,

    abs(p(F) x) >= abs(p(e)) abs(y^H x)

and for a random x the last factor is all but surely over MISS. So if p(F) x is below MISS times the
least abs(p) outside the unit circle, no eigenvalue lies there. p is a power, which shrinks the bulk
of the spectrum, times a few roots, which take out the eigenvalues that the trial's ends leave.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.radius.bounds import Bounds
from ilckernels.radius.powers import FIRST_ORDER, eigenvalue, even_slope
from ilckernels.radius.snapshots import MOST_BITS, Round, Snapshots, in_parts, places
from ilckernels.sigma.lanczos import MISS

_SPREADING = Round(16, 1, 1)  # of an impulse
_SLOPES = np.geomspace(0.002, 2, 16)  # bits a sample
#: A slope is taken only if it lowers the growth over those trials by more bits than this.
_WORTH_A_SLOPE = 1.0
_ROUNDS = (Round(24, 7, 4), Round(60, 7, 10), Round(160, 7, 27))
#: A point usually takes as long as this many steps of the Lanczos iteration.
USUAL_STEPS = 80
#: Below 1 by enough to be a verdict.
_RADIUS = 1 - 1e-9


def _flattest(loops: Loops, backend: Backend) -> Array:
    """Return the slope of the scaling in which an impulse in the middle of the trial grows least.

    A wave that grows as it travels, and then leaves the trial, shrinks in a diagonal scaling that
    falls its way.
    """
    place = places(loops)
    steepest = MOST_BITS / max(place.max(), 1)
    slopes = np.minimum(_SLOPES, steepest)
    slopes = np.concatenate([[0], slopes, -slopes])
    impulse = (place == place[len(place) // 2])[None].astype(float)
    spread = Snapshots.of(loops, loops.iteration, impulse, _SPREADING, backend).vectors[:, 0]
    growth = np.log2(np.abs(spread) ** 2 @ np.exp2(2 * np.outer(place, slopes))) / 2
    growth[:, 0] -= _WORTH_A_SLOPE
    return slopes[np.nan_to_num(growth, nan=np.inf).argmin(axis=1)]


def _one_round(loops: Loops, slope: Array, plan: Round, backend: Backend) -> Bounds:
    place, bounds = places(loops), Bounds.unknown(len(loops))
    start = np.random.default_rng(list(plan)).normal(size=(2, len(place)))
    scaling = np.exp2(slope[:, None] * place)
    right = Snapshots.of(loops, loops.iteration, start[0] / scaling, plan, backend)
    roots, log_size = right.fit(scaling)
    least = np.log2(np.maximum(_RADIUS**plan.stride - np.abs(roots), 0)).sum(axis=1)
    is_inside = log_size < least + np.log2(MISS * _RADIUS**plan.lead)
    bounds.upper[:] = np.fmin(right.ceiling(scaling, plan), np.where(is_inside, _RADIUS, np.inf))
    # One eigenvalue outside is enough, whether or not it is the outermost.
    suspects = np.flatnonzero(~bounds.is_decided() & (np.abs(roots) > 1).any(axis=1))
    if len(suspects):
        loops, right = loops.take(suspects), Snapshots(*(part[suspects] for part in right))
        left = Snapshots.of(
            loops, loops.iteration.adjoint(), start[1] * scaling[suspects], plan, backend
        )
        scaling = np.exp2(even_slope(right, left, place)[:, None] * place)
        value, error = eigenvalue(loops, right, left, scaling)
        size = np.abs(value)
        bounds.lower[suspects] = np.where(error < FIRST_ORDER * size, size - error, 0)
    return bounds._replace(estimate=np.where(bounds.upper < 1, bounds.upper, bounds.lower))


@np.errstate(all="ignore")
def search(loops: Loops, backend: Backend) -> tuple[Bounds, Array]:
    """Return bounds on rho, which may decide nothing, and the slope of a diagonal scaling that
    suits each loop."""
    bounds, undecided, slope = (
        Bounds.unknown(len(loops)),
        np.arange(len(loops)),
        np.zeros(len(loops)),
    )
    for part in in_parts(undecided, loops, _SPREADING, backend):
        slope[part] = _flattest(loops.take(part), backend)
    for plan in _ROUNDS:
        for part in in_parts(undecided, loops, plan, backend):
            bounds.update(part, _one_round(loops.take(part), slope[part], plan, backend))
        undecided = np.flatnonzero(~bounds.is_decided())
    return bounds, slope
