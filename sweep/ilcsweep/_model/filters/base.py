"""What a filter declares."""

from __future__ import annotations

from abc import abstractmethod

from ilcsweep._model.operator import Operator
from ilcsweep._model.part import Part
from ilcsweep._spec.grid import GridPoints


class Filter(Part):
    #: Whether the trial's ends pass through unchanged, which often makes I - F singular.
    keeps_ends = False

    @abstractmethod
    def at(self, at: GridPoints) -> Operator: ...
