"""An orthonormal basis of the models that have given poles (Takenaka and Malmquist's).

Unlike a polynomial's coefficients it stays well conditioned when poles crowd round 1, and unlike
residues when they coincide. It is turned to Hessenberg form, in which signal k lags the input by k
samples. The last few signals then span the models that have few zeros.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import hessenberg

from ilckernels.arrays import Array
from ilcsweep._input.estimation.data import EstimationData

_SLOWEST = 1 - 1e-7


def inside_the_circle(poles: Array) -> Array:
    """Return some poles, with those outside the unit circle reflected into it."""
    radii = np.abs(poles) + 1e-300
    return poles * np.minimum(np.minimum(radii, 1 / radii), _SLOWEST) / radii


class Model(NamedTuple):
    """From input j to one output: gains[j] z^-delays[j] prod(1 - zeros[j]/z) / prod(1 - poles/z).

    `matrix` is the transpose of [[a, b], [c, d]] of the same without the delays.
    """

    gains: Array
    delays: tuple[int, ...]
    zeros: Array
    poles: Array
    matrix: Array

    def response(self, samples: int) -> Array:
        """Return the impulse response, as (samples, inputs)."""
        from scipy.signal import lfilter  # which takes half a second to import

        h = np.zeros((samples, len(self.gains)), complex)
        for j, delay in enumerate(self.delays):
            h[delay : delay + 1, j] = self.gains[j]
            for zero, pole in zip(self.zeros[j], self.poles, strict=True):
                h[:, j] = lfilter([1, -zero], [1, -pole], h[:, j])
        return h if np.iscomplexobj(self.matrix) else h.real

    def at(self, theta: Array) -> Array:
        """Return the frequency response to the first input."""
        z = np.exp(1j * np.where(theta, theta, 1e-12))[:, None]
        ratios = ((z - self.zeros[0]) / (z - self.poles)).prod(axis=1)
        return self.gains[0] * ratios * z[:, 0] ** -self.delays[0]


class _Section(NamedTuple):
    """An all-pass filter with orthonormal states, which are `taps` times the signals
    z^-1 x / den, z^-2 x / den, ... `matrix` takes (x, states) to (its output, the next states)."""

    den: Array
    taps: Array
    matrix: Array

    @classmethod
    def of_one(cls, pole: complex) -> _Section:
        gain = np.sqrt(1 - abs(pole) ** 2)
        matrix = np.array([[-np.conj(pole), gain], [gain, pole]])
        return cls(np.array([1, -pole]), np.array([[gain]]), matrix)

    @classmethod
    def of_pair(cls, pole: complex) -> _Section:
        """Make Kautz's section for a pole and its conjugate.

        Its states have a zero at 1, and at -1.
        """
        product, near, far = abs(pole) ** 2, abs(1 - pole), abs(1 + pole)
        first, second = np.sqrt((1 - product) / 2) * np.array([far, near])
        matrix = [
            [product, -first, second],
            [first, far**2 / 2 - 1, -near * far / 2],
            [second, near * far / 2, 1 - near**2 / 2],
        ]
        taps = np.array([[first, -first], [second, second]])
        return cls(np.array([1, -2 * pole.real, product]), taps, np.array(matrix))


class Basis:
    """The signals are the input and then the states, of which any integrators come last.
    The states' next values are `step @ signals`."""

    def __init__(self, poles: Array, integrators: int, is_real: bool) -> None:
        self.poles, self.integrators, n = poles, integrators, len(poles)
        singles, pairs = (
            (poles.real[poles.imag == 0], poles[poles.imag > 0]) if is_real else (poles, ())
        )
        self._sections = [*map(_Section.of_one, singles), *map(_Section.of_pair, pairs)]
        chain = np.zeros((n + 1, n + 1), float if is_real else complex)
        passed, k = np.eye(n + 1)[0], 1
        for section in self._sections:
            span = slice(k, k := k + len(section.taps))
            rows = section.matrix @ np.vstack([passed, np.eye(n + 1)[span]])
            passed, chain[span] = rows[0], rows[1:]
        chain, turn = hessenberg(chain, calc_q=True, check_finite=False)
        self._turn, size = turn.conj().T, n + integrators
        self.step = np.eye(size, size + 1) + np.eye(size, size + 1, 1, chain.dtype)
        self.step[:n] = np.pad(chain[1:], ((0, 0), (0, integrators)))

    def signals(self, data: EstimationData, x: Array) -> Array:
        """Return the basis's responses to an input x, as (signal, row)."""
        n, k = len(self.poles), 1
        states = np.empty((n + 1, len(x)), np.result_type(x, self.step, data.output))
        states[0] = x
        for section in self._sections:
            span = slice(k, k := k + len(section.taps))
            np.matmul(section.taps, data.through(section.den, x), out=states[span])
            x = section.matrix[0, 0] * x + section.matrix[0, 1:] @ states[span]
        signals = np.empty((len(self.step) + 1, len(x)), states.dtype)
        np.matmul(self._turn, states, out=signals[: n + 1])
        for k in range(n + 1, len(signals)):
            signals[k] = data.through(np.array([1, -1]), signals[k - 1])[0]
        return signals

    def _fed_back(self, feedback: Array | None) -> Array:
        """Return the matrix that takes the signals to those with `feedback` times the states taken
        from the input."""
        change = np.eye(len(self.step) + 1, dtype=self.step.dtype)
        change[0, 1 : len(self.poles) + 1] = 0 if feedback is None else -feedback
        return change

    def moved(self, feedback: Array) -> Array:
        """Return the poles of 1 / (1 + feedback @ states), but for the integrators."""
        n = len(self.poles)
        return np.linalg.eigvals((self.step @ self._fed_back(feedback))[:n, 1 : n + 1])

    def terms(self, count: int, feedback: Array | None = None) -> Array:
        """Return the last `count` signals as (term, signal), advanced until the first answers at
        once."""
        change = self._fed_back(feedback)
        rows, step = change[-count:], self.step @ change
        for _ in range(len(change) - count):
            rows = rows[:, 1:] @ step
        return rows

    def model(self, weights: Array, delays: tuple[int, ...], feedback: Array | None) -> Model:
        """Make the model that has the `weights` (input, term), over 1 + feedback @ states."""
        step, size = self.step, len(self.step)
        first = size + 1 - weights.shape[1]
        zeros = np.zeros((len(weights), size), complex)
        for input_weights, input_zeros in zip(weights, zeros, strict=True):
            held = np.outer(step[first:, first], input_weights[1:] / (input_weights[0] or 1e-300))
            input_zeros[: size - first] = np.linalg.eigvals(step[first:, first + 1 :] - held)
        poles = self.poles if feedback is None else self.moved(feedback)
        outputs = weights @ self.terms(weights.shape[1], feedback)
        matrix = np.roll(np.vstack([step @ self._fed_back(feedback), outputs]), -1, axis=1)
        gains = weights[:, 0] * np.diagonal(step)[:first].prod()
        return Model(gains, delays, zeros, np.append(poles, np.ones(self.integrators)) + 0j, matrix)
