"""What a model is fitted to: the rows of a record, or the points of a frequency response."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._input.estimation.arma import ROWS_FOR_A_NUMBER, Arma, lagged, pulse, regress
from ilcsweep._input.estimation.flaws import Scatter

_MOST_POINTS = 1200
_EXACT = 1e-5  # of the output: an error below this is the rounding of the file
_FEWEST_COUNTS = 10
_PREWHITENING = range(1, 11)
_LONGEST_ECHO = 128  # samples, that a prefilter whitens
_ALIKE = 0.3  # a correlation between two stretches that is no chance
_RAMP = 30  # a ramp's errors count beside this many of its steps, and not beside its height


class EstimationData(ABC):
    """Signals have the rows on their last axis."""

    inputs: Array
    output: Array
    is_real: bool
    #: Whether its errors follow one another in time, and so may be coloured.
    is_in_time = False
    #: Whether its input is more than a step or a pulse.
    is_driven = False
    #: By which each unknown's cost is multiplied, where the errors are known not to be white.
    caution = 1.0
    #: The values that `has_start` of a structure may take, the likelier first.
    starts: tuple[bool, ...]
    #: The delays that a model may have.
    delays: range
    #: The highest frequency, in radians a sample, of which it says anything.
    reach: float
    #: The frequency below which its input has no power.
    lowest = 0.0

    @abstractmethod
    def through(self, den: Array, x: Array) -> Array:
        """Return z^-k x / den(1/z) from rest, for each k from 1 to the degree."""

    @abstractmethod
    def delayed(self, which: int, samples: int) -> Array:
        """Return one of the inputs, delayed by some samples."""

    @abstractmethod
    def weighted(self, x: Array, noise: Arma) -> Array:
        """Return a signal with the weight that it has in least squares."""

    @abstractmethod
    def likely_delays(self, which: int) -> list[int]: ...

    @property
    @abstractmethod
    def size(self) -> float:
        """The weighted output's rms."""

    @property
    def rounding(self) -> float:
        """The rms of errors that no model should try to explain."""
        return _EXACT * self.size

    def shortened(self, rows: int) -> EstimationData:
        return self

    def trends(self, degree: int, noise: Arma) -> Array:
        """Return signals that are in the output, but not from the plant."""
        return np.zeros((0, len(self.output)))


class Bins(EstimationData):
    starts = (False,)

    def __init__(self, theta: Array, values: Array, coherence: Array | None = None) -> None:
        kept = np.linspace(0, len(theta) - 1, min(len(theta), _MOST_POINTS)).round().astype(int)
        self.theta, self.output = theta[kept], values[kept]
        self.inputs, self.is_real = np.ones((1, len(kept))), bool(theta[0] >= 0)
        self._z = np.exp(1j * np.where(self.theta, self.theta, 1e-12))  # beside an integrator
        scatter = Scatter.of(theta, values, coherence)
        self.scatter = scatter.ratios[kept]
        self._weights = 1 / np.maximum(np.abs(self.output) * self.scatter, scatter.floor)
        self.reach = float(np.abs(theta).max())
        lag = -np.unwrap(np.angle(self.output))  # were that all delay
        self.delays = range(max(int((lag[-1] - lag[0]) / np.ptp(self.theta)), 0) + 3)

    def through(self, den: Array, x: Array) -> Array:
        return self._z ** np.arange(len(den) - 1)[::-1, None] * x / np.polyval(den, self._z)

    def delayed(self, which: int, samples: int) -> Array:
        return self._z**-samples

    def weighted(self, x: Array, noise: Arma) -> Array:
        x = x * self._weights
        return np.concatenate([x.real, x.imag], axis=-1) if self.is_real else x

    def likely_delays(self, which: int) -> list[int]:
        return [*self.delays[-12:]]

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.output * self._weights) / np.sqrt(2 * len(self.theta)))


def _signs(stretches: Array) -> Array:
    """Choose a sign for each of some signals: at random, unless it is like the sum so far."""
    signs, total = np.random.default_rng(0).choice([-1, 1], len(stretches)), 0 * stretches[0]
    for k, stretch in enumerate(stretches):
        overlap = np.vdot(total, stretch).real
        if abs(overlap) > _ALIKE * np.linalg.norm(total) * np.linalg.norm(stretch):
            signs[k] = np.sign(overlap)
        total = total + signs[k] * stretch
    return signs


