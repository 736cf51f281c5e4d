"""A measured frequency response."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._input.data.parts import read_parts, said
from ilcsweep._input.data.sheet import Series, Sheet
from ilcsweep._input.data.sources import open_sheet
from ilcsweep._input.data.timing import sample_time
from ilcsweep._problem.notes import Notes, Sketch
from ilcsweep._problem.tables.plant import PlantTable

_RADIANS_PER_SECOND = {"Hz": 2 * np.pi, "kHz": 2e3 * np.pi, "MHz": 2e6 * np.pi, "rad/s": 1.0}
_UNITS = {"Hz": "hz", "kHz": "khz", "MHz": "mhz", "rad/s": "rad[/_]?s(ec)?"}
_COHERENCE = {"coherence": r"coh(erence|érence)?|kohärenz|gamma\^?2"}
_AT_NYQUIST = 1e-6
_MOST_ALIASES = 100
_TINY = 1e-300  # stands for 0 under a logarithm


def _coherence(table: PlantTable, sheet: Sheet) -> Series | None:
    """Return the fourth of the table's columns, or else any that is headed as a coherence."""
    if table.columns is not None and len(table.columns) == 4:
        return sheet.find(table.columns[3], "columns")
    headed = [column for column in sheet.columns if said(column, _COHERENCE)]
    return headed[0] if len(headed) == 1 else None


def _weights(sheet: Sheet, column: Series | None, notes: Notes) -> Array | None:
    if column is None:
        return None
    values = column.values.real / (100 if "%" in "".join(column.names) else 1)
    if not ((values >= 0) & (values < 1.01)).all():
        notes.warnings.append(
            f"column {column} of {sheet.name} is no coherence from 0 to 1 in every row, and is not "
            "used. Mend it, if it should weigh the fit."
        )
        return None
    notes.facts.append(f"the coherence in column {column} weighs the fit")
    return values


def _columns(table: PlantTable, sheet: Sheet) -> list[Series]:
    if table.columns is not None:
        columns = [sheet.find(wanted, "columns") for wanted in table.columns]
        columns = columns[:3] if len(columns) == 4 else columns
    elif (meant := sheet.meant if table.column is None else table.column) is not None:
        columns = [sheet.columns[0], sheet.find(meant, "column")]
    else:
        coherence = _coherence(table, sheet)
        columns = [column for column in sheet.columns if column is not coherence]
        if len(columns) == 4 and np.all(np.diff(columns[0].values) == 1):  # a row count
            columns = columns[1:]
        columns = sorted(columns, key=lambda column: said(column, _UNITS) is None)
    whole = table.format == "complex" or np.iscomplexobj(columns[-1].values) if columns else False
    if len(columns) != (2 if whole else 3):
        raise SweepError(
            f"{sheet.name} has the columns {sheet.listing(sheet.columns)}. Name the frequency and "
            f"the two parts of the response, in that order, with {sheet.key}.columns."
        )
    return columns


def _unit(table: PlantTable, sheet: Sheet, frequency: Series, notes: Notes) -> str:
    headed, key = said(frequency, _UNITS), f"{sheet.key}.frequency_unit"
    if not (unit := table.frequency_unit or headed):
        raise SweepError(
            f"{sheet.name} does not give the unit of the frequency in column {frequency}. "
            f'Set {key} to "Hz", "kHz", "MHz" or "rad/s".'
        )
    if headed and headed != unit:
        notes.warnings.append(f'{key} is "{unit}", but {sheet.name} says "{headed}".')
    return unit


def _behind_a_hold(theta: Array, response: Array) -> Array:
    """Return the sampled plant at theta, from the analogue one: the sum over the aliases theta + 2
    pi k of G (1 - 1/z) / (i (theta + 2 pi k)), as far as the data reach."""
    rising, first = np.unique(theta, return_index=True)
    known, is_real = response[first], rising[0] >= 0
    logarithm = np.log(np.abs(known) + _TINY) + 1j * np.unwrap(np.angle(known))
    total = response * np.sinc(theta / (2 * np.pi))
    aliases = min(int(np.abs(rising).max() / (2 * np.pi)) + 1, _MOST_ALIASES)
    for k in (*range(-aliases, 0), *range(1, aliases + 1)):
        alias = theta + 2 * np.pi * k
        at = np.abs(alias) if is_real else alias
        there = np.exp(np.interp(at, rising, logarithm)) * (at >= rising[0]) * (at <= rising[-1])
        there = np.where(is_real & (alias < 0), there.conj(), there)
        total += there * (-1) ** abs(k) * np.sinc(alias / (2 * np.pi))
    return total * np.exp(-0.5j * theta)


def read_frequency_response(
    table: PlantTable, source: Any, folder: Path, notes: Notes
) -> tuple[Array, Array, Array | None]:
    """Read a frequency response. Returns theta in rising order, and P and any coherence there."""
    sheet = open_sheet(source, table, table.KEY, folder)
    frequency, *parts = _columns(table, sheet)
    response, form = read_parts(sheet, parts, table.format, notes)
    unit = _unit(table, sheet, frequency, notes)
    scale = _RADIANS_PER_SECOND[unit] * (sample_time(table) or 0)
    theta, nyquist = sheet.numbers(frequency).real * scale, f"{np.pi / scale:g} {unit}"
    sheet.report(notes, frequency, *parts)
    if (beyond := np.abs(theta) > np.pi * (1 + _AT_NYQUIST)).all():
        raise SweepError(
            f"all of {sheet.name} is above the Nyquist frequency, {nyquist}. Check {sheet.key}.dt "
            f"and {sheet.key}.frequency_unit."
        )
    if beyond.any():
        use = "used only for their aliases" if table.continuous else "left out"
        notes.facts.append(
            f"{counted(int(beyond.sum()), 'row')} above the Nyquist frequency, {nyquist}, {use}"
        )
    if table.continuous:
        response = _behind_a_hold(theta, response)
        notes.facts.append(f"{sheet.name} is taken as the analogue plant, and the hold is added")
    else:
        notes.facts.append(
            f"{sheet.name} is taken as the sampled plant, with its hold; for an analogue one, set "
            f"{sheet.key}.continuous = true"
        )
    theta = np.where(np.abs(theta) > np.pi * (1 - _AT_NYQUIST), np.copysign(np.pi, theta), theta)
    kept = np.flatnonzero(~beyond)[np.argsort(theta[~beyond], kind="stable")]
    theta, response = theta[kept], response[kept]
    use = "the fit rests on" if table.fit else "the z-domain test uses only"
    notes.facts.append(
        f"a frequency response ({form}): {use} the {len(theta):,} measured frequencies, "
        f"{theta[0] / scale:g} to {theta[-1] / scale:g} {unit}, and says nothing of any between or "
        "beyond them"
    )
    notes.sketches.append(
        Sketch(sheet.name, f"frequency ({unit})", (theta / scale, response), is_frequency=True)
    )
    coherence = _weights(sheet, _coherence(table, sheet), notes) if table.fit else None
    return theta, response, None if coherence is None else coherence[kept]
