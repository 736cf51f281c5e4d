"""The gradient law, L = M^H: the error goes through the model backwards in time."""

from __future__ import annotations

from ilckernels.arrays import Array
from ilckernels.peaks import cancel
from ilckernels.stages import FrequencyResponse, Stage
from ilcsweep._model.blocks import Block, Settings
from ilcsweep._model.grid import GridPoints, Values
from ilcsweep._model.laws.base import Law, Learning, ModelInfo
from ilcsweep._model.systems import Systems
from ilcsweep._spec.tables import LearningTable


class _Adjoint(Block):
    def __init__(self, model: Systems) -> None:
        self.model, self.valid = model, model.valid

    def stage(self, rows: Array, samples: int) -> Stage:
        return self.model.stage(rows, samples).adjoint()

    def response(self) -> FrequencyResponse:
        return cancel.within(self.model.response()).adjoint()

    def kinds(self) -> Array:
        return self.model.kinds()


class GradientLaw(Law):
    def __init__(self, table: LearningTable, model: ModelInfo, axes: Values) -> None:
        self.expressions, self.size = [], model.size

    def settings(self) -> Settings:
        yield "learning.law", "gradient"

    def at(self, at: GridPoints, model: Systems) -> Learning:
        return Learning(_Adjoint(model))
