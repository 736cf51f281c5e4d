"""The three main jobs on the paper's loop, as one would write them with CuPy's arrays.

Each takes the axes A, B and v, and returns the map that ilcsweep gives.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilckernels.cuda import launch
from ilcsweep._tasks.doctor.sweeps import SAMPLES, THETA, TRIALS

#: The most numbers in one of the arrays on the device.
_AT_ONCE = 1 << 24


def _parts(values: Array, numbers_each: int) -> list[Array]:
    return np.array_split(values, min(-(-len(values) * numbers_each // _AT_ONCE), len(values)))


def peaks(a: Array, b: Array, v: Array) -> Array:
    """Return the largest of some samples of abs(F_p), for each p."""
    cupy, z = launch.cupy, np.exp(1j * np.linspace(0, np.pi, THETA))
    lifts = np.cumsum([0 * z, z, z**2, z**3], axis=0)
    learning, gains = cupy.asarray(1 + v[:, None, None] * lifts), cupy.asarray(a)
    found = []
    for poles in _parts(b, len(a) * learning.size):
        loop = cupy.asarray(z / (z - poles[:, None]))[:, None, None] * learning
        found.append(cupy.asnumpy(abs(1 - gains[:, None, None, None, None] * loop).max(axis=4)))
    return np.concatenate(found, axis=1)


def _products(b: Array, v: Array, numbers_each: int) -> Iterator[Any]:
    """Yield stacks of the matrices P L at unit gain, for the only v."""
    cupy, lag = launch.cupy, np.subtract.outer(np.arange(SAMPLES), np.arange(SAMPLES))
    learning = cupy.asarray((lag == 0) + v.item() * ((lag < 0) & (lag >= -3)))
    powers, is_causal = cupy.asarray(np.maximum(lag, 0)), cupy.asarray(lag >= 0)
    for poles in _parts(b, numbers_each):
        yield (is_causal * cupy.asarray(poles)[:, None, None] ** powers) @ learning


def trials(a: Array, b: Array, v: Array) -> Array:
    """Return log10 S[last]/S[0] from a seed of ones, with all the gains in one matrix product."""
    cupy, found = launch.cupy, []
    gains = cupy.asarray(a)
    for product in _products(b, v, SAMPLES * max(len(a), SAMPLES)):
        x = cupy.zeros((len(product), SAMPLES, len(a))) + SAMPLES**-0.5
        growth = cupy.zeros((len(product), len(a)))
        for _ in range(TRIALS):
            x = x - gains * (product @ x)
            size = (x * x).sum(axis=1)
            x, growth = x / size[:, None] ** 0.5, growth + cupy.log10(size)
        found.append(cupy.asnumpy(growth))
    return np.concatenate(found).T[:, :, None, None]


def sigma(a: Array, b: Array, v: Array) -> Array:
    """Return the largest eigenvalue of F^T F, by one call of eigvalsh for a stack."""
    cupy, found = launch.cupy, []
    gains, identity = cupy.asarray(a)[:, None, None, None], cupy.eye(SAMPLES)
    for product in _products(b, v, len(a) * SAMPLES**2):
        f = (identity - gains * product).reshape(-1, SAMPLES, SAMPLES)
        largest = cupy.linalg.eigvalsh(f.swapaxes(1, 2) @ f)[:, -1]
        found.append(cupy.asnumpy(largest).reshape(len(a), -1))
    return np.concatenate(found, axis=1)[:, :, None]
