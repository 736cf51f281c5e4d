"""From the tables that describe a loop to a checked Loop."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._control.feedback import Path
from ilcsweep._control.shifted_plant import ShiftedPlant
from ilcsweep._input.basis import read_basis_law
from ilcsweep._input.files import DataFiles
from ilcsweep._input.fitted_feedback import with_stable_cases
from ilcsweep._input.learning import FROM_A_MODEL, read_filter, read_law
from ilcsweep._input.machine import MachineReader
from ilcsweep._input.measured import Measured
from ilcsweep._input.records import Use
from ilcsweep._input.schedule import read_schedule
from ilcsweep._input.varying import Clock
from ilcsweep._problem.blocks.closed_loop import MOST_STATES, under_feedback
from ilcsweep._problem.blocks.model_laws import SHIFT, OptimalLaw
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.taps import TapBlock
from ilcsweep._problem.expressions.grid import (
    Points,
    Values,
    names_in,
    require,
    thinned,
    whole_range,
)
from ilcsweep._problem.expressions.parser import Scope
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.tables.fields import validate
from ilcsweep._problem.tables.learning import FilterTable, LearningTable, TrialTable

TABLES = ("plant", "controller", "model", "learning", "filter", "trial")
_POINTS_TRIED = 32
_PLANTS_TRIED = 256
_TIMES_TRIED = 17


def _learning(table: Any, scope: Scope, files: DataFiles) -> LearningTable:
    """Check the table [learning].

    Taps given as a list or a file are those of the powers 0, 1, 2, ...
    """
    taps = table.get("taps") if isinstance(table, Mapping) else None
    if isinstance(taps, Mapping) and "file" in taps:
        taps = files.signal(taps, "learning.taps")
        files.notes.keep("measured_taps", "learning taps", taps, "measured_tap")
    if isinstance(taps, list | tuple) or (isinstance(taps, np.ndarray) and taps.ndim):
        limits.require(len(taps), limits.TAP_POWER, "the number of learning.taps", "Use fewer.")
        table = {**table, "taps": dict(enumerate(taps))}
    return validate(LearningTable, table, "learning", scope)


def _lengths(trial: TrialTable, axes: Values) -> range:
    """Return the range of N over the sweep."""
    lengths = whole_range(trial.samples, axes, "trial.samples", 1, limits.SAMPLES)
    if trial.skip >= lengths[0]:
        raise SweepError(
            f"trial.skip is {trial.skip:,}, but must be below trial.samples, {lengths[0]:,}."
        )
    return lengths


def _require_matching_channels(
    plant: Scaled,
    model: Scaled | None,
    controller: Scaled | None,
    inject: Path | None,
    maps_input: bool,
) -> None:
    def has(system: Scaled) -> str:
        outputs, inputs = system.channels
        return f"{system.table} has {counted(inputs, 'input')} and {counted(outputs, 'output')}"

    outputs, inputs = plant.channels
    if model and model.channels != (outputs, inputs):
        raise SweepError(f"{has(model)}, but {has(plant)}. Give the model the plant's channels.")
    fitting = [(inputs, outputs), (1, 1)] if inputs == outputs else [(inputs, outputs)]
    if controller and controller.channels not in fitting:
        raise SweepError(
            f"{has(controller)}, but {has(plant)}. Give the controller an input for each "
            "of the plant's outputs and an output for each of its inputs, with a, b, c and d."
        )
    if inputs != outputs and inject != "reference" and not maps_input:
        raise SweepError(
            f'{has(plant)}, so its error has no map of its own. Set trial.map = "input".'
        )


def _require_no_algebraic_loop(plant: Scaled, controller: Scaled, axes: Values) -> None:
    points = Points.sample(axes, _POINTS_TRIED)
    shares = np.linspace(0, 1, _TIMES_TRIED if plant.varies else 1)
    at_once = [plant.frozen(share).at(points).answers_at_once() for share in shares]
    if plant.theta is None and (at_once & controller.at(points).answers_at_once()).any():
        raise SweepError(
            f"{plant.table} and controller both pass their input straight through, which makes "
            f"an algebraic loop that no machine can run. Add {plant.table}.delay, of one sample "
            "at least."
        )


def _require_some_law(loop: Loop, axes: Values) -> None:
    """Refuse a law that cannot be made from its model at any point, or is too large."""
    law, longest = loop.law, OptimalLaw.MOST_DENSE_ROWS // loop.inputs
    if isinstance(law, OptimalLaw) and law.is_dense and loop.longest > longest:
        raise SweepError(
            f"trial.samples is {loop.longest:,}, with any padding, but the optimal law on a "
            f"measured model is a dense matrix, for up to {longest:,} "
            'samples. Add fit = "auto" to the model.'
        )
    values, count = Points.sample(axes, _POINTS_TRIED)
    points = Points({**values, SHIFT: np.zeros(count, np.int64)}, count)
    if (
        not law.at(points).valid.any()
        and loop.closed(loop.model or loop.plant).at(points).valid.any()
    ):
        raise SweepError(
            f"learning.law cannot be made from {'model' if loop.model else 'plant'} at any point "
            "that was tried: a model that is zero cannot be inverted, and the weights must be "
            "positive. Check its gain and the law's numbers."
        )


def _plant_leads(loop: Loop, axes: Values) -> bool:
    """Say whether the shift exceeds the delay, at a sample of the sweep's plants."""
    if not (loop.is_known_in_time and (loop.shift or loop.nominal)):
        return False
    names = loop.plant.names | names_in(loop.shift)
    in_series = loop.controller if loop.inject == "reference" else None
    names |= in_series.names if in_series else set()
    sample = thinned({name: axes[name] for name in axes if name in names}, _PLANTS_TRIED)
    at = Points.mesh(sample, sample)
    plants = loop.plant.at(at)
    if loop.shift:  # which is measured from the start of the controller too, if u goes through it
        shift = at.whole(loop.shift) - (in_series.at(at).head().delay() if in_series else 0)
    else:
        shift = (loop.nominal or loop.plant).at(at).head().delay()
    return bool(ShiftedPlant.of(plants, shift).lead.any())


