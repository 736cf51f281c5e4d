"""One sample of a state-space recursion and of its adjoint, for `unrolled` functions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ilckernels.simd.vector import Rows


def combine(weights: list[Any], values: list[Any], start: Any = 0) -> Any:
    """start + sum of weights times values: a chain of fused multiply-adds."""
    for weight, value in zip(weights, values, strict=True):
        start = start + weight * value
    return start


def row_count(order: int, companion: bool) -> int:
    """The length of `System.coefficients`."""
    return 2 * order + 1 if companion else order * (order + 2) + 1


@dataclass
class Recursion:
    """x' = a x + b u, y = c x + d u."""

    a: list[list[Any]]
    b: list[Any]
    c: list[Any]
    d: Any

    @classmethod
    def load(cls, rows: Rows, order: int, companion: bool = False) -> Recursion:
        values = iter(rows.read(row_count(order, companion)))
        states = range(order)
        if companion:
            a = [[int(j == i + 1) if j else next(values) for j in states] for i in states]
        else:
            a = [[next(values) for _ in states] for _ in states]
        b = [next(values) for _ in states]
        c = [int(i == 0) if companion else next(values) for i in states]
        return cls(a, b, c, next(values))

    def adjoint(self) -> Recursion:
        a = [[entry.conjugate() for entry in column] for column in zip(*self.a, strict=True)]
        b, c = ([entry.conjugate() for entry in vector] for vector in (self.c, self.b))
        return Recursion(a, b, c, self.d.conjugate())

    def step(self, state: list[Any], u: Any) -> tuple[list[Any], Any]:
        """(x', y). The state enters last, which keeps the chain between samples short."""
        following = [
            combine(row[::-1], state[::-1], b * u) for row, b in zip(self.a, self.b, strict=True)
        ]
        return following, combine(self.c, state, self.d * u)
