"""The four methods, on the plant A z / (z - B) with taps 1, 1/3, 1/3, 1/3.

Each takes (A, B) for a batch of unrelated points, so none shares work between them, and returns
a number that is at most 1 where the point passes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ilckernels import dense
from ilckernels.batches import Array, Backend, Loops, Spectra
from ilcsweep._model.realise import companion

_TAPS = np.array([1, 1 / 3, 1 / 3, 1 / 3])


def _responses(b: Array, n: int) -> Array:
    """B^k, cut off where it would turn denormal, which is slow for no reason of the method's."""
    return np.pad(b[:, None] ** np.arange(min(n, 128)), ((0, 0), (0, max(n - 128, 0))))


def _circle(n: int) -> Array:
    return np.exp(2j * np.pi * np.arange(n // 2 + 1) / n)


def z_direct(a: Array, b: Array, n: int, backend: Backend) -> Array:
    """The sum over N samples, at each of N frequencies (half of which mirror the others)."""
    none, zero, one = np.zeros((len(a), 0)), np.zeros(len(a), int), np.ones((len(a), 1))
    spectra = Spectra(
        _responses(b, n),
        none,
        none,
        zero,
        one * _TAPS,
        zero,
        3,
        one,
        none,
        one[:, 0],
        a[:, None],
        False,
    )
    return backend.sampled_peaks(spectra, _circle(n), np.zeros(0), False).peak.max(axis=0)[:, 0]


def z_fft(a: Array, b: Array, n: int, backend: Backend) -> Array:
    """The same by the FFT; always on the CPU."""
    plant = np.fft.rfft(a[:, None] * _responses(b, n))
    learning = np.cumsum(_TAPS[:, None] * _circle(n) ** np.arange(4)[:, None], axis=0)
    return np.max([np.abs(1 - plant * row).max(axis=1) for row in learning], axis=0)


def _loops(a: Array, b: Array, n: int) -> Loops:
    one = np.ones((len(a), 1))
    return Loops(n, companion(one, np.hstack([one, -b[:, None]])), a[:, None] * _TAPS, 0)


def eigen_dense(a: Array, b: Array, n: int, backend: Backend) -> Array:
    return dense.sigma(Loops(n, _responses(b, n), a[:, None] * _TAPS, 0), backend)


def eigen_banded(a: Array, b: Array, n: int, backend: Backend) -> Array:
    return backend.bracket_sigma(_loops(a, b, n), a[:, None])[:2].mean(axis=0)


METHODS: dict[str, Callable[[Array, Array, int, Backend], Array]] = {
    "z-direct": z_direct, "z-fft": z_fft, "eigen-dense": eigen_dense, "eigen-banded": eigen_banded,
}  # fmt: skip
