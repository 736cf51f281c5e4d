"""The [cases] table: names that vary together, along one further axis."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal
from unicodedata import normalize

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, counted, shown
from ilcsweep._input.data.readers.cases import read_cases
from ilcsweep._input.data.sources import open_sheet
from ilcsweep._input.data.units import unit_in_brackets
from ilcsweep._input.python_functions import Generated
from ilcsweep._problem.expressions.grid import Values
from ilcsweep._problem.expressions.parser import CASE, NAME, Expression, Lookup, Scope, constant
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.tables.axes import Caption, check_name, listed_values
from ilcsweep._problem.tables.fields import Constant, Table, validate, whole
from ilcsweep._problem.tables.plant import DATA_KEYS, DataFile, PlausibleCount

#: The keys that say how to read `file`. In a table with none they are names like any other.
_OF_THE_FILE = ("file", "rows", "decimal", "sheet")
#: The tables and the keys whose text is no expression, and so uses no name.
_NOT_EXPRESSIONS = {
    *("axes", "cases", "zdomain", "eigen", "simulate", "file", *DATA_KEYS),
    *("column", "columns", "input_column", "reference_column", "time_column", "variable", "sheet"),
    *("law", "method", "inject", "map", "on", "ends", "format", "unit", "input_unit"),
}


class _Count(Table):
    count: Annotated[int, whole(1, limits.CASES)]


class _Plausible(Table):
    plausible: PlausibleCount


class _Listed(Caption):
    values: Any


class _Drawn(Caption):
    low: Constant
    high: Constant
    scale: Literal["linear", "log"] = "linear"

    def between(self, shares: Array, place: str) -> Array:
        if self.low > self.high or (self.scale == "log" and self.low * self.high <= 0):
            need = "of one sign, with " * (self.scale == "log") + "low not above high"
            raise SweepError(f"{place} runs from {self.low:g} to {self.high:g}. Give ends {need}.")
        if self.scale == "log":
            inside = self.low * (self.high / self.low) ** shares
        else:
            inside = self.low + (self.high - self.low) * shares
        return np.where(shares < 1, inside, self.high)


def _shares(names: int, count: int) -> Array:
    """Return points of the unit cube as (count, names): the corners, and then Sobol's sequence from
    the centre on.

    The sequence's first 2^names points lie towards different corners, and the corners are taken in
    that order, which keeps any first few of them spread.
    """
    from scipy.stats import qmc  # which takes half a second to import

    points = qmc.Sobol(names, scramble=False).random_base2(count.bit_length())
    corners = points[: min(2**names, count)] >= 0.5
    return np.concatenate([corners, points[1 : 1 + count - len(corners)]])


def _names_in_use(tables: object) -> set[str]:
    """Return every word in the sweep's tables that could be a name of the cases."""
    if isinstance(tables, Generated):
        return set(inspect.signature(tables.function).parameters) | _names_in_use(tables.rest)
    if isinstance(tables, Mapping):
        held = tables.get("at")  # the only table whose keys are names
        values = [value for key, value in tables.items() if key not in _NOT_EXPRESSIONS]
        return _names_in_use([*values, *(held if isinstance(held, Mapping) else ())])
    if isinstance(tables, list | tuple):
        return set().union(*map(_names_in_use, tables))
    return set(NAME.findall(normalize("NFKC", tables))) if isinstance(tables, str) else set()


def _from_file(
    table: Mapping[str, Any], used: set[str], folder: Path, notes: Notes
) -> dict[str, Any]:
    """Return each column of numbers by its header, with its unit."""
    reading, columns = validate(DataFile, table, "cases"), dict[str, Any]()
    sheet = open_sheet(reading.file, reading, "cases", folder, functools.partial(read_cases, used))
    for column in sheet.columns:
        if not column.names:
            raise SweepError(f"cases.file has no name over column {column}. Add a row of names.")
        name, unit = unit_in_brackets(column.names[0])
        if name in columns:
            raise SweepError(f"cases.file has {shown(name)} twice. Rename one column.")
        columns[name] = {"values": sheet.numbers(column), "unit": unit}
    sheet.report(notes, *sheet.columns)
    return {name: column for name, column in columns.items() if name != CASE}  # only a numbering


