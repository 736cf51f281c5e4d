"""[zdomain]: abs(F_p) round the unit circle."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field, StrictBool

from ilckernels.accuracy import AccuracyFlags
from ilckernels.arrays import Array
from ilckernels.peaks import analysis as peaks
from ilckernels.peaks.spectra import Spectra
from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError
from ilcsweep._problem import assess, variables
from ilcsweep._problem.analyses.base import (
    Analysis,
    Coordinate,
    Cost,
    Outcome,
    count_each,
)
from ilcsweep._problem.costs import size_of
from ilcsweep._problem.expressions.grid import Values
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.notes import Data, Notes
from ilcsweep._problem.operators import Operators
from ilcsweep._problem.sharing import Sharing
from ilcsweep._problem.status import Status
from ilcsweep._problem.tables.fields import Listed, Table, validate, whole

#: A peak is in doubt if rounding the model's numbers can change the loop by this much.
_NOISY = 1e-8
#: For a verdict, the change is taken to be this many times its estimate.
_ROOM = 100

#: Unfiltered loops of up to this order have their peaks found much faster.
_LOW_ORDER = 6


class _Options(Table):
    theta: Annotated[int, whole(2, limits.THETA)] = 256
    exact: StrictBool = True
    response: StrictBool = False
    parseval: Annotated[
        list[Annotated[int, whole(1, limits.TRIALS)]], Field(max_length=limits.SEEDS), Listed
    ] = []


class ZDomain(Analysis):
    VARIABLES = variables.ZDOMAIN
    memory_advice = "Lower zdomain.theta, or set zdomain.response = false."
    coordinates: dict[str, Coordinate]

    def __init__(self, table: object, loop: Loop, axes: Values, data: Data) -> None:
        if loop.lacks_z:
            raise SweepError(
                f"[zdomain] does not apply, since {loop.lacks_z}. Go by sigma: use [eigen] alone."
            )
        options = self.options = validate(_Options, table, "zdomain")
        self.settings = options.model_dump(exclude_defaults=True)
        plant = loop.plant
        self.exact = options.exact and plant.theta is None
        self.theta = np.linspace(-np.pi if loop.is_complex else 0, np.pi, options.theta)
        if plant.theta is not None:
            self.theta = plant.theta
            self._check_measured(loop, data.notes)
        if len(set(options.parseval)) < len(options.parseval):
            raise SweepError(f"zdomain.parseval is {options.parseval}, with a repeat. Remove it.")
        if options.parseval and not loop.has_one_channel:
            raise SweepError(
                "zdomain.parseval is not built for several channels. Remove it; [simulate] gives "
                "the ratio of the trials themselves."
            )
        has_ends = plant.theta is None or (self.theta[0], self.theta[-1]) == (0, np.pi)
        self.keep(gcls=has_ends, z_response=options.response, parseval_ratio=options.parseval)

        self.coordinates = {
            "p": Coordinate("highest power of z kept in L", np.arange(loop.top + 1))
        }
        if options.response:
            self.coordinates["theta"] = Coordinate("frequency (radians a sample)", self.theta)
        if options.parseval:
            self.coordinates["n"] = Coordinate("trial", np.array(options.parseval))
        self.cost = self._cost(loop)

    def _check_measured(self, loop: Loop, notes: Notes) -> None:
        if self.options.parseval:
            raise SweepError(
                "zdomain.parseval needs the plant at every frequency, which "
                "plant.frequency_response does not give. Remove it."
            )
        if loop.is_complex and self.theta[0] >= 0:
            raise SweepError(
                "the loop is complex, so its test needs negative frequencies too, but "
                "plant.frequency_response has none. Add them."
            )
        if loop.shift is None:
            notes.warnings.append(
                "a frequency response does not show the plant's delay, so none was removed. "
                "Set plant.shift to the delay in samples (0 if there is none)."
            )

    def _cost(self, loop: Loop) -> Cost:
        """Estimate the cost of the test. The figures are fitted to timings."""
        options, count, size = self.options, loop.top + 1, size_of(loop)
        distinct = min(count, loop.law.terms + 1)
        if not loop.has_one_channel:
            stored = 24 * count * (1 + len(self.theta) * options.response)
            return Cost(3e-3 * distinct, 1e-5 * distinct, 1e3, stored, 1e8)
        nodes = (14 * size.states + (300 if loop.is_filtered else 100)) * (
            2 if loop.is_complex else 1
        )
        samples = nodes if self.exact else len(self.theta)
        kept = count * len(self.theta) if options.response else 0
        plant_varies = bool(Sharing(loop).plant_names)
        fresh = samples * loop.plant.order * 3e-10 if plant_varies or loop.is_filtered else 0
        is_low = size.states <= _LOW_ORDER and not (loop.is_filtered or loop.is_complex)
        return Cost(
            unit_loop_seconds=samples * distinct * (2e-8 if self.exact and not is_low else 2e-9)
            + fresh,
            point_seconds=samples * distinct * (4e-10 if self.exact else 1e-10)
            + 3e-8 * count
            + 2e-8 * kept
            + nodes * 1e-8 * len(options.parseval),
            unit_loop_bytes=64
            * ((size.states if plant_varies else 0) + loop.law.terms + count + 8),
            point_bytes=24 * (count + kept + len(options.parseval)) + 40,
            fixed_bytes=150 * max(nodes, len(self.theta)),
        )

    def axes_used(self, sharing: Sharing) -> frozenset[str]:
        return sharing.names_in_z

    def compute(self, operators: Operators, outcome: Outcome) -> None:
        options, spectra = self.options, operators.spectra
        request = peaks.Request(
            self.theta, self.exact, options.response, False, (*options.parseval,)
        )
        results = peaks.analyse(spectra, request, outcome.backend_for("z_peak"))
        worst = results.peak.max(axis=0)
        outcome.values |= {
            "z_peak": np.moveaxis(results.peak, 0, 2),
            "z_monotonic": assess.passes(worst),
            "gcls": peaks.within(results.at_ends, spectra.gains),
            "gain_margin": peaks.gain_margin(results.passing, spectra.gains, worst),
        }
        if results.response is not None:
            outcome.values["z_response"] = np.moveaxis(results.response, 0, 2)
        if results.ratio is not None:
            outcome.values["parseval_ratio"] = np.moveaxis(results.ratio, 0, 2)
            outcome.ran_on["parseval_ratio"] = outcome.ran_on["z_peak"]
        if (spectra.noise > _NOISY).any():
            outcome.flagged.append(
                (Status.z_peak_doubtful, slice(None), _accuracy(spectra, results.peak))
            )

    def counts(self, values: Mapping[str, Array]) -> Mapping[str, int]:
        passes = values["z_monotonic"] == 1
        whole_law_passes = assess.passes(values["z_peak"][..., -1])
        return count_each(z_pass=passes, z_parts_fail=~passes & whole_law_passes)


@np.errstate(invalid="ignore")
def _accuracy(spectra: Spectra, peak: Array) -> AccuracyFlags:
    """Flag the peaks that rounding the model's numbers may have spoilt.

    Q P L_p is at most 1 + the peak, if the filter does not amplify. An empty L_p is exact.
    """
    noise = spectra.noise[:, None] * (spectra.gains != 0)
    has_taps = (np.arange(len(peak))[:, None] >= spectra.first)[..., None]
    share = np.where(has_taps, _ROOM * noise, 0)
    passes = assess.passes(peak + share * (1 + peak)).all(axis=0)
    fails = assess.fails(peak * (1 - share) - share).any(axis=0)
    return AccuracyFlags(noise > _NOISY, (noise > _NOISY) & ~passes & ~fails)
