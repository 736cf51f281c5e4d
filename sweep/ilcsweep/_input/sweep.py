"""A sweep: its axes, its loop and its analyses, all checked."""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, SweepWarning, counted, shown, suggestion
from ilcsweep._input.cases import scope_of, with_cases
from ilcsweep._input.data.signals import require_sample_time
from ilcsweep._input.document import read_document, write_document
from ilcsweep._input.loop import TABLES as LOOP_TABLES
from ilcsweep._input.loop import read_loop
from ilcsweep._input.python_functions import Generated
from ilcsweep._input.python_systems import system_table
from ilcsweep._input.record_axes import with_record_axes
from ilcsweep._problem.analyses import ANALYSES
from ilcsweep._problem.analyses.base import Analysis, Coordinate, Cost, Variable
from ilcsweep._problem.costs import SetUp, set_up_costs
from ilcsweep._problem.expressions.grid import GridPoints, everywhere
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.points import Points
from ilcsweep._problem.sharing import Sharing
from ilcsweep._problem.status import UNSURE
from ilcsweep._problem.tables.axes import Axis, declared, read_axes

SweepSource = str | os.PathLike[str] | Mapping[str, Any]

STATUS = Variable("why a point has no answer or a doubtful one (0: neither)", dtype="int8")
_UNSURE = Variable("the bits of status whose doubt reaches a verdict", dtype="int8")
_DELAY_PROBES = 12
_SHOWN = 6  # samples of the plant's response
_TABLES = ("axes", "cases", *LOOP_TABLES, *ANALYSES)
#: These analyses' names are kept from the axes of every sweep; later ones', only where they run.
_ALWAYS_RESERVED = ("zdomain", "eigen", "simulate")


@dataclass(frozen=True)
class Sweep:
    name: str
    text: str
    axes: dict[str, Array]
    loop: Loop
    analyses: dict[str, Analysis]
    notes: Notes
    #: Its tables, with the axes that records and cases make; and the folder of their paths.
    tables: Mapping[str, Any]
    folder: Path
    skips_rounding: bool = False

    def changed(self, **changes: Any) -> Sweep:
        """Each of `changes` is a function that rewrites one table."""
        with _naming(self.name):
            sweep = _check(_changed(self.tables, changes), self.folder, Notes())
        return replace(sweep, name=self.name, text=self.text)

    @property
    def has_cases(self) -> bool:
        return "cases" in self.tables

    @property
    def cases(self) -> dict[str, Array]:
        """Each name's value in each case on the axis."""
        given = self.tables.get("cases", {})
        return {name: one["values"][self.axes[CASE].astype(int)] for name, one in given.items()}

    @cached_property
    def declared(self) -> dict[str, Axis]:
        return declared({**self.tables.get("axes", {}), **self.tables.get("cases", {})})

    @property
    def uncertain(self) -> list[str]:
        return [name for name in self.axes if self.declared[name].uncertain]

    @property
    def names(self) -> frozenset[str]:
        """The axes along which anything varies."""
        return self.sharing.names.union(*(one.names for one in self.analyses.values()))

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing(self.loop)

    @cached_property
    def set_up_costs(self) -> list[SetUp]:
        return set_up_costs(self.loop)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def variables(self) -> dict[str, Variable]:
        own = {k: v for one in self.analyses.values() for k, v in one.variables.items()}
        return {**own, "status": STATUS} | ({} if UNSURE in self.axes else {UNSURE: _UNSURE})

    @property
    def measured(self) -> dict[str, Coordinate]:
        return {name: Coordinate(*kept) for name, kept in self.notes.kept.items()}

    @property
    def coordinates(self) -> dict[str, Coordinate]:
        axes = {}
        for name, values in (self.axes | self.cases).items():
            caption, dim = self.declared[name], None if name in self.axes else CASE
            axes[name] = Coordinate(caption.label or name, values, dim, caption.unit)
        own = {k: v for one in self.analyses.values() for k, v in one.coordinates.items()}
        return axes | own | self.measured

    @property
    def cost(self) -> Cost:
        """Of the analyses, without the loop's own set-up."""
        return sum((one.cost for one in self.analyses.values()), Cost())

    @property
    def stored_bytes(self) -> int:
        """The size of the maps before compression."""
        sizes = {name: len(one.values) for name, one in self.coordinates.items()}
        return self.points * sum(
            np.dtype(one.dtype).itemsize * math.prod(sizes[dim] for dim in one.dims)
            for one in self.variables.values()
        )

    def fingerprint(self) -> dict[str, str]:
        """What the results depend on, by key. Comments, spacing and file names do not count."""
        return {key: _digest(value) for key, value in self._settings() if value is not None}

    def _settings(self) -> Iterator[tuple[str, object]]:
        yield "axes", list(self.axes)
        yield from ((f"axes.{name}", values) for name, values in self.axes.items())
        yield from ((f"cases.{name}", values) for name, values in self.cases.items())
        yield from self.loop.settings()
        # The first release took rounding for the response. Its tiles must not be mixed with ours.
        yield "the delay", "found past rounding errors" if self.skips_rounding else None
        for name, analysis in self.analyses.items():
            yield f"[{name}]", "present"
            yield from ((f"{name}.{key}", value) for key, value in analysis.settings.items())


def _digest(value: object) -> str:
    if isinstance(value, np.ndarray):
        # Without the last few bits, in which two builds of NumPy may differ.
        parts = np.ascontiguousarray(value, complex if np.iscomplexobj(value) else float)
        bits = (parts.view(np.uint64) + np.uint64(129)) >> np.uint64(8)
        code = hashlib.sha256(bits.astype("<u8").tobytes()).hexdigest()[:12]
        return f"{len(value)} values from {value[0]:.6g} to {value[-1]:.6g} (hash {code})"
    text = str(value)
    return (
        text
        if len(text) < 90
        else f"{text[:60]}... (hash {hashlib.sha256(text.encode()).hexdigest()[:12]})"
    )


