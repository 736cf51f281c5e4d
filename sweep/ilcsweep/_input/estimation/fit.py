"""A model of a given structure, fitted by the prediction-error method (Box and Jenkins's form):

    output = sum_j G_j input_j + the plant's own start + trends + ARMA noise

The sum of squares of the whitened residual is least. With a right model of the noise that holds
under feedback too. What enters linearly is solved for at each step (variable projection), and the
poles and the noise move by Levenberg and Marquardt's method.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import get_lapack_funcs

from ilckernels.arrays import Array
from ilcsweep._input.estimation.arma import WHITE, Arma, pulse, regress
from ilcsweep._input.estimation.basis import Basis, Model, inside_the_circle
from ilcsweep._input.estimation.data import EstimationData

_PENALTY = 1.25  # for each number, times the logarithm of the rows, as in Schwarz's criterion
_DAMPINGS = 1e-9, 1e-5, 1e-3, 3e-2, 1.0, 30.0
_BLOCK = 8
_SETTLED = 0.3  # a gain in cost that is not worth a further step


@dataclass(frozen=True)
class Structure:
    """The form of a model that is to be fitted.

    Each G_j has the `poles`, `integrators` more at exactly 1, and `terms` coefficients in its
    numerator. Unless it `has_start`, the plant is at rest in the first row.
    """

    poles: Array
    delays: tuple[int, ...]
    terms: int
    has_start: bool
    integrators: int = 0
    noise: Arma = WHITE

    @property
    def order(self) -> int:
        return len(self.poles) + self.integrators


def triangle(*parts: Array) -> Array:
    """Return R of the QR decomposition of columns, which are given on the first axis."""
    columns = np.vstack(parts)
    size, factor = len(columns), get_lapack_funcs("geqrt", (columns,))  # the fastest for thin ones
    factored = factor(min(*columns.shape, _BLOCK), columns.T, overwrite_a=True)[0][:size]
    return np.triu(np.pad(factored, ((0, size - len(factored)), (0, 0))))


def _unforced(data: EstimationData, structure: Structure, basis: Basis) -> tuple[Array, Array]:
    """Return the signals that are in the output whatever the input: the plant's start, and
    trends."""
    degree = structure.integrators * structure.has_start  # an offset in the input is integrated
    trends, impulse = data.trends(degree, structure.noise), pulse(len(data.output))
    if not structure.has_start:
        return trends[:0], trends
    return basis.signals(data, impulse)[: len(structure.poles) + 1], trends


def unforced(data: EstimationData, structure: Structure) -> Array:
    basis = Basis(structure.poles, 0, data.is_real)
    return np.concatenate(_unforced(data, structure, basis))


class Fit:
    """The best model with just those poles and that noise. `cost` is lower for a better one.
    Given `instruments`, only the errors along those rows count."""

    def __init__(
        self, data: EstimationData, structure: Structure, instruments: Array | None = None
    ) -> None:
        self.data, self.structure = data, structure
        self.basis = Basis(structure.poles, structure.integrators, data.is_real)
        self.forced = self.forced_by(data)
        start, trends = _unforced(data, structure, self.basis)
        columns = np.concatenate([self.forced, start, trends])
        self.columns, target = self.weighted(columns), self.weighted(data.output)
        if instruments is None:
            r = triangle(self.columns, target)
            self.numbers = regress(r[:-1, :-1].T, r[:-1, -1])
        else:
            self.numbers = regress(self.columns @ instruments.T, instruments @ target)
        forced_count = len(columns) - len(trends)
        self.simulated = self.numbers[:forced_count] @ columns[:forced_count]
        self.residual = data.output - self.numbers @ columns
        self.errors = target - self.numbers @ self.columns
        parts = 1 if data.is_real else 2
        self.count = parts * len(target)
        self.unknowns = parts * (len(columns) + len(structure.poles) + structure.noise.unknowns)
        self.floor = data.rounding**2 * structure.noise.gain()
        self.variance = float(np.mean(np.abs(self.errors) ** 2))
        self.cost = self._cost_of(self.variance)

    def weighted(self, x: Array) -> Array:
        return self.data.weighted(x, self.structure.noise)

    def forced_by(self, data: EstimationData) -> Array:
        """Return what each term of each G_j makes of its input."""
        terms, delays = self.basis.terms(self.structure.terms), self.structure.delays
        inputs = (data.delayed(j, delay) for j, delay in enumerate(delays))
        return np.concatenate([terms @ self.basis.signals(data, u) for u in inputs])

    @property
    def from_input(self) -> Array:
        """The part of the weighted output that the model makes of the inputs."""
        return self.weighted(self.numbers[: len(self.forced)] @ self.forced)

    @property
    def penalty(self) -> float:
        """What each unknown adds to the cost, more so as they near the number of rows."""
        spare = self.count - self.unknowns - 1
        each = _PENALTY * self.data.caution * np.log(self.count)
        return each * self.count / spare if spare > 0 else np.inf

    def _cost_of(self, variance: float) -> float:
        cost = self.count * np.log(variance + self.floor) + self.penalty * self.unknowns
        return float(cost) if np.isfinite(cost) else np.inf

    def pole_jacobian(self, signal: Array) -> Array:
        """Return how the weighted output moves with a feedback of the basis's states."""
        states = self.basis.signals(self.data, signal)[1 : len(self.structure.poles) + 1]
        return self.weighted(-states)

    def noise_jacobian(self) -> Array:
        if not self.structure.noise.order:
            return self.columns[:0]
        return self.data.weighted(self.structure.noise.jacobian(self.residual), WHITE)

    def _reduced(self, *jacobian: Array) -> tuple[Array, Array]:
        """Solve least squares for the nonlinear parameters, with the linear ones projected out."""
        r = triangle(self.columns, *jacobian, self.errors)[
            len(self.columns) : -1, len(self.columns) :
        ]
        return r[:, :-1], r[:, -1]

    def changed(self, change: Array) -> Structure:
        """Return this fit changed by a feedback of the states, followed by any change in the
        noise."""
        feedback, of_noise = np.split(change, [len(self.structure.poles)])
        noise = self.structure.noise.changed(of_noise) if len(of_noise) else self.structure.noise
        poles = inside_the_circle(self.basis.moved(feedback))
        return replace(self.structure, poles=poles, noise=noise)

    def relocated(self) -> Fit:
        """Take a step of Steiglitz and McBride's iteration, which in frequency is vector fitting.

        It need not improve the fit, but finds poles from afar.
        """
        r, target = self._reduced(self.pole_jacobian(self.simulated + self.residual))
        return Fit(self.data, self.changed(regress(r.T, target)))

    def refined(self, steps: int, rival: float = np.inf, settled: float = _SETTLED) -> Fit:
        """Improve the fit step by step.

        It gives up as soon as it cannot hope to get below the cost of a `rival`.
        """
        fit, level = self, 0
        for _ in range(steps if self.cost < np.inf else 0):
            r, target = fit._reduced(fit.pole_jacobian(fit.simulated), fit.noise_jacobian())
            hoped_variance = fit.variance - np.linalg.norm(target) ** 2 / len(fit.errors)
            hope = fit.cost - fit._cost_of(max(hoped_variance, 0))
            if hope <= settled or fit.cost - 2 * hope > rival:
                break
            sizes = np.linalg.norm(r, axis=0) + 1e-300
            for level in range(max(level - 1, 0), len(_DAMPINGS)):  # noqa: B020
                damped = np.vstack([r, np.diag(sizes) * _DAMPINGS[level] ** 0.5])
                change = regress(damped.T, np.pad(target, (0, len(target))))
                if (better := Fit(fit.data, fit.changed(change))).cost < fit.cost:
                    break
            else:
                break
            gain, fit = fit.cost - better.cost, better
            if gain <= settled / 2 or fit.cost - steps * gain > rival:
                break
        return fit

    def model_with(self, weights: Array, feedback: Array | None = None) -> Model:
        delays = self.structure.delays
        return self.basis.model(weights.reshape(len(delays), -1), delays, feedback)

    @cached_property
    def model(self) -> Model:
        return self.model_with(self.numbers[: len(self.forced)])
