"""Records in time: signals, and the impulse and step responses of a plant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._data.sheet import Series, Sheet
from ilcsweep._data.sources import open_sheet
from ilcsweep._errors import SweepError
from ilcsweep._spec.fields import validate
from ilcsweep._spec.tables import DataFile, PlantTable


@dataclass
class Notes:
    """What was understood from the input, and what about it is suspect."""

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Data to store with the maps, by name: (what they are, their values, their dimension).
    kept: dict[str, tuple[str, Array, str]] = field(default_factory=dict)

    def keep(self, name: str, long_name: str, values: Array, dim: str) -> None:
        self.kept[name] = long_name, values, dim

    def read(self, sheet: Sheet, *columns: Series) -> None:
        self.facts.append(f"read {sheet.describe(*columns)}")
        self.warnings += sheet.warnings


def read_signal(table: DataFile, key: str, folder: Path, notes: Notes) -> Array:
    sheet = open_sheet(table.file, table, key, folder)
    signal, _ = sheet.signal(table.column, table.time_column)
    values = sheet.numbers(signal)
    notes.read(sheet, signal)
    return values


def read_trial_signal(given: Any, key: str, samples: int, folder: Path, notes: Notes) -> Array:
    """A signal as long as the trial, from `{ file = ... }` or from the numbers themselves."""
    table = validate(DataFile, given if isinstance(given, Mapping) else {"file": given}, key)
    values = read_signal(table, key, folder, notes)
    if len(values) != samples:
        raise SweepError(
            f"{key} has {len(values):,} samples, but trial.samples is {samples:,}. Make them "
            "equal; rows = [first, last] beside file picks part of a record."
        )
    return values


def read_response(plant: PlantTable, folder: Path, notes: Notes) -> Array:
    """The unit-sample response, from a record of it or of a step."""
    sheet = open_sheet(getattr(plant, plant.form), plant, plant.KEY, folder)
    if sheet.channels and plant.form == "impulse_response":
        notes.read(sheet, *sheet.columns)
        return np.stack([sheet.numbers(one) for one in sheet.columns], 1).reshape(
            -1, *sheet.channels
        )
    given = plant.input_column
    drive = None if given is None else sheet.find(given, "input_column")
    signal, clock = sheet.signal(plant.column, plant.time_column, drive)
    h = sheet.numbers(signal)
    notes.read(sheet, signal)
    dt = sample_time(plant)
    time = np.arange(len(h)) * (dt or 1) if clock is None else sheet.numbers(clock).real
    if dt and len(h) > 1 and abs((step := np.ptp(time) / (len(h) - 1)) / dt - 1) > 0.01:
        notes.warnings.append(
            f"plant.dt is {dt:g}, but the time in {sheet.name} goes in steps of {step:g}. "
            "The record is not resampled: each row is one sample."
        )
    if plant.form == "step_response":
        h = _differenced(plant, sheet, h, time, drive, notes)
    if not h.any():
        raise SweepError(f"{sheet.name} shows no response in column {signal}. Check plant.column.")
    notes.warnings += _suspicions(h, sheet.name, plant.shift is None)
    return h


def sample_time(plant: PlantTable) -> float | None:
    """dt, for a measured plant."""
    if plant.dt is None:
        return None
    if plant.dt.names or plant.dt.is_complex or plant.dt({}) <= 0:
        raise SweepError(
            f"plant.dt is {plant.dt}, but for measured data must be a positive constant."
        )
    return float(plant.dt({}))


def _level(values: Array) -> complex:
    """The mean, and exactly the value if all are equal: a rounding error would hide the delay."""
    return (values[0] + np.mean(values - values[0])).item()


def _differenced(
    plant: PlantTable, sheet: Sheet, output: Array, time: Array, drive: Series | None, notes: Notes
) -> Array:
    size: complex | None = plant.step_size
    if drive is not None:
        start, measured = _find_step(sheet, drive)
        size = measured if size is None else size
    if not size:
        raise SweepError(
            "plant.step_response needs the size of the step. Give plant.step_size (not 0), "
            "or name the input with plant.input_column."
        )
    if plant.step_time is not None or drive is None:
        default = 0.0 if time[0] < 0 < time[-1] else time[0]  # a scope triggers at time 0
        when = default if plant.step_time is None else plant.step_time
        start = int(np.searchsorted(time, when - 0.5 * np.ptp(time) / max(len(time) - 1, 1)))
        if when < time[0] - 1e-9 * np.ptp(time) or start >= len(time) - 1:
            raise SweepError(
                f"plant.step_time is {when:g}, but {sheet.name} runs from {time[0]:g} to "
                f"{time[-1]:g}. Give a time within it."
            )
    baseline = _level(output[: max(start, 1)]) if plant.baseline is None else plant.baseline
    if not start and plant.baseline is None and baseline:
        notes.warnings.append(
            f"{sheet.name} has no samples before the step, so its first, {baseline:g}, is taken as "
            "the baseline. If the plant answers at once, set plant.baseline."
        )
    notes.facts.append(
        f"a step of {size:g} at {sheet.unit} {sheet.lines[start]} (time {time[start]:g}), "
        f"from a baseline of {baseline:g}"
    )
    return np.diff(output[start:], prepend=baseline) / size


def _find_step(sheet: Sheet, drive: Series) -> tuple[int, complex]:
    values = sheet.numbers(drive)
    moved = np.abs(values - values[0])
    start = int(np.argmax(moved > moved.max() / 2))
    if start:
        before, after = _level(values[:start]), _level(values[start:])
        ideal = np.where(np.arange(len(values)) < start, before, after)
        if np.abs(values - ideal).max() < 0.25 * abs(after - before):
            return start, after - before
    raise SweepError(
        f"column {drive} of {sheet.name} is not one clean step. Pick the stretch round one with "
        "plant.rows, or give plant.step_size and plant.step_time in place of plant.input_column."
    )


def _suspicions(h: Array, name: str, auto_shift: bool) -> list[str]:
    size, warnings = np.abs(h), []
    tail = h[-max(len(h) // 4, 1) :]
    noise = np.std(np.diff(tail, 2)) / np.sqrt(6) if len(tail) >= 8 else 0.0
    end = size[-max(len(h) // 20, 1) :].max()
    if end > 0.01 * size.max() and (end > 5 * noise or end > 0.3 * size.max()):
        warnings.append(
            f"{name} ends before the response has decayed: it is still at {end / size.max():.0%} "
            "of its peak, and is taken as zero from there on. Record for longer."
        )
    delay = int(np.argmax(size > 0))
    lead_in = h[delay : int(np.argmax(size > 0.1 * size.max()))]
    if auto_shift and len(lead_in):
        # A slow plant also starts small, but grows steadily; noise and an offset do not.
        steady = np.abs(
            h[delay + 1 : delay + len(lead_in) + 1] / np.where(lead_in, lead_in, np.inf)
        )
        turns = (lead_in[1:] * lead_in[:-1].conj()).real <= 0
        unsteady = np.flatnonzero((steady <= 1) | np.append(turns, False))
        floor = max(
            5 * noise, 2 * np.abs(lead_in[: unsteady[-1] + 2]).max() if len(unsteady) else 0
        )
        if size[delay] <= floor:
            likely = int(np.argmax(size > min(floor, 0.1 * size.max())))
            warnings.append(
                f"{name} starts with what looks like noise, which hides the delay: h[{delay}] = "
                f"{h[delay]:.3g} is taken as the first response, but it seems to start at "
                f"h[{likely}] = {h[likely]:.3g}. If so, set plant.shift = {likely}."
            )
    return warnings
