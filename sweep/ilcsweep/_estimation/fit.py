"""A stable model of low order, z^-delay (direct + sum_k residues[k] / (z - poles[k])).

The poles come from vector fitting, and the other numbers from linear least squares on the data
themselves. The order and the delay are those with the best Bayesian information criterion.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy import fft

from ilckernels.arrays import Array

_MOST_FOUND, _PATIENCE = 16, 4  # of the orders that are tried: the highest, and how many in vain
_ITERATIONS, _MOST_POINTS, _MOST_DELAYS = 14, 1200, 40
_SLOWEST = 1 - 1e-7
_EXACT = 1e-5  # a misfit below this is the rounding of the file
_FLOOR = 1e-3  # of the peak, below which a frequency response counts by its absolute error
_FOR_A_SAMPLE = 4.0  # what a shorter delay must gain, since it has a term to spare


class Fit(NamedTuple):
    """`misfit` is the rms of the weighted error over that of the data."""

    delay: int
    direct: complex
    residues: Array
    poles: Array
    misfit: float

    def response(self, samples: int) -> Array:
        later = self.poles ** np.arange(max(samples - self.delay - 1, 0))[:, None] @ self.residues
        return np.concatenate([np.zeros(self.delay), [self.direct], later])[:samples]

    def at(self, theta: Array) -> Array:
        z = np.exp(1j * theta)
        return (self.direct + 1 / (z[:, None] - self.poles) @ self.residues) * z**-self.delay


def _solve(basis: Array, target: Array) -> Array:
    sizes = np.linalg.norm(basis, axis=0) + 1e-300
    return np.linalg.lstsq(basis / sizes, target, rcond=1e-14)[0] / sizes


def _paired(poles: Array) -> Array:
    """The nearest poles of a real system."""
    poles = poles[np.argsort(poles.imag)]
    is_real = np.abs(poles.imag - poles.imag[::-1]) < 1e-4 * np.abs(1 - np.abs(poles))
    is_real |= np.abs(poles - poles[::-1].conj()) > 0.1 * np.abs(poles.imag)
    return np.where(is_real, poles.real, (poles + poles[::-1].conj()) / 2)


def _relocated(
    theta: Array, values: Array, weights: Array, order: int, is_real: bool
) -> Iterable[Array]:
    """The poles after each step of vector fitting."""
    if is_real:
        theta = np.r_[theta, -theta]
        values = np.r_[values, values.conj()]
        weights = np.tile(weights, 2)
    sizes = np.abs(theta[theta != 0])
    angles = np.geomspace(sizes.min(), sizes.max(), order // 2 + 2)[1:-1]
    pairs, z = np.exp(angles * (1j - 0.1)), np.exp(1j * theta)[:, None]
    poles = np.r_[pairs, pairs.conj(), [0.5] * (order % 2)]
    for _ in range(_ITERATIONS):
        fractions = 1 / (z - poles)
        basis = np.c_[fractions, np.ones(len(z)), -values[:, None] * fractions] * weights[:, None]
        before = poles
        poles = np.linalg.eigvals(np.diag(poles) - _solve(basis, values * weights)[-order:])
        radii = np.abs(poles) + 1e-300
        poles = poles * np.minimum(np.minimum(radii, 1 / radii), _SLOWEST) / radii
        yield (poles := _paired(poles) if is_real else poles)
        if np.allclose(np.sort(poles), np.sort(before), 0, 1e-9):
            return


class Data(ABC):
    """`count` is how many real numbers were measured."""

    is_real: bool
    count: int

    @abstractmethod
    def _in_frequency(self, delay: int) -> tuple[Array, Array, Array]:
        """theta, values there that have the model's poles, and their weights."""

    @abstractmethod
    def _with_poles(self, poles: Array, delay: int) -> Fit: ...

    def fit(self, order: int, delay: int) -> Fit:
        steps = list(_relocated(*self._in_frequency(delay), order, self.is_real))
        return min(
            (self._with_poles(poles, delay) for poles in steps[-3:]), key=lambda fit: fit.misfit
        )

    def cost(self, fit: Fit) -> float:
        numbers = 2 * len(fit.poles) * (1 if self.is_real else 2)
        error = 2 * self.count * np.log(max(fit.misfit, _EXACT))
        return float(error + 1.5 * numbers * np.log(self.count) - _FOR_A_SAMPLE * fit.delay)

    def best(self, order: int | None, delay: int, delays: range) -> Fit:
        """Of the given order or the best, starting from a likely delay."""

        def over_orders(delay: int) -> Fit:
            best = self.fit(order or 1, delay)
            for own in range(2, min(_MOST_FOUND, self.count // 4) + 1) if order is None else ():
                if own > len(best.poles) + _PATIENCE or best.misfit < _EXACT:
                    break
                best = min(best, self.fit(own, delay), key=self.cost)
            return best

        best = over_orders(delay)
        for _ in range(3):
            own = len(best.poles)
            near = [other for other in delays if abs(other - best.delay) <= _MOST_DELAYS]
            # A pole too many may only have stood in for a sample of delay.
            orders = {own} if order else {own, max(own - 1, 1), min(own, 4)}
            other = min((self.fit(n, k) for k in near for n in orders), key=self.cost, default=best)
            if other.delay == best.delay or self.cost(other) >= self.cost(best):
                return min(best, other, key=self.cost)
            best = min(other, over_orders(other.delay), key=self.cost)
        return best


class FrequencyData(Data):
    def __init__(self, theta: Array, values: Array) -> None:
        kept = np.linspace(0, len(theta) - 1, min(len(theta), _MOST_POINTS)).round().astype(int)
        self.theta = theta[kept]
        self.values = values[kept]
        self.is_real = bool(theta[0] >= 0)
        self.weights = 1 / np.maximum(np.abs(self.values), _FLOOR * np.abs(values).max() + 1e-300)
        self.count = 2 * len(kept)

    def most_delay(self) -> int:
        """All the lag of its phase, were that a delay."""
        lag = -np.unwrap(np.angle(self.values))
        return max(int((lag[-1] - lag[0]) / np.ptp(self.theta)) + 1, 0)

    def _in_frequency(self, delay: int) -> tuple[Array, Array, Array]:
        return self.theta, self.values * np.exp(1j * delay * self.theta), self.weights

    def _with_poles(self, poles: Array, delay: int) -> Fit:
        theta, values, weights = self._in_frequency(delay)
        if self.is_real:
            theta = np.r_[theta, -theta]
            values = np.r_[values, values.conj()]
            weights = np.tile(weights, 2)
        basis = (
            np.c_[np.ones(len(theta)), 1 / (np.exp(1j * theta)[:, None] - poles)] * weights[:, None]
        )
        numbers = _solve(basis, target := values * weights)
        misfit = np.linalg.norm(basis @ numbers - target) / np.linalg.norm(target)
        return Fit(delay, numbers[0], numbers[1:], poles, float(misfit))


class TimeData(Data):
    """A unit-sample response, or if `is_step` its running sum, on which the noise is white."""

    def __init__(self, values: Array, is_step: bool) -> None:
        self.values = values
        self.is_step = is_step
        self.is_real = not np.iscomplexobj(values)
        self.count = len(values)
        # Of a long record, all of the start and ever longer stretches of the rest.
        edges = np.geomspace(1, len(values) + 1, 8 * _MOST_POINTS).astype(int) - 1
        self.edges = np.unique(np.r_[0, edges, len(values)])

    def _in_frequency(self, delay: int) -> tuple[Array, Array, Array]:
        """A cut-off exponential has the same pole at the bins of its transform, and a constant has
        nothing there but at 0."""
        spectrum, n = fft.fft(self.values[delay:]), len(self.values) - delay
        bins = np.arange(1, n // 2 + 1)
        if len(bins) > _MOST_POINTS:
            bins = np.unique(np.geomspace(1, n // 2, _MOST_POINTS).astype(int))
        weights = np.sqrt(np.gradient(bins)) if len(bins) > 1 else np.ones(len(bins))
        if not self.is_real:
            bins, weights = np.r_[-bins, bins], np.tile(weights, 2)
        return 2 * np.pi * bins / n, spectrum[bins], weights

    def _with_poles(self, poles: Array, delay: int) -> Fit:
        starts, lengths = self.edges[:-1], np.diff(self.edges)
        k = (starts - delay)[:, None]
        with np.errstate(all="ignore"):  # the mean of pole^(k - 1) over each stretch
            modes = poles ** np.maximum(k - 1, 0) * (1 - poles ** lengths[:, None]) / (1 - poles)
        modes = modes / lengths[:, None]
        if self.is_step:
            modes = (1 - poles * modes) / (1 - poles)
        direct = k >= 0 if self.is_step else k == 0
        basis = np.c_[direct, np.where(k > 0, modes, 0)] * np.sqrt(lengths)[:, None]
        numbers = _solve(basis, target := np.add.reduceat(self.values, starts) / np.sqrt(lengths))
        within = max(np.linalg.norm(self.values) ** 2 - np.linalg.norm(target) ** 2, 0)
        error = np.linalg.norm(basis @ numbers - target) ** 2 + within * (lengths.max() > 1)
        return Fit(
            delay, numbers[0], numbers[1:], poles, float(error**0.5 / np.linalg.norm(self.values))
        )
