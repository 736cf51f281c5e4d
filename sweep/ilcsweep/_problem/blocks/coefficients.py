"""Models whose coefficients, roots or matrices are expressions of the axes."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import StateSpace
from ilckernels.stages.responses import from_roots
from ilcsweep._common.errors import SweepError
from ilcsweep._control import realise
from ilcsweep._control.finite import finite
from ilcsweep._control.forms import Form, InStateSpace, Polynomials, Roots
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.expressions.factors import common_power
from ilcsweep._problem.expressions.grid import Points, names_in
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.key import derived

#: The points at which to try whether a polynomial is real.
_TRIED_AT = np.array([-2.3, 1.1, 3.7])
#: There its phase may be this far from 0 or pi.
_REAL_PHASE = 1e-13


def is_conjugate_closed(roots: Array) -> bool:
    """Say whether the polynomial prod(x - roots) is real in every row."""
    scale = np.abs(roots).max(axis=1, initial=1e-300)[:, None, None]
    turns = np.angle(_TRIED_AT[:, None] - roots[:, None, :] / scale).sum(axis=2)
    return bool((np.abs(np.sin(turns)) < _REAL_PHASE).all())


class InS(NamedTuple):
    """A model in s: a proper system; its poles if they are given; and if the model is improper,
    the polynomial that multiplies the system, in descending powers."""

    system: StateSpace
    poles: Array | None = None
    above: Array | None = None


class Model(System):
    """A model that is given by lists of expressions. It is in z, unless `Sampled` holds it."""

    relative_degree: int

    @abstractmethod
    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        """Return the model in z, and the samples of delay that it has besides."""

    @abstractmethod
    def in_s(self, tables: list[Array]) -> InS:
        """Return the model in s."""

    @property
    def excess_zeros(self) -> int:
        return -self.relative_degree

    def tables(self, points: Points) -> tuple[list[Array], Array]:
        """Return the values of each list, as (points, entries), and where they are all finite."""
        values = (getattr(self, declared.name) for declared in fields(self))
        tables = [points.table(value) for value in values if isinstance(value, list)]
        return tables, finite(*tables)

    def at(self, points: Points) -> Systems:
        tables, valid = self.tables(points)
        form, lag = self._in_z(tables)
        return Systems(form, np.full(points.count, lag), valid)


@dataclass(frozen=True, eq=False)
class TransferFunction(Model):
    """num / den, in descending powers and with no leading zeros."""

    num: list[Expression]
    den: list[Expression]
    relative_degree: int = 0

    @property
    def order(self) -> int:
        return max(len(self.num), len(self.den)) - 1

    @property
    def lag(self) -> int:
        return self.relative_degree

    def power_of(self, name: str) -> float:
        return common_power(name, self.num) - common_power(name, self.den)

    def tables(self, points: Points) -> tuple[list[Array], Array]:
        num, den = points.table(self.num), points.table(self.den)
        with np.errstate(all="ignore"):
            num, den = num / den[:, :1], den / den[:, :1]
        valid = finite(num, den)
        den[:, 0] = 1
        return [num, den], valid

    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        return Polynomials(*tables), self.relative_degree

    def in_s(self, tables: list[Array]) -> InS:
        num, den = tables
        if self.relative_degree < 0:
            unity = np.eye(den.shape[1])[-1:]
            return InS(realise.companion(unity, den), above=num)
        return InS(realise.companion(np.pad(num, ((0, 0), (self.relative_degree, 0))), den))


@dataclass(frozen=True, eq=False)
class ZerosAndPoles(Model):
    """A model that is real if its roots come in conjugate pairs, which `is_paired` says."""

    zeros: list[Expression]
    poles: list[Expression]
    relative_degree: int = 0
    is_paired: bool = derived()
    table: str = derived()

    @property
    def order(self) -> int:
        return max(len(self.zeros), len(self.poles))

    @cached_property
    def is_complex(self) -> bool:
        return not self.is_paired

    def tables(self, points: Points) -> tuple[list[Array], Array]:
        tables, valid = super().tables(points)
        complex_roots = filter(np.iscomplexobj, tables)
        if self.is_paired and not all(map(is_conjugate_closed, complex_roots)):
            raise SweepError(
                f"{self.table}.zeros and {self.table}.poles come in conjugate pairs at all but a "
                "few points. Sweep the real and the complex plants apart."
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


@dataclass(frozen=True, eq=False)
class Matrices(Model):
    """A model in state space. Each matrix is listed row by row, and d has the shape `size`."""

    a: list[Expression]
    b: list[Expression]
    c: list[Expression]
    d: list[Expression]
    relative_degree: int = 0
    size: tuple[int, int] = derived()

    @property
    def channels(self) -> tuple[int, int]:
        return self.size

    @property
    def order(self) -> int:
        return len(self.b) // self.channels[1]

    def power_of(self, name: str) -> float:
        power = common_power(name, self.b) + common_power(name, self.c)
        d_follows = all(entry.is_zero for entry in self.d) or common_power(name, self.d) == power
        return power if d_follows and name not in names_in(*self.a) else np.nan

    def in_s(self, tables: list[Array]) -> InS:
        n, (outputs, inputs) = self.order, self.channels
        sizes = (n, n), (n, inputs), (outputs, n), (outputs, inputs)
        pairs = zip(tables, sizes, strict=True)
        return InS(StateSpace(*(table.reshape(len(table), *size) for table, size in pairs)))

    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        return InStateSpace(self.in_s(tables).system), 0
