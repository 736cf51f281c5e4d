"""sigma by the fastest method that is right for each loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.arrays import EPS, UNITY, Array
from ilckernels.backends import Backend
from ilckernels.doubt import Doubt
from ilckernels.loops import Batch, Loops
from ilckernels.sigma import dense, lanczos, riccati
from ilckernels.sigma.guesses import coarse_to_fine
from ilckernels.stages.rounding import measured_error

TOLERANCE = 1e-8
#: The shares of the tolerance that go to the bracket's width, and to Lanczos's margin.
_WIDTH, _MARGIN = 0.4, 0.5


class _Guessing(NamedTuple):
    """How much a guess at sigma is worth."""

    probes: int  # Lanczos may spend the cost of so many on it
    widths: int  # one from the neighbours is kept if its spread is within so many of a bracket's


_FOR_SMALL_LOOPS = _Guessing(probes=4, widths=1000)
_FOR_LARGE_LOOPS = _Guessing(probes=10, widths=64)
#: The steps that Lanczos takes on its own, over N, and the probes that the recursion takes.
_USUAL_STEPS, _USUAL_PROBES = 0.7, 5
#: Where Lanczos should be the cheaper, it gives up after the cost of this many probes.
_PATIENCE = 2 * _USUAL_PROBES
#: A guess this rough takes Lanczos about so many steps, and as a floor it saves a probe.
_ROUGH, _STEPS_IF_ROUGH = 1e-5, 12
_DENSE_UP_TO = 2000  # rows; the last resort would take too long and too much memory beyond
_ABSOLUTE_ERROR = 1e-13
_OVERFLOWING_TERMS = 1e70  # whose fourth power Lanczos cannot hold


class Sigma(NamedTuple):
    values: Array
    doubt: Doubt


class _Prover:
    """Guesses sigma, by Lanczos where no better guess is given, and proves it by the recursion."""

    def __init__(self, loops: Loops, backend: Backend) -> None:
        self.loops, self.backend = loops, backend
        self.steps_a_probe = riccati.probe_operations(loops) / lanczos.step_operations(loops)
        order = loops.samples * loops.channels
        probes, self.vague = _FOR_SMALL_LOOPS if loops.is_small else _FOR_LARGE_LOOPS
        self.steps = int(min(probes * self.steps_a_probe, 2 * order)) + 4
        self.pays = _USUAL_PROBES * self.steps_a_probe < _USUAL_STEPS * order + 100

    def __call__(self, points: Array, estimate: Array, spread: Array, width: float) -> Array:
        loops, floor = self.loops.take(points), np.zeros(len(points))
        # Two probes, half a width to either side, close a bracket; from a floor, one does.
        spread = np.maximum(spread, 0.49 * width)
        is_vague = ~(spread < width * self.vague)
        floor_is_cheap = width > _ROUGH and self.steps_a_probe > _STEPS_IF_ROUGH
        vague = np.flatnonzero(is_vague | floor_is_cheap)
        if len(vague):
            found = lanczos.guess(loops.take(vague), self.steps, width / 4, self.backend)
            likely = np.where(found.is_done, 0, np.fmin(8 * found.change, 1))
            floor[vague] = estimate[vague] = found.sigma
            spread[vague] = np.maximum(likely, 0.98 * width)
        alike = np.flatnonzero(estimate > 0)
        alike = alike[np.argsort(spread[alike], kind="stable")]
        guess = riccati.Guess(floor[alike], estimate[alike], spread[alike])
        low, high = riccati.bracket(loops.take(alike), guess, width, self.backend)
        sigma = np.full(len(points), np.nan)
        is_floor = (low == guess.floor) & (guess.spread < width) & (high < np.inf)
        best = np.where(is_floor, low, low / 2 + high / 2)
        sigma[alike] = np.where((low <= 1) & (high >= 1) & ~is_floor, 1.0, best)
        return sigma


def _by_the_cheaper(batch: Batch, backend: Backend, tolerance: float) -> Array:
    """sigma of loops that suit both the recursion and Lanczos; NaN where it was not reached."""
    prove, width = _Prover(batch.loops, backend), _WIDTH * tolerance
    if prove.pays:
        # A GPU is kept busier by all the points at once than by one level at a time.
        gains = batch.gains if backend.name == "cpu" else batch.gains.reshape(-1, 1)
        return coarse_to_fine(gains, prove, width)
    budget = _PATIENCE * prove.steps_a_probe
    values = lanczos.sigma(batch.loops, _MARGIN * tolerance, backend.cpu, budget)
    # Close eigenvalues at the top slow Lanczos down, but not the recursion.
    slow = np.flatnonzero(np.isnan(values))
    if len(slow):
        values[slow] = prove(slow, np.zeros(len(slow)), np.full(len(slow), np.inf), width)
    return values


def sigma(batch: Batch, backend: Backend, tolerance: float = TOLERANCE) -> Sigma:
    """Of each point."""
    loops, values = batch.loops, np.full(batch.gains.size, np.nan)
    if riccati.suits(loops):
        values = _by_the_cheaper(batch, backend, tolerance)
    left = np.flatnonzero(np.isnan(values))
    if len(left):
        values[left] = lanczos.sigma(loops.take(left), _MARGIN * tolerance, backend.cpu)
    left = np.flatnonzero(np.isnan(values))
    if len(left) and loops.samples * loops.channels <= _DENSE_UP_TO:
        values[left] = dense.sigma(batch, left, backend)

    values[np.isnan(values) & ~(loops.rounding.term_size < _OVERFLOWING_TERMS)] = np.inf
    return Sigma(values, _doubt(loops, values, tolerance))


def dense_sigma(batch: Batch, backend: Backend) -> Sigma:
    values = dense.sigma(batch, np.arange(batch.gains.size), backend)
    return Sigma(values, _doubt(batch.loops, values, TOLERANCE))


@np.errstate(all="ignore")
def _doubt(loops: Loops, values: Array, tolerance: float) -> Doubt:
    """An error in F moves sqrt(sigma) by no more than its norm."""

    def is_too_much(error: Array) -> Array:
        return ~(error * (2 * norm + error) <= tolerance * values + _ABSOLUTE_ERROR)

    norm, error = np.sqrt(values), EPS * loops.rounding.term_size
    suspects = np.flatnonzero(is_too_much(error) & np.isfinite(values))
    if len(suspects):
        f = loops.take(suspects).iteration
        error[suspects] = measured_error(f, loops.samples, loops.channels, len(suspects))
    digits = is_too_much(error) | ~np.isfinite(values)
    has_overflowed = np.isinf(values) & ~Doubt.of_loss(loops.rounding.loss).verdict
    return Doubt(digits, digits & ~has_overflowed & ~(np.abs(norm - np.sqrt(UNITY)) > error))
