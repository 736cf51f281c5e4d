"""From a sweep and a setting to the file of its update."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import Mask
from ilckernels.stages.taps import amplified
from ilcsweep._common.errors import SweepWarning
from ilcsweep._input.sweep import Sweep
from ilcsweep._presentation.code import c, matlab, python, schedule
from ilcsweep._presentation.code.steps import Operand, Recipe, Update
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._tasks.design import aligned_operators, at_setting, cautions, input_limit
from ilcsweep._tasks.selection import output_file
from ilcsweep._version import __version__

_LANGUAGES = {".py": python.write, ".h": c.write, ".m": matlab.write}


def _as_text(name: str) -> str:
    """Replace every character that could end a comment, or continue one, in any of the
    languages.
    """
    return re.sub(r"[^A-Za-z0-9 ._,=+()-]", "_", name)


def _about(
    sweep: Sweep, dt: float | None, shift: int, padding: int, limit: float | None
) -> list[str]:
    loop = sweep.loop
    setting = [f"{name} = {axis[0]:.10g}" for name, axis in sweep.axes.items() if len(axis) == 1]
    target = "the plant's input"
    if loop.controller:
        is_parallel = loop.inject == "input"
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
    if loop.span:
        lines.append(
            "The input keeps to the functions of learning.basis, as they are on this move."
        )
    if loop.schedule:
        lines.append(
            "The gain follows a schedule: trial is 0 on the first update, then 1, and so on."
        )
    if limit is not None:
        lines.append(f"The new input is clipped to a size of {limit:g}.")
    return lines


def _update(sweep: Sweep) -> Update:
    operators, loop, first = aligned_operators(sweep), sweep.loop, np.zeros(1, int)
    at = Points.mesh(sweep.axes, sweep.axes)
    dt, limit = (
        float(at.column(number)[0]) if number else None for number in (loop.dt, input_limit(sweep))
    )
    shift, padding = int(operators.shift[0]), int(operators.padding[0])
    samples = (loop.samples or 0) + 2 * padding
    padded = range(-padding, samples - padding)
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
    change = recipe.apply(amplified(operators.learning.stage(first, padded), gain[:1]), e)
    recipe.say("R: what is kept of the old input")
    kept = recipe.apply(operators.memory.stage(first, padded), u)
    recipe.say("the old input, and the change")
    u = recipe.step(
        loop.inputs, "add", kept, change, Operand(schedule.SHARE, 1) if loop.schedule else 1
    )
    recipe.say("Q: the filter")
    u = recipe.apply(operators.filter.stage(first, padded), u)
    if limit is not None:
        recipe.say("the limit")
        u = recipe.step(loop.inputs, "clip", u, limit)
    if padding:
        recipe.say("without the padding")
        recipe.step(loop.inputs, "crop", u)
    about = _about(sweep, dt, shift, padding, limit)
    shares = loop.schedule and schedule.at_setting(loop.schedule, at.take(first).values)
    sizes = loop.inputs, loop.outputs
    return Update(recipe, *sizes, dt, shift, padding, loop.is_complex, about, shares)


def _with_cautions(sweep: Sweep, update: Update) -> Update:
    for caution in cautions(sweep):
        warnings.warn(caution, SweepWarning, stacklevel=4)
        update.about.extend(["", f"Caution: {caution}"])
    return update


def design(whole: Sweep, path: str | os.PathLike[str], at: Mapping[str, Any]) -> None:
    sweep = at_setting(whole, at)
    update = _with_cautions(sweep, _update(sweep))
    with output_file(path, list(_LANGUAGES)) as draft:
        text = _LANGUAGES[draft.suffix](update, Path(path).stem)
        draft.write_text(text, "utf-8")


def as_function(whole: Sweep, at: Mapping[str, Any]) -> Callable[..., Array]:
    """Return the `update` of the Python file, with the file's constants as its attributes."""
    sweep = at_setting(whole, at)
    update, module = _with_cautions(sweep, _update(sweep)), dict[str, Any]()
    exec(python.write(update, "update"), module)  # all of it is ours: a user's text is a comment
    vars(module["update"]).update(update.constants())
    module["update"].__doc__ = "\n".join(update.about)
    return module["update"]
