"""A plant's record in time, from its columns to its unit-sample response."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._data.notes import Notes, Sketch
from ilcsweep._data.parts import signal_in
from ilcsweep._data.response import Response
from ilcsweep._data.sheet import Sheet
from ilcsweep._data.sources import open_sheet
from ilcsweep._data.timing import Timing, sample_time, timing_of
from ilcsweep._errors import SweepError
from ilcsweep._estimation import resample
from ilcsweep._estimation.deconvolve import deconvolve
from ilcsweep._estimation.noise import RARE, level, scatter, steady_end, white_noise
from ilcsweep._spec.tables import PlantTable

#: Of a record's range: noise below the first is rounding, and the second is no drift.
_ROUNDING, _NO_DRIFT = 1e-5, 2e-3
#: An input is one step if it is within this share of its size, but for this share of a sample.
_CLEAN_STEP, _QUICK_EDGE = 0.01, 0.15
_AT_REST = 4  # samples of a steady input from which the plant is taken to be at rest
_FEWEST_SAMPLES = 4


@dataclass
class _Record:
    table: PlantTable
    sheet: Sheet
    timing: Timing
    output: Array
    drive: Array | None
    notes: Notes
    sketch: Sketch
    #: The time of the step, where it is known better than to a row.
    anchor: float | None = None

    def is_noisy(self, output: Array) -> bool:
        return white_noise(output) > _ROUNDING * np.abs(output - output[0]).max()

    def grid(self, row: int) -> tuple[Array, int]:
        """The controller's samples, one of them at a row; and which that is."""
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
    ) -> Response:
        """The step is at `row`, after `rest` rows at the baseline."""
        grid, index = self.grid(row)
        # An average round a sample would show the onset before it has come.
        centred, trailing = (
            (self.sampled(output, grid, *own) - baseline) / size for own in ((), (-0.999, 1))
        )
        quiet = trailing[:index][grid[:index] >= self.timing.time[row - rest]]
        h = np.diff(self.sampled(output, grid)[index:], prepend=baseline) / size
        rough = (
            max(white_noise(trailing[index:]), _rms(quiet)) if len(quiet) < 8 or quiet.any() else 0
        )
        self.sketch.baseline, self.sketch.marks["step"] = baseline, grid[index]
        return Response(
            h, True, white_noise(centred[index:]), trailing[index:], rough, grid[index:], size
        )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2))) if len(values) >= 8 else 0.0