def read_tables(source: SweepSource) -> tuple[str, str | None, Mapping[str, Any], Path]:
    """A sweep's name, its text if it has any, its tables, and the folder of its paths."""
    if isinstance(source, Mapping):
        return "sweep", None, source, Path()
    if not isinstance(source, str | os.PathLike):
        raise SweepError(f"the sweep is {shown(source)}, but must be a file's path or a dict.")
    path = Path(source)
    return str(path), *read_document(path), path.parent


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    """Only a user's own function leaves a cause, which is kept for its traceback."""
    try:
        yield
    except SweepError as error:
        raise SweepError(f"{name}: {error}") from error.__cause__


def _changed(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    return {**tables, **{key: change(tables.get(key, {})) for key, change in changes.items()}}


def load(source: SweepSource, **changes: Any) -> Sweep:
    """Read and check a sweep. Each of `changes` is a function that rewrites one table."""
    name, text, tables, folder = read_tables(source)
    tables, notes = dict(tables) if "plant" in tables else {"plant": {}, **tables}, Notes()
    with _naming(name):
        for key in {"plant", "controller", "model"} & set(tables):
            tables[key] = Generated.or_table(tables[key], key)
        for key in {"learning", "filter"} & set(tables):
            tables[key] = system_table(tables[key], key)
        whole = with_record_axes(with_cases(tables, folder, notes))
        if "cases" in whole and isinstance(whole.get("axes"), dict):  # which stays the last
            whole["axes"][CASE] = whole["axes"].pop(CASE)
        sweep = _check(_changed(whole, changes), folder, notes)
    if text is None:
        tables |= {key: one.as_text() for key, one in tables.items() if isinstance(one, Generated)}
        text = write_document(tables | {key: sweep.tables[key] for key in changes})
    return replace(sweep, name=name, text=text)


def load_and_warn(source: SweepSource) -> Sweep:
    sweep = load(source)
    for text in sweep.notes.warnings:
        warnings.warn(text, SweepWarning, stacklevel=3)
    return sweep


def _check(tables: Mapping[str, Any], folder: Path, notes: Notes) -> Sweep:
    for key in tables:
        if key not in _TABLES:
            hint = suggestion(str(key), _TABLES) or f" The tables are {', '.join(_TABLES)}."
            raise SweepError(f"{shown(key)} is not a known table.{hint}")
    kinds = {key: kind for key, kind in ANALYSES.items() if key in tables}
    reserved = {"status", "progress"}.union(
        *(ANALYSES[key].reserved_names() for key in (*_ALWAYS_RESERVED, *kinds))
    )
    axes = read_axes(tables.get("axes", {}), reserved)
    cases = {name: one["values"] for name, one in tables.get("cases", {}).items()}
    shows_input = any(kind.NEEDS_INPUT for kind in kinds.values())
    loop = read_loop(tables, axes, scope_of(axes, cases, reserved), folder, notes, shows_input)
    analyses = {key: kind(tables[key], loop, axes, folder, notes) for key, kind in kinds.items()}
    if not analyses:
        choices = ", ".join(f"[{key}]" for key in ANALYSES)
        raise SweepError(f"there is nothing to compute. Add one of {choices}.")
    if loop.dt:
        for stamps in notes.stamps:
            require_sample_time(stamps, everywhere(axes, "plant.dt", loop.dt)[1][0], notes)
    if loop.is_known_in_time:
        notes.facts += _describe_plant(loop, axes)
    skips_rounding = _skips_rounding(loop, axes, notes)
    sweep = Sweep("", "", axes, loop, analyses, notes, tables, folder, skips_rounding)
    notes.warnings += _doubts_about_axes(sweep)
    return sweep


def _doubts_about_axes(sweep: Sweep) -> list[str]:
    axes = [name for name in sweep.axes if name != CASE or not sweep.has_cases]
    unused = [f"axes.{name}" for name in axes if name not in sweep.names]
    unused += [f"cases.{name}" for name in sweep.cases if name not in sweep.loop.scope.used]
    doubts = [
        f"{key} is not used in any other table, so nothing varies along it." for key in unused
    ]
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
    """Whether the automatic shift steps over a first sample that is not quite zero."""
    if loop.shift is not None:
        return False
    head = loop.plant.at(GridPoints.probes(axes, _DELAY_PROBES)).head()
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
    """The shift and the first samples of h, in the middle of the grid."""
    middle = {name: values[len(values) // 2 :][:1] for name, values in axes.items()}
    points = Points(replace(loop, shows_input=True), middle)
    if points.valid is not None:
        return []
    with np.errstate(all="ignore"):
        h = points.plant.stage(np.zeros(1, int), _SHOWN).matrix(_SHOWN, loop.inputs)
        h = h[0, :: loop.outputs, 0]
        samples = ", ".join(f"{value:.6g}" for value in h)
    place, shift = GridPoints.mesh(middle, points.sharing.plant_names).place(0), points.shift[0]
    which = "" if loop.has_one_channel else " from input 0 to output 0"
    what = "closed loop" if loop.controller else "plant"
    word = "shift" if loop.shift else "delay"
    removed = f"{word} of {counted(shift, 'sample')} removed; from h[{shift}] on, " if shift else ""
    return [f"{what}{place}: {removed}h{which} = {samples}, ..."]
