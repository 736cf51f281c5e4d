"""The norm-optimal law, which minimises |e'|^2 + r |u' - u|^2 + s |u'|^2 on a model M.

The learning matrix is L = (M^H M + r)^-1 M^H. The weight s on the input gives Q the further factor
(M^H M + r + s)^-1 (M^H M + r) = I - s (M^H M + r + s)^-1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array, for_batch, hermitian
from ilckernels.stages import IDENTITY, Dense, FrequencyResponse, Stage, Taps
from ilckernels.stages.regularised import Regularised, Shrinkage
from ilckernels.stages.responses import multiply
from ilcsweep._control.operator import Operator
from ilcsweep._control.spectral_factor import Factor, spectral_factor
from ilcsweep._control.systems import Systems


@dataclass(frozen=True)
class OptimalCorrection(Operator):
    """The learning matrix (M^H M + weight)^-1 M^H."""

    model: Systems
    weight: Array
    is_dense: bool
    inputs: int
    has_one_channel: bool
    valid: Array

    def kinds(self) -> list[Array]:
        return [np.arange(len(self.model))] if self.is_dense else []

    def realisation_error(self) -> Array:
        return self.model.realisation_error()

    def _dense(self, rows: Array, samples: range) -> tuple[Array, Array]:
        """Return the dense matrices M and M^H M + weight."""
        m = self.model.stage(rows, samples).matrix(len(samples), self.inputs)
        return m, hermitian(m) @ m + self.weight[rows, None, None] * np.eye(m.shape[2])

    def stage(self, rows: Array, samples: range) -> Stage:
        if self.is_dense:
            m, gram = self._dense(rows, samples)
            return Dense.of(np.linalg.solve(gram, hermitian(m)), len(samples))
        return Regularised.of(
            self.model.over(rows, samples), self.weight[rows], len(samples), of_error=True
        )

    def _factor(self, weight: Array) -> Factor | None:
        if self.is_dense or not self.has_one_channel:
            return None
        unshifted = replace(self.model, lag=np.zeros_like(self.model.lag))
        return spectral_factor(unshifted.state_space(), self._model_in_z.poles, weight)

    @cached_property
    def _model_in_z(self) -> FrequencyResponse:
        return self.model.response()

    def _in_z(self) -> tuple[FrequencyResponse, FrequencyResponse, FrequencyResponse]:
        """Return N and D of M = N / D, and (N^H N + weight |D|^2)^-1, which is finite even at a
        pole of M."""
        model = self._model_in_z
        above, below = model.without_poles(), FrequencyResponse(zeros=model.poles)

        def values(z: Array, rows: Array) -> Array:
            n, d = (part.take(rows) for part in (above, below))
            ridge = self.weight[rows, None, None, None] * d.adjoint().at(z) * d.at(z)
            gram = multiply(n.adjoint().at(z), n.at(z))
            if gram.shape[2:] == (1, 1):
                return 1 / (gram + ridge)
            return np.linalg.inv(gram + ridge * np.eye(gram.shape[3]))

        factor = self._factor(self.weight)
        return (
            above,
            below,
            factor.inverse() if factor else FrequencyResponse.of_values(values, len(self.model)),
        )

    def response(self) -> FrequencyResponse:
        above, below, inverse = self._in_z()
        return inverse @ above.adjoint() @ below


@dataclass(frozen=True)
class InputShrinkage(OptimalCorrection):
    """I - s (M^H M + weight)^-1."""

    s: Array

    def stage(self, rows: Array, samples: range) -> Stage:
        s = Taps.gain(self.s[rows])
        if self.is_dense:
            return (
                IDENTITY - Dense.of(np.linalg.inv(self._dense(rows, samples)[1]), len(samples)) @ s
            )
        model = self.model.over(rows, samples)
        return Shrinkage(
            IDENTITY, Regularised.of(model, self.weight[rows], len(samples), False) @ s, -1
        )

    def response(self) -> FrequencyResponse:
        _, below, inverse = self._in_z()
        if not inverse.sampled and (lighter := self._factor(self.weight - self.s)):
            return lighter.response() @ inverse
        loss = FrequencyResponse(self.s[:, None]) @ inverse @ below @ below.adjoint()

        def values(z: Array, rows: Array) -> Array:
            lost = for_batch(loss.take(rows).at(z), len(rows))
            return np.eye(lost.shape[2]) - lost

        return FrequencyResponse.of_values(values, len(self.model))
