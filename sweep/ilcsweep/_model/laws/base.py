"""What a learning law declares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from ilcsweep._model.blocks import Block, Settings, Size
from ilcsweep._model.grid import At, Values
from ilcsweep._spec.expressions import Expression
from ilcsweep._spec.tables import LearningTable


class Learning(NamedTuple):
    """L at unit gain."""

    block: Block


class Law(ABC):
    """Made from the [learning] table, which it checks."""

    #: Its numbers, but for the gain.
    expressions: list[Expression]
    #: The highest power of z in L anywhere in the sweep, if the z-domain test steps up to it.
    top = 0
    looks_ahead = True
    #: Axes along which its structure changes, so that their points cannot share a register.
    structure_names: frozenset[str] = frozenset()

    @abstractmethod
    def __init__(self, table: LearningTable, axes: Values) -> None: ...

    @abstractmethod
    def size(self) -> Size: ...

    @abstractmethod
    def settings(self) -> Settings: ...

    @abstractmethod
    def at(self, at: At) -> Learning: ...
