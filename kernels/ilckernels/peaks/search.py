"""The peak of abs(F_p) for each gain of a unit-gain loop, sampled or exact, and the gains that
pass.

A lane or a thread takes one unit-gain loop and a share of its gains, in groups. A survey of the
circle finds each group a candidate: the point that is highest in the middle of the group. Then each
panel is set up once, and its gains are looked at one by one only in the groups whose candidate it
may beat.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ilckernels.arrays import HUGE, Array, distinct_rows
from ilckernels.backends import Backend
from ilckernels.peaks.circle import ENDS, Circle, Nodes
from ilckernels.peaks.panels import BETTER, NODES
from ilckernels.peaks.quadratic import LIMIT, AtSamples, OnPanel, coefficients, tighten
from ilckernels.peaks.response import LoopResponse, Terms
from ilckernels.peaks.spectra import Peaks, Spectra
from ilckernels.tracing.arguments import Count, PointData, same_for_all, taken
from ilckernels.tracing.code import Code, Rows, Variables, Whole
from ilckernels.tracing.values import Complex, Condition, Index, Value, abs2, larger, sqrt, where

_GROUP = 32  # gains
#: A unit-gain loop's gains are shared out until a launch has this many lanes or threads.
_ENOUGH = {"cpu": 4, "auto": 4, "cuda": 1 << 15}
#: The quadratic is centred once some gain removes this share of the mean of abs(F_p)^2, which
#: would otherwise be a small difference of large terms.
_ALL_BUT_INVERTS = 0.999
#: The output's first row of the gains that pass.
_PASSING = 0
#: Its first row of the gains that pass at z = 1 and z = -1.
_AT_ENDS = 2
#: Its first row of the peaks, which their theta follows.
_PEAKS = 4
#: A candidate's rows: its value, A, G and theta.
_VALUE = 0
_KEPT = 1
_LOOP = 3
_THETA = 5
_CANDIDATE = 6


@dataclass(frozen=True)
class _Gains:
    """The gains of one lane or thread, as a program's argument.

    There are `groups` of `length` gains, the least and the greatest of each group, and where to
    look for gains that pass. `tests` is 1 if a group is a single gain, and else 3.
    """

    values: Any
    spans: Any
    groups: Whole
    length: Whole
    tests: Whole
    sought: Any

    @classmethod
    def of(cls, gains: Array, unit_loops: int, backend: Backend) -> tuple[_Gains, int]:
        """Share out each unit-gain loop's gains among lanes.

        Returns them for each share in turn, and the number of shares.
        """
        gains, count = distinct_rows(gains), gains.shape[1]
        groups = -(-count // _GROUP)
        shares = min(-(-_ENOUGH[backend.name] // unit_loops), groups)
        groups = -(-groups // shares)
        length = -(-count // (shares * groups))
        gains = np.pad(gains, ((0, 0), (0, shares * groups * length - count)), mode="edge")
        gains = gains.reshape(-1, groups, length)
        spans = np.stack([gains.min(axis=2), gains.max(axis=2)], axis=2)
        rows = np.arange(unit_loops * shares) % len(gains)
        counts = map(Count, (groups, length, 1 if length == 1 else 3))
        sought = same_for_all(-HUGE * (gains.min() < 0), HUGE * (gains.max() > 0))
        return cls(PointData(gains, rows), PointData(spans, rows), *counts, sought), shares  # type: ignore[call-arg]


class _Search:
    """The state of the search for one lane's peaks. Each L_p is known by its last tap."""

    def __init__(self, code: Code, out: Rows, taps: Whole, gains: _Gains, locates: Whole) -> None:
        self.code, self.gains, self.taps, self.locates = code, gains, taps, locates
        self.passing = code.variables(low=gains.sought[0], high=gains.sought[1])
        self.at_ends = code.variables(low=-HUGE, high=HUGE)
        self.count = taps * gains.groups * gains.length
        self.squares, self.places = out + _PEAKS, out + _PEAKS + self.count
        self.sums, self.candidates = (
            code.scratch(3 * taps),
            code.scratch(taps * gains.groups * _CANDIDATE),
        )
        for k in code.range(3 * taps):
            self.sums[k] = 0
        for k in code.range(taps * gains.groups):
            (self.candidates + k * _CANDIDATE).write([-1.0, 0, 0, 0, 0, 0])

    def _groups(self, last: Whole) -> Iterator[tuple[Index, Rows]]:
        for group in self.code.range(self.gains.groups):
            yield group, self.candidates + (last * self.gains.groups + group) * _CANDIDATE

    def _each_gain(self, last: Whole, group: Whole) -> Iterator[tuple[Index, Value]]:
        """Loop over a group's gains, giving each one's row among the peaks and its value."""
        gains = self.gains
        for j in self.code.range(group * gains.length, (group + 1) * gains.length):
            yield last * gains.groups * gains.length + j, gains.values[j]

    def _narrow_at(self, kept: Value, loop: Value, wanted: Condition, passing: Variables) -> None:
        worst = larger(abs2(kept - loop * passing.low), abs2(kept - loop * passing.high))
        fails = wanted & (worst > LIMIT) & (passing.low <= passing.high)
        with self.code.when(fails):
            tighten(coefficients(kept, loop, 0), 0, fails, passing)

    def survey(self, nodes: Nodes, terms: Terms) -> None:
        code, sums = self.code, self.sums + 3 * terms.last
        first = ENDS * (1 - nodes.number.at_most(1))
        kept, loop = code.scratch(NODES, is_complex=True), code.scratch(NODES, is_complex=True)
        for j, *both in terms.each:
            kept[j], loop[j] = both
        for j in code.range(first):
            self._narrow_at(kept[j], loop[j], terms.wanted, self.at_ends)
        for j in code.range(first, NODES):
            self._narrow_at(kept[j], loop[j], terms.wanted, self.passing)
            for k, value in enumerate(coefficients(kept[j], loop[j], 0)):
                sums[k] += value
        for group, candidate in self._groups(terms.last):
            middle = 0.5 * (self.gains.spans[2 * group] + self.gains.spans[2 * group + 1])
            best = code.local(candidate.read(_CANDIDATE))
            for j in code.range(first, NODES):
                a, g = kept[j], loop[j]
                contender = [abs2(a - g * middle), a.real, a.imag, g.real, g.imag]
                leads = contender[_VALUE] > best[_VALUE]
                best.write(
                    [where(leads, x, best[k]) for k, x in enumerate([*contender, nodes.theta[j]])]
                )
            candidate.write(best.read(_CANDIDATE))

    def start_from_candidates(self) -> None:
        for last in self.code.range(self.taps):
            for group, candidate in self._groups(last):
                kept, loop = _terms_of(candidate)
                for row, gain in self._each_gain(last, group):
                    self.squares[row] = abs2(kept - loop * gain)
                    self.places[row * self.locates] = candidate[_THETA]

    def centre(self, last: Whole) -> Value:
        q, b, a = (self.sums + 3 * last).read(3)
        return where(b * b > 4 * _ALL_BUT_INVERTS * a * q, -0.5 * b / a, 0.0)

    def _may_beat(self, panel: AtSamples, group: Index, candidate: Rows) -> Value:
        """Return a positive number if the panel may beat a group's candidate.

        It cannot if the three Bernstein coefficients in the gain of each of its quadratics stay
        below the candidate's.
        """
        code, (q, b, a) = self.code, coefficients(*_terms_of(candidate), panel.centre)
        low, high = (end - panel.centre for end in (self.gains.spans + 2 * group).read(2))
        pairs = code.local([low, low, high, high, low, high])
        v = code.variables(excess=0.0)
        for k in code.range(self.gains.tests):
            start, other = (pairs + 2 * k).read(2)
            t, square = 0.5 * (start + other), start * other
            level = q + t * b + square * a
            excess = panel.bound(t, square) - level - (BETTER - 1) * abs(level)
            v.excess = larger(excess, v.excess)
        return v.excess

    def search(self, nodes: Nodes, terms: Terms, panel: AtSamples) -> None:
        left, right = nodes.theta[0], nodes.theta[NODES - 1]
        for group, candidate in self._groups(terms.last):
            with self.code.when(terms.wanted & (self._may_beat(panel, group, candidate) > 0.0)):
                for row, gain in self._each_gain(terms.last, group):
                    best, place = self.squares[row], self.places + row * self.locates
                    peak = panel.maximum(gain, best, terms.wanted)
                    theta = 0.5 * (left + right + peak.x * (right - left))
                    self.squares[row], place[0] = (
                        peak.top,
                        where(peak.top > best, theta, place[0]),
                    )


