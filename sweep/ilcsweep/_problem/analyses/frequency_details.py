"""Analyses in z that explain a few points, and are never stored."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.peaks import analysis as peaks
from ilckernels.peaks.spectra import Spectra, largest_singular_value
from ilckernels.stages import FrequencyResponse
from ilcsweep._problem.analyses.base import Analysis, Outcome
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.variables import Variable

_STEP = 1e-7  # in theta, to either side of a peak


def _by_point(values: Array) -> Array:
    """Move the leading dimension p of a kernel's result behind (unit loop, gain)."""
    return np.moveaxis(values, 0, 2)


def _group_velocity(spectra: Spectra, theta: Array) -> Array:
    """Return minus the slope of arg F between two frequencies, (unit loop, gain, 2), for each
    point.

    A wave packet whose carrier is theta is multiplied by F(exp(i theta)) on each trial. So its
    envelope moves by that many samples a trial.
    """
    speed = np.empty(theta.shape[:2])
    for row, column in np.ndindex(speed.shape):
        loop, ends = spectra.take(np.array([row])), theta[row, column]
        kept, correction = (term[0, :, 0, 0] for term in loop.terms(np.exp(1j * ends)))
        with np.errstate(all="ignore"):
            before, after = kept - loop.gains[0, column] * correction
            speed[row, column] = np.angle(before * after.conjugate()) / np.ptp(ends)
    return speed


class PeakFrequencies(Analysis):
    """The exact peak of each abs(F_p), where it lies, and how fast the least damped wave moves.

    A plant that was measured in frequency is looked at only at its own frequencies.
    """

    def __init__(self) -> None:
        self.variables = {
            "exact_peak": Variable("peak of |F_p|", ("p",)),
            "peak_theta": Variable("frequency of that peak", ("p",), None),
            "exact_margin": Variable("gain margin by those peaks", higher_is_better=True),
            "first_power": Variable("lowest p at which L_p has a tap", dtype="int32"),
            "wave_speed": Variable("samples a trial that the least damped wave moves"),
        }

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        spectra, measured = operators.spectra, operators.loop.theta
        if measured is None:
            results = peaks.analyse(spectra, peaks.Request(locate=True), Backend())
            assert results.theta is not None
            theta = results.theta
            beside = theta[-1, ..., None] + np.array([-_STEP, _STEP])
        else:
            results = peaks.analyse(spectra, peaks.Request(measured, False, True), Backend())
            assert results.response is not None
            index = results.response.argmax(axis=-1)
            theta = measured[index]
            beside = measured[
                np.clip(index[-1, ..., None] + np.array([-1, 1]), 0, len(measured) - 1)
            ]
        speed = np.full(spectra.gains.shape, np.nan)
        outcome.values |= {
            "exact_peak": _by_point(results.peak),
            "peak_theta": _by_point(theta),
            "exact_margin": peaks.gain_margin(
                results.passing, spectra.gains, results.peak.max(axis=0)
            ),
            "first_power": spectra.first[:, None] + np.zeros(spectra.gains.shape, np.int32),
            "wave_speed": _group_velocity(spectra, beside) if spectra.has_one_channel else speed,
        }


class TruncatedResponses(Analysis):
    """abs(F_p) at some frequencies, for each p."""

    def __init__(self, theta: Array) -> None:
        self.theta = theta
        self.variables = {"response": Variable("|F_p|", ("p", "theta"))}

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        request = peaks.Request(self.theta, exact=False, response=True)
        response = peaks.analyse(operators.spectra, request, Backend()).response
        assert response is not None
        outcome.values["response"] = _by_point(response)


class LoopSizes(Analysis):
    """The sizes of F and of its factors at some frequencies, for the whole law."""

    def __init__(self, theta: Array) -> None:
        self.z = np.exp(1j * theta)
        self.variables = {
            "map_size": Variable("norm of F", ("theta",)),
            "unfiltered_size": Variable("norm of R - P L", ("theta",)),
            "filter_size": Variable("norm of Q", ("theta",)),
            "law_size": Variable("largest entry of Q P L, over that of P", ("theta",)),
            "plant_size": Variable("largest entry of P", ("theta",)),
        }

    @np.errstate(all="ignore")
    def compute(self, operators: Operators, outcome: Outcome) -> None:
        spectra, z, gains = operators.spectra, self.z, operators.gains[..., None]

        def norm_of(kept: Array, correction: Array) -> Array:
            return largest_singular_value(
                kept[:, None] - gains[..., None, None] * correction[:, None]
            )

        kept, correction = spectra.terms(z)
        plant = np.abs(spectra.plant.at(z)).max(axis=(2, 3))[:, None] + 1e-300
        sizes = {
            "map_size": norm_of(kept, correction),
            "unfiltered_size": norm_of(*replace(spectra, filter=FrequencyResponse()).terms(z)),
            "filter_size": largest_singular_value(spectra.filter.at(z))[:, None],
            "law_size": np.abs(gains) * np.abs(correction).max(axis=(2, 3))[:, None] / plant,
            "plant_size": plant,
        }
        for name, size in sizes.items():
            outcome.values[name] = np.broadcast_to(size, (*operators.gains.shape, len(z))).copy()
