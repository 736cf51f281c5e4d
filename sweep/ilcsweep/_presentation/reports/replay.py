"""What `replay` found, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ilcsweep._common.errors import counted, with_unit
from ilcsweep._presentation.reports import coefficients
from ilcsweep._tasks.replay.compare import Replay

_LISTED_TRIALS = 12


def _law(finding: Mapping[str, Any], replay: Replay) -> list[str]:
    trials = finding["trials"]
    lines = [
        f"The inputs are not those that the law gives, on {counted(len(trials), 'trial')} from "
        f"trial {trials[0]:,} on."
    ]
    if late := finding["late_by"]:
        return [
            *lines,
            f"They are what it gives if e comes {counted(abs(late), 'sample')} "
            f"{'late' if late > 0 else 'early'}. Align e as the exported law's comment says.",
        ]
    if finding["gain_factor"] is not None:
        return [
            *lines,
            f"They are what it gives at {finding['gain_factor']:.3g} times its gain. Check the "
            "gain, and the sign and the unit of e.",
        ]
    return [*lines, "Check --at against the law that ran, and any clipping against tracking.limit."]


def _plant(finding: Mapping[str, Any], replay: Replay) -> list[str]:
    fault = (
        "Changes of u do not move e as the plant's model says, though another linear plant fits."
    )
    if finding["rate"] is None:
        return [fault, "Measure the plant again."]
    hertz = finding["frequency"]
    place = f"theta = {finding['theta']:.3g}" if hertz is None else f"{hertz:.3g} Hz"
    remedy = "Filter below that, or measure" if finding["rate"] >= 1 else "Measure"
    return [
        fault,
        f"With that one the loop learns worst at {place}, where a trial multiplies the error by "
        f"{finding['rate']:.2g}. {remedy} the plant again.",
    ]


def _noise(finding: Mapping[str, Any], replay: Replay) -> list[str]:
    declared = with_unit(finding["declared"], replay.unit, 2) if finding["declared"] else "none"
    return [
        f"The noise is {with_unit(finding['noise'], replay.unit, 2)}, and the sweep declares "
        f"{declared}.",
        f"Set tracking.noise = {finding['noise']:.2g}, and choose the setting again.",
    ]


def _unexplained(finding: Mapping[str, Any], replay: Replay) -> list[str]:
    dt, stretches = replay.machine.dt, finding["samples"]
    scale, unit = (dt, " s") if dt else (1, "")
    places = ", ".join(f"{first * scale:g} to {last * scale:g}{unit}" for first, last in stretches)
    where = f"Most of the last error lies {'at' if dt else 'in samples'} {places}."
    if finding["evidence"] == "changes" and replay.machine.sweep.loop.plant.varies:
        return [
            "The plant does not account for how e changed with u, nor does any fixed change of it. "
            "It may vary otherwise than the sweep says, or not be linear.",
            f"{where} Look at what the machine does there.",
        ]
    if finding["evidence"] == "changes":
        return [
            "No linear plant accounts for how e changed with u. Friction, backlash, saturation or "
            "a drift does that.",
            f"{where} Look at what the machine does there.",
        ]
    return [
        "The errors are not as predicted, though the log shows no fault in the law or the plant.",
        f"{where} Check the sweep's move, and give what repeats as tracking.error.",
    ]


_CAUSES = {"law": _law, "plant": _plant, "noise": _noise, "unexplained": _unexplained}


def in_words(replay: Replay) -> list[str]:
    count, unit = len(replay.measured), f" ({replay.unit})" if replay.unit else ""
    verdict = "differs from" if replay.findings else "agrees with"
    lines = [f"{replay.log.name}, with {counted(count, 'trial')}, {verdict} the prediction."]
    for finding in replay.findings:
        first, *others = _CAUSES[finding["cause"]](finding, replay)
        lines += [f"{finding['cause']}: {first}", *(f"  {line}" for line in others)]
    if replay.noise is None:
        lines.append("One trial shows nothing of the law, the plant or the noise. Log several.")
    else:
        lines.append(
            f"What does not repeat has an rms of {with_unit(replay.noise, replay.unit, 2)}."
        )
    lines += coefficients.in_words(replay.machine.sweep.loop.span, replay.coefficients)
    lines.append(f"trial   measured  predicted   rms error{unit}")
    for n in np.unique(np.geomspace(1, count, _LISTED_TRIALS).round().astype(int)) - 1:
        lines.append(f"{n:5} {replay.measured[n]:10.3g} {replay.prediction.history[n]:10.3g}")
    return lines
