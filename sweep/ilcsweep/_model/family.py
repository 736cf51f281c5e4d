"""The plant of a sweep: a model whose numbers are expressions of the axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ilckernels.batches import Array, System
from ilcsweep import _limits
from ilcsweep._data.frequency import read_frequency_response
from ilcsweep._data.records import Notes, read_response
from ilcsweep._errors import SweepError
from ilcsweep._model import realise
from ilcsweep._model.plants import Plants, Polynomials, Roots, StateSpace
from ilcsweep._spec.expressions import Expression
from ilcsweep._spec.tables import PlantTable

Values = Mapping[str, Array]
#: Beyond this a coefficient counts as not finite, since its square would overflow.
_TOO_LARGE = 1e150


def evaluate(expressions: Sequence[Expression], values: Values, count: int) -> Array:
    """(count, expressions)."""
    columns = [expression(values) for expression in expressions]
    kind = complex if any(map(np.iscomplexobj, columns)) else float
    table = np.empty((count, len(columns)), kind)
    for k, column in enumerate(columns):
        table[:, k] = column
    return table


def finite(*tables: Array) -> Array:
    """Which rows hold only usable numbers. The others are zeroed, so that they can be carried."""
    rows = [(np.abs(table) < _TOO_LARGE).reshape(len(table), -1).all(axis=1) for table in tables]
    valid = np.logical_and.reduce(rows)
    for table in tables:
        table[~valid] = 0
    return np.asarray(valid)


def _from_first(expressions: Sequence[Expression]) -> list[Expression]:
    """Without leading zeros. Only an exact, constant 0 is one."""
    start = next((k for k, one in enumerate(expressions) if not one.is_zero), len(expressions) - 1)
    return list(expressions[start:])


def _conjugate_closed(roots: Array) -> Array:
    """Whether prod(x - roots) is real, tried at a few x."""
    scale = np.abs(roots).max(axis=1, initial=1e-300)[:, None, None]
    turns = np.angle(np.array([-2.3, 1.1, 3.7])[:, None] - roots[:, None, :] / scale).sum(axis=2)
    return np.asarray((np.abs(np.sin(turns)) < 1e-13).all(axis=1))


@dataclass(frozen=True)
class PlantFamily:
    """`parts` are the lists of expressions: num and den; zeros and poles; or a, b, c and d.
    A measured plant has `response` in time, or with `theta` in frequency."""

    form: str
    parts: list[list[Expression]] = field(default_factory=list)
    dt: Expression | None = None
    lag: int = 0
    response: Array | None = None
    theta: Array | None = None
    is_complex: bool = False

    @classmethod
    def of(cls, table: PlantTable, probes: Values, folder: Path, notes: Notes) -> PlantFamily:
        """`probes` are some points of the sweep, on which to see whether the plant is real."""
        if table.form == "frequency_response":
            theta, response = read_frequency_response(table, folder, notes)
            return cls(table.form, response=response, theta=theta, is_complex=bool(theta[0] < 0))
        if table.form.endswith("response"):
            h = read_response(table, folder, notes)
            return cls(table.form, response=h, is_complex=np.iscomplexobj(h))
        parts = {
            "num": [_from_first(table.num), _from_first(table.den)],
            "poles": [table.zeros, table.poles],
            "a": [[entry for row in table.a for entry in row], table.b, table.c, [table.d]],
        }[table.form]
        lag = 0 if table.form == "a" else len(parts[1]) - len(parts[0])
        if table.form == "num" and parts[1][0].is_zero:
            raise SweepError("plant.den is all zeros. Give the denominator's coefficients.")
        if lag < 0:
            raise SweepError(
                f"plant is improper: it has {-lag} more zero{'s' * (lag < -1)} than poles, so it "
                "would answer before it is driven. Coefficients go in descending powers; for a "
                "model in powers of 1/z, add zeros to the end of den."
            )
        if table.form == "num":
            if not table.continuous:  # in powers of 1/z, trailing zeros are no terms at all
                parts = [_from_first(part[::-1])[::-1] for part in parts]
            _limits.require(
                len(parts[1]) - 1, _limits.ORDER, "the order of plant.den", "Reduce it."
            )
        family = cls(table.form, parts, table.dt if table.continuous else None, lag)
        is_complex = any(one.is_complex for part in parts for one in part)
        if is_complex and table.form == "poles":
            count = max(map(len, probes.values()), default=1)
            tables = [evaluate(part, probes, count) for part in parts]
            finite(*tables)
            is_complex = not all(_conjugate_closed(roots).all() for roots in tables)
        return replace(family, is_complex=is_complex)

    @property
    def names(self) -> frozenset[str]:
        expressions = [one for part in self.parts for one in part] + [self.dt] * bool(self.dt)
        return frozenset(name for one in expressions if one for name in one.names)

    @property
    def order(self) -> int:
        """The number of states, or for a measured response of samples."""
        if self.response is not None:
            return 0 if self.theta is not None else len(np.trim_zeros(self.response)) - 1
        lengths = [len(part) for part in self.parts]
        return max(lengths) - 1 if self.form == "num" else lengths[1]

    def at(self, values: Values, count: int) -> tuple[Plants, Array]:
        """The plants at `count` points, and which of them have finite coefficients."""
        if self.response is not None:
            h = np.ones(1) if self.theta is not None else self.response
            num = np.tile(np.trim_zeros(h), (count, 1))
            plants = Polynomials(num, np.ones((count, 1)), int(np.argmax(h != 0)))
            return plants, np.ones(count, bool)
        tables = [evaluate(part, values, count) for part in self.parts]
        if self.form == "num":
            with np.errstate(all="ignore"):
                tables = [table / tables[1][:, :1] for table in tables]
        valid = finite(*tables)
        if self.form == "num":
            tables[1][:, 0] = 1
        paired = self.form == "poles" and not self.is_complex
        if paired and not all(_conjugate_closed(roots).all() for roots in tables):
            raise SweepError(
                "plant.zeros and plant.poles come in conjugate pairs at all but a few points. "
                "Sweep the real and the complex plants apart."
            )
        if self.dt is not None:
            return self._sampled(tables, self.dt(values) * np.ones(count), valid)
        if self.form == "num":
            return Polynomials(tables[0], tables[1], self.lag), valid
        if self.form == "poles":
            return Roots(tables[0], tables[1], self.is_complex), valid
        return StateSpace(self._state_space(tables)), valid

    def _state_space(self, tables: list[Array]) -> System:
        a, b, c, d = tables
        return System(a.reshape(len(a), self.order, self.order), b, c, d[:, 0])

    def _sampled(self, tables: list[Array], dt: Array, valid: Array) -> tuple[Plants, Array]:
        valid = valid & (dt > 0) & (dt < _TOO_LARGE)
        dt = np.where(valid, dt, 1)
        if self.form == "num":
            system = realise.companion(np.pad(tables[0], ((0, 0), (self.lag, 0))), tables[1])
        elif self.form == "poles":
            system = realise.cascade(tables[0], tables[1], self.is_complex)
        else:
            system = self._state_space(tables)
        poles = tables[1] if self.form == "poles" else np.linalg.eigvals(system.a)
        sampled = realise.hold(system, dt)
        # A pole that rounding has moved just off the imaginary axis is on it.
        poles = np.where(np.abs(poles.real) < 1e-14 * np.abs(poles), 1j * poles.imag, poles)
        with np.errstate(all="ignore"):
            poles = np.exp(poles * dt[:, None])
        valid &= finite(sampled.a, sampled.b, poles)
        return StateSpace(sampled, poles), valid
