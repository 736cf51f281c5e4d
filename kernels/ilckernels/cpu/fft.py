"""Convolution with one fixed response, by a radix-4 FFT that runs across lanes.

Library FFTs vectorise within a transform and shuffle to do so; here each lane is another signal.
The spectrum stays in bit-reversed order, so no pass reorders anything.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ilckernels.batches import Array
from ilckernels.simd.jit import inner
from ilckernels.simd.lanes import conj
from ilckernels.simd.unroll import unrolled
from ilckernels.simd.vector import Complex

_IN_CACHE = 64  # rows: transforms this short are finished one by one, in the first-level cache


def plan(h: Array, samples: int, is_complex: bool) -> tuple[Array, Array]:
    """(table, partner) to convolve `samples` samples with h.

    A real signal is transformed as z[k] = x[2k] + i x[2k+1]. Its convolution is then
    Z[k] <- table[k, 0] Z[k] + table[k, 1] conj(Z[-k]); partner[k] is where -k lies.
    table[k, 2:] are the twiddles w, w^2, w^3 for w = exp(-2 pi i k / size).
    """
    length = 1 << max(3, (samples + len(h) - 2).bit_length())
    size = length if is_complex else length // 2
    spectrum, k = np.fft.fft(h, length), np.arange(size)
    same, mirrored = spectrum, np.zeros_like(spectrum)
    if not is_complex:
        mean, half = (spectrum[:size] + sign * spectrum[size:] for sign in (1, -1))
        angle = np.pi * k / size
        same, mirrored = (mean - half * np.sin(angle)) / 2, 0.5j * half * np.cos(angle)
    bits = size.bit_length() - 1
    order = sum(((k >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))
    twiddles = [np.exp(-2j * np.pi * k * power / size) for power in (1, 2, 3)]
    table = np.stack([same[order] / size, mirrored[order] / size, *twiddles], axis=1)
    return table, np.asarray(order)[-order % size]


@unrolled
def _times_i(x: Complex) -> Complex:
    return Complex(-x.imag, x.real)


@inner
def _split(z: Any, count: int, length: int, table: Array) -> None:
    """One radix-4 pass, decimating in frequency, over `count` rows in groups of `length`."""
    quarter, stride = length // 4, len(table) // length
    for k in range(quarter):
        w1, w2, w3 = table[k * stride, 2], table[k * stride, 3], table[k * stride, 4]
        i = k - length
        while (i := i + length) < count:  # a range with a step would cost a division
            a, b, c, d = z[i], z[i + quarter], z[i + 2 * quarter], z[i + 3 * quarter]
            even, odd, low, high = a + c, b + d, a - c, _times_i(b - d)
            a, b, c, d = even + odd, even - odd, low - high, low + high
            if k:
                b, c, d = b * w2, c * w1, d * w3
            z[i], z[i + quarter], z[i + 2 * quarter], z[i + 3 * quarter] = a, b, c, d


@inner
def _merge(z: Any, count: int, length: int, table: Array) -> None:
    """Undo `_split`, but for a factor of 4."""
    quarter, stride = length // 4, len(table) // length
    for k in range(quarter):
        w1, w2, w3 = table[k * stride, 2], table[k * stride, 3], table[k * stride, 4]
        i = k - length
        while (i := i + length) < count:
            a, b, c, d = z[i], z[i + quarter], z[i + 2 * quarter], z[i + 3 * quarter]
            if k:
                b, c, d = b * w2.conjugate(), c * w1.conjugate(), d * w3.conjugate()
            even, odd, low, high = a + b, a - b, c + d, _times_i(c - d)
            z[i], z[i + quarter] = even + low, odd + high
            z[i + 2 * quarter], z[i + 3 * quarter] = even - low, odd - high


@inner
def _pairs(z: Any, count: int) -> None:
    for i in range(0, count, 2):
        z[i], z[i + 1] = z[i] + z[i + 1], z[i] - z[i + 1]


@inner
def convolve(z: Any, table: Array, partner: Array) -> None:
    """Convolve the complex rows z, zero-padded to len(table), in place."""
    size = piece = len(table)
    while piece > _IN_CACHE:
        piece //= 4
    for start in range(0, size, piece):  # depth first: a group is split just before its first piece
        length = size
        while length >= 4:
            if start % length == 0 or length <= piece:
                _split(z + start, max(length, piece), length, table)
            length //= 4
        if length == 2:
            _pairs(z + start, piece)
    for k in range(size):
        m = partner[k]
        if m >= k:
            a, b = z[k], z[m]
            z[k] = a * table[k, 0] + conj(b) * table[k, 1]
            z[m] = b * table[m, 0] + conj(a) * table[m, 1]
    shortest = length
    for end in range(piece, size + 1, piece):
        if shortest == 2:
            _pairs(z + (end - piece), piece)
        length = 4 * shortest
        while length <= size:
            if end % length == 0 or length <= piece:
                _merge(z + (end - max(length, piece)), max(length, piece), length, table)
            length *= 4
