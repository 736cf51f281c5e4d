"""Expressions over a grid: their values, and checks that must hold all over it."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, listed
from ilcsweep._problem.expressions.parser import Expression

Values = Mapping[str, Array]
_WHOLE = 1e-9  # how far from a whole number rounding may leave an expression


class Points(NamedTuple):
    """A list of `count` points, with the value of some axes at each."""

    values: Values
    count: int  # type: ignore[assignment]

    @classmethod
    def mesh(cls, axes: Values, names: Collection[str]) -> Points:
        """Return every combination of the named axes, flattened in the order of `axes`."""
        chosen = [name for name in axes if name in names]
        grids = np.meshgrid(*(axes[name] for name in chosen), indexing="ij")
        values = {name: grid.ravel() for name, grid in zip(chosen, grids, strict=True)}
        return cls(values, math.prod(len(axes[name]) for name in chosen))

    @classmethod
    def sample(cls, axes: Values, count: int = 256) -> Points:
        """Return the two far corners of the grid and some fixed, scattered points."""
        rng = np.random.default_rng(0)
        values = {
            name: axis[np.append([0, -1], rng.integers(len(axis), size=count - 2))]
            for name, axis in axes.items()
        }
        return cls(values, count)

    def take(self, rows: Array) -> Points:
        return Points({name: values[rows] for name, values in self.values.items()}, len(rows))

    def crossed_with(self, inner: Points) -> Points:
        """Return each of these points with each of some others, which vary the faster."""
        outer_rows, inner_rows = np.divmod(np.arange(self.count * inner.count), inner.count)
        values = {**self.take(outer_rows).values, **inner.take(inner_rows).values}
        return Points(values, len(outer_rows))

    def distinct(self, names: Collection[str]) -> tuple[Points, Array]:
        """Return each combination of the named axes that occurs, and which one each point has."""
        columns = {name: values for name, values in self.values.items() if name in names}
        rows = np.zeros(self.count, np.int64)
        for values in columns.values():
            codes = np.unique(values, return_inverse=True)[1]
            rows = np.unique(rows * (codes.max() + 1) + codes, return_inverse=True)[1]
        first = np.empty(rows.max() + 1, np.int64)
        first[rows] = np.arange(self.count)
        return Points(columns, self.count).take(first), rows

    def table(self, expressions: Sequence[Expression]) -> Array:
        """Evaluate expressions at these points, giving (count, expressions)."""
        columns = [expression(self.values) for expression in expressions]
        kind = complex if any(map(np.iscomplexobj, columns)) else float
        table = np.empty((self.count, len(columns)), kind)
        for k, column in enumerate(columns):
            table[:, k] = column
        return table

    def column(self, expression: Expression) -> Array:
        return self.table([expression])[:, 0]

    def whole(self, expression: Expression) -> Array:
        return np.round(self.column(expression)).astype(np.int64)

    def place(self, row: int) -> str:
        """Return words to follow a value, such as " at x = 1"; none if there are no axes."""
        place = listed({name: axis[row] for name, axis in self.values.items()})
        return f" at {place}" if place else ""


def is_geometric(values: Array) -> bool:
    """Say whether an axis's values go in equal ratios, over a range wide enough to show it."""
    if len(values) < 3 or values.min() <= 0 or values.max() < 5 * values.min():
        return False
    return bool(np.allclose(values[1:] / values[:-1], values[1] / values[0], rtol=1e-6))


def thinned(axes: Values, most_points: int) -> dict[str, Array]:
    """Return a grid of at most `most_points`, with evenly spread values of each axis."""
    sizes = {name: len(values) for name, values in axes.items()}
    while math.prod(sizes.values()) > most_points:
        longest = max(sizes, key=sizes.__getitem__)
        sizes[longest] -= max(sizes[longest] // 8, 1)
    places = {k: np.linspace(0, len(axes[k]) - 1, size).round() for k, size in sizes.items()}
    return {name: axes[name][positions.astype(int)] for name, positions in places.items()}


def names_in(*expressions: Expression | None) -> frozenset[str]:
    return frozenset(
        name for expression in expressions if expression is not None for name in expression.names
    )


def any_complex(expressions: Iterable[Expression]) -> bool:
    return any(expression.is_complex for expression in expressions)


def everywhere(axes: Values, key: str, *expressions: Expression) -> tuple[Points, Array]:
    """Return the points at which real expressions can differ, and their values (expressions,
    points)."""
    for expression in expressions:
        if expression.is_complex:
            raise SweepError(f"{key} is {expression}, but must be real.")
    names = names_in(*expressions)
    count = math.prod(len(axes[name]) for name in names)
    limits.require(count, limits.AXIS_LENGTH, f"the number of values of {key}", "Use fewer.")
    at = Points.mesh(axes, names)
    return at, at.table(expressions).T


def require(
    expression: Expression, axes: Values, key: str, need: str, is_bad: Callable[[Array], Array]
) -> Array:
    """Return the values of an expression all over the sweep, none of which may be bad."""
    at, (values,) = everywhere(axes, key, expression)
    with np.errstate(invalid="ignore"):
        bad = is_bad(values)
    if bad.any():
        row = int(bad.argmax())
        raise SweepError(f"{key} is {values[row]:.12g}{at.place(row)}, but must be {need}.")
    return values


def whole_range(expression: Expression, axes: Values, key: str, least: int, greatest: int) -> range:
    """Return the range of an expression that must be a whole number all over the sweep."""

    def is_bad(values: Array) -> Array:
        is_whole = np.abs(values - np.round(values)) < _WHOLE
        return ~(is_whole & (values > least - 0.5) & (values < greatest + 0.5))

    need = f"a whole number from {least:,} to the limit of {greatest:,}"
    values = require(expression, axes, key, need, is_bad)
    return range(round(values.min()), round(values.max()) + 1)
