"""What the machine is given on every trial: a reference, a disturbance and so on."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array, for_batch, pick
from ilckernels.stages.products import product
from ilckernels.tracing.arguments import PointData
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._control.finite import TOO_LARGE
from ilcsweep._control.operator import Indexed, Operator
from ilcsweep._problem.expressions.clock import PHASE, TIME
from ilcsweep._problem.expressions.grid import Points, Values, names_in
from ilcsweep._problem.expressions.parser import Expression, Scope, is_number, parse
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.notes import Data
from ilcsweep._problem.operators import Operators, by_kind, combinations

#: The keys of [tracking] that are signals, in the order in which they are read.
SIGNALS = ("reference", "error", "disturbance", "initial_input")
_POINTS_TRIED = 4


def is_numbers(given: Any) -> bool:
    return isinstance(given, list | tuple) and all(
        is_number(entry, numbers.Number) for entry in given
    )


def require_length(values: Array, key: str, samples: int, of: str = "trial.samples") -> None:
    if len(values) != samples:
        raise SweepError(
            f"{key} has {len(values):,} samples, but {of} is {samples:,}. Make them "
            "equal; rows = [first, last] beside file picks part of a record."
        )


def require_one_length(loop: Loop, key: str) -> None:
    if loop.fewest_samples != loop.samples:
        raise SweepError(
            f"{key} is given by its samples, but trial.samples runs from {loop.fewest_samples:,} "
            f"to {loop.samples:,}. Give the trial one length, or the signal as an expression."
        )


def _channels_of(key: str, loop: Loop) -> tuple[int, str]:
    """Return the number of a signal's channels, and the noun for one of them."""
    if key == "disturbance":
        return loop.plant.channels[1], "input"
    return (loop.inputs, "learned input") if key == "initial_input" else (loop.outputs, "output")


def _read(given: Any, key: str, loop: Loop, axes: Values, data: Data) -> Expression | Array:
    place, samples = f"tracking.{key}", loop.samples or 0
    if isinstance(given, Mapping | list | tuple) or np.ndim(given):
        require_one_length(loop, place)
        values = data.signal(given, place)
        if key != "error" or not loop.padding:
            require_length(values, place, samples)
        elif len(values) < samples + loop.most_padding or not loop.padding.names:
            require_length(values, place, samples + loop.most_padding, "trial.samples + padding")
        return values
    try:
        names = Scope.of([PHASE, TIME]).names | loop.scope.names
        expression = parse(given, replace(loop.scope, names=names))
    except SweepError as error:
        raise SweepError(f"{place} {error}") from None
    if TIME in expression.names - set(axes) and loop.dt is None:
        raise SweepError(f"{place} uses time, which needs the sample time. Add plant.dt, or use t.")
    return expression


