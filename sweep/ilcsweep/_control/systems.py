"""A batch of plants, with their delays and gains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.stages import FrequencyResponse, Stage, StateSpace, Taps
from ilcsweep._control import realise
from ilcsweep._control.forms import Form, InStateSpace
from ilcsweep._control.onset import Head
from ilcsweep._control.operator import Operator
from ilcsweep._control.realisation_check import TEST_POINTS, relative_error


@dataclass(frozen=True)
class Systems(Operator):
    """gain z^-lag form(z). In time, a negative lag drops the first samples of the response."""

    form: Form
    lag: Array
    valid: Array
    gain: Array | None = None

    def __len__(self) -> int:
        return len(self.lag)

    def take(self, rows: Array) -> Systems:
        gain = None if self.gain is None else self.gain[rows]
        return Systems(self.form.take(rows), self.lag[rows], self.valid[rows], gain)

    def head(self) -> Head:
        head = self.form.head()
        return Head(head.offset + self.lag, for_batch(head.values, len(self)), head.scale)

    def answers_at_once(self) -> Array:
        head = self.head()
        is_zero = ~head.values.any(axis=1) | (False if self.gain is None else self.gain == 0)
        return (head.delay() == 0) & self.valid & ~is_zero

    def shifted(self, shift: Array) -> Systems:
        """Return the plants whose responses start at h[shift]."""
        return replace(self, lag=self.lag - shift)

    def realised(self) -> Systems:
        """Return these plants in state space, so that copies of them need not be realised again."""
        return replace(self, form=InStateSpace(self.form.state_space()))

    def denoised(self) -> Systems:
        """Return these plants with zeros for the measured samples that lie within the noise."""
        return replace(self, form=self.form.denoised())

    def early_samples(self, count: int) -> Array:
        """Return h[-1], h[-2], ..., h[-count]: the samples that a negative lag has dropped.

        The result is (batch, count, outputs, inputs). No lag may be above -count.
        """
        h = for_batch(self.form.impulse(int(-self.lag.min())), len(self))
        places = -self.lag[:, None] - np.arange(1, count + 1)
        early = np.take_along_axis(h, places[..., None, None], axis=1)
        return early if self.gain is None else early * self.gain[:, None, None, None]

    def lead(self) -> Array:
        """Return the number of samples by which each response starts before h[0]."""
        return np.where(self.valid, np.maximum(-self.head().delay(), 0), 0)

    def above_diagonal(self, rows: Array, lead: int, samples: range) -> Stage:
        """Return the part that `stage` leaves out, of some plants that share their lead."""
        return Taps.of(self.take(rows).early_samples(lead), 1, len(samples))

    def kinds(self) -> list[Array]:
        return [np.maximum(self.lag, 0)]

    def stage(self, rows: Array, samples: range) -> Stage:
        lag = self.lag[rows]
        stage = self.form.take(rows).stage(np.maximum(-lag, 0), len(samples))
        gain = np.ones(1) if self.gain is None else self.gain[rows]
        if lag[0] > 0:
            return stage @ Taps.of(gain[:, None], -int(lag[0]), len(samples))
        if self.gain is None:
            return stage
        return stage.scaled(gain) or stage @ Taps.gain(gain)

    def over(self, rows: Array, samples: range) -> StateSpace:
        """Return the matrices of some plants, which hold over some samples of the trial."""
        return self.take(rows).state_space()

    def state_space(self) -> StateSpace:
        system = self.form.state_space().map(lambda part: for_batch(part, len(self)))
        system = realise.advance(system, np.maximum(-self.lag, 0))
        system = realise.behind_delay(system, np.maximum(self.lag, 0))
        return system if self.gain is None else system.scaled(self.gain)

    def response(self) -> FrequencyResponse:
        response = self.form.response().shifted(-self.lag)
        return response if self.gain is None else FrequencyResponse(self.gain[:, None]) @ response

    def evaluate(self, z: Array) -> Array:
        """Evaluate the plants as they were given, at points z: (batch, z, outputs, inputs)."""
        factor = z ** -self.lag[:, None] * (1 if self.gain is None else self.gain[:, None])
        return factor[..., None, None] * self.form.evaluate(z)

    def realisation_error(self) -> Array:
        return self.form.realisation_error()

    def error_of(self, factored: FrequencyResponse) -> Array:
        """Return the relative error of a factored form of these plants."""
        return relative_error(factored.at(TEST_POINTS), self.evaluate(TEST_POINTS))
