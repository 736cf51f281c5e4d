"""Everything about one operating point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ilckernels.batches import UNITY, Array, Spectra
from ilckernels.peaks import analysis as zdomain
from ilcsweep._api import load_and_warn
from ilcsweep._engine import plan
from ilcsweep._engine.backends import load_backend
from ilcsweep._engine.compute import compute
from ilcsweep._errors import SweepError
from ilcsweep._model.points import Points
from ilcsweep._status import Status
from ilcsweep._sweep import Sweep, SweepSource, load
from ilcsweep._views import wave
from ilcsweep._views.selection import number_for, require_among

_QUICK_RADIUS = 500  # samples; an [eigen] that check adds of its own accord has no rho beyond


@dataclass(frozen=True)
class Examined:
    """`peaks` and `thetas` are over p, and exact even where the sweep asks for samples."""

    sweep: Sweep
    points: Points
    spectra: Spectra
    values: dict[str, Array]
    peaks: Array
    thetas: Array
    gain_margin: float
    wave: dict[str, float] | None

    @property
    def at(self) -> dict[str, float]:
        return {name: float(values[0]) for name, values in self.sweep.axes.items()}

    @property
    def limit(self) -> dict[str, Any]:
        """The condition that is nearest to failing, or fails worst."""
        p = len(self.peaks) - 1 - int(self.peaks[::-1].argmax())
        # While L_p is empty F_p is only Q, which no gain can change: it limits only if it fails.
        if self.peaks[p] <= UNITY and p < (first := self.spectra.first[0]):
            p = len(self.peaks) - 1 - int(self.peaks[first:][::-1].argmax())
        theta = float(self.thetas[p]) if np.isfinite(self.peaks[p]) else None
        return {"p": p, "theta": theta, "peak": float(self.peaks[p])}

    @property
    def verdict(self) -> str:
        """By the eigenvalues where there are any, and else by the z-domain test."""
        if "region" in self.values:
            return ("not convergent", "transient", "monotonic")[int(self.values["region"])]
        test = self.values.get("sigma", self.peaks.max())
        return "monotonic" if test <= UNITY else "not monotonic"

    def facts(self) -> dict[str, Any]:
        labels = self.sweep.coordinates
        return {
            "at": self.at,
            "verdict": self.verdict,
            **{name: value.tolist() for name, value in self.values.items()},
            **{
                name: labels[name].values.tolist()
                for name in ("seed", "n", "theta")
                if name in labels
            },
            "limit": self.limit,
            "wave": self.wave,
        }


def _at_point(source: SweepSource, at: Mapping[str, Any]) -> Sweep:
    """The sweep at one point, with every analysis that its plant and its trial allow."""
    whole = load_and_warn(source)
    for name in at:
        require_among(name, whole.axes, "an axis of the sweep")
    if missing := [
        name for name, values in whole.axes.items() if len(values) > 1 and name not in at
    ]:
        example = " ".join(f"--at {name}={np.median(whole.axes[name]):.3g}" for name in missing)
        raise SweepError(
            f"check needs a value for {', '.join(missing)}. Add, for example, {example}."
        )
    point = {
        name: [number_for(name, at.get(name, values[0]))] for name, values in whole.axes.items()
    }
    changes = {"axes": lambda table: point, "zdomain": lambda table: table}
    if (samples := whole.loop.samples) and whole.loop.plant.theta is None:
        changes["simulate"] = lambda table: table
        if "eigen" not in whole.analyses:
            changes["eigen"] = lambda table: {"radius": samples <= _QUICK_RADIUS}
    sweep = load(source, **changes)
    plan.require_memory(sweep, plan.tile_sweep(sweep, "cpu"), 1, plan.memory_limit())
    powers = sweep.loop.powers  # p runs as far as in the sweep's store
    powers = range(powers.start, max(powers.stop, whole.loop.powers.stop))
    return replace(sweep, loop=replace(sweep.loop, powers=powers))


def examine(source: SweepSource, at: Mapping[str, Any]) -> Examined:
    sweep, cpu = _at_point(source, at), load_backend("cpu")
    maps = compute(sweep.loop, sweep.analyses, sweep.axes, cpu)[0]
    values = {name: np.asarray(array[(0,) * len(sweep.axes)]) for name, array in maps.items()}
    if values["status"] & Status.not_finite:
        raise SweepError(
            f"{sweep.name}: a coefficient is not finite at that point. Choose another."
        )
    loop, points = sweep.loop, Points(sweep.loop, sweep.axes)
    spectra, plant = next(points.spectra())[1], loop.plant
    last = max(len(loop.filter_taps) - 1, 0) + loop.filter_first
    if plant.theta is not None and plant.response is not None:
        request = zdomain.Request(plant.theta, exact=False, response=True, measured=plant.response)
    else:
        request = zdomain.Request(np.zeros(0), locate=True)
    found = zdomain.analyse(spectra, request, cpu)[0]
    peaks = found.peak[:, 0, 0]
    if found.response is not None:
        indices = found.response[:, 0, 0].argmax(axis=1)
        thetas = request.theta[indices]
        speed = wave.measured_speed(spectra, last, request.theta, request.measured, indices[-1])
    else:
        assert found.theta is not None
        thetas = found.theta[:, 0, 0]
        speed = wave.speed(spectra, last, thetas[-1])
    least_damped = {"theta": float(thetas[-1]), "decay": float(peaks[-1]), "speed": speed}
    margin = float(zdomain.gain_margin(found.passing, spectra.gains, peaks.max())[0, 0])
    return Examined(
        sweep,
        points,
        spectra,
        values,
        peaks,
        thetas,
        margin,
        least_damped if np.isfinite(peaks[-1]) else None,
    )
