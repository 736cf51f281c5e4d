"""The machine and its law as a sweep describes them, and the trials that they would give."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem import schedule
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.expressions.grid import Points, names_in
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.linear_operators import LoopOperators
from ilcsweep._tasks.narrow import loop_at

#: Noise is drawn for as many runs as have this many samples in a trial, within `_RUNS`.
_SAMPLES_DRAWN = 60_000
_RUNS = 4, 200


def rms(signals: Array) -> Array:
    """Return the rms of each of some signals, (count, sample, channel)."""
    return np.sqrt(np.mean(np.abs(signals) ** 2, axis=(1, 2)))


def times(operator: Any, signals: Array, channels: int) -> Array:
    """Apply an operator to some signals, (count, sample, channel), giving so many `channels`."""
    return (operator @ signals.reshape(len(signals), -1).T).T.reshape(len(signals), -1, channels)


class Prediction(NamedTuple):
    """The rms error that is expected of each trial, its standard deviation from run to run, and
    the last trial's error without the noise."""

    history: Array
    spread: Array
    last_error: Array


@dataclass(frozen=True)
class Machine:
    """A sweep at one point. Signals are (count, sample, channel), as in a log."""

    sweep: Sweep
    loop: LoopOperators

    @classmethod
    def at(cls, whole: Sweep, at: Mapping[str, Any]) -> Machine:
        if whole.loop.samples is None:
            raise SweepError(
                f"{whole.name}: trial.samples is missing. replay needs the trial's length."
            )
        needed = set(schedule.axes_in(whole.loop.schedule))
        if isinstance(tracking := whole.analyses.get("tracking"), Tracking):
            of_signals = (signal.names for signal in tracking.signals.values())
            needed.update(names_in(tracking.options.limit, tracking.options.noise), *of_signals)
        return cls(*loop_at(whole, at, needed, "replay"))

    @property
    def tracking(self) -> Tracking | None:
        tracking = self.sweep.analyses.get("tracking")
        return tracking if isinstance(tracking, Tracking) else None

    def _value(self, expression: Expression | None) -> float | None:
        return None if expression is None else float(np.ravel(expression(self.sweep.axes))[0])

    @property
    def dt(self) -> float | None:
        return self._value(self.sweep.loop.dt)

    @property
    def declared_noise(self) -> float | None:
        return self._value(self.tracking.options.noise) if self.tracking else None

    @property
    def input_shape(self) -> tuple[int, int]:
        return self.sweep.loop.samples or 0, self.sweep.loop.inputs

    @property
    def error_shape(self) -> tuple[int, int]:
        return self.input_shape[0] + self.sweep.loop.most_padding, self.sweep.loop.outputs

    @property
    def counted(self) -> slice:
        """The samples over which an error is measured."""
        if self.tracking is None:
            return slice(self.sweep.loop.skip, self.input_shape[0])
        counted = self.tracking.counted(self.input_shape[0])
        return slice(counted.start, counted.stop)

    def output(self, u: Array) -> Array:
        return times(self.loop.P, u, self.error_shape[1])

    def kept(self, u: Array) -> Array:
        """Return Q R u, which is what the law keeps of an input."""
        return times(self.loop.Q @ self.loop.R, u, self.input_shape[1])

    def learnt(self, e: Array) -> Array:
        """Return Q L e, which is what the law adds for an error at its full gain."""
        return times(self.loop.Q @ self.loop.L, e, self.input_shape[1])

    def shares(self, updates: int) -> Array:
        """Return the share of the gain on each update, as (update, 1, 1)."""
        if (given := self.sweep.loop.schedule) is None:
            return np.ones((updates, 1, 1))
        return schedule.shares(given, Points(self.sweep.axes, 1), updates).reshape(-1, 1, 1)

    def limited(self, u: Array) -> Array:
        limit = self._value(self.tracking.options.limit) if self.tracking else None
        return u if limit is None else u * (limit / np.maximum(np.abs(u), limit))

    def white_noise(self, count: int, rng: np.random.Generator) -> Array:
        """Draw errors of rms 1."""
        parts = rng.standard_normal((2, count, *self.error_shape))
        return (parts[0] + 1j * parts[1]) / np.sqrt(2) if self.sweep.loop.is_complex else parts[0]

    @np.errstate(all="ignore")
    def predict(self, e0: Array, first_input: Array, noise: float, trials: int) -> Prediction:
        """Run some trials without noise, and with many draws of it in opposite pairs."""
        pairs = int(np.clip(_SAMPLES_DRAWN // e0.size, *_RUNS)) if noise else 0
        u, rng, errors = first_input[None].repeat(1 + 2 * pairs, 0), np.random.default_rng(0), []
        for share in self.shares(trials):
            drawn = noise * self.white_noise(pairs, rng)
            e = e0 - self.output(u) + np.concatenate([np.zeros((1, *e0.shape)), drawn, -drawn])
            errors.append(rms(e[bool(pairs) :, self.counted]))
            u = self.limited(self.kept(u) + share * self.learnt(e))
        history = np.nan_to_num(
            np.sqrt(np.mean(np.square(errors), axis=1)), nan=np.inf, posinf=np.inf
        )
        return Prediction(history, np.nan_to_num(np.std(errors, axis=1)), e[0])
