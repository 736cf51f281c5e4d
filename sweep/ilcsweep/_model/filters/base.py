"""What a filter declares."""

from __future__ import annotations

from typing import Protocol

from ilcsweep._model.blocks import Block, Settings, Size
from ilcsweep._model.grid import GridPoints
from ilcsweep._spec.expressions import Expression


class Filter(Protocol):
    @property
    def expressions(self) -> list[Expression]:
        """All its numbers."""

    @property
    def size(self) -> Size: ...

    @property
    def looks_ahead(self) -> bool: ...

    @property
    def keeps_ends(self) -> bool:
        """Whether the trial's ends pass through unchanged, which often makes I - F singular."""

    def settings(self) -> Settings: ...

    def at(self, at: GridPoints) -> Block: ...
