"""The same jobs as one would write them with NumPy, SciPy, JAX or python-control.

A rival takes a list of shapes and the values g of the sweep's first axis, and returns
(shape, g, ...). Whatever depends on the shape alone is computed once for all of g.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg

from ilckernels.arrays import Array, hermitian

_DENORMAL = 1e-20  # beside a response's peak; smaller entries would slow BLAS down


def lower(h: Array) -> Array:
    """The lower Toeplitz matrix of a response."""
    return np.tril(scipy.linalg.toeplitz(np.where(abs(h) > _DENORMAL * abs(h).max(), h, 0)))


@functools.cache
def _on_circle(count: int, is_whole: bool, power: int) -> tuple[Array, Array]:
    """Return evenly spaced theta, and z^power there."""
    theta = np.linspace(-np.pi * is_whole, np.pi, count)
    return theta, np.exp(1j * power * theta)


@dataclass
class Shape:
    """F = Q (I - P L), with L = base + g taps, each by power of z; or L = g `law`."""

    h: Array  # with the delay removed
    plant: Callable[[Array], Array]  # of z
    taps: dict[int, float]
    top: int
    cutoff: float | None = None
    base: dict[int, float] = field(default_factory=dict)
    sos: Any = None  # of the plant
    pole: float = 0  # of the first-order plant
    law: Callable[[Array], Array] | None = None  # from P, in time and in z alike

    def responses(self, count: int) -> tuple[Array, Array]:
        """A and G of F_p = A - g G, as (p, theta)."""
        circle = functools.partial(_on_circle, count, np.iscomplexobj(self.h))
        (theta, z), terms = circle(1), np.zeros((2, self.top + 1, count), complex)
        for part, taps in enumerate((self.base, self.taps)):
            for power, tap in taps.items():
                terms[part, max(power, 0)] += tap * circle(power)[1]
        q, p = np.ones(count), self.plant(z)
        if self.cutoff:
            q = 1 / (1 + (np.tan(theta / 2) / np.tan(np.pi * self.cutoff / 2)) ** 4)
        base, loop = q * p * terms.cumsum(axis=1)
        if self.law:
            loop = loop * self.law(p[:, None, None])[:, 0, 0]
        return q - base if self.base else q, loop

    def _times_taps(self, p: Array, taps: dict[int, float]) -> Array:
        if len(taps) > 8:
            return p @ sum(tap * np.eye(len(p), k=power) for power, tap in taps.items())
        product = np.zeros_like(p)
        for power, tap in taps.items():
            product[:, power:] += tap * p[:, : len(p) - power]
        return product

    def matrices(self) -> tuple[Array, Array]:
        """A and G of F = A - g G."""
        n, p = len(self.h), lower(self.h)
        loop = p @ self.law(p) if self.law else self._times_taps(p, self.taps)
        if not self.cutoff:
            return np.eye(n) - self._times_taps(p, self.base), loop
        t = lower(scipy.signal.lfilter(*scipy.signal.butter(2, self.cutoff), np.eye(1, n)[0]))
        return (q := t.T @ t), q @ loop


def by_shape(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda shapes, gains, **more: np.array([function(one, gains, **more) for one in shapes])


def _stacks(shape: Shape, gains: Array) -> Iterator[tuple[Array, Array]]:
    """A and F, in batches that stay in the cache where they can."""
    q, loop = shape.matrices()
    size = max(1, 100_000 // q.size)
    return ((q, q - gains[k : k + size, None, None] * loop) for k in range(0, len(gains), size))


@by_shape
def peaks(shape: Shape, gains: Array, theta: int = 256) -> Array:
    q, loop = shape.responses(theta)
    parts = np.array_split(gains, min(len(gains), max(1, len(gains) * loop.size // 30_000)))
    return np.concatenate([np.abs(q - part[:, None, None] * loop).max(axis=2) for part in parts])


@by_shape
def peaks_by_product(shape: Shape, gains: Array, theta: int = 256) -> Array:
    """ilcsweep's own algebra, abs(F)^2 as a quadratic in g, as one matrix product."""
    q, loop = np.broadcast_arrays(*shape.responses(theta))
    terms = np.stack([abs(q) ** 2, -2 * (q.conj() * loop).real, abs(loop) ** 2], axis=1)
    powers = gains[:, None] ** np.arange(3)
    return np.sqrt([(powers @ one).max(axis=1) for one in terms]).T


@by_shape
def sigma(shape: Shape, gains: Array, with_rho: bool = False) -> Array:
    """Only sigma is returned: these radii are not right enough to check anything against."""
    found = []
    for _, f in _stacks(shape, gains):
        found.append(np.linalg.eigvalsh(hermitian(f) @ f)[:, -1])
        if with_rho:
            np.abs(np.linalg.eigvals(f)).max(axis=1)
    return np.concatenate(found)


