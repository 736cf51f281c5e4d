"""rho by the cheapest route that each loop's structure allows."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch, Loops
from ilckernels.radius import contraction, jensen, powers, shrinking
from ilckernels.radius.bounds import Bounds
from ilckernels.radius.saddle import saddles
from ilckernels.radius.similarity import certify
from ilckernels.radius.snapshots import MOST_BITS, Round
from ilckernels.sigma.costs import Workload
from ilckernels.sigma.lanczos import product_operations
from ilckernels.sigma.solvers import cheapest_first
from ilckernels.stages import Recursion, Taps
from ilckernels.stages.products import product
from ilckernels.tracing.arguments import parts_of, transform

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
#: A wave packet can show that a tip lies outside the unit circle if it does so by this much.
_CLEARLY_OUTSIDE = 1e-3
#: A verdict is not pursued for a tip this near the unit circle, if that would cost too much.
_TOO_NEAR_ONE = 1e-4
#: Too much is so many times the cost of the point's sigma.
_PATIENCE = 10
#: Such a point takes at least the cost of so many first rounds of powers.
_ROUNDS_NEAR_ONE = 10
_FIRST_SNAPSHOTS = 5
_MOST_SNAPSHOTS = 25
_MOST_PRODUCTS = 200_000


def _diagonal_blocks(loops: Loops) -> Array:
    """Return the blocks on the diagonal of a block triangular F, (batch, blocks, rows, columns)."""
    if not all(part.is_time_invariant for part in parts_of(loops.iteration, Recursion)):
        direct = transform(loops.iteration, Recursion | Taps, lambda stage: stage.feedthrough())
        units = np.eye(loops.channels)[:, None, None].repeat(loops.samples, axis=2)
        return np.stack([product(direct, x, len(loops), loops.channels) for x in units], axis=3)
    blocks = [loops.diagonal()]
    if loops.skip and loops.of_input:  # where nothing is learnt, the filter acts alone
        blocks.append(loops.dense(loops.filter @ loops.memory, samples=1))
    return np.stack(blocks, axis=1)


def _of_diagonal(loops: Loops) -> Array:
    """Return rho, if F is block triangular."""
    blocks = _diagonal_blocks(loops)
    values = blocks[..., 0] if loops.channels == 1 else np.linalg.eigvals(np.nan_to_num(blocks))
    return np.abs(values).max(axis=(1, 2))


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
        unit_loop, is_member = unit_loops.take(np.array([s])), points // count == s
        gains = batch.gains.ravel()[points[is_member]]
        bounds.update(points[is_member], _unfiltered(unit_loop, gains, verdict))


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


def _near_the_tip(batch: Batch, points: Array, bounds: Bounds, backend: Backend) -> Array:
    """Decide what can be decided cheaply at some points, from the tips of their bands.

    Returns for each point of the batch a slope that suits it. It is NaN for a point that is not
    worth deciding, since its tip is all but on the unit circle.
    """
    loops, work, tips = batch.loops, Workload.of(batch), saddles(batch, points)
    size, slope = np.abs(tips.value), np.zeros(len(batch.loops))
    first_round = 2 * work.rows * work.lanczos_step

    def undecided(wanted: Array) -> Array:
        return np.flatnonzero(wanted & ~bounds.is_decided()[points])

    if len(chosen := undecided(size > 1 + _CLEARLY_OUTSIDE)):
        chosen_loops = loops.take(points[chosen])
        bounds.update(points[chosen], powers.from_packets(chosen_loops, tips.take(chosen), backend))

    def by_contraction(rival: float) -> None:
        chosen = undecided((size < 1) & is_untried)
        if len(chosen) and contraction.operations(work._replace(points=len(chosen))) < rival:
            proven = contraction.search(loops.take(points[chosen]), tips.slope[chosen], backend)
            bounds.update(points[chosen], proven)
            is_untried[chosen] = False

    is_untried = np.ones(len(points), bool)
    by_contraction(shrinking.USUAL_STEPS * work.lanczos_step)
    # Where the tip lies outside, or so near the circle, nothing shrinks in a few products.
    if len(chosen := undecided(~(size > 1 - _TOO_NEAR_ONE))):
        proven, slope[points[chosen]] = shrinking.search(loops.take(points[chosen]), backend)
        bounds.update(points[chosen], proven)
    by_contraction(2 * first_round)
    chosen = undecided(size > 1)
    if len(chosen) and jensen.operations(loops) < 8 * first_round:
        lower = jensen.lower_bound(
            loops.take(points[chosen]), tips.value[chosen], tips.slope[chosen]
        )
        bounds.update(points[chosen], Bounds(size[chosen], lower, np.full(len(chosen), np.inf)))
    steepest = MOST_BITS / max(loops.samples / 2, 1)
    slope[points] = np.where(size > 1, np.clip(tips.slope, -steepest, steepest), slope[points])
    sigma_cost = min((kind.cost(work).point for kind in cheapest_first(work)), default=np.inf)
    if _ROUNDS_NEAR_ONE * first_round > _PATIENCE * sigma_cost:
        chosen = undecided(np.abs(size - 1) < _TOO_NEAR_ONE)
        slope[points[chosen]], bounds.estimate[points[chosen]] = np.nan, size[chosen]
    return slope


def radius(batch: Batch, undecided: Array | None = None, backend: Backend | None = None) -> Bounds:
    """Return rho and its bounds, for each point.

    If a mask of points is given, they are found only there, and only so closely as to say whether
    rho < 1.
    """
    loops, count, backend = batch.loops, batch.gains.shape[1], backend or Backend()
    backend.used.add("cpu")  # which judges the powers, wherever they are made
    verdict = undecided is not None
    is_open = loops.looks_ahead()
    bounds = Bounds.unknown(len(loops))
    if not is_open.all():
        bounds = Bounds(*np.tile(_of_diagonal(loops), (3, 1)))
    is_open = is_open & (True if undecided is None else undecided)
    if not is_open.any():  # the others are triangular
        return bounds
    bounds.update(is_open, Bounds.unknown(int(is_open.sum())))
    slope = np.zeros(len(loops))
    if verdict and loops.samples >= _WORTH_SHRINKING:
        slope = _near_the_tip(batch, np.flatnonzero(is_open), bounds, backend)
        is_open &= ~bounds.is_decided() & ~np.isnan(slope)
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
