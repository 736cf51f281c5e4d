"""[tracking]: the trials as the machine runs them, on its own reference."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import StrictBool, StrictStr, model_validator

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.peaks import analysis as peaks
from ilckernels.stages import Mask
from ilckernels.tracing.arguments import PointData, taken
from ilckernels.tracking import analysis as tracking
from ilckernels.tracking.trials import Drive, Task
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._problem import assess, schedule, variables
from ilcsweep._problem.analyses.base import (
    Analysis,
    Coordinate,
    Cost,
    Outcome,
    count_each,
    product_cost,
    to_longest,
)
from ilcsweep._problem.expressions.clock import PHASE
from ilcsweep._problem.expressions.grid import Values, names_in, require, whole_range
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.given_signals import SIGNALS, SignalReader
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.notes import Data
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.sharing import Sharing
from ilcsweep._problem.signal_paths import command, padded, total
from ilcsweep._problem.signals import Signal
from ilcsweep._problem.status import Status
from ilcsweep._problem.tables.fields import Listed, Number, Table, validate, whole, whole_expression

TRIAL = "tracked_trial"
OUTPUT = "output"
#: An estimate of the noise usually takes this many runs.
_NOISE_RUNS = 16
#: Each usually has this many trials.
_NOISE_TRIALS = 15


class _Options(Table):
    reference: Any = None
    error: Any = None
    disturbance: Any = None
    initial_input: Any = None
    measured_with: Literal["zero", "initial_input"] | None = None
    window: Annotated[list[Annotated[int, whole(0, limits.SAMPLES)]], Listed] | None = None
    iterations: Annotated[Expression, whole_expression(1, limits.TRIALS)] = constant(
        schedule.USUAL_UPDATES
    )
    target: Number = constant(0.1)
    limit: Number | None = None
    noise: Number | None = None
    history: StrictBool = False
    unit: StrictStr = ""
    input_unit: StrictStr = ""

    @model_validator(mode="after")
    def _one_signal(self) -> _Options:
        if self.reference is not None and self.error is not None:
            raise SweepError("must have either reference or error. Give one of them.")
        if self.reference is None and self.error is None and self.disturbance is None:
            raise SweepError("must have either reference or error, or a disturbance. Give one.")
        if self.measured_with is not None and self.error is None:
            raise SweepError("has measured_with, which says how error was recorded. Give error.")
        if self.measured_with == "initial_input" and self.initial_input is None:
            raise SweepError('has measured_with = "initial_input", but no initial_input. Give it.')
        return self


def _require_window(window: list[int], samples: int, skip: int) -> None:
    if len(window) != 2 or not window[0] <= window[1] < samples:
        raise SweepError(
            f"tracking.window is {window}, but must be [first, last]: samples of the trial, from 0 "
            f"to {samples - 1:,}."
        )
    if window[1] < skip:
        raise SweepError(
            f"tracking.window is {window}, but trial.skip leaves out the first {skip:,} samples, "
            "so that none would be counted. Move the window."
        )


class Tracking(Analysis):
    VARIABLES = variables.TRACKING
    OTHER_NAMES = (PHASE,)
    UNRESERVED = ("drive_peak", "error_peak")
    NEEDS_INPUT = True
    memory_advice = "Lower trial.samples, or set tracking.history = false."
    settings: dict[str, object]
    coordinates: dict[str, Coordinate]

    def __init__(self, table: object, loop: Loop, axes: Values, data: Data) -> None:
        options = self.options = validate(_Options, table, "tracking", loop.scope)
        samples = loop.needs_trial("tracking")
        self.skip, self.whole_numbers = loop.skip, (options.iterations,)
        #: The most updates anywhere in the sweep.
        self.iterations = whole_range(
            options.iterations, axes, "tracking.iterations", 1, limits.TRIALS
        )[-1]
        if options.window is not None:
            _require_window(options.window, loop.fewest_samples, loop.skip)
        self.signals, reader = dict[str, Signal](), SignalReader(loop, axes, data)
        for key in SIGNALS:
            if (given := getattr(options, key)) is not None:
                self.signals[key] = reader.read(key, given)
                reader = replace(reader, reference=self.signals.get("reference"))
        self._say_how_measured(data)
        if all(signal.is_zero(samples) for signal in self.signals.values()):
            raise SweepError(
                f"tracking.{next(iter(self.signals))} is all zeros, so there is nothing to learn. "
                "Give a reference."
            )
        need = "a share of the first error, between 0 and 1"
        require(options.target, axes, "tracking.target", need, lambda x: ~((x > 0) & (x < 1)))
        if options.limit:
            require(options.limit, axes, "tracking.limit", "above 0", lambda x: ~(x > 0))
        if options.noise:
            require(options.noise, axes, "tracking.noise", "0 or more", lambda x: ~(x >= 0))
        of_signals = frozenset[str]().union(*(signal.names for signal in self.signals.values()))
        self.names = of_signals | names_in(
            options.target, options.limit, options.noise, options.iterations
        )
        self.names |= schedule.axes_in(loop.schedule)
        unkeyed = (*SIGNALS, "unit", "input_unit", "measured_with")
        self.settings = {k: getattr(options, k) for k in _Options.model_fields if k not in unkeyed}
        if options.measured_with == "initial_input":
            self.settings["measured_with"] = options.measured_with
        self.settings["iterations"] = options.iterations.as_whole
        for signal in self.signals.values():
            self.settings |= signal.settings()
        noisy = options.noise is not None
        self.keep(
            noise_gain=noisy,
            error_expected=noisy,
            error_history=options.history,
            error_by_output=loop.outputs > 1,
            error_peak="error_peak" not in loop.scope.names,
            # A recorded error does not tell what the controller did before its first sample.
            drive_peak="drive_peak" not in loop.scope.names
            and not (loop.controller and "error" in self.signals),
        )
        units = {name: options.unit for name in self.variables if name.startswith("error_")}
        units["input_peak"] = options.input_unit
        units["drive_peak"] = "" if loop.inject == "reference" else options.input_unit
        self.variables = {k: replace(v, unit=units.get(k, "")) for k, v in self.variables.items()}
        trials = Coordinate("trial", np.arange(self.iterations + 1))
        self.coordinates = {TRIAL: trials} if options.history else {}
        if loop.outputs > 1:
            self.coordinates[OUTPUT] = Coordinate("output", np.arange(loop.outputs))
        product = product_cost(loop)
        products = (1.6 if loop.controller else 1.3) * self.iterations
        kept = self.iterations if options.history else 0
        self.cost = replace(product, point_seconds=product.point_seconds * products)
        self.cost += Cost(point_bytes=300 + 32 * kept)
        if schedule.axes_in(loop.schedule):
            self.cost += Cost(point_bytes=24 * self.iterations)
        if noisy:
            remembered = self.iterations if loop.schedule else _NOISE_TRIALS
            trials_of_noise = _NOISE_RUNS * min(self.iterations, remembered)
            self.cost += Cost(
                0, product.point_seconds * trials_of_noise, 0, 0, 2 * product.fixed_bytes
            )
        if noisy and not loop.has_one_channel:
            self.cost += Cost(unit_loop_seconds=3e-3, point_seconds=1e-5)
        signal_bytes = 32 * loop.longest * len(self.signals) * (2 if loop.controller else 1)
        if of_signals:
            self.cost += Cost(point_bytes=signal_bytes)
        elif (loop.controller or self.signals.keys() - {"reference"}) and Sharing(loop).plant_names:
            self.cost += Cost(unit_loop_bytes=signal_bytes)

    def only(self, variable: str) -> Analysis:
        """Leave out `drive_peak` unless it is wanted, which saves a product on every trial."""
        lighter = copy.copy(self)
        lighter.variables = {
            k: v for k, v in self.variables.items() if k == variable or k != "drive_peak"
        }
        return lighter

    def _say_how_measured(self, data: Data) -> None:
        """Tie a recorded error to the input that it was recorded with, or ask which that was."""
        error, first_input = self.signals.get("error"), self.signals.get("initial_input")
        if error and self.options.measured_with == "initial_input":
            self.signals["error"] = replace(error, measured_with=first_input)
        elif error and first_input and self.options.measured_with is None:
            data.notes.warnings.append(
                "tracking.error is taken to have been recorded with no learned input. If "
                'initial_input was applied then, set tracking.measured_with = "initial_input"; if '
                'not, set it to "zero".'
            )

    def _drive(self, operators: Operators, unit_loops: Array, padding: int) -> Drive | None:
        if not operators.paths or "drive_peak" not in self.variables:
            return None
        causes = [signal for key, signal in self.signals.items() if key != "initial_input"]
        loop, samples = operators.loop, int(operators.samples[unit_loops[0]])
        path = operators.paths["input to drive" if loop.inject == "input" else "reference to drive"]
        points = unit_loops.repeat(operators.gains.shape[1])
        stage = path.stage(points, range(-padding, samples + padding))
        return Drive(
            total([command(signal, operators, unit_loops) for signal in causes]),
            Mask.of(padding, padding + samples) @ stage if padding else stage,
            loop.plant.channels[1],
        )

    def counted(self, samples: int) -> range:
        first, last = self.options.window or (0, samples - 1)
        return range(max(first, self.skip), last + 1)

    def task(self, operators: Operators, unit_loops: Array) -> Task:
        """Return the first error, the first input and the limits, for the points of some unit-gain
        loops."""

        def for_each_point(expression: Expression) -> PointData:
            at, rows = operators.distinct(expression.names)
            return PointData(at.column(expression), rows[unit_loops].ravel())

        options, padding = self.options, int(operators.padding[unit_loops[0]])
        signals = {
            key: padded(signal, operators, unit_loops) for key, signal in self.signals.items()
        }
        counted = self.counted(int(operators.samples[unit_loops[0]]))
        updates, shares = operators.whole(options.iterations, unit_loops), None
        if given := operators.loop.schedule:
            at, rows = operators.distinct(schedule.axes_in(given))
            shares = PointData(schedule.shares(given, at, updates), rows[unit_loops].ravel())
        return Task(
            first_input=signals.pop("initial_input", None),
            first_error=total(list(signals.values())),
            target=for_each_point(options.target),
            limit=options.limit and for_each_point(options.limit),
            updates=updates,
            counted=Mask.of(padding + counted.start, padding + counted.stop),
            drive=self._drive(operators, unit_loops, padding),
            schedule=shares,
        )

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        options = self.options
        is_bounded = (
            _passes_whole(operators, outcome.backend_for("noise_gain")) if options.noise else None
        )
        misrealised = AccuracyFlags.of_loss(operators.realisation_error)
        outcome.flagged.append((Status.trials_doubtful, slice(None), misrealised))
        for unit_loops, batch in operators.batches:
            task, backend = self.task(operators, unit_loops), outcome.backend_for("tracking")
            tracked, accuracy = tracking.run(batch.loops, task, options.history, backend)
            outcome.flagged.append((Status.trials_doubtful, unit_loops, accuracy))
            results = {
                "error_start": tracked.start,
                "error_final": tracked.final,
                "error_max": tracked.largest,
                "input_peak": tracked.input_peak,
                "drive_peak": tracked.drive_peak,
                "error_peak": tracked.error_peak,
                "settled_at": tracked.settled_at,
                "error_history": to_longest(tracked.history, self.iterations * options.history),
                "error_by_output": tracked.by_output,
            }
            if is_bounded is not None:
                bounded, gain = (
                    np.flatnonzero(is_bounded[unit_loops]),
                    np.full(len(batch.loops), np.inf),
                )
                loops, backend = batch.loops.take(bounded), outcome.backend_for("noise_gain")
                gain[bounded] = tracking.noise_gain(loops, taken(task, bounded), backend)
                results["noise_gain"] = gain
            for name, values in results.items():
                outcome.put(name, unit_loops, values)
        if options.noise:
            at, rows = operators.distinct(options.noise.names)
            noise = at.column(options.noise)[rows]
            from_noise = noise * np.where(noise > 0, outcome.values["noise_gain"], 0)
            outcome.values["error_expected"] = np.hypot(outcome.values["error_final"], from_noise)

    def counts(self, values: Mapping[str, Array]) -> Mapping[str, int]:
        return count_each(settled=values["settled_at"] > 0)


def signals_of(analyses: Mapping[str, Analysis]) -> Mapping[str, Signal]:
    """Return the signals of [tracking], if that is among some analyses."""
    tracking = analyses.get("tracking")
    return tracking.signals if isinstance(tracking, Tracking) else {}


def _passes_whole(operators: Operators, backend: Backend) -> Array:
    """Say where the whole law's peak is at most 1.

    Elsewhere noise grows for ever in a long trial. A loop with no response in z is not ruled out.
    """
    if operators.loop.lacks_z:
        return np.ones(operators.gains.shape, bool)
    return assess.passes(peaks.analyse(operators.spectra.whole(), peaks.Request(), backend).peak[0])
