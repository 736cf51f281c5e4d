"""The peaks of a real, unfiltered loop of low degree, without a pass round the unit circle.

With G_p = n / d and x = cos(theta), both abs(F_p)^2 = |d - g n|^2 / |d|^2 and the greatest gain
that passes at theta, 2 Re(d conj(n)) / |n|^2, are ratios of polynomials in x. So their extremes lie
at x = 1, at x = -1 or where they are stationary; and among evenly spaced samples, at one of the two
next to such a point. The polynomials in x only find the places. The values there come from n and d
themselves, which keeps twice as many digits near a pole.

The general search of `search` shares its work along a row of gains, and is faster where there is
one. It also takes the loops that are ill conditioned here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import HUGE, Array, for_batch
from ilckernels.backends import Backend
from ilckernels.peaks.polynomial import evaluate
from ilckernels.peaks.quadratic import tighten
from ilckernels.peaks.spectra import Peaks, Request, Spectra
from ilckernels.peaks.stationary import real_product, stationary_points
from ilckernels.stages.responses import convolve, from_roots
from ilckernels.tracing.arguments import PointData, same_for_all
from ilckernels.tracing.code import Code, Rows, Variables
from ilckernels.tracing.values import Condition, Value, larger, smaller, sqrt, sum_of_squares, where

#: The highest degree of d - g n.
_MOST_DEGREE = 6
#: With more gains than this for each loop, the general search costs less.
_MOST_GAINS = 6
#: Fewer points than this would not repay compiling a kernel for their degrees.
FEWEST_POINTS = 1000
#: A loop is ill conditioned where |d|^2 or |n|^2 can fall to this share of its terms.
_ILL_CONDITIONED = 1e-6
#: The test's slack counts if it raises the greatest gain that passes by this share.
_NO_SLACK = 1e-5
#: Below this, a gain margin will be given as 0.
_NEGLIGIBLE_MARGIN = 1e-7
#: The output's rows: the gains that pass, those that pass at the ends, and the peaks.
_PASSING = 0
_AT_ENDS = 2
_IS_ILL = 4
_PEAKS = 5
#: arccos(x) is sqrt(1 - x) times this polynomial, to 1e-10, for x from 0 to 1.
_ARCCOS = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.arccos(x) / np.sqrt(1 - x), 11, [0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
#: sin(y) is y times this polynomial in y^2, to rounding, for y up to pi / 2.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


@dataclass(frozen=True)
class _Layout:
    """The numbers of coefficients of d, of the plant's numerator and of the taps; the power of z at
    the first tap; and whether only samples of theta count. A kernel is compiled for each."""

    den: int
    num: int
    taps: int
    power: int
    is_sampled: bool

    @property
    def lowest(self) -> int:
        """The lowest power of z in d - g n."""
        return min(1 - self.den, self.power + 1 - self.num)

    @property
    def degree(self) -> int:
        return max(0, self.power + self.taps - 1) - self.lowest


def _at(coefficients: list[Value], x: Value) -> tuple[Value, Value]:
    """Return the real part of a polynomial in z, and its imaginary part over sin(theta), by
    Clenshaw's recurrence."""
    last: Value = 0
    before: Value = 0
    for coefficient in coefficients[:0:-1]:
        last, before = coefficient - before + 2.0 * x * last, last
    return coefficients[0] - before + x * last, last


def _dot(a: tuple[Value, Value], b: tuple[Value, Value], x: Value) -> Value:
    """Return Re(a conj(b)) for two results of `_at`."""
    return a[0] * b[0] + (1.0 - x) * (1.0 + x) * a[1] * b[1]


def _neighbouring_samples(x: Value, intervals: Value) -> list[Value]:
    """Return cos(theta) at the samples on either side of a point."""
    angle = sqrt(1.0 - abs(x)) * evaluate(_ARCCOS, abs(x))
    below = (where(x < 0.0, np.pi - angle, angle) * (intervals * (1 / np.pi))).call("floor")
    cosines = []
    for index in (below, below + 1.0):
        y = (0.5 * intervals - index) * (np.pi / intervals)
        cosine = y * evaluate(_SINE, y * y)
        cosines.append(where(index < 0.5, 1.0, where(index + 0.5 > intervals, -1.0, cosine)))
    return cosines


def _narrow(
    code: Code, d: list[Value], n: list[Value], x: Value, wanted: Condition, passing: Variables
) -> None:
    """Narrow some gains to those that pass at x."""
    below, above = _at(d, x), _at(n, x)
    scale = 1.0 / _dot(below, below, x)
    quadratic = [
        code.real(1.0),
        -2.0 * _dot(below, above, x) * scale,
        _dot(above, above, x) * scale,
    ]
    tighten(quadratic, 0, wanted, passing)


