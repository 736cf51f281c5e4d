"""Plants that come from data: one record, or several along an axis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import StateSpace
from ilcsweep._common.errors import SweepError
from ilcsweep._control import realise
from ilcsweep._control.forms import Form, FrequencyData, ImpulseResponses, InStateSpace, Roots
from ilcsweep._control.systems import Systems
from ilcsweep._input.estimation.basis import Model
from ilcsweep._input.estimation.excitation import Band
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.key import derived
from ilcsweep._problem.tables.plant import RECORD_AXIS

_SAME_RECORD = 1e-9


class Choice(NamedTuple):
    """The axis that picks a record, and its value for each. With one record there is no axis."""

    axis: str = ""
    values: tuple[float, ...] = ()

    def rows(self, at: Points) -> Array:
        if not self.axis:
            return np.zeros(1, np.int64)
        gaps = np.abs(at.values[self.axis][:, None] - self.values)
        if (bad := gaps.min(axis=1) > _SAME_RECORD * np.abs(self.values).max()).any():
            raise SweepError(
                f"{self.axis} is {at.values[self.axis][bad][0]:g}, but the records are at "
                f"{', '.join(f'{value:g}' for value in self.values)}. Pick one of those."
            )
        return gaps.argmin(axis=1)


def _stacked(parts: list[Array]) -> Array:
    """Stack arrays along a new first axis, padding the smaller ones with zeros."""
    table = np.zeros((len(parts), *np.max([x.shape for x in parts], 0)), np.result_type(*parts))
    for target, part in zip(table, parts, strict=True):
        target[tuple(map(slice, part.shape))] = part
    return table


@dataclass(frozen=True, eq=False)
class Measured(System):
    """Plants that come from records.

    `records` has the numbers that each record's plant rests on, by the key that names it. Each has
    `count` plausible plants, the best estimate first, which lie along `axis` if there is one. The
    `lags` are those of all the plants. `missing` has the frequency bands of which some record says
    nothing.
    """

    records: dict[str, Array]
    record_axis: str = RECORD_AXIS
    plausible: int = 0
    choice: Choice = derived()
    lags: Array = derived()
    missing: tuple[Band, ...] = derived()
    axis: str = derived("")

    @property
    def count(self) -> int:
        return len(self.lags) // len(self.records)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset({self.choice.axis, self.axis} - {""})

    @property
    def discrete_names(self) -> frozenset[str]:
        return self.names

    @property
    def is_rational(self) -> bool:
        return False

    @property
    def lag(self) -> int:
        return int(self._in_use(self.lags).max())

    def along(self, axis: str) -> Self:
        """Return the plausible plants along an axis, or with no axis only the best estimates."""
        return replace(self, axis=axis, plausible=self.count if axis else 0)

    def _in_use(self, values: Array) -> Array:
        return values if self.axis else values[:: self.count]

    def _rows(self, points: Points) -> Array:
        """Return the number of each point's plant, or a single one for all."""
        case = points.values[self.axis].astype(np.int64) if self.axis else 0
        return self.choice.rows(points) * self.count + case


@dataclass(frozen=True, eq=False)
class MeasuredInTime(Measured):
    """Impulse responses, each without the zeros at its ends."""

    responses: ImpulseResponses = derived()

    @classmethod
    def of(cls, plausible: list[list[Array]], above_noise: list[Array], **fields: Any) -> Self:
        """Stack the responses of some records.

        For each record, `plausible` has its responses, the best first, and `above_noise` marks the
        samples that stand out from its noise.
        """
        lags, responses, masks = [], [], []
        for of_record, mask in zip(plausible, above_noise, strict=True):
            for k in range(max(map(len, plausible))):
                h = of_record[k % len(of_record)]
                h = h.reshape(len(h), 1, 1) if h.ndim == 1 else h
                nonzero = np.flatnonzero(h.any(axis=(1, 2)))
                span = slice(nonzero[0], nonzero[-1] + 1)
                lags.append(span.start)
                responses.append(h[span])
                masks.append(mask.reshape(h.shape)[span])
        stacked = ImpulseResponses(_stacked(responses), _stacked(masks))
        return cls(**fields, lags=np.array(lags), responses=stacked)

    @cached_property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.responses.h)

    @property
    def channels(self) -> tuple[int, int]:
        return self.responses.h.shape[2], self.responses.h.shape[3]

    @property
    def order(self) -> int:
        return (self.responses.h.shape[1] - 1) * self.channels[1]

    def at(self, points: Points) -> Systems:
        rows = self._rows(points)
        lags = self.lags[rows] + np.zeros(points.count, np.int64)
        return Systems(self.responses.take(rows), lags, np.ones(points.count, bool))


