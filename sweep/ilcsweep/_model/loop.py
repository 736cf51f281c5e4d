"""The loop of a sweep, checked: all that a worker needs, but the values of the axes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ilcsweep import _limits
from ilcsweep._errors import SweepError
from ilcsweep._model.blocks import Settings, Size
from ilcsweep._model.family import PlantFamily
from ilcsweep._model.filters import Filter, read_filter
from ilcsweep._model.grid import Values, any_complex, names_in, whole_range
from ilcsweep._model.laws import LAWS, Law
from ilcsweep._spec.expressions import Expression
from ilcsweep._spec.tables import FilterTable, LearningTable, PlantTable


@dataclass(frozen=True)
class Loop:
    plant: PlantFamily
    shift: Expression | None
    plant_gain: Expression
    learning_gain: Expression
    law: Law
    top: int  # M, the last p
    filter: Filter | None
    samples: int | None

    @classmethod
    def of(
        cls, family: PlantFamily, plant: PlantTable, learning: LearningTable,
        q: FilterTable | None, samples: int | None, axes: Values,
    ) -> Loop:  # fmt: skip
        law = LAWS["taps"](learning, axes)
        if plant.shift:
            whole_range(plant.shift, axes, "plant.shift", 0, _limits.TAP_POWER)
        return cls(
            plant=family,
            shift=plant.shift,
            plant_gain=plant.gain,
            learning_gain=learning.gain,
            law=law,
            top=law.top,
            filter=read_filter(q, axes, samples) if q else None,
            samples=samples,
        )

    @property
    def gains(self) -> list[Expression]:
        """The factors that do nothing but scale P L."""
        return [self.plant_gain, self.learning_gain]

    @property
    def _filter_expressions(self) -> list[Expression]:
        return self.filter.expressions if self.filter else []

    @property
    def is_filtered(self) -> bool:
        return self.filter is not None

    @property
    def looks_ahead(self) -> bool:
        return self.law.looks_ahead or (self.filter is not None and self.filter.looks_ahead)

    @property
    def is_complex(self) -> bool:
        numbers = [*self.gains, *self.law.expressions, *self._filter_expressions]
        return self.plant.is_complex or any_complex(numbers)

    @property
    def plant_names(self) -> frozenset[str]:
        return self.plant.names | names_in(self.shift)

    @property
    def shape_names(self) -> frozenset[str]:
        """The axes that do more than scale the loop by a real gain."""
        complex_gains = [gain for gain in self.gains if gain.is_complex]
        others = names_in(*self.law.expressions, *self._filter_expressions, *complex_gains)
        return self.plant_names | others

    @property
    def names(self) -> frozenset[str]:
        return self.shape_names | names_in(*self.gains)

    @property
    def size(self) -> Size:
        size = self.plant.size(self.samples or 0, is_shared=not self.plant_names)
        return size.plus(self.law.size()).plus(self.filter.size if self.filter else Size())

    def settings(self) -> Settings:
        yield from self.plant.settings()
        yield from (("plant.gain", self.plant_gain), ("plant.shift", self.shift))
        yield "learning.gain", self.learning_gain
        yield from self.law.settings()
        yield from self.filter.settings() if self.filter else ()
        yield "trial.samples", self.samples

    def work_order(self, axes: Iterable[str]) -> list[str]:
        """The axes as the kernels nest them: the plant's outermost, so that neighbouring shapes
        share their plant, and the gains innermost."""
        shape_names, plant_names = self.shape_names, self.plant_names
        return sorted(axes, key=lambda name: (name not in shape_names, name not in plant_names))

    def needs_trial(self, analysis: str) -> int:
        """The number of samples, for an analysis that works in time."""
        if self.plant.theta is not None:
            raise SweepError(
                f"[{analysis}] needs the plant in time, but plant.frequency_response supports only "
                f"the z-domain test. Remove [{analysis}]."
            )
        if self.samples is None:
            raise SweepError(f"trial.samples is missing. [{analysis}] needs the trial's length.")
        return self.samples
