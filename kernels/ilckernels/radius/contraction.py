"""A proof that rho < 1, in O(log N): under some diagonal scaling, F is a contraction.

rho is at most the norm of D F D^-1 for any diagonal D, and one inertia test by doubling shows
whether that norm is below 1. The scaling that suits the tip of a band makes it about as small as
the tip. A gentler one does less harm at the trial's ends, so several are tried.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch, Loops
from ilckernels.radius.bounds import Bounds
from ilckernels.sigma.costs import Workload
from ilckernels.sigma.doubling import InertiaTest
from ilckernels.sigma.segments import Outline
from ilckernels.sigma.solvers import ByDoubling

#: The shares of the saddle point's slope that are tried, in turn.
_SHARES = (0.5, 0.2, 1.0, 0.05)
#: The norm must be below 1 by this much, half of which is for the states that are dropped.
_MARGIN = 2e-7
_USUAL_TRIES = 2


def operations(work: Workload) -> float:
    """Estimate the cost of one point's proof."""
    if not ByDoubling.applies(work):
        return np.inf
    cost = ByDoubling.cost(work)
    return _USUAL_TRIES * (cost.batch / work.points + cost.unit_loop + ByDoubling.test_cost(work))


@np.errstate(all="ignore")
def search(loops: Loops, slope: Array, backend: Backend) -> Bounds:
    """Return bounds on rho that are below 1 wherever a scaling near `slope` shows it."""
    bounds, outline = Bounds.unknown(len(loops)), Outline.of(loops)
    for share in _SHARES:
        undecided = np.flatnonzero(~bounds.is_decided())
        if outline is None or not len(undecided):
            break
        ones, tried = np.ones(len(undecided)), share * slope[undecided]
        test = InertiaTest(Batch(loops.take(undecided), ones[:, None]), outline, backend, tried)
        # The equations give F x some steps late, and so scaled that many times more.
        lateness = np.exp2(tried * (outline.edges[-1] - loops.samples))
        above = test(np.arange(len(ones)), ((1 - _MARGIN) * lateness) ** 2, ones).above
        proven = undecided[(above == 0) & (test.error < _MARGIN / 2 * lateness)]
        bounds.upper[proven] = bounds.estimate[proven] = 1 - _MARGIN / 2
    return bounds
