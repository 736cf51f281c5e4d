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
from ilckernels.stages import FrequencyResponse
from ilcsweep._control.finite import finite
from ilcsweep._control.operator import Indexed, OnEachChannel, Operator, Product, TapOperator
from ilcsweep._control.shifted_plant import ShiftedPlant
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.model_laws import SHIFT
from ilcsweep._problem.expressions.grid import GridPoints, Values
from ilcsweep._problem.expressions.parser import constant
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
Where = Values | GridPoints


def _distinct(where: Where, names: Collection[str]) -> tuple[GridPoints, Array]:
    """Return each combination of the named axes that occurs, and which of them each point has."""
    if isinstance(where, GridPoints):
        return where.distinct(names)
    at, sizes = GridPoints.mesh(where, names), [len(axis) for axis in where.values()]
    own_sizes = [len(axis) if name in names else 1 for name, axis in where.items()]
    return at, np.broadcast_to(np.arange(at.count).reshape(own_sizes), sizes).ravel()


class Points:
    """The loop's operators at some points, each distinct plant, law and filter being set up once.

    The points are laid out as (shape, gain). A shape is a loop at unit gain. On a grid, the axes
    that only scale the loop give every shape the same row of gains. In a list, each point is a
    shape with one gain.
    """

    def __init__(self, loop: Loop, where: Where) -> None:
        self.loop, self.sharing = loop, Sharing(loop)
        self._where = self._ordered = self._shape_axes = where
        if isinstance(where, GridPoints):
            self._shapes, self._by_gain = where, GridPoints({}, 1)
        else:
            shape_names = self.sharing.shape_names
            self._ordered = {name: where[name] for name in self.sharing.work_order(where)}
            self._shape_axes = {k: axis for k, axis in self._ordered.items() if k in shape_names}
            self._shapes = GridPoints.mesh(self._shape_axes, shape_names)
            self._by_gain = GridPoints.mesh(self._ordered, set(where) - shape_names)
        #: N and K for each shape.
        self.samples = self._shapes.whole(loop.length or constant(0))
        self.padding = self._shapes.whole(loop.padding or constant(0))
        self._place_plant_and_law()

        self.filter: Operator = Product()
        self.memory: Operator = Product()
        if loop.filter:
            at, rows = _distinct(self._shape_axes, self.sharing.filter_names)
            given_filter = Indexed(OnEachChannel(loop.filter.at(at), loop.inputs), rows)
            self.filter, self.memory = (
                (Product(), given_filter) if loop.filters_memory else (given_filter, Product())
            )
        if loop.law_filter:
            factor = Indexed(loop.law_filter.at(self.law_points), self.learning.rows)
            self.filter = Product(self.filter, factor)
        self._operators = self.plant, self.learning, self.filter, self.memory

        self._complex_gains, gains = self._gains()
        usable = np.abs(gains) < _LARGEST_GAIN
        valid = for_batch(Product(*self._operators).valid, self._shapes.count)
        if self._complex_gains is not None:
            valid = valid & finite(self._complex_gains)
        #: None if every point has finite coefficients, and else which have, (shape, gain).
        self.valid = None if valid.all() and usable.all() else valid[:, None] & usable
        if self.unstable.any():  # those have no answers to find, and idle loops cost least
            usable = usable & ~self.unstable[:, None]
        self.gains = for_batch(np.where(usable, gains, 0), self._shapes.count)

    def _place_plant_and_law(self) -> None:
        loop, sharing, count = self.loop, self.sharing, self._shapes.count
        at, plant_rows = _distinct(self._shape_axes, sharing.plant_names)
        process = loop.closed(sharing.plant).process(at)
        #: For each shape: the shift d, and whether the feedback loop is unstable.
        self.shift = self._shift(process.learned, at, plant_rows)
        self.unstable = for_batch(pick(process.unstable, plant_rows), count)
        first, rows = combinations(plant_rows, self.shift)
        plants = ShiftedPlant.of(process.learned.take(plant_rows[first]), self.shift[first])
        self.plant = Indexed(plants, rows)
        #: For each shape: whether P has entries above its diagonal.
        self.plant_leads = plants.lead[rows] > 0
        self.disturbed = Indexed(process.disturbed, plant_rows)
        self.sensitivity = Indexed(process.sensitivity, plant_rows) if process.sensitivity else None
        law_rows = _distinct(self._shape_axes, sharing.law.names)[1]
        first, rows = combinations(law_rows, *([self.shift] if loop.uses_model else []))
        #: The points at which the law differs, each with its shift.
        self.law_points = GridPoints(
            {**self._shapes.take(first).values, SHIFT: self.shift[first]}, len(first)
        )
        self.learning = Indexed(sharing.law.at(self.law_points), rows)

    def _shift(self, plants: Systems, at: GridPoints, plant_rows: Array) -> Array:
        """Return d for each shape: as given, or else the least delay of the plant and the model."""
        loop = self.loop
        if loop.shift:
            return self._shapes.whole(loop.shift)
        if loop.nominal:  # without the gain, whose axes these points may lack
            plants = loop.closed(replace(self.sharing.plant, system=loop.nominal.system)).at(at)
        delay = plants.head().delay()[plant_rows]
        if not loop.model:
            return delay
        at, model_rows = _distinct(self._shape_axes, self.sharing.model_names)
        return np.minimum(delay, loop.closed(loop.model).at(at).head().delay()[model_rows])

    def distinct(self, names: Collection[str]) -> tuple[GridPoints, Array]:
        """Return each combination of some axes, and which of them each point has, as
        (shape, gain).
        """
        at, rows = _distinct(self._ordered, names)
        return at, rows.reshape(self.gains.shape)

    def _gains(self) -> tuple[Array | None, Array]:
        """Return the product of the complex gains for each shape, and that of the real ones as
        (shape, gain)."""
        by_gain = self._by_gain
        crossed = {name: axis[:, None] for name, axis in self._shapes.values.items()}
        factors, gains = None, np.ones((1, by_gain.count))
        with np.errstate(all="ignore"):
            for gain in self.sharing.gains:
                if gain.is_complex:
                    factors = self._shapes.column(gain) * (1 if factors is None else factors)
                else:
                    gains = gains * gain({**crossed, **by_gain.values})
        return factors, gains

    def as_given(self, values: Array) -> Array:
        """Lay out values (shape, gain, ...) as the points were given: along each axis of the grid,
        or along the list."""
        if isinstance(self._where, GridPoints):
            return values[:, 0]
        order = self.sharing.work_order(self._where)
        sizes = [len(self._where[name]) for name in order]
        nested = values.reshape((*sizes, *values.shape[2:]))
        return nested.transpose((*map(order.index, self._where), *range(len(sizes), nested.ndim)))

    @cached_property
    def spectra(self) -> Spectra:
        """The frequency responses of all the shapes."""
        count, loop, law = self._shapes.count, self.loop, self.learning.distinct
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
        """The relative difference between the loop in time and in z, (shape, gain)."""
        error = Product(*self._operators).realisation_error()
        return np.broadcast_to(error[:, None], self.gains.shape)

    @cached_property
    def batches(self) -> list[tuple[Array, Batch]]:
        """The shapes in time, in groups that share their structure: (their indices, the batch)."""
        kinds = [self.samples, self.padding, *Product(*self._operators).kinds()]
        groups = by_kind(kinds, self._shapes.count)
        loops = (self.loops(shapes, int(self.padding[shapes[0]])) for shapes in groups)
        return [
            (group, Batch(of_group, self.gains[group]))
            for group, of_group in zip(groups, loops, strict=True)
        ]

    def loops(self, shapes: Array, padding: int) -> Loops:
        """Return some shapes of one group, at unit gain."""
        loop, samples = self.loop, int(self.samples[shapes[0]]) + 2 * padding
        plant, learning, q, r = (operator.stage(shapes, samples) for operator in self._operators)
        loops = Loops(
            count=len(shapes),
            samples=samples,
            plant=plant,
            learning=learning,
            filter=q,
            memory=r,
            skip=loop.skip,
            of_input=loop.maps_input,
            inputs=loop.inputs,
            outputs=loop.outputs,
            padding=padding,
        )
        return loops if self._complex_gains is None else loops.scaled(self._complex_gains[shapes])
