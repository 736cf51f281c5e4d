"""A record as inputs and outputs at the controller's samples, and what it can show of the plant."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, named_bands
from ilcsweep._input.data.response import Response
from ilcsweep._input.estimation import excitation
from ilcsweep._input.estimation.data import Rows
from ilcsweep._input.estimation.deconvolve import deconvolve, explained_by
from ilcsweep._input.estimation.excitation import Band
from ilcsweep._input.estimation.flaws import SlowSensor
from ilcsweep._input.estimation.noise import RARE
from ilcsweep._problem.notes import Notes, Sketch

#: A plant that is not at rest may have a delay of the record's length over this, unless it shows a
#: longer one.
_PAST_SHARE = 25
#: That allowance is at most this many samples.
_MOST_PAST = 100
AT_REST = 4  # samples of a steady input from which the plant is taken to be at rest
_LOOP_MEMORY = 500  # samples of a reference's past by which an input is explained
_FEW_LEVELS = 8  # an input with no more values than this is no controller's output
LITTLE = 0.5  # of the output's variance


@dataclass
class Experiment:
    """Signals are (channel, row). The plant may be at rest at the start if `from_rest`. An output
    whose `baseline` is known has no offset to fit. `sketches` has one for each output."""

    name: str
    key: str
    time: Array
    inputs: Array
    outputs: Array
    from_rest: bool
    sketches: list[Sketch] = field(default_factory=list)
    baseline: complex | None = None
    references: Array | None = None
    #: A step or a pulse shows the response directly.
    seen: Response | None = None
    spikes: int = 0  # that were taken out

    @property
    def excitations(self) -> Array:
        """The signals that drive it from outside: the references, or with none the inputs."""
        return self.inputs if self.references is None else self.references

    @cached_property
    def missing(self) -> list[Band]:
        if self.seen is not None:
            return []
        bands = {band for u in self.excitations for band in excitation.missing_bands(u)}
        is_named = not self.lowest or any(low == 0 for low, _ in bands)
        return sorted(bands if is_named else bands | {(0.0, self.lowest / np.pi)})

    @cached_property
    def lowest(self) -> float:
        """The frequency, in radians a sample, below which some input has no power."""
        return 0.0 if self.seen is not None else max(map(excitation.lowest, self.excitations))

    @cached_property
    def has_feedback(self) -> bool:
        if self.seen is not None or self.references is not None:
            return self.references is not None
        return excitation.has_feedback(self.inputs, self.outputs)

    @property
    def is_driven_from_outside(self) -> bool:
        """Whether feedback cannot bias a fit: there is a reference, or the input has few levels."""
        has_levels = all(len(np.unique(u)) <= _FEW_LEVELS for u in self.inputs)
        return self.references is not None or has_levels

    @cached_property
    def clean_inputs(self) -> Array:
        """The part that any references explain, and that so owes nothing to the noise."""
        if self.references is None:
            return self.inputs
        paths = (deconvolve(self.references, u, self.from_rest, _LOOP_MEMORY) for u in self.inputs)
        return np.array([explained_by(self.references, path, self.from_rest) for path in paths])

    def require_excitation(self, dt: float | None, notes: Notes) -> None:
        """Refuse an input from which no model follows, and say what any other leaves out."""
        if excitation.move_as_one(self.inputs) or len(self.excitations) < len(self.inputs):
            fault = "move as one" if self.references is None else "outnumber its references"
            raise SweepError(
                f"the inputs in {self.name} {fault}, so their effects cannot be told apart. Drive "
                "each with a signal of its own."
            )
        if not self.from_rest and any(map(excitation.is_one_tone, self.excitations)):
            raise SweepError(
                f"the input in {self.name} is a single sine, which excites no band and determines "
                "no model. Record with a step, noise or a sweep."
            )
        if self.missing:
            notes.facts.append(
                f"{self.name} says nothing of the band from {named_bands(self.missing, dt)}, where "
                "its input has no power"
            )

    def rows(self, output: int, inputs: Array | None = None) -> Rows:
        """Return the estimation data of one output, with other `inputs` if those are given."""
        u, y = self.inputs if inputs is None else inputs, self.outputs[output]
        sensor = SlowSensor.of(y)
        y, doubt = sensor.joined(y) if sensor else (y, 0.0)
        count, first = len(y), int(self.has_feedback)  # or the controller is fitted in its place
        rows = Rows(u, y - (self.baseline or 0), range(0), (), self.baseline is None)
        rows.reach = np.pi if self.seen else max(map(excitation.reach, self.inputs))
        rows.lowest, rows.doubt = self.lowest, doubt
        rows.caution = count / len(sensor.fresh) if sensor else 1.0
        if self.seen is not None:
            rows.onsets = self.seen.delay or (self.seen.zeros,)
        if self.from_rest:
            rows.inputs = u if self.seen else u - u[:, :1]
            moves = int(rows.inputs.any(axis=0).argmax())
            # Just before a step, a start of the plant's own would look like its answer.
            shows_start = rows.has_offset and (not self.seen or moves > count // _PAST_SHARE)
            rows.starts = (False, True) if shows_start else (False,)
            if np.diff(self.inputs[:, :AT_REST]).any() and not self.seen:  # its level is uncertain
                rows.starts = (True,)
            first = max(first, int(rows.has_offset and not moves))  # or it is all offset
            return replace(rows, delays=range(first, max(count - moves - 3, first + 1)))
        usual = min(count // _PAST_SHARE, _MOST_PAST)
        unfiltered = replace(rows, inputs=self.inputs, starts=(True,))
        past = min(
            max(usual, *(unfiltered.peak_lag(j) + usual // 4 for j in range(len(u)))), count // 4
        )
        return replace(
            rows, inputs=u - u.mean(axis=1, keepdims=True), output=rows.output[past:],
            starts=(True,), past=past, delays=range(first, max(past, first) + 1),
        )  # fmt: skip

    def warn_of_slow_sensors(self, notes: Notes) -> None:
        for y, sketch in zip(self.outputs, self.sketches, strict=True):
            if sensor := SlowSensor.of(y):
                gaps = " to ".join(map(str, dict.fromkeys(sensor.gaps)))
                notes.warnings.append(
                    f"the rows of {sketch.name} repeat: its sensor gives a new value only every "
                    f"{gaps} samples, and what is faster than that is not known. If the controller "
                    f"reads it so too, learn at the sensor's rate, with a longer {self.key}.dt."
                )

    def warn_if_unexplained(self, output: int, share: float, notes: Notes) -> None:
        if share < LITTLE:
            notes.warnings.append(
                f"the input explains only {max(share, 0):.0%} of the variance of "
                f"{self.sketches[output].name}. Check {self.key}.input_column and "
                f"{self.key}.column, or record with a stronger input."
            )

    def response(self, notes: Notes) -> Response:
        """Return the unit-sample response, with no model."""
        if self.seen is not None:
            return self.seen
        u, estimates = self.clean_inputs, []
        for k, (y, sketch) in enumerate(zip(self.outputs, self.sketches, strict=True)):
            estimates.append(estimate := deconvolve(u, y, self.from_rest))
            explained = explained_by(u, estimate, self.from_rest)
            sketch.curves["explained by the input"] = self.time, explained
            notes.facts.append(
                f"the response to any input, by least squares: {len(estimate.h):,} samples of "
                f"it, an offset of {estimate.offset:.6g}, and a noise of {estimate.noise:.2g} rms "
                "on the output"
            )
            self.warn_if_unexplained(k, 1 - estimate.noise**2 / y.var(), notes)
        if len(estimates) > 1 or len(u) > 1:
            return self._of_channels(estimates)
        h, error, sum_error = (part[:, 0] for part in estimates[0][:3])
        # Whichever of h and its sum stands out more from its errors.
        early = slice(int(np.abs(h).argmax()) + 1)
        errors = float(error[early].max()), float(sum_error[early].max())
        is_step = np.abs(h.cumsum()[early]).max() / errors[1] > np.abs(h).max() / errors[0]
        seen, noise = h.cumsum() if is_step else h, errors[int(is_step)]
        changes = estimates[0].changes[..., 0]
        return Response(h, is_step, noise, seen, noise, None, 1, None, self.name, self.key, changes)

    def _of_channels(self, estimates: list) -> Response:
        """Join the responses of several outputs, with zeros until some entry stands out from its
        error.
        """
        longest = max(len(estimate.h) for estimate in estimates)

        def stacked(parts: list[Array]) -> Array:
            ends = [[(0, 0)] * (x.ndim - 2) + [(0, longest - x.shape[-2]), (0, 0)] for x in parts]
            return np.stack([np.pad(x, end) for x, end in zip(parts, ends, strict=True)], axis=-2)

        h, errors, changes = (
            stacked([getattr(x, k) for x in estimates]) for k in ("h", "error", "changes")
        )
        is_clear = np.abs(h) > np.maximum(RARE * errors, 1e-6 * np.abs(h).max())
        h[: int(is_clear.any(axis=(1, 2)).argmax())] = 0
        return Response(h, False, 0, h, 0, None, 1, None, self.name, self.key, changes)
