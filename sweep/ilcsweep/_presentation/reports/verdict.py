"""An operating point in plain words."""

from __future__ import annotations

import numpy as np

from ilcsweep._common.errors import listed, with_unit
from ilcsweep._presentation.reports import advice, coefficients
from ilcsweep._problem import assess
from ilcsweep._problem.analyses.padding import padding_needed
from ilcsweep._problem.status import MEANINGS, VERDICT_DOUBT, Status
from ilcsweep._store.fingerprint import Traits
from ilcsweep._tasks.check import Examined

_VERDICTS = {
    "monotonic": "Monotonic: {} never grows from one trial to the next.",
    "transient": "Converges, but not monotonically: {} can grow before it falls.",
    "not convergent": "Does not converge: {} can grow, or never die away.",
    "not monotonic": "Not monotonic: {} can grow from one trial to the next.",
}
_UNSTABLE = "The feedback loop is unstable, with or without learning. Mend the controller first."
_RISE = 1 + 1e-9  # of the rms from one trial to the next


def _subject(point: Examined) -> str:
    return advice.subject(Traits.of(point.sweep))


def _verdict(point: Examined) -> list[str]:
    loop, lines = point.sweep.loop, [_VERDICTS[point.verdict].format(_subject(point))]
    if loop.maps_input and point.verdict == "monotonic":
        lines.append("  The error itself can still rise on the way.")
    elif loop.is_filtered and not loop.maps_input:
        lines.append(
            "  With a filter that is not the machine's own error, which can still rise. "
            'trial.map = "input" is exact for a machine.'
        )
    tracking = point.sweep.analyses.get("tracking")
    if tracking and tracking.settings["noise"]:
        lines.append("  That leaves out noise.")
    if tracking and tracking.settings["limit"]:
        lines.append("  It holds while the input is not clipped.")
    return lines


def _frequency(point: Examined, theta: float) -> str:
    hertz = f"{theta / (2 * np.pi * point.dt):.4g} Hz, " if point.dt else ""
    return f"theta = {theta:.4f} ({hertz}{theta / np.pi:.1%} of the Nyquist frequency)"


def _tracking(point: Examined) -> list[str]:
    values = point.values
    history = values["error_history"]

    def shown(name: str) -> str:
        return with_unit(values[name], point.sweep.variables[name].unit)

    rises = np.count_nonzero(history[1:] > history[:-1] * _RISE)
    course = f"It rises on {rises:,} of them" if rises else "It rises on none of them"
    if values["error_max"] > values["error_start"]:
        course += f", as far as {shown('error_max')}"
    settling = advice.settling(int(values["settled_at"]))
    lines = [
        f"For this reference the rms error goes from {shown('error_start')} to "
        f"{shown('error_final')} in {len(history) - 1:,} trials. {course}.",
        f"  It {settling}. The input peaks at {shown('input_peak')}.",
    ]
    if "error_peak" in values:
        lines.append(f"  The last error peaks at {shown('error_peak')}.")
    if "drive_peak" in values and point.sweep.loop.controller:
        lines.append(
            f"  With the feedback's share, the actuator's command peaks at {shown('drive_peak')}."
        )
    if "error_by_output" in values:
        each = ", ".join(f"{error:.4g}" for error in values["error_by_output"])
        lines.append(f"  The outputs are left with {each}.")
    if np.isinf(values.get("noise_gain", 0)):
        lines.append("  The noise is not estimated, since the whole law fails the z-domain test.")
    elif "noise_gain" in values:
        lines.append(
            f"  Learning multiplies the noise by {values['noise_gain']:.4g}, so expect an rms "
            f"error of {shown('error_expected')}."
        )
    return lines


def _z_domain(point: Examined) -> list[str]:
    if not (in_z := point.in_z):
        return [f"The z-domain test does not apply, since {point.sweep.loop.lacks_z}."]
    limit, passes = in_z.limit, assess.passes(in_z.peaks.max())
    if limit["theta"] is None:
        why = f"F_{limit['p']} is unbounded, since it has a pole on or outside the unit circle"
    else:
        where = _frequency(point, limit["theta"])
        why = f"|F_{limit['p']}| peaks at {limit['peak']:.6g}, at {where}"
    lines = [f"z-domain test: {'passes' if passes else 'fails'}; {why}."]
    if not passes and assess.passes(in_z.peaks[-1]):
        lines.append(
            f"  The whole law passes, with a peak of {in_z.peaks[-1]:.6g}. Only a part fails: its "
            f"taps up to z^{limit['p']}, which act alone in the trial's last samples. Go by sigma."
        )
    if bool(point.values["z_monotonic"]) != passes:
        lines.append(
            "  The sweep's samples of theta step over that peak. Set zdomain.exact = true."
        )
    margin = in_z.gain_margin
    if margin == 0:
        lines.append("Gain margin: 0; no learning gain of this sign passes the test.")
    elif margin == np.inf:
        lines.append("Gain margin: infinite; the learning gain is zero here.")
    else:
        lines.append(
            f"Gain margin: {margin:.5g}; the test passes up to that many times this learning gain. "
            "It is not the feedback's margin."
        )
    return lines


