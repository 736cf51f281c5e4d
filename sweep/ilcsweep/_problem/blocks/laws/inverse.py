"""The inverse of the model: with zero phase error, or stable.

With w = 1/z, let M = k z^n prod(1 - a w) prod(1 - b w) / prod(1 - p w). The zeros b are not
inverted, since their inverse would be unstable or would ring, but only have their phase undone:

    L = z^-n prod(1 - p w) prod(1 - conj(b) z) / (k prod(1 - a w) abs(prod(1 - b))^2)

The stable inverse counts among the a the zeros outside the circle too, unless they would ring.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import for_batch, side_by_side
from ilckernels.stages import FrequencyResponse
from ilcsweep._common.errors import SweepError
from ilcsweep._control import factorise
from ilcsweep._control.systems import Systems
from ilcsweep._control.two_sided import TwoSided
from ilcsweep._problem.blocks.laws.base import Law, Learning, ModelInfo
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints, Values, require
from ilcsweep._problem.tables.learning import LearningTable

#: A zero counts as outside the circle beyond this, and as being 1 within the second of 1.
_OUTSIDE, _AT_ONE = 1 + 1e-9, 1e-7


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
        self.is_stable = table.method == "stable"

    def settings(self) -> Settings:
        yield from (("learning.law", "inverse"), ("learning.ringing_limit", self.limit))
        yield "learning.method", "stable" if self.is_stable else None

    @np.errstate(all="ignore")
    def at(self, at: GridPoints, model: Systems) -> Learning:
        response = factorise.monic(model.response(), at.count)
        zeros = np.where(np.abs(response.zeros - 1) < _AT_ONE, 1, response.zeros)
        size, limit = np.abs(zeros), at.column(self.limit)[:, None]
        rings = (zeros.real < 0) & (size > limit)
        is_left = rings & (size < 1 / limit) if self.is_stable else rings | (size > _OUTSIDE)
        factors = np.where(is_left, -zeros.conj() / np.abs(1 - zeros) ** 2, 1)
        gain = factors.prod(axis=1) / response.num[:, 0]
        above = side_by_side(
            for_batch(response.poles, at.count), np.where(is_left, 1 / zeros.conj(), 0)
        )
        below, power = np.where(is_left, 0, zeros), is_left.sum(axis=1) - response.power
        inverse = FrequencyResponse(gain[:, None], above, below, power)
        operator = TwoSided.of_factors(
            inverse, model.valid, self.is_complex, model.error_of(response)
        )
        return Learning(operator, zeros=np.where(is_left, zeros, np.nan))
