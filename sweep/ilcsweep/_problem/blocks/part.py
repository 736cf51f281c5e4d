"""What a learning law and a filter both declare, once for the whole sweep."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

from ilcsweep._problem.expressions.parser import constant

#: Keys and their values, which tell one sweep's results from another's. None is left out.
Settings = Iterator[tuple[str, object]]


class Part(ABC):
    #: The axes that its numbers use, and those of them along which its structure changes.
    names: frozenset[str] = frozenset()
    structure_names: frozenset[str] = frozenset()
    is_complex = False
    looks_ahead = True
    #: For one channel: its own states, and its multiply-adds a sample.
    states = 0
    terms = 0
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def settings(self) -> Settings: ...


def from_first_power(taps: Mapping[int, Any]) -> tuple[list[Any], int]:
    """Taps by power of z as a list with no gaps, and the power of its first."""
    first = min(taps)
    return [taps.get(power, constant(0)) for power in range(first, max(taps) + 1)], first
