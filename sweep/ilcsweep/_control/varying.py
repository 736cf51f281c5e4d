"""Linear time-varying plants: x[i+1] = a[i] x[i] + b[i] v[i] and y[i] = c[i] x[i] + d[i] v[i]."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.stages import FrequencyResponse, Recursion, Stage, StateSpace, Taps
from ilcsweep._control import realise
from ilcsweep._control.systems import Systems

#: A sample of the response that is this small beside the largest of its plant is only rounding.
_NEGLIGIBLE = 1e-13


class _Shifted(NamedTuple):
    """Shifted plants, from the sample `first` on, before which they do not change.

    `causal` is the lower triangle of P, without what is left of the dead time. `ahead` has each
    diagonal above that, as (plants, samples, outputs, inputs).
    """

    first: int
    causal: StateSpace
    ahead: list[Array]


@dataclass(frozen=True, kw_only=True)
class VaryingSystems(Systems):
    """Plants that vary along the trial, where v is the input after a `dead_time` in samples.

    `frozen` has each plant frozen at each sample in turn, without the dead time, and all in the
    same coordinates. Before the first sample and after the last, a plant stays as it is there.

    The fields of `Systems` are those of the plants frozen at sample 0, which decide the delay.
    """

    frozen: Systems
    dead_time: Array

    @classmethod
    def of(cls, frozen: Systems, start: Systems) -> VaryingSystems:
        """Make plants from their `frozen` states, of which `start` are those at sample 0."""
        valid = start.valid & frozen.valid.reshape(len(start), -1).all(axis=1)
        undelayed = replace(frozen, lag=np.zeros_like(frozen.lag))
        return cls(start.form, start.lag, valid, start.gain, frozen=undelayed, dead_time=start.lag)

    @property
    def length(self) -> int:
        """The number of samples at which each plant is frozen."""
        return len(self.frozen) // len(self)

    @property
    def frozen_with_dead_time(self) -> Systems:
        return self.frozen.shifted(-self.dead_time.repeat(self.length))

    def take(self, rows: Array) -> VaryingSystems:
        if np.array_equal(rows, np.arange(len(self))):
            return self
        frozen = self.frozen.take((rows[:, None] * self.length + np.arange(self.length)).ravel())
        return VaryingSystems(
            **vars(super().take(rows)), frozen=frozen, dead_time=self.dead_time[rows]
        )

    def denoised(self) -> VaryingSystems:
        return self

    def _matrices(self) -> StateSpace:
        """Return the matrices of every plant at every sample."""

        def by_sample(part: Array) -> Array:
            whole = for_batch(part, len(self.frozen))
            return whole.reshape(len(self), self.length, *part.shape[1:])

        return self.frozen.state_space().map(by_sample)

    @cached_property
    @np.errstate(all="ignore")
    def _shifted(self) -> _Shifted:
        """The plants after their shift.

        The shift cancels as much of the dead time as it can. If s samples of it are left, the
        output that goes with the input at sample i is c[i+s] a[i+s-1] ... a[i] x[i], plus the
        responses to the inputs at i, i + 1, ..., i + s.
        """
        steps, cancelled = np.maximum(-self.lag, 0), self.dead_time - np.maximum(self.lag, 0)
        first, most = -int((cancelled + steps).max()), int(steps.max())
        times = np.arange(first, self.length + most) + cancelled[:, None]
        plants, count = (
            self._matrices().at_samples(times, np.arange(len(self))),
            self.length - first,
        )
        later = np.arange(len(self))[:, None], np.arange(count) + steps[:, None]
        c, d, ahead = plants.c[later], plants.d[later], []
        for k in reversed(range(most)):
            is_moving = (k < steps)[:, None, None, None]
            ahead.append(d * is_moving)
            d = np.where(is_moving, c @ plants.b[:, k : k + count], d)
            c = np.where(is_moving, c @ plants.a[:, k : k + count], c)
        causal = StateSpace(plants.a[:, :count], plants.b[:, :count], c, d)
        return _Shifted(first, causal, ahead[::-1])

    def lead(self) -> Array:
        """Find the lead from the whole trial, since the delay may be less later on."""
        _, causal, ahead = self._shifted
        sizes = np.array([np.abs(part).max(axis=(1, 2, 3)) for part in (causal.d, *ahead)])
        counts = sizes > _NEGLIGIBLE * sizes.max(axis=0)
        return self.valid * (counts * np.arange(len(sizes))[:, None]).max(axis=0)

    def _part(self, systems: StateSpace, rows: Array, samples: range) -> StateSpace:
        """Pick some rows and samples of a part of the shifted plants."""
        places = np.arange(samples.start, samples.stop) - self._shifted.first
        return systems.at_samples(places, rows)

    def above_diagonal(self, rows: Array, lead: int, samples: range) -> Stage:
        weights = StateSpace.static(np.concatenate(self._shifted.ahead[:lead], axis=-1))
        stacking = np.eye(weights.inputs).reshape(1, weights.inputs, lead, -1).swapaxes(1, 2)
        return Recursion.of(self._part(weights, rows, samples)) @ Taps.of(stacking, 1, len(samples))

    def stage(self, rows: Array, samples: range) -> Stage:
        recursion = Recursion.of(self._part(self._shifted.causal, rows, samples))
        lag = int(self.lag[rows[0]])
        return recursion @ Taps.of(np.ones((1, 1)), -lag, len(samples)) if lag > 0 else recursion

    def over(self, rows: Array, samples: range) -> StateSpace:
        causal, lag = self._part(self._shifted.causal, rows, samples), np.maximum(self.lag[rows], 0)
        each = causal.map(lambda part: part.reshape(len(rows) * len(samples), *part.shape[2:]))
        delayed = realise.behind_delay(each, lag.repeat(len(samples)))
        return delayed.map(lambda part: part.reshape(len(rows), len(samples), *part.shape[1:]))

    def state_space(self) -> StateSpace:
        raise TypeError("a plant that varies has no single set of matrices")

    def response(self) -> FrequencyResponse:
        raise TypeError("a plant that varies has no response in z")
