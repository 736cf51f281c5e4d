"""Poles on or outside the unit circle, and the zeros of P or of L_p that cancel them.

For one channel the factors are divided out. For several, a zero cancels a pole only in its own
direction, and the Laurent series of P L_p round the pole shows whether any of it is left.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array, for_batch, side_by_side
from ilckernels.peaks.spectra import Spectra
from ilckernels.stages.responses import ON_CIRCLE, FrequencyResponse

#: A zero cancels a pole if, relatively, it is this near. Roots are not known much better.
_SAME = 1e-11
#: Rounding parts a repeated pole by less than this.
_CLUSTER = 1e-5
#: A Laurent series is found from this many points of a circle.
_TERMS = 64
#: The radii of such circles, as shares of the distance to the next pole.
_SHARES = (1 / 3, 1 / 30, 1 / 300)


def unstable(poles: Array) -> Array:
    return np.abs(poles) >= ON_CIRCLE


def _divide(ascending: Array, root: complex) -> Array | None:
    """Divide sum_k c[k] z^k by (1 - root/z), or return None if that leaves a remainder.

    The quotient keeps the length of the coefficients.
    """
    quotient, carry, size = np.zeros(len(ascending), complex), 0j, 0.0
    for k, coefficient in enumerate(ascending):  # from the low end, where errors shrink by 1/root
        quotient[k] = carry
        carry, size = (carry - coefficient) / root, (size + abs(coefficient)) / abs(root)
    return quotient if abs(carry) <= _SAME * size else None


def _partial_sums_vanish(ascending: Array, roots: Array) -> Array:
    """Say whether the terms up to k, not all zero, add up to nothing at a root, as (unit loop,
    roots, k)."""
    with np.errstate(all="ignore"):
        terms = ascending[:, None, :] * roots[:, :, None] ** np.arange(ascending.shape[1])
        sizes = np.abs(terms).cumsum(axis=2)
        return (sizes > 0) & ~(np.abs(terms.cumsum(axis=2)) > 2 * _SAME * sizes)


def within(response: FrequencyResponse) -> FrequencyResponse:
    """Remove the unstable poles that a response's own zeros cancel."""
    if not unstable(response.poles).any():
        return response
    arrays = response.num, response.zeros, response.poles
    num, zeros, poles = (
        for_batch(array, max(map(len, arrays))).astype(complex) for array in arrays
    )
    poles[~num.any(axis=1)] = 0
    for pole in poles.T:
        for zero in zeros.T:
            same = unstable(pole) & (np.abs(zero - pole) <= _SAME * np.abs(pole))
            pole[same] = zero[same] = 0
        uncancelled = np.flatnonzero(unstable(pole))
        for s in uncancelled[
            _partial_sums_vanish(num[uncancelled, ::-1], pole[uncancelled, None])[:, 0, -1]
        ]:
            if (quotient := _divide(num[s, ::-1], pole[s])) is not None:
                # Dividing by (1 - root/z) raised the low end, which is num's last entry.
                num[s], pole[s] = quotient[::-1], 0
    return replace(response, num=num, zeros=zeros, poles=poles)


def by_learning(spectra: Spectra) -> tuple[Array, Spectra]:
    """Return the unit-gain loops in which some L_p may cancel an unstable pole, and those unit-gain
    loops split by p.

    The second result has top + 1 unit-gain loops for each of the first, each with only p = 0, and
    with whatever cancels taken out.
    """
    poles = for_batch(spectra.open_loop.poles, len(spectra))
    unit_loops = np.flatnonzero(unstable(poles).any(axis=1))
    vanish = _partial_sums_vanish(spectra.taps[unit_loops], poles[unit_loops]).any(axis=2)
    unit_loops = unit_loops[(vanish & unstable(poles[unit_loops])).any(axis=1)]
    repeated = np.repeat(unit_loops, spectra.top + 1)
    cases, poles = spectra.take(repeated), poles[repeated].astype(complex)
    p = np.tile(np.arange(spectra.top + 1), len(unit_loops))
    kept = cases.first[:, None] + np.arange(spectra.taps.shape[1]) <= p[:, None]
    taps = (cases.taps * kept).astype(complex)
    for s, k in np.argwhere(unstable(poles)):
        if (quotient := _divide(taps[s], poles[s, k])) is not None:
            taps[s], poles[s, k] = quotient * kept[s], 0
    cases = cases.with_open_loop(replace(cases.open_loop, poles=poles))
    return unit_loops, replace(cases, taps=taps).whole()


class Series(NamedTuple):
    """sum_k terms[k] ((z - centre) / radius)^k."""

    centre: complex
    radius: float
    terms: Array

    def fill_in(self, values: Array, z: Array) -> None:
        """Replace the values near the centre, where a pole over a zero has left only rounding."""
        x = (z - self.centre) / self.radius
        near = np.abs(x) < 1 / 2
        values[near] = np.tensordot(np.vander(x[near], len(self.terms), True), self.terms, 1)


def _round_pole(unit_loop: Spectra, pole: complex, poles: Array) -> Series | None:
    gaps = np.abs(poles - pole)
    room = gaps[gaps > _CLUSTER].min(initial=1 / (unit_loop.degree() + 2))
    for radius in room * np.array(_SHARES):
        z = pole + radius * np.exp(2j * np.pi * np.arange(_TERMS) / _TERMS)
        terms = np.fft.fft(unit_loop.correction(z)[0], axis=0, norm="forward")
        taylor, negative = terms[: 3 * _TERMS // 4], terms[3 * _TERMS // 4 :]
        if np.abs(negative).max() <= 10 * _SAME * np.abs(taylor).max():
            return Series(pole, radius, taylor)
    return None


@np.errstate(all="ignore")
def series_at_poles(spectra: Spectra) -> list[list[Series] | None]:
    """Expand P L round each unstable pole of each unit-gain loop.

    A unit-gain loop gets None if one is not cancelled.
    """
    expansions: list[list[Series] | None] = [[] for _ in range(len(spectra))]
    forwards, backwards = spectra.open_loop.poles, spectra.open_loop.back_poles
    places = for_batch(side_by_side(forwards, 1 / backwards.conj()), len(spectra))
    is_unstable = for_batch(unstable(side_by_side(forwards, backwards)), len(spectra))
    for s in np.flatnonzero(is_unstable.any(axis=1)):
        unit_loop = spectra.take(np.array([s]))
        each = [_round_pole(unit_loop, pole, places[s]) for pole in set(places[s, is_unstable[s]])]
        expansions[s] = None if any(series is None for series in each) else [*filter(None, each)]
    return expansions
