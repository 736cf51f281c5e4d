"""Signals that are taken sample for sample: seeds, taps and references."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._input.data.parts import signal_in
from ilcsweep._input.data.sources import open_sheet
from ilcsweep._input.data.timing import SAME_STEP, UNSTATED_UNITS
from ilcsweep._input.data.units import seconds_in
from ilcsweep._problem.notes import Notes, Stamps
from ilcsweep._problem.tables.fields import validate
from ilcsweep._problem.tables.plant import DataFile

_POSITIONS = ("tracking.reference", "tracking.error")


def _read_signal(table: DataFile, key: str, folder: Path, notes: Notes) -> Array:
    sheet = open_sheet(table.file, table, key, folder)
    values, _, clock = signal_in(sheet, table, notes, is_move=key in _POSITIONS)
    if clock is not None:
        sheet.require_even(clock)
    # A clock with another name, such as "sample" or "x", may count anything.
    if clock is not None and (clock.is_real_time or not (clock.names or clock.is_counter)):
        time = sheet.numbers(clock).real
        step = (time[-1] - time[0]) / max(len(time) - 1, 1)
        notes.stamps.append(Stamps(key, sheet.name, step, seconds_in(clock.names)))
    elif sheet.clock and table.time_column is not False:
        notes.stamps.append(Stamps(key, sheet.name, sheet.clock[1], None))
    return values


def require_sample_time(stamps: Stamps, sample_times: Array, notes: Notes) -> None:
    """Refuse a signal whose rows are not the controller's samples, since it would run too fast or
    too slowly. `sample_times` are the values of plant.dt in the sweep."""
    steps = stamps.step * np.array([stamps.unit] if stamps.unit else [1.0, *UNSTATED_UNITS])
    fits = (np.abs(steps[:, None] / sample_times - 1) <= SAME_STEP).any(axis=0)
    if fits.all():
        return
    fault = (
        f"the rows of {stamps.file} are {steps[0]:g} s apart, but plant.dt is "
        f"{sample_times[~fits][0]:g} s, and {stamps.key} takes one row for each sample. Resample "
        f"it; or if its rows are the samples, set {stamps.key}.time_column = false."
    )
    may_count_rows = stamps.step == 1 and not stamps.unit
    if not (fits.any() or may_count_rows):
        raise SweepError(fault)
    notes.warnings.append(fault)


def read_given_signal(given: Any, key: str, folder: Path, notes: Notes) -> Array:
    """Read a signal that is given as `{ file = ... }`, or as the numbers themselves."""
    table = validate(DataFile, given if isinstance(given, Mapping) else {"file": given}, key)
    return _read_signal(table, key, folder, notes)
