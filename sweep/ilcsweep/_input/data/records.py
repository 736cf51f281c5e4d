"""A plant's record in time, from its columns to an experiment."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._input.data.experiment import AT_REST, Experiment
from ilcsweep._input.data.parts import signal_in
from ilcsweep._input.data.response import Response
from ilcsweep._input.data.sheet import Sheet
from ilcsweep._input.data.sources import open_sheet
from ilcsweep._input.data.timing import Timing, sample_time, timing_of
from ilcsweep._input.estimation import resample
from ilcsweep._input.estimation.noise import (
    RARE,
    level,
    scatter,
    steady_end,
    white_noise,
    without_spikes,
)
from ilcsweep._problem.notes import Notes, Sketch
from ilcsweep._problem.tables.plant import PlantTable

#: Noise below this share of a record's range is only rounding.
_ROUNDING = 1e-5
#: A change below this share of its range is no drift.
_NO_DRIFT = 2e-3
#: An input is one step if it stays within this share of the step's size.
_CLEAN_STEP = 0.01
#: It may take this share of a sample to rise.
_QUICK_EDGE = 0.15
_FEWEST_SAMPLES = 4


@dataclass
class _Record:
    table: PlantTable
    sheet: Sheet
    timing: Timing
    #: Each is (channel, row); and there is a sketch for each output.
    outputs: Array
    drives: Array
    references: Array
    notes: Notes
    sketches: list[Sketch]
    #: The time of the step, where it is known better than to a row.
    anchor: float | None = None
    keeps_spikes: bool = False

    @property
    def sketch(self) -> Sketch:
        return self.sketches[0]

    def is_noisy(self, output: Array) -> bool:
        return white_noise(output) > _ROUNDING * np.abs(output - output[0]).max()

    def grid(self, row: int) -> tuple[Array, int]:
        """Return the controller's sample times, one of which is at a given row, and the index of
        that one."""
        time, period = self.timing.time, self.timing.period
        if period is None:
            return time, row
        grid, index = resample.grid_through(
            time, time[row] if self.anchor is None else self.anchor, period
        )
        if len(grid) - index < _FEWEST_SAMPLES:
            raise SweepError(
                f"{self.sheet.name} lasts for fewer than {_FEWEST_SAMPLES} samples of "
                f"{self.sheet.key}.dt. Check dt, which is in seconds."
            )
        return grid, index

    def sampled(self, output: Array, grid: Array, start: float = -0.5, degree: int = 2) -> Array:
        if self.timing.period is None:
            return output
        if not self.is_noisy(output):
            return resample.interpolated(self.timing.time, output, grid)
        return resample.averaged(self.timing.time, output, grid, start, degree)

    def step_response(
        self, output: Array, row: int, baseline: complex, size: complex, rest: int
    ) -> Experiment:
        """Make the response to a step at `row`, which comes after `rest` rows at the baseline."""
        grid, index = self.grid(row)
        # An average round a sample would show the onset before it has come.
        centred, trailing = (
            (self.sampled(output, grid, *window) - baseline) / size for window in ((), (-0.999, 1))
        )
        quiet = trailing[:index][grid[:index] >= self.timing.time[row - rest]]
        y = self.sampled(output, grid)
        h = np.diff(y[index:], prepend=baseline) / size
        rough = (
            max(white_noise(trailing[index:]), _rms(quiet)) if len(quiet) < 8 or quiet.any() else 0
        )
        self.sketch.baseline, self.sketch.marks["step"] = baseline, grid[index]
        noise, name, key = white_noise(centred[index:]), self.sheet.name, self.sheet.key
        seen = Response(
            h, True, noise, trailing[index:], rough, grid[index:], size, self.sketch, name, key
        )
        # What has not settled before the step is left out, unless that leaves too little to go by.
        kept = slice(index - len(quiet) if 4 * rest >= row else 0, None)
        step = size * (np.arange(len(grid)) >= index)
        known = baseline if self.table.form == "impulse_response" else self.table.baseline
        signals = grid[kept], step[None, kept], y[None, kept]
        return Experiment(name, key, *signals, True, self.sketches, known, seen=seen)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2))) if len(values) >= 8 else 0.0


def _at_rest(output: Array, stop: int) -> Array:
    """Return the settled stretch before a row."""
    before = output[: max(stop, 1)]
    span = np.abs(output[stop:] - output[max(stop - 1, 0)]).max()
    slow = min(scatter(output[-len(output) // 4 :]), scatter(before[len(before) // 2 :]))
    noise = max(white_noise(output), slow)
    return steady_end(before, noise, _NO_DRIFT * span if noise > _ROUNDING * span else 0)


def _one_step(record: _Record) -> tuple[int, complex] | None:
    """Return the row and the size of the input's step, if that is all it does."""
    values, time = record.drives[0], record.timing.time
    moved = np.abs(values - values[0])
    if not (row := int(np.argmax(moved > moved.max() / 2))):
        return None
    before, after = level(values[:row]), level(values[row:])
    errors = np.abs(values - np.where(np.arange(len(values)) < row, before, after))
    errors[np.abs(time - time[row]) < _QUICK_EDGE * (record.timing.period or 0)] = 0
    size = abs(after - before)
    allowed = min(max(_CLEAN_STEP * size, (RARE + 1.5) * white_noise(values)), size / 4)
    return (row, after - before) if errors.max() < allowed else None


