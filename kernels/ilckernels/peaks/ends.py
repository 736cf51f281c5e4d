"""The z-domain test at z = 1 and z = -1 alone."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import UNITY, Array
from ilckernels.peaks.spectra import Spectra

ENDS = np.array([1, -1], complex)


def passing_gains(spectra: Spectra) -> Array:
    """(shapes, 2): the least and the greatest g with abs(A - g G) <= UNITY at both ends, for
    A = Q R and each G = Q P L_p. The least exceeds the greatest if there is none."""
    kept, through = (term.T for term in spectra.terms(ENDS))
    fails = np.abs(kept) > UNITY
    low = np.full(len(spectra), -np.inf)
    high = np.full(len(spectra), np.inf)
    partial = 0.0
    never = (fails & (spectra.first > 0)).any(axis=0)  # L_0 is empty
    for k, tap in enumerate(spectra.taps.T):
        partial = partial + tap * ENDS.real[:, None] ** k
        ends_some_p = (spectra.first + k >= 0) | (k == spectra.taps.shape[1] - 1)
        loop = through * partial
        size, product = loop.real**2 + loop.imag**2, loop * kept.conj()
        with np.errstate(all="ignore"):
            half = np.sqrt(size * UNITY**2 - product.imag**2)
            least, most = (product.real - half) / size, (product.real + half) / size
        acts = ends_some_p & (size > 0)
        never |= np.where(acts, np.isnan(half), ends_some_p & fails).any(axis=0)
        low = np.fmax(low, np.where(acts, least, -np.inf).max(axis=0))
        high = np.fmin(high, np.where(acts, most, np.inf).min(axis=0))
    return np.stack([np.where(never, np.inf, low), high], axis=1)
