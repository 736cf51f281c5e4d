"""Fitting a model to a record or a frequency response, and saying how well it fits."""

from __future__ import annotations

import functools
import pickle
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._input.data.experiment import Experiment
from ilcsweep._input.estimation import uncertainty
from ilcsweep._input.estimation.basis import Model
from ilcsweep._input.estimation.data import Bins, EstimationData, Rows
from ilcsweep._input.estimation.delay import Delay
from ilcsweep._input.estimation.fit import Fit
from ilcsweep._input.estimation.noise import without_spikes
from ilcsweep._input.estimation.search import Search, searched
from ilcsweep._input.estimation.uncertainty import Estimate, Misfit
from ilcsweep._problem.notes import Notes

#: A longer record is shortened to this many rows for the fit.
_FITTED_ROWS = 16_384
#: At most this many rows are simulated for the picture.
_DRAWN_ROWS = 131_072
#: A misfit is poor only if it is above this.
_POOR = 0.025
#: It must also be this many times the misfit of the best order.
_WORSE = 1.5
_POOR_IN_FREQUENCY = 0.2
_CAUTION = 1.5


class Request(NamedTuple):
    """The order that is asked for, or None for the best, and the number of plausible plants."""

    order: int | None
    plants: int


class _Found(NamedTuple):
    """The result of a fit. `models` has the best first.

    If an order was given, `better` is the order and the misfit of the model that the search chose.
    """

    models: list[Model]
    misfit: Misfit
    delays: set[int]
    better: tuple[int, float] | None
    simulated: Array
    spikes: int


def _without_spikes(search: Search) -> tuple[Search, int]:
    """Take any spikes out of a record, by the errors of its fit.

    A step's were taken out when it was read.
    """
    data, residual = search.data, search.best.residual
    change = without_spikes(residual) - residual
    if not (isinstance(data, Rows) and data.is_driven and change.any()):
        return search, 0
    cleaned = replace(data, output=data.output + change)
    return Search(Fit(cleaned, search.best.structure)), int(np.count_nonzero(change))


def _search(
    whole: EstimationData, request: Request, clean: EstimationData | None, seed: int
) -> _Found:
    search, spikes = _without_spikes(searched(whole.shortened(_FITTED_ROWS)))
    data = fitted = search.data
    better, instruments = None, None
    clean = clean and clean.shortened(_FITTED_ROWS)
    if isinstance(clean, Rows) and uncertainty.follows_reference(search.best, clean):
        # Its structure may be that of the noise, which no short model whitened.
        assert isinstance(data, Rows)
        taps = clean.whitener()
        fitted, instruments = data.prefiltered(taps), clean.prefiltered(taps)
        search = searched(replace(instruments, caution=_CAUTION))
    if request.order not in (None, search.best.structure.order):
        structure = search.best.structure
        better = structure.order, Misfit.of(Fit(fitted, structure), data, False).whole
        search = Search(search.best, request.order)
    fits = [search.best, *search.rivals()]
    if instruments is not None:
        fits = [
            uncertainty.by_instruments(Fit(fitted, candidate.structure), instruments)
            for candidate in fits
        ]
    fit, estimates = fits[0], [Estimate.of(candidate, instruments) for candidate in fits]
    misfit = Misfit.of(fit, data, data.is_driven)
    if isinstance(whole, Rows):
        whole = replace(whole, output=whole.output[:_DRAWN_ROWS])
    return _Found(
        [fit.model, *uncertainty.plausible(estimates, request.plants - 1, seed)],
        misfit,
        {
            min(candidate.structure.delays)
            for candidate in fits
            if candidate.unknowns <= fit.unknowns
        },
        better,
        uncertainty.simulated(fit, whole, misfit.restarts),
        spikes,
    )


