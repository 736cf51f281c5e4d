"""The loop of a sweep, checked: all that a worker needs, but the values of the axes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ilckernels.batches import Array
from ilcsweep import _limits
from ilcsweep._errors import SweepError
from ilcsweep._model.family import PlantFamily, Values
from ilcsweep._spec.expressions import Expression, constant
from ilcsweep._spec.tables import FilterTable, LearningTable, PlantTable


def mesh(axes: Values, names: Iterable[str]) -> dict[str, Array]:
    """Every combination of the named axes, flattened in the order of `axes`."""
    chosen = [name for name in axes if name in set(names)]
    grids = np.meshgrid(*(axes[name] for name in chosen), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(chosen, grids, strict=True)}


def probe_points(axes: Values, count: int = 256) -> dict[str, Array]:
    """The two far corners of the grid and some fixed, scattered points."""
    rng = np.random.default_rng(0)
    return {
        name: values[np.append([0, -1], rng.integers(len(values), size=count - 2))]
        for name, values in axes.items()
    }


def _everywhere(expression: Expression, axes: Values, key: str) -> tuple[Array, dict[str, Array]]:
    if expression.is_complex:
        raise SweepError(f"{key} is {expression}, but must be real.")
    count = math.prod(len(axes[name]) for name in expression.names)
    _limits.require(count, _limits.AXIS_LENGTH, f"the number of values of {key}", "Use fewer.")
    points = mesh(axes, expression.names)
    return np.atleast_1d(expression(points)), points


def _refuse(bad: Array, values: Array, points: Values, key: str, need: str) -> None:
    if bad.any():
        i = int(bad.argmax())
        place = ", ".join(f"{name} = {axis[i]:g}" for name, axis in points.items())
        raise SweepError(
            f"{key} is {values[i]:.12g}{f' at {place}' * bool(place)}, but must be {need}."
        )


def _whole(expression: Expression, axes: Values, key: str, least: int, most: int) -> range:
    """The range of an expression that must be a whole number all over the sweep."""
    values, points = _everywhere(expression, axes, key)
    with np.errstate(invalid="ignore"):
        good = (np.abs(values - np.round(values)) < 1e-9) & (values > least - 0.5)
    need = f"a whole number from {least:,} to the limit of {most:,}"
    _refuse(~(good & (values < most + 0.5)), values, points, key, need)
    return range(round(values.min()), round(values.max()) + 1)


def _dense(taps: Mapping[int, Expression]) -> tuple[list[Expression], int]:
    first = min(taps)
    return [taps.get(power, constant(0)) for power in range(first, max(taps) + 1)], first


@dataclass(frozen=True)
class Loop:
    plant: PlantFamily
    shift: Expression | None
    least_shift: int | None
    gains: tuple[Expression, Expression]  # the plant's and the learning's
    taps: list[Expression]
    first: int
    lead: Expression
    powers: range  # of z in L, anywhere in the sweep
    filter_taps: list[Expression]
    filter_first: int
    cutoff: Expression | None
    filter_order: Expression
    most_filter_order: int
    samples: int | None

    @classmethod
    def of(
        cls, family: PlantFamily, plant: PlantTable, learning: LearningTable,
        q: FilterTable | None, samples: int | None, axes: Values,
    ) -> Loop:  # fmt: skip
        limit = _limits.TAP_POWER
        leads = _whole(learning.lead, axes, "learning.lead", -limit, limit)
        shifts = plant.shift and _whole(plant.shift, axes, "plant.shift", 0, limit)
        if family.dt is not None:
            values, points = _everywhere(family.dt, axes, "plant.dt")
            _refuse(values <= 0, values, points, "plant.dt", "positive")
        orders = range(1)
        if q and q.cutoff:
            orders = _whole(q.order, axes, "filter.order", 1, _limits.FILTER_ORDER)
            values, points = _everywhere(q.cutoff, axes, "filter.cutoff")
            need = "a fraction of the Nyquist frequency, from 1e-6 to 1"
            bad = np.isfinite(values) & ((values < 1e-6) | (values > 1))
            _refuse(bad, values, points, "filter.cutoff", need)
        taps, first = _dense(learning.taps)
        filter_taps, filter_first = _dense(q.taps) if q and q.taps else ([], 0)
        return cls(
            plant=family,
            shift=plant.shift,
            least_shift=shifts[0] if shifts else None,
            gains=(plant.gain, learning.gain),
            taps=taps,
            first=first,
            lead=learning.lead,
            powers=range(first + leads[0], first + len(taps) + leads[-1]),
            filter_taps=filter_taps,
            filter_first=filter_first,
            cutoff=q.cutoff if q else None,
            filter_order=q.order if q and q.cutoff else constant(0),
            most_filter_order=orders[-1],
            samples=samples,
        )

    @property
    def top(self) -> int:
        """M, the last p."""
        return max(self.powers[-1], 0)

    @property
    def filtered(self) -> bool:
        return bool(self.filter_taps or self.cutoff)

    @property
    def is_complex(self) -> bool:
        numbers = (*self.gains, *self.taps, *self.filter_taps)
        return self.plant.is_complex or any(one.is_complex for one in numbers)

    @property
    def plant_names(self) -> frozenset[str]:
        return self.plant.names | (self.shift.names if self.shift else frozenset())

    @property
    def shape_names(self) -> frozenset[str]:
        """The axes that do more than scale the loop by a real gain."""
        numbers = [*self.taps, *self.filter_taps, self.lead, self.filter_order, self.cutoff]
        numbers += [gain for gain in self.gains if gain.is_complex]
        return self.plant_names.union(*(one.names for one in numbers if one))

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
