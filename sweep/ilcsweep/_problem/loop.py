"""The loop of a sweep, checked: all that a worker needs, but the values of the axes."""

from __future__ import annotations

from dataclasses import dataclass

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._control.feedback import Process
from ilcsweep._problem.blocks.controller import Controller
from ilcsweep._problem.blocks.filters import Filter
from ilcsweep._problem.blocks.laws import Law
from ilcsweep._problem.blocks.part import Part, Settings
from ilcsweep._problem.blocks.system_spec import SystemSpec
from ilcsweep._problem.expressions.grid import GridPoints
from ilcsweep._problem.expressions.parser import Expression, Scope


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
    #: The names that the analyses' expressions may use.
    scope: Scope
    #: The channels of u and of e.
    inputs: int = 1
    outputs: int = 1
    #: K, and its greatest value in the sweep.
    padding: Expression | None = None
    most_padding: int = 0
    #: The best estimate, if the plant is one of several that are plausible. All have its shift.
    nominal: SystemSpec | None = None
    #: Whether the shift exceeds the plant's delay somewhere, so that P is not lower triangular.
    plant_leads: bool = False

    @property
    def longest(self) -> int:
        """The most samples that the law works on."""
        return (self.samples or 0) + 2 * self.most_padding

    @property
    def law_gains(self) -> list[Expression]:
        return [self.learning_gain, *self.law.gains]

    def process(self, plant: SystemSpec, at: GridPoints) -> Process:
        """P, or with the model M, before the shift."""
        if self.controller:
            return self.controller.close_loop(plant, at)
        open_loop = plant.at(at)
        return Process(open_loop, open_loop)

    @property
    def parts(self) -> list[Part]:
        return [self.law, self.filter] if self.filter else [self.law]

    @property
    def theta(self) -> Array | None:
        """The frequencies at which the plant was measured, if it is known only there."""
        return self.plant.family.theta

    @property
    def is_known_in_time(self) -> bool:
        return self.theta is None

    @property
    def has_one_channel(self) -> bool:
        return self.inputs == self.outputs == 1

    @property
    def is_filtered(self) -> bool:
        return self.filter is not None or self.law.has_factor

    @property
    def looks_ahead(self) -> bool:
        return self.plant_leads or any(part.looks_ahead for part in self.parts)

    @property
    def is_complex(self) -> bool:
        systems = self.plant, self.model, self.controller and self.controller.spec
        return any(one.is_complex for one in (*systems, *self.parts, self.learning_gain) if one)

    def settings(self) -> Settings:
        for part in (self.plant, self.controller, self.model, *self.parts):
            yield from part.settings() if part else ()
        yield from (("plant.shift", self.shift), ("learning.gain", self.learning_gain))
        yield "filter.on", "memory" if self.filters_memory else None
        yield from (("trial.samples", self.samples), ("trial.skip", self.skip or None))
        yield "trial.padding", self.padding
        yield "trial.map", "input" if self.maps_input else None

    def needs_trial(self, analysis: str) -> int:
        """The number of samples, for an analysis that works in time."""
        if not self.is_known_in_time:
            raise SweepError(
                f"[{analysis}] needs the plant in time, but plant.frequency_response supports only "
                f'the z-domain test. Add plant.fit = "auto", or remove [{analysis}].'
            )
        if self.samples is None:
            raise SweepError(f"trial.samples is missing. [{analysis}] needs the trial's length.")
        return self.samples
