"""The plant matrix P of a machine that pairs the input u[i] with the error e[i + d]."""

from __future__ import annotations

from dataclasses import dataclass

from ilckernels.arrays import Array
from ilckernels.stages import FrequencyResponse, Stage
from ilcsweep._control.operator import Operator
from ilcsweep._control.systems import Systems


@dataclass(frozen=True)
class ShiftedPlant(Operator):
    """The matrix P[i, j] = h[d + i - j], for an impulse response h and a shift d.

    If the plant varies, that is its output at sample i + d after a unit input at sample j.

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
        lower = plants.shifted(shift)
        upper = lower.denoised()
        return cls(lower, upper, upper.lead(), plants.valid)

    def kinds(self) -> list[Array]:
        return [*self.lower.kinds(), self.lead]

    def stage(self, rows: Array, samples: range) -> Stage:
        lower_triangle, lead = self.lower.stage(rows, samples), int(self.lead[rows[0]])
        if not lead:
            return lower_triangle
        return lower_triangle + self.upper.above_diagonal(rows, lead, samples)

    def response(self) -> FrequencyResponse:
        return self.lower.response()

    def realisation_error(self) -> Array:
        return self.lower.realisation_error()
