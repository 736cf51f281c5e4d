"""Which part of a loop depends on which axes, and so what its grid points can share."""

from __future__ import annotations

from collections.abc import Iterable

from ilcsweep._problem.expressions.grid import names_in
from ilcsweep._problem.loop import Loop

_NONE = frozenset[str]()


class Sharing:
    def __init__(self, loop: Loop) -> None:
        #: The factors that do nothing but scale P L, and the plant without them.
        self.gains, self.plant = loop.law_gains, loop.plant
        if not (loop.controller or loop.law.uses_model or loop.shows_input):
            gain, self.plant = loop.plant.gain_and_rest
            self.gains = [gain, *self.gains]

        of_controller = loop.controller.spec.names if loop.controller else _NONE
        of_model = (loop.model or loop.plant).names | of_controller
        self.plant_names = self.plant.names | of_controller | names_in(loop.shift)
        self.model_names = of_model if loop.law.uses_model else _NONE
        self.law_names = loop.law.names | self.model_names
        self.filter_names = loop.filter.names if loop.filter else _NONE
        complex_gains = names_in(*(gain for gain in self.gains if gain.is_complex))
        #: The axes that do more than scale the loop by a real gain.
        self.shape_names = self.plant_names | self.law_names | self.filter_names | complex_gains
        self.shape_names |= names_in(loop.padding)
        #: Those that the update itself depends on.
        self.update_names = self.law_names | self.filter_names
        self.update_names |= names_in(*loop.law_gains, loop.padding)
        self.names = self.shape_names | names_in(*self.gains)
        #: Those along which the points cannot share a register.
        self.structure_names = names_in(loop.padding).union(
            *(part.structure_names for part in loop.parts)
        )
        #: Those that must give whole numbers, or pick a record.
        self.discrete_names = self.structure_names | names_in(loop.shift)
        for spec in filter(None, (loop.plant, loop.model)):
            whole_delay = None if spec.family.dt else spec.delay
            self.discrete_names |= spec.family.discrete | names_in(whole_delay)
        self._slow_laws = self.law_names if loop.law.uses_model else _NONE

    def work_order(self, axes: Iterable[str]) -> list[str]:
        """The axes as the kernels nest them: the gains innermost, and outermost those whose values
        cost most to set up, so that neighbouring shapes share that work."""
        groups = self.shape_names, self._slow_laws, self.plant_names
        return sorted(axes, key=lambda name: [name not in group for group in groups])
