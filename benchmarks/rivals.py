"""The same jobs as one would write them with NumPy, JAX or python-control.

A case is a list of shapes, each at every one of some gains. Whatever depends on the shape alone is
computed once for all its gains. Each function returns (shape, gain, ...).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal

from ilckernels.arrays import Array

TRIALS = 200


@dataclass
class Shape:
    h: Array  # with the delay removed
    plant: Callable[[Array], Array]  # of z
    taps: dict[int, float]
    top: int
    cutoff: float | None = None
    pole: float = 0  # of the first-order plant

    def symbols(self, count: int) -> tuple[Array, Array]:
        """Q, and Q P L_p as (p, theta)."""
        theta = np.linspace(0, np.pi, count)
        z, terms = np.exp(1j * theta), np.zeros((self.top + 1, count), complex)
        for power, tap in self.taps.items():
            terms[power] = tap * z**power
        q = np.ones(count)
        if self.cutoff:
            q = 1 / (1 + (np.tan(theta / 2) / np.tan(np.pi * self.cutoff / 2)) ** 4)
        return q, q * self.plant(z) * terms.cumsum(axis=0)

    def matrices(self) -> tuple[Array, Array]:
        """Q, and Q P L."""
        n = len(self.h)
        p, loop = np.tril(scipy.linalg.toeplitz(self.h)), np.zeros((n, n))
        for power, tap in self.taps.items():
            loop[:, power:] += tap * p[:, : n - power]
        if not self.cutoff:
            return np.eye(n), loop
        response = scipy.signal.lfilter(*scipy.signal.butter(2, self.cutoff), np.eye(1, n)[0])
        t = np.tril(scipy.linalg.toeplitz(np.where(abs(response) > 1e-20, response, 0)))
        return (q := t.T @ t), q @ loop


def _by_shape(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda shapes, gains, **more: np.array([function(one, gains, **more) for one in shapes])


def _stacks(shape: Shape, gains: Array) -> Iterator[tuple[Array, Array]]:
    """Q and F, in batches that stay in the cache where they can."""
    q, loop = shape.matrices()
    size = max(1, 100_000 // q.size)
    return ((q, q - gains[k : k + size, None, None] * loop) for k in range(0, len(gains), size))


@_by_shape
def peaks(shape: Shape, gains: Array, theta: int = 256) -> Array:
    q, loop = shape.symbols(theta)
    parts = np.array_split(gains, max(1, len(gains) * loop.size // 30_000))
    return np.concatenate([np.abs(q - part[:, None, None] * loop).max(axis=2) for part in parts])


@_by_shape
def peaks_by_product(shape: Shape, gains: Array, theta: int = 256) -> Array:
    """ilcsweep's own algebra, abs(F)^2 as a quadratic in the gain, as one matrix product."""
    q, loop = shape.symbols(theta)
    terms = np.stack([q * q + 0 * loop.real, -2 * q * loop.real, abs(loop) ** 2], axis=1)
    powers = gains[:, None] ** np.arange(3)
    return np.sqrt([(powers @ one).max(axis=1) for one in terms]).T


@_by_shape
def sigma(shape: Shape, gains: Array) -> Array:
    squares = (f.swapaxes(1, 2) @ f for _, f in _stacks(shape, gains))
    return np.concatenate([np.linalg.eigvalsh(square)[:, -1] for square in squares])


def sigma_and_rho(shapes: list[Shape], gains: Array) -> Array:
    """Only sigma is returned: these radii are not right enough to check anything against."""
    for shape in shapes:
        for _, f in _stacks(shape, gains):
            np.abs(np.linalg.eigvals(f)).max(axis=1)
    return sigma(shapes, gains)


def _iterate(step: Callable[[Array], Array], x: Array) -> Array:
    """log10 S[last]/S[0], for x as (batch, sample), renormalised on each trial."""
    sizes = np.empty((TRIALS + 1, len(x)))
    for n in range(TRIALS + 1):
        sizes[n] = np.sqrt(np.einsum("ij,ij->i", x, x))
        x = step(x / sizes[n][:, None]) if n < TRIALS else x
    return 2 * np.log10(sizes[1:]).sum(axis=0)


