"""A sweep: its axes, its loop and its analyses, all checked."""

from __future__ import annotations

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
from ilcsweep._analyses import ANALYSES
from ilcsweep._analyses.base import Analysis, Coordinate, Cost, Variable
from ilcsweep._data.notes import Notes
from ilcsweep._errors import SweepError, SweepWarning, counted, shown, suggestion
from ilcsweep._grid.costs import SetUp, set_up_costs
from ilcsweep._grid.points import Points
from ilcsweep._grid.reading import TABLES as LOOP_TABLES
from ilcsweep._grid.reading import read_loop
from ilcsweep._grid.sharing import Sharing
from ilcsweep._model.loop import Loop
from ilcsweep._spec.axes import Caption, captions, read_axes
from ilcsweep._spec.document import read_document, write_document
from ilcsweep._spec.grid import GridPoints
from ilcsweep._spec.records import with_record_axes
from ilcsweep._spec.systems import system_table
from ilcsweep._status import UNSURE

SweepSource = str | os.PathLike[str] | Mapping[str, Any]

STATUS = Variable("why a point has no answer or a doubtful one (0: neither)", dtype="int8")
_UNSURE = Variable("the bits of status whose doubt reaches a verdict", dtype="int8")
_DELAY_PROBES = 12
_SHOWN = 6  # samples of the plant's response
_TABLES = ("axes", *LOOP_TABLES, *ANALYSES)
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
    captions: dict[str, Caption]
    skips_rounding: bool = False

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
        axes = {
            name: Coordinate(
                self.captions[name].label or name, values, unit=self.captions[name].unit
            )
            for name, values in self.axes.items()
        }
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


def load(source: SweepSource, **changes: Any) -> Sweep:
    """Read and check a sweep. Each of `changes` is a function that rewrites one table."""
    name, text, tables, folder = read_tables(source)
    try:
        tables = {"plant": {}, **tables} if "plant" not in tables else dict(tables)
        for key in {"plant", "controller", "model", "learning", "filter"} & set(tables):
            tables[key] = system_table(tables[key], key)
        listed = with_record_axes(tables)
        changed = {key: change(listed.get(key, {})) for key, change in changes.items()}
        sweep = _check(listed | changed, folder)
    except SweepError as error:
        raise SweepError(f"{name}: {error}") from None
    return replace(
        sweep, name=name, text=write_document(tables | changed) if text is None else text
    )


def load_and_warn(source: SweepSource) -> Sweep:
    sweep = load(source)
    for text in sweep.notes.warnings:
        warnings.warn(text, SweepWarning, stacklevel=3)
    return sweep


def _check(tables: Mapping[str, Any], folder: Path) -> Sweep:
    for key in tables:
        if key not in _TABLES:
            hint = suggestion(str(key), _TABLES) or f" The tables are {', '.join(_TABLES)}."
            raise SweepError(f"{shown(key)} is not a known table.{hint}")
    kinds = {key: kind for key, kind in ANALYSES.items() if key in tables}
    reserved = {"status", "progress"}.union(
        *(ANALYSES[key].reserved_names() for key in (*_ALWAYS_RESERVED, *kinds))
    )
    axes, notes = read_axes(tables.get("axes", {}), reserved), Notes()
    loop = read_loop(tables, axes, folder, notes, any(kind.NEEDS_INPUT for kind in kinds.values()))
    analyses = {key: kind(tables[key], loop, axes, folder, notes) for key, kind in kinds.items()}
    if not analyses:
        choices = ", ".join(f"[{key}]" for key in ANALYSES)
        raise SweepError(f"there is nothing to compute. Add one of {choices}.")
    if loop.is_known_in_time:
        notes.facts += _describe_plant(loop, axes)
    used = Sharing(loop).names.union(*(analysis.names for analysis in analyses.values()))
    notes.warnings += [
        f"axes.{name} is not used in any other table, so nothing varies along it."
        for name in axes
        if name not in used
    ]
    return Sweep(
        "",
        "",
        axes,
        loop,
        analyses,
        notes,
        captions(tables.get("axes", {})),
        _skips_rounding(loop, axes, notes),
    )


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
