"""The least damped wave of one loop.

A packet whose carrier is theta is multiplied by F_M(exp(i theta)) on each trial. So it decays by
abs(F_M), and its envelope moves by minus the slope of arg F_M, in samples.
"""

from __future__ import annotations

import numpy as np

from ilckernels.batches import Array, Spectra

_STEP = 1e-7


def _symbol(loop: Spectra, filter_last: int, theta: Array, measured: Array | float) -> Array:
    """F_M, but for the Butterworth filter, which has no phase."""
    z, w = np.exp(1j * theta), np.exp(-1j * theta)
    with np.errstate(all="ignore"):
        roots = np.prod(1 - np.outer(loop.zeros, w), axis=0) / np.prod(
            1 - np.outer(loop.poles, w), axis=0
        )
        plant = measured * np.polyval(loop.num[0, ::-1], w) * roots * z ** loop.power[0]
        learning = loop.gains[0, 0] * np.polyval(loop.taps[0, ::-1], z) * z ** loop.first[0]
        q = np.polyval(loop.filter_taps[0, ::-1].astype(complex), w) * z**filter_last
        return q * (1 - np.where(learning == 0, 0, plant * learning))


def speed(loop: Spectra, filter_last: int, theta: float) -> float:
    """Samples a trial. `filter_last` is the highest power of z in Q's taps."""
    before, after = _symbol(loop, filter_last, theta + np.array([-_STEP, _STEP]), 1.0)
    return float(np.angle(before * after.conjugate()) / (2 * _STEP))


def measured_speed(
    loop: Spectra, filter_last: int, theta: Array, plant: Array, index: int
) -> float:
    """The same from the measured frequencies on either side of theta[index]."""
    near = np.array([max(index - 1, 0), min(index + 1, len(theta) - 1)])
    before, after = _symbol(loop, filter_last, theta[near], plant[near])
    with np.errstate(all="ignore"):
        return float(np.angle(before * after.conjugate()) / np.ptp(theta[near]))
