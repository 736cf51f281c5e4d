"""[simulate]: direct iteration from each seed."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, StrictBool

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import Array
from ilckernels.loops import Loops
from ilckernels.simulate.analysis import Trials
from ilckernels.simulate.fixed_point import residual
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._problem import variables
from ilcsweep._problem.analyses.base import (
    Analysis,
    Coordinate,
    Cost,
    Outcome,
    count_each,
    product_cost,
)
from ilcsweep._problem.blocks.butterworth import Butterworth
from ilcsweep._problem.expressions.grid import Values
from ilcsweep._problem.expressions.parser import is_number
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.notes import Data
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.signals import require_length
from ilcsweep._problem.status import Status
from ilcsweep._problem.tables.fields import Table, validate, whole

#: "ones", the index of an impulse, or the samples themselves.
Seed = str | int | Array
_RESIDUAL_PRODUCTS = 100  # as a rule
_NO_GROWTH = 1e-12  # in log10 S


class _Options(Table):
    iterations: Annotated[int, whole(1, limits.TRIALS)] = 200
    seeds: Annotated[list[Any], Field(min_length=1, max_length=limits.SEEDS)] = ["ones"]
    history: StrictBool = False


def _read_seed(seed: Any, key: str, loop: Loop, data: Data) -> tuple[str, Seed]:
    """Return a seed's label, and the seed."""
    samples = loop.needs_trial("simulate")
    first = 0 if loop.maps_input else loop.skip
    if isinstance(seed, str) and seed in ("ones", "first", "last"):
        return seed, {"first": first, "last": samples - 1}.get(seed, seed)
    if is_number(seed, numbers.Integral) and first <= seed < samples:
        return str(seed), int(seed)
    if not isinstance(seed, Mapping | list | np.ndarray):
        raise SweepError(
            f'{key} is {shown(seed)}, but must be "ones", "first", "last", the index of an '
            f'impulse from {first} to {samples - 1}, or {{ file = "error.csv" }}.'
        )
    values = data.signal(seed, key)
    require_length(values, key, samples)
    if not values[first:].any():
        raise SweepError(f"{key} is all zeros, so there is nothing to learn. Give an error signal.")
    file = seed.get("file") if isinstance(seed, Mapping) else None
    return Path(file).name if isinstance(file, str | os.PathLike) else "array", values


def seed_samples(seed: Seed, loops: Loops) -> Array:
    """Return the seed in every channel of F's signal, without the samples that F leaves out."""
    if isinstance(seed, str):
        seed = np.ones(len(loops.trial))
    elif isinstance(seed, int):
        seed = np.eye(1, len(loops.trial), seed)[0]
    is_mapped = np.arange(loops.samples) >= loops.mapped.start
    return (np.pad(seed, loops.padding) * is_mapped).repeat(loops.channels)


class Simulate(Analysis):
    VARIABLES = variables.SIMULATE
    memory_advice = "Lower trial.samples or simulate.iterations, or set simulate.history = false."
    settings: dict[str, object]
    coordinates: dict[str, Coordinate]

    def __init__(self, table: object, loop: Loop, axes: Values, data: Data) -> None:
        options = validate(_Options, table, "simulate")
        self.iterations, self.history = options.iterations, options.history
        self.keeps_ends = isinstance(loop.filter, Butterworth) and loop.filter.keeps_ends
        labels: list[str] = []
        self.seeds: list[Seed] = []
        self.coordinates = {}
        self.settings = options.model_dump(exclude_defaults=True, exclude={"seeds"})
        for k, given in enumerate(options.seeds):
            label, seed = _read_seed(given, f"simulate.seeds[{k}]", loop, data)
            labels.append(f"{label} ({k})" if label in labels else label)
            self.seeds.append(seed)
            self.settings[f"seeds[{k}]"] = seed
            if isinstance(seed, np.ndarray):
                stored = Coordinate(f"the seed {labels[-1]}", seed, "measured_seed_sample")
                self.coordinates[f"measured_seed_{k}"] = stored
        self.coordinates["seed"] = Coordinate("error before the first trial", np.array(labels))
        if self.history:
            self.coordinates["trial"] = Coordinate("trial", np.arange(self.iterations + 1))
        self.keep(residual=loop.is_filtered, log_history=self.history)

        product, count = product_cost(loop), len(self.seeds)
        products = count * (self.iterations + (_RESIDUAL_PRODUCTS if loop.is_filtered else 0))
        self.cost = replace(product, point_seconds=(product.point_seconds + 5e-9) * products)
        history_bytes = 80 * self.iterations if self.history else 0
        self.cost += Cost(point_bytes=count * (300 + history_bytes))

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        misrealised = AccuracyFlags.of_loss(operators.realisation_error)
        outcome.flagged.append((Status.trials_doubtful, slice(None), misrealised))
        for unit_loops, batch in operators.batches:
            trials = Trials(
                batch.loops, self.iterations, self.history, outcome.backend_for("trials")
            )
            by_seed = []
            for seed in self.seeds:
                vector = seed_samples(seed, batch.loops)
                sums, accuracy = trials.run(vector)
                outcome.flagged.append((Status.trials_doubtful, unit_loops, accuracy))
                results = {"start": sums.start, "stop": sums.stop, "log_history": sums.history}
                results["log_first"], results["log_final"], results["log_max"] = sums.logs
                if "residual" in self.variables:
                    backend = outcome.backend_for("residual")
                    results["residual"], accuracy = residual(
                        batch, vector, backend, self.keeps_ends
                    )
                    outcome.flagged.append((Status.residual_doubtful, unit_loops, accuracy))
                by_seed.append(results)
            for name in by_seed[0]:
                outcome.put(
                    name, unit_loops, np.stack([of_seed[name] for of_seed in by_seed], axis=1)
                )

    def counts(self, values: Mapping[str, Array]) -> Mapping[str, int]:
        never_grew = (values["stop"] == 0) & (values["log_max"] <= _NO_GROWTH)
        return count_each(trials_pass=never_grew.all(axis=-1))
