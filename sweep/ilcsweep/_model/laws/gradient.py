"""The gradient law, L = M^H: the error goes through the model backwards in time."""

from __future__ import annotations

from ilckernels.arrays import Array
from ilckernels.peaks import cancel
from ilckernels.stages import Stage, Symbol
from ilcsweep._model.blocks import Block, Settings
from ilcsweep._model.grid import At, Values
from ilcsweep._model.laws.base import Believed, Law, Learning
from ilcsweep._model.plants import Plants
from ilcsweep._spec.tables import LearningTable


class _Adjoint(Block):
    def __init__(self, model: Plants) -> None:
        self.model, self.valid = model, model.valid

    def stage(self, rows: Array, samples: int) -> Stage:
        return self.model.stage(rows, samples).adjoint()

    def symbol(self) -> Symbol:
        return cancel.within(self.model.symbol()).adjoint()

    def kinds(self) -> Array:
        return self.model.kinds()


class GradientLaw(Law):
    def __init__(self, table: LearningTable, model: Believed, axes: Values) -> None:
        self.expressions, self.size = [], model.size

    def settings(self) -> Settings:
        yield "learning.law", "gradient"

    def at(self, at: At, model: Plants) -> Learning:
        return Learning(_Adjoint(model))
