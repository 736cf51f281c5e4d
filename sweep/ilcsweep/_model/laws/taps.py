"""The law (L e)[i] = sum_k taps[k] e[i + k + lead]."""

from __future__ import annotations

from ilcsweep import _limits
from ilcsweep._model.blocks import Settings, Size, TapBlock, from_first_power
from ilcsweep._model.grid import At, Values, whole_range
from ilcsweep._model.laws.base import Believed, Law, Learning
from ilcsweep._model.plants import Plants
from ilcsweep._spec.tables import LearningTable


class TapLaw(Law):
    uses_model = False

    def __init__(self, table: LearningTable, model: Believed, axes: Values) -> None:
        leads = whole_range(
            table.lead, axes, "learning.lead", -_limits.TAP_POWER, _limits.TAP_POWER
        )
        (self.taps, self.first), self.lead = from_first_power(table.taps), table.lead
        self.expressions = [*self.taps, self.lead]
        self.top = max(self.first + len(self.taps) - 1 + leads[-1], 0)
        self.size = Size(self.top - min(self.first + leads[0], 0), len(self.taps), len(self.taps))
        self.looks_ahead, self.structure_names = self.top > 0, self.lead.names

    def settings(self) -> Settings:
        yield "learning.taps", dict(enumerate(self.taps, self.first))
        yield "learning.lead", self.lead

    def at(self, at: At, model: Plants) -> Learning:
        return Learning(TapBlock.of(self.taps, self.first + at.whole(self.lead), at))
