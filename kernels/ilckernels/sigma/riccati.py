"""The inertia of s |x|^2 - |F x|^2 in O(N), by a Riccati recursion; and bisection on that.

The form of `form` is reduced one sample at a time from the end of the trial, and its negative
pivots are counted.

The recursion squares the conditioning of its stages. So a bound counts only if it still holds with
the cost moved against it by the size of its rounding errors.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ilckernels.arrays import UNITY, Array
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.sigma.form import (
    LARGEST,
    MOST_TESTS,
    ROUNDING,
    SHARPNESS,
    SMALLEST,
    Guess,
    Inertia,
    Split,
)
from ilckernels.stages.network import Network
from ilckernels.stages.products import prepared
from ilckernels.stages.regularised import Regularised
from ilckernels.stages.signals import Trial
from ilckernels.tracing.arguments import PointData, same_for_all, transform
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import (
    Value,
    abs2,
    combine,
    conj,
    larger,
    smaller,
    sqrt,
    where,
)

_USUAL_TESTS = 5
#: Up to this many states times equations, a step is straight-line code; beyond, it has loops.
_MOST_UNROLLED = 1000
#: A pivot [[a, b], [b, c]] is far from singular if abs(a c) is below this share of b^2.
_SAFE_PAIR = 0.4


class _Grid:
    """A matrix. For straight-line code it only names values, and for loops it is in memory."""

    def __init__(self, code: Code, rows: int, columns: int, is_complex: bool, rolled: bool) -> None:
        self.columns, self.names = columns, dict[tuple[int, int], Value]()
        self.memory = code.scratch(rows * columns, is_complex) if rolled else None

    def __getitem__(self, at: tuple[Whole, Whole]) -> Value:
        if self.memory is None:
            return self.names.get(at, 0)
        return (self.memory + at[0] * self.columns)[at[1]]

    def __setitem__(self, at: tuple[Whole, Whole], value: Value) -> None:
        if self.memory is None:
            self.names[at] = value
        else:
            (self.memory + at[0] * self.columns)[at[1]] = value

    def row(self, i: Whole) -> list[Value]:
        return [self[i, j] for j in range(self.columns)]

    def set_row(self, i: Whole, values: list[Value]) -> None:
        for j, value in enumerate(values):
            self[i, j] = value


def _invert(pivot: list[list[Value]]) -> tuple[list[list[Value]], Value, Value]:
    """Return the inverse of a Hermitian pivot, how many more negative eigenvalues it has than it
    should, and its determinant.

    It should have none if it is 1 x 1, and one if it is a constraint's 2 x 2. NaN counts as many.
    """
    a = pivot[0][0].real
    if len(pivot) == 1:
        return [[1 / a]], where(a > 0.0, 0.0, where(a <= 0.0, 1.0, np.inf)), a
    b, c = pivot[0][1], pivot[1][1].real
    determinant = a * c - abs2(b)
    scale = 1 / determinant
    excess = where(determinant > 0.0, where(a + c > 0.0, -1.0, 1.0), np.inf)
    inverse = [[c * scale, -b * scale], [-conj(b) * scale, a * scale]]
    return inverse, where(determinant < 0.0, 0.0, excess), determinant


def _part_pair(rows: list[list[Value]], k: int, column: int) -> None:
    """Make the 2 x 2 pivot at rows k and k + 1 diagonal, unless it is far from singular. Its
    explicit inverse would otherwise lose digits that no bias accounts for."""
    first, second = rows[k], rows[k + 1]
    a, b, c = first[column].real, first[column + 1], second[column + 1].real
    is_risky = abs(a * c) > _SAFE_PAIR * abs2(b)
    factor = where(is_risky, conj(b) * (1 / a), 0.0)
    rows[k + 1] = [two - factor * above for above, two in zip(first, second, strict=True)]
    first[column + 1] = where(is_risky, 0.0, b)


def _eliminate(network: Network, rows: list[list[Value]]) -> tuple[list[list[Value]], Value, Value]:
    """Eliminate the unknowns among their `rows`, in place.

    Returns those rows over their pivots, the excess of negative pivots, and their product.
    """
    n, solved, excess, product = len(network.states), list[list[Value]](), 0, 1
    for unknown in network.unknowns:
        pivot_rows = range(len(solved), len(solved) + len(unknown.wires))
        rows[pivot_rows[0]][n + pivot_rows[0]] += unknown.weight
        if len(pivot_rows) == 2:
            _part_pair(rows, pivot_rows[0], n + pivot_rows[0])
        pivot = [[rows[k][n + j] for j in pivot_rows] for k in pivot_rows]
        inverse, negatives, determinant = _invert(pivot)
        excess = excess + where(unknown.is_active, negatives, 0.0)
        product = product * where(unknown.is_active, determinant, 1.0)
        columns = list(zip(*(rows[k] for k in pivot_rows), strict=True))
        for line in inverse:
            weights = [where(unknown.is_active, entry, 0.0) for entry in line]
            solved.append([combine(weights, column) for column in columns])
        for later, k in itertools.product(range(pivot_rows.stop, len(rows)), pivot_rows):
            factor = conj(rows[k][n + later])
            rows[later] = [
                entry - factor * two for entry, two in zip(rows[later], solved[k], strict=True)
            ]
    return solved, excess, product


class _InertiaTest:
    """Whether sigma < s. The form over one step is W^H M W, where M has the cost of the next state
    and the couplings, and W gives those from the state and the unknowns."""

    def __init__(self, code: Code, trial: Trial, split: Split) -> None:
        self.code, self.trial, self.split = code, trial, split
        network, self.delay = split.network(code, trial.samples, trial.samples, 1.0)
        self.states = len(network.states)
        self.rolled = self.states * len(network.tape) > _MOST_UNROLLED
        self.size = self.states + len(_coupled(network))

    def _grid(self, rows: int, columns: int) -> _Grid:
        return _Grid(self.code, rows, columns, self.trial.is_complex, self.rolled)

    def _each(self, start: int, stop: int) -> Any:
        return self.code.range(start, stop) if self.rolled else range(start, stop)

    def __call__(self, s: Value, bias: Value) -> tuple[Value, Value, Value]:
        """Return the number of eigenvalues above s, and the size of the form's determinant as a
        mantissa and a power of two.

        With a `bias` of 1 rounding cannot hide an eigenvalue, and with -1 it cannot make one.
        """
        code, n, form = self.code, self.states, self._grid(self.size, self.size)
        lower = [] if self.rolled else [(i, j) for i in range(n) for j in range(i + 1)]
        cost = code.local([0] * len(lower), self.trial.is_complex)
        count = code.variables(excess=0.0, mantissa=1.0, power=0.0)
        for i in self._each(0, self.size):
            form.set_row(i, [0] * self.size)
        steps = self.trial.samples + self.delay
        for k in code.range(steps):
            for (i, j), value in zip(lower, cost.read(len(lower)), strict=True):
                form[j, i] = conj(value)
                form[i, j] = value.real if i == j else value
            network = self.split.network(code, steps - 1 - k, self.trial.samples, s)[0]
            excess, product = self._step(network, form, bias * ROUNDING)
            count.mantissa, power = (count.mantissa * abs(product)).frexp()
            count.excess, count.power = count.excess + excess, count.power + power
            cost.write([form[at] for at in lower])
        return count.excess, count.mantissa, count.power

    def _step(self, network: Network, form: _Grid, shift: Value) -> tuple[Value, Value]:
        """Take the cost, the top left of `form`, back by one step.

        Returns the excess of negative pivots, and the product of the pivots.
        """
        n, coupled = self.states, _coupled(network)
        for (left, right), weight in _weights(network).items():
            form[n + coupled.index(left), n + coupled.index(right)] = weight
        ends = [network.following[state] for state in network.states] + coupled
        starts = network.states + [wire for unknown in network.unknowns for wire in unknown.wires]
        width, count = len(starts), len(starts) - n

        half = self._grid(width, self.size)  # conj(W^H M)
        for j in self._each(0, self.size):
            column = network.pull_back(ends, list(map(conj, form.row(j))), starts)
            for i, value in enumerate(column):
                half[i, j] = conj(value)

        def row(i: Whole) -> list[Value]:
            return list(map(conj, network.pull_back(ends, half.row(i), starts)))

        pivots, solved = self._grid(count, width), self._grid(count, width)
        for k in self._each(0, count):
            pivots.set_row(k, row(n + k))
        rows = [pivots.row(k) for k in range(count)]
        quotients, excess, product = _eliminate(network, rows)
        for k in range(count):
            pivots.set_row(k, rows[k][:n])
            solved.set_row(k, quotients[k][:n])

        for i in self._each(0, n):
            factors = [-conj(pivots[k, i]) for k in range(count)]
            # Both halves are written, and later rows win, so the cost stays exactly Hermitian.
            for j, value in enumerate(row(i)[: n if self.rolled else i + 1]):
                value = combine(factors, [solved[k, j] for k in range(count)], value)
                form[j, i], form[i, j] = conj(value), value
            diagonal = form[i, i].real
            terms = (abs((factors[k] * solved[k, i]).real) for k in range(count))
            form[i, i] = diagonal - shift * sum(terms, abs(diagonal))
        return excess, product


def _weights(network: Network) -> dict[tuple[Any, Any], Value]:
    """Return M's entries beside the cost, by pairs of wires."""
    weights: dict[tuple[Any, Any], Value] = {}
    for left, right, weight in network.couplings:
        for pair in ((left, right), (right, left)):
            weights[pair] = weights.get(pair, 0) + weight
    return weights


