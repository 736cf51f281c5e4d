"""The learning law that keeps the input in the span of some functions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._control.basis_law import Basis, BasisCorrection, Projection
from ilcsweep._control.finite import finite
from ilcsweep._control.operator import Operator
from ilcsweep._problem.blocks.block import Block
from ilcsweep._problem.blocks.model_laws import ModelLaw
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.key import derived
from ilcsweep._problem.signals import Signal


@dataclass(frozen=True, eq=False)
class Span(Block):
    """The projection on the span of some `functions`, over a trial of some `length`.

    `settings` tell those functions from others, and `labels` are what messages call them.
    """

    settings: dict[str, object]
    functions: list[Signal] = derived()
    labels: list[str] = derived()
    length: Expression = derived()
    has_complex_values: bool = derived()

    @cached_property
    def names(self) -> frozenset[str]:
        return self.length.names.union(*(function.names for function in self.functions))

    @cached_property
    def is_complex(self) -> bool:
        return self.has_complex_values

    def basis_at(self, point: Points) -> Basis:
        """Return the basis at the first of some points."""
        point, samples = point.take(np.zeros(1, int)), int(point.whole(self.length)[0])
        return Basis.of(np.stack([f.at(point, samples)[0] for f in self.functions], axis=2))

    def at(self, points: Points) -> Projection:
        distinct, which = points.distinct(self.names)
        bases = [self.basis_at(distinct.take(np.array([k]))) for k in range(distinct.count)]
        return Projection(bases, which, np.array([not x.is_dependent.any() for x in bases])[which])

    def coefficients(self, point: Points, u: Array) -> Array:
        """Return the weights on the functions that give an input, or come nearest to it."""
        return self.basis_at(point).coefficients(u)


@dataclass(frozen=True, eq=False)
class BasisLaw(ModelLaw):
    """Least squares on a `span`, with the weight r on the input's change."""

    span: Span
    change_weight: Expression
    skip: int = derived()

    @property
    def model_copies(self) -> int:
        return 0

    @property
    def terms(self) -> int:
        return 4 * len(self.span.functions)

    def at(self, points: Points) -> Operator:
        span, model = self.span.at(points), self.aligned_model(points)
        weight = points.column(self.change_weight)
        valid = span.valid & model.valid & finite(weight) & (weight >= 0)
        outputs = self.model.channels[0]
        return BasisCorrection(span.bases, span.which, valid, model, weight, self.skip, outputs)
