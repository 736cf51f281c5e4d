"""A measured frequency response."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._data.records import Notes, sample_time
from ilcsweep._data.sheet import Series, Sheet
from ilcsweep._data.sources import open_sheet
from ilcsweep._errors import SweepError
from ilcsweep._spec.tables import PlantTable

_RADIANS_PER_SECOND = {"Hz": 2 * np.pi, "kHz": 2e3 * np.pi, "MHz": 2e6 * np.pi, "rad/s": 1.0}
_UNITS = {"Hz": "hz", "kHz": "khz", "MHz": "mhz", "rad/s": "rad[/_]?s(ec)?"}
_PARTS = {
    "real": "re(al)?", "imag": "im(ag(inary)?)?", "db": "db", "deg": "deg(rees?)?|°|grad",
    "rad": "rad(ians?)?",
}  # fmt: skip


def _said(column: Series, words: dict[str, str]) -> str | None:
    header = " ".join(column.names).lower()
    found = [
        key for key, word in words.items() if re.search(f"(?<![a-z])({word})(?![a-z])", header)
    ]
    return found[0] if len(found) == 1 else None


def _columns(plant: PlantTable, sheet: Sheet) -> list[Series]:
    if plant.columns is not None:
        columns = [sheet.find(wanted, "columns") for wanted in plant.columns]
    else:
        columns = sheet.columns
        if len(columns) == 4 and np.all(np.diff(columns[0].values) == 1):  # a row count
            columns = columns[1:]
        columns = sorted(columns, key=lambda column: _said(column, _UNITS) is None)
    whole = plant.format == "complex" or np.iscomplexobj(columns[-1].values) if columns else False
    if len(columns) != (2 if whole else 3):
        raise SweepError(
            f"{sheet.name} has the columns {sheet.listing(sheet.columns)}. Name the frequency and "
            "the two parts of the response, in that order, with plant.columns."
        )
    return columns


def read_frequency_response(plant: PlantTable, folder: Path, notes: Notes) -> tuple[Array, Array]:
    """theta, rising, and P there."""
    sheet = open_sheet(plant.frequency_response, plant, plant.KEY, folder)
    frequency, *parts = _columns(plant, sheet)
    said = [_said(part, _PARTS) for part in parts]
    if said[0] in ("imag", "deg", "rad"):
        parts, said = parts[::-1], said[::-1]
    headed = "complex" if len(parts) == 1 else "-".join(map(str, said))
    headed = headed if headed in ("complex", "real-imag", "db-deg", "db-rad") else ""
    form, unit = plant.format or headed, plant.frequency_unit or _said(frequency, _UNITS)
    if not form:
        raise SweepError(
            f"{sheet.name} does not say what columns {sheet.listing(parts)} hold. Set plant.format "
            'to "real-imag", "db-deg", "db-rad", "magnitude-deg" or "magnitude-rad".'
        )
    if not unit:
        raise SweepError(
            f"{sheet.name} does not give the unit of the frequency in column {frequency}. "
            'Set plant.frequency_unit to "Hz", "kHz", "MHz" or "rad/s".'
        )
    for key, used, header in (
        ("format", form, headed),
        ("frequency_unit", unit, _said(frequency, _UNITS)),
    ):
        if header and header != used:
            notes.warnings.append(f'plant.{key} is "{used}", but {sheet.name} says "{header}".')

    response, other = sheet.numbers(parts[0]), sheet.numbers(parts[-1])
    if form == "real-imag":
        response = response + 1j * other
    elif form != "complex":
        with np.errstate(over="ignore", invalid="ignore"):
            size = 10 ** (response / 20) if form.startswith("db") else response
            response = size * np.exp(1j * (np.radians(other) if form.endswith("deg") else other))
        if not np.all((size >= 0) & (size < 1e50)):
            raise SweepError(
                f'{sheet.name} has magnitudes that do not fit plant.format = "{form}".'
            )

    scale = _RADIANS_PER_SECOND[unit] * (sample_time(plant) or 0)
    theta = sheet.numbers(frequency).real * scale
    if len(beyond := np.flatnonzero(np.abs(theta) > np.pi * (1 + 1e-6))):
        raise SweepError(
            f"{sheet.name}, {sheet.unit} {sheet.lines[beyond[0]]}: {theta[beyond[0]] / scale:g} "
            f"{unit} is above the Nyquist frequency, {np.pi / scale:g} {unit}. Check plant.dt and "
            "plant.frequency_unit, or leave such rows out with plant.rows = [first, last]."
        )
    theta = np.where(np.abs(theta) > np.pi * (1 - 1e-6), np.copysign(np.pi, theta), theta)
    notes.read(sheet, frequency, *parts)
    notes.facts.append(
        f"a frequency response ({form}): the z-domain test uses only the {len(theta):,} measured "
        f"frequencies, {theta.min() / scale:g} to {theta.max() / scale:g} {unit}, and says nothing "
        "of any between or beyond them"
    )
    order = np.argsort(theta, kind="stable")
    return theta[order], response[order].astype(complex)
