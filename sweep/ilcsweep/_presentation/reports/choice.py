"""What `tune` found, in words."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from typing import Any

from ilcsweep._common.errors import counted, listed, with_unit
from ilcsweep._presentation.reports import advice
from ilcsweep._problem.status import MEANINGS, Status
from ilcsweep._store.fingerprint import Traits

_IGNORES_ERROR = (
    "This ignores the error that is left, which a filter can make large. Add [tracking] to the "
    "sweep to choose by that."
)
_SAFE = {"sigma": "sigma <= 1", "z_peak": "the z-domain test"}
_BOUND = {"sigma": "sqrt(sigma)", "z_peak": "by the z-domain test alone"}
_REQUIREMENTS = {
    "rate": "have a rate of at most {:g}",
    "max_input": "have an input of at most {:g}",
    "max_drive": "command the actuator to at most {:g}",
    "max_error": "leave an error that peaks at {:g} or less",
    "within": "settle within {:g} trials",
}


def _listed(values: Mapping[str, float]) -> str:
    return listed(values) or "the only one"


def _scope(best: Mapping[str, Any]) -> str:
    return f" for every {' and '.join(best['worst_over'])}" if best["worst_over"] else ""


def _worst_case(best: Mapping[str, Any]) -> str:
    return f", in the worst case, {_listed(best['worst_case'])}" if best["worst_over"] else ""


def _schedule(sweep: Traits) -> list[str]:
    lines = advice.on_the_schedule(sweep)
    if lines and sweep.is_filtered:  # which is safe at a lower gain only if it does not amplify
        lines.append("`ilcsweep check` also judges the setting at the schedule's least gain.")
    return lines


def _fastest(best: Mapping[str, Any], sweep: Traits) -> list[str]:
    scope, trials, subject = _scope(best), best["trials_to_tenth"], advice.subject(sweep)
    if best["parameters"] is None:
        return [f"No setting is monotonic{scope}: none has a finite, sound bound."]
    setting = _listed(best["parameters"])
    bound = (
        f"A trial multiplies the norm of {subject} by at most {_rate(best['contraction'])} "
        f"({_BOUND[best['measure']]}){_worst_case(best)}."
    )
    if trials is None:
        fault = f"is guaranteed to shrink {subject}" if best["monotonic"] else "is monotonic"
        return [f"No setting {fault}{scope}. The nearest is {setting}.", bound]
    lines = [f"Best setting{scope}: {setting}", bound]
    if "residual" in best:
        lines += [
            f"Trials for a tenfold drop in the distance from the fixed point: {trials:,}",
            f"Residual left by the filter: {best['residual']:.4g} of the seed's norm",
        ]
    else:
        lines.append(f"Trials for a tenfold drop: {trials:,}")
    return lines + _schedule(sweep) + [_IGNORES_ERROR] * sweep.is_filtered + _alternatives(best)


def _narrowing(best: Mapping[str, Any]) -> str:
    """Say how many settings are left after each requirement."""
    steps = []
    for name, count in best["passing"].items():
        if name == "safe":
            steps.append(f"{count:,} pass {_SAFE[best['measure']]}")
        else:
            need = _REQUIREMENTS[name].format(best["requirements"][name])
            steps.append(f"{count:,} of those {need}")
        if not count:
            break
    if "checked" in best:
        nearest = counted(best["checked"], "setting")
        return f"Of the {nearest} that came nearest, {'; '.join(steps)}."
    return f"Of {counted(best['settings'], 'setting')}, {'; '.join(steps)}."


def _peaks(best: Mapping[str, Any], sweep: Traits) -> list[str]:
    lines = []
    if sweep.has_feedback and "drive_peak" in best:
        drive = with_unit(best["drive_peak"], best["drive_unit"])
        lines.append(f"With the feedback's share, the actuator's command peaks at {drive}.")
    if "max_error" in best["requirements"]:
        lines.append(f"The last error peaks at {with_unit(best['error_peak'], best['unit'])}.")
    return lines


def _least_error(best: Mapping[str, Any], sweep: Traits) -> list[str]:
    if best["parameters"] is None:
        lines = [f"No setting meets the requirements{_scope(best)}.", _narrowing(best)]
        if list(best["passing"].values())[-1] > sum(best["set_aside"].values()):
            lines.append(
                "None of those has a finite estimate of its error. Noise is estimated only where "
                "the whole law passes the z-domain test."
                if best["objective"] == "error_expected"
                else "None of those leaves a finite error."
            )
        return lines
    trials = best["trials_to_tenth"]
    sure = ""
    if trials and not sweep.has_schedule:
        scope = "on this move" if sweep.has_basis else "for any reference"  # a basis is of one move
        sure = f", so {scope} a tenfold drop takes {counted(trials, 'trial')} at most"
    return [
        f"Best setting{_scope(best)}: {_listed(best['parameters'])}",
        f"It leaves an rms error of {_error(best, best)} ({best['objective']}){_worst_case(best)}.",
        f"For this reference the error {advice.settling(best['settled_at'])}, and the input peaks "
        f"at {with_unit(best['input_peak'], best['input_unit'])}.",
        *_peaks(best, sweep),
        f"Its rate is {_rate(best['contraction'])} a trial at worst "
        f"({_BOUND[best['measure']]}){sure}.",
        *_schedule(sweep),
        *_alternatives(best),
        *([] if "tried" in best else [_narrowing(best)]),
    ]


def _held_back(best: Mapping[str, Any], sweep: Traits) -> list[str]:
    """Describe the settings that might have won, and what would let them."""
    lines = []
    for name, count in best["set_aside"].items():
        lines.append(f"Set aside: {counted(count, 'setting')}, since {MEANINGS[Status[name]]}.")
        lines.append(f"  {advice.remedy(Status[name], sweep)}")
    if best["z_only"] and (remedy := advice.for_the_ends(sweep, best["padding_needed"])):
        count = counted(best["z_only"], "setting")
        lines += [f"Boundary effects alone rule out {count}.", f"  {remedy}"]
    return lines


def _rate(rate: float) -> str:
    """Give a rate to three digits, or as many as show on which side of 1 it lies."""
    digits = next((k for k in range(3, 6) if f"{rate:.{k}g}" != "1"), 6)
    return f"{rate:.{digits}g}"


def _error(setting: Mapping[str, Any], best: Mapping[str, Any]) -> str:
    """Give an error to the digits that are known, which with noise are two at most."""
    digits = 2 if best["objective"] == "error_expected" else 4
    return with_unit(setting["error"], best["unit"], digits)


def _alternatives(best: Mapping[str, Any]) -> list[str]:
    """List the runners-up, and any setting that is as good as the best and has more margin."""

    def line(setting: Mapping[str, Any]) -> str:
        error = f"error {_error(setting, best)}, " if "error" in setting else ""
        return f"{_listed(setting['parameters'])}: {error}rate {_rate(setting['contraction'])}"

    runners_up = [f"  {line(setting)}" for setting in best["top"][1:]]
    lines = ["Runners-up:", *runners_up] if runners_up else []
    if (recommended := best["recommended"]) and recommended["parameters"] != best["parameters"]:
        lines += [
            f"Recommended, as it has the most margin within {best['tie'] * 100:g}% of that error:",
            f"  {line(recommended)}",
        ]
    return lines


def _searched(best: Mapping[str, Any]) -> list[str]:
    if "tried" not in best:
        return []
    if best["tried"] == best["settings"]:
        return [f"All {counted(best['settings'], 'setting')} were tried."]
    return [
        f"The search tried {best['tried']:,} of {counted(best['settings'], 'setting')}. "
        "It can miss the best: only `ilcsweep run` tries them all."
    ]


def in_words(
    best: Mapping[str, Any], fingerprint: Mapping[str, str], sweep_file: str = ""
) -> list[str]:
    """Put a choice in words. They end with the next command, if the sweep's file is known."""
    sweep = Traits.of(fingerprint)
    lines = (
        _fastest(best, sweep) if best["objective"] == "contraction" else _least_error(best, sweep)
    )
    lines += _searched(best) + _held_back(best, sweep)
    if best["objective"] != "contraction" and best["parameters"] is not None and sweep_file:
        setting = best["recommended"]["parameters"]
        at = "".join(f" --at {name}={value:.10g}" for name, value in setting.items())
        lines.append(f"next: ilcsweep design {shlex.quote(sweep_file)}{at} -o law.py")
    return lines
