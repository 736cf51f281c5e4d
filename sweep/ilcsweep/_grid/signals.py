"""What the machine is asked to do: its reference, or the error that it makes before it learns."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.stages.products import product
from ilckernels.tracing.arguments import PointData
from ilcsweep._data.notes import Notes
from ilcsweep._data.signals import read_trial_signal
from ilcsweep._errors import SweepError, counted
from ilcsweep._grid.points import Points, combinations
from ilcsweep._model.loop import Loop
from ilcsweep._model.part import Settings
from ilcsweep._spec.expressions import Expression, is_number, parse
from ilcsweep._spec.grid import TOO_LARGE, GridPoints, Values, names_in

TIME = "t"
_PROBES = 4


@dataclass(frozen=True)
class Move:
    """`key` is "reference" or "error". Each output has an expression of t, or its samples."""

    key: str
    channels: list[Expression | Array]
    samples: int

    @classmethod
    def of(cls, key: str, given: Any, loop: Loop, axes: Values, folder: Path, notes: Notes) -> Move:
        samples, place = loop.samples or 0, f"tracking.{key}"

        def read(one: Any, k: int) -> Expression | Array:
            if isinstance(one, Mapping | list | tuple) or np.ndim(one):
                values = read_trial_signal(one, place, samples, folder, notes)
                name = f"measured_{key}_{k}" if k else f"measured_{key}"
                notes.keep(name, f"the {key}", values, "measured_trial_sample")
                return values
            try:
                return parse(one, [TIME, *axes])
            except SweepError as error:
                raise SweepError(f"{place} {error}") from None

        if isinstance(given, np.ndarray) and given.ndim == 2:
            given = list(given.T)
        is_listed = isinstance(given, list | tuple) and not all(
            is_number(one, numbers.Number) for one in given
        )
        entries = given if is_listed else [given]
        if len(entries) != loop.outputs:
            raise SweepError(
                f"{place} has {counted(len(entries), 'signal')}, but the plant has "
                f"{counted(loop.outputs, 'output')}. Give a list with one for each."
            )
        move = cls(key, [read(one, k) for k, one in enumerate(entries)], samples)
        values = move.at(GridPoints.probes(axes, _PROBES))
        if not (np.abs(values) < TOO_LARGE).all():
            raise SweepError(f"{place} is not finite at every t from 0 to 1. Give one that is.")
        if not values.any() and not move.names:
            raise SweepError(f"{place} is all zeros, so there is nothing to learn. Give a move.")
        return move

    @property
    def names(self) -> frozenset[str]:
        return names_in(*(one for one in self.channels if isinstance(one, Expression))) - {TIME}

    def settings(self) -> Settings:
        yield from ((f"{self.key}[{k}]", one) for k, one in enumerate(self.channels))

    def at(self, at: GridPoints) -> Array:
        """(points, samples, outputs)."""
        values = {name: axis[:, None] for name, axis in at.values.items()}
        values[TIME] = np.arange(self.samples) / max(self.samples - 1, 1)
        channels = (one(values) if isinstance(one, Expression) else one for one in self.channels)
        return np.stack(
            [np.broadcast_to(one, (at.count, self.samples)) for one in channels], axis=2
        )

    def first_errors(self, points: Points, shapes: Array) -> PointData:
        """e0[i] = (S r)[i + d] for each point of some shapes, with r held past the trial's end."""
        at, rows = points.distinct(self.names)
        signals, rows = self.at(at), rows[shapes].ravel()
        if self.key == "error":
            return PointData(signals, rows)
        shape = shapes.repeat(points.gains.shape[1])
        sensitivity, shift = points.sensitivity, points.shift[shape]
        first, index = combinations(
            rows, shift, *([sensitivity.rows[shape]] if sensitivity else [])
        )
        errors = np.pad(signals, ((0, 0), (0, shift.max()), (0, 0)), mode="edge")
        errors = errors[rows[first]] if len(errors) > 1 else errors
        if sensitivity:
            stage = sensitivity.stage(shape[first], errors.shape[1])
            errors = product(stage, errors, len(first), errors.shape[2])
        kept = shift[first, None, None] + np.arange(self.samples)[:, None]
        return PointData(np.take_along_axis(for_batch(errors, len(first)), kept, axis=1), index)
