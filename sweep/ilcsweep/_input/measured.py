"""Plants that come from data: one record, or several along an axis."""

from __future__ import annotations

import copy
from typing import NamedTuple, Self

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import StateSpace
from ilcsweep._common.errors import SweepError
from ilcsweep._control import realise
from ilcsweep._control.forms import Form, FrequencyData, ImpulseResponses, InStateSpace, Roots
from ilcsweep._control.systems import Systems
from ilcsweep._input.estimation.basis import Model
from ilcsweep._input.estimation.excitation import Band
from ilcsweep._problem.blocks.family import Family
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints
from ilcsweep._problem.status import CORRECTED
from ilcsweep._problem.tables.plant import RECORD_AXIS

_SAME_RECORD = 1e-9


class Choice(NamedTuple):
    """The axis that picks a record, and its value for each. With one record there is no axis."""

    axis: str = ""
    values: tuple[float, ...] = ()

    def rows(self, at: GridPoints) -> Array:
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


class Measured(Family):
    """Plants that come from records.

    Each record has `count` plausible plants, the best estimate first, which lie along `axis` if
    there is one. `missing` has the frequency bands of which some record says nothing.
    """

    axis = ""
    count = 1
    missing: tuple[Band, ...] = ()
    #: Whether its data are not those that earlier releases made of the same records.
    is_corrected = False

    def __init__(self, form: str, data: list[Array], choice: Choice) -> None:
        self.form, self.data, self.choice = form, data, choice
        self.names = self.discrete = frozenset({choice.axis} - {""})

    def along(self, axis: str) -> Self:
        """Return these plants with the plausible ones along an axis, or with no axis only
        the best.
        """
        other = copy.copy(self)
        other.axis = axis
        other.names = other.discrete = frozenset({self.choice.axis, axis} - {""})
        return other

    def rows(self, at: GridPoints) -> Array:
        case = at.values[self.axis].astype(np.int64) if self.axis else 0
        return self.choice.rows(at) * self.count + case

    def settings(self, key: str) -> Settings:
        for k, values in enumerate(self.data):
            which = f"[{k}]" * bool(self.choice.axis) + CORRECTED * self.is_corrected
            yield f"{key}.{self.form}{which}", values.ravel()
        yield (
            f"{key}.record_axis",
            None if self.choice.axis in ("", RECORD_AXIS) else self.choice.axis,
        )
        yield f"{key}.plausible", self.count if self.axis else None


class MeasuredInTime(Measured):
    is_rational = False

    def __init__(
        self, form: str, plausible: list[list[Array]], above_noise: list[Array], choice: Choice
    ) -> None:
        """For each record, `plausible` has its responses, the best first, and `above_noise` marks
        the samples that stand out from its noise."""
        super().__init__(form, [own[0] for own in plausible], choice)
        self.count = max(map(len, plausible))
        lags, responses, masks = [], [], []
        for own, mask in zip(plausible, above_noise, strict=True):
            for k in range(self.count):
                h = own[k % len(own)]
                h = h.reshape(len(h), 1, 1) if h.ndim == 1 else h
                nonzero = np.flatnonzero(h.any(axis=(1, 2)))
                span = slice(nonzero[0], nonzero[-1] + 1)
                lags.append(span.start)
                responses.append(h[span])
                masks.append(mask.reshape(h.shape)[span])
        self.lags = np.array(lags)
        self.responses = ImpulseResponses(_stacked(responses), _stacked(masks))
        self.lag, self.is_complex = int(self.lags.max()), np.iscomplexobj(self.responses.h)
        self.channels = self.responses.h.shape[2], self.responses.h.shape[3]

    @property
    def order(self) -> int:
        return (self.responses.h.shape[1] - 1) * self.channels[1]

    def at(self, at: GridPoints) -> Systems:
        rows = self.rows(at)
        lags = self.lags[rows] + np.zeros(at.count, np.int64)
        return Systems(self.responses.take(rows), lags, np.ones(at.count, bool))


class MeasuredInFrequency(Measured):
    theta: Array
    is_rational = False
    order = 0

    def __init__(self, theta: Array, responses: list[Array], choice: Choice) -> None:
        super().__init__("frequency_response", [np.append(one, theta) for one in responses], choice)
        self.theta = theta
        self.responses = np.array(responses)
        self.is_complex = bool(theta[0] < 0)

    def at(self, at: GridPoints) -> Systems:
        form = FrequencyData(self.theta[None], self.responses[self.rows(at)])
        return Systems(form, np.zeros(at.count, np.int64), np.ones(at.count, bool))


def shared_delay(plant: list[Model]) -> int:
    """Return the least delay from any input to any output, in samples."""
    return min(min(model.delays) for model in plant)


def as_one_system(plant: list[Model]) -> tuple[StateSpace, Array]:
    """The models of the outputs as one system, less the delay that all share; and its poles."""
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


class Fitted(Measured):
    """Models that are fitted to records.

    The fingerprint has the data, since a fit's last digits differ from computer to computer.
    `plants` has, for each record and each plausible plant, the model of each output.
    """

    def __init__(
        self, form: str, data: list[Array], plants: list[list[list[Model]]], choice: Choice
    ) -> None:
        super().__init__(form, data, choice)
        self.count, every = len(plants[0]), [plant for own in plants for plant in own]
        self.lags = np.array([shared_delay(plant) for plant in every])
        self.is_complex = any(np.iscomplexobj(plant[0].matrix) for plant in every)
        self.channels = len(every[0]), len(every[0][0].delays)
        self.gains, self.parts = None, {}
        if self.channels == (1, 1):
            self.gains = np.array([plant[0].gains[0] for plant in every])
            self.parts["zeros"] = _stacked([plant[0].zeros[0] for plant in every])
            poles = [plant[0].poles for plant in every]
        else:
            systems, poles = zip(*map(as_one_system, every), strict=True)  # type: ignore[assignment]
            self.parts = {k: _stacked([getattr(one, k)[0] for one in systems]) for k in "abcd"}
        self.poles, self.orders = _stacked(poles), np.array([*map(len, poles)])

    def _in_use(self, values: Array) -> Array:
        return values if self.axis else values[:: self.count]

    @property
    def order(self) -> int:
        return int(self._in_use(self.orders).max())

    @property
    def lag(self) -> int:  # type: ignore[override]
        return int(self._in_use(self.lags).max())

    def settings(self, key: str) -> Settings:
        yield from super().settings(key)
        found = zip(
            self.orders[:: self.count].tolist(), self.lags[:: self.count].tolist(), strict=True
        )
        yield f"{key}.fit{CORRECTED}", f"(order, delay) {list(found)}"

    def at(self, at: GridPoints) -> Systems:
        rows, n = self.rows(at) + np.zeros(at.count, np.int64), self.order
        poles, parts = self.poles[rows, :n], {k: part[rows] for k, part in self.parts.items()}
        form: Form
        if self.gains is None:
            a, b, c, d = parts.values()
            form = InStateSpace(StateSpace(a[:, :n, :n], b[:, :n], c[..., :n], d), poles)
        else:
            form = Roots(parts["zeros"][:, :n], poles, self.is_complex)
        gains = None if self.gains is None else self.gains[rows]
        return Systems(form, self.lags[rows], np.ones(at.count, bool), gains)
