"""The inertia of s |x|^2 - |F x|^2 in O(log N), by the doubling algorithm for Riccati equations.

With its unknowns eliminated, a stretch of the trial is a form in the state x at its start and the
multiplier m at its end:

    x^H H x + 2 Re m^H A x - m^H G m

Two stretches join by adding -2 Re m1^H x2 and eliminating m1 and x2. That has n negative pivots,
and one more for each negative eigenvalue that the join gives the form. A segment of equal steps is
joined to itself log2(length) times, and the pieces that add up to it are put before the cost H of
the rest of the trial. As in `riccati`, a `bias` sets the rounding errors against the answer.

All sizes are counts, so that one kernel serves every real loop, and one every complex one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array, side_by_side
from ilckernels.backends import Backend
from ilckernels.loops import Batch
from ilckernels.sigma.coordinates import normalised, truncated
from ilckernels.sigma.form import ROUNDING, Inertia
from ilckernels.sigma.segments import OF_X, TIED, Outline, Segment, of_multipliers, segments_of
from ilckernels.tracing.arguments import Count, PointData
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Value, abs2, combine, conj, magnitude, sqrt, where

_ROWS = 4  # of a real matrix, that share each load of a pivot's rows
#: The output's rows. The determinant of each doubling follows, as a mantissa and a power of two.
_EXCESS = 0
_DETERMINANT = 1
_DOUBLINGS = 3
#: A segment's determinant grows with its length as it does over this many doublings before its
#: last.
_BEFORE_THE_LAST = 3
#: With no more states than this, a single point does not repay dropping any.
_FEW_STATES = 16
_USUAL_LEVELS = 4  # over long segments and single steps


class _Matrix:
    """The lower triangle of a Hermitian matrix."""

    def __init__(self, rows: Rows, width: Whole) -> None:
        self.rows, self.width = rows, width

    def __getitem__(self, row: Whole) -> Rows:
        return self.rows + row * self.width


class _Eliminator:
    """Takes Schur complements in `s`, by 2 x 2 pivots, a pair of columns at a time."""

    def __init__(self, code: Code, max_rows: Whole, shift: Value, is_complex: bool) -> None:
        self.code, self.shift, self.is_complex = code, shift, is_complex
        self.s = _Matrix(
            code.scratch((max_rows + _ROWS) * (max_rows + 1), is_complex), max_rows + 1
        )
        self.inverses, self.solved = (code.scratch(2 * max_rows, is_complex) for _ in range(2))

    def _solve(self, j: Whole, depth: Whole) -> Value:
        """Divide rows j and j + 1 by the pivots so far.

        Returns the sizes of their diagonals' terms.
        """
        terms = self.code.local([abs(self.s[j + r][j + r].real) for r in range(2)])
        for k in self.code.range(0, depth, 2):
            first, across, second, size = (self.inverses + 2 * k).read(4)
            for r in range(2):
                u, v = map(conj, (self.s[j + r] + k).read(2))
                self.solved[2 * k + r] = -(u * first.real + v * conj(across))
                self.solved[2 * k + 2 + r] = -(u * across + v * second.real)
                weights = abs(first.real) + size.real, abs(second.real) + size.real
                terms[r] = combine(weights, [abs2(u), abs2(v)], terms[r])
        return terms

    def _update(self, j: Whole, depth: Whole, size: Whole) -> None:
        code, count = self.code, _ROWS // 2 if self.is_complex else _ROWS
        for i in code.range(j, size, count):
            rows = [self.s[i + r] for r in range(count)]
            sums = [code.local((row + j).read(2), self.is_complex) for row in rows]
            for k in code.range(0, depth, 2):
                for step in range(2):
                    factors = (self.solved + 2 * k + 2 * step).read(2)
                    for row, total in zip(rows, sums, strict=True):
                        entry = (row + k)[step]
                        total.write([combine([entry], [factors[c]], total[c]) for c in range(2)])
            for row, total in zip(rows, sums, strict=True):
                (row + j).write(total.read(2))

    def __call__(self, pivots: Whole, size: Whole) -> tuple[Value, Value, Value]:
        """Eliminate the first rows. Returns how many negative eigenvalues they have, with inf for
        NaN; and the size of their determinant, as a mantissa and a power of two."""
        code, s = self.code, self.s
        v = code.variables(negatives=0.0, mantissa=1.0, power=0.0)
        for j in code.range(0, size, 2):
            terms = self._solve(j, j.at_most(pivots))
            self._update(j, j.at_most(pivots), size)
            a, c = (s[j + r][j + r].real - self.shift * terms[r] for r in range(2))
            s[j][j], s[j + 1][j + 1], b = a, c, s[j + 1][j]
            with code.when(code.inside(j, 0, pivots)):
                determinant = a * c - abs2(b)
                scale = 1.0 / determinant
                inverse = [c * scale, -b * scale, a * scale, magnitude(b) * abs(scale)]
                (self.inverses + 2 * j).write(inverse)
                if_definite = where(determinant > 0.0, where(a > 0.0, 0.0, 2.0), np.inf)
                count = where(determinant < 0.0, 1.0, if_definite)
                v.negatives += where(abs(determinant) < np.inf, count, np.inf)
                v.mantissa, power = (v.mantissa * abs(determinant)).frexp()
                v.power += power
        return v.negatives, v.mantissa, v.power

    def keep(self, target: _Matrix, pivots: Whole, size: Whole) -> None:
        for i in self.code.range(size - pivots):
            for j in self.code.range(i + 1):
                target[i][j] = self.s[pivots + i][pivots + j]


class _Plan(NamedTuple):
    """A segment's sizes, and where its numbers start among a unit-gain loop's."""

    length: Whole
    unknowns: Whole
    constraints: Whole
    starts: Whole  # states before a step
    ends: Whole  # and after
    offset: Whole


@dataclass(frozen=True)
class _Most:
    """The largest sizes of any segment, and how many there are."""

    states: Whole
    unknowns: Whole
    levels: Whole
    segments: Whole


def _set_step(code: Code, s: _Matrix, steps: Rows, plan: _Plan, point: Rows) -> None:
    """Write the form of one step into `s`.

    The rows are the unknowns, x and m. A segment's numbers are those at the least gain, what the
    greatest adds to them, and where s acts.
    """
    width, (size, along) = plan.unknowns + plan.starts, point.read(2)
    height, step = width + plan.ends, steps + plan.offset
    for i in code.range(height):
        for j in code.range((i + 1).at_most(width)):
            least, added = (step + 2 * (i * width + j)).read(2)
            s[i][j] = least + added * along
        for j in code.range(width, i + 1):
            s[i][j] = 0
    for k in code.range(plan.unknowns):
        s[k][k] += size * step[2 * height * width + k]


def _stiffen(code: Code, s: _Matrix, plan: _Plan, weight: Value) -> None:
    """Add weight (|next x|^2 - |x|^2) to a step, which sums to nothing over the trial. A stretch
    with a free end would often be all but singular at the very s that matters."""
    width, total = plan.unknowns + plan.starts, code.local([0], s.rows.is_complex)
    for i in code.range(width):
        for j in code.range(i + 1):
            total[0] = 0
            for k in code.range(width, width + plan.ends):
                total[0] = combine([conj(s[k][i])], [s[k][j]], total[0])
            s[i][j] += total[0] * weight
    for i in code.range(plan.unknowns, width):
        s[i][i] -= weight


def _set_join(
    code: Code, s: _Matrix, first: _Matrix, then: _Matrix, plan: _Plan, last: Whole
) -> None:
    """Write the form of two stretches that are to be joined into `s`.

    The rows are x2 and m1 in turn, then x1, and then the `last` rows of m2.
    """
    starts, n = plan.starts, plan.ends
    for i in code.range(n):
        for j in code.range(i + 1):
            (s[2 * i] + 2 * j).write([then[i][j], 0])
            (s[2 * i + 1] + 2 * j).write([0, first[starts + i][starts + j]])
        s[2 * i + 1][2 * i] = -1
    for i in code.range(starts):
        for j in code.range(n):
            (s[2 * n + i] + 2 * j).write([0, conj(first[starts + j][i])])
        for j in code.range(i + 1):
            s[2 * n + i][2 * n + j] = first[i][j]
    for i in code.range(last):
        for j in code.range(n):
            (s[3 * n + i] + 2 * j).write([then[n + i][j], 0])
            s[3 * n + i][2 * n + j] = 0
        for j in code.range(i + 1):
            s[3 * n + i][3 * n + j] = then[n + i][n + j]


def _inertia(code: Code, out: Rows, steps: Rows, plans: Rows, point: Rows, sizes: _Most) -> None:
    """Count the eigenvalues above s, taking the segments from the last.

    `point` has s, the share of the way along the gains, and the bias.
    """
    width = 2 * sizes.states
    eliminate = _Eliminator(code, 2 * width + sizes.unknowns, point[2] * ROUNDING, steps.is_complex)
    both = code.scratch(2 * width * width, steps.is_complex)  # the cost, and then a stretch
    stretch = _Matrix(both + width * width, width)
    v = code.variables(excess=0.0, its_excess=0.0, mantissa=1.0, power=0.0, left=0.0)
    for segment in code.range(sizes.segments):
        numbers = (plans + segment * len(_Plan._fields)).read(len(_Plan._fields))
        plan = _Plan(*(code.whole(number, sizes.states) for number in numbers))
        size = plan.unknowns + plan.starts + plan.ends
        _set_step(code, eliminate.s, steps, plan, point)
        _stiffen(code, eliminate.s, plan, sqrt(point[0]))
        negatives, *determinant = eliminate(plan.unknowns, size)
        eliminate.keep(stretch, plan.unknowns, size)
        v.left, v.its_excess = code.real(plan.length), negatives - code.real(plan.constraints)
        determinants = out + _DOUBLINGS + 2 * segment * sizes.levels
        determinants.write(determinant)
        for level in code.repeat(sizes.levels, _USUAL_LEVELS):
            half = (0.5 * v.left).call("floor")
            for doubles in code.range(2):  # first before the cost, if wanted, and then to itself
                is_doubling = code.real(doubles) > 0.5
                with code.when(where(is_doubling, half, v.left - 2.0 * half) > 0.5):
                    then = _Matrix(both + doubles * width * width, width)
                    size = (2 + doubles) * plan.ends + plan.starts
                    _set_join(code, eliminate.s, stretch, then, plan, doubles * plan.ends)
                    negatives, mantissa, power = eliminate(2 * plan.ends, size)
                    eliminate.keep(then, 2 * plan.ends, size)
                    joined = v.its_excess + negatives - code.real(plan.ends)
                    with code.when(is_doubling):
                        v.its_excess += joined
                        (determinants + 2 * level + 2).write([mantissa, power])
                    with code.when(~is_doubling):
                        v.mantissa, carried = (v.mantissa * mantissa).frexp()
                        v.excess, v.power = v.excess + joined, v.power + power + carried
            v.left = half
            code.leave_unless(half > 0.5)
    out.write([v.excess, v.mantissa, v.power])


def _numbers(segment: Segment) -> Array:
    """Return a segment's numbers for each unit-gain loop, in the order in which `_set_step` reads
    them."""
    least, *others = np.concatenate([segment.form(), segment.dynamics], axis=2)
    pairs = np.stack([least, others[0] - least if others else 0 * least], axis=3)
    return side_by_side(pairs.reshape(len(pairs), -1), (segment.kinds == OF_X)[None])


def _weights(length: int, levels: int) -> Array:
    """Return how often the pivots of each doubling count in a segment's determinant, less the part
    of that which only grows with the length."""
    k, last = np.arange(levels), length.bit_length() - 1 - _BEFORE_THE_LAST
    weights = (length >> k).astype(float)
    if last > 0:
        weights[:last] -= length / 2.0 ** k[:last]
        weights[last] -= 2 * length / 2.0**last
    return weights


def inertia_test_operations(states: float, length: int) -> float:
    """Count the operations of one inertia test of a real loop.

    A doubling has 56/3 n^3, and a join to the cost 26/3 n^3.
    """
    thirds = 26 + 56 * (length.bit_length() - 1) + 13 * length.bit_length()
    return thirds / 3 * (states + 2) ** 3


class InertiaTest:
    """The inertia test by doubling, set up for the points of a batch.

    With a `slope` for each loop, it tests F under the diagonal scaling x[i] 2^(slope i).
    """

    @np.errstate(all="ignore")
    def __init__(
        self, batch: Batch, outline: Outline, backend: Backend, slope: Array | None = None
    ) -> None:
        unit_loops, self.backend, self.count = batch.unit_loops, backend, batch.gains.shape[1]
        least, greatest = batch.gains.min(axis=1), batch.gains.max(axis=1)
        ends = np.array([least, greatest] if (greatest > least).any() else [least])
        self.along = np.nan_to_num(
            (batch.gains - least[:, None]) / (greatest - least)[:, None]
        ).ravel()
        loops = unit_loops.take(np.tile(np.arange(len(unit_loops)), len(ends))).scaled(ends.ravel())
        segments = segments_of(loops, outline.edges)
        if slope is not None:  # which the states of y and of the multipliers feel the other way
            is_back = of_multipliers(segments)[len(segments[0].kinds) :]
            growth = np.exp2(np.where(is_back, -1, 1) * slope[:, None])[..., None]
            segments = [part._replace(dynamics=growth * part.dynamics) for part in segments]
        segments = [part.map(lambda m: m.reshape(*ends.shape, *m.shape[1:])) for part in segments]
        segments, error = normalised(segments), np.zeros(len(unit_loops))
        if self.count > 1 or outline.states > _FEW_STATES:
            segments, error = truncated(segments)
        #: How far leaving out states may have moved each point's F.
        self.error = error.repeat(self.count)
        segments = segments[::-1]
        numbers = list(map(_numbers, segments))
        offsets = np.cumsum([0, *(table.shape[1] for table in numbers)])
        plans = [
            _Plan(
                segment.length,
                len(segment.kinds),
                np.count_nonzero(segment.kinds == TIED) // 2,
                segment.states,
                segment.dynamics.shape[2],
                offset,
            )
            for segment, offset in zip(segments, offsets, strict=False)
        ]
        self.steps, self.plans = side_by_side(*numbers), PointData(np.array([plans], float))
        greatest = _Plan(*np.max(plans, axis=0).tolist())
        levels = greatest.length.bit_length()
        self.weights = np.concatenate([_weights(segment.length, levels) for segment in segments])
        self.most = _Most(*map(Count, (greatest.starts, greatest.unknowns, levels, len(segments))))

    def __call__(self, points: Array, s: Array, bias: Array) -> Inertia:
        """Run an inertia test at each of some points.

        With a `bias` of 1 rounding cannot hide an eigenvalue, and with -1 it cannot make one.
        """
        steps = PointData(self.steps, points // self.count)
        settings = PointData(np.stack([s, self.along[points], bias], axis=1))
        outputs = _DOUBLINGS + 2 * len(self.weights)
        rows = self.backend.run(
            _inertia, len(points), outputs, steps, self.plans, settings, self.most
        )
        used = np.append(True, self.weights != 0)
        logs = np.log2(rows[_DETERMINANT::2][used]) + rows[_DETERMINANT + 1 :: 2][used]
        above = np.where(rows[_EXCESS] > -0.5, rows[_EXCESS], np.inf)
        return Inertia(above, np.append(1, self.weights)[used] @ logs)