def _low_degree_peaks(
    code: Code, out: Rows, den: Rows, num: Rows, taps: Rows, gain: Rows, first_tap: Rows,
    intervals: Rows, layout: _Layout,
) -> None:  # fmt: skip
    """Find the peak with each tap as the last, and the gains that pass from `first_tap` on."""

    def places(above: list[Value], below: list[Value]) -> list[Value]:
        points = stationary_points(code, above, below)
        if layout.is_sampled:
            points = [x for point in points for x in _neighbouring_samples(point, intervals[0])]
        return [*points, *ends]

    ends, ill, exact_limit = [code.real(1.0), code.real(-1.0)], code.real(0.0), code.real(np.inf)
    passing, at_ends = (code.variables(low=-HUGE, high=HUGE) for _ in range(2))
    d: list[Value] = [0] * (layout.degree + 1)
    n: list[Value] = [0] * (layout.degree + 1)
    for k in range(layout.den):
        d[-k - layout.lowest] = den[k] if k else 1
    for tap in range(layout.taps):
        for k in range(layout.num):
            n[layout.power + tap - k - layout.lowest] += num[k] * taps[tap]
        error = [below - gain[0] * above for below, above in zip(d, n, strict=True)]
        peak: Value = 0.0
        for x in places(real_product(error, error), real_product(d, d)):
            above, below = _at(error, x), _at(d, x)
            peak = larger(_dot(above, above, x) / _dot(below, below, x), peak)
        out[_PEAKS + tap] = sqrt(peak)

        # Of the places where the passing gain is extreme, only the least and the greatest count.
        wanted = first_tap[0] < tap + 0.5
        least_size = where(wanted, _ILL_CONDITIONED * sum_of_squares(n), 0.0)
        ratios, at = [code.real(np.inf), code.real(-np.inf)], [ends[0], ends[0]]
        for x in places(real_product(d, n), real_product(n, n)):
            above = _at(n, x)
            size = _dot(above, above, x)
            ratio, ill = _dot(_at(d, x), above, x) / size, where(size < least_size, 1.0, ill)
            for side, wins in enumerate((ratio < ratios[0], ratio > ratios[1])):
                ratios[side], at[side] = where(wins, ratio, ratios[side]), where(wins, x, at[side])
        limit = where(gain[0] < 0.0, -2.0 * ratios[1], 2.0 * ratios[0])
        exact_limit = where(wanted, smaller(limit, exact_limit), exact_limit)
        for x, end in zip(at, ends, strict=True):
            _narrow(code, d, n, x, wanted, passing)
            _narrow(code, d, n, end, wanted, at_ends)
    # Where only the test's slack lets any gain pass, the worst theta is not among those places.
    limit = where(gain[0] < 0.0, -passing.low, passing.high)
    is_by_slack = (limit > exact_limit * (1 + _NO_SLACK)) & (abs(gain[0]) > 0.0)
    ill = where(is_by_slack & (limit > _NEGLIGIBLE_MARGIN * abs(gain[0])), 1.0, ill)
    out.write([passing.low, passing.high, at_ends.low, at_ends.high, ill])


def applies(spectra: Spectra, request: Request) -> bool:
    """Say whether some loops of one channel suit this method, if their degree is low."""
    response, theta = spectra.open_loop, request.theta
    has_more = response.sampled or response.warps.size or response.back_poles.size
    if has_more or response.back_zeros.size or spectra.is_complex or len(spectra.responses) > 1:
        return False
    is_even = request.exact or np.array_equal(theta, np.linspace(0, np.pi, len(theta)))
    suits = spectra.gains.shape[1] <= _MOST_GAINS and spectra.gains.size >= FEWEST_POINTS
    is_low = response.poles.shape[1] <= _MOST_DEGREE and spectra.taps.shape[1] <= _MOST_DEGREE
    return bool(is_even and suits and is_low and not (request.locate or request.parseval))


def peaks(spectra: Spectra, request: Request, backend: Backend) -> tuple[Peaks, Array]:
    """Find the peaks of loops that have no pole on or outside the unit circle.

    Returns them, and the indices of the loops for which they are not to be used.
    """
    spectra, last_taps = spectra.by_last_tap()
    response, power, (count, gains) = spectra.open_loop, spectra.power, spectra.gains.shape
    den, num = from_roots(response.poles).real, convolve(response.num, from_roots(response.zeros))
    num = num.real[:, : 1 + np.flatnonzero(num.any(axis=0)).max(initial=0)]
    rows = np.ones((_PEAKS + spectra.taps.shape[1], count, gains))
    intervals = same_for_all(max(len(request.theta) - 1, 1))
    for first in range(max(power.min(), -_MOST_DEGREE), min(power.max(), _MOST_DEGREE) + 1):
        layout = _Layout(
            den.shape[1], num.shape[1], spectra.taps.shape[1], first, not request.exact
        )
        members = np.flatnonzero(power == first)
        if layout.degree <= _MOST_DEGREE and len(members):
            chosen = slice(None) if len(members) == count else members
            index = members.repeat(gains)
            tables = [PointData(table).take(index) for table in (den, num, spectra.taps.real)]
            tables += [PointData(spectra.gains[chosen].ravel()), PointData(last_taps[0], index)]
            arguments = *tables, intervals, layout
            output = backend.run(_low_degree_peaks, len(index), len(rows), *arguments)
            rows[:, chosen] = output.reshape(len(rows), -1, gains)
    sizes = np.abs(response.poles)
    is_near = for_batch(((1 - sizes) / (1 + sizes)).prod(axis=1) ** 2 < _ILL_CONDITIONED, count)
    peak = np.take_along_axis(rows[_PEAKS:], last_taps[..., None], axis=0)
    passing, at_ends = (rows[row : row + 2, :, 0].T for row in (_PASSING, _AT_ENDS))
    is_spoilt = rows[_IS_ILL].any(axis=1) | ~np.isfinite(rows[_PEAKS:].sum(axis=(0, 2)))
    return Peaks(peak, passing, at_ends), np.flatnonzero(is_near | is_spoilt)
