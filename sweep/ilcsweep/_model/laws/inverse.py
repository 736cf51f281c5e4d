"""The zero-phase-error inverse of the model.

With w = 1/z, let M = k z^n prod(1 - a w) prod(1 - b w) / prod(1 - p w). The zeros b are not
inverted, since their inverse would be unstable or would ring, but only have their phase undone:

    L = z^-n prod(1 - p w) prod(1 - conj(b) z) / (k prod(1 - a w) abs(prod(1 - b))^2)
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ilckernels.arrays import Array, for_batch, side_by_side
from ilckernels.stages import FrequencyResponse, Stage, Taps
from ilcsweep._errors import SweepError
from ilcsweep._model import factorise
from ilcsweep._model.forms import Roots
from ilcsweep._model.laws.base import Law, Learning, ModelInfo
from ilcsweep._model.operator import Operator
from ilcsweep._model.part import Settings
from ilcsweep._model.systems import Systems
from ilcsweep._spec.grid import GridPoints, Values, finite, require
from ilcsweep._spec.tables import LearningTable

#: A zero counts as outside the circle beyond this, and as being 1 within the second of 1.
_OUTSIDE, _AT_ONE = 1 + 1e-9, 1e-7


def _packed(roots: Array, width: int) -> Array:
    """In `width` columns, without the roots at 0 that those leave no room for."""
    order = np.argsort(roots == 0, axis=1, kind="stable")
    return np.pad(np.take_along_axis(roots, order, axis=1), ((0, 0), (0, width)))[:, :width]


@dataclass(frozen=True)
class _TwoSided(Operator):
    """The Toeplitz matrix of a filter whose response starts `-causal.lag` samples early."""

    causal: Systems
    valid: Array

    def kinds(self) -> list[Array]:
        return [self.causal.lag]

    def stage(self, rows: Array, samples: int) -> Stage:
        from_now_on = self.causal.stage(rows, samples)
        ahead = -int(self.causal.lag[rows[0]])
        if ahead <= 0:
            return from_now_on
        early = (
            replace(self.causal.take(rows), lag=np.zeros(len(rows), int))
            .state_space()
            .impulse(ahead)
        )
        return from_now_on + Taps.of(early[:, ::-1], 1, samples)

    def response(self) -> FrequencyResponse:
        return replace(self.causal.response(), noise=np.zeros(1))


class InverseLaw(Law):
    def __init__(self, table: LearningTable, model: ModelInfo, axes: Values) -> None:
        if (model.outputs, model.inputs) != (1, 1):
            raise SweepError(
                'learning.law is "inverse", which is not built for several channels. Use '
                'law = "optimal", with a small learning.change_weight.'
            )
        if not model.is_rational:
            raise SweepError(
                'learning.law is "inverse", but a measured model, or one with feedback round a '
                'very long dead time, cannot be inverted. Add fit = "auto", or give a [model].'
            )
        self.limit, self.is_complex = table.ringing_limit, model.is_complex
        require(
            self.limit, axes, "learning.ringing_limit", "from 0 to 1", lambda x: (x < 0) | (x > 1)
        )
        self.names, self.model_copies = self.limit.names, 2

    def settings(self) -> Settings:
        yield from (("learning.law", "inverse"), ("learning.ringing_limit", self.limit))

    @np.errstate(all="ignore")
    def at(self, at: GridPoints, model: Systems) -> Learning:
        response = factorise.monic(model.response(), at.count)
        zeros = np.where(np.abs(response.zeros - 1) < _AT_ONE, 1, response.zeros)
        rings = (zeros.real < 0) & (np.abs(zeros) > at.column(self.limit)[:, None])
        is_left = rings | (np.abs(zeros) > _OUTSIDE)
        factors = np.where(is_left, -zeros.conj() / np.abs(1 - zeros) ** 2, 1)
        gain = factors.prod(axis=1) / response.num[:, 0]
        above = side_by_side(
            for_batch(response.poles, at.count), np.where(is_left, 1 / zeros.conj(), 0)
        )
        below = np.where(is_left, 0, zeros)
        valid = model.valid & finite(gain, above := np.array(above), below)
        order = max(np.count_nonzero(roots, axis=1).max() for roots in (above, below))
        form = Roots(_packed(above, order), _packed(below, order), self.is_complex)
        lag = np.where(valid, response.power - is_left.sum(axis=1), 0)
        causal = Systems(form, lag, valid, gain if self.is_complex else gain.real)
        return Learning(_TwoSided(causal, valid), zeros=np.where(is_left, zeros, np.nan))
