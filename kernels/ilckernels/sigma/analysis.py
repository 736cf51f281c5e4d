"""sigma by the fastest method that is right for each loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import EPS, UNITY, Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch, Loops
from ilckernels.sigma import dense
from ilckernels.sigma.costs import Workload
from ilckernels.sigma.solvers import ByLanczos, Solver, cheapest_first
from ilckernels.stages.rounding import measured_error

TOLERANCE = 1e-8
#: A method gives up after so many times the cost of the next cheapest.
_PATIENCE = 2
#: Once the verdict is known, Lanczos spends at most so many operations on a point's last digits.
_LAST_DIGITS_OPERATIONS = 4e9
_ABSOLUTE_ERROR = 1e-13
_OVERFLOWING_TERMS = 1e70  # whose fourth power Lanczos cannot hold


class Sigma(NamedTuple):
    values: Array
    accuracy: AccuracyFlags


def solve(first: Solver) -> Array:
    """Return sigma by one method, and where that fails by the next cheapest; else NaN."""
    gains, solver, tried = first.batch.gains, first, list[type[Solver]]()
    values, unsolved = np.full(gains.size, np.nan), np.arange(gains.size)
    while True:
        work = solver.work
        tried.append(type(solver))
        others = [method for method in cheapest_first(work) if method not in tried]
        budget = _PATIENCE * others[0].cost(work).total(work) / work.points if others else np.inf
        if _is_decided(*solver.bounds[:, unsolved]).all():
            budget = min(budget, _LAST_DIGITS_OPERATIONS)
        values[unsolved] = solver.solve(unsolved, budget)
        unsolved = np.flatnonzero(np.isnan(values))
        if not len(unsolved) or (isinstance(solver, ByLanczos) and not others):
            return values
        unit_loops = len(np.unique(unsolved // gains.shape[1]))
        work = work._replace(unit_loops=unit_loops, points=len(unsolved))
        # The last resort is the Lanczos iteration again, with nothing to give way to.
        method = next((method for method in cheapest_first(work) if method not in tried), ByLanczos)
        solver = method(first.batch, work, first.tolerance, first.backend, first.bounds)


def _is_decided(low: Array, high: Array) -> Array:
    return (low > 0) & (high < np.inf) & ((low > UNITY) | (high <= UNITY))


def sigma(batch: Batch, backend: Backend, tolerance: float = TOLERANCE) -> Sigma:
    """Return the largest eigenvalue of F^H F at each point, with its accuracy flags.

    Where no method reaches the tolerance, but the bounds lie on one side of 1, the lower bound is
    given, and its digits are flagged.
    """
    method = next(iter(cheapest_first(Workload.of(batch))), ByLanczos)
    loops, solver = batch.loops, method.for_batch(batch, tolerance, backend)
    values = solve(solver)
    is_rough = np.isnan(values) & _is_decided(*solver.bounds)
    values[is_rough] = solver.bounds[0, is_rough]
    values[np.isnan(values) & ~(loops.rounding.term_size < _OVERFLOWING_TERMS)] = np.inf
    digits, verdict = _accuracy(loops, values, tolerance, backend)
    return Sigma(values, AccuracyFlags(digits | is_rough, verdict))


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
