"""What a program is given. Tables and counts may change from launch to launch; everything else in
its arguments, through any tuples and dataclasses, is structure that it is compiled for."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.tracing.code import Code, Memory, Rows
from ilckernels.tracing.values import Index, Trace

#: A table of one row is read in place if it is this long. Copying shorter ones to every lane
#: costs nothing, and saves compiling another kernel.
_WORTH_SHARING = 2048


class Count(int):
    """A whole number that is not compiled in. A program sees it as an Index."""


@dataclass(frozen=True, eq=False)
class PointData:
    """Numbers for each grid point: point k has `values[index[k]]`. With no index it has row k, or
    the only row. A program sees that row, flattened, as Rows."""

    values: Any
    index: Array | None = None

    @property
    def is_shared(self) -> bool:
        return len(self.values) == 1 and self.values.size >= _WORTH_SHARING

    def take(self, points: Array) -> PointData:
        if len(self.values) == 1:
            return PointData(self.values)
        return PointData(self.values, points if self.index is None else self.index[points])

    def by_point(self, per_row: Array | None = None) -> Array:
        """Return the values, or something computed from each row, for each point or once for
        all."""
        per_row = self.values if per_row is None else per_row
        return per_row if self.index is None else per_row[self.index]

    def rows_for(self, points: int) -> Array:
        if self.index is not None:
            return self.index
        return np.arange(points) if len(self.values) > 1 else np.zeros(points, np.int64)

    def flat(self) -> Array:
        """Return the rows as contiguous float64, a complex number being two."""
        kind = complex if np.iscomplexobj(self.values) else float
        return np.ascontiguousarray(self.values, kind).reshape(len(self.values), -1).view(float)


def same_for_all(*values: float) -> PointData:
    return PointData(np.array([values], float))


class _Slot(NamedTuple):
    kind: str
    number: int
    is_complex: bool = False


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    """Return the names of a dataclass's fields if it is part of a program's structure, and else
    none."""
    is_structure = dataclasses.is_dataclass(kind) and kind is not PointData
    return tuple(field.name for field in dataclasses.fields(kind)) if is_structure else ()


def transform(tree: Any, kinds: Any, change: Callable[[Any], Any]) -> Any:
    """Return `tree` with `change` applied to each part that is one of `kinds`.

    A part that stands in several places is changed once, and so stays one.
    """
    changed: dict[int, Any] = {}

    def visit(part: Any) -> Any:
        if isinstance(part, kinds):
            if id(part) not in changed:
                changed[id(part)] = change(part)
            return changed[id(part)]
        if isinstance(part, tuple):
            return tuple(map(visit, part))
        if names := _field_names(type(part)):  # type: ignore[arg-type]
            return type(part)(*[visit(getattr(part, name)) for name in names])
        return part

    return visit(tree)


def taken(tree: Any, points: Array) -> Any:
    """Return `tree` for some of its grid points."""
    return transform(tree, PointData, lambda table: table.take(points))


def parts_of(tree: Any, kinds: Any) -> list[Any]:
    """Return the parts of `tree` that are one of `kinds`."""
    parts: list[Any] = []
    transform(tree, kinds, parts.append)
    return parts


@dataclass(frozen=True)
class Program:
    """A function of (code, output, *arguments), and the structure of those arguments."""

    function: Callable[..., None]
    structure: tuple[Any, ...]

    @property
    def name(self) -> str:
        return self.function.__name__.lstrip("_")


@functools.lru_cache(64)
def trace(program: Program) -> Trace:
    """Run the program's function, on stand-ins for its tables and its counts."""
    code = Code()

    def bind(slot: _Slot) -> Any:
        if slot.kind == "count":
            return Index(code.trace, "count", slot.number)
        return Rows(Memory(code.trace, slot.kind, slot.number), slot.is_complex)

    arguments = transform(program.structure, _Slot, bind)
    program.function(code, Rows(Memory(code.trace, "output")), *arguments)
    return code.trace


class Call(NamedTuple):
    """A program, and what one launch gives it."""

    program: Program
    tables: list[PointData]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, function: Callable[..., None], arguments: tuple[Any, ...]) -> Call:
        tables: list[PointData] = []
        counts: list[int] = []

        def to_slot(leaf: PointData | Count) -> _Slot:
            if isinstance(leaf, Count):
                counts.append(int(leaf))
                return _Slot("count", len(counts) - 1)
            tables.append(leaf)
            kind = "shared" if leaf.is_shared else "table"
            return _Slot(kind, len(tables) - 1, np.iscomplexobj(leaf.values))

        structure = transform(arguments, PointData | Count, to_slot)
        return cls(Program(function, structure), tables, tuple(counts))
