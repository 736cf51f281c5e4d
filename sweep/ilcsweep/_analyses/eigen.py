"""[eigen]: the largest eigenvalue of F^H F, and the spectral radius of F."""

from __future__ import annotations

from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from pydantic import StrictBool

from ilckernels.batches import UNITY, Backend
from ilckernels.windows import MOST_STATES
from ilcsweep._analyses.base import Analysis, Cost, Outcome, Variable, product_cost
from ilcsweep._data.records import Notes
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
    thrift = 'Set eigen.radius = false and eigen.method = "auto", or lower trial.samples.'

    def __init__(self, table: object, loop: Loop, folder: Path, notes: Notes) -> None:
        options = self.options = validate(_Options, table, "eigen")
        self.settings = options.model_dump(exclude_defaults=True)
        self.keep(rho=options.radius, region=options.radius)
        self.coordinates = {}

        n, parts, product = loop.needs_trial("eigen"), 1 + loop.is_complex, product_cost(loop)
        window = max(loop.powers[-1], 0) - min(loop.powers[0], 0) + len(loop.filter_taps)
        states = window + loop.plant.order + 2 * loop.most_filter_order
        self.cost = Cost(point_bytes=product.point_bytes + 200, fixed_bytes=128 * n * parts)
        if options.method == "dense":
            seconds = (1e-10 * n**3 + 6e-8 * n**2) * parts**2
            self.cost += Cost(point_seconds=seconds, fixed_bytes=48 * n * n * parts + 1e8)
        elif states <= MOST_STATES:
            self.cost += Cost(point_seconds=n * (states + 1) ** 2 * parts**2 * 5e-9)
        else:
            self.cost += Cost(0, n * product.point_seconds, fixed_bytes=product.fixed_bytes)
        lifts = loop.top or loop.cutoff or loop.filter_first + len(loop.filter_taps) > 1
        if options.radius and lifts:
            seconds = (3e-9 * n**3 + 1e-6 * n**2 + 1e-3) * parts**2
            where = {"point_seconds" if loop.filtered else "shape_seconds": seconds}
            self.cost += Cost(**where, fixed_bytes=150 * n * n * parts)

    def compute(self, points: Points, backend: Backend) -> Outcome:
        from ilckernels.radius.analysis import is_accurate, radius
        from ilckernels.sigma.analysis import sigma

        outcome, method = Outcome(), self.options.method
        for shapes, batch in points.shapes():
            gains = points.gains[shapes]
            *found, used = sigma(
                points.at_gains(shapes, batch), gains, points.loop.powers, method, backend
            )
            largest, doubtful = (array.reshape(gains.shape) for array in found)
            outcome.put("sigma", points, shapes, largest)
            outcome.put(Status.sigma_doubtful, points, shapes, doubtful)
            outcome.ran("sigma", *used)
            if self.options.radius:
                bounds, monotonic = radius(batch, gains), largest <= UNITY
                straddles = (bounds[1] < _CONVERGENT) & (bounds[2] >= _CONVERGENT) & ~monotonic
                outcome.put("rho", points, shapes, bounds[0])
                outcome.put(
                    "region", points, shapes, np.where(monotonic, 2, bounds[0] < _CONVERGENT)
                )
                outcome.put(Status.rho_doubtful, points, shapes, ~is_accurate(bounds) | straddles)
                outcome.ran("rho", "cpu")
        return outcome
