"""The keys of the norm-optimal law: the weights on the input and on its change."""

from __future__ import annotations

import numpy as np

from ilcsweep._common.errors import SweepError
from ilcsweep._control.finite import finite
from ilcsweep._control.optimal_law import InputShrinkage, OptimalCorrection
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.laws.base import Law, Learning, ModelInfo
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints, Values, everywhere
from ilcsweep._problem.tables.learning import LearningTable

#: A measured model has no state, so its law is a dense matrix, for trials up to this long.
_DENSE_UP_TO = 4000


class OptimalLaw(Law):
    def __init__(self, table: LearningTable, model: ModelInfo, axes: Values) -> None:
        assert table.change_weight is not None
        self.r, self.s = table.change_weight, table.input_weight
        self.names, self.varies_in_time = self.r.names | self.s.names, True
        self.has_factor, self.is_dense = not self.s.is_zero, not model.is_rational
        r = everywhere(axes, "learning.change_weight", self.r)[1]
        if not (r > 0).any():
            raise SweepError(f"learning.change_weight is {self.r}, but must be above 0.")
        if not (everywhere(axes, "learning.input_weight", self.s)[1] >= 0).any():
            raise SweepError(f"learning.input_weight is {self.s}, but must be 0 or more.")
        self.inputs, self.has_one_channel = model.inputs, model.inputs == model.outputs == 1
        self.model_copies = 4 if self.has_factor else 2
        if self.is_dense:
            self.most_samples = _DENSE_UP_TO // model.inputs
        if (model.samples or 0) > self.most_samples:
            raise SweepError(
                f"trial.samples is {model.samples:,}, with any padding, but the optimal law on a "
                f"measured model is a dense matrix, for up to {self.most_samples:,} "
                'samples. Add fit = "auto" to the model.'
            )

    def settings(self) -> Settings:
        yield "learning.law", "optimal"
        yield from (("learning.change_weight", self.r), ("learning.input_weight", self.s))

    def at(self, at: GridPoints, model: Systems) -> Learning:
        r, s = at.column(self.r), at.column(self.s)
        valid = model.valid & finite(r, s) & (r > 0) & (s >= 0)
        r, s = np.where(valid, r, 1), np.where(valid, s, 0)
        shared = self.is_dense, self.inputs, self.has_one_channel, valid
        factor = InputShrinkage(model, r + s, *shared, s) if self.has_factor else None
        return Learning(OptimalCorrection(model, r, *shared), factor)
