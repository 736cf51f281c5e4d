"""sigma by the fastest method that is right for each loop."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import EPS, UNITY, Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch, Loops
from ilckernels.sigma import dense, lanczos
from ilckernels.sigma.guesses import coarse_to_fine
from ilckernels.sigma.solvers import cheapest_first
from ilckernels.stages.rounding import measured_error

TOLERANCE = 1e-8
#: The share of the tolerance that goes to the width of the bracket round sigma.
WIDTH = 0.4
#: The share that goes to the margin of the Lanczos iteration.
_MARGIN = 0.5


#: Where Lanczos should be the cheaper, it gives up after the cost of this many proofs.
_PATIENCE = 2
_DENSE_UP_TO = 2000  # rows; the last resort would take too long and too much memory beyond
_ABSOLUTE_ERROR = 1e-13
_OVERFLOWING_TERMS = 1e70  # whose fourth power Lanczos cannot hold


class Sigma(NamedTuple):
    values: Array
    accuracy: AccuracyFlags


def _without_matrices(batch: Batch, backend: Backend, tolerance: float) -> Array:
    """Return sigma by the cheapest method, and where that fails by the others; else NaN."""
    loops, width, values = batch.loops, WIDTH * tolerance, np.full(batch.gains.size, np.nan)
    step_cost = lanczos.step_operations(loops)
    by_lanczos = step_cost * lanczos.usual_steps(loops)
    solvers = cheapest_first(batch, backend, _PATIENCE * by_lanczos)

    def by(method: Callable[[Array], Array]) -> None:
        if len(unsolved := np.flatnonzero(np.isnan(values))):
            values[unsolved] = method(unsolved)

    def iterating(unsolved: Array, cost: float = np.inf) -> Array:
        return lanczos.sigma(loops.take(unsolved), _MARGIN * tolerance, backend, cost / step_cost)

    if solvers and solvers[0].cost < by_lanczos:
        values[:] = coarse_to_fine(batch.gains, solvers.pop(0), width)
    if solvers:  # close eigenvalues at the top slow Lanczos down, but not a solver
        by(partial(iterating, cost=_PATIENCE * solvers[0].cost))
    for solver in solvers:
        by(partial(solver.afresh, width=width))
    by(iterating)
    return values


def sigma(batch: Batch, backend: Backend, tolerance: float = TOLERANCE) -> Sigma:
    """Return the largest eigenvalue of F^H F at each point, with its accuracy flags."""
    loops, values = batch.loops, _without_matrices(batch, backend, tolerance)
    unsolved = np.flatnonzero(np.isnan(values))
    if len(unsolved) and loops.samples * loops.channels <= _DENSE_UP_TO:
        values[unsolved] = dense.sigma(batch, unsolved, backend)

    values[np.isnan(values) & ~(loops.rounding.term_size < _OVERFLOWING_TERMS)] = np.inf
    return Sigma(values, _accuracy(loops, values, tolerance, backend))


def dense_sigma(batch: Batch, backend: Backend) -> Sigma:
    values = dense.sigma(batch, np.arange(batch.gains.size), backend)
    return Sigma(values, _accuracy(batch.loops, values, TOLERANCE, backend))


@np.errstate(all="ignore")
def _accuracy(loops: Loops, values: Array, tolerance: float, backend: Backend) -> AccuracyFlags:
    """Flag the values that rounding may have spoilt.

    An error in F moves sqrt(sigma) by no more than its norm.
    """

    def is_too_much(error: Array) -> Array:
        return ~(error * (2 * norm + error) <= tolerance * values + _ABSOLUTE_ERROR)

    norm, error = np.sqrt(values), EPS * loops.rounding.term_size
    suspects = np.flatnonzero(is_too_much(error) & np.isfinite(values))
    if len(suspects):
        f = loops.take(suspects).iteration
        error[suspects] = measured_error(f, loops.samples, loops.channels, len(suspects), backend)
    digits = is_too_much(error) | ~np.isfinite(values)
    has_overflowed = np.isinf(values) & ~AccuracyFlags.of_loss(loops.rounding.loss).verdict
    return AccuracyFlags(
        digits, digits & ~has_overflowed & ~(np.abs(norm - np.sqrt(UNITY)) > error)
    )
