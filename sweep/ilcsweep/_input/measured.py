"""Plants that come from data: one record, or several along an axis."""

from __future__ import annotations

import copy
import functools
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import StateSpace
from ilcsweep._common.errors import SweepError
from ilcsweep._control import realise
from ilcsweep._control.forms import Form, FrequencyData, ImpulseResponses, InStateSpace, Roots
from ilcsweep._control.systems import Systems
from ilcsweep._input.data import fitted, frequency
from ilcsweep._input.data.experiment import Experiment
from ilcsweep._input.data.records import read_record
from ilcsweep._input.estimation.basis import Model
from ilcsweep._input.estimation.excitation import Band
from ilcsweep._problem.blocks.family import Family
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints, Values
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.status import CORRECTED
from ilcsweep._problem.tables.plant import PlantTable

_DRAWN = 17  # plausible plants, where the sweep asks for none: enough to tell whether it should
_KEPT = 1000  # samples of a fitted response in the store, unless the trial is longer
_SAME_RECORD = 1e-9


class Use(NamedTuple):
    """What the loop asks of a record: its trial's length, and whether it is under feedback."""

    samples: int | None
    has_feedback: bool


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
    """With zeros after the smaller ones."""
    table = np.zeros((len(parts), *np.max([x.shape for x in parts], 0)), np.result_type(*parts))
    for target, part in zip(table, parts, strict=True):
        target[tuple(map(slice, part.shape))] = part
    return table


class Measured(Family):
    """Each record has `count` plausible plants, the best estimate first. They lie along any `axis`.
    `missing` has the bands of which some record says nothing."""

    axis, count = "", 1
    missing: tuple[Band, ...] = ()
    #: Whether its data are not those that earlier releases made of the same records.
    is_corrected = False

    def __init__(self, form: str, data: list[Array], choice: Choice) -> None:
        self.form, self.data, self.choice = form, data, choice
        self.names = self.discrete = frozenset({choice.axis} - {""})

    def along(self, axis: str) -> Self:
        """With no axis, only the best."""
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
    is_rational, order = False, 0

    def __init__(self, theta: Array, responses: list[Array], choice: Choice) -> None:
        super().__init__("frequency_response", [np.append(one, theta) for one in responses], choice)
        self.theta = theta
        self.responses = np.array(responses)
        self.is_complex = bool(theta[0] < 0)

    def at(self, at: GridPoints) -> Systems:
        form = FrequencyData(self.theta[None], self.responses[self.rows(at)])
        return Systems(form, np.zeros(at.count, np.int64), np.ones(at.count, bool))


def _delay(plant: list[Model]) -> int:
    return min(min(model.delays) for model in plant)


def _joined(plant: list[Model]) -> tuple[StateSpace, Array]:
    """The models of the outputs as one system, less the delay that all share; and its poles."""
    systems, inputs = [], len(plant[0].delays)
    for model in plant:
        system = StateSpace.of_matrix(model.matrix.T[None], len(model.poles))
        lines = [realise.delay_line(np.array([delay - _delay(plant)])) for delay in model.delays]
        systems.append(system @ realise.side_by_side(lines))
    each, spread = realise.side_by_side(systems), np.tile(np.eye(inputs), (len(plant), 1))
    poles = np.concatenate([model.poles for model in plant])
    system = realise.balanced(StateSpace(each.a, each.b @ spread, each.c, each.d @ spread))
    return system, np.pad(poles, (0, system.order - len(poles)))


class Fitted(Measured):
    """Its settings are the data, since a fit's last digits differ from machine to machine.
    `plants` has, for each record and each plausible plant, the model of each output."""

    def __init__(
        self, form: str, data: list[Array], plants: list[list[list[Model]]], choice: Choice
    ) -> None:
        super().__init__(form, data, choice)
        self.count, every = len(plants[0]), [plant for own in plants for plant in own]
        self.lags = np.array([_delay(plant) for plant in every])
        self.is_complex = any(np.iscomplexobj(plant[0].matrix) for plant in every)
        self.channels = len(every[0]), len(every[0][0].delays)
        self.gains, self.parts = None, {}
        if self.channels == (1, 1):
            self.gains = np.array([plant[0].gains[0] for plant in every])
            self.parts["zeros"] = _stacked([plant[0].zeros[0] for plant in every])
            poles = [plant[0].poles for plant in every]
        else:
            systems, poles = zip(*map(_joined, every), strict=True)  # type: ignore[assignment]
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


