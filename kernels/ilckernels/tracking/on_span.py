"""The trials of a law that keeps to a span, in the input's k coordinates. See `ilckernels.span`.

A trial then costs O(k^2). Only the first error, the last one and the peaks need the signals
themselves. An input that is clipped leaves the span, so this does not apply under a limit.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ilckernels.arrays import Array, distinct_rows, for_batch, hermitian
from ilckernels.loops import Loops
from ilckernels.span import OnSpan
from ilckernels.stages import Stage
from ilckernels.stages.products import product
from ilckernels.tracing.arguments import PointData, taken
from ilckernels.tracking.trials import Drive, Task, Tracked

#: About so many numbers are held at once, in the signals and the trials of some points.
_NUMBERS_AT_ONCE = 1 << 21
#: A peak is found to this share.
_PEAK_TOLERANCE = 1e-10


def _shares(task: Task) -> Array:
    """Return the share of the gain, as (update, points or 1, 1, 1)."""
    shares = np.ones((1, task.updates)) if task.schedule is None else task.schedule.by_point()
    return shares.T[..., None, None]


def _counted_rows(loops: Loops, task: Task) -> slice:
    return slice(task.counted.start * loops.outputs, task.counted.stop * loops.outputs)


def _columns(signals: Array, count: int) -> Array:
    return for_batch(signals, count).reshape(count, -1, 1)


def _peak(start: Array, functions: Array, coordinates: Array) -> Array:
    """Return the largest entry of abs(start + functions c) over the trials' c, (points, k, trials).

    The trials are cut into blocks that double in length, and the last of each is evaluated whole.
    Within a block, an entry moves by at most abs(functions) times the range of c. Only those
    entries that could then set a record are evaluated on its other trials.
    """
    count, _, trials = coordinates.shape
    start, functions = for_batch(start, count), for_batch(functions, count)
    stops = np.minimum(2 ** np.arange(trials.bit_length() + 1), trials)
    at_stops = np.abs(start + functions @ coordinates[..., stops - 1])
    peak, sizes = at_stops.max(axis=(1, 2)), np.abs(distinct_rows(functions))
    for k, (first, stop) in enumerate(itertools.pairwise(stops), 1):
        block = coordinates[..., first:stop]
        moves = np.abs(block - coordinates[..., stop - 1, None]).max(
            axis=2, keepdims=True, initial=0
        )
        bounds = at_stops[..., k] + (sizes @ moves)[..., 0]
        may_exceed = bounds > peak[:, None] * (1 + _PEAK_TOLERANCE)
        for point in np.flatnonzero(may_exceed.any(axis=1)):
            rows = may_exceed[point]
            entries = start[point, rows] + functions[point, rows] @ block[point]
            peak[point] = max(peak[point], np.abs(entries).max())
    return peak


class _Trials:
    """The trials of some loops. Each signal is a column for each loop, (points, rows, 1)."""

    def __init__(self, loops: Loops, task: Task) -> None:
        self.loops, self.task, self.span = loops, task, OnSpan(loops)
        self.counted = _counted_rows(loops, task)
        at_rest = PointData(np.zeros((1, loops.samples, loops.inputs)))
        #: The first input, which need not lie in the span, as (points or 1, samples, inputs).
        self.first_input = (task.first_input or at_rest).by_point()
        self.e0 = _columns(task.first_error.by_point(), len(loops))
        self.first_error = self.e0 - self._of_first_input(loops.plant, loops.outputs)
        #: The input's coordinates on each trial after the first, (points, k, updates).
        self.coordinates = self._iterated()

    def _of_first_input(self, stage: Stage, outputs: int) -> Array:
        return _columns(product(stage, self.first_input, len(self.loops), outputs), len(self.loops))

    def _iterated(self) -> Array:
        span, shares = self.span, _shares(self.task)
        of_first, of_e0 = (span.learnt(PointData(e)) for e in (self.first_error, self.e0))
        kept = hermitian(span.basis) @ _columns(self.first_input, len(self.loops))
        trials = [kept + shares[0] * of_first]
        for share in shares[1:]:
            trials.append(trials[-1] + share * (of_e0 - span.correction @ trials[-1]))
        return np.concatenate(trials, axis=2)

    def errors(self) -> tuple[Array, Array]:
        """Return the rms of the counted error on each trial, and the last one's samples.

        With [J, e0] = Q R, the norm of e0 - J c is that of R [-c, 1].
        """
        responses = for_batch(self.span.responses.by_point(), len(self.loops))[:, self.counted]
        e0 = self.e0[:, self.counted]
        triangle: Any = np.linalg.qr(np.concatenate([responses, e0], axis=2), mode="r")
        later = triangle[..., -1:] - triangle[..., :-1] @ self.coordinates
        norms = np.hstack(
            [np.linalg.norm(e, axis=1) for e in (self.first_error[:, self.counted], later)]
        )
        has_overflowed = np.logical_or.accumulate(~np.isfinite(norms), axis=1)
        last = e0 - responses @ self.coordinates[..., -1:]
        rms = np.where(has_overflowed, np.inf, norms) / np.sqrt(e0.shape[1])
        return rms, last.reshape(len(e0), -1, self.loops.outputs)

    def input_peak(self) -> Array:
        basis = self.span.basis
        later = _peak(np.zeros((1, len(basis), 1)), basis[None], self.coordinates)
        return np.maximum(later, np.abs(self.first_input).max(axis=(1, 2)))

    def drive_peak(self, drive: Drive) -> Array:
        unlearnt = _columns(drive.unlearnt.by_point(), len(self.loops))
        first = unlearnt + self._of_first_input(drive.of_input, drive.channels)
        of_basis = self.span.images_of_basis(drive.of_input, drive.channels).by_point()
        later = _peak(unlearnt, of_basis, self.coordinates)
        return np.maximum(later, np.abs(first).max(axis=(1, 2)))


@np.errstate(all="ignore")
def _tracked(loops: Loops, task: Task, history: bool) -> Tracked:
    trials = _Trials(loops, task)
    (rms, last), input_peak = trials.errors(), trials.input_peak()
    is_above = ~(rms <= rms[:, :1] * task.target.by_point()[:, None]) | np.isinf(rms)
    last_above = (is_above * np.arange(task.updates + 1)).max(axis=1)
    overflow = np.where(np.isinf(rms[:, -1]), np.inf, 0)
    return Tracked(
        start=rms[:, 0],
        final=rms[:, -1],
        largest=rms.max(axis=1),
        least=rms.min(axis=1),
        input_peak=np.fmax(input_peak, overflow),
        drive_peak=np.fmax(trials.drive_peak(task.drive) if task.drive else input_peak, overflow),
        error_peak=np.fmax(np.abs(last).max(axis=(1, 2)), overflow),
        settled_at=np.where(last_above < task.updates, last_above + 1, 0).astype(np.int32),
        by_output=np.fmax(np.sqrt(np.mean(np.abs(last) ** 2, axis=1)), overflow[:, None]),
        history=rms if history else rms[:, :0],
    )


def track(loops: Loops, task: Task, history: bool) -> Tracked:
    """Run the trials, for as many points at a time as the memory allows."""
    rows = loops.samples * max(loops.inputs, loops.outputs) + task.updates
    step = max(_NUMBERS_AT_ONCE // (rows * OnSpan(loops).basis.shape[1]), 1)
    parts = np.split(np.arange(len(loops)), range(step, len(loops), step))
    each = [vars(_tracked(loops.take(points), taken(task, points), history)) for points in parts]
    return Tracked(**{name: np.concatenate([part[name] for part in each]) for name in each[0]})


@np.errstate(all="ignore")
def noise_gain(loops: Loops, task: Task) -> Array:
    """Return the exact noise gain, from the covariance of the coordinates under unit noise."""
    span, rows = OnSpan(loops), _counted_rows(loops, task)
    fresh, covariance = span.noise_covariance(), np.zeros_like(span.correction)
    for share in _shares(task):
        f = np.eye(fresh.shape[1]) - share * span.correction
        covariance = f @ covariance @ hermitian(f) + share**2 * fresh
    counted = span.responses.values[:, rows]
    gram = span.responses.by_point(hermitian(counted) @ counted)
    added = np.trace(gram @ covariance, axis1=1, axis2=2).real / (rows.stop - rows.start)
    return np.sqrt(1 + np.nan_to_num(added, nan=np.inf, posinf=np.inf))
