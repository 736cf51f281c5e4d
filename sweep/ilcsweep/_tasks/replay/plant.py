"""What a log shows of the plant and of the noise, whatever law made its inputs.

If the model is right, e[n] + P u[n] is the same on every trial but for noise. If the true plant is
P + H, it also has -H u[n]. So H is fitted to that by least squares, as an impulse response. What is
then left is noise if it is alike on all trials, and otherwise is beyond any linear plant.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.signal import fftconvolve

from ilckernels.arrays import Array
from ilcsweep._input.data.trial_log import TrialLog
from ilcsweep._tasks.replay.machine import Machine, rms

#: H may start so many samples before the model does.
_LEAD = 8
#: So many of its samples are free. The later ones are constant over ever longer stretches.
_FREE = 300
_GROWTH = 1.02
_ROWS_FOR_AN_UNKNOWN = 4
_MOST_ROWS = 40_000
_RESOLUTION = 1e-10  # of the inputs' strongest part
_FREQUENCIES = 2048
#: An estimate is believed to within so many standard deviations.
_SURE = 3


def _edges(samples: int, most: int) -> Array:
    """Return the lags that part an impulse response into at most `most` stretches."""
    lead, free, growth = min(_LEAD, most // 4), min(_FREE, most // 2), _GROWTH
    while True:
        count = int(np.log(max(samples / max(free, 1), 1)) / np.log(growth)) + 2
        later = np.geomspace(max(min(free, samples), 1), samples, count).round().astype(int)
        edges = np.union1d(np.arange(-lead, min(free, samples)), later)
        if len(edges) <= most + 1 or count == 2:
            return edges
        growth *= growth


@dataclass(frozen=True)
class PlantCheck:
    """The fit of H to a log of two trials or more."""

    machine: Machine
    log: TrialLog

    @cached_property
    def first_errors(self) -> Array:
        """The error with no learned input, as each trial implies it."""
        return self.log.e + self.machine.output(self.log.u)

    @property
    def _recorded(self) -> slice:
        return slice(self.machine.sweep.loop.skip, None)

    @cached_property
    def _lags(self) -> Array:
        trials, samples, _ = self.log.e[:, self._recorded].shape
        rows = min((trials - 1) * samples, _MOST_ROWS)
        return _edges(self.log.e.shape[1], rows // (_ROWS_FOR_AN_UNKNOWN * self.log.u.shape[2]))

    @cached_property
    def _fit(self) -> tuple[Array, Array, float]:
        """The heights of H over its stretches, (input and stretch, output); a factor of their
        covariance under noise of rms 1; and the share of the noise's variance that the fit leaves.
        """
        u, implied = (x - x.mean(axis=0) for x in (self.log.u, self.first_errors))
        times = np.arange(implied.shape[1])[self._recorded]
        rng, count = np.random.default_rng(0), min(len(u) * len(times), _MOST_ROWS)
        trial, time = np.divmod(rng.permutation(len(u) * len(times))[:count], len(times))
        sums = np.pad(u.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        ends = np.clip(times[time, None] - self._lags + 1, 0, u.shape[1])
        columns = np.diff(sums[trial[:, None], ends], axis=1).swapaxes(1, 2).reshape(count, -1)
        r: Any = np.linalg.qr(np.hstack([columns, implied[trial, times[time]]]), mode="r")
        left, sizes, right = np.linalg.svd(r[: columns.shape[1], : columns.shape[1]], False)
        kept = sizes > _RESOLUTION * sizes[0]
        factor = right[kept].conj().T / sizes[kept]
        heights = factor @ left[:, kept].conj().T @ r[: columns.shape[1], columns.shape[1] :]
        return heights, factor, max(1 - kept.sum() / (count * (1 - 1 / len(u))), 0.1)

    def _as_samples(self, heights: Array) -> Array:
        """Turn heights into responses, (lag, input, ...)."""
        by_input = heights.reshape(self.log.u.shape[2], len(self._lags) - 1, -1)
        return by_input.repeat(np.diff(self._lags), axis=1).swapaxes(0, 1)

    def _changes(self, signals: Array) -> Array:
        """Return the rms of noise that would change some signals so much from trial to trial."""
        return rms(np.diff(signals[:, self._recorded], axis=0)) / np.sqrt(2)

    @cached_property
    def by_the_model(self) -> Array:
        """What the model leaves unexplained of each change in the error."""
        return self._changes(self.first_errors)

    @cached_property
    def by_any_plant(self) -> Array:
        """What the best linear plant leaves."""
        h, start = self._as_samples(self._fit[0]), -self._lags[0]
        u = self.log.u - self.log.u.mean(axis=0)
        outputs = fftconvolve(u[..., None], h[None], axes=1).sum(axis=2)
        outputs = np.pad(outputs, ((0, 0), (0, self.log.e.shape[1]), (0, 0)))
        corrected = self.first_errors + outputs[:, start : start + self.log.e.shape[1]]
        return self._changes(corrected) / np.sqrt(self._fit[2])

    @cached_property
    def expected_changes(self) -> Array:
        """The changes in the error that the model expects of those in the input."""
        return self._changes(self.machine.output(self.log.u))

    @cached_property
    def noise(self) -> float:
        """The rms of what does not repeat, from the trials that are explained best."""
        left = min(self.by_the_model, self.by_any_plant, key=np.median)
        quiet = left[left <= 1.5 * np.quantile(left, 0.25)]
        return float(np.sqrt(np.mean(quiet**2)))

    @cached_property
    def white_noise(self) -> float:
        """The rms of white noise that would be as rough, from sample to sample, as that part."""
        bends = np.diff(self.first_errors, 2, axis=1) / np.sqrt(6)
        return float(np.median(self._changes(bends)))

    def worst_frequency(self) -> tuple[float, float]:
        """Return the theta at which the loop with the fitted plant surely learns worst, and the
        factor by which a trial multiplies the error there."""
        machine, (samples, outputs) = self.machine, self.machine.error_shape
        size = 2 * max(_FREQUENCIES, samples + _LEAD)
        step = size // (2 * _FREQUENCIES)
        bins = np.union1d(np.arange(1, min(size // 2, 256)), np.arange(step, size // 2, step))
        bins = np.concatenate([bins, -bins]) if machine.sweep.loop.is_complex else bins
        theta, middle = 2 * np.pi * bins / size, machine.input_shape[0] // 2

        def spectrum(h: Array, first_lag: int) -> Array:
            return (
                np.fft.fft(h, size, axis=0)[bins] * np.exp(-1j * theta * first_lag)[:, None, None]
            )

        pulses = np.zeros((outputs, samples, outputs))
        pulses[:, middle] = np.eye(outputs)
        law = spectrum(machine.learnt(pulses).transpose(1, 2, 0), -middle)
        h = spectrum(self._as_samples(self._fit[0]), self._lags[0]).swapaxes(1, 2)
        change = law @ h if machine.sweep.loop.maps_input else h @ law
        rates = np.abs(
            np.linalg.eigvals(machine.loop.response(theta).reshape(change.shape) - change)
        )
        draws = self._fit[1] @ np.random.default_rng(0).normal(size=(self._fit[1].shape[1], 16))
        doubt = max(self.noise, self.by_any_plant.mean()) * rms(
            spectrum(self._as_samples(draws), self._lags[0])
        )
        worst = np.nanargmax(rates.max(axis=1) - _SURE * doubt * np.linalg.norm(law, axis=(1, 2)))
        return float(theta[worst]), float(rates[worst].max())
