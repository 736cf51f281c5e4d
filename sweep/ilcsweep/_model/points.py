"""A box of grid points as the kernels see it: loop shapes, each with a row of real gains."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ilckernels.batches import Array, Loops, Spectra, System, pick
from ilcsweep._model import realise
from ilcsweep._model.factorise import Factors
from ilcsweep._model.family import Values, evaluate, finite
from ilcsweep._model.loop import Loop, mesh
from ilcsweep._spec.expressions import Expression


class Points:
    """Each distinct plant is set up once, and each shape once for all of its gains."""

    def __init__(self, loop: Loop, axes: Values) -> None:
        self.loop, self.axes = loop, axes
        shape_names, plant_names = loop.shape_names, loop.plant_names
        self.order = loop.work_order(axes)
        ordered = {name: axes[name] for name in self.order}
        count, plants = (
            math.prod(len(axes[n]) for n in names) for names in (shape_names, plant_names)
        )
        values, plant_values = mesh(ordered, shape_names), mesh(ordered, plant_names)

        def whole(expression: Expression, at: Values, count: int) -> Array:
            return np.round(evaluate([expression], at, count)[:, 0]).astype(np.int64)

        self.plants, plant_valid = loop.plant.at(plant_values, plants)
        self.plant_of = np.arange(count) // (count // plants)
        if loop.shift:
            self.shift = whole(loop.shift, plant_values, plants)
        else:
            self.shift = self.plants.head().delay()
        self.first = loop.first + whole(loop.lead, values, count)
        self.filter_order = whole(loop.filter_order, values, count)
        self.taps = evaluate(loop.taps, values, count)
        self.filter_taps = evaluate(loop.filter_taps, values, count)
        self.cutoff = evaluate([loop.cutoff] if loop.cutoff else [], values, count)

        by_gain = mesh(ordered, set(axes) - shape_names)
        crossed = {name: axis[:, None] for name, axis in values.items()} | by_gain
        gains = np.ones((1, math.prod(len(axes[name]) for name in by_gain)))
        with np.errstate(all="ignore"):
            for gain in loop.gains:
                if gain.is_complex:
                    self.taps = self.taps * evaluate([gain], values, count)
                else:
                    gains = gains * gain(crossed)
        usable = np.abs(gains) < 1e50
        valid = plant_valid[self.plant_of] & finite(self.taps, self.filter_taps, self.cutoff)
        self.cutoff[~valid] = 1
        self.gains = np.broadcast_to(np.where(usable, gains, 0), (count, gains.shape[1]))
        #: None if every point has finite coefficients, and else which have, (shape, gain).
        self.valid = None if valid.all() and usable.all() else valid[:, None] & usable

    def on_grid(self, values: Array) -> Array:
        """(shape, gain, ...) -> (each axis in the sweep's order, ...)."""
        sizes = [len(self.axes[name]) for name in self.order]
        spread = values.reshape((*sizes, *values.shape[2:]))
        return spread.transpose(
            (*map(self.order.index, self.axes), *range(len(sizes), spread.ndim))
        )

    @cached_property
    def factors(self) -> Factors:
        return self.plants.factors()

    @cached_property
    def shifted(self) -> System | Array:
        return self.plants.shifted(self.shift, self.loop.least_shift, self.loop.samples or 8)

    def spectra(self) -> Iterator[tuple[Array, Spectra]]:
        """The shapes in the z domain, by filter order: (their indices, the batch)."""
        factors, loop = self.factors, self.loop
        q = self.filter_taps[:, ::-1] if loop.filter_taps else np.ones((len(self.taps), 1))
        for order in np.unique(self.filter_order):
            shapes = np.flatnonzero(self.filter_order == order)
            plant, cutoff = self.plant_of[shapes], self.cutoff[shapes].prod(axis=1)
            filter_poles, warp = realise.butterworth_poles(cutoff, int(order))
            yield shapes, Spectra(
                num=pick(factors.num, plant),
                zeros=factors.zeros[plant],
                poles=factors.poles[plant],
                power=(factors.power + self.shift)[plant],
                taps=self.taps[shapes],
                first=self.first[shapes],
                top=loop.top,
                filter_taps=q[shapes],
                filter_poles=filter_poles,
                warp=warp,
                gains=self.gains if len(shapes) == len(self.gains) else self.gains[shapes],
                is_complex=loop.is_complex,
            )  # fmt: skip

    def shapes(self) -> Iterator[tuple[Array, Loops]]:
        """The shapes in time at unit gain, by lead and filter order: (indices, the batch)."""
        assert self.loop.samples is not None
        kinds = self.first * 100 + self.filter_order
        for kind in np.unique(kinds):
            shapes = np.flatnonzero(kinds == kind)
            first, order = int(self.first[shapes[0]]), int(self.filter_order[shapes[0]])
            plant = Loops(self.loop.samples, self.shifted, self.taps, first)
            yield shapes, replace(
                plant.take(self.plant_of[shapes]),
                taps=self.taps[shapes],
                filter_taps=self.filter_taps[shapes] if self.loop.filter_taps else None,
                filter_first=self.loop.filter_first,
                lowpass=realise.butterworth(self.cutoff[shapes, 0], order) if order else None,
            )  # fmt: skip

    def at_gains(self, shapes: Array, batch: Loops) -> Loops:
        """One of `shapes()` at each of its gains, flattened."""
        gains = self.gains[shapes]
        loops = batch.take(np.repeat(np.arange(len(shapes)), gains.shape[1]))
        loops = replace(loops, taps=loops.taps * gains.reshape(-1, 1))
        idle: Array = np.logical_not(loops.taps.any(axis=1))
        if isinstance(loops.plant, System) and idle.any():
            # An unstable plant that nothing drives must not overflow: 0 times inf is NaN.
            plant = loops.plant.map(
                lambda part: np.broadcast_to(part, (len(idle), *part.shape[1:]))
            )
            loops = replace(loops, plant=replace(plant, a=plant.a * ~idle[:, None, None]))
        return loops
