"""F_p = A - g G at points of the unit circle, in a program: A = Q R, and G = Q P L_p."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import HUGE, Array, side_by_side
from ilckernels.peaks.circle import Circle, Listed, Nodes
from ilckernels.peaks.panels import NODES
from ilckernels.peaks.spectra import Spectra
from ilckernels.stages import FrequencyResponse
from ilckernels.tracing.arguments import Count, PointData
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Condition, Index, Value, abs2, conj, fused, where

_ORDER_BITS = 4  # of a Butterworth filter's order
_AT_ONCE = 4  # steps of Horner's rule for each visit to a node


def bits(code: Code, number: Value, count: Whole) -> Iterator[Condition]:
    """Loop over the lowest bits of a whole number, from the last."""
    v = code.variables(left=number)
    for _ in code.range(count):
        half = (0.5 * v.left).call("floor")
        yield v.left > 2.0 * half
        v.left = half


def raise_each(
    code: Code, values: Rows, bases: Rows, count: int, power: Value, power_bits: Whole
) -> None:
    """Multiply values by bases^power, for a whole power of up to `power_bits` bits. Spoils the
    bases."""
    for is_set in bits(code, power, power_bits):
        for j in code.range(count):
            values[j] = where(is_set, values[j] * bases[j], values[j])
            bases[j] = bases[j] * bases[j]


@dataclass(frozen=True)
class _Factors:
    """A FrequencyResponse, without its power of z. `num` starts with the highest power of 1/z.
    `roots` has the zeros, the poles, both again for those that run backwards, the warps and the
    orders. `values` are any sampled factors at the nodes."""

    num: Any
    roots: Any
    lengths: tuple[Whole, ...]
    values: Any

    @classmethod
    def of(cls, response: FrequencyResponse, circle: Circle) -> _Factors:
        listed = (
            response.zeros,
            response.poles,
            response.back_zeros,
            response.back_poles,
            response.warps,
        )
        roots = side_by_side(*listed, response.orders, np.zeros((1, 1), complex))
        num = np.pad(response.num, ((0, 0), (0, (1 - response.num.shape[1]) % _AT_ONCE)))[:, ::-1]
        lengths = tuple(Count(array.shape[1]) for array in (num, *listed))
        values = None
        if response.sampled:
            assert isinstance(circle, Listed)
            distinct = circle.tabulate(lambda z: response.sampled_at(z)[0][..., 0, 0])
            which = response.sampled_at(np.ones(1, complex))[1]
            values = PointData(distinct.astype(complex), which if len(which) > 1 else None)
        return cls(PointData(num.astype(complex)), PointData(roots), lengths, values)

    def at(self, code: Code, nodes: Nodes) -> Rows:
        (terms, *counts, filters), roots, z = self.lengths, self.roots, nodes.z
        above, below = code.scratch(NODES, True), code.scratch(NODES, True)
        divisor = code.scratch(NODES)
        for j in code.range(NODES):
            above[j], below[j], divisor[j] = self.num[0], 1, 1
        for k in code.range(1, terms, _AT_ONCE):
            coefficients = (self.num + k).read(_AT_ONCE)
            for j in code.range(NODES):
                value, w = above[j], conj(z[j])
                for coefficient in coefficients:
                    value = fused(coefficient, value, w)
                above[j] = value
        for product, count, runs_back in zip((above, below) * 2, counts, (0, 0, 1, 1), strict=True):
            for k in code.range(count):
                root = -roots[k]
                for j in code.range(NODES):
                    factor = fused(1.0, conj(z[j]), root)
                    product[j] *= conj(factor) if runs_back else factor
            roots = roots + count
        for k in code.range(filters):  # 1 + (tan(theta / 2) / warp)^(2 order)
            warp, falls, squares = roots[k].real, code.local([1] * NODES), code.local([0] * NODES)
            for j in code.range(NODES):
                squares[j] = abs2(z[j] - 1.0) / (abs2(z[j] + 1.0) * (warp * warp))
            raise_each(code, falls, squares, NODES, roots[filters + k].real, _ORDER_BITS)
            for j in code.range(NODES):
                divisor[j] *= where(warp < np.inf, 1.0 + falls[j], 1.0)
        for j in code.range(NODES):
            value = above[j] * conj(below[j]) * (1.0 / (abs2(below[j]) * divisor[j]))
            above[j] = value * self.values[nodes.number * NODES + j] if self.values else value
        return above


class Terms(NamedTuple):
    """An L_p, by the number of its last tap; the unit-gain loops that have it; and a loop over the
    nodes, with A and G at each, which must be run once."""

    last: Index
    wanted: Condition
    each: Iterator[tuple[Index, Value, Value]]


@dataclass(frozen=True)
class LoopResponse:
    """The factors of F_p, as a program's argument.

    `wanted` is 1 for each tap that ends some L_p. `power` is that of z at the first tap.
    """

    responses: tuple[_Factors, ...]
    taps: Any
    wanted: Any
    count: Whole
    power: Any
    power_bits: Whole

    @classmethod
    def of(cls, spectra: Spectra, circle: Circle, last_taps: Array) -> LoopResponse:
        wanted, power = np.zeros(spectra.taps.shape), spectra.power
        wanted[np.arange(len(spectra)), last_taps] = 1
        return cls(
            responses=tuple(_Factors.of(response, circle) for response in spectra.responses),
            taps=PointData(spectra.taps),
            wanted=PointData(wanted),
            count=Count(spectra.taps.shape[1]),
            power=PointData(power[:, None]),
            power_bits=Count(int(np.abs(power).max()).bit_length()),
        )

    def terms(self, code: Code, nodes: Nodes) -> Iterator[Terms]:
        """Loop over the L_p. An infinite P becomes HUGE."""
        term, *filters = (response.at(code, nodes) for response in self.responses)
        loop, base, power = code.scratch(NODES, True), code.scratch(NODES, True), self.power[0]
        for j in code.range(NODES):
            plant = where(abs2(term[j]) < HUGE * HUGE, term[j], HUGE)
            term[j], loop[j] = plant * filters[0][j] if filters else plant, 0
            if filters[1:]:
                filters[0][j] *= filters[1][j]
        for j in code.range(NODES * self.power_bits.at_most(1)):
            base[j] = where(power > 0.0, nodes.z[j], conj(nodes.z[j]))
        raise_each(code, term, base, NODES, abs(power), self.power_bits)

        def with_tap(tap: Value) -> Iterator[tuple[Index, Value, Value]]:
            for j in code.range(NODES):
                total = fused(loop[j], term[j], tap)
                loop[j], term[j] = total, term[j] * nodes.z[j]
                yield j, filters[0][j] if filters else 1, total

        for k in code.range(self.count):
            wanted, v = self.wanted[k] > 0.0, code.variables(is_left=1.0)
            with code.when(wanted):
                v.is_left = 0.0
                yield Terms(k, wanted, with_tap(self.taps[k]))
            with code.when(v.is_left > 0.0):
                for _ in with_tap(self.taps[k]):
                    pass
