"""Estimates of the rounding error in a product, which decide what can be trusted.

A quick bound takes the worst case of each stage in turn. That is far too much where one stage
undoes another, as an inverse law does a plant, so there the error is measured.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import EPS, Array, for_batch
from ilckernels.backends import Backend
from ilckernels.stages.base import Stage, added
from ilckernels.stages.products import given, prepared
from ilckernels.stages.recursion import Recursion, times, transposed
from ilckernels.stages.signals import Signal, Trial, Workspace
from ilckernels.tracing.arguments import Count, PointData, transform
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Value, abs2, larger, magnitude, sqrt, where

#: In the twin of a stage, each number is moved by up to this share.
_MOVED = 4 * EPS
#: The twin's input is scaled by this, so that every operation rounds differently.
OTHER_SCALE = 1.37
#: States that have fallen to this size add nothing more to any sum.
_DIED_AWAY = 1e-100
#: A recursion that varies is measured from the start of each of so many parts of the trial.
_QUARTERS = 4
_STARTS = 2
_POWER_STEPS = 2
#: The error is taken to be this many times the largest that was seen.
_ROOM = 2.0


class Rounding(NamedTuple):
    """Two measures of a product's rounding error, for each point.

    `term_size` bounds its terms for a unit input. `loss` is the largest share of its own response
    that any one recursion can lose to cancellation.
    """

    term_size: Array
    loss: Array


def _amplification(
    code: Code, out: Rows, stage: Recursion, start: Whole, halves: tuple[Whole, Whole],
    is_complex: bool,
) -> None:  # fmt: skip
    """Return the output's size if no term of the recursion cancelled, and the sum of abs(h).

    The first is, summed over the states, how large a unit input can make a state times how much the
    output shows of it. Each gets half of the trial, as they must share it. For a recursion that
    varies, that is the half from the sample `start` on.
    """
    n, matrix_at, last = stage.order, stage.load(), halves[0] + halves[1] - 1
    middle = (start + halves[0]).at_most(last)
    first = times(matrix_at(start), [0] * n + [1] * stage.inputs)
    flipped = transposed(matrix_at(middle))
    reached = code.local(first[:n], is_complex)
    seen = code.local(times(flipped, [0] * n + [1] * stage.outputs)[:n], is_complex)
    reach, energy = code.local([0] * n), code.local([0] * n)
    sums = code.variables(response=sum(map(magnitude, first[n:])))
    for half, samples in enumerate(halves):
        for step in code.range(samples):
            matrix = matrix_at((start + half * halves[0] + step + 1).at_most(last))
            following = times(matrix, reached.read(n) + [0] * stage.inputs)
            sums.response += sum(map(magnitude, following[n:]))
            if half == 0:
                reach.write([reach[k] + magnitude(reached[k]) for k in range(n)])
                energy.write([energy[k] + abs2(seen[k]) for k in range(n)])
                flipped = transposed(matrix_at((middle - step - 1).at_least(0)))
                seen.write(times(flipped, seen.read(n) + [0] * stage.outputs)[:n])
            reached.write(following[:n])
            remaining = sum(map(magnitude, reached.read(n)), code.real(0.0))
            remaining += sum(map(magnitude, seen.read(n))) if half == 0 else 0
            code.leave_unless(~(remaining < _DIED_AWAY))
        if half == 0:
            out[0] = sum((reach[k] * sqrt(energy[k]) for k in range(n)), sums.response)
    out[1] = sums.response


def rounding(stage: Stage, samples: int, points: int) -> Rounding:
    loss, known = np.zeros(points), dict[int, Array]()
    halves = Count((samples + 1) // 2), Count(samples // 2)

    def amplification(recursion: Recursion) -> Array:
        table, values = recursion.entries, recursion.entries.values
        if id(values) not in known:
            distinct = replace(recursion, entries=PointData(values), backwards=False)
            starts = np.arange(_QUARTERS if recursion.varies else 1) * samples // _QUARTERS
            each = ((distinct, Count(k), halves, np.iscomplexobj(values)) for k in starts)
            sizes = [Backend().run(_amplification, len(values), 2, *given) for given in each]
            known[id(values)] = np.max(sizes, axis=0)
        terms, response = known[id(values)]
        np.fmax(loss, table.by_point(EPS * terms / response), out=loss)
        return table.by_point(terms)

    with np.errstate(all="ignore"):
        return Rounding(for_batch(stage.term_size(amplification), points), loss)


def _disagreement(
    code: Code, out: Rows, trial: Trial, pairs: tuple[tuple[Stage, Stage], ...], starts: Rows,
    channels: int,
) -> None:  # fmt: skip
    """Return the largest |(twin - stage) x|^2 / |x|^2 that the power method finds.

    `pairs` are the stage with its twin, and their adjoints.
    """
    space, v = Workspace(code, trial), code.variables(size=0.0, largest=0.0)
    x, other, gap = (space.vector(channels) for _ in range(3))

    def scaled(signal: Signal, factor: Value) -> Signal:
        return signal.map(lambda i, values: [value * factor for value in values])

    for start in code.range(_STARTS):
        v.size = space.assign(gap, given(starts + start * space.samples * channels, channels))
        for _ in code.range(_POWER_STEPS):
            for stage, twin in pairs:
                space.assign(x, scaled(gap, where(v.size > 0.0, 1.0 / sqrt(v.size), 0.0)))
                space.assign(other, scaled(x, OTHER_SCALE))
                space.assign(gap, scaled(twin.apply(space, other), 1 / OTHER_SCALE))
                v.size = space.assign(gap, added(space, gap, stage.apply(space, x), -1))
                v.largest = where(v.size < np.inf, larger(v.size, v.largest), np.inf)
    out[0] = v.largest


def _moved(table: PointData) -> PointData:
    """Perturb a table's numbers by about their rounding error.

    Every row moves in the same way, so that a point's error does not depend on its tile.
    """
    shares = np.random.default_rng(table.values[0].size).uniform(-1, 1, table.values.shape[1:])
    return PointData(table.values * (1 + _MOVED * shares), table.index)


def twin_of(stage: Stage) -> Stage:
    """Return a stage that differs from another by no more than the rounding of its numbers."""
    return transform(stage, PointData, _moved)


def measured_error(
    stage: Stage, samples: int, channels: int, points: int, backend: Backend | None = None
) -> Array:
    """Return the 2-norm of the error that rounding a square stage's numbers and its arithmetic can
    cause.

    The search starts from white noise, and from a slow signal, to which a plant answers most.
    """
    white = np.random.default_rng(0).standard_normal((samples, channels))
    starts, twin = PointData(np.array([[white, white.cumsum(axis=0)]])), twin_of(stage)
    pairs = (stage, twin), (stage.adjoint(), twin.adjoint())
    arguments = prepared(samples, pairs, starts, channels, fft=True)
    return _ROOM * np.sqrt((backend or Backend()).run(_disagreement, points, 1, *arguments)[0])
