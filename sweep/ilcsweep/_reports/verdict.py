"""An operating point in plain words."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import UNITY
from ilcsweep._point.examine import Examined
from ilcsweep._status import MEANINGS, Status

_VERDICTS = {
    "monotonic": "Monotonic: the error never grows from one trial to the next.",
    "transient": "Converges, but not monotonically: the error can grow before it falls.",
    "not convergent": "Does not converge: some error grows, or never dies away.",
    "not monotonic": "Not monotonic: the error can grow from one trial to the next.",
}


def _frequency(theta: float) -> str:
    return f"theta = {theta:.4f} ({theta / np.pi:.1%} of the Nyquist frequency)"


def _z_domain(point: Examined) -> list[str]:
    limit = point.limit
    if limit["theta"] is None:
        why = (
            f"F_{limit['p']} is unbounded, since the plant has a pole on or outside the unit circle"
        )
    else:
        why = f"|F_{limit['p']}| peaks at {limit['peak']:.6g}, at {_frequency(limit['theta'])}"
    lines = [f"z-domain test: {'passes' if point.peaks.max() <= UNITY else 'fails'}; {why}."]
    if bool(point.values["z_monotonic"]) != (point.peaks.max() <= UNITY):
        lines.append(
            "  The sweep's samples of theta step over that peak. Set zdomain.exact = true."
        )
    margin = point.gain_margin
    if margin == 0:
        lines.append("Gain margin: 0; no learning gain of this sign passes the test.")
    elif margin == np.inf:
        lines.append("Gain margin: infinite; the loop's gain is zero here.")
    else:
        lines.append(
            f"Gain margin: {margin:.5g}; the test passes up to that many times this learning gain."
        )
    return lines


def in_words(point: Examined) -> list[str]:
    values, place = (
        point.values,
        ", ".join(f"{name} = {value:g}" for name, value in point.at.items()),
    )
    lines = [f"At {place}:"] * bool(place) + [_VERDICTS[point.verdict], *_z_domain(point)]
    if "sigma" in values:
        rho = f", rho = {values['rho']:.6g}" if "rho" in values else ""
        lines.append(
            f"Over {point.sweep.loop.samples} samples: sigma = {values['sigma']:.6g}{rho}; a trial "
            f"multiplies the error's norm by at most {np.sqrt(values['sigma']):.6g}."
        )
        if values["sigma"] > UNITY >= point.peaks.max():
            lines.append(
                "  The z-domain test misses this growth, which comes from the trial's ends."
            )
    else:
        lines.append("That verdict is the z-domain test's, which does not see the trial's ends.")
    if "log_max" in values:
        for k, seed in enumerate(point.sweep.coordinates["seed"].values):
            residual = f", residual {values['residual'][k]:.3g}" if "residual" in values else ""
            lines.append(
                f"From seed {seed}: log10 S/S[0] reaches {values['log_max'][k]:.3g} and ends at "
                f"{values['log_final'][k]:.3g}{residual}."
            )
    if wave := point.wave:
        lines.append(
            f"Least damped wave: {_frequency(wave['theta'])}; each trial multiplies it by "
            f"{wave['decay']:.5f} and moves it {wave['speed']:.3f} samples."
        )
    lines += [f"Caution: {MEANINGS[flag]}." for flag in Status(int(values["status"]))]
    return lines + point.sweep.notes.facts
