"""What a learning law declares."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple

from ilckernels.arrays import Array
from ilcsweep._control.operator import Operator
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.part import Part
from ilcsweep._problem.expressions.grid import GridPoints, Values
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.tables.learning import LearningTable


class ModelInfo(NamedTuple):
    """The facts about the model M that hold all over the sweep, and that a law may need."""

    is_rational: bool
    is_complex: bool
    samples: int | None
    dt: Expression | None
    outputs: int
    inputs: int


class Learning(NamedTuple):
    """L at unit gain; any factor that the law adds to the right of Q; and any `zeros` (rows, k)
    of the model that it leaves alone, NaN standing for none."""

    operator: Operator
    factor: Operator | None = None
    zeros: Array | None = None


class Law(Part):
    """Made from the [learning] table, which it checks."""

    #: Any factors that it has taken out of its numbers, to be gains.
    gains: tuple[Expression, ...] = ()
    #: How many times the model's states stand in it.
    model_copies = 0
    #: Whether it adds a factor to Q; has gains for each sample; is a matrix with no structure.
    has_factor = varies_in_time = is_dense = False
    #: The longest signals that it can be made for.
    most_samples = math.inf
    #: The highest power of z in L anywhere in the sweep, if the z-domain test steps up to it.
    top = 0

    @property
    def uses_model(self) -> bool:
        return self.model_copies > 0

    @abstractmethod
    def __init__(self, table: LearningTable, model: ModelInfo, axes: Values) -> None: ...

    @abstractmethod
    def at(self, at: GridPoints, model: Systems) -> Learning:
        """Return the law at some points, where `model` is the shifted M at each of them."""