def _entries(
    table: object, used: set[str], folder: Path, notes: Notes
) -> tuple[dict[str, Any], int | None]:
    """Return each name's entry in [cases], and the count if one is given."""
    if not isinstance(table, Mapping):
        raise SweepError(f"cases is {shown(table)}, but must be a table.")
    entries, count = dict(table), None
    if "count" in entries:
        count = validate(_Count, {"count": entries.pop("count")}, "cases").count
    if "file" in entries:
        reading = {key: entries.pop(key) for key in _OF_THE_FILE if key in entries}
        columns = _from_file(reading, used, folder, notes)
        if twice := set(columns) & set(entries):
            raise SweepError(f"cases.{min(twice)} is also a column of cases.file. Remove one.")
        entries = columns | entries
    if not entries:
        raise SweepError("cases has no names. Add one, such as m = [4, 5, 6].")
    limits.require(len(entries), limits.ORDER, "the number of names in cases", "Use fewer.")
    return entries, count


def _read(
    tables: Mapping[str, Any], folder: Path, notes: Notes
) -> tuple[dict[str, Any], int | None]:
    """Return each name's values and caption, and the count if one is given."""
    entries, count = _entries(tables["cases"], _names_in_use(tables), folder, notes)
    drawn = [
        k for k, entry in entries.items() if isinstance(entry, Mapping) and "values" not in entry
    ]
    cases = {}
    shares = _shares(len(drawn), count) if drawn and count else None
    for name, entry in entries.items():
        place = f"cases.{name}"
        if name in drawn:
            given: Any = validate(_Drawn, entry, place)
            if shares is None:
                raise SweepError(f"{place} is drawn from a range. Add cases.count, such as 200.")
            values = given.between(shares[:, drawn.index(name)], place)
        else:
            entry = entry if isinstance(entry, Mapping) else {"values": entry}
            given = validate(_Listed, entry, place)
            values = listed_values(given.values, place, "{ low = 4, high = 6 }")
        cases[name] = {"values": values, "label": given.label, "unit": given.unit}
    return cases, count


def with_cases(tables: Mapping[str, Any], folder: Path, notes: Notes) -> dict[str, Any]:
    """Return the tables with each name of [cases] as its values, and with the axis that they lie
    along.

    A list of systems makes that axis too, as do the plausible plants of a record.
    """
    cases, count = _read(tables, folder, notes) if "cases" in tables else ({}, None)
    lengths = {"cases.count": count} if count else {}
    lengths |= {f"cases.{name}": len(entry["values"]) for name, entry in cases.items()}
    lengths |= {
        k: table.count
        for k, table in tables.items()
        if isinstance(table, Generated) and table.count
    }
    if isinstance(plant := tables.get("plant"), Mapping) and "plausible" in plant:
        given = {"plausible": plant["plausible"]}
        lengths["plant.plausible"] = validate(_Plausible, given, "plant").plausible
    if not lengths or not isinstance(axes := tables.get("axes", {}), Mapping):
        return dict(tables)
    first, count = next(iter(lengths.items()))
    for key, length in lengths.items():
        if length != count:
            raise SweepError(
                f"{key} has {counted(length, 'value')}, but {first} has {count:,}. Give each one "
                "for every case."
            )
    limits.require(count, limits.CASES, "the number of cases", "Use fewer.")
    if CASE in axes:
        raise SweepError(f"axes.{CASE} has the name of the axis that {first} makes. Rename it.")
    if both := set(axes) & set(cases):
        raise SweepError(f"cases.{min(both)} is also an axis. Keep it in one of the two tables.")
    along = {"values": range(count), "uncertain": True}
    return {**tables, "cases": cases, "axes": {**axes, CASE: along}}


def scope_of(axes: Values, cases: Mapping[str, Array], reserved: set[str]) -> Scope:
    """Return what each name stands for in an expression.

    A name that is the same in every case is a constant.
    """
    scope = Scope.of(axes)
    for name, values in cases.items():
        check_name("cases", name, scope.names, reserved | {CASE})
        varies = np.ptp(values) > 0
        scope.names[name] = Expression((Lookup(name, values),)) if varies else constant(values[0])
    return scope
