"""What `tune` found, in words."""

from __future__ import annotations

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
    "within": "settle within {:g} trials",
}


def _listed(values: Mapping[str, float]) -> str:
    return listed(values) or "the only one"


def _scope(best: Mapping[str, Any]) -> str:
    return f" for every {' and '.join(best['worst_over'])}" if best["worst_over"] else ""


def _worst_case(best: Mapping[str, Any]) -> str:
    return f", in the worst case, {_listed(best['worst_case'])}" if best["worst_over"] else ""


def _fastest(best: Mapping[str, Any], sweep: Traits) -> list[str]:
    scope, trials, subject = _scope(best), best["trials_to_tenth"], advice.subject(sweep)
    if best["parameters"] is None:
        return [f"No setting is monotonic{scope}: none has a finite, sound bound."]
    setting = _listed(best["parameters"])
    bound = (
        f"A trial multiplies the norm of {subject} by at most {best['contraction']:.6g} "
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
    return [*lines, _IGNORES_ERROR] if sweep.is_filtered else lines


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
    return f"Of {counted(best['settings'], 'setting')}, {'; '.join(steps)}."


def _least_error(best: Mapping[str, Any]) -> list[str]:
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
    settled = f"from trial {best['settled_at']:,}" if best["settled_at"] else "on no trial"
    trials = best["trials_to_tenth"]
    sure = (
        f", so for any reference {counted(trials, 'trial')} give a tenfold drop" if trials else ""
    )
    return [
        f"Best setting{_scope(best)}: {_listed(best['parameters'])}",
        f"It leaves an rms error of {with_unit(best['error'], best['unit'])} "
        f"({best['objective']}){_worst_case(best)}.",
        f"For this reference the error stays within its target {settled}, and the input peaks at "
        f"{with_unit(best['input_peak'], best['input_unit'])}.",
        f"Its rate is {best['contraction']:.6g} a trial at worst "
        f"({_BOUND[best['measure']]}){sure}.",
        _narrowing(best),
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


def in_words(best: Mapping[str, Any], fingerprint: Mapping[str, str]) -> list[str]:
    sweep = Traits.of(fingerprint)
    if best["objective"] == "contraction":
        return _fastest(best, sweep) + _held_back(best, sweep)
    lines = _least_error(best) + _held_back(best, sweep)
    if best["parameters"] is not None:
        at = " ".join(f"--at {name}={value:.10g}" for name, value in best["parameters"].items())
        lines.append(f"next: ilcsweep design SWEEP.toml {at} -o law.py")
    return lines