def _at_rest(output: Array, stop: int) -> Array:
    """The settled stretch before a row."""
    before = output[: max(stop, 1)]
    span = np.abs(output[stop:] - output[max(stop - 1, 0)]).max()
    slow = min(scatter(output[-len(output) // 4 :]), scatter(before[len(before) // 2 :]))
    noise = max(white_noise(output), slow)
    return steady_end(before, noise, _NO_DRIFT * span if noise > _ROUNDING * span else 0)


def _one_step(record: _Record) -> tuple[int, complex] | None:
    """The row and the size of the input's step, if that is all it does."""
    assert record.drive is not None
    values, time = record.drive, record.timing.time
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


def _from_step(record: _Record) -> Response:
    table, sheet, output = record.table, record.sheet, record.output
    found = None if record.drive is None else _one_step(record)
    if record.drive is not None and found is None:
        return _from_any_input(record)
    size = table.step_size if table.step_size is not None or found is None else found[1]
    if not size:
        raise SweepError(
            f"{sheet.key}.step_response needs the size of the step. Give {sheet.key}.step_size "
            f"(not 0), or name the input with {sheet.key}.input_column."
        )
    row = found[0] if found and table.step_time is None else _step_row(record)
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
    return record.step_response(output, row, baseline, size, min(len(rest), row))


def _from_impulse(record: _Record) -> Response:
    h = record.output
    if record.timing.period is None:
        noise = white_noise(h)
        return Response(h, False, noise, h, noise, record.timing.time, 1)
    record.sketch.raw = record.timing.time, h.cumsum()
    return record.step_response(h.cumsum(), 0, 0.0, 1, 0)


def _report_missing(record: _Record, bands: list[tuple[float, float]]) -> None:
    dt, sheet = sample_time(record.table), record.sheet
    scale, unit = (0.5 / dt, " Hz") if dt else (100, "% of the Nyquist frequency")
    listed = " and ".join(f"{low * scale:.3g} to {high * scale:.3g}" for low, high in bands[:3])
    fault = f"the input in {sheet.name} excites too little in the band from {listed}{unit}"
    if record.table.form == "record":
        raise SweepError(f"{fault}. Record with a step, noise or a sweep that covers it.")
    record.notes.warnings.append(f"{fault}, so the response there is a guess. Use a sharper edge.")


def _from_any_input(record: _Record) -> Response:
    assert record.drive is not None
    u, sheet = record.drive, record.sheet
    if not (u != u[0]).any():
        raise SweepError(
            f"the input in {sheet.name} is constant, so it excites no band at all. Check "
            f"{sheet.key}.input_column and {sheet.key}.rows."
        )
    grid = record.grid(int(np.abs(np.diff(u)).argmax()) + 1 if record.timing.period else 0)[0]
    y = record.sampled(record.output, grid)
    if record.timing.period is not None:  # what a hold would have given in each period
        u = resample.averaged(record.timing.time, u, grid, 0, 0)[:-1]
        y = y[:-1]
        grid = grid[:-1]
    moves = int(np.argmax(np.abs(u - u[0]) > 2 * _CLEAN_STEP * np.abs(u - u[0]).max()))
    from_rest = moves >= max(_AT_REST, min(len(u) // 100, 20))
    first = moves - len(_at_rest(y, moves)) if from_rest else 0
    found = deconvolve(u[first:], y[first:], from_rest)
    if found.missing:
        _report_missing(record, found.missing)
    record.notes.facts.append(
        f"the response to any input, by least squares: {len(found.h):,} samples of it, an offset "
        f"of {found.offset:.6g}, and a noise of {found.noise:.2g} rms on the output"
    )
    # Whichever of h and its sum stands out more from its errors.
    early = slice(int(np.abs(found.h).argmax()) + 1)
    errors = float(found.error[early].max()), float(found.sum_error[early].max())
    is_step = np.abs(found.h.cumsum()[early]).max() / errors[1] > np.abs(found.h).max() / errors[0]
    seen, noise = found.h.cumsum() if is_step else found.h, errors[int(is_step)]
    past = u[first] if from_rest else u.mean()
    size = 2 * len(u)
    explained = np.fft.ifft(np.fft.fft(u - past, size) * np.fft.fft(found.h, size))[: len(u)]
    record.sketch.curves["explained by the input"] = (
        grid,
        explained + found.offset + past * found.h.sum(),
    )
    return Response(found.h, is_step, noise, seen, noise, None, 1)


def _open(table: PlantTable, sheet: Sheet, notes: Notes) -> _Record:
    drive = None if table.input_column is None else sheet.find(table.input_column, "input_column")
    output, signal, clock = signal_in(sheet, table, notes, drive)
    if (
        not (output != (0 if table.form == "impulse_response" else output[0])).any()
        and table.baseline is None
    ):
        raise SweepError(
            f"{sheet.name} shows no response in column {signal}. Check {sheet.key}.column."
        )
    timing = timing_of(sheet, clock, table, notes)
    values = None if drive is None else sheet.numbers(drive)
    label = clock.names[0] if clock and clock.names and not clock.is_counter else "time"
    sketch = Sketch(sheet.name, label, (timing.time, output), drive=values)
    return _Record(table, sheet, timing, output, values, notes, sketch)


_READINGS = {
    "impulse_response": _from_impulse,
    "step_response": _from_step,
    "record": _from_any_input,
}


def read_response(table: PlantTable, source: Any, folder: Path, notes: Notes) -> Response:
    sheet = open_sheet(source, table, table.KEY, folder)
    if sheet.channels and table.form == "impulse_response":
        notes.read(sheet, *sheet.columns)
        h = np.stack(list(map(sheet.numbers, sheet.columns)), axis=1).reshape(-1, *sheet.channels)
        response = Response(h, False, 0, h, 0, None, 1)
    else:
        record = _open(table, sheet, notes)
        notes.sketches.append(record.sketch)
        response = replace(_READINGS[table.form](record), sketch=record.sketch)
    if not response.h.any():
        raise SweepError(f"{sheet.name} shows no response. Check {sheet.key}.column.")
    return replace(response, name=sheet.name, key=sheet.key)
