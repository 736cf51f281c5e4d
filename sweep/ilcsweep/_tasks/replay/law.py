"""Whether the logged inputs are those that the law gives, and if not, what would explain them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._input.data.trial_log import TrialLog
from ilcsweep._tasks.replay.machine import Machine, rms

#: An input may be off by this share of what the law adds to it.
_OF_THE_UPDATE = 0.02
#: It may be off by this share of itself besides, as it is after a law in single precision.
_OF_THE_INPUT = 1e-5
#: And by so many times what the rounding of the log accounts for.
_OF_THE_ROUNDING = 3
_MOST_LATE = 12
#: An explanation must leave less than this share of the typical difference.
_EXPLAINED = 0.2
#: The rounding of a signal is looked for among so many of its largest values.
_LARGEST = 40
#: An explanation is tried on at most so many trials.
_TRIED = 8


def _rounding(signal: Array) -> float:
    """Return the rms error of a signal that has been rounded to a few digits, and otherwise 0."""
    gaps = np.diff(np.unique(np.abs(signal.real))[-_LARGEST:])
    if len(gaps) < _LARGEST // 8:
        return 0.0
    # Two decades of it may meet among those values.
    steps = gaps.min(), *(10.0 ** np.floor(np.log10(gaps.min())) * np.array([1, 0.1]))
    fitting = (step for step in steps if np.allclose(gaps / step, (gaps / step).round(), 0, 1e-3))
    return float(next(fitting, 0.0) / np.sqrt(12))


def _late(e: Array, samples: int) -> Array:
    """Return errors that come some samples late, and hold their values at the ends."""
    return e[:, np.clip(np.arange(e.shape[1]) - samples, 0, e.shape[1] - 1)]


def _explanation(machine: Machine, u: Array, e: Array, following: Array) -> dict[str, Any]:
    """Return the lateness of e, or the factor on the gain, with which the law gives the inputs."""
    kept = machine.kept(u)

    def typical(learnt: Array) -> float:
        """The median is blind to the ends of the trial, where a late error is not known."""
        return float(np.median(np.abs(following - machine.limited(kept + learnt))))

    lags = range(-min(_MOST_LATE, e.shape[1] // 4), min(_MOST_LATE, e.shape[1] // 4) + 1)
    late_by = min(lags, key=lambda lag: typical(machine.learnt(_late(e, lag))))
    learnt = machine.learnt(e)
    factor = np.vdot(learnt, following - kept).real / (np.vdot(learnt, learnt).real or 1)
    by_lateness, by_gain = typical(machine.learnt(_late(e, late_by))), typical(factor * learnt)
    if min(by_lateness, by_gain) >= _EXPLAINED * typical(learnt):
        return {}
    return {"late_by": late_by} if by_lateness < by_gain else {"gain_factor": float(factor)}


def finding(machine: Machine, log: TrialLog) -> dict[str, Any] | None:
    u, following = log.u[:-1], log.u[1:]
    e = log.e[:-1] * machine.shares(len(u))  # which is the same as scaling the gain
    learnt = machine.learnt(e)
    difference = rms(following - machine.limited(machine.kept(u) + learnt))
    noise_gain = rms(machine.learnt(machine.white_noise(1, np.random.default_rng(0))))
    rounding = max(map(_rounding, log.u)) + noise_gain * np.array([*map(_rounding, log.e[:-1])])
    allowed = _OF_THE_UPDATE * rms(learnt) + _OF_THE_INPUT * rms(following)
    wrong = np.flatnonzero(difference > allowed + _OF_THE_ROUNDING * rounding)
    if not len(wrong):
        return None
    tried = wrong[:_TRIED]
    found = {"cause": "law", "trials": (wrong + 1).tolist(), "late_by": None, "gain_factor": None}
    return found | _explanation(machine, u[tried], e[tried], following[tried])
