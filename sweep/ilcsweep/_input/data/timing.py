"""When each row of a record was taken, and how the rows relate to the controller's samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._input.data.sheet import Series, Sheet
from ilcsweep._input.data.units import seconds_in
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.tables.plant import PlantTable

#: A record's step counts as dt if it is within this share of it.
SAME_STEP = 0.01
#: The units besides seconds that a time may be in when its heading names none, by their size.
UNSTATED_UNITS = {1e-3: "ms", 1e-6: "microseconds"}
#: A step of time is a gap if it is this many times both dt and the steps round it.
_GAP = 2.5
#: dt may be finer than a record's step by this factor at most.
_FINEST = 2.05
_NEIGHBOURS = 21


def sample_time(table: PlantTable) -> float | None:
    """Return the sample time of a measured plant."""
    if table.dt is None:
        return None
    if table.dt.names or table.dt.is_complex or table.dt({}) <= 0:
        raise SweepError(
            f"{table.KEY}.dt is {table.dt}, but for measured data must be a positive constant."
        )
    return float(table.dt({}))


@dataclass(frozen=True)
class Timing:
    """The times of a record's rows.

    `time` rises, in the record's own unit. In that unit `period` is the controller's sample time,
    if the rows are not its samples already. `counts` are any row numbers in the file.
    """

    time: Array
    period: float | None = None
    counts: Array | None = None

    def row_at(self, when: float) -> int | None:
        """Return the row nearest to a time; failing that, the row with that number."""
        for scale in filter(lambda scale: scale is not None, (self.time, self.counts)):
            assert scale is not None
            span = np.ptp(scale)
            row = int(np.searchsorted(scale, when - 0.5 * span / max(len(scale) - 1, 1)))
            if when >= scale[0] - 1e-9 * span and row < len(scale) - 1:
                return row
        return None


def _without_repeats(time: Array) -> Array:
    """Return a clock that is coarser than the sampling has its rows spread evenly between its
    ticks.

    A stamp that is only repeated now and then stays.
    """
    rows = np.flatnonzero(np.diff(time, prepend=-np.inf) > 0)
    if len(rows) > 0.9 * len(time) or len(rows) < 3:
        return time
    step = (time[rows[-1]] - time[rows[1]]) / (rows[-1] - rows[1])
    ends = time[rows[1]] - rows[1] * step, time[rows[-1]] + (len(time) - rows[-1]) * step
    places, ticks = [0, *rows[1:], len(time)], [ends[0], *time[rows[1:]], ends[1]]
    return np.interp(np.arange(len(time)), places, ticks)


def _require_no_gap(sheet: Sheet, clock: Series, time: Array, period: float) -> None:
    from scipy.ndimage import median_filter  # which takes a while to import

    steps = np.diff(time)
    moving = np.flatnonzero(steps)
    usual = median_filter(steps[moving], _NEIGHBOURS, mode="mirror")
    bad = moving[(steps[moving] < 0) | (steps[moving] > _GAP * np.maximum(usual, period))]
    if len(bad) or not len(moving):
        at = int(bad[0]) if len(bad) else 0
        raise SweepError(
            f"{sheet.name}, {sheet.unit} {sheet.lines[at + 1]}: the time in column {clock} "
            f"goes from {time[at]:g} to {time[at + 1]:g}, a gap or a turn where it must rise. Pick "
            f"a stretch without one with {sheet.key}.rows = [first, last]."
        )


def _period(sheet: Sheet, step: float, unit: float | None, dt: float, notes: Notes) -> float:
    """Return the sample time in the record's own unit of time."""
    for size, name in UNSTATED_UNITS.items() if unit is None else ():
        if abs(step * size / dt - 1) <= SAME_STEP:
            notes.facts.append(f"the time in {sheet.name} is taken to be in {name}")
            unit = size
    period = dt / (unit or 1)
    if step > _FINEST * period:
        raise SweepError(
            f"{sheet.key}.dt is {dt:g} s, much finer than {sheet.name}, whose rows are "
            f"{step * (unit or 1):g} s apart. Record faster. If its time is not in seconds, name "
            'the unit in the heading, as in "time (ms)".'
        )
    return period


def timing_of(sheet: Sheet, clock: Series | None, table: PlantTable, notes: Notes) -> Timing:
    dt, rows, unit = sample_time(table), np.arange(len(sheet.lines)), None
    counts: Any
    if clock is None or clock.is_counter:
        counts = rows if clock is None else sheet.numbers(clock).real
        if clock is not None:
            sheet.require_even(clock)
        if sheet.clock is None or table.time_column is False:
            ticks = counts if counts[0] < 0 or not dt else rows
            return Timing(ticks * (dt or 1), None, counts)
        start, step = sheet.clock
        time = start + step * (counts if table.rows and clock else rows + sheet.rows_left_out)
        notes.facts.append(f"the heading of {sheet.name} gives its time: {start:g} + k * {step:g}")
    elif dt is None:
        sheet.require_even(clock, f", give {sheet.key}.dt to resample it")
        return Timing(sheet.numbers(clock).real, None, rows if table.variable else None)
    else:
        time, unit = sheet.numbers(clock).real, seconds_in(clock.names)
        counts = rows if table.variable else None
    if dt is None or len(time) < 3:
        return Timing(time, None, counts)
    step = abs(time[-1] - time[0]) / (len(time) - 1)
    period = _period(
        sheet, min(step, float(np.median(np.abs(np.diff(time)))) or step), unit, dt, notes
    )
    is_even = clock is None or clock.is_counter or sheet.first_uneven(clock) is None
    if is_even and abs(step / period - 1) <= SAME_STEP:
        return Timing(time, None, counts)
    if clock is not None:
        _require_no_gap(sheet, clock, time, period)
    notes.facts.append(
        f"{sheet.name} is brought to {sheet.key}.dt from {'even' if is_even else 'uneven'} steps "
        f"of {step * dt / period:.4g} s, {period / step:.3g} rows to a sample"
    )
    return Timing(_without_repeats(time), period, counts)