def _step_row(record: _Record) -> int:
    time, when = record.timing.time, record.table.step_time
    if when is None:
        when = 0.0 if time[0] < 0 < time[-1] else time[0]  # a scope triggers at time 0
    if (row := record.timing.row_at(when)) is None:
        raise SweepError(
            f"{record.sheet.key}.step_time is {when:g}, but {record.sheet.name} runs from "
            f"{time[0]:g} to {time[-1]:g}. Give a time within it."
        )
    if time[max(row - 1, 0)] <= when <= time[row + 1]:
        record.anchor = when
    return row


def _from_step(record: _Record) -> Experiment:
    table, sheet, drives = record.table, record.sheet, record.drives
    step = _one_step(record) if len(drives) == 1 else None
    is_moving = bool(np.diff(drives).any())
    if len(record.outputs) > 1 or len(record.references) or (is_moving and step is None):
        return _from_any_input(record)
    output = record.outputs[0] if record.keeps_spikes else without_spikes(record.outputs[0])
    if spikes := int(np.count_nonzero(output != record.outputs[0])):
        record.notes.facts.append(f"{counted(spikes, 'lone spike')} taken out of {sheet.name}")
    if len(drives) and not is_moving and table.step_size is None:
        raise SweepError(
            f"the input in {sheet.name} is {drives[0, 0]:g} throughout, so any step came before "
            f"the first row. Give its size as {sheet.key}.step_size."
        )
    size = table.step_size if table.step_size is not None or step is None else step[1]
    if not size:
        raise SweepError(
            f"{sheet.key}.step_response needs the size of the step. Give {sheet.key}.step_size "
            f"(not 0), or name the input with {sheet.key}.input_column."
        )
    row = step[0] if step and table.step_time is None else _step_row(record)
    rest = _at_rest(output, row)
    baseline = level(rest) if table.baseline is None else table.baseline
    if not row and table.baseline is None and baseline:
        record.notes.warnings.append(
            f"{sheet.name} has no samples before the step, so its first, {baseline:g}, is taken as "
            f"the baseline. If the plant answers at once, set {sheet.key}.baseline."
        )
    is_part = len(rest) < row and table.baseline is None
    stretch = f", that of the last {len(rest):,} rows before it" if is_part else ""
    record.notes.facts.append(
        f"a step of {size:g} at {sheet.unit} {sheet.lines[row]} "
        f"(time {record.timing.time[row]:g}), from a baseline of {baseline:g}{stretch}"
    )
    return replace(
        record.step_response(output, row, baseline, size, min(len(rest), row)), spikes=spikes
    )


def _from_impulse(record: _Record) -> Experiment:
    h, time, sheet = record.outputs[0], record.timing.time, record.sheet
    if record.timing.period is not None:
        record.sketch.raw = time, h.cumsum()
        return record.step_response(h.cumsum(), 0, 0.0, 1, 0)
    noise = white_noise(h)
    seen = Response(h, False, noise, h, noise, time, 1, record.sketch, sheet.name, sheet.key)
    signals = time, np.eye(1, len(h)), h[None]
    return Experiment(sheet.name, sheet.key, *signals, True, record.sketches, 0.0, seen=seen)


