"""Fitting a model to a record or a frequency response, and saying how well it fits."""

from __future__ import annotations

import functools
import hashlib
import pickle
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ilckernels import cache, clock
from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError, counted, named_frequency
from ilcsweep._input.data.experiment import LITTLE, Experiment
from ilcsweep._input.data.fit_in_words import description
from ilcsweep._input.estimation import uncertainty
from ilcsweep._input.estimation.basis import Model
from ilcsweep._input.estimation.data import Bins, EstimationData, Rows
from ilcsweep._input.estimation.delay import Delay
from ilcsweep._input.estimation.fit import Fit
from ilcsweep._input.estimation.flaws import spikes_in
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
#: Points that a model misses by this much, in the logarithm, may be more than scatter.
_FAR_OFF = 0.7
_CAUTION = 1.5
#: A model cannot follow its record if its simulation is off by this share, and its prediction of
#: each next sample is off by the share that follows.
_POOR_SIMULATION = 0.5
_POOR_PREDICTION = 0.25
#: A model whose own error is below this share is sound, however noisy its record.
_SMALL_ERROR = 0.05
#: With a misfit above this, nothing vouches for a model below its input's band.
_NOT_CLEAN = 0.05
#: At least so many plausible plants are drawn, so that asking for them costs no new fit.
_FEWEST_DRAWN = 32


class Request(NamedTuple):
    """The order that is asked for, or None for the best; the number of plausible plants; and the
    sample time and the trial's length, where they are known."""

    order: int | None
    plants: int
    dt: float | None
    samples: int | None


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


def _without_spikes(data: EstimationData) -> tuple[Search, int]:
    """Search a record with any spikes taken out, and count those.

    They are told by the errors of a first fit. A model could bend to those of a step, so there they
    are taken out even before.
    """
    if not isinstance(data, Rows):
        return searched(data), 0
    is_step = not data.is_driven and data.inputs[:, -1].any()
    guessed = spikes_in(data.output) * is_step
    search = searched(replace(data, output=data.output - guessed))
    spikes = spikes_in(search.best.residual + guessed) * (is_step or data.is_driven)
    if spikes.any() or guessed.any():
        search = Search(Fit(replace(data, output=data.output - spikes), search.best.structure))
    return search, int(np.count_nonzero(spikes))


def _search(
    whole: EstimationData, order: int | None, plants: int, clean: EstimationData | None, seed: int
) -> _Found:
    search, spikes = _without_spikes(whole.shortened(_FITTED_ROWS))
    data = fitted = search.data
    better, instruments = None, None
    clean = clean and clean.shortened(_FITTED_ROWS)
    if isinstance(clean, Rows) and uncertainty.follows_reference(search.best, clean):
        # Its structure may be that of the noise, which no short model whitened.
        assert isinstance(data, Rows)
        taps = clean.whitener()
        fitted, instruments = data.prefiltered(taps), clean.prefiltered(taps)
        search = searched(replace(instruments, caution=_CAUTION))
    if order not in (None, search.best.structure.order):
        structure = search.best.structure
        better = structure.order, Misfit.of(Fit(fitted, structure), data, False).whole
        search = Search(search.best, order)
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
        [fit.model, *uncertainty.plausible(estimates, plants - 1, seed)],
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


@functools.cache
def _estimator() -> str:
    """Return what tells this estimator from any other."""
    paths = Path(__file__), *sorted(Path(uncertainty.__file__).parent.glob("*.py"))
    sources = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    return f"fit by {sources}, NumPy {version('numpy')} and SciPy {version('scipy')}"


def _remembered(arguments: bytes, name: str) -> _Found:
    """Search, unless the cache has the fit of the same numbers by the same estimator."""

    def search(is_kept: bool) -> bytes:
        from threadpoolctl import threadpool_limits

        later = "; later commands will find it in the cache" * is_kept
        clock.announce(f"fitting a model to {name}{later}")
        with threadpool_limits(1), np.errstate(all="ignore"):  # threads only slow thin matrices
            return pickle.dumps(_search(*pickle.loads(arguments)))

    recipe = f"{_estimator()} of {hashlib.sha256(arguments).hexdigest()}"
    return pickle.loads(cache.kept(recipe, search))