@dataclass
class Rows(EstimationData):
    """The inputs are zero before the first row, if the plant may have been at rest then. If not,
    they begin `past` rows before the output. Only the rows that are `counted` are fitted."""

    inputs: Array
    output: Array
    delays: range
    starts: tuple[bool, ...]
    has_offset: bool
    past: int = 0
    reach: float = np.pi
    caution: float = 1.0
    onsets: tuple[int, ...] = ()  # delays that the response itself suggests
    counted: Array | None = None
    lowest: float = 0.0
    doubt: float = 0.0  # the rms error of rows that were filled in
    is_in_time = True

    def __post_init__(self) -> None:
        self.is_real = not (np.iscomplexobj(self.inputs) or np.iscomplexobj(self.output))
        self.is_driven = bool(np.count_nonzero(np.diff(self.inputs), axis=1).max() > 2)

    def through(self, den: Array, x: Array) -> Array:
        from scipy.signal import lfilter  # which takes half a second to import

        return lagged(lfilter([1], den, x), range(1, len(den)))

    def delayed(self, which: int, samples: int) -> Array:
        start, u = self.past - samples, self.inputs[which]
        return np.concatenate([np.zeros(max(-start, 0)), u[max(start, 0) :]])[: len(self.output)]

    def weighted(self, x: Array, noise: Arma) -> Array:
        x = noise.whitened(x)
        return x if self.counted is None else x[..., self.counted]

    @cached_property
    def size(self) -> float:
        return float(min(np.std(self.output), _RAMP * np.std(np.diff(self.output)))) or 1.0

    @cached_property
    def rounding(self) -> float:
        """A staircase of counts is neither white nor the plant's."""
        steps = np.abs(np.diff(self.output))
        count = steps[steps > 0].min(initial=np.inf)
        is_counted = count < np.ptp(np.abs(self.output)) / _FEWEST_COUNTS and np.allclose(
            steps / count, (steps / count).round(), 0, 0.05
        )
        return max(_EXACT * self.size, self.doubt, float(count) / np.sqrt(12) if is_counted else 0)

    @cached_property
    def quiet(self) -> int:
        """How many rows at the start say nothing of the plant that later ones do not."""
        is_at_rest = False in self.starts
        return int(self.inputs.any(axis=0).argmax()) if is_at_rest else len(self.output)

    def trends(self, degree: int, noise: Arma) -> Array:
        """Return a polynomial, and what the noise carries over from before the record."""
        rows = len(self.output)
        powers = np.linspace(-1, 1, rows) ** np.arange(self.has_offset * (degree + 1))[:, None]
        over_ar = Arma(np.ones(1), noise.ar).whitened(pulse(rows))
        return np.concatenate([powers, lagged(over_ar, range(min(noise.order, self.quiet)))])

    def likely_delays(self, which: int) -> list[int]:
        peak = self.peak_lag(which)
        return [*self.onsets, *(peak - lead for lead in (0, 1, 2, 4, 7))]

    def peak_lag(self, which: int) -> int:
        """Return the lag at which the cross-correlation peaks, after a filter that whitens the
        input."""
        u, y = self.inputs[which, self.past :], self.output
        u, y = u - u.mean() * (False not in self.starts), y - y[0]
        ar = np.append(1, -regress(lagged(u, _PREWHITENING), u))
        u, y = (np.fft.fft(np.convolve(ar, x)[: len(x)], 2 * len(x)) for x in (u, y))
        return int(np.abs(np.fft.ifft(y * u.conj())[: len(self.output) // 2]).argmax())

    def whitener(self) -> Array:
        """Return the output's coefficients in a long ARX model, which whiten noise that echoes
        too."""
        max_order = len(self.output) // (ROWS_FOR_A_NUMBER * (1 + len(self.inputs)))
        lags = range(min(_LONGEST_ECHO, max_order) + 1)
        y, *inputs = (x - x.mean() for x in (self.output, *self.inputs[:, self.past :]))
        columns = np.concatenate([-lagged(y, lags[1:]), *(lagged(u, lags) for u in inputs)])
        return np.append(1, regress(columns[:, len(lags) :], y[len(lags) :])[: lags[-1]])

    def prefiltered(self, taps: Array) -> Rows:
        """Filter the input and the output alike.

        The same plant joins them, once the filter is full.
        """
        inputs = np.array([np.convolve(u, taps)[: len(u)] for u in self.inputs])
        output, past = np.convolve(self.output, taps, "valid"), self.past + len(taps) - 1
        return replace(self, inputs=inputs, output=output, starts=(True,), past=past)

    def shortened(self, rows: int) -> Rows:
        """Return a shorter record of the same plant.

        A step is cut short. Of other inputs, stretches are added up: a linear plant answers the sum
        as it did each, and a slow sweep keeps all its frequencies. Each has the sign with which it
        adds to those before it, or the periods of a repeated move could cancel.
        """
        if len(self.output) <= rows:
            return self
        first = max(self.quiet - rows // 8, 0) if False in self.starts else 0
        if not self.is_driven and not np.diff(self.inputs[:, first + rows // 2 :]).any():
            kept = slice(first, first + rows)
            return replace(self, inputs=self.inputs[:, kept], output=self.output[kept])
        past, pieces = (
            max(self.past, min(self.delays[-1], rows // 16)),
            -(-len(self.output) // rows),
        )
        u = np.pad(self.inputs, ((0, 0), (past - self.past, 0)))
        rows = len(self.output) // pieces
        signs = _signs(np.diff(self.output[: pieces * rows].reshape(pieces, rows)))
        inputs = np.tensordot(signs, [u[:, k * rows :][:, : past + rows] for k in range(pieces)], 1)
        output = signs @ self.output[: pieces * rows].reshape(pieces, rows)
        return replace(self, inputs=inputs, output=output, starts=(True,), past=past)