def _coupled(network: Network) -> list[Any]:
    return list(dict.fromkeys(wire for *pair, _ in network.couplings for wire in pair))


def _bracket_sigma(
    code: Code, out: Rows, trial: Trial, split: Split, guess: Rows, precision: Rows
) -> None:
    """Search outwards from the guess, bisect, and then confirm each end that is not yet proven."""
    inertia_test, (floor, estimate, spread) = _InertiaTest(code, trial, split), guess.read(3)
    factor, slack = precision.read(2)
    v = code.variables(
        low=floor, high=np.inf, low_proven=1.0, high_proven=-1.0, s=estimate * (1.0 + spread),
        bias=1.0, spread=spread, searching=1.0, going=1.0, failed=0.0,
    )  # fmt: skip
    for _ in code.repeat(MOST_TESTS, _USUAL_TESTS):
        is_above = abs(inertia_test(v.s, v.bias)[0]) < 0.5
        going = v.going > 0.0
        searching = v.searching > 0.0
        above, below = going & is_above, going & ~is_above
        v.high = where(searching & above, v.s, v.high)
        v.high_proven = where(above, v.bias, v.high_proven)
        v.low = where(searching & below, v.s, v.low)
        v.low_proven = where(below, -v.bias, v.low_proven)
        refuted = ~searching & ((above & (v.bias < 0.0)) | (below & (v.bias > 0.0)))
        out_of_range = (v.high < SMALLEST) | ~(v.low < LARGEST)
        v.failed = where(refuted | out_of_range, 1.0, v.failed)

        # Testing at the threshold puts the bracket on the right side of it.
        astride = (v.low < UNITY) & (v.high > UNITY)
        searching = searching & (astride | (v.high > v.low * factor))
        high_open, low_open = v.high_proven < 0.0, v.low_proven < 0.0
        going = (searching | high_open | low_open) & ~(v.failed > 0.0)
        v.searching, v.going = where(searching, 1.0, 0.0), where(going, 1.0, 0.0)
        code.leave_unless(going)

        rising, falling = ~(v.high < np.inf), ~(v.low > 0.0)
        stride = 1.0 + 2.0 * v.spread
        inwards = where(astride, UNITY, sqrt(v.low) * sqrt(v.high))
        searched = where(rising, v.low * stride, where(falling, v.high / stride, inwards))
        ceiling = smaller(v.high * (1.0 + slack), where(v.high > UNITY, np.inf, UNITY + SHARPNESS))
        bottom = larger(v.low * (1.0 - slack), where(v.low < UNITY, 0.0, UNITY - SHARPNESS))
        confirmed = where(high_open, ceiling, bottom)
        v.s, v.spread = where(searching, searched, confirmed), 8.0 * v.spread
        hopes_below = falling | astride | (low_open & ~high_open)
        v.bias = where(hopes_below & ~rising, -1.0, 1.0)
    out.write([v.low, where((v.going > 0.0) | (v.failed > 0.0), np.nan, v.high)])


