"""The supremum of abs(F_p) over the whole circle, for loops with no pole on or outside it."""

from __future__ import annotations

from collections.abc import Sequence
from math import factorial
from typing import NamedTuple

import numpy as np

from ilckernels.batches import Array, Peaks, Spectra, distinct_rows
from ilckernels.peaks import bernstein, circle, envelope, panels
from ilckernels.peaks.bernstein import ROWS, Pieces
from ilckernels.peaks.circle import LIMIT, Samples, Shapes
from ilckernels.peaks.envelope import RUN
from ilckernels.peaks.panels import AT_LEAST, PER_DEGREE, PER_NEAREST
from ilckernels.peaks.parseval import parseval_ratio
from ilckernels.simd import lanes
from ilckernels.simd.jit import inner, kernel
from ilckernels.simd.lanes import COMPLEX, REAL, WIDTH, lane, rows, splat, sqrt
from ilckernels.simd.unroll import unrolled
from ilckernels.simd.vector import Complex, Real

_FROM_LEFT = 1 + panels.POINTS


class Grid(NamedTuple):
    """The panels of one shape: their left ends and half-widths."""

    start: float
    degree: int
    lefts: Array
    widths: Array


@unrolled
def _turn(angle: Real) -> Complex:
    """exp(i angle), by its series, for angles up to 1."""
    square = -(angle * angle)
    cosine = sine = 0 * square
    for k in range(18, -1, -2):
        cosine, sine = cosine * square + 1 / factorial(k), sine * square + 1 / factorial(k + 1)
    return Complex(cosine, sine * angle)


@inner
def _nearness(poles: Array, z: complex) -> tuple[float, float]:
    """The largest and the sum of 1 / d, d a lower estimate of a pole's distance in theta."""
    most = total = 0.0
    for pole in poles:
        gap = z - pole
        size = np.sqrt(np.sqrt(pole.real**2 + pole.imag**2))
        nearness = np.sqrt(size / (gap.real**2 + gap.imag**2))
        most, total = max(most, nearness), total + nearness
    return most, total


@inner
def _lay_out(shapes: Shapes, s: int, grid: Grid, samples: Samples) -> int:
    """Cut the circle into panels and put their nodes in samples.z. Returns how many."""
    nodes, left, count = rows(COMPLEX, samples.z), grid.start, 0
    while left < np.pi:
        if count == len(grid.lefts):
            raise RuntimeError("more panels than most_panels allows for")
        z = complex(np.cos(left), np.sin(left))
        plant, lowpass = _nearness(shapes.poles[s], z), _nearness(shapes.filter_poles[s], z)
        rate = PER_NEAREST * max(plant[0], lowpass[0]) + plant[1] + lowpass[1]
        right = min(left + 2 / (rate + PER_DEGREE * grid.degree + AT_LEAST), np.pi)
        grid.lefts[count], grid.widths[count] = left, 0.5 * (right - left)
        for v in range(ROWS):
            nodes[count * ROWS + v] = _turn(rows(REAL, _FROM_LEFT)[v] * grid.widths[count]) * z
        left, count = right, count + 1
    return count


@inner
def _passing(
    pieces: Pieces, samples: Samples, count: int, low: float, high: float
) -> tuple[float, float]:
    """Narrow [low, high] to the t that pass everywhere.

    The squared peak is convex in t. Moving each end to where its own worst theta just passes
    therefore never overshoots, and converges like Newton's method.
    """
    low, high = circle.passing(samples, count * ROWS, low, high)
    for end in range(2):
        for _ in range(80):
            if not low <= high:
                break
            t, width = high if end else low, high - low
            listed = bernstein.shortlist(pieces, samples, count, t, t)
            best, place = bernstein.maximise(pieces, listed, splat(REAL, t))
            if lane(best, 0) > LIMIT:
                q, b, a = bernstein.terms_at(pieces, lane(place, 0))
                low, high = circle.tighten(q, b, a, low, high)
            if abs((high if end else low) - t) <= 1e-9 * width:
                break
    return low, high


@kernel
def _search(
    shapes: Shapes, grid: Grid, samples: Samples, pieces: Pieces, gains: Array, trials: Array,
    peak: Array, passing: Array, theta: Array, ratio: Array,
) -> None:  # fmt: skip
    mode = lanes.flush_denormals(peak)
    count, listed, blocks, centre = 0, 0, gains.shape[1] // WIDTH, 0.0
    for s in range(len(passing)):
        if shapes.fresh[s]:
            count = _lay_out(shapes, s, grid, samples)
            circle.respond(shapes, s, samples, count * ROWS)
        low, high, row = passing[s, 0], passing[s, 1], rows(REAL, gains[min(s, len(gains) - 1)])
        for p in range(len(peak)):
            out = rows(REAL, peak[p, s])
            if not circle.add_taps(shapes, s, p, samples, count * ROWS):
                for j in range(blocks):
                    out[j] = rows(REAL, peak[p - 1, s])[j]
                for j in range(theta.shape[2]):
                    theta[p, s, j] = theta[p - 1, s, j]
                continue
            old_centre, centre = centre, circle.expand(samples, count * ROWS)
            if p == 0 or centre != old_centre or centre != 0:
                bernstein.fit(samples.q, 0, pieces, count)
            bernstein.fit(samples.b, 1, pieces, count)
            bernstein.fit(samples.a, 2, pieces, count)
            low, high = _passing(pieces, samples, count, low - centre, high - centre)
            low, high = low + centre, high + centre
            for j in range(blocks):
                if j % RUN == 0:
                    least, most = envelope.span(row + j, min(RUN, blocks - j), centre)
                    listed = bernstein.shortlist(pieces, samples, count, least, most)
                best, place = bernstein.maximise(pieces, listed, row[j] - centre)
                out[j] = sqrt(best)
                for k in range(WIDTH if theta.shape[2] else 0):
                    i = int(lane(place, k))
                    offset = 4 * (lane(place, k) - i) * grid.widths[i]
                    theta[p, s, j * WIDTH + k] = grid.lefts[i] + offset
        passing[s, 0], passing[s, 1] = low, high
        for k in range(len(trials)):
            for j in range(blocks):
                top = rows(REAL, peak[len(peak) - 1, s])[j]
                rows(REAL, ratio[k, s])[j] = parseval_ratio(
                    pieces, grid.widths, count, row[j] - centre, top * top, trials[k]
                )
    lanes.restore_mode(mode)


def exact_peaks(spectra: Spectra, parseval: Sequence[int] = (), locate: bool = False) -> Peaks:
    """The true peaks, to about 1e-12; with them Parseval's ratios and, if `locate`, theta."""
    most, used = panels.most_panels(spectra), spectra.gains.shape[1]
    grid = Grid(-np.pi * spectra.is_complex, spectra.degree(), np.empty(most), np.empty(most))
    gains = lanes.pad_rows(distinct_rows(spectra.gains))
    peak, passing = (
        np.empty((spectra.top + 1, len(spectra), gains.shape[1])),
        np.tile(spectra.reach(), (len(spectra), 1)),
    )
    theta = np.empty((*peak.shape[:2], gains.shape[1] * locate))
    ratio = np.empty((len(parseval), len(spectra), gains.shape[1]))
    _search(
        Shapes.of(spectra), grid, Samples.blank(most * ROWS), Pieces.blank(most), gains,
        np.array(parseval, np.int64), peak, passing, theta, ratio,
    )  # fmt: skip
    return Peaks(
        peak[..., :used],
        passing,
        theta=theta[..., :used] if locate else None,
        ratio=ratio[..., :used] if parseval else None,
    )
