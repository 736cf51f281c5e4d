"""The data files of a sweep, each of which is read only once."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from ilckernels.arrays import Array
from ilcsweep._input.data.signals import read_given_signal
from ilcsweep._input.measured import Measured
from ilcsweep._input.records import Use, read_measured
from ilcsweep._problem.expressions.grid import Points, Values
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.tables.plant import PlantTable

T = TypeVar("T")


@dataclass(frozen=True)
class DataFiles:
    """Reads the files that a sweep names, relative to its `folder`, and reports in `notes`.

    What has been read is kept. So the sweep can be stated again, at another point or with other
    analyses, without opening a file or fitting a record, and whatever has happened to the files.
    """

    folder: Path
    notes: Notes = field(default_factory=Notes)
    _already_read: dict[Hashable, tuple[Any, Notes]] = field(default_factory=dict)

    def with_fresh_notes(self) -> DataFiles:
        return replace(self, notes=Notes())

    def _once(self, key: Hashable, read: Callable[[Notes], T]) -> T:
        if key not in self._already_read:
            own_notes = Notes()
            self._already_read[key] = read(own_notes), own_notes
        data, own_notes = self._already_read[key]
        self.notes.extend(own_notes)
        return data

    def signal(self, given: Any, key: str) -> Array:
        """Return the samples that `key` gives, as `{ file = ... }` or as the numbers themselves."""
        if not (isinstance(given, Mapping) and isinstance(given.get("file"), str | os.PathLike)):
            return read_given_signal(given, key, self.folder, self.notes)
        return self._once(
            (key, repr(given)), lambda notes: read_given_signal(given, key, self.folder, notes)
        )

    def measured(self, table: PlantTable, axes: Values, use: Use) -> Measured:
        """Return the plants of a table's records, one of which each value of `axes` must pick."""
        family = self._once(table.KEY, lambda notes: read_measured(table, self.folder, use, notes))
        family.choice.rows(Points.mesh(axes, [family.choice.axis]))
        return family
