"""Closing the loop e = r - y, y = G (C e + w), for a batch of plants G and controllers C.

With G = Ng / Dg and C = Nc / Dc, everything is a product of those over the characteristic
polynomial Dg Dc + Ng Nc. So a pole of C at 1 is exactly a zero of S G.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.stages import FrequencyResponse, Stage, StateSpace
from ilckernels.stages.responses import ON_CIRCLE, convolve, multiply
from ilckernels.stages.state_space import block
from ilcsweep._control import factorise, realise
from ilcsweep._control.forms import Form, Polynomials
from ilcsweep._control.onset import Head
from ilcsweep._control.realisation_check import TEST_POINTS, relative_error
from ilcsweep._control.systems import Systems

#: S G, S G C, and S itself. The last two end at the plant's input: C S from the reference, and
#: (I + C G)^-1 from a signal that is added at that input.
Path = Literal["input", "reference", "error", "reference to drive", "input to drive"]
_FINEST_WINDING = 1 << 22  # samples of the circle


class Process(NamedTuple):
    """P; S G, which a disturbance goes through; where the feedback loop is unstable; and under
    feedback every closed-loop map."""

    learned: Systems
    disturbed: Systems
    unstable: Array = np.zeros(1, bool)
    paths: Mapping[Path, Systems] = MappingProxyType({})


@dataclass(frozen=True)
class Feedback(Form):
    plant: Systems
    controller: Systems
    path: Path
    is_complex: bool
    has_one_channel: bool

    @abstractmethod
    def unstable(self) -> Array: ...

    def head(self) -> Head:
        delay = self.plant.head().delay()
        if self.path == "reference":
            delay = delay + self.controller.head().delay()
        return Head(delay, np.ones((1, 1)), 0.0)

    @np.errstate(all="ignore")
    def evaluate(self, z: Array) -> Array:
        return self._closed(self.plant.evaluate(z), self.controller.evaluate(z))

    def _closed(self, g: Array, c: Array) -> Array:
        """Return the values of this path, from those of G and C."""
        open_loop = multiply(g, c)
        return_difference = np.eye(g.shape[2]) + open_loop
        if self.path == "error":
            return np.linalg.inv(return_difference)
        if self.path == "reference to drive":
            return multiply(c, np.linalg.inv(return_difference))
        if self.path == "input to drive":
            return np.linalg.inv(np.eye(g.shape[3]) + multiply(c, g))
        return np.linalg.solve(return_difference, g if self.path == "input" else open_loop)

    def denoised(self) -> Form:
        return replace(self, plant=self.plant.denoised())

    def _numerator(self, path: Path) -> FrequencyResponse:
        """Return the response of a path times the characteristic polynomial, for one channel."""
        plant, controller = self._responses
        is_through_plant = path in ("input", "reference")
        first = plant.without_poles() if is_through_plant else FrequencyResponse(zeros=plant.poles)
        if path in ("reference", "reference to drive"):
            return first @ controller.without_poles()
        return first @ FrequencyResponse(zeros=controller.poles)

    @cached_property
    def _responses(self) -> tuple[FrequencyResponse, FrequencyResponse]:
        return self.plant.response(), self.controller.response()


class ClosedInStateSpace(Feedback):
    """A feedback loop that is closed in state space, which suits a plant of modest order."""

    def state_space(self) -> StateSpace:
        g, c = self.plant.state_space(), self.controller.state_space()
        if c.inputs == c.outputs == 1:
            c = c.on_each_of(g.outputs)
        sizes = g.order, c.order, g.inputs, g.outputs
        # Each signal as rows over the plant's state, the controller's, w and r.
        xg, xc, w, r = np.split(np.eye(sum(sizes))[None], np.cumsum(sizes)[:-1], axis=1)
        open_output = g.c @ xg + g.d @ (c.c @ xc + c.d @ r + w)
        y = np.linalg.pinv(np.eye(g.outputs) + g.d @ c.d) @ open_output
        u = c.c @ xc + c.d @ (r - y) + w
        output = {"input": y, "reference": y, "error": r - y}.get(self.path, u)
        rows = block([[g.a @ xg + g.b @ u], [c.a @ xc + c.b @ (r - y)], [output]])
        given = w if self.path in ("input", "input to drive") else r
        return StateSpace.of_matrix(
            rows @ block([[xg], [xc], [given]]).swapaxes(1, 2), sum(sizes[:2])
        )

    def _poles(self) -> Array:
        return np.linalg.eigvals(np.nan_to_num(self.state_space().a)).astype(complex)

    def unstable(self) -> Array:
        return np.asarray((np.abs(self._poles()) >= ON_CIRCLE).any(axis=1))

    @np.errstate(all="ignore")
    def response(self) -> FrequencyResponse:
        """Factor the closed loop.

        The poles are checked against S = 1 / (1 + G C), near each of them.
        """
        poles = self._poles()
        if not self.has_one_channel:
            return factorise.over_poles(self.state_space(), poles)
        sensitivity = replace(self, path="error").state_space()
        gain, z = sensitivity.d[:, 0], factorise.trial_points(poles)
        zeros = for_batch(self._numerator("error").zeros, len(poles))
        factored = gain * factorise.root_ratios(zeros, poles, z)
        noise = factorise.mismatch(factored, factorise.response(sensitivity, z))
        noise += factorise.pole_noise(poles)
        return self._numerator(self.path) @ FrequencyResponse(gain, poles=poles, noise=noise)


def _expanded(response: FrequencyResponse) -> Array:
    """Return the coefficients in 1/z of a causal response with no poles."""
    product = convolve(response.num, realise.polynomial(response.zeros))
    count, width = max(len(product), len(response.power)), product.shape[1]
    expanded = np.zeros((count, width - response.power.min()), product.dtype)
    np.put_along_axis(
        expanded, for_batch(np.arange(width) - response.power[:, None], count), product, 1
    )
    return expanded


def winds(polynomial: Array) -> bool:
    """Say whether a polynomial in 1/z has a root on or outside the circle, by its winding
    number."""
    size = 1 << (8 * len(polynomial)).bit_length()
    while size <= _FINEST_WINDING:
        values = np.fft.fft(polynomial, size)
        with np.errstate(all="ignore"):
            steps = np.roll(values, -1) / values
        if np.abs(steps - 1).max() < 0.5:
            return bool(abs(np.angle(steps).sum()) > np.pi)
        size *= 4
    return True


class ClosedByPolynomials(Feedback):
    """A feedback loop of one channel, closed by multiplying out its polynomials.

    That suits a measured response or a long dead time.
    """

    def _coefficients(self, path: Path) -> Array:
        coefficients = _expanded(self._numerator(path))
        return coefficients if self.is_complex else coefficients.real

    def _characteristic(self) -> Array:
        terms = self._coefficients("error"), self._coefficients("reference")
        width = max(term.shape[1] for term in terms)
        first, second = (np.pad(term, ((0, 0), (0, width - term.shape[1]))) for term in terms)
        return first + second

    def unstable(self) -> Array:
        return np.array(list(map(winds, self._characteristic())))

    def response(self) -> FrequencyResponse:
        terms = self._numerator("error"), self._numerator("reference")

        def values(z: Array, rows: Array) -> Array:
            with np.errstate(all="ignore"):
                first, second = (term.take(rows).at(z) for term in terms)
                return for_batch(1 / (first + second), len(rows))

        return self._numerator(self.path) @ FrequencyResponse.of_values(values, len(self.plant))

    def _polynomials(self) -> Polynomials:
        num, den = self._coefficients(self.path), self._characteristic()
        with np.errstate(all="ignore"):
            return Polynomials(num / den[:, :1], den / den[:, :1])

    def state_space(self) -> StateSpace:
        return self._polynomials().state_space()

    def realisation_error(self) -> Array:
        return relative_error(self._polynomials().evaluate(TEST_POINTS), self.evaluate(TEST_POINTS))

    def impulse(self, samples: int) -> Array:
        return self._polynomials().impulse(samples)

    def stage(self, skip: Array, samples: int) -> Stage:
        return self._polynomials().stage(skip, samples)
