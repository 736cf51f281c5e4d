"""A learning law or a filter that is a finite sum of shifts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ilcsweep._control.finite import finite
from ilcsweep._control.operator import TapOperator
from ilcsweep._problem.blocks.block import Block
from ilcsweep._problem.expressions import factors
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.key import derived


@dataclass(frozen=True, eq=False)
class TapBlock(Block):
    """y[i] = sum_k taps[k] x[i + k + lead].

    `taps` has every power from the least to the greatest. `entries` are the same numbers in one
    list, each tap being a matrix of `size` if that is not empty. `leads` is the range of the lead.
    """

    taps: dict[int, Any]
    lead: Expression
    entries: list[Expression] = derived()
    size: tuple[int, ...] = derived(())
    leads: range = derived(range(1))

    @cached_property
    def names(self) -> frozenset[str]:
        return self.lead.names.union(*(entry.names for entry in self.entries))

    @cached_property
    def factored(self) -> tuple[list[Expression], Block]:
        names = frozenset[str]().union(*(entry.names for entry in self.entries))
        powers = factors.whole_powers({k: factors.common_power(k, self.entries) for k in names})
        if not powers:
            return [], self
        entries = [factors.without(powers, entry) for entry in self.entries]
        return [factors.product_of(powers)], replace(self, entries=entries)

    @property
    def highest_power(self) -> int:
        """The highest power of z anywhere in the sweep, or 0 if all are negative."""
        return max(max(self.taps) + self.leads[-1], 0)

    @property
    def structure_names(self) -> frozenset[str]:
        return self.lead.names

    @property
    def looks_ahead(self) -> bool:
        return self.highest_power > 0

    @property
    def states(self) -> int:
        return self.highest_power - min(min(self.taps) + self.leads[0], 0)

    @property
    def terms(self) -> int:
        return len(self.entries) // (self.size[0] if self.size else 1)

    def at(self, points: Points) -> TapOperator:
        taps = points.table(self.entries).reshape(points.count, -1, *self.size)
        return TapOperator(taps, min(self.taps) + points.whole(self.lead), finite(taps))
