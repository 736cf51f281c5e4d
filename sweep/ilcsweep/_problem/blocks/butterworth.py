"""A Butterworth low-pass filter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilcsweep._control.butterworth import CausalLowpass, Lowpass
from ilcsweep._control.filtfilt import PaddedLowpass, padding
from ilcsweep._control.finite import finite
from ilcsweep._problem.blocks.block import Block
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.key import derived


@dataclass(frozen=True, eq=False)
class Butterworth(Block):
    """The `cutoff` is a fraction of the Nyquist frequency. `ends` is "zero" for a filter that
    starts from rest, or "filtfilt" for one that extends the signal as SciPy's does."""

    cutoff: Expression
    order: Expression
    zero_phase: bool = True
    ends: str = "zero"
    highest_order: int = derived()

    @property
    def keeps_ends(self) -> bool:
        """Whether the trial's ends pass through unchanged, which often makes I - F singular."""
        return self.ends == "filtfilt"

    @property
    def structure_names(self) -> frozenset[str]:
        return self.order.names

    @property
    def looks_ahead(self) -> bool:
        return self.zero_phase

    @property
    def states(self) -> int:
        extension = 2 * padding(self.highest_order) if self.keeps_ends else 0
        return (1 + self.zero_phase) * self.highest_order + extension

    @property
    def terms(self) -> int:
        return (1 + self.zero_phase) * (1 + self.keeps_ends) * (self.highest_order + 1) ** 2

    def at(self, points: Points) -> Lowpass:
        cutoff = points.column(self.cutoff)
        valid = finite(cutoff)
        kind = PaddedLowpass if self.keeps_ends else Lowpass if self.zero_phase else CausalLowpass
        return kind(np.where(valid, cutoff, 1), points.whole(self.order), valid)
