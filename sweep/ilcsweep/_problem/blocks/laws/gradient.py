"""The gradient law, L = M^H: the error goes through the model backwards in time."""

from __future__ import annotations

from ilcsweep._control.operator import Adjoint
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.laws.base import Law, Learning, ModelInfo
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints, Values
from ilcsweep._problem.tables.learning import LearningTable


class GradientLaw(Law):
    def __init__(self, table: LearningTable, model: ModelInfo, axes: Values) -> None:
        self.model_copies = 1

    def settings(self) -> Settings:
        yield "learning.law", "gradient"

    def at(self, at: GridPoints, model: Systems) -> Learning:
        return Learning(Adjoint(model))
