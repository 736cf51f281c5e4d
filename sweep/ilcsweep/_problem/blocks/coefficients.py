"""Models whose coefficients, roots or matrices are expressions of the axes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import StateSpace
from ilckernels.stages.responses import from_roots
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._control import realise
from ilcsweep._control.finite import finite
from ilcsweep._control.forms import Form, InStateSpace, Polynomials, Roots
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.family import Family
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.factors import common_power
from ilcsweep._problem.expressions.grid import GridPoints, Values, any_complex, names_in
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.tables.matrices import flat, shape_of
from ilcsweep._problem.tables.model import SystemTable

#: The points at which to try whether a polynomial is real.
_TRIED_AT = np.array([-2.3, 1.1, 3.7])
#: There its phase may be this far from 0 or pi.
_REAL_PHASE = 1e-13


def _from_first(expressions: Sequence[Expression]) -> list[Expression]:
    """Drop the leading zeros of some coefficients. Only an exact, constant 0 counts as one."""
    start = next((k for k, one in enumerate(expressions) if not one.is_zero), len(expressions) - 1)
    return list(expressions[start:])


def _conjugate_closed(roots: Array) -> bool:
    """Whether prod(x - roots) is real in every row."""
    scale = np.abs(roots).max(axis=1, initial=1e-300)[:, None, None]
    turns = np.angle(_TRIED_AT[:, None] - roots[:, None, :] / scale).sum(axis=2)
    return bool((np.abs(np.sin(turns)) < _REAL_PHASE).all())


class InS(NamedTuple):
    """A model in s: a proper system; its poles if they are given; and if the model is improper,
    the polynomial that multiplies the system, in descending powers."""

    system: StateSpace
    poles: Array | None = None
    above: Array | None = None


@dataclass(frozen=True)
class Model(Family):
    """A model whose `parts` are lists of expressions, by key.

    It is in z, unless `Sampled` holds it.
    """

    parts: dict[str, list[Expression]]
    relative_degree: int = 0
    is_complex: bool = False
    key: str = "plant"
    channels: tuple[int, int] = (1, 1)

    @classmethod
    @abstractmethod
    def _read(cls, table: SystemTable, key: str, is_in_s: bool) -> Model: ...

    @abstractmethod
    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        """The model, and the delay that stands apart from it."""

    @abstractmethod
    def in_s(self, tables: list[Array]) -> InS: ...

    @classmethod
    def of(cls, table: SystemTable, key: str, is_in_s: bool, axes: Values) -> Model:
        model = replace(cls._read(table, key, is_in_s), key=key)
        return replace(model, is_complex=model._is_complex(axes))

    def _is_complex(self, axes: Values) -> bool:
        return any(map(any_complex, self.parts.values()))

    def tables(self, at: GridPoints) -> tuple[list[Array], Array]:
        """The values of the parts, and at which points they are finite."""
        tables = [at.table(part) for part in self.parts.values()]
        return tables, finite(*tables)

    @property
    def names(self) -> frozenset[str]:  # type: ignore[override]
        return names_in(*(one for part in self.parts.values() for one in part))

    def settings(self, key: str) -> Settings:
        yield from ((f"{key}.{name}", part) for name, part in self.parts.items())
        yield f"{key} (poles less zeros)", self.relative_degree or None

    def at(self, at: GridPoints) -> Systems:
        tables, valid = self.tables(at)
        form, lag = self._in_z(tables)
        return Systems(form, np.full(at.count, lag), valid)


class TransferFunction(Model):
    @classmethod
    def _read(cls, table: SystemTable, key: str, is_in_s: bool) -> Model:
        num, den = _from_first(table.num), _from_first(table.den)
        if den[0].is_zero:
            raise SweepError(f"{key}.den is all zeros. Give the denominator's coefficients.")
        relative_degree = len(den) - len(num)
        if not is_in_s:  # in powers of 1/z, trailing zeros are no terms at all
            num, den = (_from_first(part[::-1])[::-1] for part in (num, den))
        limits.require(len(den) - 1, limits.ORDER, f"the order of {key}.den", "Reduce it.")
        return cls({"num": num, "den": den}, relative_degree)

    @property
    def order(self) -> int:
        return max(map(len, self.parts.values())) - 1

    def power_of(self, name: str) -> float:
        return common_power(name, self.parts["num"]) - common_power(name, self.parts["den"])

    def tables(self, at: GridPoints) -> tuple[list[Array], Array]:
        num, den = map(at.table, self.parts.values())
        with np.errstate(all="ignore"):
            num, den = num / den[:, :1], den / den[:, :1]
        valid = finite(num, den)
        den[:, 0] = 1
        return [num, den], valid

    @property
    def lag(self) -> int:  # type: ignore[override]
        return self.relative_degree

    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        return Polynomials(*tables), self.relative_degree

    def in_s(self, tables: list[Array]) -> InS:
        num, den = tables
        if self.relative_degree < 0:
            one = np.eye(den.shape[1])[-1:]
            return InS(realise.companion(one, den), above=num)
        return InS(realise.companion(np.pad(num, ((0, 0), (self.relative_degree, 0))), den))


class ZerosAndPoles(Model):
    @classmethod
    def _read(cls, table: SystemTable, key: str, is_in_s: bool) -> Model:
        return cls(
            {"zeros": table.zeros, "poles": table.poles}, len(table.poles) - len(table.zeros)
        )

    @property
    def order(self) -> int:
        return max(map(len, self.parts.values()))

    def _is_complex(self, axes: Values) -> bool:
        return not all(map(_conjugate_closed, super().tables(GridPoints.probes(axes))[0]))

    def tables(self, at: GridPoints) -> tuple[list[Array], Array]:
        tables, valid = super().tables(at)
        is_paired = all(_conjugate_closed(roots) for roots in tables if np.iscomplexobj(roots))
        if not (self.is_complex or is_paired):
            raise SweepError(
                f"{self.key}.zeros and {self.key}.poles come in conjugate pairs at all but a few "
                "points. Sweep the real and the complex plants apart."
            )
        return tables, valid

    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        (zeros, poles), lead = tables, max(-self.relative_degree, 0)
        return Roots(zeros, np.pad(poles, ((0, 0), (0, lead))), self.is_complex), -lead

    def in_s(self, tables: list[Array]) -> InS:
        zeros, poles = tables
        if self.relative_degree >= 0:
            return InS(realise.cascade(zeros, poles, self.is_complex, is_in_s=True), poles)
        system = realise.cascade(zeros[:, :0], poles, self.is_complex, is_in_s=True)
        above = from_roots(zeros)
        return InS(system, poles, above if self.is_complex else above.real)


class Matrices(Model):
    @classmethod
    def _read(cls, table: SystemTable, key: str, is_in_s: bool) -> Model:
        b, c, d = table.matrices()
        parts = {"a": flat(table.a), "b": flat(b), "c": flat(c), "d": flat(d)}
        return cls(parts, channels=shape_of(d))

    @property
    def order(self) -> int:
        return len(self.parts["b"]) // self.channels[1]

    def power_of(self, name: str) -> float:
        power = common_power(name, self.parts["b"]) + common_power(name, self.parts["c"])
        d = self.parts["d"]
        d_follows = all(entry.is_zero for entry in d) or common_power(name, d) == power
        return power if d_follows and name not in names_in(*self.parts["a"]) else np.nan

    def in_s(self, tables: list[Array]) -> InS:
        n, (outputs, inputs) = self.order, self.channels
        shapes = (n, n), (n, inputs), (outputs, n), (outputs, inputs)
        parts = (one.reshape(len(one), *shape) for one, shape in zip(tables, shapes, strict=True))
        return InS(StateSpace(*parts))

    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        return InStateSpace(self.in_s(tables).system), 0


MODELS: dict[str, type[Model]] = {"num": TransferFunction, "poles": ZerosAndPoles, "a": Matrices}
