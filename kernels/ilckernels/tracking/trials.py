"""e[n] = e0 - P u[n] and u[n+1] = clip(Q (R u[n] + s[n] L E e[n])), in O(N) a trial."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.stages import IDENTITY, Mask, Stage
from ilckernels.stages.base import added
from ilckernels.stages.products import given, prepared
from ilckernels.stages.signals import Signal, Trial, Workspace
from ilckernels.tracing.arguments import Count, transform
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Value, abs2, larger, smaller, sqrt, where

#: The output's rows. Each output's own last sum of squares follows them, and then the history.
_START = 0
_FINAL = 1
_LARGEST = 2
_LEAST = 3
_PEAK = 4
_LAST_ABOVE = 5
_ERROR_PEAK = 6
_DRIVE_PEAK = 7
_BY_OUTPUT = 8


@dataclass(frozen=True)
class Drive:
    """The actuator's command under feedback, in so many `channels`.

    It is `unlearnt`, the command with u = 0, plus the stage `of_input` applied to u.
    """

    unlearnt: Any
    of_input: Stage
    channels: int


@dataclass(frozen=True)
class Task:
    """What the trials start from, and how they are measured.

    For each point: e0 and any u[0], each (samples, channels); the share of the first rms that
    counts as settled; and any bound on abs(u). An rms is over the samples that are `counted`.
    Without a `drive`, the actuator's command is u itself. A `schedule` has the share s[n] of the
    gain on each update, which otherwise is 1.
    """

    first_error: Any
    first_input: Any
    target: Any
    limit: Any
    updates: Whole
    counted: Mask
    drive: Drive | None = None
    schedule: Any = None


@dataclass(frozen=True)
class Tracked:
    """The rms of the counted error on the first and the last trial, and its extremes; the largest
    sizes of u, of the actuator's command and of the last error; the trial from which the error
    stays settled, or 0; the last rms by output; and each trial's."""

    start: Array
    final: Array
    largest: Array
    least: Array
    input_peak: Array
    drive_peak: Array
    error_peak: Array
    settled_at: Array
    by_output: Array
    history: Array

    def update(self, points: Array, better: Tracked) -> None:
        for name, values in vars(self).items():
            values[points] = getattr(better, name)


@dataclass(frozen=True)
class Stages:
    """A loop as a program's argument: P, E, L, R and the cropped Q; and what is left to do after E
    to keep only the counted samples."""

    plant: Stage
    learnt_from: Stage
    learning: Stage
    memory: Stage
    filter: Stage
    counted: Stage
    inputs: int
    outputs: int

    @classmethod
    def of(cls, loops: Loops, counted: Mask) -> Stages:
        cropped = loops.only(loops.trial) @ loops.filter
        parts = loops.plant, loops.learnt_from, loops.learning, loops.memory, cropped
        is_all = range(counted.start, counted.stop) == loops.recorded
        return cls(*parts, IDENTITY if is_all else counted, loops.inputs, loops.outputs)

    def adjoints(self) -> Stages:
        return transform(self, Stage, lambda stage: stage.adjoint())


def scheduled(change: Signal, schedule: Rows | None, update: Whole) -> Signal:
    """Scale a signal by the share of the gain that an update has."""
    if schedule is None:
        return change
    share = schedule[update]
    return change.map(lambda i, values: [value * share for value in values])


def _clipped(u: Value, limit: Value, is_complex: bool) -> Value:
    """Clip an input to a size of `limit`. NaN stays NaN."""
    if is_complex:
        return u * smaller(1.0, limit / sqrt(abs2(u)))
    return larger(-limit, smaller(limit, u))


def _squares(space: Workspace, signal: Signal) -> list[Value]:
    """Return the sum of squares of each channel."""
    sums = space.code.local([0] * signal.channels)
    for _, values in space.read(signal):
        sums.write([sums[k] + abs2(value) for k, value in enumerate(values)])
    return sums.read(signal.channels)


def _peak(space: Workspace, signal: Signal) -> Value:
    """Return the largest square of a sample in any channel."""
    v = space.code.variables(peak=0.0)
    for _, values in space.read(signal):
        for value in values:
            v.peak = larger(abs2(value), v.peak)
    return v.peak


