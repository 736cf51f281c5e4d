"""Numeric columns, whatever file they came from, and the choice among them."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, shown, suggestion
from ilcsweep._input.data.units import names_other_unit, seconds_in
from ilcsweep._problem.notes import Notes

_TIME = re.compile(
    r"(time|zeit|temps|tiempo|tempo|second|index|sample|sequence|x-axis)|(t|s|x|k|n|i)(_.*)?$"
)
_REAL_TIME = re.compile(r"time|zeit|temps|tiempo|tempo|second|t(_.*)?$")
_DERIVATIVE = re.compile(r"(?<![a-z])(vel|speed|acc|jerk|snap|geschw|beschl)|^[va]$")
_POSITION = re.compile(r"(?<![a-z])(pos|ref|setpoint|angle|displacement)")


def _bare(name: str) -> str:
    """Return a header without its case, its spacing or its unit."""
    return " ".join(re.sub(r"[(\[].*", "", normalize("NFKC", name)).lower().split())


@dataclass
class Series:
    """One column. A cell that is not a number is NaN, and `faults` has the first few as typed.
    A file may give it a `clock` of its own, or say which column it is `timed_by`. One that is
    part of a named matrix has its `place` there, as in "log.e(:,2)"."""

    index: int
    names: list[str]
    values: Array
    faults: dict[int, str] = field(default_factory=dict)
    clock: tuple[float, float] | None = None
    timed_by: int | None = None
    place: str = ""

    def __str__(self) -> str:
        name = self.names[0] if self.names else self.place
        return f"{self.index} ({shown(name)})" if self.names or name else str(self.index)

    @property
    def named_as_time(self) -> bool:
        parts = (part for name in self.names for part in (name, *name.split(".")[1:]))
        return any(_TIME.match(_bare(part)) for part in parts)

    @property
    def is_real_time(self) -> bool:
        """Whether its name or its unit says that it is time, and not only a count."""
        is_named = any(_REAL_TIME.match(_bare(name)) for name in self.names)
        return is_named or (seconds_in(self.names) is not None and not self.is_derivative)

    @property
    def is_position(self) -> bool:
        return any(_POSITION.search(_bare(name)) for name in self.names)

    @property
    def is_derivative(self) -> bool:
        """Whether it is named as a velocity, an acceleration or the like."""
        return any(_DERIVATIVE.search(_bare(name)) for name in self.names)

    @property
    def is_counter(self) -> bool:
        """Whether it only numbers the rows."""
        if self.is_real_time:
            return False
        return bool((self.values.real % 1 == 0).all() and np.median(np.diff(self.values.real)) == 1)

    @property
    def counts_time(self) -> bool:
        """Whether it mostly moves in even steps, or by its name is time."""
        steps = np.diff(self.values[np.isfinite(self.values)])
        if not len(steps) or np.any(steps.imag) or names_other_unit(self.names):
            return False
        usual = np.median(steps.real)
        rises = np.count_nonzero(steps)
        if self.named_as_time:  # a coarse clock repeats its stamps
            is_timed = any(_REAL_TIME.match(_bare(name)) for name in self.names)
            return bool(
                np.mean(steps.real > 0) > 0.5
                or np.all(steps.real < 0)
                or (rises > 5 and steps.real.min() >= 0 and is_timed)
            )
        return bool(np.mean(np.abs(steps - usual) < 0.3 * abs(usual)) >= 0.8)


def _clocks_among(columns: list[Series], own_clocks: Collection[int | None]) -> list[Series]:
    """Return the columns that hold time or number the rows.

    A ramp moves in even steps too. So beside a column that is named as time, another is a clock
    only if it counts the rows, repeats that time, or is among the channels' `own_clocks`.
    """
    even = [column for column in columns if column.counts_time]
    named = [column for column in even if column.named_as_time or column.is_real_time]
    even = [column for column in even if column.named_as_time or not column.is_position]
    if not named:
        return even
    time = next((column for column in named if column.is_real_time), named[0])

    def is_clock(column: Series) -> bool:
        is_own = column.index in own_clocks
        is_same = np.allclose(column.values, time.values, rtol=1e-6, atol=0, equal_nan=True)
        return not column.names or column.is_real_time or column.is_counter or is_own or is_same

    return [column for column in even if is_clock(column)]


@dataclass
class Sheet:
    """The numeric columns of a file.

    `key` is the table that says how to read it. `lines` are the rows' places in the file, counted
    in `unit`s from 1.
    """

    name: str
    key: str
    columns: list[Series]
    lines: Array
    unit: str = "line"
    warnings: list[str] = field(default_factory=list)
    facts: list[str] = field(default_factory=list)
    blank_lines: list[int] = field(default_factory=list)
    #: (outputs, inputs), if the columns are those of an array with three dimensions.
    channels: tuple[int, ...] = ()
    #: Any start and increment of time that the heading gives, and the rows before those read.
    clock: tuple[float, float] | None = None
    rows_left_out: int = 0
    #: The column that this kind of file is about.
    meant: str | None = None

    def find(self, wanted: str | int, key: str) -> Series:
        if isinstance(wanted, int):
            matches = [column for column in self.columns if column.index == wanted]
        else:
            wanted = normalize("NFKC", wanted)
            exact = [x for x in self.columns if wanted in (*x.names, x.place or None)]
            matches = exact or [
                column for column in self.columns if _bare(wanted) in map(_bare, column.names)
                if _bare(wanted) == " ".join(wanted.lower().split())
            ]  # fmt: skip
        if len(matches) != 1:
            hint = suggestion(
                str(wanted), [name for column in self.columns for name in column.names]
            )
            raise SweepError(
                f"{self.key}.{key} is {shown(wanted)}, which fits {len(matches) or 'none'} of the "
                f"numeric columns of {self.name}: {self.listing(self.columns)}."
                f"{hint if hint and not matches else ' Give one by its index.'}"
            )
        return matches[0]

    @staticmethod
    def listing(columns: list[Series]) -> str:
        return ", ".join(map(str, columns[:10])) + (", ..." if len(columns) > 10 else "")

    def numbers(self, column: Series) -> Array:
        """Return the values of a column that is to be used, and so must be whole."""
        if len(bad := np.flatnonzero(~np.isfinite(column.values))):
            cell = column.faults.get(int(bad[0]), str(column.values[bad[0]]))
            what = f"{shown(cell)}, which is not a finite number," if cell else "an empty cell"
            raise SweepError(
                f"{self.name}, {self.unit} {self.lines[bad[0]]} has {what} in column {column}. "
                f"Mend it, or leave it out with {self.key}.rows = [first, last]."
            )
        return column.values if np.any(column.values.imag) else column.values.real

    def signal(
        self,
        column: str | int | None,
        time_column: str | int | None,
        taken: Sequence[Series | None] = (),
        prefers_position: bool = False,
    ) -> tuple[Series, Series | None]:
        """Return the column that holds the signal, and any that holds time or counts the rows.

        With `prefers_position`, columns named as a velocity or an acceleration are passed over.
        """
        signal = None if column is None else self.find(column, "column")
        named = time_column is not None and time_column is not False
        time = self.find(time_column, "time_column") if named and time_column is not None else None
        rest = [
            column
            for column in self.columns
            if all(column is not used for used in (signal, time, *taken))
        ]
        clocks = _clocks_among([*rest, *filter(None, [time])], {x.timed_by for x in self.columns})
        clocks = [column for column in clocks if column is not time]
        if signal is None:
            candidates = [column for column in rest if all(column is not clock for clock in clocks)]
            candidates = candidates or [column for column in rest[-1:] if not column.is_real_time]
            if len(candidates) > 1 and prefers_position:
                candidates = [
                    column for column in candidates if not column.is_derivative
                ] or candidates
            if len(candidates) != 1:
                raise SweepError(
                    f"{self.name} has {len(candidates) or 'no'} columns that could be the signal, "
                    f"of {self.listing(candidates or self.columns)}. Say which with "
                    f"{self.key}.column."
                )
            signal = candidates[0]
        clocks = [
            column
            for column in clocks
            if column is not signal and signal.timed_by in (None, column.index)
        ]
        self.clock = signal.clock or self.clock
        for other in filter(None, taken):
            self._require_same_times(signal, other)
        if time is None and time_column is None and clocks:
            timed = [column for column in clocks if not column.is_counter] or clocks
            time = ([column for column in timed if column.named_as_time] or timed[:2])[-1]
        if time is None and self.blank_lines:
            self.warnings.append(
                f"{self.name}, line {self.blank_lines[0]} is blank and was skipped. With no time "
                "column it cannot be told from a missing sample."
            )
        return signal, time

    def _require_same_times(self, signal: Series, other: Series) -> None:
        by_index = {column.index: column.values for column in self.columns}
        signals_clock, others = (
            column.clock if column.timed_by is None else by_index[column.timed_by]
            for column in (signal, other)
        )
        if (
            signals_clock is not None
            and others is not None
            and not np.allclose(signals_clock, others, 1e-6, 0, True)
        ):
            raise SweepError(
                f"columns {signal} and {other} of {self.name} were taken at different times. Save "
                "them on one clock."
            )

    def first_uneven(self, column: Series) -> int | None:
        """Return the row before the step that is furthest off, if time does not rise in even
        steps."""
        time = self.numbers(column).real
        if len(time) < 2:
            return None
        steps, count = np.diff(time), np.arange(len(time))
        step = (time[-1] - time[0]) / (len(time) - 1)
        drift = np.abs(time - np.polyval(np.polyfit(count, time - time[0], 1), count) - time[0])
        off = np.abs(steps - np.median(steps))
        if step > 0 and np.abs(steps - step).max() < 0.6 * step and drift.max() < 0.45 * step:
            return None
        return int(off.argmax())

    def require_even(self, column: Series, other_remedy: str = "") -> None:
        if (at := self.first_uneven(column)) is None:
            return
        time = self.numbers(column).real
        steps = np.diff(time)
        raise SweepError(
            f"{self.name}, {self.unit} {self.lines[at + 1]}: the time in column {column} goes from "
            f"{time[at]:g} to {time[at + 1]:g}, a gap or a turn where it must rise in even steps "
            f"(mostly {np.median(steps):g}). Pick an even stretch with {self.key}.rows = "
            f"[first, last]{other_remedy}, or set {self.key}.time_column = false if the samples "
            "are even."
        )

    def report(self, notes: Notes, *columns: Series) -> None:
        """Note which columns were read, and what is suspect about the file."""
        which = f"{'columns' if len(columns) > 1 else 'column'} {self.listing(list(columns))}"
        span = f"{self.unit}s {self.lines[0]} to {self.lines[-1]}"
        notes.facts += [
            f"read {self.name}: {which}, {span} ({len(self.lines):,} rows)",
            *self.facts,
        ]
        notes.warnings += self.warnings
