"""What the results say about a point. This is the only definition of safe.

A point is safe if its feedback loop is stable and no signal can grow from one trial to the next.
That is sigma <= 1. Without sigma, the z-domain test stands in for it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ilckernels.arrays import UNITY, Array
from ilcsweep._problem.status import VERDICT_DOUBT, Status

#: The values of the variable `region`.
DIVERGENT = 0
TRANSIENT = 1
MONOTONIC = 2
#: A rate from here on guarantees no fall of the error.
NO_CONTRACTION = 1 - 1e-12
#: The variable by which each test judges.
MEASURES = {"sigma": "sigma", "zdomain": "z_peak"}
#: The bit of `status` that leaves each of those variables undecided.
DOUBTS = {"sigma": Status.sigma_doubtful, "z_peak": Status.z_peak_doubtful}


def passes(measure: Any) -> Any:
    """Say where a value of sigma, or a z-domain peak, is at most 1 to within rounding."""
    return measure <= UNITY


def fails(measure: Any) -> Any:
    """Say where such a value is known to exceed 1. NaN neither passes nor fails."""
    return measure > UNITY


def region(sigma: Array, converges: Array) -> Array:
    """Return the variable `region`, given where the spectral radius is below 1."""
    return np.where(passes(sigma), MONOTONIC, np.where(converges, TRANSIENT, DIVERGENT))


def is_answered(results: Mapping[Any, Any]) -> Any:
    """Say where a point has been computed, has finite coefficients and has stable feedback."""
    return results["status"] & int(Status.not_finite | Status.feedback_unstable) == 0


def is_in_doubt(results: Mapping[Any, Any], doubt: Status) -> Any:
    """Say where a doubt reaches the verdict. Older stores do not say, so there every doubt does."""
    flags = results[VERDICT_DOUBT if VERDICT_DOUBT in results else "status"]
    return (flags & int(doubt) != 0) & is_answered(results)


@dataclass(frozen=True)
class Verdict:
    """The judgement of some points. Each array has the shape of their `status`.

    `measure` is the variable that judged them, "sigma" or "z_peak". `rate` is the most by which a
    trial can multiply a norm, and is inf where there is no answer. A point that is not `safe` is
    `transient` if it converges all the same, and `divergent` if it does not; without `region` it
    may be neither. Where it is `undecided`, rounding could have changed whether it is safe.
    """

    measure: str
    rate: Array
    safe: Array
    transient: Array
    divergent: Array
    undecided: Array


def assess(results: Mapping[str, Array], measure: str | None = None) -> Verdict:
    """Judge points by their results, which are those of `evaluate` or of a store.

    The `measure` is "sigma" if the results have it, and otherwise "z_peak", whose last dimension
    must be p.
    """
    measure = measure or ("sigma" if "sigma" in results else "z_peak")
    values = results["sigma"] if measure == "sigma" else results["z_peak"].max(axis=-1)
    values = np.where(is_answered(results) & ~np.isnan(values), values, np.inf)
    status, regions = results["status"], results.get("region", np.full(values.shape, -1))
    is_unstable = (status > 0) & (status & int(Status.feedback_unstable) != 0)
    return Verdict(
        measure=measure,
        rate=np.sqrt(values) if measure == "sigma" else values,
        safe=passes(values),
        transient=regions == TRANSIENT,
        divergent=(regions == DIVERGENT) | is_unstable,
        undecided=is_in_doubt(results, DOUBTS[measure]),
    )
