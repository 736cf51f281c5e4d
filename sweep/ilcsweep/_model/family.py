"""What every kind of plant declares, and the models whose numbers are expressions of the axes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import StateSpace
from ilcsweep import _limits
from ilcsweep._errors import SweepError, counted
from ilcsweep._model import realise
from ilcsweep._model.forms import (
    Form,
    InStateSpace,
    Polynomials,
    Roots,
)
from ilcsweep._model.part import Settings
from ilcsweep._model.systems import Systems
from ilcsweep._spec.expressions import Expression
from ilcsweep._spec.factors import common_power
from ilcsweep._spec.grid import (
    TOO_LARGE,
    GridPoints,
    Values,
    any_complex,
    everywhere,
    finite,
    names_in,
    require,
)
from ilcsweep._spec.matrices import flat, shape_of
from ilcsweep._spec.tables import SystemTable

#: A pole in s whose real part is this small beside itself has been rounded off the imaginary axis.
_ON_AXIS = 1e-14
_WHOLE_SAMPLE = 1e-9  # a dead time this near a whole number of samples is one
#: Where to try whether a polynomial is real, and how far its phase may be from it.
_TRIED_AT, _REAL_PHASE = np.array([-2.3, 1.1, 3.7]), 1e-13


class Family(ABC):
    names: frozenset[str] = frozenset()
    is_complex: bool
    #: The sample time of a model in s; and the samples of delay that stand apart from the order.
    dt: Expression | None = None
    lag = 0
    #: (outputs, inputs).
    channels = (1, 1)
    #: Whether it has a state; and the axes that pick a record, and so have no values between.
    is_rational = True
    discrete: frozenset[str] = frozenset()
    #: Any frequencies at which alone it is known.
    theta: Array | None = None

    @property
    @abstractmethod
    def order(self) -> int:
        """The number of states, or for a measured response of samples."""

    @abstractmethod
    def at(self, at: GridPoints) -> Systems: ...

    @abstractmethod
    def settings(self, key: str) -> Settings: ...

    def power_of(self, name: str) -> float:
        """The k for which an axis does nothing but scale it by name^k; else NaN."""
        return np.nan

    def delayed(self, at: GridPoints, delay: Expression) -> Systems:
        return self.at(at).shifted(-at.whole(delay))


def require_same_sampling(table: SystemTable, dt: Expression | None, axes: Values) -> None:
    """`dt` is the plant's."""
    if dt is not None and table.dt is not None:
        _, (own, plants) = everywhere(axes, f"{table.KEY}.dt", table.dt, dt)
        if not np.allclose(own, plants, rtol=1e-9, atol=0):
            raise SweepError(
                f"{table.KEY}.dt is {table.dt}, but plant.dt is {dt}. Make them equal, by "
                f"sampling the {table.KEY} again if it is in z."
            )


def _from_first(expressions: Sequence[Expression]) -> list[Expression]:
    """Without leading zeros. Only an exact, constant 0 is one."""
    start = next((k for k, one in enumerate(expressions) if not one.is_zero), len(expressions) - 1)
    return list(expressions[start:])


def _conjugate_closed(roots: Array) -> bool:
    """Whether prod(x - roots) is real in every row."""
    scale = np.abs(roots).max(axis=1, initial=1e-300)[:, None, None]
    turns = np.angle(_TRIED_AT[:, None] - roots[:, None, :] / scale).sum(axis=2)
    return bool((np.abs(np.sin(turns)) < _REAL_PHASE).all())


@dataclass(frozen=True)
class Model(Family):
    """`parts` are lists of expressions, by key. A model in s has `dt`, and is sampled through a
    zero-order hold, or `by_tustin`."""

    parts: dict[str, list[Expression]]
    relative_degree: int = 0
    dt: Expression | None = None
    is_complex: bool = False
    by_tustin: bool = False
    key: str = "plant"
    channels: tuple[int, int] = (1, 1)

    @classmethod
    @abstractmethod
    def _read(cls, table: SystemTable, axes: Values) -> Model: ...

    @abstractmethod
    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        """The model, and the delay that stands apart from it."""

    @abstractmethod
    def _in_s(self, tables: list[Array]) -> tuple[StateSpace, Array | None]:
        """The model, and its poles if they are given."""

    @classmethod
    def of(cls, table: SystemTable, axes: Values, by_tustin: bool = False) -> Model:
        model = replace(cls._read(table, axes), by_tustin=by_tustin, key=table.KEY)
        if model.relative_degree < 0:
            raise SweepError(
                f"{table.KEY} is improper: it has {counted(-model.relative_degree, 'more zero')} "
                "than poles, so it would answer before it is driven. Coefficients go in descending "
                "powers; for a model in powers of 1/z, add zeros to the end of den."
            )
        if table.continuous and table.dt is not None:
            require(table.dt, axes, f"{table.KEY}.dt", "positive", lambda dt: dt <= 0)
            model = replace(model, dt=table.dt)
        return replace(model, is_complex=model._is_complex(axes))

    def _is_complex(self, axes: Values) -> bool:
        return any(map(any_complex, self.parts.values()))

    def _tables(self, at: GridPoints) -> tuple[list[Array], Array]:
        """The values of the parts, and at which points they are finite."""
        tables = [at.table(part) for part in self.parts.values()]
        return tables, finite(*tables)

    @property
    def names(self) -> frozenset[str]:  # type: ignore[override]
        return names_in(*(one for part in self.parts.values() for one in part), self.dt)

    def settings(self, key: str) -> Settings:
        yield from ((f"{key}.{name}", part) for name, part in self.parts.items())
        yield f"{key} (poles less zeros)", self.relative_degree or None
        yield f"{key}.dt", self.dt

    def at(self, at: GridPoints) -> Systems:
        if self.dt is not None:
            return self._sampled(at, at.column(self.dt), None)
        tables, valid = self._tables(at)
        form, lag = self._in_z(tables)
        return Systems(form, np.full(at.count, lag), valid)

    def delayed(self, at: GridPoints, delay: Expression) -> Systems:
        if self.dt is None:
            return super().delayed(at, delay)
        dt = at.column(self.dt)
        samples = np.nan_to_num(at.column(delay) / dt)
        whole = np.floor(samples + _WHOLE_SAMPLE).astype(np.int64)
        late = np.where(samples - whole > _WHOLE_SAMPLE, samples - whole, 0)
        return self._sampled(at, dt, late if late.any() else None).shifted(-whole)

    @np.errstate(all="ignore")
    def _sampled(self, at: GridPoints, dt: Array, late: Array | None) -> Systems:
        tables, valid = self._tables(at)
        valid = valid & (dt > 0) & (dt < TOO_LARGE)
        dt = np.where(valid, dt, 1)
        system, poles = self._in_s(tables)
        poles = np.linalg.eigvals(system.a) if poles is None else poles
        poles = np.where(np.abs(poles.real) < _ON_AXIS * np.abs(poles), 1j * poles.imag, poles)
        turn = poles * dt[:, None]
        if self.by_tustin:
            sampled, poles = realise.tustin(system, dt), (2 + turn) / (2 - turn)
        else:
            sampled, poles = realise.hold(system, dt, late), np.exp(turn)
        poles = np.pad(poles, ((0, 0), (0, sampled.order - system.order)))
        valid &= finite(sampled.a, sampled.b, poles)
        return Systems(InStateSpace(sampled, poles), np.zeros(at.count, np.int64), valid)


