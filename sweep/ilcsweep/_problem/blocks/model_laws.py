"""The learning laws that are made from a model M of the plant."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._control.finite import finite
from ilcsweep._control.inverse_law import invert
from ilcsweep._control.operator import Adjoint, Operator
from ilcsweep._control.optimal_law import InputShrinkage, OptimalCorrection
from ilcsweep._control.systems import Systems
from ilcsweep._control.two_sided import TwoSided
from ilcsweep._problem.blocks.block import Block
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression

#: The points at which such a law is made carry the shift d under this name, which no axis can have.
SHIFT = "the shift"


@dataclass(frozen=True, eq=False)
class ModelLaw(Block):
    """A law whose `model` is the loop's [model], or else its plant, with any feedback round it."""

    #: It is in no key, since the loop has the same blocks.
    model: System = field(compare=False, kw_only=True)

    @property
    def model_copies(self) -> int:
        """The number of times that the model's states appear in the law."""
        return 1

    @property
    def filter(self) -> Block | None:
        """Any factor that the law adds to the right of Q."""
        return None

    def aligned_model(self, points: Points) -> Systems:
        """Return M at each point, without its first d samples."""
        distinct, rows = points.distinct(self.model.names)
        return self.model.at(distinct).take(rows).shifted(points.values[SHIFT])


@dataclass(frozen=True, eq=False)
class GradientLaw(ModelLaw):
    """L = M^H, which passes the error through the model backwards in time."""

    def at(self, points: Points) -> Operator:
        return Adjoint(self.aligned_model(points))


@dataclass(frozen=True, eq=False)
class InverseLaw(ModelLaw):
    """L = M^-1, with zero phase error or, if `method` is "stable", by stable inversion."""

    ringing_limit: Expression
    method: str = "zero-phase"

    @property
    def model_copies(self) -> int:
        return 2

    def _inverted(self, points: Points) -> tuple[TwoSided, Array]:
        model, limit = self.aligned_model(points), points.column(self.ringing_limit)
        return invert(model, limit, self.method == "stable", self.model.is_complex)

    def at(self, points: Points) -> Operator:
        return self._inverted(points)[0]

    def zeros_left(self, points: Points) -> Array:
        """Return the model's zeros as (points, zeros), with NaN for each one that is inverted."""
        return self._inverted(points)[1]


@dataclass(frozen=True, eq=False)
class OptimalLaw(ModelLaw):
    """The norm-optimal law, with the weight r on the input's change and s on the input."""

    #: A measured model has no state, so that its law is a dense matrix, of at most so many rows.
    MOST_DENSE_ROWS: ClassVar[int] = 4000

    change_weight: Expression
    input_weight: Expression

    @property
    def model_copies(self) -> int:
        return 4 if self.filter else 2

    @property
    def is_dense(self) -> bool:
        return not self.model.is_rational

    @property
    def filter(self) -> Block | None:
        if self.input_weight.is_zero:
            return None
        return InputPenalty(self.change_weight, self.input_weight, model=self.model)

    def _correction(self, points: Points) -> tuple[OptimalCorrection, Array]:
        """Return L and the weight s. Where the weights are not usable they are 1 and 0."""
        model, channels = self.aligned_model(points), self.model.channels
        r, s = points.column(self.change_weight), points.column(self.input_weight)
        valid = model.valid & finite(r, s) & (r > 0) & (s >= 0)
        r, s = np.where(valid, r, 1), np.where(valid, s, 0)
        return OptimalCorrection(model, r, self.is_dense, channels[1], channels == (1, 1), valid), s

    def at(self, points: Points) -> Operator:
        return self._correction(points)[0]


class InputPenalty(OptimalLaw):
    """I - s (M^H M + r + s)^-1, which is the factor that the weight s adds to Q."""

    def at(self, points: Points) -> Operator:
        correction, s = self._correction(points)
        return InputShrinkage(**vars(replace(correction, weight=correction.weight + s)), s=s)
