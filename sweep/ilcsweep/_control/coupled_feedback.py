"""Feedback round several channels with a measured response or a long dead time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ilckernels.arrays import EPS, Array, for_batch
from ilckernels.stages import FrequencyResponse, Stage, StateSpace
from ilckernels.stages.responses import multiply
from ilcsweep._control import factorise
from ilcsweep._control.feedback import Feedback, winds

_LONGEST_RESPONSE = 1 << 21
_DIED_AWAY = 1000 * EPS  # beside the response's peak


def _half_steps(count: int) -> Array:
    """Return points of the circle that leave out z = 1."""
    return np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)


def _series(values: Array) -> Array:
    """Return the coefficients in 1/z of a function, from its values at the half steps, on axis
    0."""
    turns = np.exp(1j * np.pi * np.arange(len(values)) / len(values))
    return (np.fft.ifft(values, axis=0).T * turns).T


class ClosedByFrequency(Feedback):
    def _open(self, z: Array, rows: Array) -> tuple[Array, Array]:
        """Return G and C, each (rows, z, outputs, inputs)."""
        g, c = (systems.take(rows).response().at(z) for systems in (self.plant, self.controller))
        return for_batch(g, len(rows)), c

    def _values(self, z: Array, rows: Array) -> Array:
        return self._closed(*self._open(z * np.exp(1j * factorise.BESIDE_A_POLE), rows))

    def realisation_error(self) -> Array:
        return np.zeros(1)  # the impulse response is found from the frequency response itself

    def response(self) -> FrequencyResponse:
        return FrequencyResponse.of_values(self._values, len(self.plant))

    def _until_it_dies(self, function: Callable[[Array, Array], Array], row: int) -> Array:
        """Return the series in 1/z of `function(z, rows)`, for one row."""
        count = 1 << 10
        while True:
            series = _series(function(_half_steps(count), np.array([row]))[0])
            sizes = np.abs(series).reshape(count, -1).max(axis=1)
            if sizes[count // 2 :].max() <= _DIED_AWAY * sizes.max() or count == _LONGEST_RESPONSE:
                return series if self.is_complex else series.real
            count *= 2

    def _characteristic(self, z: Array, rows: Array) -> Array:
        """Return det(I + G C) times the denominators of G and C, which is a polynomial in 1/z."""
        g, c = self._open(z, rows)
        difference = np.eye(g.shape[2]) + multiply(g, c)
        copies = difference.shape[2] if c.shape[2:] == (1, 1) else 1
        plant, controller = (
            FrequencyResponse(zeros=systems.take(rows).response().poles).rational_at(z)
            for systems in (self.plant, self.controller)
        )
        return np.linalg.det(difference) * plant * controller**copies

    def unstable(self) -> Array:
        rows = range(len(self.plant))
        return np.array([winds(self._until_it_dies(self._characteristic, row)) for row in rows])

    def impulse(self, samples: int) -> Array:
        unstable = self.unstable()
        shape = self._values(_half_steps(2), np.zeros(1, int)).shape[2:]
        h = np.zeros((len(unstable), samples, *shape), complex if self.is_complex else float)
        for row in np.flatnonzero(~unstable).tolist():
            series = self._until_it_dies(self._values, row)[:samples]
            h[row, : len(series)] = series
        return h

    def stage(self, skip: Array, samples: int) -> Stage:
        return self.convolution(skip, samples, samples)

    def state_space(self) -> StateSpace:
        raise TypeError("this loop is not closed in state space")
