"""rho by the cheapest route that each loop's structure allows."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch, Loops
from ilckernels.radius import powers, shrinking
from ilckernels.radius.bounds import Bounds
from ilckernels.radius.similarity import certify
from ilckernels.radius.snapshots import Round
from ilckernels.sigma.lanczos import product_operations

#: A verdict does not fall back on a decomposition beyond this many rows.
DENSE_UP_TO = 2000
#: With no filter, this many gains of one unit-gain loop cost as much by powers as their one
#: decomposition.
WORTH_SHARING = 8
#: The same number of gains, where only the verdict is wanted.
_WORTH_SHARING_A_VERDICT = 50
_WORTH_SHRINKING = 250  # samples; in a shorter trial the first round of powers costs as little
#: The cost of rho by LAPACK over N^3, at the speed of a product's operations.
_LAPACK_OPERATIONS = 60
#: The same for a verdict, which seldom needs a second decomposition.
_LAPACK_VERDICT_OPERATIONS = 20
_FIRST_SNAPSHOTS = 5
_MOST_SNAPSHOTS = 25
_MOST_PRODUCTS = 200_000


def _of_diagonal(loops: Loops) -> Array:
    """Return rho, if F is block triangular and time-invariant."""
    blocks = [loops.diagonal()]
    if loops.skip and loops.of_input:  # where nothing is learnt, the filter acts alone
        blocks.append(loops.dense(loops.filter @ loops.memory, samples=1))
    values = (b[:, 0] if b.shape[1] == 1 else np.linalg.eigvals(np.nan_to_num(b)) for b in blocks)
    return np.max([np.abs(eigenvalues).max(axis=1) for eigenvalues in values], axis=0)


def _unfiltered(unit_loop: Loops, gains: Array, verdict: bool) -> Bounds:
    """Bound rho at several gains of a loop with no filter.

    The eigenvalues of F are 1 - g eig(P L), so one decomposition serves all the gains.
    """
    rows = unit_loop.mapped_rows
    bounds = certify(unit_loop.dense(unit_loop.correction)[0, rows, rows], 1.0, -gains, verdict)
    return Bounds(*(np.where(gains == 0, 1.0, values) for values in bounds))


def _by_lapack(batch: Batch, points: Array, bounds: Bounds, verdict: bool) -> None:
    unit_loops, count = batch.unit_loops, batch.gains.shape[1]
    if unit_loops.is_filtered:
        for point, (f, _) in zip(points, batch.matrices(points), strict=True):
            bounds.update(np.array([point]), certify(f, 0.0, np.ones(1), verdict))
        return
    for s in np.unique(points // count):
        members = points[points // count == s]
        bounds.update(
            members,
            _unfiltered(unit_loops.take(np.array([s])), batch.gains.ravel()[members], verdict),
        )


def _rounds(loops: Loops) -> list[Round]:
    """Plan ever longer rounds of powers, for as long as one costs less than a decomposition."""
    order = loops.samples * loops.channels
    max_products = max(
        _LAPACK_OPERATIONS * min(order, DENSE_UP_TO) ** 3 / (2 * product_operations(loops)),
        8 * order,
    )
    rounds, products = [Round(order, _FIRST_SNAPSHOTS, 3)], 3 * order
    while products <= min(max_products, _MOST_PRODUCTS):
        count = min(9 + 4 * len(rounds), _MOST_SNAPSHOTS, order + 1)
        rounds.append(Round(products // 2, count, products // (2 * count) | 1))
        products = int(products * powers.GROWTH)
    return rounds


def radius(batch: Batch, undecided: Array | None = None, backend: Backend | None = None) -> Bounds:
    """Return rho and its bounds, for each point.

    If a mask of points is given, they are found only there, and only so closely as to say whether
    rho < 1.
    """
    loops, count, backend = batch.loops, batch.gains.shape[1], backend or Backend()
    backend.used.add("cpu")  # which judges the powers, wherever they are made
    verdict = undecided is not None
    bounds = Bounds(*np.tile(_of_diagonal(loops), (3, 1)))
    is_open = loops.looks_ahead() | (not loops.is_time_invariant)
    is_open &= True if undecided is None else undecided
    if not is_open.any():  # the others are triangular
        return bounds
    bounds.update(is_open, Bounds.unknown(int(is_open.sum())))
    slope = np.zeros(len(loops))
    if verdict and loops.samples >= _WORTH_SHRINKING:
        proven, slope[is_open] = shrinking.search(loops.take(np.flatnonzero(is_open)), backend)
        bounds.update(is_open, proven)
        is_open &= ~bounds.suffice(verdict)
    may_decompose = not verdict or loops.samples * loops.channels <= DENSE_UP_TO
    by_powers = is_open
    if may_decompose and not loops.is_filtered:
        worth_sharing = _WORTH_SHARING_A_VERDICT if verdict else WORTH_SHARING
        by_powers = is_open & (is_open.reshape(-1, count).sum(axis=1) < worth_sharing).repeat(count)
    if by_powers.any():
        iterated = loops.take(np.flatnonzero(by_powers))
        max_products = np.inf
        if verdict and may_decompose:
            max_products = (
                _LAPACK_VERDICT_OPERATIONS
                * (loops.samples * loops.channels) ** 3
                / (2 * product_operations(loops))
            )
        by_rounds = powers.search(
            iterated, _rounds(iterated), verdict, slope[by_powers], backend, max_products
        )
        bounds.update(by_powers, by_rounds)
    if may_decompose:
        _by_lapack(batch, np.flatnonzero(is_open & ~bounds.suffice(verdict)), bounds, verdict)
    return bounds
