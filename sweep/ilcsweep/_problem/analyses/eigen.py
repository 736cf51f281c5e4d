"""[eigen]: the largest eigenvalue of F^H F, and the spectral radius of F."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import field_validator

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import Array
from ilckernels.radius.analysis import DENSE_UP_TO, WORTH_SHARING, radius
from ilckernels.radius.bounds import CONVERGENT
from ilckernels.sigma import lanczos
from ilckernels.sigma.analysis import TOLERANCE, dense_sigma, sigma
from ilckernels.sigma.costs import OPERATIONS_A_SECOND, Workload
from ilckernels.sigma.solvers import ByDoubling, ByMatrices, cheapest_first
from ilckernels.span import reduced
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._problem import assess, variables
from ilcsweep._problem.analyses.base import (
    Analysis,
    Cost,
    Outcome,
    count_each,
    map_cost,
    product_cost,
)
from ilcsweep._problem.costs import size_of
from ilcsweep._problem.expressions.grid import Values
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.notes import Data
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.sharing import Sharing
from ilcsweep._problem.status import Status
from ilcsweep._problem.tables.fields import Constant, Table, validate

_LOOSEST = 0.5
#: For a verdict, a realisation's error is taken to be this many times the largest that was seen.
_ROOM = 100
#: Setting up the solvers takes about this long for each state of the loop.
_CALL_SECONDS_A_STATE = 0.008
#: A verdict takes about so many products on average, at any N.
_VERDICT_PRODUCTS = 100
_SNAPSHOT_BYTES_A_ROW = 500
_FLOOR_ROUNDING = 1e-6
#: The bytes for each entry of a matrix that is decomposed.
_MATRIX_BYTES = 120
_WITHOUT_RHO = (
    'rho will take most of this run. eigen.radius = "verdict" gives the same regions without it, '
    "many times faster."
)


class _Options(Table):
    method: Literal["auto", "dense"] = "auto"
    radius: Any = True
    tolerance: Constant = TOLERANCE

    @field_validator("radius")
    @classmethod
    def _known(cls, radius: Any) -> Any:
        if not isinstance(radius, bool) and not (isinstance(radius, str) and radius == "verdict"):
            raise SweepError(f'is {shown(radius)}, but must be true, false or "verdict".')
        return radius

    @field_validator("tolerance")
    @classmethod
    def _within_reach(cls, tolerance: float) -> float:
        if not TOLERANCE <= tolerance <= _LOOSEST:
            raise SweepError(f"is {tolerance:g}, but must be from {TOLERANCE:g} to {_LOOSEST:g}.")
        return tolerance


@np.errstate(invalid="ignore")
def _accuracy_of_realisation(error: Array, squared_rate: Array) -> AccuracyFlags:
    """Judge sigma, or rho^2, given the relative `error` of the loop's realisation."""
    error, rate = error.ravel(), np.sqrt(squared_rate)
    digits = AccuracyFlags.of_loss(error).digits
    return AccuracyFlags(digits, digits & ~(np.abs(rate - 1) > _ROOM * error * (1 + rate)))


