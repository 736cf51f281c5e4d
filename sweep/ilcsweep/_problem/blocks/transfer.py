"""H: a model that the user gives as the learning law or as the filter."""

from __future__ import annotations

from ilcsweep._common.errors import SweepError
from ilcsweep._control.two_sided import TwoSided
from ilcsweep._problem.blocks.part import Part, Settings
from ilcsweep._problem.blocks.system_spec import SystemSpec
from ilcsweep._problem.expressions.grid import GridPoints, Values
from ilcsweep._problem.expressions.parser import Expression

_PROBES = 16


class Transfer(Part):
    """z^lead H."""

    def __init__(self, spec: SystemSpec, lead: Expression, is_in_s: bool, axes: Values) -> None:
        self.spec, self.lead, family = spec, lead, spec.family
        self.names, self.structure_names = spec.names | lead.names, lead.names
        self.is_complex, at = spec.is_complex, GridPoints.probes(axes, _PROBES)
        tried = self.two_sided(at)
        if (refused := tried.causal.valid & ~tried.valid).any():
            raise SweepError(
                f"{spec.key} has a pole outside the unit circle{at.place(int(refused.argmax()))}, "
                "which can run backwards only in a model of one channel. Make it stable."
            )
        self.looks_ahead = bool(tried.looks_ahead().any())
        self.states = family.order + int(abs(tried.causal.lag).max())
        self.terms = (family.order + 1) ** 2
        if family.relative_degree < 0 and is_in_s:
            self.warnings = (
                f"{spec.key} is improper in s, so Tustin's rule gives it a pole at z = -1, which "
                "rings for ever. Add a fast pole, or give it in z.",
            )

    def settings(self) -> Settings:
        yield from self.spec.settings()

    def two_sided(self, at: GridPoints) -> TwoSided:
        return TwoSided.of(self.spec.at(at).shifted(at.whole(self.lead)), self.is_complex)
