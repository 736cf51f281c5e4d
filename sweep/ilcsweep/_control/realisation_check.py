"""Checking that a recursion, as float64 runs it, has the frequency response that it should."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.stages import StateSpace

_ANGLES = np.concatenate([np.geomspace(0.013, 0.31, 5), np.linspace(0.57, 3.07, 9)])
#: The points of the unit circle at which responses are compared. Their angles alternate in sign,
#: for the sake of complex systems, and avoid the round values at which poles are usually put.
TEST_POINTS = np.exp(1j * _ANGLES * (-1) ** np.arange(len(_ANGLES)))
#: Where a response is below this share of its peak, errors are measured against that level.
_FLOOR = 1e-3


@np.errstate(all="ignore")
def simulated_response(system: StateSpace) -> tuple[Array, Array]:
    """Return the response at TEST_POINTS by way of a simulation, and the largest simulated sample.

    The impulse response is simulated for m samples, and its tail is summed in closed form:

        H(z) = sum_{k <= m} h[k] z^-k + z^-m c (z - a)^-1 x[m + 1]

    Evaluating c (z - a)^-1 b + d directly would not do. There a rounding error stays at its own
    frequency, whereas in time it spreads to those that the later sections amplify most.
    The shapes are (batch, points, outputs, inputs) and (batch,).
    """
    samples, state = [system.d], for_batch(system.b, len(system))
    for _ in range(2 * system.order):
        samples.append(system.c @ state)
        state = system.a @ state
    h, powers = np.stack(samples, axis=1), TEST_POINTS[:, None] ** -np.arange(len(samples))
    tail = StateSpace(system.a, state, system.c, 0 * system.d).at(TEST_POINTS[None])
    response = np.einsum("zk,rkoi->rzoi", powers, h) + powers[:, -1, None, None] * tail
    return response, np.abs(h).max(axis=(1, 2, 3))


@np.errstate(all="ignore")
def relative_error(actual: Array, expected: Array, largest_sample: Array | float = 0.0) -> Array:
    """Return the largest relative error of each response (batch, points, outputs, inputs).

    An unstable system's impulse response can far exceed its values on the circle, so its
    `largest_sample` counts towards the peak. A response that overflows has an error of 0 here,
    since every analysis reports that by itself.
    """
    sizes = np.abs(expected).max(axis=(2, 3))
    floor = _FLOOR * np.maximum(sizes.max(axis=1), largest_sample)
    errors = np.abs(actual - expected).max(axis=(2, 3)) / (sizes + floor[:, None])
    return np.asarray(np.nan_to_num(errors).max(axis=1))
