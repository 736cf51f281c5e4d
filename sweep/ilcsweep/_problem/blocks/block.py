"""The one kind of part that a plant, a model, a controller, a law and a filter all are."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from ilcsweep._control.operator import Operator
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression


def _ingredients(value: Any) -> Iterator[Expression | Block]:
    """Yield the expressions and the blocks in a field, through any lists and dicts."""
    if isinstance(value, Expression | Block):
        yield value
    elif isinstance(value, list | dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _ingredients(entry)


@dataclass(frozen=True, eq=False)
class Block(ABC):
    """A linear map whose numbers are expressions of the axes.

    A block is a frozen dataclass. Its fields are its identity in a store, and they say which axes
    it depends on, so a new block needs only its fields and `at`.
    """

    @abstractmethod
    def at(self, points: Points) -> Operator:
        """Return the map at each of some points."""

    def _each_ingredient(self) -> Iterator[Expression | Block]:
        return _ingredients([getattr(self, declared.name) for declared in fields(self)])

    @cached_property
    def names(self) -> frozenset[str]:
        """The axes that its numbers use."""
        return frozenset[str]().union(*(part.names for part in self._each_ingredient()))

    @cached_property
    def is_complex(self) -> bool:
        """Whether any of its coefficients is complex."""
        return any(part.is_complex for part in self._each_ingredient())

    @cached_property
    def factored(self) -> tuple[list[Expression], Block]:
        """The factors that do nothing but scale this block, and the block without them."""
        return [], self

    @property
    def structure_names(self) -> frozenset[str]:
        """The axes along which its structure changes, and not only its numbers."""
        return frozenset()

    @property
    def looks_ahead(self) -> bool:
        """Whether its output can depend on later samples of its input."""
        return True

    @property
    def states(self) -> int:
        """Roughly how many states it has for one channel, apart from those of any model."""
        return 0

    @property
    def terms(self) -> int:
        """Roughly how many multiply-adds it takes for one sample of one channel, likewise."""
        return 0
