"""Plants as zeros and poles, which is how the z-domain kernels evaluate them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import get_lapack_funcs

from ilckernels.arrays import EPS, Array, for_batch, side_by_side
from ilckernels.stages import FrequencyResponse, StateSpace
from ilckernels.stages.responses import ON_CIRCLE
from ilcsweep._control.onset import Head
from ilcsweep._control.realise import balanced, companion

#: Rounding moves a simple or a double root on the circle by less than this; a cluster, by more.
_SIMPLE_ROOT = 1e-6
#: A pole is surely outside the circle if rounding changes the plant beside it by less than this.
_SURE = 1e-3
#: A generalised eigenvalue beyond this is one of the pencil's infinite ones.
_LARGEST_ZERO = 1e15
#: A factored form is checked at the poles' own angles, and at these.
_ANGLES = np.array([0.01, 0.3, 1.1, 2.9])
#: It is checked at this radius if a pole may be on the unit circle.
_OFF_CIRCLE = 1 + np.pi / 200
#: Below this share of the peak, errors are measured against that level.
_FLOOR = 1e-3
#: A turn in theta that steps off a pole on the circle, and changes nothing else.
BESIDE_A_POLE = 1e-14
_TINY = 1e-150  # keeps a product of two divisors from zero


def pole_noise(poles: Array) -> Array:
    gaps = np.where(np.abs(poles) < ON_CIRCLE, 1 - np.abs(poles), np.inf)
    return EPS * (1 / gaps).sum(axis=1)


def roots(den: Array) -> tuple[Array, Array]:
    """Return the roots of monic polynomials, and the noise that their coefficients leave in 1 /
    den."""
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
    """Say whether all the poles outside the circle could have been put there by rounding a."""
    doubt = np.zeros(len(a), bool)
    outside = np.abs(poles) >= 1 + _SIMPLE_ROOT
    for i in np.flatnonzero(outside.any(axis=1)):
        nearest = np.exp(1j * np.angle(poles[i, outside[i]]))
        conditions = np.linalg.cond(nearest[:, None, None] * np.eye(a.shape[1]) - a[i])
        doubt[i] = (EPS * conditions >= _SURE).all()
    return doubt


def _zeros(system: StateSpace) -> tuple[Array, Array]:
    """Return the finite eigenvalues of the system pencil, padded with 0; and how many there are."""
    n, b, c, d = system.order, system.b[..., 0], system.c[:, 0], system.d[:, 0, 0]
    b_size, c_size = (np.abs(v).max(axis=1, initial=0) + _TINY for v in (b, c))
    shrink = np.maximum(np.abs(d) / (b_size * c_size), 1)
    pencil = np.array(system.matrix())
    pencil[:, :, n] /= b_size[:, None]
    pencil[:, n, :] /= (c_size * shrink)[:, None]
    mass = np.diag(np.append(np.ones(n), 0))
    solve = get_lapack_funcs("ggev", (pencil,))
    zeros = np.zeros((len(pencil), n), complex)
    counts = np.zeros(len(pencil), np.int64)
    for i, matrix in enumerate(pencil):
        *alpha, beta = solve(matrix, mass, compute_vl=0, compute_vr=0)[:-4]
        top = alpha[0] + 1j * alpha[1] if len(alpha) == 2 else alpha[0]
        finite = _LARGEST_ZERO * np.abs(beta) > np.abs(top)
        eigenvalues = (top[finite] / beta[finite])[:n]
        zeros[i, : len(eigenvalues)], counts[i] = eigenvalues, len(eigenvalues)
    return zeros, counts


def trial_points(poles: Array) -> Array:
    """Return the points z at which errors in the poles show most.

    They are on the unit circle, or just outside it if a pole may be on it.
    """
    angles = np.concatenate([np.angle(poles), np.tile(_ANGLES, (len(poles), 1))], axis=1)
    radius = np.where(np.abs(poles) < ON_CIRCLE, 1, _OFF_CIRCLE).max(axis=1, initial=1)
    return np.exp(1j * angles) * radius[:, None]


def root_ratios(zeros: Array, poles: Array, z: Array) -> Array:
    """Return prod(1 - zeros/z) / prod(1 - poles/z), at each row's own points."""
    zeros = np.pad(zeros, ((0, 0), (0, poles.shape[1] - zeros.shape[1])))
    return ((1 - zeros[:, None] / z[..., None]) / (1 - poles[:, None] / z[..., None])).prod(axis=2)


def response(system: StateSpace, z: Array) -> Array:
    """Evaluate systems with one input and one output, each at its own row of the points z."""
    return np.concatenate([system.at(column[:, None])[..., 0, 0] for column in z.T], axis=1)


def mismatch(factored: Array, direct: Array) -> Array:
    """Return the largest relative error in each row."""
    sizes = np.abs(direct)
    errors = np.abs(factored - direct) / (sizes + _FLOOR * sizes.max(axis=1, keepdims=True))
    return np.nan_to_num(errors).max(axis=1)


@np.errstate(all="ignore")
def from_state_space(system: StateSpace, poles: Array) -> FrequencyResponse:
    """Factor systems into their zeros, poles and gain.

    The gain is matched to c (z - a)^-1 b + d at one point; the error at others is the noise.
    """
    system, z = balanced(system), trial_points(poles)
    zeros, counts = _zeros(system)
    power = counts - system.order
    direct = response(system, z)
    shape = z ** power[:, None] * root_ratios(zeros, poles, z)
    rows, best = np.arange(len(z)), np.abs(direct).argmax(axis=1)
    gain = np.nan_to_num(direct[rows, best] / shape[rows, best])[:, None]
    noise = mismatch(gain * shape, direct) + pole_noise(poles)
    noise[_instability_in_doubt(system.a, poles)] = 1
    return FrequencyResponse(gain, zeros, poles, power, noise)


def over_poles(system: StateSpace, poles: Array) -> FrequencyResponse:
    """Write the response of several channels as a polynomial matrix over the poles.

    That matrix is known only by its values.
    """
    system = balanced(system)
    is_near = (np.abs(np.abs(poles) - 1) < _SIMPLE_ROOT).any(axis=1)
    turn = np.where(is_near, np.exp(1j * BESIDE_A_POLE), 1)

    def values(z: Array, rows: Array) -> Array:
        z = z * turn[rows, None]
        below = (1 - poles[rows, None] / z[..., None]).prod(axis=2)
        return system.take(rows).at(z) * below[..., None, None]

    return replace(
        FrequencyResponse.of_values(values, len(poles)), poles=poles, noise=pole_noise(poles)
    )


def monic(response: FrequencyResponse, count: int) -> FrequencyResponse:
    """Factor the numerator of `count` responses, so that it is one gain and its roots join the
    zeros.
    """
    lag = Head(0, response.num, 0.0).delay()
    numerator_roots = np.zeros((len(lag), response.num.shape[1] - 1), complex)
    for row, (num, start) in enumerate(zip(response.num, lag, strict=True)):
        row_roots = np.roots(num[start:]) if numerator_roots.size else ()
        numerator_roots[row, : len(row_roots)] = row_roots
    gain = np.take_along_axis(response.num, lag[:, None], 1)
    zeros = side_by_side(response.zeros, numerator_roots)
    power = for_batch(response.power - lag, count)
    return replace(response, num=for_batch(gain, count), zeros=for_batch(zeros, count), power=power)
