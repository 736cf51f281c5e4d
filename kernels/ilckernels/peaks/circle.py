"""abs(F_p)^2 at points of the unit circle, as a quadratic in the gain.

With G = P L_p at unit gain, abs(Q (1 - g G))^2 = q + t (b + t a) for t = g - centre, so that
every gain of a shape shares q, b and a. Lanes run along theta here.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ilckernels.batches import HUGE, UNITY, Array, Spectra
from ilckernels.simd.jit import inner
from ilckernels.simd.lanes import (
    COMPLEX,
    REAL,
    WIDTH,
    abs2,
    aligned,
    anywhere,
    conj,
    dot,
    lane,
    larger,
    largest,
    rows,
    smaller,
    splat,
    sqrt,
    where,
)

LIMIT = UNITY**2


class Shapes(NamedTuple):
    """The arrays of a Spectra. `fresh` marks shapes whose P or Q differs from the one before."""

    num: Array
    zeros: Array
    poles: Array
    taps: Array
    first: Array
    power: Array
    filter_taps: Array
    filter_poles: Array
    warp: Array
    fresh: Array

    @classmethod
    def of(cls, spectra: Spectra) -> Shapes:
        fresh = np.arange(len(spectra)) == 0
        arrays = {}
        for name in cls._fields[:-1]:
            kind = {"first": np.int64, "power": np.int64, "warp": float}.get(name, complex)
            values = arrays[name] = np.array(getattr(spectra, name), kind, order="C")
            if name not in ("taps", "first", "power") and len(values) > 1:
                fresh[1:] |= (values[1:] != values[:-1]).reshape(len(fresh) - 1, -1).any(axis=1)
        return cls(**arrays, fresh=fresh)


class Samples(NamedTuple):
    """Rows of lanes, one entry for each point of the circle."""

    z: Array
    plant: Array
    term: Array  # P z^k, for the next tap k
    loop: Array  # G
    weight: Array  # abs(Q)^2
    q: Array
    b: Array
    a: Array

    @classmethod
    def blank(cls, count: int) -> Samples:
        return cls(*(aligned(count * WIDTH * parts) for parts in (2, 2, 2, 2, 1, 1, 1, 1)))


@inner
def _horner(coefficients: Array, w: Any) -> Any:
    """sum_k coefficients[k] w^k, in two chains that can run side by side."""
    count, square = len(coefficients), w * w
    even = odd = splat(COMPLEX, 0.0)
    if count % 2:
        even = splat(COMPLEX, coefficients[count - 1])
    for k in range(count // 2 - 1, -1, -1):
        even = even * square + coefficients[2 * k]
        odd = odd * square + coefficients[2 * k + 1]
    return even + odd * w


@inner
def respond(shapes: Shapes, s: int, samples: Samples, count: int) -> None:
    """Fill in P, without its power of z, and abs(Q)^2."""
    z, plant = rows(COMPLEX, samples.z), rows(COMPLEX, samples.plant)
    weight, num = rows(REAL, samples.weight), shapes.num[min(s, len(shapes.num) - 1)]
    filter_taps = shapes.filter_taps[s]
    for v in range(count):
        w = conj(z[v])
        above, below = _horner(num, w), splat(COMPLEX, 1.0)
        for k in range(shapes.zeros.shape[1]):
            above = above * (1.0 - w * shapes.zeros[s, k])
        for k in range(shapes.poles.shape[1]):
            below = below * (1.0 - w * shapes.poles[s, k])
        value = above * conj(below) * (1.0 / abs2(below))
        plant[v] = where(abs2(value) < HUGE * HUGE, value, HUGE)
        weight[v] = abs2(_horner(filter_taps, w))
        if shapes.filter_poles.shape[1] and shapes.warp[s] < np.inf:
            tangent2 = abs2(w - 1.0) / (abs2(w + 1.0) * shapes.warp[s] ** 2)
            power = tangent2
            for _ in range(1, shapes.filter_poles.shape[1]):
                power = power * tangent2
            weight[v] = weight[v] / ((1.0 + power) * (1.0 + power))


@inner
def add_taps(shapes: Shapes, s: int, p: int, samples: Samples, count: int) -> bool:
    """Take G from L_(p-1) to L_p, or for p = 0 from nothing. Returns whether it changed."""
    z, term = rows(COMPLEX, samples.z), rows(COMPLEX, samples.term)
    loop, plant, first = rows(COMPLEX, samples.loop), rows(COMPLEX, samples.plant), shapes.first[s]
    if p == 0:
        power = shapes.power[s] + first
        for v in range(count):
            value, base, left = plant[v], z[v] if power > 0 else conj(z[v]), abs(power)
            while left:
                if left & 1:
                    value = value * base
                base, left = base * base, left >> 1
            term[v], loop[v] = value, 0.0
    changed = p == 0
    for k in range(max(p - first, 0) if p else 0, min(p - first + 1, shapes.taps.shape[1])):
        tap = shapes.taps[s, k]
        changed |= tap != 0
        for v in range(count):
            loop[v], term[v] = loop[v] + term[v] * tap, term[v] * z[v]
    return changed


@inner
def expand(samples: Samples, count: int) -> float:
    """Fill in q, b and a, and return the centre.

    It is 0 unless some gain all but inverts the plant. Then it is that gain, since abs(F_p)^2
    would otherwise be a small difference of large terms.
    """
    loop, weight = rows(COMPLEX, samples.loop), rows(REAL, samples.weight)
    q, b, a = rows(REAL, samples.q), rows(REAL, samples.b), rows(REAL, samples.a)
    sum_q = sum_b = sum_a = splat(REAL, 0.0)
    for v in range(count):
        q[v], b[v], a[v] = weight[v], -2.0 * dot(weight[v], loop[v]), weight[v] * abs2(loop[v])
        sum_q, sum_b, sum_a = sum_q + q[v], sum_b + b[v], sum_a + a[v]
    total_q = total_b = total_a = 0.0
    for k in range(WIDTH):
        total_q += lane(sum_q, k)
        total_b += lane(sum_b, k)
        total_a += lane(sum_a, k)
    if not total_b * total_b > 4 * 0.999 * total_a * total_q:
        return 0.0
    centre = -0.5 * total_b / total_a
    for v in range(count):
        rest = 1.0 - loop[v] * centre
        q[v], b[v] = weight[v] * abs2(rest), -2.0 * weight[v] * dot(rest, loop[v])
    return centre


@inner
def tighten(q: Any, b: Any, a: Any, low: float, high: float) -> tuple[float, float]:
    """Narrow [low, high] to the t for which q + t (b + t a) <= LIMIT in every lane."""
    a, c = larger(a, 0.0), q - LIMIT
    discriminant = b * b - 4.0 * a * c
    if anywhere((discriminant < 0.0) | ((a <= 0.0) & (c > 0.0))):
        return np.inf, -np.inf
    half = -0.5 * (b + where(b < 0.0, -1.0, 1.0) * sqrt(discriminant))
    one, other, matters = half / a, c / half, abs(half) > 0.0
    least = largest(where(matters, smaller(one, other), low))
    return max(least, low), min(-largest(where(matters, -larger(one, other), -high)), high)


@inner
def passing(samples: Samples, count: int, low: float, high: float) -> tuple[float, float]:
    """Narrow [low, high] to the t that pass at every sample."""
    q, b, a = rows(REAL, samples.q), rows(REAL, samples.b), rows(REAL, samples.a)
    # In scattered order few rows are the worst so far, and only those need their roots.
    mask = 1
    while mask < count - 1:
        mask = 2 * mask + 1
    stride = int(0.618 * mask) | 1
    for k in range(mask + 1):
        v = k * stride & mask
        if v < count and low <= high:
            worst = larger(low * (b[v] + low * a[v]), high * (b[v] + high * a[v]))
            if anywhere(q[v] + worst > LIMIT):
                low, high = tighten(q[v], b[v], a[v], low, high)
    return low, high
