"""The largest of abs(F_p) over given points of the circle."""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array, distinct_rows
from ilckernels.peaks import circle, envelope
from ilckernels.peaks.circle import Samples, Shapes
from ilckernels.peaks.envelope import RUN
from ilckernels.peaks.spectra import Peaks, Spectra
from ilckernels.simd import lanes
from ilckernels.simd.jit import inner, kernel
from ilckernels.simd.lanes import COMPLEX, REAL, WIDTH, abs2, anywhere, larger, maximum, rows, sqrt
from ilckernels.simd.unroll import unrolled
from ilckernels.simd.vector import Real, Rows


@unrolled
def _row_peak(t: Real, q: Rows, b: Rows, a: Rows) -> Real:
    """The largest of one row of samples, for a row of gains."""
    return maximum([q.element(k) + t * (b.element(k) + t * a.element(k)) for k in range(WIDTH)])


@inner
def _one_peak(samples: Samples, count: int, t: float) -> float:
    q, b, a = rows(REAL, samples.q), rows(REAL, samples.b), rows(REAL, samples.a)
    best = lanes.splat(REAL, 0.0)
    for v in range(count):
        best = larger(q[v] + t * (b[v] + t * a[v]), best)
    return lanes.largest(best)


@inner
def _many_peaks(
    samples: Samples, count: int, gains: Rows, centre: float, out: Rows, n: int
) -> None:
    """The peaks for n rows of gains, with lanes along the gains."""
    q, b, a = rows(REAL, samples.q), rows(REAL, samples.b), rows(REAL, samples.a)
    for start in range(0, n, RUN):
        stop = min(start + RUN, n)
        low, high = envelope.span(gains + start, stop - start, centre)
        _, (q0, b0, a0) = envelope.leader(samples, count, 0.5 * (low + high))
        for j in range(start, stop):
            out[j] = q0 + (gains[j] - centre) * (b0 + (gains[j] - centre) * a0)
        for v in range(count):
            if anywhere(envelope.may_exceed(q[v] - q0, b[v] - b0, a[v] - a0, low, high)):
                for j in range(start, stop):
                    out[j] = larger(_row_peak(gains[j] - centre, q + v, b + v, a + v), out[j])
        for j in range(start, stop):
            out[j] = sqrt(larger(out[j], 0.0))


@kernel
def _sample(
    shapes: Shapes, samples: Samples, gains: Array, used: int,
    peak: Array, passing: Array, response: Array,
) -> None:  # fmt: skip
    mode = lanes.flush_denormals(peak)
    count = len(samples.q) // WIDTH
    kept, loop = rows(COMPLEX, samples.kept), rows(COMPLEX, samples.loop)
    for s in range(len(passing)):
        own = gains[min(s, len(gains) - 1)]
        if shapes.fresh[s]:
            circle.respond(shapes, s, samples, count)
        low, high = passing[s, 0], passing[s, 1]
        for p in range(len(peak)):
            if circle.add_taps(shapes, s, p, samples, count):
                centre = circle.expand(samples, count)
                low, high = circle.passing(samples, count, low - centre, high - centre)
                low, high = low + centre, high + centre
                if used < WIDTH:
                    for j in range(used):
                        peak[p, s, j] = np.sqrt(_one_peak(samples, count, own[j] - centre))
                else:
                    row, out = rows(REAL, own), rows(REAL, peak[p, s])
                    _many_peaks(samples, count, row, centre, out, gains.shape[1] // WIDTH)
            else:
                for j in range(used):
                    peak[p, s, j] = peak[p - 1, s, j]
            for j in range(response.shape[2]):
                out = rows(REAL, response[p, s, j])
                for v in range(count):
                    out[v] = sqrt(abs2(kept[v] - loop[v] * own[j]))
        passing[s, 0], passing[s, 1] = low, high
    lanes.restore_mode(mode)


def sampled_peaks(spectra: Spectra, z: Array, response: bool) -> Peaks:
    """Peaks over the points z."""
    points, used = lanes.pack(z[None])[0], spectra.gains.shape[1]
    samples = Samples.blank(len(points) // (2 * WIDTH))._replace(z=points)
    gains = distinct_rows(spectra.gains)
    gains = lanes.pad_rows(gains) if used >= WIDTH else np.array(gains, float, order="C")
    peak = np.empty((spectra.top + 1, len(spectra), gains.shape[1]))
    passing = spectra.gain_range()
    every = np.empty((*peak.shape[:2], used if response else 0, len(samples.q)))
    _sample(Shapes.of(spectra, z), samples, gains, used, peak, passing, every)
    return Peaks(peak[..., :used], passing, every[..., : len(z)] if response else None)
