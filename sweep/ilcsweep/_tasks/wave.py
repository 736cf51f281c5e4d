"""The least damped wave of one loop.

A packet whose carrier is theta is multiplied by F_M(exp(i theta)) on each trial. So it decays by
abs(F_M), and its envelope moves by minus the slope of arg F_M, in samples.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilckernels.peaks.spectra import Spectra

STEP = 1e-7  # in theta, to either side


def speed(loop: Spectra, theta: Array) -> float:
    """Samples a trial, between two neighbouring frequencies."""
    kept, through = (term[0, :, 0, 0] for term in loop.terms(np.exp(1j * theta)))
    before, after = kept - loop.gains[0, 0] * through
    with np.errstate(all="ignore"):
        return float(np.angle(before * after.conjugate()) / np.ptp(theta))
