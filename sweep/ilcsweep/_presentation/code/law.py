"""From a sweep and a setting to the file of its update."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import UNITY, Array
from ilckernels.stages import Mask
from ilckernels.stages.taps import amplified
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, SweepWarning
from ilcsweep._input.sweep import Sweep, SweepSource, load_and_warn
from ilcsweep._presentation.code import c, matlab, python
from ilcsweep._presentation.code.steps import Operand, Recipe, Update
from ilcsweep._problem.analyses.ends import padding_needed
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.evaluate import compute
from ilcsweep._problem.expressions.grid import GridPoints, Values, names_in
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.points import Points
from ilcsweep._problem.status import UNSURE, Status
from ilcsweep._tasks.narrow import chosen_values, with_cases_held
from ilcsweep._tasks.selection import output_file
from ilcsweep._version import __version__

_LANGUAGES = {".py": python.write, ".h": c.write, ".m": matlab.write}
_PLANTS_TRIED = 256  # at most, over the open axes that are not declared uncertain


def _limit(sweep: Sweep) -> Expression | None:
    tracking = sweep.analyses.get("tracking")
    return tracking.options.limit if isinstance(tracking, Tracking) else None


def _thinned(axes: Values, most: int) -> dict[str, Array]:
    """Both ends of each axis, and some values between."""
    if math.prod(map(len, axes.values())) <= most:
        return dict(axes)
    count, thinned = max(int(most ** (1 / len(axes))), 2), {}
    for name, values in axes.items():
        kept = np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)
        thinned[name] = np.sort(values)[kept]
    return thinned


def _tried(sweep: Sweep, names: list[str]) -> dict[str, Array]:
    """The values at which a setting is judged, of the axes that are left open."""
    uncertain = {name: sweep.axes[name] for name in names if name in sweep.uncertain}
    tried = _thinned(uncertain, limits.CASES)
    others = {name: sweep.axes[name] for name in names if name not in uncertain}
    return tried | _thinned(others, max(_PLANTS_TRIED // math.prod(map(len, tried.values())), 1))


def own_axes(sweep: Sweep) -> frozenset[str]:
    """Those on which the exported law depends."""
    return sweep.sharing.update_names | names_in(sweep.loop.dt, sweep.loop.shift, _limit(sweep))


def _at_setting(source: SweepSource, at: Mapping[str, Any]) -> Sweep:
    """The sweep with every axis fixed that the update depends on."""
    whole = with_cases_held(load_and_warn(source), at)
    loop = whole.loop
    if loop.samples is None:
        raise SweepError(
            f"{whole.name}: trial.samples is missing. design needs the trial's length."
        )
    if loop.law.uses_model and (loop.model or loop.plant).family.theta is not None:
        raise SweepError(
            f"{whole.name}: this law needs its model in time, which a frequency response does not "
            'give. Add fit = "auto" beside it.'
        )
    fixed = chosen_values(whole, at, own_axes(whole), "design")
    left_open = _tried(whole, [name for name in whole.axes if name not in fixed])
    axes = {name: fixed[name] if name in fixed else left_open[name] for name in whole.axes}
    changes: dict[str, Any] = {"axes": lambda table: axes, "zdomain": lambda table: {}}
    if loop.is_known_in_time:
        changes["eigen"] = lambda table: {"radius": False}
    return whole.changed(**changes)


def _is_unsure(maps: Mapping[str, Any]) -> bool:
    doubt = Status.sigma_doubtful if "sigma" in maps else Status.z_peak_doubtful
    return bool((maps[UNSURE] & doubt).any())


def _cautions(sweep: Sweep) -> list[str]:
    """Why the setting may not be safe, over the axes that are left open."""
    tests = {key: one for key, one in sweep.analyses.items() if key in ("zdomain", "eigen")}
    maps, tally = compute(sweep.loop, tests, sweep.axes, "cpu")
    passes_z = maps["z_monotonic"].ravel() == 1
    safe = maps["sigma"].ravel() <= UNITY if "sigma" in maps else passes_z
    if safe.all():
        return ["rounding leaves it in doubt whether this setting is safe."] * _is_unsure(maps)
    worst = int(np.argmax(maps["sigma"]) if "sigma" in maps else np.argmin(safe))
    place = GridPoints.mesh(sweep.axes, sweep.axes).place(worst)
    if "sigma" not in maps:
        return [f"this setting fails the z-domain test{place}."]
    z_test = "passes" if passes_z.all() else "fails too"
    if passes_z.all() and (padding := padding_needed(tally)):
        z_test += f", so try trial.padding = {padding}"
    sigma = maps["sigma"].ravel()[worst]
    return [
        f"this setting is not monotonic: sigma = {sigma:.4g}{place}. The z-domain test {z_test}."
    ]


def _points(sweep: Sweep) -> Points:
    points = Points(replace(sweep.loop, shows_input=True), sweep.axes)
    remedy = "Choose another setting, or fix the other axes with --at."
    if points.unstable.any():
        raise SweepError(f"{sweep.name}: the feedback loop is unstable there. {remedy}")
    if points.valid is not None:
        raise SweepError(f"{sweep.name}: a coefficient is not finite there. {remedy}")
    if np.ptp(points.shift):
        raise SweepError(
            f"{sweep.name}: the delay runs from {points.shift.min()} to {points.shift.max()} "
            "samples, but a machine has one alignment. Set plant.shift, or fix the plant with --at."
        )
    return points


def _as_text(name: str) -> str:
    """Without anything that could end a comment, or continue one, in any of the languages."""
    return re.sub(r"[^A-Za-z0-9 ._,=+()-]", "_", name)


def _about(
    sweep: Sweep, dt: float | None, shift: int, padding: int, limit: float | None
) -> list[str]:
    loop = sweep.loop
    setting = [f"{name} = {axis[0]:.10g}" for name, axis in sweep.axes.items() if len(axis) == 1]
    target = "the plant's input"
    if loop.controller:
        is_parallel = loop.controller.inject == "input"
        target = "the controller's output" if is_parallel else "the controller's reference"
    timing = "not given; it is that of the plant's model or record" if dt is None else f"{dt:g} s"
    lines = [
        f"An iterative learning update, written by ilcsweep {__version__}.",
        "",
        f"Sweep:        {_as_text(Path(sweep.name).name)}",
        f"Setting:      {', '.join(setting) or 'the only one'}",
        f"Sample time:  {timing}",
        "",
        f"Start from u = 0. On each trial add u[i] to {target} at sample i,",
        f"for i = 0 to {(loop.samples or 0) - 1}, and record the reference r and the output y.",
        f"Alignment: e[i] = r[i + {shift}] - y[i + {shift}].",
    ]
    if padding:
        lines.append(f"e has {padding} more samples than u, which are taken with u = 0.")
    if shift + padding:
        lines.append(f"So record {shift + padding} more sample(s), with r held at its last value.")
    if limit is not None:
        lines.append(f"The new input is clipped to a size of {limit:g}.")
    return lines


def _update(sweep: Sweep) -> Update:
    points, loop, first = _points(sweep), sweep.loop, np.zeros(1, int)
    at = GridPoints.mesh(sweep.axes, sweep.axes)
    dt, limit = (float(at.column(one)[0]) if one else None for one in (loop.dt, _limit(sweep)))
    shift, padding = int(points.shift[0]), int(points.padding[0])
    samples = (loop.samples or 0) + 2 * padding
    gain = at.table(loop.law_gains).prod(axis=1)
    recipe = Recipe(samples)
    u = Operand("u", loop.inputs)
    e = Operand("e", loop.outputs)
    if padding:
        recipe.say("the padding")
        u = recipe.step(loop.inputs, "pad", u, samples - 2 * padding)
        e = recipe.step(loop.outputs, "pad", e, samples - padding)
    if loop.skip:
        recipe.say("E: the first samples are not learned from")
        e = recipe.apply(Mask.of(padding + loop.skip, samples), e)
    recipe.say("L: the learning law")
    change = recipe.apply(amplified(points.learning.stage(first, samples), gain[:1]), e)
    recipe.say("R: the filter on what was learned before")
    kept = recipe.apply(points.memory.stage(first, samples), u)
    recipe.say("the old input, and the change")
    u = recipe.step(loop.inputs, "add", kept, change, 1)
    recipe.say("Q: the filter")
    u = recipe.apply(points.filter.stage(first, samples), u)
    if limit is not None:
        recipe.say("the limit")
        u = recipe.step(loop.inputs, "clip", u, limit)
    if padding:
        recipe.say("without the padding")
        recipe.step(loop.inputs, "crop", u)
    about = _about(sweep, dt, shift, padding, limit)
    return Update(recipe, loop.inputs, loop.outputs, dt, shift, padding, loop.is_complex, about)


def _with_cautions(sweep: Sweep, update: Update) -> Update:
    for caution in _cautions(sweep):
        warnings.warn(caution, SweepWarning, stacklevel=4)
        update.about.extend(["", f"Caution: {caution}"])
    return update


def design(source: SweepSource, path: str | os.PathLike[str], at: Mapping[str, Any]) -> None:
    sweep = _at_setting(source, at)
    update = _with_cautions(sweep, _update(sweep))
    with output_file(path, list(_LANGUAGES)) as draft:
        text = _LANGUAGES[draft.suffix](update, Path(path).stem)
        draft.write_text(text, "utf-8")


def as_function(source: SweepSource, at: Mapping[str, Any]) -> Callable[[Any, Any], Array]:
    """The `update` of the Python file, with the file's constants as its attributes."""
    sweep = _at_setting(source, at)
    update, module = _with_cautions(sweep, _update(sweep)), dict[str, Any]()
    exec(python.write(update, "update"), module)  # all of it is ours: a user's text is a comment
    vars(module["update"]).update(update.constants())
    module["update"].__doc__ = "\n".join(update.about)
    return module["update"]
