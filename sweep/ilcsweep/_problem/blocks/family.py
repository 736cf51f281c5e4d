"""What every kind of system declares, once for the sweep; and several in series."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._control import realise
from ilcsweep._control.forms import Form, InSeries, InStateSpace
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.expressions.grid import GridPoints
from ilcsweep._problem.expressions.parser import Expression


class Family(ABC):
    names: frozenset[str] = frozenset()
    is_complex: bool
    #: The sample time of a model in s; and the samples of delay that stand apart from the order.
    dt: Expression | None = None
    lag = 0
    #: Poles less zeros, as far as its form shows.
    relative_degree = 0
    #: (outputs, inputs).
    channels = (1, 1)
    #: Whether it has a state; and the axes that pick a record, and so have no values between.
    is_rational = True
    discrete: frozenset[str] = frozenset()
    #: Any frequencies at which alone it is known.
    theta: Array | None = None
    #: Rough seconds to set up each system, if they cannot be set up all at once.
    seconds = 0.0

    @property
    @abstractmethod
    def order(self) -> int:
        """The number of states, or for a measured response of samples."""

    @abstractmethod
    def at(self, at: GridPoints) -> Systems: ...

    @abstractmethod
    def settings(self, key: str) -> Settings: ...

    def power_of(self, name: str) -> float:
        """The k for which an axis does nothing but scale it by name^k; else NaN."""
        return np.nan

    def delayed(self, at: GridPoints, delay: Expression) -> Systems:
        return self.at(at).shifted(-at.whole(delay))


class Product(Family):
    """Blocks in series, of which the first acts first. One with a single channel acts on each."""

    def __init__(self, blocks: Sequence[Family]) -> None:
        self.blocks = blocks
        self.names = frozenset().union(*(block.names for block in blocks))
        self.is_complex = any(block.is_complex for block in blocks)
        self.lag = sum(block.lag for block in blocks)
        self.relative_degree = sum(block.relative_degree for block in blocks)
        if wide := [block.channels for block in blocks if block.channels != (1, 1)]:
            self.channels = wide[-1][0], wide[0][1]

    @property
    def order(self) -> int:
        copies = max(self.channels)
        return sum(one.order * (copies if one.channels == (1, 1) else 1) for one in self.blocks)

    def power_of(self, name: str) -> float:
        return sum(block.power_of(name) for block in self.blocks if name in block.names)

    def settings(self, key: str) -> Settings:
        for k, block in enumerate(self.blocks):
            yield from block.settings(f"{key}.series[{k}]" if len(self.blocks) > 1 else key)

    def at(self, at: GridPoints) -> Systems:
        each = [block.at(at) for block in self.blocks]
        form: Form = functools.reduce(InSeries, (one.form for one in each))
        if self.channels != (1, 1):
            systems = realise.fitted_together([one.form.state_space() for one in each])
            form = InStateSpace(realise.in_series(systems))
        lag, valid = np.sum([one.lag for one in each], 0), np.all([one.valid for one in each], 0)
        return Systems(form, lag, valid)
