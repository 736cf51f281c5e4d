"""Preparing stages for a program, and the plainest program of all: one product."""

from __future__ import annotations

from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.stages.base import Stage
from ilckernels.stages.fft import by_fft
from ilckernels.stages.signals import Signal, Trial, Workspace
from ilckernels.stages.taps import AT_ONCE, Taps
from ilckernels.tracing.arguments import Call, Count, PointData, parts_of, taken
from ilckernels.tracing.code import Code, Rows


def prepared(samples: int, *arguments: Any, fft: bool = False) -> tuple[Any, ...]:
    """Return a program's arguments, led by the Trial that suits the stages and the tables among
    them."""
    is_complex = any(np.iscomplexobj(table.values) for table in parts_of(arguments, PointData))
    margin = max((taps.reach for taps in parts_of(arguments, Taps)), default=AT_ONCE)
    trial = Trial(Count(samples), Count(margin), is_complex)
    return trial, *(by_fft(arguments, samples, is_complex) if fft else arguments)


def given(values: Rows, channels: int) -> Signal:
    """Wrap a table as a signal. It has no zeros beyond its ends, so it does not count as stored."""
    return Signal(channels, Signal.stored(values, channels).begin)


def _product(code: Code, out: Rows, trial: Trial, stage: Stage, x: Rows, channels: int) -> None:
    space = Workspace(code, trial)
    y = stage.apply(space, given(x, channels))
    space.assign(Signal.stored(Rows(out.memory, trial.is_complex), y.channels), y)


def product(stage: Stage, x: Array, points: int, outputs: int, fft: bool = False) -> Array:
    """Apply a stage to signals x, (points or 1, samples, inputs), giving (points, samples,
    outputs).
    """
    samples = x.shape[1]
    arguments = prepared(samples, stage, PointData(x), x.shape[2], fft=fft)
    kind = np.dtype(complex if arguments[0].is_complex else float)
    rows = Backend().run(_product, points, samples * outputs * kind.itemsize // 8, *arguments)
    return np.ascontiguousarray(rows.T).view(kind).reshape(points, samples, outputs)


def images(stage: Stage, columns: Array, samples: int, points: int, outputs: int) -> PointData:
    """Apply a stage to the same few columns at every point, once for each distinct stage.

    `columns` is (samples times inputs, count). The result's rows are (samples times outputs,
    count).
    """
    rows = np.array(
        [np.zeros(points, int), *(x.rows_for(points) for x in parts_of(stage, PointData))]
    )
    _, first, index = np.unique(rows, axis=1, return_index=True, return_inverse=True)
    distinct, signals = stage.take(first), columns.T.reshape(columns.shape[1], 1, samples, -1)
    each = [product(distinct, x, len(first), outputs).reshape(len(first), -1) for x in signals]
    return PointData(np.stack(each, axis=2), index)


def columns_call(stage: Stage, points: int, samples: int, channels: int) -> Call:
    """Return the call that outputs each column of each point's matrix in turn."""
    order = samples * channels
    unit_vectors = PointData(np.eye(order), np.tile(np.arange(order), points))
    repeated = taken(stage, np.arange(points).repeat(order))
    return Call.of(_product, prepared(samples, repeated, unit_vectors, channels))
