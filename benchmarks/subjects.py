"""The loops that are timed: each as a sweep of any size, and as a shape for the rivals."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

import rivals
from harness import LIFTS, noncausal, span
from ilckernels.arrays import Array, hermitian
from rivals import Shape

Tables = dict[str, Any]
DT = 0.01
_K = np.arange(1000)
_NOISE = 3e-5 * np.random.default_rng(0).normal(size=len(_K))
MEASURED = 0.09 * 0.97**_K * np.cos(0.15 * _K) + _NOISE


class Subject(NamedTuple):
    """`sweep(size)` has that many values on its last axis. `shape` takes the trial's length and
    the values of all axes but the first."""

    sweep: Callable[[int], Tables]
    shape: Callable[..., Any]


def _first_order(samples: int, b: float, gain: float = 1) -> Shape:
    return Shape(gain * b ** np.arange(samples), lambda z: gain * z / (z - b), LIFTS, 3, pole=b)


def _gain_in_num(size: int) -> Tables:
    return noncausal(256, size) | {"plant": {"num": ["A", 0], "den": [1, "-B"]}}


def _no_gain_axis(size: int) -> Tables:
    return {
        "axes": {"v": span(0, 0.6, 32), "B": span(-0.99, 0.99, size)},
        "plant": {"gain": 0.7, "num": [1, 0], "den": [1, "-B"]},
        "learning": {"taps": {0: 1, 1: "v", 2: "v", 3: "v"}},
    }


def _lifts_alone(samples: int, b: float) -> Shape:
    shape = _first_order(samples, b, 0.7)
    shape.base, shape.taps = {0: 1}, {1: 1, 2: 1, 3: 1}
    return shape


PAPER = Subject(functools.partial(noncausal, 256), _first_order)
GAIN_IN_NUM = Subject(_gain_in_num, _first_order)
NO_GAIN_AXIS = Subject(_no_gain_axis, _lifts_alone)


def _servo_plant(wr: object) -> Tables:
    poles = [
        "-18.5 + 32.04j",
        "-18.5 - 32.04j",
        f"{wr} * (-0.1 + 0.995j)",
        f"{wr} * (-0.1 - 0.995j)",
    ]
    return {"continuous": True, "dt": DT, "gain": f"1369 * {wr}**2", "poles": poles}


@functools.cache
def servo_modes(wr: float) -> tuple[Array, Array]:
    """The residues and the poles of the sampled servo."""
    s = np.array([-18.5 + 32.04j, -18.5 - 32.04j, wr * (-0.1 + 0.995j), wr * (-0.1 - 0.995j)])
    residues = 1369 * wr**2 / (s[:, None] - s + np.eye(4)).prod(axis=1)
    return residues * np.expm1(s * DT) / s, np.exp(s * DT)


def _of_modes(residues: Array, poles: Array, samples: int, *rest: Any) -> Shape:
    h = np.real_if_close((residues * poles ** np.arange(samples)[:, None]).sum(axis=1), 1e4)
    return Shape(h, lambda z: z * (residues / (z[:, None] - poles)).sum(axis=1), *rest)


def _servo(size: int) -> Tables:
    return {
        "axes": {"g": span(0.1, 1.6, 32), "d": [2, 3, 4, 5], "wc": span(0.05, 0.5, size)},
        "plant": _servo_plant(120),
        "learning": {"gain": "g", "lead": "d"},
        "filter": {"cutoff": "wc"},
    }


def _servo_shape(samples: int, d: float, wc: float) -> Shape:
    shape = _of_modes(*servo_modes(120), samples, {int(d): 1}, 5, wc)
    shape.sos = scipy.signal.tf2sos(*map(np.real, scipy.signal.invresz(*servo_modes(120), [])))
    return shape


def _measured_servo(size: int) -> Tables:
    return _servo(size) | {"plant": {"impulse_response": _measured_servo_shape(500, 0, 0.5).h}}


def _measured_servo_shape(samples: int, d: float, wc: float) -> Shape:
    shape = _servo_shape(samples, d, wc)
    shape.h = shape.h + _NOISE[:samples]
    return shape


def _measured(size: int) -> Tables:
    return {
        "axes": {"g": span(0.05, 1.5, size), "d": list(range(8))},
        "plant": {"impulse_response": MEASURED},
        "learning": {"gain": "g", "lead": "d"},
    }


def _measured_shape(samples: int, d: float) -> Shape:
    return Shape(MEASURED, lambda z: np.fft.rfft(MEASURED, 2 * len(z) - 2), {int(d): 1}, 7)


SERVO = Subject(_servo, _servo_shape)
MEASURED_SERVO = Subject(_measured_servo, _measured_servo_shape)
MEASURED_PLANT = Subject(_measured, _measured_shape)


def servo_with(learning: Tables, taps: dict[int, float], law: Any = None) -> Subject:
    """The filtered servo under another law, over the gain and the cutoff."""

    def sweep(size: int) -> Tables:
        axes = {"g": span(0.1, 1.6, 32), "wc": span(0.05, 0.5, size)}
        return _servo(size) | {"axes": axes, "learning": {"gain": "g", **learning}}

    def shape(samples: int, wc: float) -> Shape:
        found = _of_modes(*servo_modes(120), samples, taps, max(taps), wc)
        found.law = law
        return found

    return Subject(sweep, shape)


_MANY_TAPS = dict(enumerate(_servo_shape(50, 0, 0.5).h))
MANY_TAPS = servo_with({"taps": _MANY_TAPS}, _MANY_TAPS)
LONG_LEAD = servo_with({"lead": 100}, {100: 1})
GRADIENT = servo_with({"law": "gradient"}, {0: 1}, hermitian)


def of_modes(residues: Array, poles: Array) -> Subject:
    """A plant in state space, over the gain and the cutoff."""
    plant: Tables = {"a": np.diag(poles), "b": np.ones(len(poles)), "c": residues}
    if len(poles) > 1:  # each with its conjugate, in real numbers
        blocks = ([[p.real, -p.imag], [p.imag, p.real]] for p in poles)
        c = 2 * np.c_[residues.real, -residues.imag].ravel()
        plant = {"a": scipy.linalg.block_diag(*blocks), "b": [1, 0] * len(poles), "c": c}
        residues, poles = (np.append(part, part.conj()) for part in (residues, poles))

    def sweep(size: int) -> Tables:
        return servo_with({"lead": 1}, {1: 1}).sweep(size) | {"plant": plant}

    return Subject(sweep, lambda samples, wc: _of_modes(residues, poles, samples, {1: 1}, 1, wc))


def of_order(order: int) -> Subject:
    k = np.arange(order // 2)
    return of_modes(0.1 / (1 + k) ** 2 + 0j, 0.9 * np.exp(1j * (0.1 + 5 * k / order)))


CAVITY = of_modes(np.array([0.2 + 0j]), np.array([0.8 * np.exp(0.3j)]))


def _under_control(size: int) -> Tables:
    return {
        "axes": {"g": [0.8], "kp": span(0.01, 0.8, size)},
        "plant": _servo_plant(120),
        "controller": {"kp": "kp"},
        "learning": {"gain": "g", "lead": 3},
        "filter": {"cutoff": 0.2},
    }


@functools.cache
def _servo_polynomials() -> tuple[Array, ...]:
    return tuple(map(np.real, scipy.signal.invresz(*servo_modes(120), [])))


def _under_control_shape(samples: int, kp: float) -> Shape:
    num, den = _servo_polynomials()
    den = den + kp * np.append(0, num)
    h = scipy.signal.lfilter(num, den, np.eye(1, samples)[0])
    return Shape(h, lambda z: z * np.polyval(num, z) / np.polyval(den, z), {3: 1}, 3, 0.2)


UNDER_CONTROL = Subject(_under_control, _under_control_shape)


def _optimal(size: int) -> Tables:
    return {
        "axes": {"wr": span(105, 135, 32), "r": span(0.01, 1, size) | {"scale": "log"}},
        "plant": _servo_plant("wr"),
        "model": {"at": {"wr": 120}},
        "learning": {"law": "optimal", "change_weight": "r"},
    }


OPTIMAL = Subject(_optimal, lambda samples, r: (samples, r))


def _shrinking(size: int) -> Tables:
    sweep = _optimal(size)
    return sweep | {"learning": sweep["learning"] | {"input_weight": 0.01}}


SHRINKING = Subject(_shrinking, OPTIMAL.shape)


def _servo_response(wr: float, samples: int) -> Array:
    return _of_modes(*servo_modes(wr), samples, {}, 0).h


def _factor(samples: int, r: float) -> tuple[Array, Any]:
    m = rivals.lower(_servo_response(120, samples))
    return m, scipy.linalg.cho_factor(m.T @ m + r * np.eye(samples), check_finite=False)


@rivals.by_shape
def optimal_tracking(shape: tuple[int, float], resonances: Array, trials: int) -> Array:
    """One Cholesky factor for all the plants, and every product but its solve by FFT."""
    n, factor = shape[0], _factor(*shape)[1]
    model, *plants = np.fft.rfft([_servo_response(wr, n) for wr in (120, *resonances)], 2 * n)
    u = np.zeros((len(plants), n))
    e0 = rivals.first_error(n)
    spectra = np.array(plants)
    for trial in range(trials + 1):
        e = e0 - np.fft.irfft(spectra * np.fft.rfft(u, 2 * n))[:, :n]
        if trial < trials:
            slope = np.fft.irfft(model.conj() * np.fft.rfft(e, 2 * n))[:, :n]
            u += scipy.linalg.cho_solve(factor, slope.T, check_finite=False).T
    return np.sqrt(np.mean(e**2, axis=1))


@rivals.by_shape
def optimal_peaks(shape: tuple[int, float], resonances: Array) -> Array:
    z = np.exp(1j * np.linspace(0, np.pi, 512))
    modes = map(servo_modes, (120, *resonances))
    model, *plants = ((residues / (z[:, None] - poles)).sum(axis=1) for residues, poles in modes)
    return np.abs(1 - np.array(plants) * (model.conj() / (abs(model) ** 2 + shape[1]))).max(axis=1)


@rivals.by_shape
def optimal_sigma(shape: tuple[int, float], resonances: Array, s: float = 0) -> Array:
    (n, r), (m, factor) = shape, _factor(*shape)
    learning, eye = scipy.linalg.cho_solve(factor, m.T), np.eye(n)
    each = (eye - rivals.lower(_servo_response(wr, n)) @ learning for wr in resonances)
    if s:
        q = eye - s * scipy.linalg.cho_solve(_factor(n, r + s)[1], eye)
        each = (q @ f for f in each)
    return np.array([np.linalg.eigvalsh(f.T @ f)[-1] for f in each])


_GANTRY = {
    "a": [[0, 1, 0, 0], [-1300, -44, 500, 1], [0, 0, 0, 1], [400, 1, -1100, -35]],
    "b": [[0, 0], [800, 0], [0, 0], [0, 700]],
    "c": [[1, 0, 0, 0], [0, 0, 1, 0]],
}


def _gantry(size: int) -> Tables:
    """Two coupled masses, each held by a spring and a damper."""
    return _servo(size) | {"plant": {"continuous": True, "dt": DT, **_GANTRY}}


def _gantry_shape(samples: int, d: float, wc: float) -> tuple[Array, int, float]:
    system = (*(np.array(_GANTRY[key], float) for key in "abc"), np.zeros((2, 2)))
    a, b, c = scipy.signal.cont2discrete(system, DT)[:3]
    poles, vectors = np.linalg.eig(a)
    powers = poles ** np.arange(samples)[:, None, None]
    return ((c @ vectors * powers) @ np.linalg.solve(vectors, b)).real, int(d), wc


GANTRY = Subject(_gantry, _gantry_shape)


@rivals.by_shape
def gantry_sigma(shape: tuple[Array, int, float], gains: Array) -> Array:
    """With the channels one after the other, which leaves sigma as it is."""
    h, lead, cutoff = shape
    parts = [[Shape(entry, abs, {lead: 1}, 0, cutoff).matrices() for entry in row] for row in h.T]
    q = np.kron(np.eye(2), parts[0][0][0])
    loop = np.block([[parts[j][k][1] for j in range(2)] for k in range(2)])
    return np.array([np.linalg.eigvalsh((f := q - g * loop).T @ f)[-1] for g in gains])


@rivals.by_shape
def gantry_tracking(shape: tuple[Array, int, float], gains: Array, trials: int) -> Array:
    """The plant by FFT and the filter by sosfilt, on all the gains at once."""
    h, lead, cutoff = shape
    n, lowpass = len(h), scipy.signal.butter(2, cutoff, output="sos")
    spectrum = np.fft.rfft(h.transpose(2, 1, 0), 2 * n)
    u, e0 = np.zeros((len(gains), 2, n)), rivals.first_error(n) * [[1], [0.5]]
    for trial in range(trials + 1):
        x = np.fft.rfft(u, 2 * n)
        e = e0 - np.fft.irfft(x[:, :1] * spectrum[0] + x[:, 1:] * spectrum[1])[..., :n]
        if trial < trials:
            u[..., : n - lead] += gains[:, None, None] * e[..., lead:]
            u = scipy.signal.sosfilt(lowpass, scipy.signal.sosfilt(lowpass, u)[..., ::-1])[
                ..., ::-1
            ]
    return np.sqrt(np.mean(e**2, axis=(1, 2)))
