"""What an analysis declares, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np

from ilckernels.batches import Array, Backend
from ilcsweep._data.records import Notes
from ilcsweep._model.loop import Loop
from ilcsweep._model.plants import RECURSION_ORDER
from ilcsweep._model.points import Points
from ilcsweep._status import Status


@dataclass(frozen=True)
class Variable:
    """A map in the store. `dims` are those after the axes."""

    long_name: str
    dims: tuple[str, ...] = ()
    dtype: str = "float64"

    @property
    def fill(self) -> float:
        return np.nan if self.dtype == "float64" else -1


@dataclass(frozen=True)
class Coordinate:
    """An array stored whole. It labels the dimension of its own name, unless `dim` is set."""

    long_name: str
    values: Array
    dim: str | None = None


@dataclass(frozen=True)
class Cost:
    """Rough seconds on one core, and bytes. Only the size of the tiles and the check that a run
    fits depend on them, and they are fixed numbers so that every machine cuts the same tiles."""

    shape_seconds: float = 0
    point_seconds: float = 0
    shape_bytes: float = 0
    point_bytes: float = 0
    fixed_bytes: float = 0

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def seconds(self, shapes: int, gains: int) -> float:
        return shapes * (self.shape_seconds + gains * self.point_seconds)

    def bytes(self, shapes: int, gains: int) -> float:
        return shapes * (self.shape_bytes + gains * self.point_bytes)


@dataclass
class Outcome:
    """`values` and `doubts` are (shape, gain, ...). `ran_on` has the back ends of each part."""

    values: dict[str, Array] = field(default_factory=dict)
    doubts: dict[Status, Array] = field(default_factory=dict)
    ran_on: dict[str, set[str]] = field(default_factory=dict)

    def put(self, name: str | Status, points: Points, shapes: Array, values: Array) -> None:
        """Enter the values (shape, gain, ...) of some shapes."""
        table: dict = self.doubts if isinstance(name, Status) else self.values
        if len(shapes) == len(points.gains):
            table[name] = values
            return
        if name not in table:
            table[name] = np.empty((len(points.gains), *values.shape[1:]), values.dtype)
        table[name][shapes] = values

    def ran(self, part: str, *backends: str) -> None:
        self.ran_on.setdefault(part, set()).update(backends)


class Analysis(ABC):
    """Made from its table in the sweep file, which it checks against the loop."""

    #: Every variable and dimension that it can store, which no axis may be named after.
    VARIABLES: ClassVar[dict[str, Variable]]

    #: What tells its results from those of another sweep, by key. Defaults are left out.
    settings: dict[str, object]
    variables: dict[str, Variable]
    coordinates: dict[str, Coordinate]
    cost: Cost
    #: What to change if it needs too much memory.
    thrift: str

    @abstractmethod
    def __init__(self, table: object, loop: Loop, folder: Path, notes: Notes) -> None: ...

    @abstractmethod
    def compute(self, points: Points, backend: Backend) -> Outcome: ...

    def keep(self, **wanted: object) -> None:
        """Store every variable but those named here with a false value."""
        self.variables = {k: v for k, v in self.VARIABLES.items() if wanted.get(k, True)}


def product_cost(loop: Loop) -> Cost:
    """The cost of one product F x for each point, and of holding the loops."""
    n, order, parts = loop.samples or 0, loop.plant.order, 1 + loop.is_complex
    if order <= RECURSION_ORDER:
        plant = held = order * (order + 2)
    elif loop.plant_names:
        plant = held = n if loop.plant.parts else min(order, n)
    else:
        plant, held = min(order, 120), 0
    others = len(loop.taps) + len(loop.filter_taps) + 2 * (loop.most_filter_order + 1) ** 2
    return Cost(
        point_seconds=n * (plant + others + 2) * parts**2 * 6e-11,
        point_bytes=32 * parts * (held + others + len(loop.powers)),
        fixed_bytes=(64 * 7 * n + 500 * len(loop.powers)) * parts,
    )
