"""Poles on or outside the unit circle, and the zeros of P or of L_p that cancel them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.peaks.spectra import Spectra
from ilckernels.stages.responses import ON_CIRCLE, FrequencyResponse

#: A zero cancels a pole if, relatively, it is this near. Roots are not known much better.
_SAME = 1e-11


def unstable(poles: Array) -> Array:
    return np.abs(poles) >= ON_CIRCLE


def _divide(ascending: Array, root: complex) -> Array | None:
    """sum_k c[k] z^k over (1 - root/z), if that leaves no remainder. It keeps its length."""
    quotient, carry, size = np.zeros(len(ascending), complex), 0j, 0.0
    for k, coefficient in enumerate(ascending):  # from the low end, where errors shrink by 1/root
        quotient[k] = carry
        carry, size = (carry - coefficient) / root, (size + abs(coefficient)) / abs(root)
    return quotient if abs(carry) <= _SAME * size else None


def _partial_sums_vanish(ascending: Array, roots: Array) -> Array:
    """(shapes, roots, k): whether the terms up to k, not all zero, add up to nothing at a root."""
    with np.errstate(all="ignore"):
        terms = ascending[:, None, :] * roots[:, :, None] ** np.arange(ascending.shape[1])
        sizes = np.abs(terms).cumsum(axis=2)
        return (sizes > 0) & ~(np.abs(terms.cumsum(axis=2)) > 2 * _SAME * sizes)


def within(response: FrequencyResponse) -> FrequencyResponse:
    """Remove the unstable poles that a response's own zeros cancel."""
    if not unstable(response.poles).any():
        return response
    arrays = response.num, response.zeros, response.poles
    num, zeros, poles = (for_batch(one, max(map(len, arrays))).astype(complex) for one in arrays)
    poles[~num.any(axis=1)] = 0
    for pole in poles.T:
        for zero in zeros.T:
            same = unstable(pole) & (np.abs(zero - pole) <= _SAME * np.abs(pole))
            pole[same] = zero[same] = 0
        left = np.flatnonzero(unstable(pole))
        for s in left[_partial_sums_vanish(num[left, ::-1], pole[left, None])[:, 0, -1]]:
            if (quotient := _divide(num[s, ::-1], pole[s])) is not None:
                # Dividing by (1 - root/z) raised the low end, which is num's last entry.
                num[s], pole[s] = quotient[::-1], 0
    return replace(response, num=num, zeros=zeros, poles=poles)


def by_learning(spectra: Spectra) -> tuple[Array, Spectra]:
    """The shapes in which some L_p may cancel an unstable pole, and those shapes split by p.

    The second result has top + 1 shapes for each of the first, each with only p = 0, and with
    whatever cancels taken out.
    """
    poles = for_batch(spectra.plant.poles, len(spectra))
    shapes = np.flatnonzero(unstable(poles).any(axis=1))
    vanish = _partial_sums_vanish(spectra.taps[shapes], poles[shapes]).any(axis=2)
    shapes = shapes[(vanish & unstable(poles[shapes])).any(axis=1)]
    repeated = np.repeat(shapes, spectra.top + 1)
    cases, poles = spectra.take(repeated), poles[repeated].astype(complex)
    p = np.tile(np.arange(spectra.top + 1), len(shapes))
    kept = cases.first[:, None] + np.arange(spectra.taps.shape[1]) <= p[:, None]
    taps = (cases.taps * kept).astype(complex)
    for s, k in np.argwhere(unstable(poles)):
        if (quotient := _divide(taps[s], poles[s, k])) is not None:
            taps[s], poles[s, k] = quotient * kept[s], 0
    return shapes, replace(cases, taps=taps, plant=replace(cases.plant, poles=poles)).whole()