def _terms_of(candidate: Rows) -> tuple[Complex, Complex]:
    return Complex(*(candidate + _KEPT).read(2)), Complex(*(candidate + _LOOP).read(2))


def _peaks(
    code: Code, out: Rows, circle: Circle, response: LoopResponse, gains: _Gains, is_exact: bool,
    locates: Whole,
) -> None:  # fmt: skip
    state, (survey, panels) = _Search(code, out, response.count, gains, locates), circle.visit(code)
    for nodes in survey:
        for terms in response.terms(code, nodes):
            state.survey(nodes, terms)
    state.start_from_candidates()
    for nodes in panels:
        for terms in response.terms(code, nodes):
            panel = (OnPanel if is_exact else AtSamples)(code, terms, state.centre(terms.last))
            panel.narrow(state.passing, is_filtered=len(response.responses) > 1)
            state.search(nodes, terms, panel)
    out.write([state.passing.low, state.passing.high, state.at_ends.low, state.at_ends.high])
    for row in code.range(state.count):
        state.squares[row] = sqrt(state.squares[row])


def peaks(
    spectra: Spectra, circle: Circle, is_exact: bool, locate: bool, backend: Backend
) -> Peaks:
    """Find the peaks of loops that have no pole on or outside the unit circle.

    Exact peaks are accurate to about 1e-12.
    """
    spectra, last_taps = spectra.by_last_tap()
    unit_loops, taps = spectra.taps.shape
    gains, shares = _Gains.of(spectra.gains, unit_loops, backend)
    each = taken(
        (circle, LoopResponse.of(spectra, circle, last_taps)), np.arange(unit_loops).repeat(shares)
    )
    count = taps * gains.groups * gains.length
    rows = _PEAKS + count + (count if locate else 1)
    output = backend.run(_peaks, unit_loops * shares, rows, *each, gains, is_exact, Count(locate)).T

    def by_p(first_row: int) -> Array:
        values = output[:, first_row : first_row + count].reshape(unit_loops, shares, taps, -1)
        values = values[np.arange(unit_loops), :, last_taps].reshape(*last_taps.shape, -1)
        return values[..., : spectra.gains.shape[1]]

    passing, at_ends = (output[::shares, row : row + 2].copy() for row in (_PASSING, _AT_ENDS))
    return Peaks(by_p(_PEAKS), passing, at_ends, theta=by_p(_PEAKS + count) if locate else None)
