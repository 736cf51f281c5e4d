"""A signal over the trial, such as a reference, a disturbance or a basis function."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import EPS, Array
from ilcsweep._problem.expressions.clock import PHASE, TIME
from ilcsweep._problem.expressions.grid import Points, names_in
from ilcsweep._problem.expressions.parser import Expression

#: What an expression calls the reference and each of its derivatives in turn.
MOTION = ("position", "velocity", "acceleration", "jerk", "snap")
#: A difference that nowhere exceeds this share of the reference is only its rounding.
_ROUNDING = 8 * EPS


def _motion(reference: Array, dt: Array | float) -> dict[str, Array]:
    """Return each name of MOTION, for references (points, samples, channels)."""
    floor = _ROUNDING * np.abs(reference).max(axis=1, keepdims=True)
    differences = [reference]
    for _ in MOTION[1:]:
        change = np.gradient(differences[-1], axis=1) if reference.shape[1] > 1 else 0 * reference
        differences.append(change * (np.abs(change).max(axis=1, keepdims=True) > floor))
    return {name: differences[k] / dt**k for k, name in enumerate(MOTION)}


@dataclass(frozen=True)
class Signal:
    """A signal, with an expression or the samples for each channel.

    `own_names` are the names in its expressions that are not axes: t, time, and the motion of the
    `reference`. `dt` is set if they need the sample time. An error that was recorded with a learned
    input has that as `measured_with`.
    """

    key: str
    channels: list[Expression | Array]
    own_names: frozenset[str] = frozenset()
    dt: Expression | None = None
    reference: Signal | None = None
    measured_with: Signal | None = None

    @property
    def names(self) -> frozenset[str]:
        """The axes that it depends on."""
        expressions = (channel for channel in self.channels if isinstance(channel, Expression))
        used = names_in(*expressions, self.dt) - self.own_names
        return used | self.reference.names if self.reference else used

    def is_zero(self, samples: int) -> bool:
        return not self.names and not self.at(Points({}, 1), samples).any()

    def settings(self) -> dict[str, object]:
        """Return what tells this signal from another, by key."""
        channels = {f"{self.key}[{k}]": channel for k, channel in enumerate(self.channels)}
        of_reference = self.reference.settings() if self.reference else {}
        return {**channels, f"{self.key} (sample time)": self.dt, **of_reference}

    def _over(self, at: Points, samples: int, length: int) -> Array:
        """Return the first `length` samples, in a trial of so many `samples`."""
        i, dt = np.arange(length), at.column(self.dt)[:, None, None] if self.dt else 1.0
        own = {PHASE: (i / max(samples - 1, 1))[:, None], TIME: i[:, None] * dt}
        own |= _motion(self.reference.at(at, samples), dt) if self.reference else {}
        shape, signals = (at.count, length, len(self.channels)), []
        for k, channel in enumerate(self.channels):
            values = {name: axis[:, None] for name, axis in at.values.items()}
            values |= {name: own[name][..., k % own[name].shape[-1]] for name in self.own_names}
            signal = channel(values) if isinstance(channel, Expression) else channel[:length]
            signals.append(np.broadcast_to(signal, shape[:2]))
        return np.stack(signals, axis=2)

    def at(self, at: Points, samples: int, beyond: int = 0) -> Array:
        """Return the signal as (points, samples, channels), with some samples `beyond` the trial.

        There a measured error is as recorded, an input is zero, and the others hold their last
        values.
        """
        signals = self._over(at, samples, samples + beyond * (self.key == "error"))
        rest = (0, 0), (0, samples + beyond - signals.shape[1]), (0, 0)
        return np.pad(signals, rest, "constant" if self.key == "initial_input" else "edge")


@dataclass(frozen=True, kw_only=True)
class Combination(Signal):
    """A sum of some `functions`, each times its coefficient. It has no `channels` of its own."""

    functions: list[Signal]
    coefficients: Array

    @property
    def names(self) -> frozenset[str]:
        return frozenset[str]().union(*(function.names for function in self.functions))

    def settings(self) -> dict[str, object]:
        return {f"{self.key} (coefficients)": self.coefficients}

    def _over(self, at: Points, samples: int, length: int) -> Array:
        each = [function.at(at, samples) for function in self.functions]
        return np.asarray(np.stack(each, axis=-1) @ self.coefficients)
