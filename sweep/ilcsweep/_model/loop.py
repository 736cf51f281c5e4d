"""The loop of a sweep, checked: all that a worker needs, but the values of the axes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ilcsweep._errors import SweepError
from ilcsweep._model.blocks import Settings, Size
from ilcsweep._model.controller import Controller
from ilcsweep._model.feedback import Process
from ilcsweep._model.filters import Filter
from ilcsweep._model.grid import GridPoints, any_complex, names_in
from ilcsweep._model.laws import Law
from ilcsweep._model.system_spec import SystemSpec
from ilcsweep._spec.expressions import Expression


def process_size(plant: SystemSpec, controller: Controller | None, samples: int | None) -> Size:
    """Of P, or of M."""
    size = plant.family.size(samples or 0, is_shared=not plant.names and controller is None)
    if controller is None:
        return size
    own = controller.spec.family.size(samples or 0, False)
    return size.plus(own, 2).plus(Size(plant.most_delay, plant.most_delay))


@dataclass(frozen=True)
class Loop:
    plant: SystemSpec
    controller: Controller | None
    model: SystemSpec | None  # None: the law believes the plant, or needs no model
    shift: Expression | None
    dt: Expression | None
    law: Law
    learning_gain: Expression
    top: int  # the last p
    filter: Filter | None
    filters_memory: bool
    samples: int | None
    skip: int
    maps_input: bool
    #: Whether u itself is wanted, and not only F. Then the plant's gain cannot stand in for L's.
    shows_input: bool
    #: The channels of u and of e.
    inputs: int = 1
    outputs: int = 1

    @property
    def _plant_gain_only_scales(self) -> bool:
        return not (self.controller or self.law.uses_model or self.shows_input)

    @property
    def law_gains(self) -> list[Expression]:
        return [self.learning_gain, *self.law.gains]

    @property
    def gains(self) -> list[Expression]:
        """The factors that do nothing but scale P L."""
        return (
            [self.plant.gain_and_rest[0], *self.law_gains]
            if self._plant_gain_only_scales
            else self.law_gains
        )

    @property
    def _own_plant(self) -> SystemSpec:
        """Without what `gains` has."""
        return self.plant.gain_and_rest[1] if self._plant_gain_only_scales else self.plant

    def process(self, at: GridPoints, of_model: bool = False) -> Process:
        """P, or M, before the shift."""
        plant = self.model if of_model and self.model else self._own_plant
        return self.controller.close_loop(plant, at) if self.controller else Process(plant.at(at))

    @property
    def _filter_expressions(self) -> list[Expression]:
        return self.filter.expressions if self.filter else []

    @property
    def _controller_names(self) -> frozenset[str]:
        return self.controller.spec.names if self.controller else frozenset()

    @property
    def plant_names(self) -> frozenset[str]:
        return self._own_plant.names | self._controller_names | names_in(self.shift)

    @property
    def model_names(self) -> frozenset[str]:
        if not self.law.uses_model:
            return frozenset()
        return (self.model or self.plant).names | self._controller_names

    @property
    def law_names(self) -> frozenset[str]:
        return names_in(*self.law.expressions) | self.model_names

    @property
    def filter_names(self) -> frozenset[str]:
        return names_in(*self._filter_expressions)

    @property
    def shape_names(self) -> frozenset[str]:
        """The axes that do more than scale the loop by a real gain."""
        complex_gains = names_in(*(gain for gain in self.gains if gain.is_complex))
        return self.plant_names | self.law_names | self.filter_names | complex_gains

    @property
    def names(self) -> frozenset[str]:
        return self.shape_names | names_in(*self.gains)

    @property
    def discrete_names(self) -> frozenset[str]:
        """The axes that must give whole numbers, or pick a record."""
        names = self.law.structure_names | names_in(self.shift, getattr(self.filter, "order", None))
        for spec in filter(None, (self.plant, self.model)):
            names |= spec.family.discrete | names_in(None if spec.family.dt else spec.delay)
        return names

    @property
    def has_one_channel(self) -> bool:
        return self.inputs == self.outputs == 1

    @property
    def is_filtered(self) -> bool:
        return self.filter is not None or self.law.has_factor

    @property
    def looks_ahead(self) -> bool:
        return self.law.looks_ahead or (self.filter is not None and self.filter.looks_ahead)

    @property
    def is_complex(self) -> bool:
        subjects = self.plant, self.model, self.controller and self.controller.spec
        numbers = [self.learning_gain, *self.law.expressions, *self._filter_expressions]
        return any(one.is_complex for one in subjects if one) or any_complex(numbers)

    @property
    def size(self) -> Size:
        size = process_size(self._own_plant, self.controller, self.samples)
        return size.plus(self.law.size).plus(
            self.filter.size if self.filter else Size(), self.inputs
        )

    def set_up_costs(self) -> list[tuple[frozenset[str], float, float]]:
        """Rough seconds and bytes for each combination of some axes."""
        costs: list[tuple[frozenset[str], float, float]] = [
            (self.plant_names, *self.plant.family.set_up_cost())
        ]
        if self.controller:
            costs.append((self.plant_names, 1e-4, 256.0 * self.plant.most_states**2))
        return [*costs, (self.law_names, *self.law.set_up_cost)]

    def settings(self) -> Settings:
        for part in (self.plant, self.controller, self.model, self.law, self.filter):
            yield from part.settings() if part else ()
        yield from (("plant.shift", self.shift), ("learning.gain", self.learning_gain))
        yield "filter.on", "memory" if self.filters_memory else None
        yield from (("trial.samples", self.samples), ("trial.skip", self.skip or None))
        yield "trial.map", "input" if self.maps_input else None

    def work_order(self, axes: Iterable[str]) -> list[str]:
        """The axes as the kernels nest them: the gains innermost, and outermost those whose values
        cost most to set up, so that neighbouring shapes share that work."""
        groups = self.shape_names, self.law_names if self.law.uses_model else (), self.plant_names
        return sorted(axes, key=lambda name: [name not in group for group in groups])

    def needs_trial(self, analysis: str) -> int:
        """The number of samples, for an analysis that works in time."""
        if self.plant.family.theta is not None:
            raise SweepError(
                f"[{analysis}] needs the plant in time, but plant.frequency_response supports only "
                f'the z-domain test. Add plant.fit = "auto", or remove [{analysis}].'
            )
        if self.samples is None:
            raise SweepError(f"trial.samples is missing. [{analysis}] needs the trial's length.")
        return self.samples
