"""Everything about one operating point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._common.host import memory_limit
from ilcsweep._engine import plan
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem import assess
from ilcsweep._problem.analyses.base import Analysis
from ilcsweep._problem.analyses.frequency_details import PeakFrequencies
from ilcsweep._problem.analyses.padding import padding_needed
from ilcsweep._problem.analyses.time_details import TrackedSignals
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.blocks.model_laws import InverseLaw
from ilcsweep._problem.evaluate import counts_of, evaluate
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import CASE
from ilcsweep._problem.status import VERDICT_DOUBT, Status
from ilcsweep._store.ledger import Tally
from ilcsweep._tasks.lower_gains import LeastGain, at_least_gain, sigma_at_shares
from ilcsweep._tasks.narrow import chosen_values, with_cases_held

_QUICK_RADIUS = 500  # samples; an [eigen] that check adds of its own accord has no rho beyond
_LOWER_GAINS = np.array([0.8, 0.6, 0.4, 0.2, 0.1, 0.03, 0.01])


@dataclass(frozen=True)
class InZ:
    """What the z-domain test shows of one point.

    `peaks` and `thetas` are over p, and are exact even where the sweep asks for samples.
    """

    peaks: Array
    thetas: Array
    first_power: int
    gain_margin: float
    wave: dict[str, float] | None

    @classmethod
    def of(cls, values: Mapping[str, Array], has_one_channel: bool) -> InZ:
        peaks, thetas, margin, first_power, speed = (values[k] for k in PeakFrequencies().variables)
        wave = None
        if np.isfinite(peaks[-1]) and has_one_channel:
            wave = {"theta": float(thetas[-1]), "decay": float(peaks[-1]), "speed": float(speed)}
        return cls(peaks, thetas, int(first_power), float(margin), wave)

    @property
    def limit(self) -> dict[str, Any]:
        """The condition that is nearest to failing, or fails worst."""
        p = len(self.peaks) - 1 - int(self.peaks[::-1].argmax())
        # While L_p is empty F_p is only Q, which no gain can change: it limits only if it fails.
        if assess.passes(self.peaks[p]) and p < (first := self.first_power):
            p = len(self.peaks) - 1 - int(self.peaks[first:][::-1].argmax())
        theta = float(self.thetas[p]) if np.isfinite(self.peaks[p]) else None
        return {"p": p, "theta": theta, "peak": float(self.peaks[p])}


@dataclass(frozen=True)
class Examined:
    """The results at one point. `in_z` is None for a loop that has no response in z."""

    sweep: Sweep
    values: dict[str, Array]
    tally: Tally
    in_z: InZ | None

    def details(self, analysis: Analysis) -> dict[str, Array]:
        """Return the variables of a further analysis at this point."""
        values = _at_its_point(self.sweep, {"details": analysis})
        return {name: values[name] for name in analysis.variables}

    @cached_property
    def coefficients(self) -> Array | None:
        """The last input's coefficients in the functions of a basis law."""
        span, tracking = self.sweep.loop.span, self.sweep.analyses.get("tracking")
        if not (span and isinstance(tracking, Tracking)) or self.is_unstable:
            return None
        u = self.details(TrackedSignals(tracking))["last_input"]
        return span.coefficients(Points(self.sweep.axes, 1), u)

    @cached_property
    def at_least_gain(self) -> LeastGain | None:
        return at_least_gain(self.sweep)

    def safe_share_of_gain(self) -> float | None:
        """Return the greatest of some shares of the learning gain at which sigma is below 1."""
        is_safe = sigma_at_shares(self.sweep, _LOWER_GAINS).ravel() < assess.NO_CONTRACTION
        return float(_LOWER_GAINS[is_safe.argmax()]) if is_safe.any() else None

    @property
    def is_unstable(self) -> bool:
        return bool(self.values["status"] & Status.feedback_unstable)

    @property
    def dt(self) -> float | None:
        dt = self.sweep.loop.dt
        return None if dt is None else float(np.ravel(dt(self.sweep.axes))[0])

    @property
    def zeros_left(self) -> Array | None:
        """The model's zeros that an inverse law does not invert."""
        if not isinstance(law := self.sweep.loop.law, InverseLaw):
            return None
        zeros = law.zeros_left(self.sweep.operators().law_points)
        return zeros[~np.isnan(zeros)]

    @property
    def at(self) -> dict[str, float]:
        """The point, with the names of the cases.

        They stand in for the case's number if that is idle.
        """
        sweep = self.sweep
        at = {name: float(values[0]) for name, values in (sweep.axes | sweep.cases).items()}
        if sweep.has_cases and CASE not in sweep.names:
            del at[CASE]
        return at

    @property
    def assessment(self) -> assess.Verdict:
        """The judgement by sigma where there is one, and otherwise by the exact z-domain peaks."""
        return assess.assess(self.values | ({"z_peak": self.in_z.peaks} if self.in_z else {}))

    @property
    def verdict(self) -> str:
        """The assessment, as the word that `check` reports."""
        judged = self.assessment
        if judged.safe or judged.transient:
            return "monotonic" if judged.safe else "transient"
        return "not convergent" if judged.divergent else "not monotonic"

    def facts(self) -> dict[str, Any]:
        labels, zeros = self.sweep.coordinates, self.zeros_left
        of_the_law: dict[str, Any] = {}
        if zeros is not None:
            of_the_law["zeros_left"] = np.c_[zeros.real, zeros.imag].tolist()
        if self.coefficients is not None:
            of_the_law["coefficients"] = self.coefficients.tolist()
        if self.at_least_gain:
            of_the_law["least_gain"] = self.at_least_gain._asdict()
        return {
            "at": self.at,
            "verdict": self.verdict,
            **{name: value.tolist() for name, value in self.values.items()},
            **{
                name: labels[name].values.tolist()
                for name in ("seed", "n", "theta", "output")
                if name in labels
            },
            "limit": self.in_z and self.in_z.limit,
            "wave": self.in_z and self.in_z.wave,
            "padding_needed": padding_needed(self.tally),
            **of_the_law,
        }