class _Reader:
    """Reads a table's records in turn, and keeps what it found in the notes."""

    def __init__(self, table: PlantTable, folder: Path, use: Use, notes: Notes) -> None:
        self.table, self.folder, self.use, self.notes = table, folder, use, notes
        order = table.fit if isinstance(table.fit, int) else None
        self.request = fitted.Request(order, table.plausible or _DRAWN)
        #: For each record: what its plant rests on; and its plausible responses, or models.
        self.data: list[Array] = []
        self.plausible: list[Any] = []
        self.above_noise: list[Array] = []
        self.thetas: list[Array] = []
        self.missing: set[Band] = set()
        self.prefix, self.is_corrected = "", False

    def _keep(self, name: str, what: str, values: Any, dim: str = "sample") -> None:
        self.notes.keep(
            f"{self.prefix}_{name}", what, np.atleast_1d(values), f"{self.prefix}_{dim}"
        )

    def _keep_fit(self, plausible: list[list[Model]]) -> None:
        self.plausible.append(plausible)
        model, *others = best = plausible[0]
        self._keep("fit_delay", "delay of the fitted model, in samples", _delay(best), "fit_model")
        if others or len(model.delays) > 1:
            matrix = _joined(best)[0].matrix().ravel()
            self._keep(
                "fit_matrix", "[[a, b], [c, d]] of the fitted model, by rows", matrix, "fit_entry"
            )
            return
        self._keep("fit_zeros", "zeros of the fitted model", model.zeros[0], "fit_order")
        self._keep("fit_poles", "poles of the fitted model", model.poles, "fit_order")
        self._keep("fit_gain", "gain of the fitted model", model.gains[0], "fit_model")

    def in_frequency(self, source: Any) -> None:
        table, notes = self.table, self.notes
        theta, response = frequency.read_frequency_response(table, source, self.folder, notes)
        self._keep("response", "frequency response", response)
        self._keep("theta", "radians a sample", theta)
        self.thetas.append(theta)
        self.data.append(np.append(response, theta) if table.fit else response)
        if table.fit:
            self._keep_fit(fitted.in_frequency(theta, response, self.request, table.KEY, notes))

    def _as_measured(self, record: Experiment) -> Array:
        table, notes = self.table, self.notes
        response = record.response(notes)
        h = response.h
        if h.ndim == 1:
            if table.shift is None or self.use.has_feedback:
                h = response.from_its_onset(notes)
            response.warn(None if table.dt else self.use.samples, notes)
            response.draw("as used", h)
        changes = () if response.changes is None else response.changes
        self.plausible.append([h, *(h + change * (h != 0) for change in changes)])
        self.above_noise.append(response.above_noise)
        self.data.append(h)
        return h

    def _as_fitted(self, record: Experiment) -> Array:
        plausible = fitted.in_time(record, self.request, self.table.shift is None, self.notes)
        self._keep_fit(plausible)
        if record.seen is not None:
            self.data.append(record.seen.h)
            return record.seen.h
        signals = record.inputs, record.outputs, record.references
        self.data.append(np.vstack([one for one in signals if one is not None]))
        samples = _delay(plausible[0]) + max(self.use.samples or 0, _KEPT)
        h = np.stack([model.response(samples) for model in plausible[0]], axis=1)
        return h[:, 0, 0] if h[0].size == 1 else h

    def earlier_readings(self, source: Any) -> list[Array]:
        """Return a record's response as early releases read it: with its spikes, unfitted, and
        with or without the noise before its onset."""
        notes = Notes()
        response = read_record(self.table, source, self.folder, notes, True).response(notes)
        return [response.h, response.from_its_onset(notes)] if response.h.ndim == 1 else []

    def in_time(self, source: Any) -> None:
        record = read_record(self.table, source, self.folder, self.notes)
        self.missing.update(record.missing)
        self.is_corrected |= bool(record.spikes or (self.table.fit and record.seen is None))
        if record.has_feedback and record.references is None:
            key = self.table.KEY
            self.notes.warnings.append(
                f"{record.name} seems to have been taken under feedback, which can bias the plant. "
                f"Name its reference with {key}.reference_column"
                + ("." if self.table.fit else f', and set {key}.fit = "auto".')
            )
        h = self._as_fitted(record) if self.table.fit else self._as_measured(record)
        if h.ndim == 1:
            self._keep("response", "unit-sample response", h)
        for k, j in np.ndindex(h.shape[1:]) if h.ndim > 1 else ():
            self._keep(
                f"response_{k}_{j}", f"unit-sample response of output {k} to input {j}", h[:, k, j]
            )


def read_measured(table: PlantTable, axes: Values, folder: Path, use: Use, notes: Notes) -> Family:
    reader = _Reader(table, folder, use, notes)
    given = getattr(table, table.form)
    form = table.form
    choice = Choice(table.record_axis, tuple(given)) if isinstance(given, dict) else Choice()
    choice.rows(GridPoints.mesh(axes, [choice.axis]))
    prefix = "measured" if table.KEY == "plant" else f"measured_{table.KEY}"
    for k, source in enumerate(given.values() if choice.axis else [given]):
        reader.prefix = f"{prefix}_record_{k}" if choice.axis else prefix
        if form == "frequency_response":
            reader.in_frequency(source)
        else:
            reader.in_time(source)
            key = f"{table.KEY}.{form}" + f"[{k}]" * bool(choice.axis)
            read = functools.partial(reader.earlier_readings, source)
            notes.earlier_readings[key] = f"{reader.prefix}_response", read
    data, thetas = reader.data, reader.thetas
    is_alike = table.fit or all(np.array_equal(one, thetas[0]) for one in thetas)
    if not is_alike or (form == "impulse_response" and len({h.shape[1:] for h in data}) > 1):
        raise SweepError(
            f"the records in {table.KEY}.{form} differ in their channels or their frequencies. "
            f"Make them the same, or for frequencies add {table.KEY}.fit."
        )
    family: Measured
    if table.fit:
        family = Fitted(form, data, reader.plausible, choice)
    elif thetas:
        family = MeasuredInFrequency(thetas[0], data, choice)
    else:
        family = MeasuredInTime(form, reader.plausible, reader.above_noise, choice)
    family.missing, family.is_corrected = tuple(sorted(reader.missing)), reader.is_corrected
    return family.along(CASE) if table.plausible else family