def read_loop(
    tables: Mapping[str, Any], axes: Values, scope: Scope, files: DataFiles, shows_input: bool
) -> Loop:
    """Check the tables that describe the loop, and make its blocks."""

    def optional(kind: Any, key: str) -> Any:
        return validate(kind, tables[key], key, scope) if key in tables else None

    notes, learning = files.notes, _learning(tables.get("learning", {}), scope, files)
    if learning.law == "basis" and isinstance(tables.get("trial"), Mapping):
        tables = {**tables, "trial": {"map": "input", **tables["trial"]}}
    q, trial = optional(FilterTable, "filter"), optional(TrialTable, "trial")
    has_feedback, lengths = "controller" in tables, _lengths(trial, axes) if trial else None
    shortest, samples = (lengths[0], lengths[-1]) if lengths else (None, None)
    clock = Clock.of(scope, trial.samples if trial else None)
    reader = MachineReader(tables, axes, scope, files, Use(samples, has_feedback), clock)
    _, given, plant = plant_as_given = reader.plant()
    model = nominal = controller = inject = None
    if given.shift:
        whole_range(given.shift, axes, "plant.shift", 0, limits.TAP_POWER)
    if given.dt and (has_feedback or (q and q.cutoff_hz)):
        require(given.dt, axes, "plant.dt", "positive", lambda dt: dt <= 0)
    if "model" in tables and learning.law in FROM_A_MODEL:
        model = reader.model(plant_as_given)
    elif "model" in tables:
        notes.warnings.append(f'[model] is not used, since learning.law is "{learning.law}".')
    if given.plausible and isinstance(plant.system, Measured):
        nominal = replace(plant, system=plant.system.along(""))
        if model is None and learning.law in FROM_A_MODEL:
            model = replace(nominal, table="model")
    if has_feedback:
        _, controller_table, controller = reader.controller(given.dt)
        inject = controller_table.inject
    maps_input = trial is not None and trial.map == "input"
    _require_matching_channels(plant, model, controller, inject, maps_input)
    if controller:
        plant = with_stable_cases(plant, controller, axes, notes)
        for system in filter(None, (plant, model)):
            if system.varies:
                what = f"the number of states of {system.table}, with its dead time,"
                remedy = "One that varies under feedback needs a longer sample time."
                limits.require(system.states, MOST_STATES, what, remedy)
            _require_no_algebraic_loop(system, controller, axes)
        if plant.theta is not None:
            notes.warnings.append(
                "the stability of the feedback loop cannot be checked from a frequency response. "
                "The maps mean nothing unless it is stable."
            )
    padding = None if trial is None or trial.padding.is_zero else trial.padding
    paddings = whole_range(padding, axes, "trial.padding", 0, limits.SAMPLES) if padding else [0]
    believed = under_feedback(model or plant, controller, inject)
    law = read_law(learning, believed, given.dt, axes, notes)
    loop = Loop(
        plant=plant,
        law=law,
        learning_gain=learning.gain,
        controller=controller,
        inject=inject,
        model=model,
        shift=given.shift,
        filter=read_filter(q, shortest, given.dt, axes, notes) if q else None,
        filters_memory=q is not None and q.on == "memory",
        length=trial.samples if trial else None,
        skip=trial.skip if trial else 0,
        padding=padding,
        maps_input=maps_input,
        schedule=None if learning.schedule is None else read_schedule(learning.schedule, scope),
        dt=given.dt,
        top=law.highest_power if isinstance(law, TapBlock) else 0,
        shows_input=shows_input,
        scope=scope,
        samples=samples,
        fewest_samples=shortest or 0,
        most_padding=paddings[-1],
        nominal=nominal,
    )
    if learning.law == "basis":
        loop = replace(
            loop, law=read_basis_law(learning, tables.get("tracking"), loop, axes, files)
        )
    if loop.uses_model:
        _require_some_law(loop.frozen(0), axes)
    return replace(loop, plant_leads=_plant_leads(loop.frozen(0), axes))