def _iterate(step: Callable[[Array], Array], x: Array, trials: int) -> Array:
    """log10 S[last]/S[0], for x as (batch, sample), renormalised on each trial."""
    sizes = np.empty((trials + 1, len(x)))
    for n in range(trials + 1):
        sizes[n] = np.sqrt(np.einsum("ij,ij->i", x.conj(), x).real)
        x = step(x / sizes[n][:, None]) if n < trials else x
    return 2 * np.log10(sizes[1:]).sum(axis=0)


@by_shape
def trials_by_product(
    shape: Shape, gains: Array, trials: int = 200, residual: bool = False
) -> Array:
    """All of g in one matrix product. The next two always leave out the residual."""
    q, loop = shape.matrices()
    for gain in gains if residual else ():
        np.linalg.solve(np.eye(len(q)) - q + gain * loop, 1 - q.sum(axis=1))

    def step(x: Array) -> Array:
        return (x @ q if shape.cutoff else x) - gains[:, None] * (x @ loop.T)

    return _iterate(step, np.ones((len(gains), len(q))), trials)


@by_shape
def trials_by_fft(shape: Shape, gains: Array, trials: int = 200) -> Array:
    n, (lead,) = len(shape.h), shape.taps
    spectrum = gains[:, None] * np.fft.rfft(shape.h, 2048)

    def step(x: Array) -> Array:
        return x - np.fft.irfft(np.fft.rfft(x[:, lead:], 2048) * spectrum)[:, :n]

    return _iterate(step, np.ones((len(gains), n)), trials)


def _recursions(shape: Shape, gains: Array) -> tuple[Callable[[Array], Array], ...]:
    """P, L and Q on (g, sample)."""
    lowpass, (lead,) = scipy.signal.butter(2, shape.cutoff, output="sos"), shape.taps

    def learning(e: Array) -> Array:
        u = np.zeros_like(e)
        np.multiply(gains[:, None], e[:, lead:], out=u[:, : e.shape[1] - lead])
        return u

    def smooth(x: Array) -> Array:
        return scipy.signal.sosfilt(lowpass, scipy.signal.sosfilt(lowpass, x)[:, ::-1])[:, ::-1]

    return functools.partial(scipy.signal.sosfilt, shape.sos), learning, smooth


@by_shape
def trials_by_sosfilt(shape: Shape, gains: Array, trials: int) -> Array:
    plant, learning, smooth = _recursions(shape, gains)
    start = np.ones((len(gains), len(shape.h)))
    return _iterate(lambda x: smooth(x - plant(learning(x))), start, trials)


@by_shape
def sigma_by_arpack(shape: Shape, gains: Array) -> Array:
    def largest(gain: float) -> float:
        plant, learning, smooth = _recursions(shape, np.array([gain]))

        def normal(x: Array) -> Array:
            """The transpose of a Toeplitz matrix is the same with time reversed."""
            y = smooth(smooth(x[None] - plant(learning(x[None]))))
            return (y - learning(plant(y[:, ::-1]))[:, ::-1])[0]

        operator = scipy.sparse.linalg.LinearOperator((len(shape.h),) * 2, normal, dtype=float)
        return scipy.sparse.linalg.eigsh(operator, 1, which="LA", tol=1e-4)[0][0]

    return np.array(list(map(largest, gains)))


def first_error(samples: int) -> Array:
    """Of the move sin(pi t)^2, for a delay of one sample."""
    return np.sin(np.pi * np.minimum(np.arange(1, samples + 1) / (samples - 1), 1)) ** 2


@by_shape
def tracking_by_sosfilt(shape: Shape, gains: Array, trials: int) -> Array:
    """Only the last error, without the largest or the input's peak."""
    (plant, learning, smooth) = _recursions(shape, gains)
    e0 = first_error(len(shape.h))
    u = np.zeros((len(gains), len(e0)))
    for _ in range(trials):
        u = smooth(u + learning(e0 - plant(u)))
    return np.sqrt(np.mean((e0 - plant(u)) ** 2, axis=1))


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

            totals = jax.lax.scan(trial, jnp.full((100, len(gains)), 0.1), None, length=200)[1]
            return jnp.log10(totals).sum(axis=0)

        return jax.lax.map(one, poles)

    return jax.jit(sampled), jax.jit(iterated)


def jax_peaks(shapes: list[Shape], gains: Array) -> Array:
    return np.asarray(_jax()[0](np.array([one.pole for one in shapes]), gains))


def jax_trials(shapes: list[Shape], gains: Array) -> Array:
    return np.asarray(_jax()[1](np.array([one.pole for one in shapes]), gains))


@by_shape
def control_peaks(shape: Shape, gains: Array) -> Array:
    """linfnorm of z^-p F_p, which is causal."""
    import control

    def peak(gain: float, p: int) -> float:
        den = np.pad([1, -shape.pole], (0, p))
        num = np.roll(den, p) - gain * np.array([*(shape.taps[k] for k in range(p, -1, -1)), 0])
        return float(control.linfnorm(control.tf(num, den, True))[0])

    return np.array([[peak(gain, p) for p in range(4)] for gain in gains])
