"""The operators of a loop at some points, in the batches that the kernels take."""

from __future__ import annotations

import functools
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array, for_batch, pick
from ilckernels.loops import Batch, Loops
from ilckernels.peaks.spectra import Spectra
from ilckernels.span import OnSpan
from ilckernels.stages import FrequencyResponse
from ilcsweep._control.finite import finite
from ilcsweep._control.operator import Indexed, OnEachChannel, Operator, Product, TapOperator
from ilcsweep._control.shifted_plant import ShiftedPlant
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.model_laws import SHIFT
from ilcsweep._problem.expressions.grid import Points, Values
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.sharing import Sharing

#: Beyond this a gain counts as not finite: the z-domain kernels square it beside HUGE.
_LARGEST_GAIN = 1e50


def combinations(*columns: Array) -> tuple[Array, Array]:
    """Group the equal rows of some columns of whole numbers, none of them negative.

    Returns each group's first row, and each row's group.
    """
    key = functools.reduce(lambda key, column: key * (column.max() + 1) + column, columns)
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def by_kind(kinds: list[Array], count: int) -> list[Array]:
    """Return the indices of `count` rows, in groups within which each of `kinds` is the same."""
    first, kind = combinations(*(for_batch(labels - labels.min(), count) for labels in kinds))
    return [np.flatnonzero(kind == k) for k in range(len(first))]


#: Where to evaluate a problem: on the grid of some axes' values, or at a list of points.
Where = Values | Points


def _distinct(where: Where, names: Collection[str]) -> tuple[Points, Array]:
    """Return each combination of the named axes that occurs, and which of them each point has."""
    if isinstance(where, Points):
        return where.distinct(names)
    at, sizes = Points.mesh(where, names), [len(axis) for axis in where.values()]
    own_sizes = [len(axis) if name in names else 1 for name, axis in where.items()]
    return at, np.broadcast_to(np.arange(at.count).reshape(own_sizes), sizes).ravel()


