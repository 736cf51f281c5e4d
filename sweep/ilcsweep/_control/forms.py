"""A batch of plants in each of the forms that keep their accuracy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ilckernels.arrays import EPS, Array, for_batch, pick
from ilckernels.stages import FrequencyResponse, Recursion, Stage, StateSpace, Taps
from ilckernels.stages.responses import from_roots
from ilcsweep._control import factorise, realise
from ilcsweep._control.onset import Head
from ilcsweep._control.realisation_check import TEST_POINTS, relative_error, simulated_response

#: A plant with up to this many multiply-adds and states a sample runs as a recursion; a larger
#: one, as a convolution with its response. A dense one of order 20 is within it.
RECURSION_WORK = 480
#: Up to this order a realisation is a single section, in which no error can build up.
_ONE_SECTION = 2


def causal_taps(h: Array, samples: int) -> Taps:
    """Return the convolution with responses (batch, length, ...)."""
    return Taps.of(h[:, ::-1], 1 - h.shape[1], samples)


def _cut_or_padded(h: Array, samples: int) -> Array:
    """Return exactly `samples` of finite responses (batch, length, ...), with zeros after them."""
    widths = [(0, 0)] * h.ndim
    widths[1] = 0, max(samples - h.shape[1], 0)
    return np.pad(h[:, :samples], widths)


@dataclass(frozen=True)
class Form(ABC):
    """A batch of linear systems.

    Each array has the batch on its first axis, or one entry for all.
    """

    @abstractmethod
    def head(self) -> Head:
        """Return enough of the start of each response to find its delay."""

    @abstractmethod
    def response(self) -> FrequencyResponse: ...

    @abstractmethod
    def state_space(self) -> StateSpace: ...

    def impulse(self, samples: int) -> Array:
        """Return the first samples of the impulse responses, (batch, samples, outputs, inputs)."""
        return self.state_space().impulse(samples)

    def evaluate(self, z: Array) -> Array:
        """Evaluate the plants as they were given, at points z: (batch, z, outputs, inputs)."""
        return self.response().at(z)

    def realisation_error(self) -> Array:
        """Return the relative difference between the simulated state space and the plants."""
        system = self.state_space()
        if system.order <= _ONE_SECTION:
            return np.zeros(1)
        simulated, largest_sample = simulated_response(system)
        return relative_error(simulated, self.evaluate(TEST_POINTS), largest_sample)

    def denoised(self) -> Form:
        """Return these plants with zeros for the measured samples that lie within the noise."""
        return self

    def stage(self, skip: Array, samples: int) -> Stage:
        """Return the plants whose responses start at h[skip]."""
        system = realise.advance(self.state_space(), skip)
        recursion = Recursion.of(system)
        if recursion.entries.values.shape[1] + system.order <= RECURSION_WORK:
            return recursion
        return causal_taps(system.impulse(samples), samples)

    def convolution(self, skip: Array, length: int, samples: int) -> Taps:
        """Return the convolution with `length` samples of each response, from h[skip] on."""
        skip = skip[:1] if (skip == skip[0]).all() else skip
        h = self.impulse(int(skip.max()) + length)
        kept = (skip[:, None] + np.arange(length))[..., None, None]
        count = max(len(h), len(skip))
        return causal_taps(np.take_along_axis(for_batch(h, count), kept, 1), samples)

    def take(self, rows: Array) -> Self:
        def cut(part: Any) -> Any:
            if isinstance(part, np.ndarray):
                return pick(part, rows)
            return part.take(rows) if hasattr(part, "take") else part

        return replace(
            self, **{declared.name: cut(getattr(self, declared.name)) for declared in fields(self)}
        )


@dataclass(frozen=True)
class Polynomials(Form):
    """num(1/z) / den(1/z), with den[:, 0] = 1."""

    num: Array
    den: Array

    def head(self) -> Head:
        return Head(0, self.num, np.abs(self.den).max(axis=1))

    def response(self) -> FrequencyResponse:
        poles, noise = factorise.roots(self.den)
        return FrequencyResponse(self.num, poles=poles, noise=noise)

    def state_space(self) -> StateSpace:
        return realise.companion(self.num, self.den)

    @np.errstate(all="ignore")
    def evaluate(self, z: Array) -> Array:
        return FrequencyResponse(self.num).at(z) / FrequencyResponse(self.den).at(z)

    def realisation_error(self) -> Array:
        return np.zeros(1)  # the recursion runs on the given coefficients

    def impulse(self, samples: int) -> Array:
        h = _cut_or_padded(self.num, samples)
        if self.den.shape[1] > 1:
            from scipy.signal import lfilter  # which takes half a second to import

            count = max(len(self.num), len(self.den))
            pairs = zip(for_batch(self.den, count), for_batch(h, count), strict=True)
            h = np.array([lfilter([1], den, row) for den, row in pairs])
        return h[..., None, None]

    def stage(self, skip: Array, samples: int) -> Stage:
        if self.den.shape[1] == 1:
            return self.convolution(skip, min(samples, self.num.shape[1]), samples)
        if 3 * max(self.num.shape[1], self.den.shape[1]) <= RECURSION_WORK:
            return super().stage(skip, samples)
        return self.convolution(skip, samples, samples)


@dataclass(frozen=True)
class ImpulseResponses(Form):
    """Finite impulse responses, (batch, samples, outputs, inputs).

    For measured responses, `above_noise` has the same shape, and marks the samples that stand out
    from the record's noise.
    """

    h: Array
    above_noise: Array | None = None

    def head(self) -> Head:
        return Head(0, np.abs(self.h).max(axis=(2, 3)), 0.0)

    def denoised(self) -> Form:
        return self if self.above_noise is None else ImpulseResponses(self.h * self.above_noise)

    def response(self) -> FrequencyResponse:
        if self.h.shape[2:] == (1, 1):
            return FrequencyResponse(self.h[..., 0, 0])

        def values(z: Array, rows: Array) -> Array:
            total = np.zeros((len(rows), len(z), *self.h.shape[2:]), complex)
            w = 1 / z
            for sample in self.h[rows].swapaxes(0, 1)[::-1]:
                total = total * w[:, None, None] + sample[:, None]
            return total

        return FrequencyResponse.of_values(values, len(self.h))

    def state_space(self) -> StateSpace:
        """Return a realisation whose states are the past inputs."""
        count, samples, outputs, inputs = self.h.shape
        n = (samples - 1) * inputs
        a, b = (for_batch(part[None], count) for part in (np.eye(n, k=-inputs), np.eye(n, inputs)))
        return StateSpace(
            a, b, self.h[:, 1:].swapaxes(1, 2).reshape(count, outputs, n), self.h[:, 0]
        )

    def impulse(self, samples: int) -> Array:
        return _cut_or_padded(self.h, samples)

    def realisation_error(self) -> Array:
        return np.zeros(1)  # the convolution runs on the given samples

    def stage(self, skip: Array, samples: int) -> Stage:
        return self.convolution(skip, min(samples, self.h.shape[1]), samples)


@dataclass(frozen=True)
class Roots(Form):
    """prod(z - zeros) / prod(z - poles)."""

    zeros: Array
    poles: Array
    is_complex: bool

    @property
    def relative_degree(self) -> int:
        return int(self.poles.shape[1] - self.zeros.shape[1])

    def head(self) -> Head:
        with np.errstate(all="ignore"):
            return Head(self.relative_degree, from_roots(self.zeros), 0.0)

    def response(self) -> FrequencyResponse:
        power = np.array([-self.relative_degree])
        noise = factorise.pole_noise(self.poles)
        return FrequencyResponse(zeros=self.zeros, poles=self.poles, power=power, noise=noise)

    def state_space(self) -> StateSpace:
        return realise.cascade(self.zeros, self.poles, self.is_complex)


@dataclass(frozen=True)
class InStateSpace(Form):
    """Systems given by their matrices, with their `poles` if those are known better than from a."""

    matrices: StateSpace
    poles: Array | None = None

    def head(self) -> Head:
        """Return the start of each impulse response.

        A sample counts as zero if it is the rounding error of terms that cancel.
        """
        n = self.matrices.order
        h = np.abs(self.matrices.impulse(n + 1))
        terms = self.matrices.map(np.abs).impulse(n + 1)
        return Head(0, np.where(h > 4 * n * EPS * terms, h, 0).max(axis=(2, 3)), 1.0)

    def response(self) -> FrequencyResponse:
        poles = np.linalg.eigvals(self.matrices.a) if self.poles is None else self.poles
        if self.matrices.d.shape[1:] != (1, 1):
            return factorise.over_poles(self.matrices, poles)
        return factorise.from_state_space(self.matrices, poles)

    def state_space(self) -> StateSpace:
        return self.matrices

    def evaluate(self, z: Array) -> Array:
        return self.matrices.at(z[None])


@dataclass(frozen=True)
class InSeries(Form):
    """Two systems of one channel in series, each of which keeps its own form."""

    first: Form
    then: Form

    def head(self) -> Head:
        return Head(self.first.head().delay() + self.then.head().delay(), np.ones((1, 1)), 0.0)

    def response(self) -> FrequencyResponse:
        return self.then.response() @ self.first.response()

    def state_space(self) -> StateSpace:
        return self.then.state_space() @ self.first.state_space()

    def evaluate(self, z: Array) -> Array:
        return self.then.evaluate(z) * self.first.evaluate(z)


@dataclass(frozen=True)
class FrequencyData(Form):
    """A plant that is known only at the rising frequencies `theta`, and not at all in time."""

    theta: Array
    values: Array

    def head(self) -> Head:
        return Head(0, np.ones((1, 1)), 0.0)

    def response(self) -> FrequencyResponse:
        def values(z: Array, rows: Array) -> Array:
            """Return the response at all the measured frequencies, or else at those nearest
            to z.
            """
            theta = self.theta[0]
            if len(z) == len(theta) and np.allclose(z, np.exp(1j * theta)):
                return self.values[rows, :, None, None]
            nearest = np.searchsorted((theta[1:] + theta[:-1]) / 2, np.angle(z))
            return self.values[rows][:, nearest, None, None]

        return FrequencyResponse.of_values(values, len(self.values))

    def state_space(self) -> StateSpace:
        raise TypeError("a frequency response has no state")