def _fit(
    data: EstimationData, request: Request, name: str, key: str, notes: Notes,
    clean: EstimationData | None = None, seed: int = 0,
) -> _Found:  # fmt: skip
    count = len(data.output) * (1 if data.is_in_time else 2)
    if count < (needed := (len(data.inputs) + 2) * (request.order or 1) + 8):
        raise SweepError(f"{key}.fit needs at least {needed} values, but {name} has {count}.")
    arguments = data, request.order, max(request.plants, _FEWEST_DRAWN), clean, seed
    result = _remembered(pickle.dumps(arguments), name)
    result, misfit = result._replace(models=result.models[: request.plants]), result.misfit
    model = result.models[0]
    notes.facts += description(model, misfit, result.spikes, name, data.is_real, request.dt)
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


def _warn_if_unsound(
    record: Experiment, output: int, misfit: Misfit, request: Request, notes: Notes
) -> None:
    name, key = record.sketches[output].name, record.key
    is_lost = misfit.whole > _POOR_SIMULATION and (
        misfit.whitened > _POOR_PREDICTION or misfit.whole > 1
    )
    is_vouched_for = record.is_driven_from_outside and misfit.of_model < _SMALL_ERROR
    if is_lost and not is_vouched_for and misfit.explained >= LITTLE:
        remedy = f"name its reference with {key}.reference_column, or " * (
            record.references is None
        )
        notes.warnings.append(
            f"the model cannot follow {name}: its misfit is {misfit.whole:.0%}. A drift or "
            f"feedback may have misled the fit. Look at it with --dry-run --draw; {remedy}record "
            "with a stronger input."
        )
    record.warn_if_unexplained(output, misfit.explained, notes)
    is_seen = record.lowest * (request.samples or np.inf) > np.pi
    if is_seen and misfit.whole > _NOT_CLEAN:
        notes.warnings.append(
            f"the input of {name} has no power below {named_frequency(record.lowest, request.dt)}, "
            f"though a trial has, and with a misfit of {misfit.whole:.0%} the model is a guess "
            "there. Record with an input that reaches lower."
        )


def in_frequency(
    theta: Array, response: Array, coherence: Array | None, request: Request, key: str, notes: Notes
) -> list[list[Model]]:
    """Fit the frequency response that was read last. Returns one model for each plausible plant."""
    sketch = notes.sketches[-1]
    bins = Bins(theta, response, coherence)
    if count := int(np.count_nonzero(bins.scatter > 2)):
        evidence = "scatter" if coherence is None else "coherence"
        notes.facts.append(
            f"by their {evidence}, {counted(count, 'point')} of {sketch.name} count for less than "
            "half in the fit"
        )
    models = _fit(bins, request, sketch.name, key, notes).models
    scatters = bins.scatter > 1
    misses = np.abs(np.log(models[0].at(bins.theta[scatters]) / bins.output[scatters]))
    if coherence is None and misses.max(initial=0) > _FAR_OFF:
        notes.warnings.append(
            f"the model misses the lowest points of {sketch.name} by up to a factor of "
            f"{np.exp(misses.max()):.2g}, and takes that for scatter. If they show a resonance, "
            "measure it in finer steps, or save the coherence too."
        )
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
        _warn_if_unsound(record, k, result.misfit, request, notes)
        time = record.time[rows.past :][: len(result.simulated)]
        sketch.curves["fit"] = time, result.simulated + (record.baseline or 0)
        each.append(result)
    delay = min(min(of_output.models[0].delays) for of_output in each)
    if record.seen is not None:
        record.seen.mark_onset(delay)
    if sets_shift and len(each) == 1:
        _warn_of_the_delay(record, each[0], notes)
    return [list(models) for models in zip(*(of_output.models for of_output in each), strict=True)]


def _warn_of_the_delay(record: Experiment, found: _Found, notes: Notes) -> None:
    best, others = min(found.models[0].delays), found.delays
    # Any spikes that only the fit took out may have passed for the onset.
    if record.seen is not None and not found.spikes and (onset := record.seen.delay):
        earliest, latest = min(onset.earliest, *others), max(onset.latest, *others)
        record.seen.warn_if_uncertain(Delay(best, earliest, latest), notes)
    elif max(abs(other - best) for other in others) > 1:
        notes.warnings.append(
            f"the delay in {record.name} is uncertain: it is taken as {counted(best, 'sample')}, "
            f"but others fit as well. Set {record.key}.shift to the machine's own alignment."
        )