def _eigenvalues(point: Examined) -> list[str]:
    values = point.values
    if "sigma" not in values:
        return ["That verdict is the z-domain test's, which does not see boundary effects."]
    rho = f", rho = {values['rho']:.6g}" if "rho" in values else ""
    lines = [
        f"Over {point.sweep.loop.samples} samples: sigma = {values['sigma']:.6g}{rho}; a trial "
        f"multiplies the norm of {_subject(point)} by at most {np.sqrt(values['sigma']):.6g}, the "
        "square root of sigma."
    ]
    return lines


def _schedule(point: Examined) -> list[str]:
    lines = advice.on_the_schedule(Traits.of(point.sweep))
    if least := point.at_least_gain:
        is_safe = point.assessment.safe and assess.passes(least.sigma)
        lines.append(
            f"At the schedule's least, {least.share:.3g} of the gain, sigma = {least.sigma:.6g}. "
            f"So {'no trial can amplify' if is_safe else 'a trial can amplify'}."
        )
    return [f"  {line}" for line in lines]


def _ends(point: Examined) -> list[str]:
    worse = " and ".join(what for what, _ in advice.worse_at_the_ends(point.tally))
    passes_z = point.in_z is not None and assess.passes(point.in_z.peaks.max())
    if not worse and not (passes_z and assess.fails(point.values.get("sigma", 0))):
        return []
    remedy = advice.for_the_ends(Traits.of(point.sweep), padding_needed(point.tally))
    expected = " than the z-domain test expects" if point.in_z else ""
    fault = f"Boundary effects make {worse or 'sigma'} worse{expected}."
    return [fault, f"  {remedy}"] if remedy else [fault]


def _seeds(point: Examined) -> list[str]:
    values, lines = point.values, []
    for k, seed in enumerate(point.sweep.coordinates["seed"].values):
        residual = f", residual {values['residual'][k]:.3g}" if "residual" in values else ""
        lines.append(
            f"Iterating F from seed {seed}: log10 S/S[0] reaches {values['log_max'][k]:.3g} and "
            f"ends at {values['log_final'][k]:.3g}{residual}."
        )
    if "residual" in values and "error_final" not in values:
        lines.append(
            "  Those are not the error that a machine is left with. [tracking] gives that."
        )
    return lines


def _zeros_left(point: Examined) -> list[str]:
    if point.zeros_left is None:
        return []
    if not len(point.zeros_left):
        return ["The inverse law inverts every zero of the model."]
    zeros = (f"{z.real:.5g}" if abs(z.imag) < 1e-9 else f"{z:.5g}" for z in point.zeros_left)
    return [
        f"Zeros that the inverse law leaves alone, undoing only their phase: {', '.join(zeros)}."
    ]


def in_words(point: Examined) -> list[str]:
    place = listed(point.at)
    lines = [f"At {place}:"] if place else []
    if point.is_unstable:
        return [*lines, _UNSTABLE]
    lines += _verdict(point)
    if "error_final" in point.values:
        lines += _tracking(point) + coefficients.in_words(point.sweep.loop.span, point.coefficients)
    lines += _z_domain(point) + _eigenvalues(point) + _schedule(point) + _ends(point)
    if "log_max" in point.values:
        lines += _seeds(point)
    if wave := point.in_z and point.in_z.wave:
        lines.append(
            f"Least damped wave: {_frequency(point, wave['theta'])}; each trial multiplies it by "
            f"{wave['decay']:.5f} and moves it {wave['speed']:.3f} samples."
        )
    lines += _zeros_left(point)
    for flag in Status(int(point.values["status"])):
        sureness = "is in doubt too" if point.values[VERDICT_DOUBT] & flag else "is decided"
        lines.append(f"Caution: {MEANINGS[flag]}; {advice.STILL_DECIDED[flag]} {sureness}.")
    return lines + point.sweep.notes.facts
