"""Plants that come from data: one record, or several along an axis."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import StateSpace
from ilcsweep._data import frequency
from ilcsweep._data.notes import Notes
from ilcsweep._data.records import read_response
from ilcsweep._errors import SweepError
from ilcsweep._estimation.fit import Fit
from ilcsweep._model import factorise
from ilcsweep._model.family import Family
from ilcsweep._model.forms import FrequencyData, ImpulseResponses, Polynomials, Roots
from ilcsweep._model.part import Settings
from ilcsweep._model.systems import Systems
from ilcsweep._spec.grid import GridPoints, Values
from ilcsweep._spec.tables import PlantTable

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


def _stacked(rows: list[Array]) -> Array:
    """With zeros after the shorter ones."""
    table = np.zeros((len(rows), max(map(len, rows)), *rows[0].shape[1:]), np.result_type(*rows))
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


class _Measured(Family):
    def __init__(self, form: str, data: list[Array], choice: Choice) -> None:
        self.form, self.data, self.choice = form, data, choice
        self.names = self.discrete = frozenset([choice.axis] if choice.axis else [])

    def settings(self, key: str) -> Settings:
        for k, values in enumerate(self.data):
            yield f"{key}.{self.form}{f'[{k}]' if self.choice.axis else ''}", values.ravel()


class MeasuredInTime(_Measured):
    is_rational = False

    def __init__(self, form: str, responses: list[Array], choice: Choice) -> None:
        super().__init__(form, responses, choice)
        moving = [np.flatnonzero(h.reshape(len(h), -1).any(axis=1)) for h in responses]
        self.lags = np.array([own[0] for own in moving])
        self.kept = _stacked(
            [h[own[0] : own[-1] + 1] for h, own in zip(responses, moving, strict=True)]
        )
        self.lag, self.is_complex = int(self.lags.max()), np.iscomplexobj(self.kept)
        if self.kept.ndim > 2:
            self.channels = self.kept.shape[2], self.kept.shape[3]

    @property
    def order(self) -> int:
        return (self.kept.shape[1] - 1) * self.channels[1]

    def at(self, at: GridPoints) -> Systems:
        rows = self.choice.rows(at)
        h = self.kept[rows]
        form = Polynomials(h, np.ones((1, 1))) if h.ndim == 2 else ImpulseResponses(h)
        return Systems(
            form, self.lags[rows] + np.zeros(at.count, np.int64), np.ones(at.count, bool)
        )


class MeasuredInFrequency(_Measured):
    theta: Array
    is_rational, order = False, 0

    def __init__(self, theta: Array, responses: list[Array], choice: Choice) -> None:
        super().__init__("frequency_response", [np.append(one, theta) for one in responses], choice)
        self.theta = theta
        self.responses = np.array(responses)
        self.is_complex = bool(theta[0] < 0)

    def at(self, at: GridPoints) -> Systems:
        form = FrequencyData(self.theta[None], self.responses[self.choice.rows(at)])
        return Systems(form, np.zeros(at.count, np.int64), np.ones(at.count, bool))


@dataclass(frozen=True)
class _Factored:
    """gain z^-lag prod(1 - zeros/z) / prod(1 - poles/z)."""

    gain: complex
    lag: int
    zeros: Array
    poles: Array

    @classmethod
    def of(cls, fit: Fit, is_complex: bool) -> _Factored:
        n = len(fit.poles)
        parts = np.diag(fit.poles), np.ones((n, 1)), fit.residues[None], np.array([[fit.direct]])
        a, b, c, d = (part.astype(complex) for part in parts)
        if not is_complex:  # the sums and differences of conjugate states are real
            mirror, side = np.eye(n)[::-1], np.sign(fit.poles.imag)[:, None]
            mixing = np.where(
                side > 0,
                np.eye(n) + mirror,
                np.where(side < 0, 1j * (np.eye(n) - mirror), np.eye(n)),
            )
            back = np.linalg.inv(mixing)
            a, b, c, d = (mixing @ a @ back).real, (mixing @ b).real, (c @ back).real, d.real
        response = factorise.from_state_space(
            StateSpace(a[None], b[None], c[None], d[None]), fit.poles[None]
        )
        gain = response.num[0, 0] if is_complex else response.num[0, 0].real
        return cls(gain, fit.delay - int(response.power[0]), response.zeros[0], fit.poles)


class Fitted(_Measured):
    """Its settings are the data, since a fit's last digits differ from machine to machine."""

    def __init__(
        self,
        form: str,
        data: list[Array],
        models: list[_Factored],
        is_complex: bool,
        choice: Choice,
    ) -> None:
        super().__init__(form, data, choice)
        self.models, self.is_complex = models, is_complex
        self.lag = max(model.lag for model in models)

    @property
    def order(self) -> int:
        return max(len(model.poles) for model in self.models)

    def settings(self, key: str) -> Settings:
        yield from super().settings(key)
        yield f"{key}.fit (order, delay)", [(len(model.poles), model.lag) for model in self.models]

    def at(self, at: GridPoints) -> Systems:
        rows = self.choice.rows(at) + np.zeros(at.count, np.int64)
        zeros, poles = (
            _stacked([getattr(one, key) for one in self.models]) for key in ("zeros", "poles")
        )
        lags, gains = (
            np.array([getattr(one, key) for one in self.models]) for key in ("lag", "gain")
        )
        form = Roots(zeros[rows], poles[rows], self.is_complex)
        return Systems(form, lags[rows], np.ones(at.count, bool), gains[rows])


