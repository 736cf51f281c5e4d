"""A learning law or a filter that the user gives as a model; and a filter run both ways."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from ilcsweep._control.operator import Adjoint, Operator, Product
from ilcsweep._control.two_sided import TwoSided
from ilcsweep._problem.blocks.block import Block
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.key import derived


@dataclass(frozen=True, eq=False)
class Transfer(Block):
    """z^lead H, where a pole of H outside the unit circle runs backwards in time.

    `reach` is the most samples by which it leads or lags, and `is_causal` says that it does not
    look ahead, at the points that were tried.
    """

    system: Scaled
    lead: Expression
    reach: int = derived(0)
    is_causal: bool = derived(False)

    @cached_property
    def factored(self) -> tuple[list[Expression], Block]:
        gains, rest = self.system.factored
        return gains, replace(self, system=rest)

    @property
    def structure_names(self) -> frozenset[str]:
        return self.lead.names

    @property
    def looks_ahead(self) -> bool:
        return not self.is_causal

    @property
    def states(self) -> int:
        return self.system.order + self.reach

    @property
    def terms(self) -> int:
        return (self.system.order + 1) ** 2

    def at(self, points: Points) -> TwoSided:
        return TwoSided.of(self.system.at(points).shifted(points.whole(self.lead)), self.is_complex)


@dataclass(frozen=True, eq=False)
class ZeroPhase(Block):
    """T^H T, which runs a filter T forwards and then backwards."""

    system: Block

    @property
    def states(self) -> int:
        return 2 * self.system.states

    @property
    def terms(self) -> int:
        return 2 * self.system.terms

    def at(self, points: Points) -> Operator:
        forwards = self.system.at(points)
        return Product(Adjoint(forwards), forwards)