def at_point(whole: Sweep, at: Mapping[str, Any]) -> Sweep:
    """Return the sweep at one point, with every analysis that its plant and its trial allow."""
    whole = with_cases_held(whole, at)
    wanted: dict[str, Any] = {} if whole.loop.lacks_z else {"zdomain": {}}
    if (samples := whole.loop.samples) and whole.loop.is_known_in_time:
        wanted |= {} if "tracking" in whole.analyses else {"simulate": {}}
        wanted["eigen"] = {"radius": samples <= _QUICK_RADIUS}
    tables = {key: table for key, table in wanted.items() if key not in whole.analyses}
    if "tracking" in whole.analyses:
        tables["tracking"] = {**whole.tables["tracking"], "history": True}
    sweep = whole.with_tables(axes=chosen_values(whole, at, whole.axes, "check"), **tables)
    plan.require_memory(sweep, plan.tile_sweep(sweep), 1, memory_limit())
    top = max(sweep.loop.top, whole.loop.top)  # p runs as far as in the sweep's store
    return replace(sweep, loop=replace(sweep.loop, top=top))


def _at_its_point(sweep: Sweep, analyses: Mapping[str, Analysis]) -> dict[str, Array]:
    maps = evaluate(sweep, analyses=analyses).values
    return {name: np.asarray(array[(0,) * len(sweep.axes)]) for name, array in maps.items()}


def examine(whole: Sweep, at: Mapping[str, Any]) -> Examined:
    """Evaluate a sweep at one point, and find where its z-domain peaks lie."""
    sweep = at_point(whole, at)
    locating = {} if sweep.loop.lacks_z else {"peaks": PeakFrequencies()}
    values = _at_its_point(sweep, {**sweep.analyses, **locating})
    if values["status"] & Status.not_finite:
        raise SweepError(
            f"{sweep.name}: a coefficient is not finite at that point. Choose another."
        )
    in_z = InZ.of(values, sweep.loop.has_one_channel) if locating else None
    stored = {name: values[name] for name in (*sweep.variables, VERDICT_DOUBT)}
    return Examined(sweep, stored, counts_of(values, sweep.analyses), in_z)