class _Reader:
    """Reads a table's records in turn, and keeps what it found in the notes."""

    def __init__(self, table: PlantTable, folder: Path, use: Use, notes: Notes) -> None:
        self.table, self.folder, self.use, self.notes = table, folder, use, notes
        self.order = table.fit if isinstance(table.fit, int) else None
        self.data: list[Array] = []
        self.thetas: list[Array] = []
        self.models: list[_Factored] = []
        self.prefix = ""

    def _keep(self, name: str, what: str, values: Any, dim: str = "sample") -> None:
        self.notes.keep(
            f"{self.prefix}_{name}", what, np.atleast_1d(values), f"{self.prefix}_{dim}"
        )

    def _keep_fit(self, fit: Fit, is_complex: bool) -> None:
        model = _Factored.of(fit, is_complex)
        self.models.append(model)
        self._keep("fit_zeros", "zeros of the fitted model", model.zeros, "fit_order")
        self._keep("fit_poles", "poles of the fitted model", model.poles, "fit_order")
        self._keep("fit_gain", "gain of the fitted model", model.gain, "fit_model")
        self._keep("fit_delay", "delay of the fitted model, in samples", model.lag, "fit_model")

    def in_frequency(self, source: Any) -> None:
        theta, response = frequency.read_frequency_response(
            self.table, source, self.folder, self.notes
        )
        self._keep("response", "frequency response", response)
        self._keep("theta", "radians a sample", theta)
        self.thetas.append(theta)
        self.data.append(np.append(response, theta) if self.table.fit else response)
        if self.table.fit:
            self._keep_fit(
                frequency.fitted(theta, response, self.order, self.table.KEY, self.notes),
                bool(theta[0] < 0),
            )

    def in_time(self, source: Any) -> None:
        table, notes = self.table, self.notes
        response = read_response(table, source, self.folder, notes)
        h = response.h
        if table.fit:
            fit = response.fitted(self.order, table.shift is None, notes)
            self._keep_fit(fit, np.iscomplexobj(h))
            response.draw("as read", h)
            response.draw("fit", fit.response(len(h)))
        elif h.ndim == 1:
            if table.shift is None or self.use.has_feedback:
                h = response.from_its_onset(notes)
            response.warn(None if table.dt else self.use.samples, notes)
            response.draw("as used", h)
        self.data.append(h)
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
        (reader.in_frequency if form == "frequency_response" else reader.in_time)(source)
    data, thetas = reader.data, reader.thetas
    if table.fit:
        is_complex = (
            any(theta[0] < 0 for theta in thetas) if thetas else any(map(np.iscomplexobj, data))
        )
        return Fitted(form, data, reader.models, is_complex, choice)
    if len({h.shape[1:] for h in data}) > 1 or not all(
        np.array_equal(one, thetas[0]) for one in thetas
    ):
        raise SweepError(
            f"the records in {table.KEY}.{form} differ in their channels or their frequencies. "
            f"Make them the same, or for frequencies add {table.KEY}.fit."
        )
    return (
        MeasuredInFrequency(thetas[0], data, choice)
        if thetas
        else MeasuredInTime(form, data, choice)
    )
