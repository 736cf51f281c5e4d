"""abs(F_p)^2 at points of the unit circle, as a quadratic in the gain.

With A = Q R and G = Q P L_p, abs(A - g G)^2 = q + t (b + t a) for t = g - centre, so that
every gain of a shape shares q, b and a. Lanes run along theta here.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import HUGE, UNITY, Array, spread
from ilckernels.peaks import spectra as at
from ilckernels.peaks.panels import GOLDEN
from ilckernels.peaks.spectra import Spectra
from ilckernels.simd import lanes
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
    larger,
    largest,
    rows,
    smaller,
    splat,
    sqrt,
    total,
    where,
)

LIMIT = UNITY**2
#: The quadratic is centred once some gain removes this share of the mean of abs(F_p)^2.
_ALL_BUT_INVERTS = 0.999


class Shapes(NamedTuple):
    """The arrays of a Spectra. `fresh` marks shapes whose P, Q or R differs from the one before.
    A symbol's sampled factors are rows of `tables`, or `table_of[symbol, shape]` is -1."""

    numbers: Array
    places: Array
    poles: Array
    taps: Array
    first: Array
    power: Array
    fresh: Array
    tables: Array
    table_of: Array

    @classmethod
    def of(cls, spectra: Spectra, z: Array) -> Shapes:
        """`z` are the points at which sampled factors are needed."""
        count, packed = len(spectra), spectra.pack()
        fresh = np.arange(count) == 0
        starts, strides, _ = packed.places.swapaxes(0, 1)
        for start, stride in zip(starts[strides > 0], strides[strides > 0], strict=True):
            values = packed.numbers[start : start + count * stride].reshape(count, stride)
            fresh[1:] |= (values[1:] != values[:-1]).any(axis=1)
        tables = np.zeros((0, len(z)), complex)
        table_of = np.full((len(packed.places), count), -1)
        for k, symbol in enumerate(spectra.symbols):
            if symbol.sampled:
                values, which = symbol.sampled_at(z)
                table_of[k] = len(tables) + spread(which, count)
                tables = np.concatenate([tables, values[..., 0, 0]])
                fresh[1:] |= np.diff(table_of[k]) != 0
        poles, taps = (np.array(one, complex, order="C") for one in (spectra.poles(), spectra.taps))
        first, power = (np.array(one, np.int64) for one in (spectra.first, spectra.power))
        return cls(*packed, poles, taps, first, power, fresh, lanes.pack(tables), table_of)


class Samples(NamedTuple):
    """Rows of lanes, one entry for each point of the circle."""

    z: Array
    kept: Array  # A
    plant: Array  # Q P
    term: Array  # Q P z^k, for the next tap k
    loop: Array  # G
    q: Array
    b: Array
    a: Array

    @classmethod
    def blank(cls, count: int) -> Samples:
        return cls(*(aligned(count * WIDTH * parts) for parts in (2, 2, 2, 2, 2, 1, 1, 1)))


@inner
def _horner(numbers: Array, start: int, count: int, w: Any) -> Any:
    """sum_k numbers[start + k] w^k, in two chains that can run side by side."""
    square = w * w
    even = odd = splat(COMPLEX, 0.0)
    if count & 1:
        even = splat(COMPLEX, numbers[start + count - 1])
    for k in range((count >> 1) - 1, -1, -1):
        even = even * square + numbers[start + 2 * k]
        odd = odd * square + numbers[start + 2 * k + 1]
    return even + odd * w


@inner
def power(x: Any, n: int) -> Any:
    result = splat(REAL, 1.0)
    while n:
        if n & 1:
            result = result * x
        x, n = x * x, n >> 1
    return result


@inner
def respond(shapes: Shapes, s: int, samples: Samples, count: int) -> None:
    """Fill in A and Q P, without their powers of z. An infinite P becomes HUGE."""
    z, numbers = rows(COMPLEX, samples.z), shapes.numbers
    plant, kept = rows(COMPLEX, samples.plant), rows(COMPLEX, samples.kept)
    for symbol in range(len(shapes.places)):
        places = shapes.places[symbol]
        starts, strides, lengths = places[0], places[1], places[2]
        table = shapes.table_of[symbol, s]
        for v in range(count):
            w = conj(z[v])
            above = _horner(numbers, starts[at.NUM] + s * strides[at.NUM], lengths[at.NUM], w)
            below = splat(COMPLEX, 1.0)
            for array in range(at.ZEROS, at.BACK_POLES + 1):
                for k in range(lengths[array]):
                    factor = 1.0 - w * numbers[starts[array] + s * strides[array] + k]
                    if array >= at.BACK_ZEROS:
                        factor = conj(factor)
                    if array == at.ZEROS or array == at.BACK_ZEROS:
                        above = above * factor
                    else:
                        below = below * factor
            divisor = abs2(below)
            for k in range(lengths[at.WARPS]):
                warp = numbers[starts[at.WARPS] + s * strides[at.WARPS] + k].real
                order = numbers[starts[at.ORDERS] + s * strides[at.ORDERS] + k].real
                if warp < np.inf:
                    tangent2 = abs2(w - 1.0) / (abs2(w + 1.0) * (warp * warp))
                    divisor = divisor * (1.0 + power(tangent2, int(order)))
            value = above * conj(below) * (1.0 / divisor)
            if table >= 0:
                value = value * rows(COMPLEX, shapes.tables[table])[v]
            if symbol == at.PLANT:
                plant[v], kept[v] = where(abs2(value) < HUGE * HUGE, value, HUGE), 1.0
            else:
                kept[v] = kept[v] * value
                if symbol == at.FILTER:
                    plant[v] = plant[v] * value


@inner
def add_taps(shapes: Shapes, s: int, p: int, samples: Samples, count: int) -> bool:
    """Take G from L_(p-1) to L_p, or for p = 0 from nothing. Returns whether it changed."""
    z, term = rows(COMPLEX, samples.z), rows(COMPLEX, samples.term)
    loop = rows(COMPLEX, samples.loop)
    plant = rows(COMPLEX, samples.plant)
    first = shapes.first[s]
    if p == 0:
        lead = shapes.power[s]
        for v in range(count):
            value = plant[v]
            base = z[v] if lead > 0 else conj(z[v])
            left = abs(lead)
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
    loop, kept = rows(COMPLEX, samples.loop), rows(COMPLEX, samples.kept)
    q, b, a = rows(REAL, samples.q), rows(REAL, samples.b), rows(REAL, samples.a)
    sum_q = sum_b = sum_a = splat(REAL, 0.0)
    for v in range(count):
        q[v] = abs2(kept[v])
        b[v] = -2.0 * dot(kept[v], loop[v])
        a[v] = abs2(loop[v])
        sum_q, sum_b, sum_a = sum_q + q[v], sum_b + b[v], sum_a + a[v]
    total_q, total_b, total_a = total(sum_q), total(sum_b), total(sum_a)
    if not total_b * total_b > 4 * _ALL_BUT_INVERTS * total_a * total_q:
        return 0.0
    centre = -0.5 * total_b / total_a
    for v in range(count):
        rest = kept[v] - loop[v] * centre
        q[v], b[v] = abs2(rest), -2.0 * dot(rest, loop[v])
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
    stride = int(GOLDEN * mask) | 1
    for k in range(mask + 1):
        v = k * stride & mask
        if v < count and low <= high:
            worst = larger(low * (b[v] + low * a[v]), high * (b[v] + high * a[v]))
            if anywhere(q[v] + worst > LIMIT):
                low, high = tighten(q[v], b[v], a[v], low, high)
    return low, high
