"""Plants as zeros and poles, which is how the z-domain kernels evaluate them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.batches import EPS, Array, System
from ilckernels.peaks.cancel import ON_CIRCLE
from ilcsweep._model.realise import balanced, companion

#: Rounding moves a simple or a double root on the circle by less than this; a cluster, by more.
_SIMPLE_ROOT = 1e-6
#: A pole is surely outside the circle if rounding changes the plant beside it by less than this.
_SURE = 1e-3


@dataclass(frozen=True)
class Factors:
    """P = z^power num(1/z) prod(1 - zeros/z) / prod(1 - poles/z), for each of a batch.

    `noise` estimates the relative error in P that rounding the model's numbers can cause.
    """

    num: Array
    zeros: Array
    poles: Array
    power: Array
    noise: Array


def pole_noise(poles: Array) -> Array:
    gaps = np.where(np.abs(poles) < ON_CIRCLE, 1 - np.abs(poles), np.inf)
    return EPS * (1 / gaps).sum(axis=1)


def roots(den: Array) -> tuple[Array, Array]:
    """The roots of monic polynomials, and the noise that their coefficients leave in 1 / den."""
    order = den.shape[1] - 1
    if order < 2:
        return -den[:, 1:], pole_noise(den[:, 1:])
    with np.errstate(all="ignore"):
        if order == 2:
            half = -den[:, 1] / 2
            spread = np.sqrt(half * half - den[:, 2] + 0j)
            large = half + np.where((spread * half.conj()).real < 0, -spread, spread)
            poles = np.stack([large, np.where(large == 0, 0, den[:, 2] / large)], axis=1)
        else:
            poles = np.linalg.eigvals(companion(den[:, :1], den).a).astype(complex)
        nearest, value = np.exp(1j * np.angle(poles)), np.zeros_like(poles)
        for coefficient in den.T:
            value = value * nearest + coefficient[:, None]
        noise = EPS * np.abs(den).sum(axis=1, keepdims=True) / np.abs(value)
    # A root that the coefficients cannot tell from the circle is on it.
    on_circle = (noise > 0.5) & (np.abs(np.abs(poles) - 1) < _SIMPLE_ROOT)
    poles = np.where(on_circle, nearest, poles)
    is_exact = (den == np.round(den)).all(axis=1, keepdims=True)
    surely_unstable = (np.abs(poles) >= ON_CIRCLE) & (on_circle | is_exact | (noise < _SURE))
    return poles, np.where(surely_unstable.any(axis=1), 0, noise.max(axis=1) / 4)


def _instability_in_doubt(a: Array, poles: Array) -> Array:
    """Whether all the poles outside the circle could have been put there by rounding a."""
    doubt = np.zeros(len(a), bool)
    outside = np.abs(poles) >= 1 + _SIMPLE_ROOT
    for i in np.flatnonzero(outside.any(axis=1)):
        nearest = np.exp(1j * np.angle(poles[i, outside[i]]))
        conditions = np.linalg.cond(nearest[:, None, None] * np.eye(a.shape[1]) - a[i])
        doubt[i] = (EPS * conditions >= _SURE).all()
    return doubt


def from_state_space(system: System, poles: Array) -> Factors:
    """The zeros are the eigenvalues of the system pencil. The gain is matched to
    c (z - a)^-1 b + d at one point, and the mismatch at others is the noise."""
    from scipy.linalg import get_lapack_funcs

    count, n = system.b.shape
    system = balanced(system)
    b_size, c_size = (np.abs(v).max(axis=1, initial=0) + 1e-150 for v in (system.b, system.c))
    shrink = np.maximum(np.abs(system.d) / (b_size * c_size), 1)
    pencil = np.zeros((count, n + 1, n + 1), np.result_type(system.a, system.b, system.c, system.d))
    pencil[:, :n, :n], pencil[:, :n, n] = system.a, system.b / b_size[:, None]
    pencil[:, n, :n] = system.c / (c_size * shrink)[:, None]
    pencil[:, n, n] = system.d / (b_size * c_size * shrink)
    mass, solve = np.diag(np.append(np.ones(n), 0)), get_lapack_funcs("ggev", (pencil,))
    zeros, power = np.zeros((count, n), complex), np.zeros(count, np.int64)
    for i in range(count):
        *alpha, beta = solve(pencil[i], mass, compute_vl=0, compute_vr=0)[:-4]
        top = alpha[0] + 1j * alpha[1] if len(alpha) == 2 else alpha[0]
        finite = np.abs(beta) > 1e-15 * np.abs(top)
        found = (top[finite] / beta[finite])[:n]
        zeros[i, : len(found)], power[i] = found, len(found) - n

    angles = np.concatenate([np.angle(poles), np.tile([0.01, 0.3, 1.1, 2.9], (count, 1))], axis=1)
    # On the circle, or off it if a pole may be there.
    z = (
        np.exp(1j * angles)
        * np.where(np.abs(poles) < ON_CIRCLE, 1, 1 + np.pi / 200).max(1, initial=1)[:, None]
    )
    direct, shape = np.empty_like(z), np.empty_like(z)
    with np.errstate(all="ignore"):
        for k, at in enumerate(z.T):
            states = np.linalg.solve(at[:, None, None] * np.eye(n) - system.a, system.b[..., None])
            direct[:, k] = (system.c * states[..., 0]).sum(axis=1) + system.d
            ratios = (1 - zeros / at[:, None]) / (1 - poles / at[:, None])
            shape[:, k] = at**power * ratios.prod(axis=1)
        rows, best = np.arange(count), np.abs(direct).argmax(axis=1)
        gain = np.nan_to_num(direct[rows, best] / shape[rows, best])[:, None]
        mismatch = np.abs(gain * shape - direct) / (
            np.abs(direct) + 1e-3 * np.abs(direct).max(1)[:, None]
        )
    noise = np.nan_to_num(mismatch).max(axis=1) + pole_noise(poles)
    noise[_instability_in_doubt(system.a, poles)] = 1
    return Factors(gain, zeros, poles, power, noise)
