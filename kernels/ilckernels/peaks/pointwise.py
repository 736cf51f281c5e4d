"""Sampled and exact peaks of a rational F_p = A - g G, with a lane or a thread for each point.

This is the route on a GPU, and on the CPU where shapes have too few gains to fill a register.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ilckernels.arrays import HUGE, UNITY, Array, side_by_side
from ilckernels.backends import Backend
from ilckernels.peaks import panels
from ilckernels.peaks.panels import NODES
from ilckernels.peaks.spectra import ARRAYS, Peaks, Spectra
from ilckernels.peaks.summit import summit
from ilckernels.stages import Symbol
from ilckernels.tracing.arguments import Count, Table
from ilckernels.tracing.code import Code, Rows, Variables, Whole
from ilckernels.tracing.values import (
    Complex,
    Mask,
    Value,
    abs2,
    combine,
    conj,
    larger,
    smaller,
    sqrt,
    where,
)

_LIMIT = UNITY**2
#: The output's rows: the gains that pass, and then the squared peak with each number of taps.
_LOW, _HIGH, _PEAKS = range(3)
_FIRST_LOOK = 12  # samples that give the exact search something to beat
_BARYCENTRIC = [(-1.0) ** j / (2 if j in (0, NODES - 1) else 1) for j in range(NODES)]


def _power(code: Code, x: Value, exponent: Value, bits: Whole, is_complex: bool) -> Value:
    """x^exponent, for a whole exponent below 2^bits."""
    pair, v = code.local([1, x], is_complex), code.variables(left=exponent)
    for _ in code.range(bits):
        half = (0.5 * v.left).call("floor")
        pair.write([where(v.left > 2.0 * half, pair[0] * pair[1], pair[0]), pair[1] * pair[1]])
        v.left = half
    return pair[0]


@dataclass(frozen=True)
class _Factors:
    """A Symbol's `num`, and its other arrays side by side, with the length of each. A length of 0
    is compiled in."""

    num: Any
    others: Any
    lengths: tuple[Whole, ...]

    @classmethod
    def of(cls, symbol: Symbol, shapes: Array) -> _Factors:
        num, *others = (getattr(symbol, name) for name in ARRAYS)
        lengths = (
            Count(num.shape[1]),
            *(one.shape[1] and Count(one.shape[1]) for one in others[:-1]),
        )
        tables = (
            Table(one.astype(complex)) for one in (num, side_by_side(*others, np.zeros((1, 1))))
        )
        return cls(next(tables).take(shapes), next(tables).take(shapes), lengths)

    def at(self, code: Code, z: Value) -> Value:
        """Without its power of z."""
        (terms, *counts, filters), roots, w = self.lengths, self.others, conj(z)
        parts = code.local([self.num[terms - 1], 1], is_complex=True)  # above and below
        for k in code.range(1, terms):
            parts[0] = parts[0] * w + self.num[terms - 1 - k]
        for kind, count in enumerate(counts):  # zeros and poles, and then those that run backwards
            for k in code.range(count) if count else ():
                factor = 1.0 - w * roots[k]
                parts[kind % 2] *= conj(factor) if kind >= 2 else factor
            roots = roots + count
        v = code.variables(divisor=abs2(parts[1]))
        for k in code.range(filters) if filters else ():
            warp, order = roots[k].real, roots[filters + k].real
            tangent2 = abs2(w - 1.0) / (abs2(w + 1.0) * (warp * warp))
            falls = _power(code, tangent2, order, panels.FILTER_ORDER_BITS, False)
            v.divisor = where(warp < np.inf, v.divisor * (1.0 + falls), v.divisor)
        return parts[0] * conj(parts[1]) * (1.0 / v.divisor)


@dataclass(frozen=True)
class _Loop:
    """`numbers` has the gain, the power of z at the first tap, and the fewest taps of any L_p."""

    symbols: tuple[_Factors, ...]
    taps: Any
    count: Whole
    numbers: Any
    power_bits: Whole

    def terms(self, code: Code, z: Value) -> tuple[Value, Value]:
        """A, and Q P times the first tap's power of z. An infinite P becomes HUGE."""
        plant, *filters = (symbol.at(code, z) for symbol in self.symbols)
        plant, power = where(abs2(plant) < HUGE * HUGE, plant, HUGE), self.numbers[1]
        base = where(power > 0.0, z, conj(z))
        plant = plant * _power(code, base, abs(power), self.power_bits, True)
        kept = 1.0
        for one in filters:
            kept = one * kept
        return kept, plant * filters[0] if filters else plant

    def ends_some_p(self, code: Code, k: Whole) -> Mask:
        return code.real(k + 1) >= self.numbers[2]