def _track(
    code: Code, out: Rows, trial: Trial, loop: Stages, task: Task, history: Whole, signals: bool
) -> None:
    """Run the trials of one point.

    With `signals`, the last e and u follow the history, in place of all but its first entry.
    """
    space = Workspace(code, trial)
    inputs, e = space.ring(loop.inputs, 2), space.vector(loop.outputs)
    first_error, past = given(task.first_error, loop.outputs), out + _BY_OUTPUT + loop.outputs
    u = inputs(task.updates * 0)
    v = code.variables(start=0.0, largest=0.0, least=np.inf, peak=0.0, drive=0.0, last_above=0.0)
    for i in space.entries(u):
        u.rows[i] = value = task.first_input[i] if task.first_input else code.real(0.0)
        v.peak = larger(abs2(value), v.peak)
    for n in code.range(task.updates + 1):
        u, number = inputs(n), code.real(n)
        error = added(space, first_error, loop.plant.apply(space, u), -1)
        total = space.assign(e, loop.learnt_from.apply(space, error))
        if loop.counted.links():
            total = sum(_squares(space, loop.counted.apply(space, e)))
        total = where((total < np.inf) & (v.largest < np.inf), total, np.inf)  # an overflow stays
        v.start = where(number < 0.5, total, v.start)
        v.largest, v.least = larger(total, v.largest), smaller(total, v.least)
        is_settled = (total <= v.start * abs2(task.target[0])) & (total < np.inf)
        v.last_above = where(is_settled, v.last_above, number)
        out[_FINAL] = past[n * history] = total
        if drive := task.drive:
            unlearnt = given(drive.unlearnt, drive.channels)
            command = added(space, unlearnt, drive.of_input.apply(space, u), 1)
            v.drive = larger(_peak(space, command), v.drive)
        code.leave_unless(number < code.real(task.updates))

        kept = loop.memory.apply(space, u)
        update = added(space, kept, scheduled(loop.learning.apply(space, e), task.schedule, n), 1)
        following, limit = inputs(n + 1), task.limit and task.limit[0]
        for i, values in space.read(loop.filter.apply(space, update)):
            if task.limit:
                values = [_clipped(value, limit, trial.is_complex) for value in values]
            following.write(i, values)
            for value in values:
                v.peak = larger(abs2(value), v.peak)
    out[_START], out[_LARGEST], out[_LEAST] = v.start, v.largest, v.least
    out[_PEAK], out[_LAST_ABOVE] = v.peak, v.last_above
    out[_DRIVE_PEAK] = v.drive
    out[_ERROR_PEAK] = _peak(space, loop.counted.apply(space, e))
    (out + _BY_OUTPUT).write(_squares(space, loop.counted.apply(space, e)))
    if signals:
        last = replace(past + 1, is_complex=trial.is_complex)
        places = last, last + space.samples * loop.outputs
        for signal, rows in zip((e, inputs(task.updates)), places, strict=True):
            for i in space.entries(signal):
                rows[i] = signal.rows[i]


def _arguments(
    loops: Loops, task: Task, history: bool, signals: bool, fft: bool
) -> tuple[Any, ...]:
    stages = Stages.of(loops, task.counted)
    task = replace(task, updates=Count(task.updates))
    return prepared(loops.samples, stages, task, Count(history), signals, fft=fft)


def track(loops: Loops, task: Task, history: bool, backend: Backend, fft: bool) -> Tracked:
    head, kept = _BY_OUTPUT + loops.outputs, task.updates + 1 if history else 0
    arguments = _arguments(loops, task, history, False, fft)
    rows = backend.run(_track, len(loops), head + max(kept, 1), *arguments, wide=True)
    counted = task.counted.stop - task.counted.start
    rms = np.sqrt(rows / (counted * loops.outputs))
    overflowed = np.isinf(rows[_FINAL])
    limit = np.inf if task.limit is None else task.limit.by_point()
    peak = np.where(overflowed, limit, np.sqrt(rows[_PEAK]))
    settled_at = np.where(rows[_LAST_ABOVE] < task.updates, rows[_LAST_ABOVE] + 1, 0)
    by_output = np.where(overflowed, np.inf, np.sqrt(rows[_BY_OUTPUT:head] / counted))
    drive_peak, error_peak = np.where(overflowed, np.inf, np.sqrt(rows[[_DRIVE_PEAK, _ERROR_PEAK]]))
    return Tracked(
        rms[_START], rms[_FINAL], rms[_LARGEST], rms[_LEAST],
        peak, drive_peak if task.drive else peak.copy(), error_peak,
        settled_at.astype(np.int32), by_output.T, rms[head : head + kept].T,
    )  # fmt: skip


def last_signals(loop: Loops, task: Task) -> tuple[Array, Array]:
    """Return E e and u on the last trial of one loop, each (samples, channels)."""
    arguments, n = _arguments(loop, task, False, True, False), loop.samples
    kind = np.dtype(complex if arguments[0].is_complex else float)
    head = _BY_OUTPUT + loop.outputs + 1
    size = n * (loop.outputs + loop.inputs) * kind.itemsize // 8
    values = np.array(Backend().run(_track, 1, head + size, *arguments)[head:, 0]).view(kind)
    error, u = np.split(values, [n * loop.outputs])
    return error.reshape(n, -1)[loop.trial], u.reshape(n, -1)[loop.trial]
