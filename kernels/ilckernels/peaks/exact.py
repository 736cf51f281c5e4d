"""The supremum of abs(F_p) over the whole circle, for loops with no pole on or outside it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import UNITY, Array, distinct_rows
from ilckernels.peaks import adaptive, bernstein, circle, envelope, panels
from ilckernels.peaks.bernstein import ROWS, Pieces
from ilckernels.peaks.circle import LIMIT, Samples, Shapes
from ilckernels.peaks.envelope import RUN
from ilckernels.peaks.integrals import noise_mean, parseval_ratio
from ilckernels.peaks.panels import AT_LEAST, MOST_PASSING_STEPS, PER_DEGREE, PER_NEAREST, SETTLED
from ilckernels.peaks.spectra import Extras, Peaks, Spectra
from ilckernels.simd import lanes
from ilckernels.simd.jit import inner, kernel
from ilckernels.simd.lanes import COMPLEX, REAL, WIDTH, lane, rows, splat, sqrt
from ilckernels.simd.unroll import unrolled
from ilckernels.simd.vector import Complex, Real
from ilckernels.stages import Symbol

_FROM_LEFT = 1 + panels.POINTS
_SHAPES_AT_ONCE = 32  # that share panels found by halving


class Grid(NamedTuple):
    """The panels of one shape: their left ends and half-widths. If `is_fixed` they serve all."""

    is_fixed: bool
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
        cosine = cosine * square + 1 / math.factorial(k)
        sine = sine * square + 1 / math.factorial(k + 1)
    return Complex(cosine, sine * angle)


@inner
def _half_width(poles: Array, cosine: float, sine: float, degree: int) -> float:
    """The rule of `panels`. A pole's nearness is at least 1 over its distance in theta."""
    most = total = 0.0
    for k in range(len(poles)):
        x, y = poles[k].real, poles[k].imag
        gap2 = (x - cosine) * (x - cosine) + (y - sine) * (y - sine)
        nearness = math.sqrt(math.sqrt(math.sqrt(x * x + y * y)) / gap2)
        most, total = max(most, nearness), total + nearness
    return 1 / (PER_NEAREST * most + total + PER_DEGREE * degree + AT_LEAST)


@inner
def _lay_out(shapes: Shapes, s: int, grid: Grid, samples: Samples) -> int:
    """Cut the circle into panels and put their nodes in samples.z. Returns how many."""
    nodes, left, count = rows(COMPLEX, samples.z), grid.start, 0
    while left < np.pi:
        if count == len(grid.lefts):
            raise RuntimeError("more panels than most_panels allows for")
        cosine, sine = math.cos(left), math.sin(left)
        right = min(left + 2 * _half_width(shapes.poles[s], cosine, sine, grid.degree), np.pi)
        grid.lefts[count], grid.widths[count] = left, 0.5 * (right - left)
        for v in range(ROWS):
            turn = _turn(rows(REAL, _FROM_LEFT)[v] * grid.widths[count])
            nodes[count * ROWS + v] = turn * complex(cosine, sine)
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
        for _ in range(MOST_PASSING_STEPS):
            if not low <= high:
                break
            t, width = high if end else low, high - low
            listed = bernstein.shortlist(pieces, samples, count, t, t)
            best, place = bernstein.maximise(pieces, listed, splat(REAL, t))
            if lane(best, 0) > LIMIT:
                q, b, a = bernstein.terms_at(pieces, lane(place, 0))
                low, high = circle.tighten(q, b, a, low, high)
            if abs((high if end else low) - t) <= SETTLED * width:
                break
    return low, high


