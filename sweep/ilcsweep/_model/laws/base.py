"""What a learning law declares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from ilckernels.arrays import Array
from ilcsweep._model.blocks import Block, Settings, Size
from ilcsweep._model.grid import GridPoints, Values
from ilcsweep._model.systems import Systems
from ilcsweep._spec.expressions import Expression
from ilcsweep._spec.tables import LearningTable


class ModelInfo(NamedTuple):
    """What a law may ask, once for the sweep, about the model M that it is given."""

    is_rational: bool
    is_complex: bool
    size: Size
    samples: int | None
    outputs: int
    inputs: int


class Learning(NamedTuple):
    """L at unit gain; any factor that the law adds to the right of Q; and any `zeros` (rows, k)
    of the model that it leaves alone, NaN standing for none."""

    block: Block
    factor: Block | None = None
    zeros: Array | None = None


class Law(ABC):
    """Made from the [learning] table, which it checks."""

    #: Its numbers, but for the gain.
    expressions: list[Expression]
    #: Any factors that it has taken out of those numbers.
    gains: tuple[Expression, ...] = ()
    size: Size
    uses_model = True
    has_factor = False
    #: The highest power of z in L anywhere in the sweep, if the z-domain test steps up to it.
    top = 0
    looks_ahead = True
    #: Axes along which its structure changes, so that their points cannot share a register.
    structure_names: frozenset[str] = frozenset()
    #: Rough seconds and bytes for each of its distinct rows.
    set_up_cost = (0.0, 0.0)

    @abstractmethod
    def __init__(self, table: LearningTable, model: ModelInfo, axes: Values) -> None: ...

    @abstractmethod
    def settings(self) -> Settings: ...

    @abstractmethod
    def at(self, at: GridPoints, model: Systems) -> Learning:
        """`model` is M at each point, shifted."""
