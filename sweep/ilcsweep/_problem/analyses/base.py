"""What an analysis declares, and what it returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import ClassVar

import numpy as np

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilcsweep._problem.costs import size_of, varying_entries
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.sharing import Sharing
from ilcsweep._problem.status import Status
from ilcsweep._problem.variables import Variable

SECONDS_AN_OPERATION = 6e-11  # on one point, with a register's worth at once
_SECONDS_A_PRODUCT = 5e-9  # however short the trial
_VECTOR_BYTES = 64 * 12  # a sample, for a register of points in a dozen vectors
_LANE_BYTES = 64  # a number, for a register of points


@dataclass(frozen=True)
class Coordinate:
    """An array stored whole. It labels the dimension of its own name, unless `dim` is set."""

    long_name: str
    values: Array
    dim: str | None = None
    unit: str = ""

    @property
    def attributes(self) -> dict[str, str]:
        return {"long_name": self.long_name} | ({"units": self.unit} if self.unit else {})


@dataclass(frozen=True)
class Cost:
    """Rough seconds on one core, and bytes. Only the size of the tiles and the check that a run
    fits depend on them, and they are fixed numbers so that every machine cuts the same tiles."""

    unit_loop_seconds: float = 0
    point_seconds: float = 0
    unit_loop_bytes: float = 0
    point_bytes: float = 0
    fixed_bytes: float = 0
    #: The seconds that each call of `evaluate` takes, however few its points.
    call_seconds: float = 0

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def seconds(self, unit_loops: int, gains: int) -> float:
        return unit_loops * (self.unit_loop_seconds + gains * self.point_seconds)

    def bytes(self, unit_loops: int, gains: int) -> float:
        return unit_loops * (self.unit_loop_bytes + gains * self.point_bytes)


@dataclass
class Outcome:
    """What an analysis is given, and where it puts its results.

    `values` are its own variables, each as (unit loop, gain, ...). `earlier` are those of the
    analyses before it, laid out as the points were given. Each of `flagged` has a flag and the
    unit-gain loops that it is for. `ran_on` has the back ends of each part of the work.
    """

    operators: Operators
    backend: Backend
    earlier: Mapping[str, Array] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    flagged: list[tuple[Status, Array | slice, AccuracyFlags]] = field(default_factory=list)
    ran_on: dict[str, set[str]] = field(default_factory=dict)

    def put(self, name: str, unit_loops: Array, values: Array) -> None:
        """Enter the values (point, ...) of some unit-gain loops."""
        table, grid = self.values, self.operators.gains.shape
        if name not in table:
            table[name] = np.empty((*grid, *values.shape[1:]), values.dtype)
        table[name][unit_loops] = values.reshape(len(unit_loops), grid[1], *values.shape[1:])

    def backend_for(self, part: str) -> Backend:
        """Return a back end that records where this part of the work runs."""
        return replace(self.backend, used=self.ran_on.setdefault(part, set()))


def to_longest(history: Array, trials: int) -> Array:
    """Pad histories, (points, trials run + 1), with NaN up to the sweep's most `trials`."""
    return np.pad(history, ((0, 0), (0, trials + 1 - history.shape[1])), constant_values=np.nan)


def count_each(**tests: Array) -> dict[str, int]:
    return {name: int(np.count_nonzero(where)) for name, where in tests.items()}


class Analysis:
    """Something to compute at every point. One that a sweep asks for is made from its table, the
    loop, the axes and the sweep's data, and checks the table against those."""

    #: Every variable and dimension that it can store, which no axis may be named after.
    VARIABLES: ClassVar[dict[str, Variable]] = {}
    OTHER_NAMES: ClassVar[tuple[str, ...]] = ()
    #: The variables that an axis may be named after all the same, as released sweeps could.
    UNRESERVED: ClassVar[tuple[str, ...]] = ()
    #: Whether it looks at u, and not only at F.
    NEEDS_INPUT: ClassVar[bool] = False

    #: Whether its variables are maps of the store. Otherwise they only explain other results.
    is_stored = True
    #: The axes that its own table uses.
    names: frozenset[str] = frozenset()
    #: Its expressions of which the points of one batch must share the value.
    whole_numbers: tuple[Expression, ...] = ()
    #: What tells its results from those of another sweep, by key. Defaults are left out.
    settings: Mapping[str, object] = MappingProxyType({})
    variables: Mapping[str, Variable] = MappingProxyType({})
    coordinates: Mapping[str, Coordinate] = MappingProxyType({})
    cost = Cost()
    #: What to change if it needs too much memory.
    memory_advice: str
    #: Any part of its cost that can be left out, and the advice on how.
    saving: tuple[Cost, str] | None = None

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        """Put this analysis's variables for some points into `outcome`."""

    def axes_used(self, sharing: Sharing) -> frozenset[str]:
        """Return the axes along which its results vary. Along any other it is computed once."""
        return sharing.names | self.names

    def counted(self, samples: int) -> range:
        """Return the samples of a trial over which its errors are measured, if it has any."""
        return range(0)

    def only(self, variable: str) -> Analysis:
        """Return this analysis without any costly part that `variable` does not need."""
        return self

    def counts(self, values: Mapping[str, Array]) -> Mapping[str, int]:
        """Return how many of the points pass or fail each test. `values` are every analysis's."""
        return {}

    @classmethod
    def reserved_names(cls) -> set[str]:
        dims = (dim for variable in cls.VARIABLES.values() for dim in variable.dims)
        return {*cls.VARIABLES, *dims, *cls.OTHER_NAMES} - set(cls.UNRESERVED)

    def keep(self, **wanted: object) -> None:
        """Store every variable but those named here with a false value."""
        self.variables = {k: v for k, v in self.VARIABLES.items() if wanted.get(k, True)}


def product_cost(loop: Loop) -> Cost:
    """Estimate the cost of one product F x for each point, and of holding the loops."""
    n, size, parts = loop.longest, size_of(loop), 2 if loop.is_complex else 1
    return Cost(
        point_seconds=n * (size.terms + 2) * parts**2 * SECONDS_AN_OPERATION,
        point_bytes=32 * parts * size.numbers,
        fixed_bytes=(_VECTOR_BYTES * n + 500 * size.states) * parts
        + _LANE_BYTES * n * varying_entries(loop, loop.plant),
    )


def map_cost(loop: Loop, products: float) -> Cost:
    """Estimate the cost of some products with F, which on a span is a small matrix."""
    each = product_cost(loop)
    seconds = each.point_seconds
    if loop.span:
        seconds = (len(loop.span.functions) + 4) ** 2 * SECONDS_AN_OPERATION
    return replace(each, point_seconds=(seconds + _SECONDS_A_PRODUCT) * products)
