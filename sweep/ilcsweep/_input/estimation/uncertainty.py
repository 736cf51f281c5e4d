"""How far a fit can be trusted: its misfit, and the other plants that the data allows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtri

from ilckernels.arrays import Array, hermitian
from ilcsweep._input.estimation.arma import WHITE, lagged, regress
from ilcsweep._input.estimation.basis import Model
from ilcsweep._input.estimation.data import EstimationData, Rows
from ilcsweep._input.estimation.fit import Fit, triangle, unforced

#: Plausible plants lie this many times as far from the best as its errors do. The furthest of 32 in
#: any one respect is then some three standard deviations out.
SPREAD = 1.5
_HALVINGS = 6
_SLACK = 4.0
#: A record is cut into this many blocks to test a fit.
_BLOCKS = 16
#: One block in this many is held out of the fit.
_EVERY = 4
_ROWS_FOR_AN_UNKNOWN = 40
STRETCH = 100  # samples for which a simulation that drifts off is left to itself
_DRIFTS_OFF = 0.3
_CHANCE = 1e-3
#: Errors are tested against the input at so many lags.
_LAGS_TRIED = 64
_STEPS = 6


def simulated(fit: Fit, data: EstimationData, restarts: bool = False) -> Array:
    """Return the output from the input alone, with the offset and the start that suit it best.

    If it `restarts`, each stretch has its own start of the integrators.
    """
    forced = fit.numbers[: len(fit.forced)] @ fit.forced_by(data)
    others = unforced(data, replace(fit.structure, noise=WHITE))
    rest = data.output - forced
    if restarts:
        rest, others = rest - _gathered(fit, rest), others - _gathered(fit, others)
    if len(others):
        rest = rest - regress(*(data.weighted(x, WHITE) for x in (others, rest))) @ others
    return data.output - rest


def _gathered(fit: Fit, x: Array) -> Array:
    """Return the part of a signal that a start of the integrators in each stretch would explain."""
    from scipy.signal import detrend  # which takes half a second to import

    if not x.size:
        return x
    kind = "linear" if fit.structure.integrators > 1 else "constant"
    stretches = np.array_split(x, max(x.shape[-1] // STRETCH, 1), axis=-1)
    return x - np.concatenate([detrend(stretch, type=kind) for stretch in stretches], axis=-1)


def _error_of_model(fit: Fit) -> float:
    """Return the share by which the model's output is likely to be off: its standard error, with
    whatever more of the errors the input explains."""
    squares, rows = (len(fit.forced) + len(fit.structure.poles)) * fit.variance, len(fit.errors)
    if fit.data.is_driven:
        lags = range(1, min(_LAGS_TRIED, rows // _ROWS_FOR_AN_UNKNOWN) + 1)
        inputs = (fit.weighted(fit.data.delayed(j, 0)) for j in range(len(fit.data.inputs)))
        columns = np.vstack([fit.columns, *(lagged(u, lags) for u in inputs)])
        explained = np.linalg.norm(regress(columns, fit.errors) @ columns) ** 2
        squares += max(explained - (len(columns) - len(fit.columns)) * fit.variance, 0)
    return float(np.sqrt(squares / (rows * np.var(fit.from_input) + 1e-300)))


class Misfit(NamedTuple):
    """Shares of the output's rms: of the simulation's error, on all the rows and on any that were
    held out; and of what is left once the noise has been whitened. The simulation `restarts` if it
    integrates a disturbance.

    Those are mostly the noise's. `of_model` is the share by which the model's own output is likely
    to be off.
    """

    of_model: float
    whole: float
    held_out: float | None
    whitened: float
    restarts: bool
    is_coloured: bool

    @classmethod
    def of(cls, fit: Fit, data: EstimationData, can_hold_out: bool) -> Misfit:
        """Judge a fit on the `data` as it was recorded.

        The fit's own may have been prefiltered.
        """
        output, held_out = data.output, None
        filling = len(output) - len(fit.data.output)
        is_coloured = bool(filling or fit.structure.noise.order)
        centred = output - output.mean() * (isinstance(data, Rows) and data.has_offset)

        def rms(x: Array) -> float:
            return float(np.sqrt(np.mean(np.abs(data.weighted(x, WHITE)) ** 2)))

        drifts = rms(output - simulated(fit, data)) > _DRIFTS_OFF * rms(centred)
        restarts = bool(drifts and fit.structure.integrators and is_coloured)
        centred = output - _gathered(fit, output) if restarts else centred
        if can_hold_out and len(output) >= _ROWS_FOR_AN_UNKNOWN * fit.unknowns:
            assert isinstance(fit.data, Rows)
            is_held = np.arange(len(output)) * _BLOCKS // len(output) % _EVERY == _EVERY // 2
            others = replace(fit.data, counted=~is_held[filling:])
            without = Fit(others, fit.structure).refined(_STEPS)
            held_out = rms((output - simulated(without, data, restarts))[is_held]) / rms(centred)
        whitened = np.sqrt(fit.variance / (fit.variance + np.var(fit.from_input)))
        whole = rms(output - simulated(fit, data, restarts)) / rms(centred)
        return cls(
            _error_of_model(fit),
            whole,
            held_out,
            float(whitened),
            restarts,
            is_coloured,
        )

    @property
    def explained(self) -> float:
        """The share of the variance, without any drift that an integrator has gathered."""
        return 1 - min(self.whole, self.whitened) ** 2


class Estimate(NamedTuple):
    """A change from `fit` in its linear numbers, its poles and its noise, whose errors are `factor`
    times white noise. `jacobian` is how the weighted output moves with each of those."""

    fit: Fit
    jacobian: Array
    factor: Array

    @classmethod
    def of(cls, fit: Fit, instruments: EstimationData | None = None) -> Estimate:
        if instruments is None:
            jacobian = np.vstack(
                [fit.columns, fit.pole_jacobian(fit.simulated), fit.noise_jacobian()]
            )
            return cls(fit, jacobian, _inverse(triangle(jacobian)) * np.sqrt(fit.variance))
        jacobian = np.vstack([fit.columns, fit.pole_jacobian(fit.simulated)])
        seen = _instruments(fit, instruments) @ jacobian.T
        return cls(fit, jacobian, _inverse(seen) * np.sqrt(fit.variance))

    def drawn(self, white: Array) -> Model:
        """Draw a plausible model.

        It is brought nearer while it fits much worse than the linearisation has it.
        """
        fit, change = self.fit, self.factor @ white
        forced, linear, poles = len(fit.forced), len(fit.columns), len(fit.structure.poles)
        for _ in range(_HALVINGS):
            feedback = change[linear : linear + poles]
            model = fit.model_with((fit.numbers + change[:linear])[:forced], feedback)
            if np.abs(model.poles[:poles]).max(initial=0) < 1:
                expected = np.linalg.norm(fit.errors - change @ self.jacobian) ** 2
                rise = np.linalg.norm(change @ self.jacobian) ** 2 + _SLACK * fit.variance
                if self._squares(model, change[linear:]) < expected + rise:
                    return model
            change = change / 2
        return fit.model

    def _squares(self, model: Model, change: Array) -> float:
        """Return the sum of squares of the errors that a model leaves."""
        data, structure = self.fit.data, self.fit.changed(change)
        rest = data.output.astype(complex)
        for j, delay in enumerate(model.delays):
            x = model.gains[j] * data.delayed(j, delay)
            for zero, pole in zip(model.zeros[j], model.poles, strict=True):
                x = x + (pole - zero) * data.through(np.array([1, -pole]), x)[0]
            rest -= x
        both = (
            unforced(data, structure),
            rest if np.iscomplexobj(data.output) or not data.is_real else rest.real,
        )
        others, rest = (data.weighted(x, structure.noise) for x in both)
        return float(np.linalg.norm(rest - regress(others, rest) @ others) ** 2)


def _inverse(matrix: Array) -> Array:
    sizes = np.linalg.norm(matrix, axis=0) + 1e-300
    return np.linalg.pinv(matrix / sizes, 1e-11) / sizes[:, None]


def _instruments(fit: Fit, clean: EstimationData) -> Array:
    """Return orthonormal rows that span the Jacobian which the fit would have with a clean
    input."""
    forced = fit.forced_by(clean)
    of_poles = fit.pole_jacobian(fit.numbers[: len(forced)] @ forced)
    columns = np.vstack([fit.weighted(forced), fit.columns[len(forced) :], of_poles])
    return hermitian(orth(columns.T / (np.linalg.norm(columns, axis=1) + 1e-300), 1e-11))


def follows_reference(fit: Fit, clean: EstimationData) -> bool:
    """Say whether a fit's errors follow the reference.

    Under feedback a wrong model of the noise biases a fit, whose errors then follow the reference.
    `clean` has the part of the inputs that the reference explains.
    """
    along = _instruments(fit, clean) @ fit.errors
    by_chance = chdtri(len(along), _CHANCE) * (fit.variance + fit.floor)
    return bool(np.linalg.norm(along) ** 2 > by_chance)


def by_instruments(fit: Fit, clean: EstimationData) -> Fit:
    """Return the fit by instrumental variables, which is right whatever the noise is."""
    fit = Fit(fit.data, fit.structure, _instruments(fit, clean))
    for _ in range(_STEPS):
        rows = _instruments(fit, clean)
        jacobian = np.vstack([fit.columns, fit.pole_jacobian(fit.simulated)])
        change = _inverse(rows @ jacobian.T) @ rows @ fit.errors
        fit = Fit(fit.data, fit.changed(change[len(fit.columns) :]), rows)
    return fit


def white_draws(size: int, is_real: bool, seed: int) -> Iterator[Array]:
    """Draw white noise in opposite pairs, the same on every run."""
    rng = np.random.default_rng(seed)
    while True:
        white = rng.standard_normal((size, 2)) @ ([1, 0] if is_real else np.array([1, 1j]) / 2**0.5)
        yield from (SPREAD * white, -SPREAD * white)


def plausible(estimates: list[Estimate], count: int, seed: int) -> list[Model]:
    """Draw plausible models from each of the estimates in turn, a pair at a time."""
    draws = [
        white_draws(estimate.factor.shape[1], not np.iscomplexobj(estimate.factor), seed + k)
        for k, estimate in enumerate(estimates)
    ]
    turns = (k // 2 % len(estimates) for k in range(count))
    return [estimates[turn].drawn(next(draws[turn])) for turn in turns]
