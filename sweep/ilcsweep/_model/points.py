"""A box of grid points as the kernels see it: loop shapes, each with a row of real gains."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array, for_batch, pick
from ilckernels.loops import Batch, Loops
from ilckernels.peaks.spectra import Spectra
from ilckernels.stages import IDENTITY, FrequencyResponse, Stage
from ilcsweep._model.blocks import OnEachChannel, Placed, TapBlock
from ilcsweep._model.grid import GridPoints, Values, finite
from ilcsweep._model.loop import Loop

#: Beyond this a gain counts as not finite: the z-domain kernels square it beside HUGE.
_LARGEST_GAIN = 1e50


def combinations(*columns: Array) -> tuple[Array, Array]:
    """Of rows of whole numbers from 0: the first with each combination, and which each row has."""
    key = functools.reduce(lambda key, column: key * (column.max() + 1) + column, columns)
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def _distinct(axes: Values, names: Collection[str]) -> tuple[GridPoints, Array]:
    """Each combination of some of `axes`, and which of them each point of their grid has."""
    at, sizes = GridPoints.mesh(axes, names), [len(axis) for axis in axes.values()]
    own_sizes = [len(axis) if name in names else 1 for name, axis in axes.items()]
    return at, np.broadcast_to(np.arange(at.count).reshape(own_sizes), sizes).ravel()


class Points:
    """Each distinct plant, law and filter is set up once, and each shape once for all its gains."""

    def __init__(self, loop: Loop, axes: Values) -> None:
        self.loop, self.axes, self.order = loop, axes, loop.work_order(axes)
        self._ordered, shape_names = {name: axes[name] for name in self.order}, loop.shape_names
        self._shape_axes = {k: axis for k, axis in self._ordered.items() if k in shape_names}
        self._shapes = GridPoints.mesh(self._shape_axes, shape_names)
        self._place_plant_and_law()
        #: Q's factors, and R's.
        self.filters = [self._factor] if self._factor else []
        self.memories = list[Placed]()
        if loop.filter:
            at, rows = _distinct(self._shape_axes, loop.filter_names)
            own = self.memories if loop.filters_memory else self.filters
            own.insert(0, Placed(OnEachChannel(loop.filter.at(at), loop.inputs), rows))

        self._complex_gains, gains = self._gains()
        usable = np.abs(gains) < _LARGEST_GAIN
        valid = np.logical_and.reduce([one.by_shape(one.block.valid) for one in self._placed])
        if self._complex_gains is not None:
            valid = valid & finite(self._complex_gains)
        #: None if every point has finite coefficients, and else which have, (shape, gain).
        self.valid = None if valid.all() and usable.all() else valid[:, None] & usable
        if self.unstable.any():  # those have no answers to find, and idle loops cost least
            usable = usable & ~self.unstable[:, None]
        self.gains = for_batch(np.where(usable, gains, 0), self._shapes.count)

    def _place_plant_and_law(self) -> None:
        loop, count = self.loop, self._shapes.count
        at, plant_rows = _distinct(self._shape_axes, loop.plant_names)
        process = loop.process(at)
        models, model_rows = process.learned, plant_rows
        if loop.model:
            at, model_rows = _distinct(self._shape_axes, loop.model_names)
            models = loop.process(at, of_model=True).learned
        #: For each shape: d, and whether its feedback loop is unstable.
        self.shift = (
            self._shapes.whole(loop.shift)
            if loop.shift
            else process.learned.head().delay()[plant_rows]
        )
        self.unstable = for_batch(pick(process.unstable, plant_rows), count)
        if loop.model and not loop.shift:
            self.shift = np.minimum(self.shift, models.head().delay()[model_rows])

        first, rows = combinations(plant_rows, self.shift)
        self.plant = Placed(
            process.learned.take(plant_rows[first]).shifted(self.shift[first]), rows
        )
        self.sensitivity = process.sensitivity and Placed(process.sensitivity, plant_rows)
        law_rows = _distinct(self._shape_axes, loop.law_names)[1]
        first, rows = (
            combinations(law_rows, self.shift) if loop.law.uses_model else combinations(law_rows)
        )
        model = models.take(model_rows[first]).shifted(self.shift[first])
        self.law = loop.law.at(self._shapes.take(first), model)
        self.learning = Placed(self.law.block, rows)
        self._factor = self.law.factor and Placed(self.law.factor, rows)

    @property
    def _placed(self) -> list[Placed]:
        return [self.plant, self.learning, *self.filters, *self.memories]

    def distinct(self, names: Collection[str]) -> tuple[GridPoints, Array]:
        """Each combination of some axes, and which of them each point has, (shape, gain)."""
        at, rows = _distinct(self._ordered, names)
        return at, rows.reshape(self.gains.shape)

    def _gains(self) -> tuple[Array | None, Array]:
        """The product of the complex gains, for each shape; and of the real ones, (shape, gain)."""
        by_gain = GridPoints.mesh(self._ordered, set(self.axes) - set(self._shape_axes))
        crossed = {name: axis[:, None] for name, axis in self._shapes.values.items()}
        factors, gains = None, np.ones((1, by_gain.count))
        with np.errstate(all="ignore"):
            for gain in self.loop.gains:
                if gain.is_complex:
                    factors = self._shapes.column(gain) * (1 if factors is None else factors)
                else:
                    gains = gains * gain({**crossed, **by_gain.values})
        return factors, gains

    def on_grid(self, values: Array) -> Array:
        """(shape, gain, ...) -> (each axis in the sweep's order, ...)."""
        sizes = [len(self.axes[name]) for name in self.order]
        nested = values.reshape((*sizes, *values.shape[2:]))
        return nested.transpose(
            (*map(self.order.index, self.axes), *range(len(sizes), nested.ndim))
        )

    @cached_property
    def spectra(self) -> Spectra:
        """All the shapes in the z domain."""

        def product(factors: list[Placed]) -> FrequencyResponse:
            return functools.reduce(
                operator.matmul, (one.response() for one in factors), FrequencyResponse()
            )

        count, loop, law = self._shapes.count, self.loop, self.learning.block
        if isinstance(law, TapBlock):  # whose partial sums L_p the test steps through
            taps = self.learning.by_shape(law.taps)
            first = self.learning.by_shape(law.first)
            learning = FrequencyResponse()
        else:
            taps, first = np.ones((count, 1)), np.zeros(count, np.int64)
            learning = self.learning.response()
        if self._complex_gains is not None:
            taps = (taps.T * self._complex_gains).T
        if not loop.has_one_channel and taps.ndim == 2:
            taps = taps[..., None, None]
        operators = self.plant.response(), learning, product(self.filters), product(self.memories)
        return Spectra(
            *operators, taps, first, loop.top, self.gains, loop.is_complex, loop.maps_input
        )

    @cached_property
    def batches(self) -> list[tuple[Array, Batch]]:
        """The shapes in time, in groups that share their structure: (their indices, the batch)."""
        kinds = [(one, one.block.kinds()) for one in self._placed]
        first, kind = combinations(*(one.by_shape(own - own.min()) for one, own in kinds))
        groups = [np.flatnonzero(kind == k) for k in range(len(first))]
        return [(shapes, Batch(self._loops(shapes), self.gains[shapes])) for shapes in groups]

    def chain(self, factors: list[Placed], shapes: Array) -> Stage:
        """The product of some blocks in time, for shapes that share their structure."""
        stages = (one.stage(shapes, self.loop.samples or 0) for one in factors)
        return functools.reduce(operator.matmul, stages, IDENTITY)

    def _loops(self, shapes: Array) -> Loops:
        loop = self.loop
        loops = Loops(
            count=len(shapes),
            samples=loop.samples or 0,
            plant=self.chain([self.plant], shapes),
            learning=self.chain([self.learning], shapes),
            filter=self.chain(self.filters, shapes),
            memory=self.chain(self.memories, shapes),
            skip=loop.skip,
            of_input=loop.maps_input,
            inputs=loop.inputs,
            outputs=loop.outputs,
        )
        return loops if self._complex_gains is None else loops.scaled(self._complex_gains[shapes])
