"""A log beside its prediction, with the likeliest causes of any difference."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._input.data.trial_log import TrialLog, read_log
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._tasks.replay import law
from ilcsweep._tasks.replay.machine import Machine, Prediction, rms
from ilcsweep._tasks.replay.plant import PlantCheck

#: Two sizes agree if they are within this factor, beyond what chance accounts for.
_AGREES = 1.25
#: Chance accounts for so many standard deviations.
_CHANCE = 4
#: Errors below this share of the log's largest may be the rounding of its numbers.
_ROUNDING = 1e-6
#: A change is unexplained if so many times the noise is left of it.
_ABOVE_NOISE = 2.5
#: A model that is off by this share of a change is reported, even if the errors are as predicted.
_FAR_OFF = 0.3
#: A linear plant is to blame if it leaves less than this share of what the model does.
_LINEAR = 0.05
#: The trial is cut into so many parts, to say where most of the error lies.
_PARTS = 20
_MOST = 0.7

Finding = dict[str, Any]


@dataclass(frozen=True)
class Replay:
    machine: Machine
    log: TrialLog
    measured: Array
    prediction: Prediction
    #: None if there is only one trial.
    noise: float | None
    findings: list[Finding]

    @property
    def unit(self) -> str:
        return self.machine.tracking.options.unit if self.machine.tracking else ""

    @property
    def coefficients(self) -> Array | None:
        """The last input's coefficients in the functions of a basis law."""
        sweep = self.machine.sweep
        span = sweep.loop.span
        return span.coefficients(Points(sweep.axes, 1), self.log.u[-1]) if span else None

    def facts(self) -> dict[str, Any]:
        coefficients = self.coefficients
        return {
            "at": self.machine.loop.at,
            "measured": self.measured.tolist(),
            "predicted": self.prediction.history.tolist(),
            "noise": self.noise,
            "findings": self.findings,
            **({} if coefficients is None else {"coefficients": coefficients.tolist()}),
        }


def _where(error: Array, counted: slice) -> list[list[int]]:
    """Return the fewest stretches of a trial, as [first, last], that hold most of an error."""
    edges = np.unique(np.linspace(counted.start, counted.stop, _PARTS + 1).astype(int))
    squares = np.add.reduceat((np.abs(error[: counted.stop]) ** 2).sum(axis=1), edges[:-1])
    order = np.argsort(-squares)
    count = np.searchsorted(squares[order].cumsum(), _MOST * squares.sum()) + 1
    is_large = np.isin(np.arange(len(squares)), order[:count])
    runs = np.flatnonzero(np.diff(is_large, prepend=False, append=False)).reshape(-1, 2)
    return (edges[runs] - [0, 1]).tolist()


def _predicted(check: PlantCheck, noise: float | None) -> Prediction:
    """Predict a log. Without [tracking], the first error and the noise are the log's own."""
    machine, log = check.machine, check.log
    if machine.loop.e0 is not None:
        e0, noise = machine.loop.e0.reshape(machine.error_shape), machine.declared_noise
    else:
        # The mean is over the trials that a wrong model cannot have carried far from the first.
        implied = check.first_errors
        reach = max(_ABOVE_NOISE * (noise or 0), (_AGREES - 1) / 2 * rms(log.e)[0])
        alike = implied[rms(implied - implied[0]) <= reach]
        e0, noise = alike.mean(axis=0), (noise or 0) * np.sqrt(1 - 1 / len(alike))
    return machine.predict(e0, log.u[0], noise or 0, len(log.u))


def _of_the_noise(check: PlantCheck, floor: float, disagrees: bool) -> list[Finding]:
    machine, (trials, samples, channels) = check.machine, check.log.e.shape
    declared, noise = machine.declared_noise, check.noise
    factor = _AGREES + _CHANCE / np.sqrt((trials - 1) * samples * channels)
    low, high = sorted([noise, declared or 0])
    matters = bool(declared) or (disagrees and noise > rms(check.log.e).min() / _ABOVE_NOISE)
    is_off = machine.tracking is not None and matters and high > factor * low + floor
    return [{"cause": "noise", "noise": noise, "declared": declared}] if is_off else []


def _of_the_plant(check: PlantCheck, floor: float, disagrees: bool) -> list[Finding]:
    """Blame the model, or what is not linear, if the errors' changes show a fault that matters."""
    by_chance = _ABOVE_NOISE * check.noise + floor
    left, least = check.by_the_model, check.by_any_plant
    is_wrong = left > by_chance
    if not (is_wrong & (disagrees | (left > _FAR_OFF * check.expected_changes))).any():
        return []
    # Friction changes from trial to trial as noise does, but it reaches e smoothly.
    plain_noise = max(check.white_noise, check.machine.declared_noise or 0)
    may_be_friction = check.noise > _ABOVE_NOISE * plain_noise + floor
    is_half_explained = (
        may_be_friction and least[left.argmax()] > _ABOVE_NOISE * _LINEAR * left.max()
    )
    if is_half_explained or (least > np.maximum(by_chance, _LINEAR * left))[is_wrong].any():
        return [_unexplained(check, "changes")]
    if check.machine.sweep.loop.lacks_z:
        return [{"cause": "plant", "frequency": None, "theta": None, "rate": None}]
    theta, rate = check.worst_frequency()
    hertz = theta / (2 * np.pi * dt) if (dt := check.machine.dt) else None
    return [{"cause": "plant", "frequency": hertz, "theta": theta, "rate": rate}]


def _unexplained(check: PlantCheck, evidence: str) -> Finding:
    stretches = _where(check.log.e[-1], check.machine.counted)
    return {"cause": "unexplained", "evidence": evidence, "samples": stretches}


@np.errstate(all="ignore")
def replay(sweep: Sweep, source: Any, at: Mapping[str, Any]) -> Replay:
    machine = Machine.at(sweep, at)
    log = read_log(source, machine.input_shape, machine.error_shape)
    check, measured = PlantCheck(machine, log), rms(log.e[:, machine.counted])
    noise = check.noise if len(log.u) > 1 else None
    prediction = _predicted(check, noise)
    floor = _ROUNDING * max(rms(log.e).max(), rms(check.first_errors).max())
    low, high = np.sort([measured, prediction.history], axis=0)
    disagrees = bool((high > _AGREES * low + _CHANCE * prediction.spread + floor).any())
    findings: list[Finding] = []
    if len(log.u) > 1:
        findings += filter(None, [law.finding(machine, log)])
        findings += _of_the_plant(check, floor, disagrees and not findings)
        if all(finding["cause"] != "unexplained" for finding in findings):  # which hides the noise
            findings += _of_the_noise(check, floor, disagrees and not findings)
    if disagrees and not findings:
        findings.append(_unexplained(check, "repeating"))
    return Replay(machine, log, measured, prediction, noise, findings)
