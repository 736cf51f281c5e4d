"""A box of grid points as the kernels see it: loop shapes, each with a row of real gains."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array, spread
from ilckernels.loops import Batch, Loops
from ilckernels.peaks.spectra import Spectra
from ilckernels.stages import IDENTITY, Symbol
from ilcsweep._model.blocks import Placed, TapBlock
from ilcsweep._model.grid import At, Values, finite, names_in
from ilcsweep._model.loop import Loop

#: Beyond this a gain counts as not finite: the z-domain kernels square it beside HUGE.
_LARGEST_GAIN = 1e50


class Points:
    """Each distinct plant, law and filter is set up once, and each shape once for all its gains."""

    def __init__(self, loop: Loop, axes: Values) -> None:
        self.loop, self.axes = loop, axes
        self.order = loop.work_order(axes)
        self._ordered = {name: axes[name] for name in self.order}
        self._shapes = At.mesh(self._ordered, loop.shape_names)

        at, rows = self._distinct(loop.plant_names)
        plants = loop.plant.at(at)
        shift = at.whole(loop.shift) if loop.shift else plants.head().delay()
        #: d, for each shape.
        self.shift, self.plant = shift[rows], Placed(plants.shifted(shift), rows)
        at, rows = self._distinct(names_in(*loop.law.expressions))
        self.learning, self.filter = Placed(loop.law.at(at).block, rows), None
        if loop.filter:
            at, rows = self._distinct(names_in(*loop.filter.expressions))
            self.filter = Placed(loop.filter.at(at), rows)

        self._complex_gains, gains = self._gains()
        usable = np.abs(gains) < _LARGEST_GAIN
        valid = np.logical_and.reduce([one.by_shape(one.block.valid) for one in self._placed])
        if self._complex_gains is not None:
            valid = valid & finite(self._complex_gains)
        self.gains = spread(np.where(usable, gains, 0), self._shapes.count)
        #: None if every point has finite coefficients, and else which have, (shape, gain).
        self.valid = None if valid.all() and usable.all() else valid[:, None] & usable

    @property
    def _placed(self) -> list[Placed]:
        return [one for one in (self.plant, self.learning, self.filter) if one is not None]

    def _distinct(self, names: Collection[str]) -> tuple[At, Array]:
        """Each combination of some axes, and which of them each shape has."""
        sizes = {k: len(axis) for k, axis in self._ordered.items() if k in self._shapes.values}
        at = At.mesh(self._ordered, names)
        rows = np.arange(at.count).reshape([sizes[k] if k in names else 1 for k in sizes])
        return at, np.broadcast_to(rows, tuple(sizes.values())).ravel()

    def _gains(self) -> tuple[Array | None, Array]:
        """The product of the complex gains, for each shape; and of the real ones, (shape, gain)."""
        by_gain = At.mesh(self._ordered, set(self.axes) - set(self._shapes.values))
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
        count, plant, law = self._shapes.count, self.plant.symbol(), self.learning.block
        if isinstance(law, TapBlock):  # whose partial sums L_p the test steps through
            taps, first = self.learning.by_shape(law.taps), self.learning.by_shape(law.first)
        else:
            taps, first = np.ones((count, 1)), np.zeros(count, np.int64)
            plant = plant @ self.learning.symbol()
        return Spectra(
            plant=plant,
            filter=self.filter.symbol() if self.filter else Symbol(),
            memory=Symbol(),
            taps=taps if self._complex_gains is None else taps * self._complex_gains[:, None],
            first=first,
            top=self.loop.top,
            gains=self.gains,
            is_complex=self.loop.is_complex,
        )

    @cached_property
    def batches(self) -> list[tuple[Array, Batch]]:
        """The shapes in time, in groups that share their structure: (their indices, the batch)."""
        kinds = np.zeros(self._shapes.count, np.int64)
        for placed in self._placed:
            distinct, own = np.unique(placed.block.kinds(), return_inverse=True)
            kinds = kinds * len(distinct) + placed.by_shape(own)
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        return [(shapes, Batch(self._loops(shapes), self.gains[shapes])) for shapes in groups]

    def _loops(self, shapes: Array) -> Loops:
        samples = self.loop.samples
        assert samples is not None
        loops = Loops(
            count=len(shapes),
            samples=samples,
            plant=self.plant.stage(shapes, samples),
            learning=self.learning.stage(shapes, samples),
            filter=self.filter.stage(shapes, samples) if self.filter else IDENTITY,
        )
        return loops if self._complex_gains is None else loops.scaled(self._complex_gains[shapes])