@functools.lru_cache(16)
def _remembered(arguments: bytes) -> _Found:
    """Keep the last few fits, since a program often passes one sweep to several functions."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1), np.errstate(all="ignore"):  # threads only slow such thin matrices
        return _search(*pickle.loads(arguments))


def _fit(
    data: EstimationData, request: Request, name: str, key: str, notes: Notes,
    clean: EstimationData | None = None, seed: int = 0,
) -> _Found:  # fmt: skip
    count = len(data.output) * (1 if data.is_in_time else 2)
    if count < (needed := (len(data.inputs) + 2) * (request.order or 1) + 8):
        raise SweepError(f"{key}.fit needs at least {needed} values, but {name} has {count}.")
    result = _remembered(pickle.dumps((data, request, clean, seed)))
    notes.facts.append(_description(result, name, data.is_real))
    misfit = result.misfit
    if result.better and misfit.whole > max(_POOR, _WORSE * result.better[1]):
        notes.warnings.append(
            f"the model fits {name} poorly, with a misfit of {misfit.whole:.1%}, where one of "
            f'order {result.better[0]} has {result.better[1]:.1%}. Set {key}.fit = "auto".'
        )
    elif not data.is_in_time and misfit.whole > _POOR_IN_FREQUENCY:
        notes.warnings.append(
            f"the model fits {name} poorly, with a misfit of {misfit.whole:.1%}. Look at it with "
            "--dry-run --draw."
        )
    return result


def _description(result: _Found, name: str, is_real: bool) -> str:
    model, misfit = result.models[0], result.misfit
    poles = model.poles[model.poles.imag >= 0] if is_real else model.poles
    listed = ", ".join(f"{p.real:.5g}" if p.imag == 0 else f"{p:.5g}" for p in poles)
    integrators = counted(int(np.count_nonzero(model.poles == 1)), "integrator")
    spikes = f", less {counted(result.spikes, 'lone spike')}" * bool(result.spikes)
    how = f" for {uncertainty.STRETCH} samples at a time, since it integrates a disturbance"
    held = "" if misfit.held_out is None else f" ({misfit.held_out:.2%} on rows held out)"
    noise = f"; its noise is coloured, and whitened leaves {misfit.whitened:.2%}"
    return (
        f"a model of order {len(model.poles)}{f', with {integrators},' * (1 in model.poles)} and a "
        f"delay of {counted(min(model.delays), 'sample')} is fitted to {name}"
        f"{spikes}. Simulated{how * misfit.restarts}, it "
        f"has a misfit of {misfit.whole:.2%}{held}{noise * misfit.is_coloured}; its poles are "
        f"{listed}"
    )


def in_frequency(
    theta: Array, response: Array, request: Request, key: str, notes: Notes
) -> list[list[Model]]:
    """Fit the frequency response that was read last. Returns one model for each plausible plant."""
    sketch = notes.sketches[-1]
    models = _fit(Bins(theta, response), request, sketch.name, key, notes).models
    sketch.curves["fit"] = sketch.raw[0], models[0].at(theta)
    return [[model] for model in models]


def in_time(
    record: Experiment, request: Request, sets_shift: bool, notes: Notes
) -> list[list[Model]]:
    """Fit a record in time. Returns, for each plausible plant, the model of each output."""
    each = []
    for k, sketch in enumerate(record.sketches):
        clean = None if record.references is None else record.rows(k, record.clean_inputs)
        rows = record.rows(k)
        result = _fit(rows, request, sketch.name, record.key, notes, clean, 100 * k)
        record.warn_if_unexplained(k, result.misfit.explained, notes)
        time = record.time[rows.past :][: len(result.simulated)]
        sketch.curves["fit"] = time, result.simulated + (record.baseline or 0)
        each.append(result)
    delay = min(min(of_output.models[0].delays) for of_output in each)
    if record.seen is not None:
        record.seen.mark_onset(delay)
    if sets_shift and len(each) == 1:
        _warn_of_the_delay(record, delay, each[0].delays, notes)
    return [list(models) for models in zip(*(of_output.models for of_output in each), strict=True)]


def _warn_of_the_delay(record: Experiment, best: int, others: set[int], notes: Notes) -> None:
    if record.seen is not None and (onset := record.seen.delay):
        earliest, latest = min(onset.earliest, *others), max(onset.latest, *others)
        record.seen.warn_if_uncertain(Delay(best, earliest, latest), notes)
    elif max(abs(other - best) for other in others) > 1:
        notes.warnings.append(
            f"the delay in {record.name} is uncertain: it is taken as {counted(best, 'sample')}, "
            f"but others fit as well. Set {record.key}.shift to the machine's own alignment."
        )
