"""Checking a signal as a sweep gives it: by an expression, by its samples or by a file."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._control.finite import TOO_LARGE
from ilcsweep._problem.expressions.clock import PHASE, TIME
from ilcsweep._problem.expressions.grid import Points, Values, names_in
from ilcsweep._problem.expressions.parser import Expression, Scope, is_number, parse
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.notes import Data
from ilcsweep._problem.signals import MOTION, Combination, Signal

#: The keys of [tracking] that are signals, in the order in which they are read.
SIGNALS = ("reference", "error", "disturbance", "initial_input")
#: Those that lie at the plant's output. Any other signal may use the reference's motion.
_OF_THE_OUTPUT = ("reference", "error")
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


def kept_as(key: str, channel: int) -> str:
    """Return the name in the store of a signal that came from a file."""
    return f"measured_{key}_{channel}" if channel else f"measured_{key}"


def basis_key(number: int) -> str:
    """Return the key of a function of learning.basis, as a signal."""
    return f"basis_{number}"


def _constants(given: Any) -> Array | None:
    """Return the values of a list of numbers, or None if it is anything else."""
    if not isinstance(given, list | tuple | np.ndarray) or getattr(given, "ndim", 1) != 1:
        return None
    try:
        return np.array([parse(entry)({}) for entry in given])
    except SweepError:
        return None


@dataclass(frozen=True)
class SignalReader:
    """Checks signals against a loop. `reference` is the sweep's, once that has been read."""

    loop: Loop
    axes: Values
    data: Data
    reference: Signal | None = None

    def _channels_of(self, key: str) -> tuple[int, str]:
        """Return the number of a signal's channels, and the noun for one of them."""
        if key == "disturbance":
            return self.loop.plant.channels[1], "input"
        if key in _OF_THE_OUTPUT:
            return self.loop.outputs, "output"
        return self.loop.inputs, "learned input"

    def _channel(self, given: Any, key: str, place: str) -> Expression | Array:
        loop, samples = self.loop, self.loop.samples or 0
        if isinstance(given, Mapping | list | tuple) or np.ndim(given):
            require_one_length(loop, place)
            values = self.data.signal(given, place)
            if key != "error" or not loop.padding:
                require_length(values, place, samples)
            elif len(values) < samples + loop.most_padding or not loop.padding.names:
                require_length(
                    values, place, samples + loop.most_padding, "trial.samples + padding"
                )
            return values
        own = Scope.of([PHASE, TIME, *(() if key in _OF_THE_OUTPUT else MOTION)])
        try:
            return parse(given, replace(loop.scope, names=own.names | loop.scope.names))
        except SweepError as error:
            raise SweepError(f"{place} {error}") from None

    def _require_motion(self, name: str, place: str, count: int) -> Signal:
        """Return the reference, from which a signal of so many channels takes its motion."""
        if self.reference is None:
            raise SweepError(f"{place} uses {name}, which is that of tracking.reference. Give one.")
        if (outputs := len(self.reference.channels)) not in (1, count):
            raise SweepError(
                f"{place} uses {name}, but has {counted(count, 'channel')} where the reference has "
                f"{outputs}. Write it out as an expression of t, or give its samples."
            )
        return self.reference

    def read(self, key: str, given: Any, place: str = "") -> Signal:
        """Read a signal. `place` names it in messages, unless it is a key of [tracking]."""
        loop, place = self.loop, place or f"tracking.{key}"
        if key == "initial_input" and loop.span:
            weights, functions = _constants(given), loop.span.functions
            if weights is not None and len(weights) == len(functions):
                return Combination(key, [], functions=functions, coefficients=weights)
            if weights is not None and len(weights) not in (loop.inputs, loop.samples):
                raise SweepError(
                    f"{place} has {counted(len(weights), 'number')}. Give "
                    f"{counted(len(functions), 'coefficient')} for learning.basis, or "
                    f"{loop.samples:,} samples."
                )
        if isinstance(given, np.ndarray) and given.ndim == 2:
            given = list(given.T)
        count, noun = self._channels_of(key)
        has_a_constant_each = is_numbers(given) and len(given) == count and count != loop.samples
        is_samples = is_numbers(given) and not has_a_constant_each
        entries = given if isinstance(given, list | tuple) and not is_samples else [given]
        if len(entries) != count:
            raise SweepError(
                f"{place} has {counted(len(entries), 'signal')}, but the plant has "
                f"{counted(count, noun)}. Give a list with one for each."
            )
        channels = [self._channel(entry, key, place) for entry in entries]
        for k, values in enumerate(channels):
            if isinstance(values, np.ndarray):
                is_longer = len(values) > (loop.samples or 0)
                dim = f"measured_error_{k}_sample" if is_longer else "measured_trial_sample"
                self.data.notes.keep(kept_as(key, k), f"the {key.replace('_', ' ')}", values, dim)
        expressions = (channel for channel in channels if isinstance(channel, Expression))
        own_names = names_in(*expressions) - set(self.axes)
        if TIME in own_names and loop.dt is None:
            raise SweepError(
                f"{place} uses time, which needs the sample time. Add plant.dt, or use t."
            )
        motion = own_names & set(MOTION)
        signal = Signal(
            key,
            channels,
            own_names,
            loop.dt if own_names - {PHASE} else None,
            self._require_motion(min(motion), place, count) if motion else None,
        )
        at, lengths = (
            Points.sample(self.axes, _POINTS_TRIED),
            {loop.fewest_samples, loop.samples or 0},
        )
        if not all((np.abs(signal.at(at, length)) < TOO_LARGE).all() for length in lengths):
            raise SweepError(f"{place} is not finite at every t from 0 to 1. Give one that is.")
        return signal
