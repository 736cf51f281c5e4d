"""rho from high powers of F, which take only O(N) products.

After many products a vector holds little but the outermost eigenvectors, and a few snapshots of it
give those by least squares. The same with F^H gives the left ones, and the two together bound the
error to first order. All lengths are measured in a diagonal scaling x[i] 2^(slope i) that evens out
the left and the right eigenvector, in which the eigenvalue is well conditioned. Each round starts
afresh, at random under the last round's scaling, so that no eigenvalue further out can stay hidden.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.radius import jensen
from ilckernels.radius.bounds import Bounds
from ilckernels.radius.saddle import Saddles
from ilckernels.radius.snapshots import MOST_BITS, Round, Snapshots, in_parts, places
from ilckernels.sigma.lanczos import product_operations
from ilckernels.stages import Stage
from ilckernels.stages.products import product

GROWTH = 2.4  # of the products, from each round to the next
_USUALLY_TO_COME = 4  # times its own products, after a round that has decided nothing
_LANES = 4  # so many loops take no longer than one
_EVEN_BITS = 10  # by which a start may be away from its scaling, at the ends
#: A first-order bound on the error is trusted if it is below this share of the eigenvalue.
FIRST_ORDER = 1e-6
#: Up to this share it is widened, since a wave that is still crossing the trial can pass for an
#: eigenvector.
_ROUGH = 3e-3
#: The factor by which such a bound is widened.
_WIDENING = 30
_PACKET_ROUNDS = (Round(16, 5, 4), Round(90, 7, 10), Round(300, 9, 30))


def even_slope(right: Snapshots, left: Snapshots, place: Array) -> Array:
    lean = (left.profile() - right.profile()) / 2
    known = np.isfinite(lean)
    centred = known * (place - (known @ place / known.sum(axis=1))[:, None])
    slope = (centred * np.where(known, lean, 0)).sum(axis=1) / (centred**2).sum(axis=1)
    steepest = MOST_BITS / max(place.max(), 1)
    return np.clip(np.nan_to_num(slope), -steepest, steepest)


def _times(loops: Loops, f: Stage, x: Array, scaling: Array) -> Array:
    """Return F x, with both vectors under the scaling."""
    signal = (x / scaling).reshape(len(x), loops.samples, -1)
    parts = (product(f, part, len(x), loops.channels) for part in (signal.real, signal.imag))
    return (next(parts) + 1j * next(parts)).reshape(x.shape) * scaling


def eigenvalue(
    loops: Loops, right: Snapshots, left: Snapshots, scaling: Array
) -> tuple[Array, Array]:
    """Return the outermost eigenvalue, and a bound on its error."""
    f, x, y = loops.iteration, right.outermost(scaling), left.outermost(1 / scaling)
    if not np.iscomplexobj(right.vectors):  # either of a conjugate pair may have come up
        is_other = np.abs((y * x).sum(axis=1)) > np.abs(np.vecdot(y, x))
        y = np.where(is_other[:, None], y.conj(), y)
    fx = _times(loops, f, x, scaling)
    fy = _times(loops, f.adjoint(), y, 1 / scaling)
    overlap = np.vecdot(y, x)
    value = (np.vecdot(y, fx) / overlap)[:, None]
    residuals = np.linalg.norm([fx - value * x, fy - value.conj() * y], axis=2)
    return value[:, 0], residuals.max(axis=0) / np.abs(overlap)


def _widened(value: Array, error: Array) -> Array:
    """Return a first-order bound on an eigenvalue's error, widened as far as it can be trusted."""
    size = np.abs(value)
    return np.select(
        [error < FIRST_ORDER * size, error < _ROUGH * size], [error, _WIDENING * error], np.inf
    )


@np.errstate(all="ignore")
def from_packets(loops: Loops, tips: Saddles, backend: Backend) -> Bounds:
    """Bound rho from below by a few powers of the wave packets at the tips of some bands.

    Under its scaling, such a packet is already close to both eigenvectors.
    """
    bounds, place = Bounds.unknown(len(loops)), places(loops)
    for plan in _PACKET_ROUNDS:
        if 2 * plan.products * product_operations(loops) > jensen.operations(loops) / 2:
            break
        hopeful = ~bounds.is_decided() & (np.abs(tips.slope) * place.max() < MOST_BITS)
        for part in in_parts(np.flatnonzero(hopeful), loops, plan, backend):
            chosen, scaling = loops.take(part), np.exp2(tips.slope[part, None] * place)
            f, packets = chosen.iteration, loops.wave_packets(tips.theta[part])
            right = Snapshots.of(chosen, f, packets / scaling, plan, backend)
            left = Snapshots.of(chosen, f.adjoint(), packets * scaling, plan, backend)
            value, error = eigenvalue(chosen, right, left, scaling)
            bounds.estimate[part] = np.abs(value)
            bounds.lower[part] = np.fmax(np.abs(value) - _widened(value, error), 0)
    return bounds


@np.errstate(all="ignore")
def _one_round(
    loops: Loops, slope: Array, plan: Round, backend: Backend, verdict: bool
) -> tuple[Bounds, Array]:
    """Run one round of powers. Returns the bounds, and the slope for the next round."""
    place = places(loops)
    start = np.random.default_rng(list(plan)).normal(size=(2, len(place)))
    scaling = np.exp2(slope[:, None] * place)
    right = Snapshots.of(loops, loops.iteration, start[0] / scaling, plan, backend)
    left = Snapshots.of(loops, loops.iteration.adjoint(), start[1] * scaling, plan, backend)
    better = even_slope(right, left, place)
    value, error = eigenvalue(loops, right, left, np.exp2(better[:, None] * place))
    size, error = np.abs(value), _widened(value, error)
    was_even = np.abs(better - slope) * place.max() < _EVEN_BITS
    upper = np.fmin(np.where(was_even, size + error, np.inf), right.ceiling(scaling, plan))
    bounds = Bounds(size, np.fmax(size - error, 0), upper)
    to_come = _USUALLY_TO_COME * plan.products * (2 * product_operations(loops))
    if verdict and jensen.operations(loops) < to_come:
        undecided = np.flatnonzero(~bounds.is_decided())
        least = jensen.lower_bound(loops.take(undecided), value[undecided], better[undecided])
        bounds.lower[undecided] = np.maximum(bounds.lower[undecided], least)
    return bounds, better


def search(
    loops: Loops,
    rounds: list[Round],
    verdict: bool,
    slope: Array,
    backend: Backend,
    max_products: float,
) -> Bounds:
    """Bound rho by rounds of powers.

    Each loop takes part in the rounds until its bounds are accurate, or give the `verdict`, or a
    round would cost it the `max_products` products. `slope` is the first scaling's.
    """
    bounds, unsolved, slope = Bounds.unknown(len(loops)), np.arange(len(loops)), slope.copy()
    for plan in rounds:
        for part in in_parts(unsolved, loops, plan, backend):
            of_part, slope[part] = _one_round(loops.take(part), slope[part], plan, backend, verdict)
            bounds.update(part, of_part)
        unsolved = np.flatnonzero(~bounds.suffice(verdict))
        if GROWTH * plan.products * max(len(unsolved), _LANES) > max_products * len(unsolved):
            break
    return bounds