def _tighten(kept: Value, loop: Value, wanted: Mask, gains: Variables) -> None:
    """Narrow the gains to those with abs(A - g G)^2 <= LIMIT."""
    a, product, c = abs2(loop), loop * conj(kept), abs2(kept) - _LIMIT
    discriminant = a * _LIMIT - product.imag * product.imag
    far = product.real + where(product.real < 0.0, -1.0, 1.0) * sqrt(discriminant)
    never = wanted & ((discriminant < 0.0) | ((a <= 0.0) & (gains.zero + c > 0.0)))
    one, other, acts = far / a, c / far, wanted & (abs(far) > 0.0)
    low = where(acts, larger(smaller(one, other), gains.low), gains.low)
    high = where(acts, smaller(larger(one, other), gains.high), gains.high)
    gains.low, gains.high = where(never, np.inf, low), where(never, -np.inf, high)


def _sampled(
    code: Code, out: Rows, loop: _Loop, known: Rows, points: Rows, count: Whole, stride: Whole
) -> None:
    """The responses follow the peaks, `stride` rows apart; if that is 0, only the last is kept."""
    gains, gain = code.variables(low=known[_LOW], high=known[_HIGH], zero=0.0), loop.numbers[0]
    peaks, responses = code.scratch(loop.count), out + _PEAKS + loop.count
    for k in code.range(loop.count):
        peaks[k] = 0
    for j in code.range(count):
        z = points[j]
        kept, through = loop.terms(code, z)
        sums = code.local([through, 0], is_complex=True)  # the next tap's term, and G
        for k in code.range(loop.count):
            total = sums[1] + sums[0] * loop.taps[k]
            sums.write([sums[0] * z, total])
            responses[(j * loop.count + k) * stride] = size = abs2(kept - total * gain)
            peaks[k] = larger(size, peaks[k])
            worst = larger(abs2(kept - total * gains.low), abs2(kept - total * gains.high))
            fails = (worst > _LIMIT) & (gains.low <= gains.high) & loop.ends_some_p(code, k)
            with code.when(fails):
                _tighten(kept, total, fails, gains)
    out.write([gains.low, gains.high])
    for k in code.range(loop.count):
        out[_PEAKS + k] = peaks[k]


def _turned(z: Value, t: Value) -> Value:
    """z, turned by the angle whose half has the tangent t."""
    scale = 2.0 / (1.0 + t * t)
    return z * Complex(scale - 1.0, scale * t)


def _half_width(code: Code, z: Value, poles: Rows, count: Whole, degree: Whole) -> Value:
    """The rule of `panels`."""
    v = code.variables(most=0.0, total=0.0)
    for k in code.range(count):
        nearness = sqrt(sqrt(sqrt(abs2(poles[k]))) / abs2(z - poles[k]))
        v.most, v.total = larger(nearness, v.most), v.total + nearness
    smooth = panels.PER_DEGREE * code.real(degree) + panels.AT_LEAST
    return 1.0 / (panels.PER_NEAREST * v.most + v.total + smooth)


def _between(x: Value, *curves: list[Value]) -> list[Value]:
    """Polynomials at x, from their values at the nodes."""
    gaps = [x - node for node in panels.POINTS.tolist()]
    weights = [
        w / where(abs(gap) > 0.0, gap, 1 / HUGE) for w, gap in zip(_BARYCENTRIC, gaps, strict=True)
    ]
    scale = 1.0 / sum(weights)
    return [combine([weight * scale for weight in weights], curve) for curve in curves]


