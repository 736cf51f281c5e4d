"""What a filter declares."""

from __future__ import annotations

from abc import abstractmethod

from ilcsweep._control.operator import Adjoint, Operator, Product
from ilcsweep._problem.blocks.part import Part, Settings
from ilcsweep._problem.expressions.grid import GridPoints


class Filter(Part):
    #: Whether the trial's ends pass through unchanged, which often makes I - F singular.
    keeps_ends = False

    @abstractmethod
    def at(self, at: GridPoints) -> Operator: ...


class TwoPasses(Filter):
    """T^H T, which has no phase, for a filter T."""

    def __init__(self, one: Filter) -> None:
        self.one, self.names, self.structure_names = one, one.names, one.structure_names
        self.is_complex, self.warnings = one.is_complex, one.warnings
        self.states, self.terms = 2 * one.states, 2 * one.terms

    def settings(self) -> Settings:
        yield from self.one.settings()
        yield "filter.zero_phase", True

    def at(self, at: GridPoints) -> Operator:
        forwards = self.one.at(at)
        return Product(Adjoint(forwards), forwards)