@dataclass(frozen=True, eq=False)
class MeasuredInFrequency(Measured):
    """Frequency responses, (records, frequencies), which are known at no other frequency."""

    frequencies: Array = derived()
    responses: Array = derived()

    @cached_property
    def is_complex(self) -> bool:
        return bool(self.frequencies[0] < 0)

    @property
    def theta(self) -> Array:
        return self.frequencies

    @property
    def order(self) -> int:
        return 0

    def at(self, points: Points) -> Systems:
        form = FrequencyData(self.frequencies[None], self.responses[self._rows(points)])
        return Systems(form, np.zeros(points.count, np.int64), np.ones(points.count, bool))


def shared_delay(plant: list[Model]) -> int:
    """Return the least delay from any input to any output, in samples."""
    return min(min(model.delays) for model in plant)


def as_one_system(plant: list[Model]) -> tuple[StateSpace, Array]:
    """Return the models of the outputs as one system, less the delay that all share; and its
    poles."""
    systems, inputs = [], len(plant[0].delays)
    for model in plant:
        system = StateSpace.of_matrix(model.matrix.T[None], len(model.poles))
        lines = [
            realise.delay_line(np.array([delay - shared_delay(plant)])) for delay in model.delays
        ]
        systems.append(system @ realise.side_by_side(lines))
    each, spread = realise.side_by_side(systems), np.tile(np.eye(inputs), (len(plant), 1))
    poles = np.concatenate([model.poles for model in plant])
    system = realise.balanced(StateSpace(each.a, each.b @ spread, each.c, each.d @ spread))
    return system, np.pad(poles, (0, system.order - len(poles)))


@dataclass(frozen=True, eq=False)
class Fitted(Measured):
    """Models that are fitted to records.

    They are known by their data and by the order and delay of the `fit`, since its last digits
    differ from computer to computer. For one channel the `parts` are the "zeros" and the "gains",
    and for several "a", "b", "c" and "d". Each is padded to the highest of the `orders`.
    """

    fit: str = ""
    parts: dict[str, Array] = derived()
    poles: Array = derived()
    orders: Array = derived()
    has_complex_coefficients: bool = derived()

    @classmethod
    def of(cls, plants: list[list[list[Model]]], **fields: Any) -> Self:
        """Stack the models of some records.

        `plants` has, for each record and each plausible plant, the model of each output.
        """
        every = [plant for of_record in plants for plant in of_record]
        if len(every[0]) == len(every[0][0].delays) == 1:
            parts = {"gains": np.array([plant[0].gains[0] for plant in every])}
            parts["zeros"] = _stacked([plant[0].zeros[0] for plant in every])
            poles = [plant[0].poles for plant in every]
        else:
            systems, poles = zip(*map(as_one_system, every), strict=True)  # type: ignore[assignment]
            parts = {k: _stacked([getattr(system, k)[0] for system in systems]) for k in "abcd"}
        lags, orders = [*map(shared_delay, every)], [*map(len, poles)]
        of_best = list(zip(orders, lags, strict=True))[:: len(plants[0])]
        return cls(
            **fields,
            fit=f"(order, delay) {of_best}",
            lags=np.array(lags),
            parts=parts,
            poles=_stacked(poles),
            orders=np.array(orders),
            has_complex_coefficients=any(np.iscomplexobj(plant[0].matrix) for plant in every),
        )

    def taking(self, rows: Array) -> Self:
        """Return this family with the plants of those numbers in the place of its own."""
        parts = {name: part[rows] for name, part in self.parts.items()}
        taken = {name: getattr(self, name)[rows] for name in ("lags", "poles", "orders")}
        return replace(self, parts=parts, **taken)

    @cached_property
    def is_complex(self) -> bool:
        return self.has_complex_coefficients

    @property
    def is_rational(self) -> bool:
        return True

    @property
    def channels(self) -> tuple[int, int]:
        _, outputs, inputs = self.parts["d"].shape if "d" in self.parts else (0, 1, 1)
        return outputs, inputs

    @property
    def order(self) -> int:
        return int(self._in_use(self.orders).max())

    def at(self, points: Points) -> Systems:
        rows, n = self._rows(points) + np.zeros(points.count, np.int64), self.order
        poles, parts = self.poles[rows, :n], {k: part[rows] for k, part in self.parts.items()}
        form: Form
        if "zeros" in parts:
            form = Roots(parts["zeros"][:, :n], poles, self.is_complex)
        else:
            a, b, c, d = parts.values()
            form = InStateSpace(StateSpace(a[:, :n, :n], b[:, :n], c[..., :n], d), poles)
        return Systems(form, self.lags[rows], np.ones(points.count, bool), parts.get("gains"))
