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
from ilckernels.simulate.worst import worst_growth
from ilckernels.span import reduced, reduced_signal
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._problem import variables
from ilcsweep._problem.analyses.base import (
    Analysis,
    Coordinate,
    Cost,
    Outcome,
    count_each,
    map_cost,
    to_longest,
)
from ilcsweep._problem.blocks.butterworth import Butterworth
from ilcsweep._problem.expressions.grid import Values, everywhere, names_in, whole_range
from ilcsweep._problem.expressions.parser import Expression, constant, is_number, parse
from ilcsweep._problem.given_signals import require_length, require_one_length
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.notes import Data
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.status import Status
from ilcsweep._problem.tables.fields import Table, validate, whole_expression

#: "ones", the index of an impulse, or the samples themselves.
Seed = str | Expression | Array
#: In a seed's index this is the trial's length, unless an axis has the name.
_LENGTH = "N"
_RESIDUAL_PRODUCTS = 100  # as a rule
#: The worst growth usually takes as many products as so many runs of the trials.
_WORST_RUNS = 100
_NO_GROWTH = 1e-12  # in log10 S


class _Options(Table):
    iterations: Annotated[Expression, whole_expression(1, limits.TRIALS)] = constant(200)
    seeds: Annotated[list[Any], Field(min_length=1, max_length=limits.SEEDS)] = ["ones"]
    history: StrictBool = False
    worst: StrictBool = False


def _impulse(seed: Any, key: str, loop: Loop, axes: Values) -> Expression:
    """Return the index of an impulse, which must lie among the samples that F maps."""
    assert loop.length is not None
    first = 0 if loop.maps_input else loop.skip
    refusal = (
        f'{key} is {shown(seed)}, but must be "ones", "first", "last", the index of an impulse '
        f'from {first} to {loop.fewest_samples - 1}, an index such as "{_LENGTH} - 4", or '
        '{ file = "error.csv" }.'
    )
    if not (isinstance(seed, str) or is_number(seed, numbers.Integral)):
        raise SweepError(refusal)
    scope = replace(loop.scope, names={_LENGTH: loop.length} | loop.scope.names)
    try:
        ends = {"first": constant(first), "last": loop.length - constant(1)}
        index = ends.get(seed) or parse(seed, scope)
    except SweepError:
        raise SweepError(refusal) from None
    at, (indices, lengths) = everywhere(axes, key, index, loop.length)
    is_whole = np.isclose(indices, indices.round(), 0, 1e-9)
    if (is_bad := ~(is_whole & (indices > first - 0.5) & (indices < lengths - 0.5))).any():
        row = int(is_bad.argmax())
        value = f" It is {indices[row]:g}{at.place(row)}." if isinstance(seed, str) else ""
        raise SweepError(refusal + value)
    return index


def _read_seed(seed: Any, key: str, loop: Loop, axes: Values, data: Data) -> tuple[str, Seed]:
    """Return a seed's label, and the seed."""
    samples = loop.needs_trial("simulate")
    if isinstance(seed, str) and seed == "ones":
        return seed, seed
    if not isinstance(seed, Mapping | list | np.ndarray):
        return str(seed), _impulse(seed, key, loop, axes)
    require_one_length(loop, key)
    values = data.signal(seed, key)
    require_length(values, key, samples)
    if not values[0 if loop.maps_input else loop.skip :].any():
        raise SweepError(f"{key} is all zeros, so there is nothing to learn. Give an error signal.")
    file = seed.get("file") if isinstance(seed, Mapping) else None
    return Path(file).name if isinstance(file, str | os.PathLike) else "array", values


def seed_samples(seed: Seed, operators: Operators, unit_loops: Array, loops: Loops) -> Array:
    """Return the seed in every channel of F's signal, without the samples that F leaves out."""
    if isinstance(seed, str):
        seed = np.ones(len(loops.trial))
    elif isinstance(seed, Expression):
        seed = np.eye(1, len(loops.trial), operators.whole(seed, unit_loops))[0]
    is_mapped = np.arange(loops.samples) >= loops.mapped.start
    return (np.pad(seed, loops.padding) * is_mapped).repeat(loops.channels)