def _search_panel(
    code: Code, kept: Rows | None, total: Rows, gain: Value, peak: Rows, wanted: Mask,
    gains: Variables,
) -> None:  # fmt: skip
    """Raise the peak at `gain`, and then bring in each end of the gains that pass.

    The squared peak is convex in the gain, so moving an end to where its own worst theta just
    passes never overshoots, and converges like Newton's method.
    """
    is_unfiltered = kept is None
    for case in map(code.real, code.range(3)):  # the gain itself, the low end and the high end
        is_peak = case < 0.5
        v = code.variables(going=where(wanted, 1.0, 0.0))
        for _ in code.repeat(panels.MOST_PASSING_STEPS, usually=1):
            g = where(is_peak, gain, where(case < 1.5, gains.low, gains.high))
            width = gains.high - gains.low
            matters = (width >= 0.0) & (abs(g) > 0.0) if is_unfiltered else width >= 0.0
            going = (v.going > 0.0) & (is_peak | matters)
            code.leave_unless(going)
            curves = [[1.0] * NODES if kept is None else kept.read(NODES), total.read(NODES)]
            values = [abs2(one - other * g) for one, other in zip(*curves, strict=True)]
            top, x = summit(code, values, where(is_peak, peak[0], _LIMIT), going)
            peak[0] = where(going & is_peak, larger(top, peak[0]), peak[0])
            fails = going & ~is_peak & (top > _LIMIT)
            code.leave_unless(fails)
            there = [1.0, *_between(x, curves[1])] if is_unfiltered else _between(x, *curves)
            _tighten(there[0], there[1], fails, gains)
            has_moved = width - (gains.high - gains.low) > panels.SETTLED * width
            v.going = where(fails & has_moved, 1.0, 0.0)


def _exact(
    code: Code, out: Rows, loop: _Loop, known: Rows, poles: Rows, pole_count: Whole, degree: Whole,
    halves: Whole, most: Whole,
) -> None:  # fmt: skip
    """Walk from z = 1 to z = -1, and for a complex loop on along the other half of the circle."""
    gains = code.variables(low=known[_LOW], high=known[_HIGH], zero=0.0)
    peaks = code.scratch(loop.count)
    z, kept, term, total = (code.local([0] * NODES, is_complex=True) for _ in range(4))
    places = code.local(((1 + panels.POINTS) / 2).tolist())
    is_filtered = len(loop.symbols) > 1
    for k in code.range(loop.count):
        peaks[k] = known[_PEAKS + k]
    for half in code.range(halves):
        sign = 1.0 - 2.0 * code.real(half)
        left, v = code.local([sign], is_complex=True), code.variables(going=1.0)
        for _ in code.range(most):
            start, going = left[0], v.going > 0.0
            width = _half_width(code, start, poles, pole_count, degree)
            cosine = sign * start.real
            sine = sign * start.imag
            is_last = (cosine < 0.0) & (sine <= width * (1.0 - cosine))
            width = where(is_last, sine / (1.0 - cosine), width)
            for j in code.range(NODES):
                z[j] = node = _turned(start, width * places[j])
                (kept[j], term[j]), total[j] = loop.terms(code, node), 0
            for k in code.range(loop.count):
                tap = loop.taps[k]
                for n in range(NODES):
                    total[n], term[n] = total[n] + term[n] * tap, term[n] * z[n]
                wanted = going & loop.ends_some_p(code, k)
                with code.when(wanted):
                    own = kept if is_filtered else None
                    _search_panel(code, own, total, loop.numbers[0], peaks + k, wanted, gains)
            code.leave_unless(going & ~is_last)
            end, v.going = z[NODES - 1], where(going & ~is_last, 1.0, 0.0)
            left[0] = end * (1.5 - 0.5 * abs2(end))  # back onto the circle
    out.write([gains.low, gains.high])
    for k in code.range(loop.count):
        out[_PEAKS + k] = peaks[k]


