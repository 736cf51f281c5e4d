"""An operating point in three lines: whether it is safe, the error left, and what limits it."""

from __future__ import annotations

import numpy as np

from ilcsweep._common.errors import with_unit
from ilcsweep._presentation.reports import advice
from ilcsweep._problem.analyses.padding import padding_needed
from ilcsweep._problem.assess import NO_CONTRACTION, fails, passes
from ilcsweep._problem.status import VERDICT_DOUBT
from ilcsweep._store.fingerprint import Traits
from ilcsweep._tasks.check import Examined

_NOT_SAFE = {
    "transient": "it converges, but the error can grow first",
    "not convergent": "it does not converge",
    "not monotonic": "the error can grow",
}
_STILL_FALLING = 0.98  # of the error, from the last trial but one to the last
_WITHIN = 0.9  # of the margin, so that the advice leaves some room
_NOISE_FLOOR = 1.1  # a noise gain below which there is little to win


def _learns_nothing(point: Examined) -> bool:
    return not point.sweep.operators().gains.any()


def _lacks_noise_estimate(point: Examined) -> bool:
    """Say whether the noise was not estimated, as it is only where the whole law passes the
    z-domain test."""
    return bool(np.isinf(point.values.get("noise_gain", 0)))


def _safety(point: Examined) -> str:
    subject = advice.subject(Traits.of(point.sweep))
    rate, bound = point.assessment.rate, "by the z-domain test alone"
    if "sigma" in point.values:
        bound = f"a trial multiplies the norm by at most {rate:.3g}"
    bound += " at the full gain, which the schedule lowers" * bool(point.sweep.loop.schedule)
    doubt = " Rounding leaves that in doubt." * bool(point.values.get(VERDICT_DOUBT, 0))
    if point.verdict != "monotonic":
        return f"Not safe: {_NOT_SAFE[point.verdict]}; {bound}.{doubt}"
    if (least := point.at_least_gain) and fails(least.sigma):
        amplifies = f"at the schedule's least, sigma is {least.sigma:.4g}"
        return f"Safe at the full gain, but not on every trial: {amplifies}.{doubt}"
    course = "shrinks on every trial" if rate < NO_CONTRACTION else "never grows"
    return f"Safe: {subject} {course}; {bound}.{doubt}"


def _error(point: Examined) -> str:
    values = point.values
    if "error_final" not in values:
        return "The error that is left is not known. [tracking] gives it."
    unit, trials = point.sweep.variables["error_final"].unit, len(values["error_history"]) - 1
    final_error, noise = values.get("error_expected", values["error_final"]), ""
    if _lacks_noise_estimate(point):
        final_error, noise = (
            values["error_final"],
            " That leaves out the noise, which is not estimated.",
        )
    return (
        f"It leaves an rms error of {with_unit(final_error, unit, 3)} after {trials:,} trials, "
        f"from {with_unit(values['error_start'], unit, 3)}.{noise}"
    )


def _where(point: Examined, theta: float) -> str:
    if point.dt:
        return f"{theta / (2 * np.pi * point.dt):.3g} Hz"
    return f"{theta / np.pi:.0%} of the Nyquist frequency"


def _against_safety(point: Examined) -> str:
    if not (in_z := point.in_z):
        if share := point.safe_share_of_gain():
            return f"It is safe at {share:g} of this learning gain."
        return "No lower gain that was tried is safe. Change the law, its model or the filter."
    peak, margin, theta = in_z.peaks[-1], in_z.gain_margin, in_z.thetas[-1]
    if passes(peak):
        remedy = advice.for_the_ends(Traits.of(point.sweep), padding_needed(point.tally))
        return f"Boundary effects limit it, since the whole law passes the z-domain test. {remedy}"
    if np.isinf(peak):
        return "A pole on or outside the unit circle limits it. Put the plant under feedback."
    fault = f"It is limited at {_where(point, theta)}, which grows by {peak:.3g} a trial."
    if 0 < margin < 1:
        return f"{fault} Lower the learning gain to {_WITHIN * margin:.2g} of this."
    if theta == 0:
        return f"{fault} No gain of this sign mends that."
    return f"{fault} No gain mends that: filter below it, or change the lead."


def _against_accuracy(point: Examined) -> str:
    values, history = point.values, point.values["error_history"]
    limit = point.sweep.analyses["tracking"].settings["limit"]
    if callable(limit) and values["input_peak"] >= np.min(limit(point.sweep.axes)):
        return "The input is clipped. Raise tracking.limit, or soften the reference."
    if point.in_z and _lacks_noise_estimate(point):
        return (
            f"It fails the z-domain test at {_where(point, point.in_z.thetas[-1])}, so noise may "
            "build up there, and a longer trial may not be safe."
        )
    if values.get("error_expected", 0) > np.sqrt(2) * history[-1]:
        if values["noise_gain"] < _NOISE_FLOOR:
            return "The noise itself limits it: learning adds little to that."
        return (
            f"Noise limits it, which learning multiplies by {values['noise_gain']:.3g}. Lower the "
            "gain, or filter more."
        )
    if history[-1] < _STILL_FALLING * history[-2]:
        return "It is still learning. Run more trials, or raise the gain while that is safe."
    if point.sweep.loop.span:
        return "What is left lies beyond the basis. Add functions to learning.basis."
    if point.sweep.loop.is_filtered:
        return "The filter limits the final error. Filter less, while that is safe."
    return "What is left is learned very slowly, where the plant hardly answers."


def _room(point: Examined) -> str:
    if not (in_z := point.in_z):
        return f"That is for this trial alone, since {point.sweep.loop.lacks_z}."
    theta, margin = in_z.limit["theta"], in_z.gain_margin
    if theta is None or fails(in_z.peaks.max()):
        return "It fails the z-domain test, so a longer trial may not be safe."
    slowest = f"It learns slowest at {_where(point, theta)}."
    if not 1 <= margin < np.inf:
        return slowest
    return f"{slowest} The learning gain could be {margin:.3g} times this."


def headline(point: Examined) -> list[str]:
    if point.is_unstable:
        return ["Not safe: the feedback loop is unstable.", "Mend the controller first."]
    if point.verdict != "monotonic":
        limit = _against_safety(point)
    elif _learns_nothing(point):
        limit = "The gain is zero, so nothing is learned."
    else:
        limit = _against_accuracy(point) if "error_final" in point.values else _room(point)
    return [_safety(point), _error(point), limit.strip()]