class Operators:
    """The loop's operators at some points, each distinct plant, law and filter being set up once.

    The points are laid out as (unit loop, gain), a unit loop being the loop at unit gain. On a
    grid, the axes that only scale the loop give every unit loop the same row of gains. In a list,
    each point is a unit loop with one gain.
    """

    def __init__(self, loop: Loop, where: Where) -> None:
        self.loop, self.sharing = loop, Sharing(loop)
        self._where = self._ordered = self._unit_loop_axes = where
        if isinstance(where, Points):
            self._unit_loops, self._by_gain = where, Points({}, 1)
        else:
            unit_loop_names = self.sharing.unit_loop_names
            self._ordered = {name: where[name] for name in self.sharing.work_order(where)}
            self._unit_loop_axes = {
                k: self._ordered[k] for k in self._ordered if k in unit_loop_names
            }
            self._unit_loops = Points.mesh(self._unit_loop_axes, unit_loop_names)
            self._by_gain = Points.mesh(self._ordered, set(where) - unit_loop_names)
        #: N and K for each unit-gain loop.
        self.samples = self._unit_loops.whole(loop.length or constant(0))
        self.padding = self._unit_loops.whole(loop.padding or constant(0))
        self._place_plant_and_law()

        self.filter: Operator = Product()
        self.memory: Operator = Product()
        if loop.filter:
            at, rows = _distinct(self._unit_loop_axes, self.sharing.filter_names)
            given_filter = Indexed(OnEachChannel(loop.filter.at(at), loop.inputs), rows)
            self.filter, self.memory = (
                (Product(), given_filter) if loop.filters_memory else (given_filter, Product())
            )
        if loop.law_filter:
            factor = Indexed(loop.law_filter.at(self.law_points), self.learning.rows)
            self.filter = Product(self.filter, factor)
        if loop.span:
            self.memory = Indexed(loop.span.at(self.law_points), self.learning.rows)
        self._operators = self.plant, self.learning, self.filter, self.memory

        self._complex_gains, gains = self._gains()
        usable = np.abs(gains) < _LARGEST_GAIN
        valid = for_batch(Product(*self._operators).valid, self._unit_loops.count)
        if self._complex_gains is not None:
            valid = valid & finite(self._complex_gains)
        #: None if every point has finite coefficients, and else which have, (unit loop, gain).
        self.valid = None if valid.all() and usable.all() else valid[:, None] & usable
        if self.unstable.any():  # those have no answers to find, and idle loops cost least
            usable = usable & ~self.unstable[:, None]
        self.gains = for_batch(np.where(usable, gains, 0), self._unit_loops.count)

    def _place_plant_and_law(self) -> None:
        loop, sharing, count = self.loop, self.sharing, self._unit_loops.count
        at, plant_rows = _distinct(self._unit_loop_axes, sharing.plant_names)
        process = loop.closed(sharing.plant).process(at)
        #: For each unit-gain loop: the shift d, and whether the feedback loop is unstable.
        self.shift = self._shift(process.learned, at, plant_rows)
        self.unstable = for_batch(pick(process.unstable, plant_rows), count)
        first, rows = combinations(plant_rows, self.shift)
        plants = ShiftedPlant.of(process.learned.take(plant_rows[first]), self.shift[first])
        self.plant = Indexed(plants, rows)
        #: For each unit-gain loop: whether P has entries above its diagonal.
        self.plant_leads = plants.lead[rows] > 0
        self.disturbed = Indexed(process.disturbed, plant_rows)
        #: The closed-loop maps, unshifted. With no controller there are none.
        self.paths = {name: Indexed(path, plant_rows) for name, path in process.paths.items()}
        law_rows = _distinct(self._unit_loop_axes, sharing.law.names)[1]
        first, rows = combinations(law_rows, *([self.shift] if loop.uses_model else []))
        #: The points at which the law differs, each with its shift.
        self.law_points = Points(
            {**self._unit_loops.take(first).values, SHIFT: self.shift[first]}, len(first)
        )
        self.learning = Indexed(sharing.law.at(self.law_points), rows)

    def _shift(self, plants: Systems, at: Points, plant_rows: Array) -> Array:
        """Return d for each unit-gain loop: as given, or else the least delay of the plant and the
        model."""
        loop = self.loop
        if loop.shift:
            return self._unit_loops.whole(loop.shift)
        if loop.nominal:  # without the gain, whose axes these points may lack
            best = replace(self.sharing.plant, system=loop.nominal.system)
            plants = loop.closed(best.frozen(0)).at(at)
        delay = plants.head().delay()[plant_rows]
        if not loop.model:
            return delay
        at, model_rows = _distinct(self._unit_loop_axes, self.sharing.model_names)
        models = loop.closed(loop.model.frozen(0)).at(at)
        return np.minimum(delay, models.head().delay()[model_rows])

    def distinct(self, names: Collection[str]) -> tuple[Points, Array]:
        """Return each combination of some axes, and which of them each point has, as
        (unit loop, gain).
        """
        at, rows = _distinct(self._ordered, names)
        return at, rows.reshape(self.gains.shape)

    def whole(self, expression: Expression, group: Array) -> int:
        """Return the value of one of the loop's `whole_numbers` in a group of `batches`."""
        return int(self._unit_loops.take(group[:1]).whole(expression)[0])

    def _gains(self) -> tuple[Array | None, Array]:
        """Return the product of the complex gains for each unit-gain loop, and that of the real
        ones as (unit loop, gain)."""
        by_gain = self._by_gain
        crossed = {name: axis[:, None] for name, axis in self._unit_loops.values.items()}
        factors, gains = None, np.ones((1, by_gain.count))
        with np.errstate(all="ignore"):
            for gain in self.sharing.gains:
                if gain.is_complex:
                    factors = self._unit_loops.column(gain) * (1 if factors is None else factors)
                else:
                    gains = gains * gain({**crossed, **by_gain.values})
        return factors, gains

    def as_given(self, values: Array) -> Array:
        """Lay out values (unit loop, gain, ...) as the points were given: along each axis of the
        grid, or along the list."""
        if isinstance(self._where, Points):
            return values[:, 0]
        order = self.sharing.work_order(self._where)
        sizes = [len(self._where[name]) for name in order]
        nested = values.reshape((*sizes, *values.shape[2:]))
        return nested.transpose((*map(order.index, self._where), *range(len(sizes), nested.ndim)))

    def as_computed(self, values: Array) -> Array:
        """Undo `as_given`."""
        if isinstance(self._where, Points):
            return values[:, None]
        axes = list(self._where)
        order = map(axes.index, self.sharing.work_order(axes))
        nested = values.transpose((*order, *range(len(axes), values.ndim)))
        return nested.reshape((*self.gains.shape, *values.shape[len(axes) :]))

    @cached_property
    def spectra(self) -> Spectra:
        """The frequency responses of all the unit-gain loops."""
        count, loop, law = self._unit_loops.count, self.loop, self.learning.distinct
        taps, first, learning = np.ones((count, 1)), np.zeros(count, np.int64), FrequencyResponse()
        if isinstance(law, TapOperator):  # whose partial sums L_p the test steps through
            taps, first = law.taps[self.learning.rows], law.first[self.learning.rows]
        else:
            learning = self.learning.response()
        if self._complex_gains is not None:
            taps = (taps.T * self._complex_gains).T
        if not loop.has_one_channel and taps.ndim == 2:
            taps = taps[..., None, None]
        operators = self.plant.response(), learning, self.filter.response(), self.memory.response()
        return Spectra(
            *operators, taps, first, loop.top, self.gains, loop.is_complex, loop.maps_input
        )

    @cached_property
    def realisation_error(self) -> Array:
        """The relative difference between the loop in time and in z, (unit loop, gain).

        On a span, the error of the matrices that stand for the loop counts too.
        """
        error = for_batch(Product(*self._operators).realisation_error(), len(self.gains)).copy()
        for group, batch in self.batches if self.loop.span else ():
            error[group] += OnSpan(batch.unit_loops).rounding_error()
        return np.broadcast_to(error[:, None], self.gains.shape)

    @cached_property
    def batches(self) -> list[tuple[Array, Batch]]:
        """The unit-gain loops in time, in groups that share their structure: (their indices, the
        batch)."""
        kinds = [self.samples, self.padding, *Product(*self._operators).kinds()]
        kinds += map(self._unit_loops.whole, self.loop.whole_numbers)
        groups = by_kind(kinds, self._unit_loops.count)
        return [(group, self._batch(group)) for group in groups]

    def _batch(self, group: Array) -> Batch:
        def in_z() -> Spectra:
            return self.spectra.whole().take(group)

        loops = self.loops(group, int(self.padding[group[0]]))
        has_z = self.loop.has_one_channel and not self.loop.lacks_z
        return Batch(loops, self.gains[group], in_z if has_z else None)

    def loops(self, unit_loops: Array, padding: int) -> Loops:
        """Return some unit-gain loops of one group, at unit gain."""
        loop, samples = self.loop, range(-padding, int(self.samples[unit_loops[0]]) + padding)
        plant, learning, q, r = (
            operator.stage(unit_loops, samples) for operator in self._operators
        )
        loops = Loops(
            count=len(unit_loops),
            samples=len(samples),
            plant=plant,
            learning=learning,
            filter=q,
            memory=r,
            skip=loop.skip,
            of_input=loop.maps_input,
            inputs=loop.inputs,
            outputs=loop.outputs,
            padding=padding,
            on_span=loop.span is not None,
        )
        return (
            loops if self._complex_gains is None else loops.scaled(self._complex_gains[unit_loops])
        )