class Eigen(Analysis):
    VARIABLES = variables.EIGEN
    memory_advice = (
        'Set eigen.radius = "verdict" and eigen.method = "auto", or lower trial.samples.'
    )

    def __init__(self, table: object, loop: Loop, axes: Values, data: Data) -> None:
        self._loop = loop
        sharing = Sharing(loop)
        self._gains = math.prod(len(axes[name]) for name in sharing.names - sharing.unit_loop_names)
        self._unit_loops = math.prod(len(axes[name]) for name in sharing.unit_loop_names)
        self._set_up(validate(_Options, table, "eigen"))

    def only(self, variable: str) -> Analysis:
        radius = {"sigma": False, "region": "verdict"}.get(variable, self.options.radius)
        lighter = copy.copy(self)
        lighter._set_up(self.options.model_copy(update={"radius": radius}))
        return lighter

    def _set_up(self, options: _Options) -> None:
        self.options, loop = options, self._loop
        self.settings = options.model_dump(exclude_defaults=True)
        self.keep(rho=options.radius is True, region=options.radius)
        of_sigma = self.variables["sigma"]
        accuracy = replace(of_sigma.accuracy, relative=options.tolerance)
        self.variables = {**self.variables, "sigma": replace(of_sigma, accuracy=accuracy)}
        loop.needs_trial("eigen")
        if loop.span:
            self.cost, self.saving = map_cost(loop, _VERDICT_PRODUCTS), None
            return
        n = loop.longest * max(loop.inputs, loop.outputs)
        of_rho = self._cost_of_rho(loop, n)
        self.cost = self._cost_of_sigma(loop, n) + of_rho
        self.saving = (of_rho, _WITHOUT_RHO) if options.radius is True else None

    def _cost_of_sigma(self, loop: Loop, n: int) -> Cost:
        """Estimate the cost of sigma, by the method that the solver is likely to choose."""
        parts, product, states = (
            2 if loop.is_complex else 1,
            product_cost(loop),
            size_of(loop).states,
        )
        operations, channels = product.point_seconds * OPERATIONS_A_SECOND, n // loop.longest
        sizes = loop.longest, loop.most_padding, channels, states, operations, loop.is_complex
        work = Workload(*sizes, self._unit_loops, self._unit_loops * self._gains, loop.varies)
        method = ByMatrices if self.options.method == "dense" else cheapest_first(work)[0]
        call, unit_loop, point = (part / OPERATIONS_A_SECOND for part in method.cost(work))
        return Cost(
            unit_loop_seconds=unit_loop,
            point_seconds=point,
            call_seconds=call + _CALL_SECONDS_A_STATE * min(states, 40),
            unit_loop_bytes=600 * states**2 * parts if method is ByDoubling else 0,
            point_bytes=product.point_bytes + 200 + 16 * parts * min(n, 10_000) * (states > 8),
            fixed_bytes=48 * n * n * parts + 1e8 if method is ByMatrices else product.fixed_bytes,
        )

    def _cost_of_rho(self, loop: Loop, n: int) -> Cost:
        """Estimate the cost of rho, from figures fitted to timings.

        A triangular F has rho on its diagonal.
        """
        if not (self.options.radius and loop.looks_ahead):
            return Cost()
        parts = 2 if loop.is_complex else 1
        rows = n if self.options.radius is True else min(n, DENSE_UP_TO)
        products = 30 * n if self.options.radius is True else _VERDICT_PRODUCTS
        shared, each = 0.0, product_cost(loop).point_seconds * products + 1e-4
        if self.options.radius is True and not loop.is_filtered and self._gains >= WORTH_SHARING:
            shared, each = (3e-9 * rows**3 + 1e-6 * rows**2 + 1e-3) * parts**2, 0.0
        snapshots = _SNAPSHOT_BYTES_A_ROW * n
        # Few verdicts fall back on a decomposition, and seldom on several workers at once.
        matrices = _MATRIX_BYTES * n * n * (1 if self.options.radius is True else 0.1 * (rows == n))
        return Cost(shared, each, fixed_bytes=(matrices + snapshots + 2e7) * parts)

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        options = self.options
        for unit_loops, whole in operators.batches:
            batch, backend = reduced(whole), outcome.backend_for("sigma")
            if options.method == "dense":
                norms = dense_sigma(batch, backend)
            else:
                norms = sigma(batch, backend, options.tolerance)
            outcome.put("sigma", unit_loops, norms.values)
            outcome.flagged.append((Status.sigma_doubtful, unit_loops, norms.accuracy))
            misrealised = _accuracy_of_realisation(
                operators.realisation_error[unit_loops], norms.values
            )
            outcome.flagged.append((Status.sigma_doubtful, unit_loops, misrealised))
            if not options.radius:
                continue
            monotonic = assess.passes(norms.values)
            rho = radius(
                batch, None if options.radius is True else ~monotonic, outcome.backend_for("rho")
            )
            inexact = undecided = ~rho.is_decided() & ~monotonic
            if options.radius is True:
                inexact = undecided | ~rho.is_accurate()
            converges = (rho.upper < CONVERGENT) | (rho.estimate < CONVERGENT)
            outcome.put("rho", unit_loops, rho.estimate)
            outcome.put("region", unit_loops, assess.region(norms.values, converges))
            outcome.flagged.append(
                (Status.rho_doubtful, unit_loops, AccuracyFlags(inexact, undecided))
            )
            misrealised = _accuracy_of_realisation(
                operators.realisation_error[unit_loops], rho.estimate**2
            )
            misrealised = misrealised._replace(verdict=misrealised.verdict & ~monotonic)
            outcome.flagged.append((Status.rho_doubtful, unit_loops, misrealised))

    def counts(self, values: Mapping[str, Array]) -> Mapping[str, int]:
        verdict = assess.assess(values)
        tests = {"sigma_pass": verdict.safe}
        if "region" in values:
            tests |= {"transient": verdict.transient, "not_convergent": verdict.divergent}
        if "z_monotonic" in values:
            passes_z = values["z_monotonic"] == 1
            tests |= {"z_only": passes_z & ~verdict.safe, "sigma_only": verdict.safe & ~passes_z}
            whole_law_passes = assess.passes(values["z_peak"][..., -1])
            tests["sigma_only_by_lower_p"] = tests["sigma_only"] & whole_law_passes
        return count_each(**tests)


class SigmaFloor(Analysis):
    """A lower bound on sigma from a few steps of Lanczos iteration, for a fraction of its cost.

    It stands as `sigma`, and shows most settings that are not safe to be so.
    """

    _STEPS = 16

    def __init__(self, loop: Loop) -> None:
        self.variables = {"sigma": variables.EIGEN["sigma"]}
        self.cost = map_cost(loop, 2 * self._STEPS) + Cost(point_seconds=1e-5)

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        for unit_loops, whole in operators.batches:
            batch, backend = reduced(whole), outcome.backend_for("sigma")
            floor = lanczos.guess(batch.loops, self._STEPS, 0.0, backend, batch.peak_theta).sigma
            # Its rounding must not carry a sigma of exactly 1 across the threshold.
            outcome.put("sigma", unit_loops, floor * (1 - _FLOOR_ROUNDING))
