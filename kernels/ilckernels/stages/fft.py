"""Long taps by a radix-4 FFT, with another grid point's signal in each lane or thread.

The spectrum stays in bit-reversed order, so no pass reorders anything. Its rounding errors spread
over the whole trial, where those of the direct sum stay with the samples that cause them.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages.base import Stage
from ilckernels.stages.signals import Reader, Signal, Workspace
from ilckernels.stages.taps import Taps
from ilckernels.tracing.arguments import PointData, parts_of, transform
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Complex, Value, combine, conj

_WORTH_FFT = 96  # taps
_IN_CACHE = 128  # transforms this short are finished one by one, in the first-level cache


def _times_i(x: Complex) -> Complex:
    return Complex(-x.imag, x.real)


def _split(values: list[Value], twiddles: list[Value]) -> list[Value]:
    """Apply a butterfly that decimates in frequency."""
    a, b, c, d = values
    even, odd, low, high = a + c, b + d, a - c, _times_i(b - d)
    w1, w2, w3 = twiddles
    return [even + odd, (even - odd) * w2, (low - high) * w1, (low + high) * w3]


def _merge(values: list[Value], twiddles: list[Value]) -> list[Value]:
    """Undo `_split`, but for a factor of 4."""
    w1, w2, w3 = map(conj, twiddles)
    a, b, c, d = values[0], values[1] * w2, values[2] * w1, values[3] * w3
    even, odd, low, high = a + b, a - b, c + d, _times_i(c - d)
    return [even + low, odd + high, even - low, odd - high]


@functools.lru_cache(8)
def _twiddles(size: int) -> PointData:
    return PointData(np.exp(-2j * np.pi / size * np.outer(np.arange(size // 4), [1, 2, 3]))[None])


@dataclass(frozen=True)
class Convolution:
    """Stands in for long Taps in a product.

    A real signal is transformed as z[k] = x[2k] + i x[2k+1]. The convolution is then
    Z[k] <- same[k] Z[k] + mirrored[k] conj(Z[-k]); for a complex signal it has the first term only.
    `spectrum` is (rows, size, outputs, inputs, those terms).
    """

    spectrum: Any
    twiddles: Any
    size: int
    outputs: int
    inputs: int

    @classmethod
    def of(cls, taps: Taps, samples: int, is_complex: bool) -> Convolution:
        length = 1 << (samples + max(taps.last, -taps.first) - 1).bit_length()
        values = np.moveaxis(taps.taps.values, 1, 3)
        wrapped = np.zeros((*values.shape[:3], length), values.dtype)
        wrapped[..., -np.arange(taps.first, taps.last + 1) % length] = values
        terms, size = [np.fft.fft(wrapped)], length if is_complex else length // 2
        k, bits = np.arange(size), size.bit_length() - 1
        if not is_complex:
            low, high, angle = terms[0][..., :size], terms[0][..., size:], np.pi * k / size
            half = (low - high) / 2
            terms = [(low + high) / 2 - half * np.sin(angle), 1j * half * np.cos(angle)]
        reversed_k = sum(((k >> bit) & 1) << (bits - 1 - bit) for bit in range(bits))
        spectrum: Array = np.moveaxis(np.stack(terms, axis=4), 3, 1)[:, reversed_k] / size
        table = PointData(spectrum, taps.taps.index)
        return cls(table, _twiddles(size), size, taps.outputs, taps.inputs)

    def _pass(self, code: Code, z: Rows, count: int, length: int, inverse: bool) -> None:
        """Make one pass over `count` rows, in groups of `length`."""
        if length == 2:
            for i in code.range(0, count, 2):
                a, b = (z + i).read(2)
                (z + i).write([a + b, a - b])
            return
        quarter = length // 4
        for k in code.range(quarter):
            twiddles = [1, 1, 1]
            if quarter > 1:
                twiddles = (self.twiddles + k * (3 * self.size // length)).read(3)
            for i in code.range(k, count, length):
                values = [(z + i)[j * quarter] for j in range(4)]
                for j, value in enumerate((_merge if inverse else _split)(values, twiddles)):
                    (z + i)[j * quarter] = value

    def _transform(self, code: Code, z: Rows, count: int, inverse: bool) -> None:
        if count <= _IN_CACHE:
            lengths = [count >> shift for shift in range(0, count.bit_length() - 1, 2)]
            for length in reversed(lengths) if inverse else lengths:
                self._pass(code, z, count, length, inverse)
            return
        if not inverse:
            self._pass(code, z, count, count, inverse)
        for start in code.range(0, count, count // 4):
            self._transform(code, z + start, count // 4, inverse)
        if inverse:
            self._pass(code, z, count, count, inverse)

    def _product(self, k: Whole, same: list[Value], mirrored: list[Value]) -> list[Value]:
        """Return the outputs' spectra at k."""
        pairs = zip(same, map(conj, mirrored), strict=False) if mirrored else zip(same)
        terms = [list(pair) for pair in pairs]
        width = self.inputs * len(terms[0])
        rows = [
            (self.spectrum + (k * self.outputs + j) * width).read(width)
            for j in range(self.outputs)
        ]
        if self.outputs == self.inputs == 1:
            return [combine(rows[0], channel) for channel in terms]
        return [combine(row, [term for channel in terms for term in channel]) for row in rows]

    def _multiply(self, code: Code, z: list[Rows], given: int, is_complex: bool) -> None:
        def read(k: Whole) -> list[Value]:
            return [channel[k] for channel in z[:given]]

        def write(k: Whole, values: list[Value]) -> None:
            for channel, value in zip(z, values, strict=False):
                channel[k] = value

        if is_complex:
            for k in code.range(self.size):
                write(k, self._product(k, read(k), []))
            return
        for k in code.range(2):  # zero and the highest frequency are their own mirrors
            write(k, self._product(k, read(k), read(k)))
        for octave in code.range(self.size.bit_length() - 2):
            half = 1 << octave
            for k in code.range(2 * half, 3 * half):
                mirror = 6 * half - 1 - k  # where -k lies in bit-reversed order
                here, there = read(k), read(mirror)
                write(k, self._product(k, here, there))
                write(mirror, self._product(mirror, there, here))

    def apply(self, space: Workspace, x: Signal) -> Signal:
        code, length = space.code, self.size if space.is_complex else 2 * self.size
        channels = x.channels if self.outputs == self.inputs == 1 else self.outputs
        count = max(channels, x.channels)
        packed = code.scratch(count * self.size, is_complex=True)
        z = [packed + k * self.size for k in range(count)]
        in_time = [replace(rows, is_complex=space.is_complex) for rows in z]
        for i, values in space.each(x):
            for rows, value in zip(in_time, values, strict=False):
                rows[i] = value
        for i in code.range(space.samples, length):
            for rows in in_time[: x.channels]:
                rows[i] = 0
        for start in code.range(0, x.channels * self.size, self.size):
            self._transform(code, packed + start, self.size, inverse=False)
        self._multiply(code, z, x.channels, space.is_complex)
        for start in code.range(0, channels * self.size, self.size):
            self._transform(code, packed + start, self.size, inverse=True)

        def begin() -> Reader:
            return lambda i: [rows[i] for rows in in_time[:channels]]

        return Signal(channels, begin)


def has_long_taps(stages: Stage | tuple[Stage, ...]) -> bool:
    return any(taps.count > _WORTH_FFT for taps in parts_of(stages, Taps))


def by_fft(stages: Any, samples: int, is_complex: bool) -> Any:
    """Return the same stages for products only, with long taps applied by FFT."""

    def faster(taps: Taps) -> Taps | Convolution:
        return Convolution.of(taps, samples, is_complex) if taps.count > _WORTH_FFT else taps

    return transform(stages, Taps, faster)
