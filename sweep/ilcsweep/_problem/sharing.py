"""Which part of a loop depends on which axes, and so what its grid points can share."""

from __future__ import annotations

from collections.abc import Iterable

from ilcsweep._problem.expressions.grid import names_in
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.schedule import axes_in

_NONE = frozenset[str]()


class Sharing:
    """The one place where the axes that only scale P L are factored out of the blocks."""

    def __init__(self, loop: Loop) -> None:
        #: The factors that do nothing but scale P L; and the law and the plant without them.
        self.gains, self.law, self.plant = loop.law_gains, loop.law.factored[1], loop.plant
        if not (loop.controller or loop.uses_model or loop.shows_input):
            plant_gains, self.plant = loop.plant.factored
            self.gains = [*plant_gains, *self.gains]
        self.plant_names = loop.closed(self.plant).names | names_in(loop.shift)
        self.model_names = loop.closed(loop.model or loop.plant).names if loop.uses_model else _NONE
        self.filter_names = loop.filter.names if loop.filter else _NONE
        trial_names = names_in(loop.length, loop.padding)
        complex_gains = names_in(*(gain for gain in self.gains if gain.is_complex))
        block_names = self.plant_names | self.law.names | self.filter_names
        #: The axes that F(z) depends on.
        self.names_in_z = block_names | names_in(*self.gains)
        #: The axes that F depends on.
        self.names = self.names_in_z | trial_names
        #: The axes that count the samples of a trial, or anything of an analysis.
        self.count_names = names_in(loop.length, *loop.whole_numbers)
        #: The axes that do more than scale the loop by a real gain.
        self.unit_loop_names = block_names | complex_gains | trial_names | self.count_names
        #: The axes that the update itself depends on.
        self.update_names = self.law.names | self.filter_names | names_in(*loop.law_gains)
        self.update_names |= trial_names | axes_in(loop.schedule)
        #: The axes along which points cannot be computed in step.
        self.structure_names = trial_names.union(
            self.count_names, *(block.structure_names for block in loop.update_blocks)
        )
        #: The axes that must give whole numbers, or pick a record.
        self.discrete_names = self.structure_names.union(
            names_in(loop.shift), *(x.discrete_names for x in (loop.plant, loop.model) if x)
        )
        self._slow_laws = self.law.names if loop.uses_model else _NONE

    def work_order(self, axes: Iterable[str]) -> list[str]:
        """Return the axes as the kernels nest them.

        The gains are innermost. Outermost are the axes whose values cost most to set up, so that
        neighbouring points share that work.
        """
        groups = self.unit_loop_names, self._slow_laws, self.plant_names
        return sorted(axes, key=lambda name: [name not in group for group in groups])