class _Launch:
    """A batch with a point for each gain of each shape."""

    def __init__(self, spectra: Spectra, backend: Backend) -> None:
        if spectra.first.max() > 0:  # a first tap of 0 stands for the L_p that are empty
            taps = np.pad(spectra.taps, ((0, 0), (1, 0)))
            spectra = replace(spectra, taps=taps, first=spectra.first - 1)
        self.spectra, self.backend = spectra, backend
        self.shapes = shapes = np.arange(len(spectra)).repeat(spectra.gains.shape[1])
        self.count, power = spectra.taps.shape[1], spectra.power
        fewest = np.clip(1 - spectra.first, 1, self.count)
        numbers = np.stack([spectra.gains.ravel(), power[shapes], fewest[shapes]], axis=1)
        self.loop = _Loop(
            tuple(_Factors.of(symbol, shapes) for symbol in spectra.symbols),
            Table(spectra.taps).take(shapes),
            Count(self.count),
            Table(numbers),
            Count(int(np.abs(power).max()).bit_length()),
        )

    def sampled(self, z: Array, response: bool, gain_range: Array) -> Array:
        # In scattered order few samples are the worst so far, and only those need their roots.
        order = np.argsort(np.arange(len(z)) * panels.GOLDEN % 1)
        rows = _PEAKS + self.count + (self.count * len(z) if response else 1)
        arguments = (
            Table(gain_range[:1]),
            Table(z[None, order].astype(complex)),
            Count(len(z)),
            Count(response),
        )
        found = self.backend.run(_sampled, len(self.shapes), rows, self.loop, *arguments, wide=True)
        if response:
            tail = found[_PEAKS + self.count :]
            tail[:] = tail.reshape(len(z), -1)[np.argsort(order)].reshape(tail.shape)
        return found

    def exact(self) -> Array:
        spectra = self.spectra
        theta = np.linspace(-np.pi if spectra.is_complex else 0, np.pi, _FIRST_LOOK)
        known = self.sampled(np.exp(1j * theta), False, spectra.gain_range())
        poles = np.pad(spectra.poles().astype(complex), ((0, 0), (0, 1)))
        counts = (
            poles.shape[1] - 1,
            spectra.degree(),
            1 + spectra.is_complex,
            panels.most_panels(spectra),
        )
        arguments = Table(known.T), Table(poles).take(self.shapes), *map(Count, counts)
        return self.backend.run(
            _exact, len(self.shapes), _PEAKS + self.count, self.loop, *arguments
        )

    def by_p(self, squares: Array) -> Array:
        """(taps, point, ...) -> (p, shape, gain, ...)."""
        spectra = self.spectra
        last = np.clip(np.arange(spectra.top + 1)[:, None] - spectra.first, 0, self.count - 1)
        sizes = np.sqrt(squares).reshape(self.count, *spectra.gains.shape, *squares.shape[2:])
        return (
            sizes[last[:, 0]] if not np.ptp(spectra.first) else sizes[last, np.arange(len(spectra))]
        )

    def peaks(self, found: Array, response: Array | None = None) -> Peaks:
        passing = found[:_PEAKS, :: self.spectra.gains.shape[1]].T.copy()
        return Peaks(self.by_p(found[_PEAKS : _PEAKS + self.count]), passing, response)


def sampled_peaks(spectra: Spectra, z: Array, response: bool, backend: Backend) -> Peaks:
    launch = _Launch(spectra, backend)
    found = launch.sampled(z, response, spectra.gain_range())
    if not response:
        return launch.peaks(found)
    squares = found[_PEAKS + launch.count :].reshape(len(z), launch.count, -1)
    return launch.peaks(found, launch.by_p(np.moveaxis(squares, 0, 2)))


def exact_peaks(spectra: Spectra, backend: Backend) -> Peaks:
    launch = _Launch(spectra, backend)
    return launch.peaks(launch.exact())


def passing_gains(spectra: Spectra, z: Array, backend: Backend) -> Array:
    """(shapes, 2): the least and the greatest gain, of either sign, that pass at the points z."""
    launch = _Launch(replace(spectra, gains=spectra.gains[:, :1]), backend)
    return launch.sampled(z, False, np.array([[-HUGE, HUGE]]))[:_PEAKS].T.copy()
