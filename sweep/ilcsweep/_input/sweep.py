"""Loading a sweep: from its file or its dict to a problem, with all that was said and found."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, SweepWarning, counted, shown, suggestion
from ilcsweep._input.cases import scope_of, with_cases
from ilcsweep._input.data.signals import require_sample_time
from ilcsweep._input.document import read_document, write_document
from ilcsweep._input.files import DataFiles
from ilcsweep._input.fitted_feedback import margins
from ilcsweep._input.functions import with_functions
from ilcsweep._input.loop import TABLES as LOOP_TABLES
from ilcsweep._input.loop import read_loop
from ilcsweep._input.measured import Measured
from ilcsweep._input.model_uncertainty import warnings_about_record
from ilcsweep._input.python_functions import Generated
from ilcsweep._input.python_systems import system_table
from ilcsweep._input.record_axes import with_record_axes
from ilcsweep._input.schedule import require_shares
from ilcsweep._problem.analyses import ANALYSES
from ilcsweep._problem.analyses.base import Analysis, Coordinate
from ilcsweep._problem.analyses.padding import PADDING, PaddingDiagnostic
from ilcsweep._problem.expressions.grid import Points, Values, everywhere
from ilcsweep._problem.expressions.parser import CASE, Expression, Lookup
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.problem import Problem
from ilcsweep._problem.tables.axes import Axis, declared, read_axes

_UNUSED = "is not used in any other table, so nothing varies along it."
_DELAYS_TRIED = 12
_SHOWN = 6  # samples of the plant's response
_TABLES = ("axes", "cases", *LOOP_TABLES, *ANALYSES)
#: These analyses' names are kept from the axes of every sweep; later ones', only where they run.
_ALWAYS_RESERVED = ("zdomain", "eigen", "simulate")


@dataclass(frozen=True)
class Sweep(Problem):
    """A problem, with its source and with what reading it brought to light.

    `tables` are those of the source, with the axes that records and cases make.
    """

    tables: Mapping[str, Any]
    files: DataFiles
    name: str = ""
    text: str = ""
    #: Whether `name` is the path of its file.
    has_file: bool = False

    @property
    def problem(self) -> Problem:
        """The problem alone, which is all that a worker needs."""
        return Problem(**{field.name: getattr(self, field.name) for field in fields(Problem)})

    @property
    def file(self) -> str:
        return self.name if self.has_file else ""

    @property
    def notes(self) -> Notes:
        return self.files.notes

    def with_tables(self, **tables: Any) -> Sweep:
        """Return this sweep with some tables replaced, checked as any other. No file is opened."""
        with _naming(self.name):
            sweep = _check({**self.tables, **tables}, self.files.with_fresh_notes())
        return replace(sweep, name=self.name, text=self.text, has_file=self.has_file)

    def with_list(self, dim: str, rows: Array, columns: Values, held: Values) -> Sweep:
        """Return this sweep along a list of points, which is checked as any grid is.

        The list is the new first axis `dim`, whose values are `rows`. Each of `columns` takes the
        place of an axis or of a name of the cases. The axes in `held` take those values.
        """
        axes = {dim: rows, **self.tables.get("axes", {}), **held}
        cases = self.tables.get("cases", {})
        lookups = {}
        for name, values in columns.items():
            by_row = np.full(rows.max() + 1, np.nan)
            by_row[rows] = values
            lookups[name] = Lookup(name, by_row, dim)
        tables = {**self.tables, "axes": {k: v for k, v in axes.items() if k not in columns}}
        if cases:
            tables["cases"] = {k: v for k, v in cases.items() if k not in columns}
        if cases and not tables["cases"] and CASE not in held and not self._picks_by_case:
            del tables["cases"], tables["axes"][CASE]
        with _naming(self.name):
            sweep = _check(tables, self.files.with_fresh_notes(), lookups, self.loop.top)
        return replace(sweep, name=self.name, text=self.text, has_file=self.has_file)

    @property
    def _picks_by_case(self) -> bool:
        """Whether the number of the case is itself used, besides the names of the cases."""
        return CASE in self.loop.scope.used | self.record_axes

    @property
    def record_axes(self) -> set[str]:
        """The axes whose values pick a record, or one of the plants that are plausible."""
        systems = (block.system for block in (self.loop.plant, self.loop.model) if block)
        return {system.choice.axis for system in systems if isinstance(system, Measured)}

    def requiring_analyses(self) -> Sweep:
        """Return this sweep, or refuse it if it only describes a loop."""
        if not any(analysis.is_stored for analysis in self.analyses.values()):
            choices = ", ".join(f"[{key}]" for key in ANALYSES)
            raise SweepError(f"{self.name}: there is nothing to compute. Add one of {choices}.")
        return self

    @property
    def has_cases(self) -> bool:
        return "cases" in self.tables

    @property
    def discrete_names(self) -> frozenset[str]:
        """The axes that make no sense between their values."""
        return self.sharing.discrete_names | ({CASE} if self.has_cases else set())

    @cached_property
    def declared(self) -> dict[str, Axis]:
        return declared({**self.tables.get("axes", {}), **self.tables.get("cases", {})})

    @property
    def uncertain(self) -> list[str]:
        return [name for name in self.axes if self.declared[name].uncertain]

    @property
    def measured(self) -> dict[str, Coordinate]:
        return {name: Coordinate(*kept) for name, kept in self.notes.kept.items()}

    @property
    def coordinates(self) -> dict[str, Coordinate]:
        axes = {}
        for name, values in (self.axes | self.cases).items():
            caption, dim = self.declared[name], None if name in self.axes else CASE
            axes[name] = Coordinate(caption.label or name, values, dim, caption.unit)
        of_analyses = {
            k: v for analysis in self.analyses.values() for k, v in analysis.coordinates.items()
        }
        return axes | of_analyses | self.measured

    @property
    def stored_bytes(self) -> int:
        """The size of the maps before compression."""
        sizes = {name: len(coordinate.values) for name, coordinate in self.coordinates.items()}
        return self.points * sum(
            np.dtype(variable.dtype).itemsize * math.prod(sizes[dim] for dim in variable.dims)
            for variable in self.variables.values()
        )


class LoadedSweep:
    """A sweep that has been checked, with its files read. Every function takes it as a sweep."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep

    def __repr__(self) -> str:
        axes = " x ".join(f"{name} ({len(axis):,})" for name, axis in self._sweep.axes.items())
        return f"<{self._sweep.name}, loaded, over {axes or 'no axes'}>"