@kernel
def _search(
    shapes: Shapes, grid: Grid, samples: Samples, pieces: Pieces, gains: Array, peak: Array,
    passing: Array, theta: Array | None, trials: Array, ratio: Array | None, noise: Array | None,
) -> None:  # fmt: skip
    """The code for an output that is None is not compiled."""
    mode = lanes.flush_denormals(peak)
    count, listed, blocks, centre = len(grid.lefts), 0, gains.shape[1] // WIDTH, 0.0
    for s in range(len(passing)):
        if shapes.fresh[s]:
            if not grid.is_fixed:
                count = _lay_out(shapes, s, grid, samples)
            circle.respond(shapes, s, samples, count * ROWS)
        low = passing[s, 0]
        high = passing[s, 1]
        row = rows(REAL, gains[min(s, len(gains) - 1)])
        for p in range(len(peak)):
            out = rows(REAL, peak[p, s])
            if not circle.add_taps(shapes, s, p, samples, count * ROWS):
                for j in range(blocks):
                    out[j] = rows(REAL, peak[p - 1, s])[j]
                    if theta is not None:
                        rows(REAL, theta[p, s])[j] = rows(REAL, theta[p - 1, s])[j]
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
                if theta is not None:
                    for k in range(WIDTH):
                        i = int(lane(place, k))
                        offset = 4 * (lane(place, k) - i) * grid.widths[i]
                        theta[p, s, j * WIDTH + k] = grid.lefts[i] + offset
        passing[s, 0], passing[s, 1] = low, high
        for j in range(blocks):
            t, top = row[j] - centre, rows(REAL, peak[len(peak) - 1, s])[j]
            if ratio is not None:
                for k in range(len(trials)):
                    found = parseval_ratio(pieces, grid.widths, count, t, top * top, trials[k])
                    rows(REAL, ratio[k, s])[j] = found
            if noise is not None:
                mean = noise_mean(pieces, grid.widths, count, t, row[j], top <= UNITY)
                rows(REAL, noise[s])[j] = mean
    lanes.restore_mode(mode)


def _on_panels(spectra: Spectra, fixed: adaptive.Panels | None, extras: Extras) -> Peaks:
    most = panels.most_panels(spectra) if fixed is None else len(fixed.lefts)
    start = -np.pi if spectra.is_complex else 0.0
    samples = Samples.blank(most * ROWS)
    grid = Grid(fixed is not None, start, spectra.degree(), *(fixed or map(np.empty, (most, most))))
    z = np.zeros(0) if fixed is None else fixed.nodes().ravel()
    samples.z[: 2 * len(z)] = lanes.pack(z[None])
    gains = lanes.pad_rows(distinct_rows(spectra.gains))
    passing = spectra.gain_range()
    peak = np.empty((spectra.top + 1, len(spectra), gains.shape[1]))
    theta = np.empty_like(peak) if extras.locate else None
    ratio = np.empty((len(extras.parseval), *peak.shape[1:])) if extras.parseval else None
    noise = np.empty(peak.shape[1:]) if extras.noise else None
    _search(
        Shapes.of(spectra, z), grid, samples, Pieces.blank(most), gains, peak, passing, theta,
        np.array(extras.parseval, np.int64), ratio, noise,
    )  # fmt: skip
    used = np.s_[..., : spectra.gains.shape[1]]
    theta, ratio, noise = (None if one is None else one[used] for one in (theta, ratio, noise))
    return Peaks(peak[used], passing, theta=theta, ratio=ratio, noise=noise)


def _fitted_panels(spectra: Spectra) -> adaptive.Panels:
    def coefficients(z: Array) -> Array:
        """q, b and a, for the last p."""
        kept, through = spectra.terms(z)
        loop = through * Symbol.of_taps(spectra.taps, 0).rational_at(z)
        return np.concatenate([np.abs(kept) ** 2, (kept.conj() * loop).real, np.abs(loop) ** 2])

    return adaptive.fitted(coefficients, spectra.degree(), spectra.is_complex)


def exact_peaks(spectra: Spectra, extras: Extras) -> Peaks:
    """The true peaks, to about 1e-12."""
    if spectra.is_rational:
        return _on_panels(spectra, None, extras)
    return Peaks.joined(
        [_on_panels(some, _fitted_panels(some), extras) for some in spectra.split(_SHAPES_AT_ONCE)]
    )
