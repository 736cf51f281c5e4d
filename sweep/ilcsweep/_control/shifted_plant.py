"""The plant matrix P of a machine that pairs the input u[i] with the error e[i + d]."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import FrequencyResponse, Stage, Taps
from ilcsweep._control.operator import Operator
from ilcsweep._control.systems import Systems


@dataclass(frozen=True)
class ShiftedPlant(Operator):
    """The Toeplitz matrix P[i, j] = h[d + i - j], for an impulse response h and a shift d.

    Where d exceeds the plant's delay, P has entries above its diagonal. `lead` is the number of
    those diagonals at each point. `upper` is the system that they are taken from, which is the
    plant without any measurement noise ahead of its response.
    """

    lower: Systems
    upper: Systems
    lead: Array
    valid: Array

    @classmethod
    def of(cls, plants: Systems, shift: Array) -> ShiftedPlant:
        denoised = plants.denoised()
        lead = np.where(plants.valid, np.maximum(shift - denoised.head().delay(), 0), 0)
        return cls(plants.shifted(shift), denoised.shifted(shift), lead, plants.valid)

    def kinds(self) -> list[Array]:
        return [*self.lower.kinds(), self.lead]

    def stage(self, rows: Array, samples: range) -> Stage:
        lower_triangle, lead = self.lower.stage(rows, samples), int(self.lead[rows[0]])
        if not lead:
            return lower_triangle
        return lower_triangle + Taps.of(self.upper.take(rows).early_samples(lead), 1, len(samples))

    def response(self) -> FrequencyResponse:
        return self.lower.response()

    def realisation_error(self) -> Array:
        return self.lower.realisation_error()
