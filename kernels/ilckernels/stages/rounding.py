"""An estimate of the rounding error in one product, which decides what can be trusted."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import EPS, Array, spread
from ilckernels.backends import Backend
from ilckernels.stages.base import Stage
from ilckernels.stages.recursion import Recursion, times, transposed
from ilckernels.tracing.arguments import Count, Table
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import abs2, magnitude, sqrt

#: A recursion is ill conditioned if rounding changes its response by this much.
_ILL_CONDITIONED = 1e-8


class Rounding(NamedTuple):
    """For each point: how large the terms of a product can be for a unit input, and whether a
    recursion alone loses more than eight digits to cancellation."""

    term_size: Array
    ill_conditioned: Array


def _amplification(
    code: Code, out: Rows, stage: Recursion, halves: tuple[Whole, Whole], is_complex: bool
) -> None:
    """The output's size if no term of the recursion cancelled, and the sum of abs(h).

    The first is, summed over the states, how large a unit input can make a state times how much
    the output shows of it. Each gets half of the trial, as they must share it.
    """
    n, matrix = stage.order, stage.load()
    flipped = transposed(matrix)
    first = times(matrix, [0] * n + [1] * stage.inputs)
    reached = code.local(first[:n], is_complex)
    seen = code.local(times(flipped, [0] * n + [1] * stage.outputs)[:n], is_complex)
    reach, energy = code.local([0] * n), code.local([0] * n)
    sums = code.variables(response=sum(map(magnitude, first[n:])))
    for half, samples in enumerate(halves):
        for _ in code.range(samples):
            following = times(matrix, reached.read(n) + [0] * stage.inputs)
            sums.response += sum(map(magnitude, following[n:]))
            if half == 0:
                reach.write([reach[k] + magnitude(reached[k]) for k in range(n)])
                energy.write([energy[k] + abs2(seen[k]) for k in range(n)])
                seen.write(times(flipped, seen.read(n) + [0] * stage.outputs)[:n])
            reached.write(following[:n])
        if half == 0:
            out[0] = sum((reach[k] * sqrt(energy[k]) for k in range(n)), sums.response)
    out[1] = sums.response


def rounding(stage: Stage, samples: int, points: int) -> Rounding:
    ill_conditioned, known = np.zeros(points, bool), dict[int, Array]()
    halves = Count((samples + 1) // 2), Count(samples // 2)

    def amplification(recursion: Recursion) -> Array:
        table, values = recursion.entries, recursion.entries.values
        if id(values) not in known:
            distinct = replace(recursion, entries=Table(values), backwards=False)
            arguments = distinct, halves, np.iscomplexobj(values)
            known[id(values)] = Backend().run(_amplification, len(values), 2, *arguments)
        terms, response = known[id(values)]
        ill_conditioned[...] |= table.by_point(EPS * terms > _ILL_CONDITIONED * response)
        return table.by_point(terms)

    with np.errstate(all="ignore"):
        return Rounding(spread(stage.term_size(amplification), points), ill_conditioned)
