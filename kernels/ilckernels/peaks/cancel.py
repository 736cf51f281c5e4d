"""Poles on or outside the unit circle, and the zeros of P or of L_p that cancel them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.batches import Array, Spectra

#: A pole at least this large is on or outside the circle.
ON_CIRCLE = 1 - 1e-13
#: A zero cancels a pole if, relatively, it is this near. Roots are not known much better.
_SAME = 1e-11


def unstable(spectra: Spectra) -> Array:
    """Which poles, (shapes, poles), are on or outside the circle."""
    return np.abs(spectra.poles) >= ON_CIRCLE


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


def within_plant(spectra: Spectra) -> Spectra:
    """Remove the unstable poles that the plant's own zeros cancel."""
    shapes = np.flatnonzero(unstable(spectra).any(axis=1))
    if not len(shapes):
        return spectra
    poles, zeros = spectra.poles.astype(complex), spectra.zeros.astype(complex)
    num = np.broadcast_to(spectra.num, (len(poles), spectra.num.shape[1])).astype(complex)
    poles[~num.any(axis=1)] = 0
    for k in range(poles.shape[1]):
        pole = poles[:, k]
        for zero in zeros.T:
            same = (np.abs(pole) >= ON_CIRCLE) & (np.abs(zero - pole) <= _SAME * np.abs(pole))
            pole[same] = zero[same] = 0
        left = shapes[np.abs(pole[shapes]) >= ON_CIRCLE]
        for s in left[_partial_sums_vanish(num[left, ::-1], pole[left, None])[:, 0, -1]]:
            if (quotient := _divide(num[s, ::-1], pole[s])) is not None:
                # Dividing by (1 - root/z) raised the low end, which is num's last entry.
                num[s], pole[s] = quotient[::-1], 0
    return replace(spectra, num=num, zeros=zeros, poles=poles)


def by_learning(spectra: Spectra) -> tuple[Array, Spectra]:
    """The shapes in which some L_p may cancel an unstable pole, and those shapes split by p.

    The second result has top + 1 shapes for each of the first, each with only p = 0, and with
    whatever cancels taken out.
    """
    bad = unstable(spectra)
    shapes = np.flatnonzero(bad.any(axis=1))
    vanish = _partial_sums_vanish(spectra.taps[shapes], spectra.poles[shapes]).any(axis=2)
    shapes = shapes[(vanish & bad[shapes]).any(axis=1)]
    count, width = spectra.top + 1, spectra.taps.shape[1]
    cases = spectra.take(np.repeat(shapes, count))
    kept = (
        cases.first[:, None] + np.arange(width) <= np.tile(np.arange(count), len(shapes))[:, None]
    )
    taps, poles = (cases.taps * kept).astype(complex), cases.poles.astype(complex)
    for s, k in np.argwhere(unstable(cases)):
        if (quotient := _divide(taps[s], poles[s, k])) is not None:
            taps[s], poles[s, k] = quotient * kept[s], 0
    first = np.full(len(cases), 1 - width)
    power = cases.power + cases.first - first
    return shapes, replace(cases, taps=taps, poles=poles, first=first, power=power, top=0)
