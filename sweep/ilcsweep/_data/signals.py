"""Signals that are taken sample for sample: seeds, taps and moves."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ilckernels.arrays import Array
from ilcsweep._data.notes import Notes
from ilcsweep._data.parts import signal_in
from ilcsweep._data.sources import open_sheet
from ilcsweep._errors import SweepError
from ilcsweep._spec.fields import validate
from ilcsweep._spec.tables import DataFile


def read_signal(table: DataFile, key: str, folder: Path, notes: Notes) -> Array:
    sheet = open_sheet(table.file, table, key, folder)
    values, _, clock = signal_in(sheet, table, notes)
    if clock is not None:
        sheet.require_even(clock)
    return values


def read_given_signal(given: Any, key: str, folder: Path, notes: Notes) -> Array:
    """From `{ file = ... }`, or from the numbers themselves."""
    table = validate(DataFile, given if isinstance(given, Mapping) else {"file": given}, key)
    return read_signal(table, key, folder, notes)


def require_length(values: Array, key: str, samples: int, of: str = "trial.samples") -> None:
    if len(values) != samples:
        raise SweepError(
            f"{key} has {len(values):,} samples, but {of} is {samples:,}. Make them "
            "equal; rows = [first, last] beside file picks part of a record."
        )
