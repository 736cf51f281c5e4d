"""What `tune` found, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ilcsweep._errors import counted, listed

_IGNORES_ERROR = (
    "This ignores the error that is left, which a low cutoff makes large. Add [tracking] to the "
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


def _fastest(best: Mapping[str, Any]) -> list[str]:
    scope, trials = _scope(best), best["trials_to_tenth"]
    if best["parameters"] is None:
        return [f"No setting is monotonic{scope}: none has a finite, sound bound."]
    setting = _listed(best["parameters"])
    bound = (
        f"A trial multiplies the error's norm by at most {best['contraction']:.6g} "
        f"({_BOUND[best['measure']]}){_worst_case(best)}."
    )
    if trials is None:
        fault = "is sure to shrink the error" if best["monotonic"] else "is monotonic"
        return [f"No setting {fault}{scope}. The nearest is {setting}.", bound]
    lines = [f"Best setting{scope}: {setting}", bound]
    if "residual" in best:
        lines += [
            f"Trials for a tenfold drop in the error's distance from its fixed point: {trials:,}",
            f"Residual error left by the filter: {best['residual']:.4g} of the seed's norm",
        ]
    else:
        lines.append(f"Trials for a tenfold drop in error: {trials:,}")
    return [*lines, _IGNORES_ERROR]


def _narrowing(best: Mapping[str, Any]) -> str:
    """How many settings each requirement leaves."""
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
        if all(best["passing"].values()):
            lines.append("None of those has a finite error that is free of doubt.")
        elif not best["passing"]["safe"] and best["measure"] == "sigma":
            lines.append('With filter.ends = "filtfilt" none may: try --test zdomain.')
        return lines
    settled = f"from trial {best['settled_at']:,}" if best["settled_at"] else "on no trial"
    at = " ".join(f"--at {name}={value:.10g}" for name, value in best["parameters"].items())
    return [
        f"Best setting{_scope(best)}: {_listed(best['parameters'])}",
        f"It leaves an rms error of {best['error']:.4g} ({best['objective']}){_worst_case(best)}.",
        f"The error stays within its target {settled}, and the input peaks at "
        f"{best['input_peak']:.4g}.",
        f"Its rate is {best['contraction']:.6g} a trial at worst ({_BOUND[best['measure']]}).",
        _narrowing(best),
        f"next: ilcsweep design SWEEP.toml {at} -o law.py",
    ]


def in_words(best: Mapping[str, Any]) -> list[str]:
    return _fastest(best) if best["objective"] == "contraction" else _least_error(best)
