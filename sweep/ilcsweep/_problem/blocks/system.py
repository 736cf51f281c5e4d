"""Blocks that are causal systems, as plants and controllers are; and several in series."""

from __future__ import annotations

import functools
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._control import realise
from ilcsweep._control.feedback import Process
from ilcsweep._control.forms import Form, InSeries, InStateSpace
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.block import Block
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression


class System(Block):
    """A block that has an impulse response or a frequency response, and so can be in feedback."""

    @abstractmethod
    def at(self, points: Points) -> Systems: ...

    @property
    @abstractmethod
    def order(self) -> int:
        """The number of states, or for a measured response the number of samples."""

    @property
    def channels(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return 1, 1

    @property
    def lag(self) -> int:
        """The most samples of delay that it has besides its order."""
        return 0

    @property
    def excess_zeros(self) -> int:
        """The number of zeros less that of poles, as far as its form shows."""
        return 0

    @property
    def sample_time(self) -> Expression | None:
        """The sample time, if this is a model in s."""
        return None

    @property
    def is_rational(self) -> bool:
        """Whether it has a finite state, as a measured response does not."""
        return True

    @property
    def varies(self) -> bool:
        """Whether it varies along the trial."""
        return False

    def frozen(self, share: float) -> System:
        """Return the time-invariant system that it is at some share of the trial, from 0 to 1."""
        return self

    @property
    def theta(self) -> Array | None:
        """The frequencies at which it was measured, if it is known only there."""
        return None

    @property
    def discrete_names(self) -> frozenset[str]:
        """The axes that pick from a list of systems, and so have no values between their own."""
        return frozenset()

    @property
    def set_up_seconds(self) -> float:
        """The rough time to set up each point, if the points cannot be set up all at once."""
        return 0.0

    def power_of(self, name: str) -> float:
        """Return k if an axis does nothing but scale the system by name^k, and otherwise NaN."""
        return np.nan

    def delayed(self, points: Points, delay: Expression) -> Systems:
        """Return the systems at some points, behind a dead time."""
        return self.at(points).shifted(-points.whole(delay))

    def process(self, points: Points) -> Process:
        """Return the paths from the learned input, a disturbance and the reference to the error."""
        open_loop = self.at(points)
        return Process(open_loop, open_loop)


@dataclass(frozen=True, eq=False)
class Series(System):
    """Systems in series, of which the first acts first. One with a single channel acts on each."""

    series: list[System]

    @property
    def channels(self) -> tuple[int, int]:
        wide = [block.channels for block in self.series if block.channels != (1, 1)]
        return (wide[-1][0], wide[0][1]) if wide else (1, 1)

    @property
    def order(self) -> int:
        copies = max(self.channels)
        return sum(
            block.order * (copies if block.channels == (1, 1) else 1) for block in self.series
        )

    @property
    def lag(self) -> int:
        return sum(block.lag for block in self.series)

    @property
    def excess_zeros(self) -> int:
        return sum(block.excess_zeros for block in self.series)

    def power_of(self, name: str) -> float:
        return sum(block.power_of(name) for block in self.series if name in block.names)

    def at(self, points: Points) -> Systems:
        parts = [block.at(points) for block in self.series]
        form: Form = functools.reduce(InSeries, (part.form for part in parts))
        if self.channels != (1, 1):
            systems = realise.fitted_together([part.form.state_space() for part in parts])
            form = InStateSpace(realise.in_series(systems))
        lag = np.sum([part.lag for part in parts], axis=0)
        return Systems(form, lag, np.all([part.valid for part in parts], axis=0))


def in_series(blocks: list[System]) -> System:
    """Return some systems as one."""
    return blocks[0] if len(blocks) == 1 else Series(blocks)