@dataclass(frozen=True)
class Signal:
    """A signal of [tracking], with an expression or the samples for each channel.

    `dt` is set if an expression uses the time. An error that was recorded with a learned input has
    that as `measured_with`.
    """

    key: str
    channels: list[Expression | Array]
    dt: Expression | None
    measured_with: Signal | None = None

    @classmethod
    def of(cls, key: str, given: Any, loop: Loop, axes: Values, data: Data) -> Signal:
        if isinstance(given, np.ndarray) and given.ndim == 2:
            given = list(given.T)
        count, noun = _channels_of(key, loop)
        has_a_constant_each = is_numbers(given) and len(given) == count and count != loop.samples
        is_samples = is_numbers(given) and not has_a_constant_each
        is_listed = isinstance(given, list | tuple) and not is_samples
        entries = given if is_listed else [given]
        if len(entries) != count:
            raise SweepError(
                f"tracking.{key} has {counted(len(entries), 'signal')}, but the plant has "
                f"{counted(count, noun)}. Give a list with one for each."
            )
        channels = [_read(entry, key, loop, axes, data) for entry in entries]
        for k, values in enumerate(channels):
            if isinstance(values, np.ndarray):
                is_longer = len(values) > (loop.samples or 0)
                dim = f"measured_error_{k}_sample" if is_longer else "measured_trial_sample"
                data.notes.keep(kept_as(key, k), f"the {key.replace('_', ' ')}", values, dim)
        used = names_in(*(channel for channel in channels if isinstance(channel, Expression)))
        signal = cls(key, channels, loop.dt if TIME in used - set(axes) else None)
        at, lengths = Points.sample(axes, _POINTS_TRIED), {loop.fewest_samples, loop.samples or 0}
        if not all((np.abs(signal.at(at, length)) < TOO_LARGE).all() for length in lengths):
            raise SweepError(
                f"tracking.{key} is not finite at every t from 0 to 1. Give one that is."
            )
        return signal

    @property
    def names(self) -> frozenset[str]:
        used = names_in(
            *(channel for channel in self.channels if isinstance(channel, Expression))
        ) - {PHASE}
        return used - {TIME} | self.dt.names if self.dt else used

    def is_zero(self, samples: int) -> bool:
        return not self.names and not self.at(Points({}, 1), samples).any()

    def settings(self) -> dict[str, object]:
        """Return what tells this signal from another, by key."""
        channels = {f"{self.key}[{k}]": channel for k, channel in enumerate(self.channels)}
        return {**channels, f"{self.key} (sample time)": self.dt}

    def at(self, at: Points, samples: int, beyond: int = 0) -> Array:
        """Return the signal as (points, samples, channels), with some samples `beyond` the trial.

        There a measured error is as recorded, an input is zero, and the others hold their last
        values.
        """
        length = samples + beyond * (self.key == "error")
        values, i = {name: axis[:, None] for name, axis in at.values.items()}, np.arange(length)
        values[PHASE] = i / max(samples - 1, 1)
        if self.dt:
            values[TIME] = i * at.column(self.dt)[:, None]
        channels = (
            channel(values) if isinstance(channel, Expression) else channel[:length]
            for channel in self.channels
        )
        signals = np.stack(
            [np.broadcast_to(channel, (at.count, length)) for channel in channels], axis=2
        )
        rest = (0, 0), (0, samples + beyond - length), (0, 0)
        return (
            np.pad(signals, rest) if self.key == "initial_input" else np.pad(signals, rest, "edge")
        )

    def padded(self, operators: Operators, unit_loops: Array) -> PointData:
        """Return u[0], or this signal's share of e0[i] = (S (r - G w))[i + d], over N + 2K samples.

        The unit-gain loops must belong to one batch.
        """
        padding, (at, rows) = int(operators.padding[unit_loops[0]]), operators.distinct(self.names)
        signals, index = (
            self.at(at, int(operators.samples[unit_loops[0]]), padding),
            rows[unit_loops].ravel(),
        )
        if self.key in ("reference", "disturbance"):
            signals, index = self._error(signals, index, operators, unit_loops)
        padded = PointData(np.pad(signals, ((0, 0), (padding, 0), (0, 0))), index)
        if self.measured_with is None:
            return padded
        u = self.measured_with.padded(operators, unit_loops)
        return total(
            [padded, _image(operators.plant, u, operators, unit_loops, len(self.channels))]
        )

    def drive(self, operators: Operators, unit_loops: Array) -> PointData:
        """Return the controller's answer to this reference or disturbance, over N + 2K samples.

        It is zero in the padding.
        """
        padding, (at, rows) = int(operators.padding[unit_loops[0]]), operators.distinct(self.names)
        own = PointData(
            self.at(at, int(operators.samples[unit_loops[0]])), rows[unit_loops].ravel()
        )
        path = operators.paths[
            "reference to drive" if self.key == "reference" else "input to drive"
        ]
        drive = _image(path, own, operators, unit_loops, operators.loop.plant.channels[1])
        if self.key == "disturbance":  # which reaches the plant, but is no part of the command
            drive = total([drive, PointData(-own.values, own.index)])
        return PointData(np.pad(drive.values, ((0, 0), (padding, padding), (0, 0))), drive.index)

    def _error(
        self, signals: Array, rows: Array, operators: Operators, unit_loops: Array
    ) -> tuple[Array, Array]:
        """Return the distinct errors that the signals cause, and which of them each point has."""
        unit_loop, is_reference = (
            unit_loops.repeat(operators.gains.shape[1]),
            self.key == "reference",
        )
        path, shift = (
            operators.paths.get("error") if is_reference else operators.disturbed,
            operators.shift[unit_loop],
        )
        first, index = combinations(rows, shift, *([path.rows[unit_loop]] if path else []))
        held = np.pad(
            signals if is_reference else -signals, ((0, 0), (0, shift.max()), (0, 0)), "edge"
        )
        errors = pick(held, rows[first])
        if path:
            errors = _through(path, unit_loop[first], errors, operators.loop.outputs)
        kept = shift[first, None, None] + np.arange(signals.shape[1])[:, None]
        return np.take_along_axis(for_batch(errors, len(first)), kept, axis=1), index


def _through(path: Operator, unit_loops: Array, signals: Array, outputs: int) -> Array:
    """Pass each signal through its unit-gain loop's operator. Unshifted, those may differ in their
    kinds."""
    groups, images = by_kind([pick(kind, unit_loops) for kind in path.kinds()], len(unit_loops)), []
    for group in groups:
        stage = path.stage(unit_loops[group], range(signals.shape[1]))
        images.append(product(stage, pick(signals, group), len(group), outputs))
    return np.concatenate(images)[np.argsort(np.concatenate(groups))]


def _image(
    path: Indexed, signals: PointData, operators: Operators, unit_loops: Array, outputs: int
) -> PointData:
    """Pass each point's signal through its operator, once for each distinct pair of them."""
    unit_loop, rows = unit_loops.repeat(operators.gains.shape[1]), np.asarray(signals.index)
    first, index = combinations(rows, path.rows[unit_loop])
    return PointData(_through(path, unit_loop[first], signals.values[rows[first]], outputs), index)


def kept_as(key: str, channel: int) -> str:
    """Return the name in the store of a signal that came from a file."""
    return f"measured_{key}_{channel}" if channel else f"measured_{key}"


def total(parts: list[PointData]) -> PointData:
    """Return the sum of some signals of the same points."""
    first, index = combinations(*(np.asarray(part.index) for part in parts))
    return PointData(sum(part.values[np.asarray(part.index)[first]] for part in parts), index)
