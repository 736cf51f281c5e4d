"""An operating point in three lines: whether it is safe, the error left, and what limits it."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import UNITY
from ilcsweep._analyses.ends import padding_needed
from ilcsweep._errors import with_unit
from ilcsweep._point.examine import Examined
from ilcsweep._reports import advice
from ilcsweep._status import UNSURE

_NOT_SAFE = {
    "transient": "it converges, but the error can grow first",
    "not convergent": "it does not converge",
    "not monotonic": "the error can grow",
}
_STILL_FALLING = 0.98  # of the error, from the last trial but one to the last
_WITHIN = 0.9  # of the margin, so that the advice leaves some room
_NOISE_FLOOR = 1.1  # a noise gain below which there is little to win


def _safety(point: Examined) -> str:
    if "sigma" in point.values:
        rate = f"a trial multiplies the norm by at most {np.sqrt(point.values['sigma']):.3g}"
    else:
        rate = "by the z-domain test alone"
    doubt = " Rounding leaves that in doubt." * bool(point.values.get(UNSURE, 0))
    if point.verdict == "monotonic":
        return f"Safe: it converges monotonically; {rate}.{doubt}"
    return f"Not safe: {_NOT_SAFE[point.verdict]}; {rate}.{doubt}"


def _error(point: Examined) -> str:
    values = point.values
    if "error_final" not in values:
        return "The error that is left is not known. [tracking] gives it."
    unit, left = point.sweep.variables["error_final"].unit, values.get("error_expected")
    if left is not None and np.isinf(left):
        return "The error that is left has no bound, since the noise keeps growing."
    left, trials = values["error_final"] if left is None else left, len(values["error_history"]) - 1
    return (
        f"It leaves an rms error of {with_unit(left, unit, 3)} after {trials:,} trials, from "
        f"{with_unit(values['error_start'], unit, 3)}."
    )


def _where(point: Examined, theta: float) -> str:
    if point.dt:
        return f"{theta / (2 * np.pi * point.dt):.3g} Hz"
    return f"{theta / np.pi:.0%} of the Nyquist frequency"


def _against_safety(point: Examined) -> str:
    peak, margin = point.peaks[-1], point.gain_margin
    if peak <= UNITY:
        remedy = advice.for_the_ends(point.sweep.fingerprint(), padding_needed(point.tally))
        return f"The trial's ends limit it, since the whole law passes the z-domain test. {remedy}"
    if np.isinf(peak):
        return "A pole on or outside the unit circle limits it. Put the plant under feedback."
    fault = (
        f"It is limited at {_where(point, point.thetas[-1])}, which grows by {peak:.3g} a trial."
    )
    if 0 < margin < 1:
        return f"{fault} Lower the learning gain to {_WITHIN * margin:.2g} of this."
    if point.thetas[-1] == 0:
        return f"{fault} No gain of this sign mends that."
    return f"{fault} No gain mends that: filter below it, or change the lead."


def _against_accuracy(point: Examined) -> str:
    values, history = point.values, point.values["error_history"]
    limit = point.sweep.analyses["tracking"].settings["limit"]
    if callable(limit) and values["input_peak"] >= np.min(limit(point.sweep.axes)):
        return "The input is clipped. Raise tracking.limit, or soften the move."
    if values.get("error_expected", 0) > np.sqrt(2) * history[-1]:
        if values["noise_gain"] < _NOISE_FLOOR:
            return "The noise itself limits it: learning adds little to that."
        return (
            f"Noise limits it, which learning multiplies by {values['noise_gain']:.3g}. Lower the "
            "gain, or filter more."
        )
    if history[-1] < _STILL_FALLING * history[-2]:
        return "It is still learning. Run more trials, or raise the gain while that is safe."
    if point.sweep.loop.is_filtered:
        return "What the filter keeps it from learning limits it. Filter less, while that is safe."
    return "What is left is learned very slowly, where the plant hardly answers."


def _room(point: Examined) -> str:
    theta, margin = point.limit["theta"], point.gain_margin
    if theta is None or not 1 <= margin < np.inf:
        return "It fails the z-domain test, so a longer trial may not be safe."
    where = _where(point, theta)
    return f"It learns slowest at {where}. The learning gain could be {margin:.3g} times this."


def headline(point: Examined) -> list[str]:
    if point.is_unstable:
        return ["Not safe: the feedback loop is unstable.", "Mend the controller first."]
    if point.verdict != "monotonic":
        limit = _against_safety(point)
    else:
        limit = _against_accuracy(point) if "error_final" in point.values else _room(point)
    return [_safety(point), _error(point), limit.strip()]