SweepSource = str | os.PathLike[str] | Mapping[str, Any] | LoadedSweep


def _copied(value: Any) -> Any:
    """Copy the tables, lists and arrays of a sweep, so that their owner may go on to change
    them."""
    if isinstance(value, Mapping):
        return {key: _copied(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_copied(entry) for entry in value]
    return value.copy() if isinstance(value, np.ndarray) else value


def read_tables(source: SweepSource) -> tuple[str, str | None, Mapping[str, Any], Path]:
    """Return a sweep's name, its text if it has any, its tables, and the folder of its paths."""
    if isinstance(source, Mapping):
        return "sweep", None, _copied(source), Path()
    if not isinstance(source, str | os.PathLike):
        raise SweepError(f"the sweep is {shown(source)}, but must be a file's path or a dict.")
    path = Path(source)
    return str(path), *read_document(path), path.parent


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    """Put the sweep's name before any error.

    A cause is kept, for the traceback of a user's function.
    """
    try:
        yield
    except SweepError as error:
        raise SweepError(f"{name}: {error}") from error.__cause__


def load(source: SweepSource) -> Sweep:
    """Read and check a sweep. This is where every file is read, and every record fitted."""
    if isinstance(source, LoadedSweep):
        return source._sweep
    name, text, tables, folder = read_tables(source)
    tables, files = (
        {"plant": {}, **tables} if "plant" not in tables else dict(tables),
        DataFiles(folder),
    )
    with _naming(name):
        for key in {"plant", "controller", "model"} & set(tables):
            tables[key] = Generated.or_table(tables[key], key)
        for key in {"learning", "filter"} & set(tables):
            tables[key] = system_table(tables[key], key)
        whole = with_record_axes(with_cases(tables, folder, files.notes))
        if "cases" in whole and isinstance(whole.get("axes"), dict):  # which stays the last
            whole["axes"][CASE] = whole["axes"].pop(CASE)
        sweep = _check(whole, files)
    if (loop := sweep.loop).controller:
        dt = float(loop.dt({})) if loop.dt and not loop.dt.names else None
        files.notes.facts += margins(loop.plant.frozen(0), loop.controller, sweep.axes, dt)
    if text is None:
        tables |= {
            key: table.as_text() for key, table in tables.items() if isinstance(table, Generated)
        }
        text = write_document(tables)
    return replace(sweep, name=name, text=text, has_file=not isinstance(source, Mapping))


def load_and_warn(source: SweepSource, functions: Any = None) -> Sweep:
    """Load a sweep, ask whether its records settle its verdicts, and issue any warnings.

    `functions` are any analyses of the user's own. A loaded sweep has had its warnings.
    """
    sweep, is_new = load(source), not isinstance(source, LoadedSweep)
    if is_new:
        sweep.notes.warnings += warnings_about_record(sweep)
    if functions is not None and functions != {}:
        with _naming(sweep.name):
            sweep = with_functions(sweep, functions)
        kept = [text for text in sweep.notes.warnings if not text.endswith(_UNUSED)]
        sweep = replace(
            sweep, files=replace(sweep.files, notes=replace(sweep.notes, warnings=kept))
        )
    for text in sweep.notes.warnings if is_new else ():
        warnings.warn(text, SweepWarning, stacklevel=3)
    return sweep


def _check(
    tables: Mapping[str, Any], files: DataFiles, lookups: Mapping[str, Lookup] = {}, top: int = 0
) -> Sweep:
    """Check a sweep's tables. `lookups` are further names, and p runs to `top` at least."""
    notes = files.notes
    for key in tables:
        if key not in _TABLES:
            hint = suggestion(str(key), _TABLES) or f" The tables are {', '.join(_TABLES)}."
            raise SweepError(f"{shown(key)} is not a known table.{hint}")
    kinds = {key: kind for key, kind in ANALYSES.items() if key in tables}
    reserved = {"status", "progress"}.union(
        *(ANALYSES[key].reserved_names() for key in (*_ALWAYS_RESERVED, *kinds))
    )
    axes = read_axes(tables.get("axes", {}), reserved)
    cases = {name: entry["values"] for name, entry in tables.get("cases", {}).items()}
    shows_input = any(kind.NEEDS_INPUT for kind in kinds.values())
    scope = scope_of(axes, cases, reserved)
    scope.names.update({name: Expression((lookup,)) for name, lookup in lookups.items()})
    loop = read_loop(tables, axes, scope, files, shows_input)
    loop = replace(loop, top=max(loop.top, top))
    analyses: dict[str, Analysis] = {
        key: kind(tables[key], loop, axes, files) for key, kind in kinds.items()
    }
    if loop.schedule:
        require_shares(loop.schedule, axes, analyses)
    counts = (number for analysis in analyses.values() for number in analysis.whole_numbers)
    loop = replace(loop, whole_numbers=tuple(number for number in counts if number.names))
    if loop.dt:
        for stamps in notes.stamps:
            require_sample_time(stamps, everywhere(axes, "plant.dt", loop.dt)[1][0], notes)
    if loop.is_known_in_time and not lookups:  # a list has no middle, and its notes go unread
        notes.facts += _describe_plant(loop, axes)
    skips_rounding = _skips_rounding(loop, axes, notes)
    if loop.maps_input:
        analyses[PADDING] = PaddingDiagnostic(analyses.values())
    on_axis = {name: values[axes[CASE].astype(int)] for name, values in cases.items()}
    sweep = Sweep(axes, on_axis, loop, analyses, skips_rounding, tables, files)
    notes.warnings += _warnings_about_axes(sweep)
    return sweep


def _warnings_about_axes(sweep: Sweep) -> list[str]:
    axes = [name for name in sweep.axes if name != CASE or not sweep.has_cases]
    unused = [
        f"axes.{name}" for name in axes if name not in sweep.names | sweep.sharing.update_names
    ]
    unused += [f"cases.{name}" for name in sweep.cases if name not in sweep.loop.scope.used]
    doubts = [f"{key} {_UNUSED}" for key in unused]
    for name in sweep.uncertain:
        if name in sweep.sharing.update_names and len(sweep.axes[name]) > 1:
            is_in_model = name in sweep.sharing.model_names
            remedy = "Hold it in model.at, or give a [model] without it." if is_in_model else ""
            doubts.append(
                f"{name} is uncertain, yet the law is made afresh for each of its values, as a "
                f"machine's cannot be. {remedy}".strip()
            )
    return doubts


def _skips_rounding(loop: Loop, axes: Mapping[str, Array], notes: Notes) -> bool:
    """Say whether the automatic shift steps over a first sample that is not quite zero."""
    if loop.shift is not None:
        return False
    head = loop.plant.frozen(0).at(Points.sample(axes, _DELAYS_TRIED)).head()
    literal, delay = head.first_nonzero(), head.delay()
    if (literal == delay).all():
        return False
    at = int((literal != delay).argmax())
    notes.warnings.append(
        f"the plant's h[{literal[at]}] is not zero, but is only a rounding error beside "
        f"h[{delay[at]}], so the delay is taken as {delay[at]}. Set plant.shift to say which it is."
    )
    return True


def _describe_plant(loop: Loop, axes: Mapping[str, Array]) -> list[str]:
    """Describe the shift and the first samples of h, in the middle of the grid."""
    middle = {name: values[len(values) // 2 :][:1] for name, values in axes.items()}
    operators = Operators(replace(loop.frozen(0), shows_input=True), middle)
    if operators.valid is not None:
        return []
    with np.errstate(all="ignore"):
        h = operators.plant.stage(np.zeros(1, int), range(_SHOWN)).matrix(_SHOWN, loop.inputs)
        h = h[0, :: loop.outputs, 0]
        samples = ", ".join(f"{value:.6g}" for value in h)
    place, shift = Points.mesh(middle, operators.sharing.plant_names).place(0), operators.shift[0]
    which = "" if loop.has_one_channel else " from input 0 to output 0"
    what = "closed loop" if loop.controller else "plant"
    what += ", frozen at t = 0," * loop.plant.varies
    word = "shift" if loop.shift else "delay"
    removed = f"{word} of {counted(shift, 'sample')} removed; from h[{shift}] on, " if shift else ""
    return [f"{(what + place).rstrip(',')}: {removed}h{which} = {samples}, ..."]