def _residuals(q: Array, f: Array) -> None:
    if q[0, 0] != 1:
        np.linalg.solve(np.eye(len(q)) - f, (1 - q.sum(axis=1))[:, None])


@_by_shape
def trials_by_matrices(shape: Shape, gains: Array) -> Array:
    logs = []
    for q, f in _stacks(shape, gains):
        _residuals(q, f)
        logs.append(_iterate(lambda x, f=f: (f @ x[..., None])[..., 0], np.ones(f.shape[:2])))  # type: ignore[misc]
    return np.concatenate(logs)


@_by_shape
def trials_by_product(shape: Shape, gains: Array) -> Array:
    """All the gains of a shape in one matrix product."""
    q, loop = shape.matrices()
    if shape.cutoff:
        for _, f in _stacks(shape, gains):
            _residuals(q, f)

    def step(x: Array) -> Array:
        return (x @ q if shape.cutoff else x) - gains[:, None] * (x @ loop.T)

    return _iterate(step, np.ones((len(gains), len(q))))


@_by_shape
def trials_by_fft(shape: Shape, gains: Array) -> Array:
    n, (lead,) = len(shape.h), shape.taps
    spectrum = gains[:, None] * np.fft.rfft(shape.h, 2048)

    def step(x: Array) -> Array:
        return x - np.fft.irfft(np.fft.rfft(x[:, lead:], 2048) * spectrum)[:, :n]

    return _iterate(step, np.ones((len(gains), n)))


@functools.cache
def _jax() -> tuple[Any, Any]:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def sampled(poles: Any, gains: Any) -> Any:
        z = jnp.exp(1j * jnp.linspace(0, np.pi, 256))
        learning = jnp.cumsum(jnp.array([z**0, z / 3, z**2 / 3, z**3 / 3]), axis=0)

        def one(pole: Any) -> Any:
            loop, g = (z / (z - pole) * learning)[..., None], gains
            return jnp.sqrt(((1 - g * loop.real) ** 2 + (g * loop.imag) ** 2).max(axis=1)).T

        return jax.lax.map(one, poles)

    def iterated(poles: Any, gains: Any) -> Any:
        def one(pole: Any) -> Any:
            def trial(x: Any, _: None) -> Any:
                ahead = jnp.pad(x, ((0, 3), (0, 0)))
                u = gains * (x + (ahead[1:-2] + ahead[2:-1] + ahead[3:]) / 3)
                x = x - jax.lax.scan(lambda y, u: (pole * y + u,) * 2, 0 * gains, u)[1]
                total = (x * x).sum(axis=0)
                return x * jax.lax.rsqrt(total), total

            totals = jax.lax.scan(trial, jnp.full((100, len(gains)), 0.1), None, length=TRIALS)[1]
            return jnp.log10(totals).sum(axis=0)

        return jax.lax.map(one, poles)

    return jax.jit(sampled), jax.jit(iterated)


def jax_peaks(shapes: list[Shape], gains: Array) -> Array:
    return np.asarray(_jax()[0](np.array([one.pole for one in shapes]), gains))


def jax_trials(shapes: list[Shape], gains: Array) -> Array:
    return np.asarray(_jax()[1](np.array([one.pole for one in shapes]), gains))


@_by_shape
def control_peaks(shape: Shape, gains: Array) -> Array:
    """linfnorm of z^-p F_p, which is causal."""
    import control

    def peak(gain: float, p: int) -> float:
        den = np.pad([1, -shape.pole], (0, p))
        num = np.roll(den, p) - gain * np.array([*(shape.taps[k] for k in range(p, -1, -1)), 0])
        return float(control.linfnorm(control.tf(num, den, True))[0])

    return np.array([[peak(gain, p) for p in range(4)] for gain in gains])
