"""The five methods, on the plant A z / (z - B) with taps 1, 1/3, 1/3, 1/3.

Each takes (A, B) for a batch of unrelated points, so none shares work between them, and returns
a number that is at most 1 where the point passes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Batch, Loops
from ilckernels.peaks import analysis as peaks
from ilckernels.peaks.spectra import Spectra
from ilckernels.sigma import analysis as sigma
from ilckernels.sigma.solvers import ByDoubling, ByRecursion, Solver
from ilckernels.stages import FrequencyResponse, Recursion, Stage, Taps
from ilcsweep._control.forms import causal_taps
from ilcsweep._control.realise import companion

_TAPS = np.array([1, 1 / 3, 1 / 3, 1 / 3])


def _responses(b: Array, n: int) -> Array:
    """Return B^k, cut off where it would turn denormal, which is slow for no reason of the
    method's."""
    return np.pad(b[:, None] ** np.arange(min(n, 128)), ((0, 0), (0, max(n - 128, 0))))


def _circle(n: int) -> Array:
    return np.exp(2j * np.pi * np.arange(n // 2 + 1) / n)


def z_direct(a: Array, b: Array, n: int, backend: Backend) -> Array:
    """Find the z-domain peaks by the sum over N samples at each of N frequencies, half of which
    mirror the others."""
    taps, first = np.tile(_TAPS, (len(a), 1)), np.zeros(len(a), int)
    plant, unity = FrequencyResponse(_responses(b, n)), FrequencyResponse()
    spectra = Spectra(plant, unity, unity, unity, taps, first, 3, a[:, None], False)
    request = peaks.Request(np.linspace(0, np.pi, n // 2 + 1), exact=False)
    return peaks.analyse(spectra, request, backend).peak.max(axis=0)[:, 0]


def z_fft(a: Array, b: Array, n: int, backend: Backend) -> Array:
    """Find the z-domain peaks by the FFT, which always runs on the CPU."""
    plant = np.fft.rfft(a[:, None] * _responses(b, n))
    learning = np.cumsum(_TAPS[:, None] * _circle(n) ** np.arange(4)[:, None], axis=0)
    return np.max([np.abs(1 - plant * row).max(axis=1) for row in learning], axis=0)


def _batch(plant: Stage, a: Array, n: int) -> Batch:
    return Batch(Loops(len(a), n, plant, Taps.of(_TAPS[None], 0, n)), a[:, None])


def eigen_dense(a: Array, b: Array, n: int, backend: Backend) -> Array:
    return sigma.dense_sigma(_batch(causal_taps(_responses(b, n), n), a, n), backend).values


def _with_a_state(a: Array, b: Array, n: int) -> Batch:
    ones = np.ones((len(a), 1))
    return _batch(Recursion.of(companion(ones, np.hstack([ones, -b[:, None]]))), a, n)


def _by(method: type[Solver], a: Array, b: Array, n: int, backend: Backend) -> Array:
    """Return sigma by one method, with NaN where it proves nothing and a sweep would go on."""
    batch = _with_a_state(a, b, n)
    return method.for_batch(batch, sigma.TOLERANCE, backend).solve(np.arange(len(a)))


METHODS: dict[str, Callable[[Array, Array, int, Backend], Array]] = {
    "z-direct": z_direct,
    "z-fft": z_fft,
    "eigen-dense": eigen_dense,
    "eigen-banded": partial(_by, ByRecursion),
    "eigen-doubling": partial(_by, ByDoubling),
}
