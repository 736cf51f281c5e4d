"""From the tables that describe a loop to a checked Loop."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, counted
from ilcsweep._control.shifted_plant import ShiftedPlant
from ilcsweep._input.files import DataFiles
from ilcsweep._input.machine import MachineReader
from ilcsweep._input.measured import Measured
from ilcsweep._input.model_uncertainty import doubts_about_record
from ilcsweep._input.records import Use
from ilcsweep._problem.blocks.controller import Controller
from ilcsweep._problem.blocks.filters import read_filter
from ilcsweep._problem.blocks.laws import FROM_A_MODEL, LAWS
from ilcsweep._problem.blocks.laws.base import ModelInfo
from ilcsweep._problem.blocks.system_spec import SystemSpec
from ilcsweep._problem.expressions.grid import (
    GridPoints,
    Values,
    names_in,
    require,
    thinned,
    whole_range,
)
from ilcsweep._problem.expressions.parser import Expression, Scope
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.tables.fields import validate
from ilcsweep._problem.tables.learning import FilterTable, LearningTable, TrialTable

TABLES = ("plant", "controller", "model", "learning", "filter", "trial")
_PROBES = 16
_PLANTS_TRIED = 256


def _learning(table: Any, scope: Scope, files: DataFiles) -> LearningTable:
    """Taps given as a list or a file are those of the powers 0, 1, 2, ..."""
    taps = table.get("taps") if isinstance(table, Mapping) else None
    if isinstance(taps, Mapping) and "file" in taps:
        taps = files.signal(taps, "learning.taps")
        files.notes.keep("measured_taps", "learning taps", taps, "measured_tap")
    if isinstance(taps, list | tuple) or (isinstance(taps, np.ndarray) and taps.ndim):
        limits.require(len(taps), limits.TAP_POWER, "the number of learning.taps", "Use fewer.")
        table = {**table, "taps": dict(enumerate(taps))}
    return validate(LearningTable, table, "learning", scope)


def _model_info(
    model: SystemSpec, controller: Controller | None, samples: int | None, dt: Expression | None
) -> ModelInfo:
    is_rational = model.family.is_rational and (not controller or controller.in_state_space(model))
    is_complex = model.is_complex or (controller is not None and controller.spec.is_complex)
    return ModelInfo(is_rational, is_complex, samples, dt, *_learned_channels(model, controller))


def _learned_channels(plant: SystemSpec, controller: Controller | None) -> tuple[int, int]:
    """The outputs and the inputs of P."""
    outputs, inputs = plant.family.channels
    return outputs, outputs if controller and controller.inject == "reference" else inputs


def _require_fitting_channels(
    plant: SystemSpec, model: SystemSpec | None, controller: Controller | None, maps_input: bool
) -> None:
    def has(spec: SystemSpec) -> str:
        outputs, inputs = spec.family.channels
        return f"{spec.key} has {counted(inputs, 'input')} and {counted(outputs, 'output')}"

    outputs, inputs = plant.family.channels
    if model and model.family.channels != (outputs, inputs):
        raise SweepError(f"{has(model)}, but {has(plant)}. Give the model the plant's channels.")
    fitting = [(inputs, outputs), (1, 1)] if inputs == outputs else [(inputs, outputs)]
    if controller and controller.spec.family.channels not in fitting:
        raise SweepError(
            f"{has(controller.spec)}, but {has(plant)}. Give the controller an input for each "
            "of the plant's outputs and an output for each of its inputs, with a, b, c and d."
        )
    if len(set(_learned_channels(plant, controller))) > 1 and not maps_input:
        raise SweepError(
            f'{has(plant)}, so its error has no map of its own. Set trial.map = "input".'
        )


def _require_some_law(loop: Loop, axes: Values) -> None:
    at = GridPoints.probes(axes, _PROBES)
    model = loop.process(loop.model or loop.plant, at).learned
    if model.valid.any() and not loop.law.at(at, model).operator.valid.any():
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
    controller = loop.controller
    in_series = controller.spec if controller and controller.inject == "reference" else None
    names |= in_series.names if in_series else set()
    sample = thinned({name: axes[name] for name in axes if name in names}, _PLANTS_TRIED)
    at = GridPoints.mesh(sample, sample)
    plants = loop.plant.at(at)
    if loop.shift:  # which is measured from the start of the controller too, if u goes through it
        shift = at.whole(loop.shift) - (in_series.at(at).head().delay() if in_series else 0)
    else:
        shift = (loop.nominal or loop.plant).at(at).head().delay()
    return bool(ShiftedPlant.of(plants, shift).lead.any())


def read_loop(
    tables: Mapping[str, Any],
    axes: Values,
    scope: Scope,
    files: DataFiles,
    shows_input: bool,
) -> Loop:
    def optional(kind: Any, key: str) -> Any:
        return validate(kind, tables[key], key, scope) if key in tables else None

    notes, learning = files.notes, _learning(tables.get("learning", {}), scope, files)
    q, trial = optional(FilterTable, "filter"), optional(TrialTable, "trial")
    feedback, samples = "controller" in tables, trial and trial.samples
    reader = MachineReader(tables, axes, scope, files, Use(samples, feedback))
    _, given, plant = system = reader.plant()
    model, controller, maps_input = None, None, trial is not None and trial.map == "input"
    if given.shift:
        whole_range(given.shift, axes, "plant.shift", 0, limits.TAP_POWER)
    if given.dt and (feedback or (q and q.cutoff_hz)):
        require(given.dt, axes, "plant.dt", "positive", lambda dt: dt <= 0)
    if "model" in tables and learning.law in FROM_A_MODEL:
        model = reader.model(system)
    elif "model" in tables:
        notes.warnings.append(f'[model] is not used, since learning.law is "{learning.law}".')
    nominal = None
    if given.plausible and isinstance(plant.family, Measured):
        nominal = replace(plant, family=plant.family.along(""))
        if model is None and learning.law in FROM_A_MODEL:
            model = replace(nominal, key="model")
    if feedback:
        controller = reader.controller(given.dt)
    _require_fitting_channels(plant, model, controller, maps_input)
    if controller:
        for spec in filter(None, (plant, model)):
            controller.require_delay(spec, axes)
        if plant.family.theta is not None:
            notes.warnings.append(
                "the stability of the feedback loop cannot be checked from a frequency response. "
                "The maps mean nothing unless it is stable."
            )
    padding = None if trial is None or trial.padding.is_zero else trial.padding
    most = whole_range(padding, axes, "trial.padding", 0, limits.SAMPLES)[-1] if padding else 0
    info = _model_info(model or plant, controller, samples and samples + 2 * most, given.dt)
    law = LAWS[learning.law](learning, info, axes)
    loop = Loop(
        plant=plant,
        controller=controller,
        model=model,
        shift=given.shift,
        dt=given.dt,
        law=law,
        learning_gain=learning.gain,
        top=law.top,
        filter=read_filter(q, axes, samples, given.dt) if q else None,
        filters_memory=q is not None and q.on == "memory",
        samples=samples,
        skip=trial.skip if trial else 0,
        maps_input=maps_input,
        shows_input=shows_input,
        scope=scope,
        inputs=info.inputs,
        outputs=info.outputs,
        padding=padding,
        most_padding=most,
        nominal=nominal,
    )
    notes.warnings += [text for part in loop.parts for text in part.warnings]
    if law.uses_model:
        _require_some_law(loop, axes)
    notes.warnings += doubts_about_record(loop, axes)
    return replace(loop, plant_leads=_plant_leads(loop, axes))
