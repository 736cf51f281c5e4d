"""The z-domain test for several channels, where F_p is a matrix that is known by its values."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from ilckernels.arrays import HUGE, UNITY, Array
from ilckernels.backends import Backend
from ilckernels.peaks import cancel, panels, singular
from ilckernels.peaks.circle import on_circle
from ilckernels.peaks.spectra import Peaks, Request, Spectra, largest_singular_value

#: The search for the last gain that passes ends at this relative step.
_SETTLED = 1e-10
#: It ends in any case after this many steps.
_MOST_STEPS = 80
_LOOPS_AT_ONCE = 32


def _gains_that_shorten(x: Array, y: Array) -> Array:
    """Return the least and the greatest g with abs(x - g y) <= UNITY; inf and -inf if there is
    none."""
    a, b, c = np.vecdot(y, y).real, np.vecdot(x, y).real, np.vecdot(x, x).real - UNITY**2
    with np.errstate(all="ignore"):
        far = b + np.copysign(np.sqrt(b * b - a * c), b)
        ends = np.where(far == 0, [[-np.inf], [np.inf]], np.sort([far / a, c / far], axis=0))
    return np.where((b * b < a * c) | ((a == 0) & (c > 0)), [[np.inf], [-np.inf]], ends)


class _Loops:
    """One L_p of each unit-gain loop. Where a pole is not cancelled, G is left out."""

    def __init__(self, spectra: Spectra, backend: Backend) -> None:
        self.spectra, self.backend = spectra, backend
        self.series = cancel.series_at_poles(spectra)
        self.is_unbounded = np.array([series is None for series in self.series])

    def terms(self, z: Array) -> Array:
        """Return a and G, (unit loop, z, 2, channels, channels)."""
        with np.errstate(all="ignore"):
            correction = np.array(self.spectra.correction(z), complex)
        for values, series in zip(correction, self.series, strict=True):
            for expansion in series or ():
                expansion.fill_in(values, z)
        correction[self.is_unbounded] = 0
        return np.stack(self.spectra.filtered(correction, z), axis=2)

    def nodes(self) -> Array:
        def entries(z: Array) -> Array:
            """Return the entries of A and G.

            An offset makes an entry that is only rounding count as small beside its matrix.
            """
            terms = np.moveaxis(self.terms(z), 1, -1)
            return (terms + np.abs(terms).max(axis=(2, 3, 4), keepdims=True)).reshape(-1, len(z))

        start = -np.pi * self.spectra.is_complex
        return panels.fitted(entries, self.spectra.degree(), start).angles().ravel()

    def narrow(self, ends: Array, theta: Array, terms: Array, is_exact: bool) -> None:
        """Bring in the gains `ends`, (unit loop, 2), until their peaks are at most UNITY.

        The peak is convex in the gain, and abs(F v) lies below it for any unit v. So moving each
        end to where its own worst theta and v just pass never overshoots.
        """
        for _ in range(_MOST_STEPS):
            before = np.where(ends[:, :1] <= ends[:, 1:], ends, np.nan)
            peak, where = singular.peaks(terms, theta, before, is_exact, self.backend)
            unit_loops, sides = np.nonzero((peak > UNITY) & np.isfinite(before))
            if not len(unit_loops):
                break
            there = self.terms(on_circle(where[unit_loops, sides]))[
                unit_loops, np.arange(len(unit_loops))
            ]
            f = there[:, 0] - before[unit_loops, sides, None, None] * there[:, 1]
            images = there @ np.linalg.svd(f)[2][:, None, 0, :, None].conj()
            least, greatest = _gains_that_shorten(images[:, 0, :, 0], images[:, 1, :, 0])
            np.maximum.at(ends[:, 0], unit_loops, least)
            np.minimum.at(ends[:, 1], unit_loops, greatest)
            if np.allclose(ends[unit_loops], before[unit_loops], _SETTLED, 0):
                break

    def peaks(self, request: Request, passing: Array, at_ends: Array) -> list[Array]:
        """Return the peaks, their theta and any response; and narrow the gains that pass."""
        gains, ends = self.spectra.gains, np.array([0, np.pi])
        theta = self.nodes() if request.exact else request.theta
        terms = self.terms(on_circle(theta))
        peak, where = singular.peaks(terms, theta, gains, request.exact, self.backend)
        self.narrow(passing, theta, terms, request.exact)
        self.narrow(at_ends, ends, self.terms(on_circle(ends)), False)
        response = np.zeros((*gains.shape, 0))
        if request.response:
            kept, loop = np.moveaxis(self.terms(on_circle(request.theta)), 2, 0)[:, :, None]
            response = largest_singular_value(kept - gains[..., None, None, None] * loop)
        unbounded = self.is_unbounded[:, None] & (gains != 0)
        peak[unbounded] = response[unbounded] = np.inf
        for interval in (passing, at_ends):
            interval[self.is_unbounded] = np.clip(
                interval[self.is_unbounded], [0, -np.inf], [np.inf, 0]
            )
        return [peak, where, response]


def analyse(spectra: Spectra, request: Request, backend: Backend) -> Peaks:
    """Run the z-domain test as for one channel, but without Parseval's ratios."""
    if len(spectra) > _LOOPS_AT_ONCE:
        return Peaks.joined([analyse(s, request, backend) for s in spectra.split(_LOOPS_AT_ONCE)])
    sought = -HUGE * (spectra.gains.min() < 0), HUGE * (spectra.gains.max() > 0)
    passing, at_ends = (np.tile(ends, (len(spectra), 1)) for ends in (sought, (-HUGE, HUGE)))

    @functools.cache
    def with_taps(counts: tuple[int, ...]) -> list[Array]:
        is_kept = np.arange(spectra.taps.shape[1]) < np.array(counts)[:, None]
        truncated = replace(spectra, taps=spectra.taps * is_kept[..., None, None])
        return _Loops(truncated, backend).peaks(request, passing, at_ends)

    counts = np.arange(spectra.top + 1)[:, None] - spectra.first + 1
    each = (with_taps(tuple(row)) for row in np.clip(counts, 0, spectra.taps.shape[1]))
    peak, theta, response = map(np.array, zip(*each, strict=True))
    return Peaks(peak, passing, at_ends, response if request.response else None, theta)