def _from_any_input(record: _Record) -> Experiment:
    sheet, timing, held = record.sheet, record.timing, np.vstack([record.drives, record.references])
    if not len(record.drives):
        raise SweepError(
            f"{sheet.key} needs input_column, to read several channels or a reference."
        )
    if len(still := np.flatnonzero(~np.diff(held).any(axis=1))):
        what = "input" if still[0] < len(record.drives) else "reference"
        raise SweepError(
            f"the {what} in {sheet.name} is constant, so it excites no band at all. Check "
            f"{sheet.key}.{what}_column and {sheet.key}.rows. If a step came before the first row, "
            f"give the file as {sheet.key}.step_response, with {sheet.key}.step_size."
        )
    grid = record.grid(int(np.abs(np.diff(held[0])).argmax()) + 1 if timing.period else 0)[0]
    y = np.array([record.sampled(output, grid) for output in record.outputs])
    if timing.period is not None:  # what a hold would have given in each period
        held = np.array([resample.averaged(timing.time, u, grid, 0, 0)[:-1] for u in held])
        y, grid = y[:, :-1], grid[:-1]
    moved = np.abs(held - held[:, :1])
    moves = int((moved > 2 * _CLEAN_STEP * moved.max(axis=1, keepdims=True)).any(axis=0).argmax())
    from_rest = moves >= max(AT_REST, min(len(grid) // 100, 20))
    first = moves - min(len(_at_rest(channel, moves)) for channel in y) if from_rest else 0
    u, references = np.split(held[:, first:], [len(record.drives)])
    experiment = Experiment(
        sheet.name, sheet.key, grid[first:], u, y[:, first:], from_rest, record.sketches
    )
    experiment.references = references if len(references) else None
    experiment.require_excitation(sample_time(record.table), record.notes)
    return experiment


def _open(table: PlantTable, sheet: Sheet, notes: Notes) -> _Record:
    drives, references, outputs = (
        [sheet.find(wanted, key) for wanted in table.columns_of(key)]
        for key in ("input_column", "reference_column", "column")
    )
    if twice := [
        column
        for column in drives + references
        if sum(column is x for x in drives + references + outputs) > 1
    ]:
        raise SweepError(
            f"{sheet.key} names column {twice[0]} of {sheet.name} twice. Check its columns."
        )
    first = table.model_copy(update={"column": outputs[0].index if outputs else None})
    output, signal, clock = signal_in(sheet, first, notes, [*drives, *references, *outputs[1:]])
    signals = [(signal, output), *((column, sheet.numbers(column)) for column in outputs[1:])]
    for column, values in signals:
        rest = 0 if table.form == "impulse_response" else values[0]
        if table.baseline is None and not (values != rest).any():
            raise SweepError(
                f"{sheet.name} shows no response in column {column}. Check {sheet.key}.column."
            )
    timing = timing_of(sheet, clock, table, notes)
    label = clock.names[0] if clock and clock.names and not clock.is_counter else "time"
    names = (
        [f"{sheet.name}, column {column}" for column in outputs] if outputs[1:] else [sheet.name]
    )
    sketches = [
        Sketch(name, label, (timing.time, y)) for name, (_, y) in zip(names, signals, strict=True)
    ]
    y, u, r = (
        np.reshape(named, (-1, len(output)))
        for named in (
            [y for _, y in signals],
            [*map(sheet.numbers, drives)],
            [*map(sheet.numbers, references)],
        )
    )
    return _Record(table, sheet, timing, y, u, r, notes, sketches)


_READINGS = {
    "impulse_response": _from_impulse,
    "step_response": _from_step,
    "record": _from_any_input,
}


def _of_channels(sheet: Sheet, notes: Notes) -> Experiment:
    """Read an array of responses, as if each input had been pulsed in turn."""
    sheet.report(notes, *sheet.columns)
    h = np.stack(list(map(sheet.numbers, sheet.columns)), axis=1).reshape(-1, *sheet.channels)
    samples, outputs, inputs = h.shape
    pulses, y = (
        np.kron(np.eye(inputs), np.eye(1, samples)),
        h.transpose(1, 2, 0).reshape(outputs, -1),
    )
    time, seen = (
        np.arange(y.shape[1]),
        Response(h, False, 0, h, 0, None, 1, None, sheet.name, sheet.key),
    )
    sketches = [Sketch(f"{sheet.name}, output {k}", "sample", (time, y[k])) for k in range(outputs)]
    return Experiment(sheet.name, sheet.key, time, pulses, y, True, sketches, 0.0, seen=seen)


def read_record(
    table: PlantTable, source: Any, folder: Path, notes: Notes, keeps_spikes: bool = False
) -> Experiment:
    sheet = open_sheet(source, table, table.KEY, folder)
    if sheet.channels and table.form == "impulse_response":
        record = _of_channels(sheet, notes)
    else:
        record = _READINGS[table.form](
            replace(_open(table, sheet, notes), keeps_spikes=keeps_spikes)
        )
    if record.seen is not None and not record.seen.h.any():
        raise SweepError(f"{sheet.name} shows no response. Check {sheet.key}.column.")
    notes.sketches += record.sketches
    return record
