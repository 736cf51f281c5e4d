"""[eigen]: the largest eigenvalue of F^H F, and the spectral radius of F."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from pydantic import StrictBool

from ilckernels.arrays import UNITY, Array
from ilckernels.radius.analysis import radius
from ilckernels.sigma.analysis import dense_sigma, sigma
from ilckernels.sigma.riccati import MOST_STATES
from ilcsweep._analyses.base import Analysis, Cost, Outcome, Variable, product_cost
from ilcsweep._data.records import Notes
from ilcsweep._model.grid import Values
from ilcsweep._model.loop import Loop
from ilcsweep._model.points import Points
from ilcsweep._spec.fields import Table, validate
from ilcsweep._status import Status

_CONVERGENT = 1 - 1e-12


class _Options(Table):
    method: Literal["auto", "dense"] = "auto"
    radius: StrictBool = True


class Eigen(Analysis):
    VARIABLES: ClassVar = {
        "sigma": Variable("largest eigenvalue of F^H F"),
        "rho": Variable("spectral radius of F"),
        "region": Variable("0 not convergent, 1 transient growth, 2 monotonic", dtype="int8"),
    }
    memory_advice = 'Set eigen.radius = false and eigen.method = "auto", or lower trial.samples.'

    def __init__(self, table: object, loop: Loop, axes: Values, folder: Path, notes: Notes) -> None:
        options = self.options = validate(_Options, table, "eigen")
        self.settings = options.model_dump(exclude_defaults=True)
        self.keep(rho=options.radius, region=options.radius)
        self.coordinates = {}
        self.cost = self._cost(loop, loop.needs_trial("eigen"))

    def _cost(self, loop: Loop, n: int) -> Cost:
        """Its figures are fitted to timings."""
        parts, product, states = 2 if loop.is_complex else 1, product_cost(loop), loop.size.states
        cost = Cost(point_bytes=product.point_bytes + 200, fixed_bytes=product.fixed_bytes)
        if self.options.method == "dense":
            seconds = (1e-10 * n**3 + 6e-8 * n**2) * parts**2
            cost += Cost(point_seconds=seconds, fixed_bytes=48 * n * n * parts + 1e8)
        elif states <= MOST_STATES:
            cost += Cost(point_seconds=n * (states + 1) ** 2 * parts**2 * 3e-9)
        else:
            cost += Cost(
                point_seconds=n * product.point_seconds, fixed_bytes=product.fixed_bytes * 2
            )
        if self.options.radius and loop.looks_ahead:
            seconds = (3e-9 * n**3 + 1e-6 * n**2 + 1e-3) * parts**2
            where = {"point_seconds" if loop.is_filtered else "shape_seconds": seconds}
            cost += Cost(**where, fixed_bytes=150 * n * n * parts)
        return cost

    def compute(self, points: Points, outcome: Outcome) -> None:
        method = dense_sigma if self.options.method == "dense" else sigma
        for shapes, batch in points.batches:
            found = method(batch, outcome.backend_for("sigma"))
            outcome.put("sigma", shapes, found.values)
            outcome.put(Status.sigma_doubtful, shapes, found.doubtful)
            if not self.options.radius:
                continue
            rho, monotonic = radius(batch), found.values <= UNITY
            straddles = (rho.lower < _CONVERGENT) & (rho.upper >= _CONVERGENT) & ~monotonic
            outcome.put("rho", shapes, rho.estimate)
            outcome.put("region", shapes, np.where(monotonic, 2, rho.estimate < _CONVERGENT))
            outcome.put(Status.rho_doubtful, shapes, ~rho.is_accurate() | straddles)
            outcome.backend_for("rho").cpu.record()

    def tests(self, values: Mapping[str, Array]) -> dict[str, Array]:
        monotonic = values["sigma"] <= UNITY
        tests = {"sigma_pass": monotonic}
        if "region" in values:
            tests |= {"transient": values["region"] == 1, "not_convergent": values["region"] == 0}
        if "z_monotonic" in values:
            passes = values["z_monotonic"] == 1
            tests |= {"z_only": passes & ~monotonic, "sigma_only": monotonic & ~passes}
            last_passes = values["z_peak"][..., -1] <= UNITY
            tests["sigma_only_by_lower_p"] = tests["sigma_only"] & last_passes
        return tests
