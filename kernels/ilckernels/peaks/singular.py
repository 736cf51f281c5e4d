"""The peak over theta of the largest singular value of F_p = A - g G, for several channels.

The circle is cut into panels on which every entry of A and G is a polynomial, to rounding. Each
local maximum among the panels' nodes that could rise above the best is then narrowed down on those
polynomials.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ilckernels.arrays import HUGE, UNITY, Array, side_by_side
from ilckernels.peaks import cancel, panels
from ilckernels.peaks.matrices import MatrixSpectra, largest_singular_value
from ilckernels.peaks.spectra import Peaks, Request

#: Each round of narrowing samples a bracket at these places, and leaves a quarter of it.
_PLACES, _ROUNDS = np.linspace(0, 1, 9), 9
#: The search for the last gain that passes ends at this relative step, or after so many.
_SETTLED, _MOST_STEPS = 1e-10, 80
_VALUES_AT_ONCE = 1 << 16


class _Samples:
    """A and G, (2, theta, channels, channels), at some rising theta."""

    def __init__(self, theta: Array, terms: Array) -> None:
        self.theta, self.terms = theta, terms

    def at(self, theta: Array) -> Array:
        return self.terms[:, np.searchsorted(self.theta, theta)]

    def response(self, gains: Array) -> Array:
        """(gain, theta)."""
        (kept, loop), parts = self.terms, 1 + len(gains) * len(self.theta) // _VALUES_AT_ONCE
        some = (part[:, None, None, None] for part in np.array_split(gains, parts))
        return np.concatenate([largest_singular_value(kept - g * loop) for g in some])

    def peaks(self, gains: Array) -> tuple[Array, Array]:
        """For each gain, the peak and its theta."""
        values = self.response(gains)
        return values.max(axis=1), self.theta[values.argmax(axis=1)]

    def passing(self, low: float, high: float) -> tuple[float, float]:
        """Narrow [low, high] to the gains whose peak is at most UNITY.

        The peak is convex in the gain, and abs(F v)^2 lies below its square for any unit v. So
        moving each end to where its own worst theta and v just pass never overshoots.
        """
        ends = np.array([low, high])
        for _ in range(_MOST_STEPS):
            if not ends[0] <= ends[1]:
                break
            before, (peak, theta) = ends.copy(), self.peaks(ends)
            for k in np.flatnonzero(peak > UNITY):
                kept, loop = self.at(theta[k : k + 1])[:, 0]
                v = np.linalg.svd(kept - before[k] * loop)[2][0].conj()
                least, most = _gains_that_shorten(kept @ v, loop @ v)
                ends = np.array([max(ends[0], least), min(ends[1], most)])
            if np.allclose(ends, before, _SETTLED, 0):
                break
        return ends[0], ends[1]


def _gains_that_shorten(x: Array, y: Array) -> tuple[float, float]:
    """The range of g with abs(x - g y) <= UNITY; (inf, -inf) if there is none."""
    a, b, c = np.vdot(y, y).real, np.vdot(x, y).real, np.vdot(x, x).real - UNITY**2
    if b * b < a * c or (a == 0 and c > 0):
        return np.inf, -np.inf
    if (far := b + np.copysign(np.sqrt(b * b - a * c), b)) == 0:
        return -np.inf, np.inf
    return min(far / a, c / far), max(far / a, c / far)


def _neighbours(values: Array, reach: int) -> Array:
    """Copies of (gain, theta), each moved along theta by up to `reach`."""
    padded = np.pad(values, ((0, 0), (reach, reach)), mode="edge")
    return sliding_window_view(padded, values.shape[1], axis=1).swapaxes(0, 1)


def _panels(shape: MatrixSpectra, count: int) -> panels.Panels:
    def entries(z: Array) -> Array:
        """An offset makes an entry that is only rounding count as small beside its matrix."""
        terms = shape.terms(z, count).reshape(2, len(z), -1).swapaxes(1, 2)
        return (terms + np.abs(terms).max(axis=(1, 2), keepdims=True)).reshape(-1, len(z))

    return panels.fitted(entries, shape.degree(), -np.pi * shape.is_complex)


class _Curves(_Samples):
    """A and G all round the circle."""

    def __init__(self, shape: MatrixSpectra, count: int) -> None:
        self.panels = _panels(shape, count)
        nodes = self.panels.angles()
        terms = shape.terms(np.exp(1j * nodes.ravel()), count)
        by_panel = terms.reshape(2, *nodes.shape, -1)
        self.coefficients = panels.TO_CHEBYSHEV.T @ by_panel
        distinct = np.arange(nodes.size) % panels.NODES != 0
        distinct[0] = True
        super().__init__(nodes.ravel()[distinct], terms[:, distinct])

    def at(self, theta: Array) -> Array:
        lefts, widths = self.panels
        own = np.maximum(np.searchsorted(lefts, theta, side="right") - 1, 0)
        x = np.clip((theta - lefts[own]) / widths[own] - 1, -1, 1)
        basis = np.cos(np.arccos(x)[:, None, None] * np.arange(panels.NODES))
        return (basis @ self.coefficients[:, own]).reshape(2, len(theta), *self.terms.shape[2:])

    def peaks(self, gains: Array) -> tuple[Array, Array]:
        values = self.response(gains)
        peak, theta = values.max(axis=1), self.theta[values.argmax(axis=1)]
        # Between nodes a maximum rises by less than it falls to its neighbours.
        with np.errstate(invalid="ignore"):
            highest = 2 * values - _neighbours(values, 2).min(axis=0)
        is_summit = values >= _neighbours(values, 1).max(axis=0)
        owner, node = np.nonzero(is_summit & (highest > peak[:, None] * panels.BETTER))
        left, right = (self.theta[np.clip(node + k, 0, len(self.theta) - 1)] for k in (-1, 1))
        each = np.arange(len(node))
        factors = gains[owner].repeat(len(_PLACES))[:, None, None]
        for _ in range(_ROUNDS if len(node) else 0):
            tried = left[:, None] + (right - left)[:, None] * _PLACES
            kept, loop = self.at(tried.ravel())
            found = largest_singular_value(kept - factors * loop).reshape(tried.shape)
            best = found.argmax(axis=1)
            left, right = (tried[each, np.clip(best + k, 0, len(_PLACES) - 1)] for k in (-1, 1))
            np.maximum.at(peak, owner, found[each, best])
            wins = found[each, best] == peak[owner]
            theta[owner[wins]] = tried[each, best][wins]
        return peak, theta


def _one_shape(shape: MatrixSpectra, request: Request) -> Peaks:
    gains, counts, ends = shape.gains[0], shape.tap_counts(), np.array([0, np.pi])
    poles = side_by_side(*(response.all_poles() for response in (shape.plant, shape.learning)))
    if is_unstable := cancel.unstable(poles).any():  # F_p is then Q R, or unbounded
        idle = {name: getattr(shape, name).without_poles() for name in ("plant", "learning")}
        shape = replace(shape, **idle)
    peak, theta = np.empty((2, len(counts), 1, len(gains)))
    response = np.empty((*peak.shape, len(request.theta) if request.response else 0))
    passing = -HUGE if gains.min() < 0 else 0.0, HUGE if gains.max() > 0 else 0.0
    at_ends = -HUGE, HUGE
    for count in np.unique(counts):
        own, used = counts == count, 0 if is_unstable else count

        def sampled(angles: Array, used: int = used) -> _Samples:
            return _Samples(angles, shape.terms(np.exp(1j * angles), used))

        loop = _Curves(shape, used) if request.exact else sampled(request.theta)
        peak[own], theta[own] = loop.peaks(gains)
        passing, at_ends = loop.passing(*passing), sampled(ends).passing(*at_ends)
        if request.response:
            response[own] = sampled(request.theta).response(gains)
        if is_unstable and shape.taps[0, :count].any():
            unbounded = own[:, None, None] & (gains != 0)
            peak[unbounded] = response[unbounded] = np.inf
            passing, at_ends = ((max(low, 0), min(high, 0)) for low, high in (passing, at_ends))
    return Peaks(peak, np.array([passing]), np.array([at_ends]), response, theta)


def analyse(spectra: MatrixSpectra, request: Request) -> Peaks:
    """As for one channel, but without Parseval's ratios."""
    return Peaks.joined([_one_shape(spectra.shape(s), request) for s in range(len(spectra))])