class TransferFunction(Model):
    @classmethod
    def _read(cls, table: SystemTable, axes: Values) -> Model:
        num, den = _from_first(table.num), _from_first(table.den)
        if den[0].is_zero:
            raise SweepError(f"{table.KEY}.den is all zeros. Give the denominator's coefficients.")
        relative_degree = len(den) - len(num)
        if not table.continuous:  # in powers of 1/z, trailing zeros are no terms at all
            num, den = (_from_first(part[::-1])[::-1] for part in (num, den))
        _limits.require(len(den) - 1, _limits.ORDER, f"the order of {table.KEY}.den", "Reduce it.")
        return cls({"num": num, "den": den}, relative_degree)

    @property
    def order(self) -> int:
        return max(map(len, self.parts.values())) - 1

    def power_of(self, name: str) -> float:
        return common_power(name, self.parts["num"]) - common_power(name, self.parts["den"])

    def _tables(self, at: GridPoints) -> tuple[list[Array], Array]:
        num, den = map(at.table, self.parts.values())
        with np.errstate(all="ignore"):
            num, den = num / den[:, :1], den / den[:, :1]
        valid = finite(num, den)
        den[:, 0] = 1
        return [num, den], valid

    @property
    def lag(self) -> int:  # type: ignore[override]
        return self.relative_degree if self.dt is None else 0

    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        return Polynomials(*tables), self.relative_degree

    def _in_s(self, tables: list[Array]) -> tuple[StateSpace, Array | None]:
        num, den = tables
        return realise.companion(np.pad(num, ((0, 0), (self.relative_degree, 0))), den), None


class ZerosAndPoles(Model):
    @classmethod
    def _read(cls, table: SystemTable, axes: Values) -> Model:
        return cls(
            {"zeros": table.zeros, "poles": table.poles}, len(table.poles) - len(table.zeros)
        )

    @property
    def order(self) -> int:
        return len(self.parts["poles"])

    def _is_complex(self, axes: Values) -> bool:
        return not all(map(_conjugate_closed, super()._tables(GridPoints.probes(axes))[0]))

    def _tables(self, at: GridPoints) -> tuple[list[Array], Array]:
        tables, valid = super()._tables(at)
        is_paired = all(_conjugate_closed(roots) for roots in tables if np.iscomplexobj(roots))
        if not (self.is_complex or is_paired):
            raise SweepError(
                f"{self.key}.zeros and {self.key}.poles come in conjugate pairs at all but a few "
                "points. Sweep the real and the complex plants apart."
            )
        return tables, valid

    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        return Roots(tables[0], tables[1], self.is_complex), 0

    def _in_s(self, tables: list[Array]) -> tuple[StateSpace, Array | None]:
        zeros, poles = tables
        return realise.cascade(zeros, poles, self.is_complex), poles


class Matrices(Model):
    @classmethod
    def _read(cls, table: SystemTable, axes: Values) -> Model:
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

    def _in_s(self, tables: list[Array]) -> tuple[StateSpace, Array | None]:
        n, (outputs, inputs) = self.order, self.channels
        shapes = (n, n), (n, inputs), (outputs, n), (outputs, inputs)
        parts = (one.reshape(len(one), *shape) for one, shape in zip(tables, shapes, strict=True))
        return StateSpace(*parts), None

    def _in_z(self, tables: list[Array]) -> tuple[Form, int]:
        return InStateSpace(self._in_s(tables)[0]), 0


MODELS: dict[str, type[Model]] = {"num": TransferFunction, "poles": ZerosAndPoles, "a": Matrices}