class Simulate(Analysis):
    VARIABLES = variables.SIMULATE
    UNRESERVED = ("log_worst",)
    memory_advice = "Lower trial.samples or simulate.iterations, or set simulate.history = false."
    settings: dict[str, object]
    coordinates: dict[str, Coordinate]

    def __init__(self, table: object, loop: Loop, axes: Values, data: Data) -> None:
        options = validate(_Options, table, "simulate", loop.scope)
        self.trial_count, self.history = options.iterations, options.history
        #: The most trials anywhere in the sweep.
        self.iterations = whole_range(
            options.iterations, axes, "simulate.iterations", 1, limits.TRIALS
        )[-1]
        self.keeps_ends = isinstance(loop.filter, Butterworth) and loop.filter.keeps_ends
        labels: list[str] = []
        self.seeds: list[Seed] = []
        self.coordinates = {}
        self.settings = options.model_dump(exclude_defaults=True, include={"history", "worst"})
        if options.iterations != _Options().iterations:
            self.settings["iterations"] = options.iterations.as_whole
        for k, given in enumerate(options.seeds):
            label, seed = _read_seed(given, f"simulate.seeds[{k}]", loop, axes, data)
            labels.append(f"{label} ({k})" if label in labels else label)
            self.seeds.append(seed)
            self.settings[f"seeds[{k}]"] = seed.as_whole if isinstance(seed, Expression) else seed
            if isinstance(seed, np.ndarray):
                stored = Coordinate(f"the seed {labels[-1]}", seed, "measured_seed_sample")
                self.coordinates[f"measured_seed_{k}"] = stored
        self.coordinates["seed"] = Coordinate("error before the first trial", np.array(labels))
        if self.history:
            self.coordinates["trial"] = Coordinate("trial", np.arange(self.iterations + 1))
        self.keep(residual=loop.is_filtered, log_history=self.history, log_worst=options.worst)
        if options.worst and "log_worst" in loop.scope.names:
            raise SweepError("simulate.worst stores log_worst, as an axis is named. Rename that.")
        indices = (seed for seed in self.seeds if isinstance(seed, Expression))
        self.whole_numbers = options.iterations, *indices
        self.names = names_in(*self.whole_numbers)

        count = len(self.seeds)
        products = count * (self.iterations + (_RESIDUAL_PRODUCTS if loop.is_filtered else 0))
        products += _WORST_RUNS * self.iterations * options.worst
        self.cost = map_cost(loop, products)
        history_bytes = 80 * self.iterations if self.history else 0
        self.cost += Cost(point_bytes=count * (300 + history_bytes))
        if options.worst:
            self.cost += Cost(point_bytes=150 * self.iterations, call_seconds=0.1)

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        misrealised = AccuracyFlags.of_loss(operators.realisation_error)
        outcome.flagged.append((Status.trials_doubtful, slice(None), misrealised))
        for unit_loops, whole in operators.batches:
            batch, count = reduced(whole), operators.whole(self.trial_count, unit_loops)
            trials = Trials(batch.loops, count, self.history, outcome.backend_for("trials"))
            if "log_worst" in self.variables:
                worst, accuracy = worst_growth(batch, count, outcome.backend_for("log_worst"))
                outcome.put("log_worst", unit_loops, worst)
                outcome.flagged.append((Status.trials_doubtful, unit_loops, accuracy))
            by_seed = []
            for seed in self.seeds:
                samples = seed_samples(seed, operators, unit_loops, whole.unit_loops)
                vector = reduced_signal(whole.unit_loops, samples)
                sums, accuracy = trials.run(vector)
                outcome.flagged.append((Status.trials_doubtful, unit_loops, accuracy))
                results = {
                    "start": sums.start,
                    "stop": sums.stop,
                    "log_history": to_longest(sums.history, self.iterations * self.history),
                }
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
