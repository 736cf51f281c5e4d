"""Reading the records of a [plant] or [model] table into a family of measured plants."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._input.data import fitted, frequency
from ilcsweep._input.data.experiment import Experiment
from ilcsweep._input.data.records import read_record
from ilcsweep._input.data.timing import sample_time
from ilcsweep._input.estimation.basis import Model
from ilcsweep._input.estimation.excitation import Band
from ilcsweep._input.measured import (
    Choice,
    Fitted,
    Measured,
    MeasuredInFrequency,
    MeasuredInTime,
    as_one_system,
    shared_delay,
)
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.notes import Notes
from ilcsweep._problem.tables.plant import RECORD_AXIS, PlantTable

_DRAWN = 17  # plausible plants, where the sweep asks for none: enough to tell whether it should
_KEPT = 1000  # samples of a fitted response in the store, unless the trial is longer


class Use(NamedTuple):
    """What the reading of a record depends on: the trial's length, and whether there is
    feedback.
    """

    samples: int | None
    has_feedback: bool


class _Reader:
    """Reads a table's records in turn, and keeps what it found in the notes."""

    def __init__(self, table: PlantTable, folder: Path, use: Use, notes: Notes) -> None:
        self.table, self.folder, self.use, self.notes = table, folder, use, notes
        order = table.fit if isinstance(table.fit, int) else None
        self.request = fitted.Request(
            order, table.plausible or _DRAWN, sample_time(table), use.samples
        )
        #: For each record: what its plant rests on; and its plausible responses, or models.
        self.data: list[Array] = []
        self.plausible: list[Any] = []
        self.above_noise: list[Array] = []
        self.thetas: list[Array] = []
        self.missing: set[Band] = set()
        self.prefix = ""

    def _keep(self, name: str, what: str, values: Any, dim: str = "sample") -> None:
        self.notes.keep(
            f"{self.prefix}_{name}", what, np.atleast_1d(values), f"{self.prefix}_{dim}"
        )

    def _keep_fit(self, plausible: list[list[Model]]) -> None:
        self.plausible.append(plausible)
        model, *others = best = plausible[0]
        self._keep(
            "fit_delay", "delay of the fitted model, in samples", shared_delay(best), "fit_model"
        )
        if others or len(model.delays) > 1:
            matrix = as_one_system(best)[0].matrix().ravel()
            self._keep(
                "fit_matrix", "[[a, b], [c, d]] of the fitted model, by rows", matrix, "fit_entry"
            )
            return
        self._keep("fit_zeros", "zeros of the fitted model", model.zeros[0], "fit_order")
        self._keep("fit_poles", "poles of the fitted model", model.poles, "fit_order")
        self._keep("fit_gain", "gain of the fitted model", model.gains[0], "fit_model")

    def in_frequency(self, source: Any) -> None:
        table, notes = self.table, self.notes
        theta, response, coherence = frequency.read_frequency_response(
            table, source, self.folder, notes
        )
        self._keep("response", "frequency response", response)
        self._keep("theta", "radians a sample", theta)
        self.thetas.append(theta)
        self.data.append(np.append(response, theta))
        if table.fit:
            self._keep_fit(
                fitted.in_frequency(theta, response, coherence, self.request, table.KEY, notes)
            )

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
        self.data.append(np.vstack([signal for signal in signals if signal is not None]))
        samples = shared_delay(plausible[0]) + max(self.use.samples or 0, _KEPT)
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
        record.warn_of_slow_sensors(self.notes)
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


def read_measured(table: PlantTable, folder: Path, use: Use, notes: Notes) -> Measured:
    reader = _Reader(table, folder, use, notes)
    given = getattr(table, table.form)
    form = table.form
    choice = Choice(table.record_axis, tuple(given)) if isinstance(given, dict) else Choice()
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
    is_alike = table.fit or all(np.array_equal(theta, thetas[0]) for theta in thetas)
    if not is_alike or (form == "impulse_response" and len({h.shape[1:] for h in data}) > 1):
        raise SweepError(
            f"the records in {table.KEY}.{form} differ in their channels or their frequencies. "
            f"Make them the same, or for frequencies add {table.KEY}.fit."
        )
    names = (form + f"[{k}]" * bool(choice.axis) for k in range(len(data)))
    fields: dict[str, Any] = {
        "records": {name: values.ravel() for name, values in zip(names, data, strict=True)},
        "record_axis": choice.axis or RECORD_AXIS,
        "choice": choice,
        "missing": tuple(sorted(reader.missing)),
    }
    plants: Measured
    if table.fit:
        plants = Fitted.of(reader.plausible, **fields)
    elif thetas:
        responses, lags = np.array(data)[:, : len(thetas[0])], np.zeros(len(data), np.int64)
        plants = MeasuredInFrequency(
            **fields, lags=lags, frequencies=thetas[0], responses=responses
        )
    else:
        plants = MeasuredInTime.of(reader.plausible, reader.above_noise, **fields)
    delays = plants.lags[:: plants.count]
    if table.KEY == "plant" and table.shift is None and table.delay.is_zero and np.ptp(delays):
        notes.warnings.append(
            f"the records of plant have delays of {', '.join(map(str, delays))} samples, and each "
            "is aligned by its own, as one machine cannot be. Set plant.shift = "
            f"{delays.min()}, or to the machine's own alignment."
        )
    return plants.along(CASE) if table.plausible else plants