def split_of(loops: Loops) -> Split:
    f = transform(loops.iteration, Regularised, lambda stage: stage.factored)
    return Split.of(f, loops.channels)


def bracket(loops: Loops, guess: Guess, width: float, backend: Backend) -> Array:
    """Return bounds on sigma, (2, batch), that are within a relative `width` and are proven to half
    of that.

    The upper one is NaN where rounding or overflow leaves no proof.
    """
    arguments: Any = (
        split_of(loops),
        PointData(np.stack(guess, axis=1)),
        same_for_all(1 + width, width / 2),
    )
    arguments = prepared(loops.samples, *arguments)
    return backend.run(_bracket_sigma, len(loops), 2, *arguments, wide=loops.is_small)


def _inertia(code: Code, out: Rows, trial: Trial, split: Split, point: Rows) -> None:
    out.write(_InertiaTest(code, trial, split)(*point.read(2)))


def inertia(loops: Loops, s: Array, bias: Array, backend: Backend) -> Inertia:
    """Run one inertia test at each of some loops."""
    arguments = prepared(loops.samples, split_of(loops), PointData(np.stack([s, bias], axis=1)))
    excess, mantissa, power = backend.run(_inertia, len(loops), 3, *arguments, wide=loops.is_small)
    return Inertia(np.where(excess > -0.5, excess, np.inf), np.log2(mantissa) + power)
