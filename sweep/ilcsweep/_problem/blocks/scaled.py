"""A system as its table gives it, with a gain and a dead time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

from ilckernels.arrays import Array
from ilcsweep._control.finite import finite
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.expressions import factors
from ilcsweep._problem.expressions.clock import CLOCK
from ilcsweep._problem.expressions.factors import ONE
from ilcsweep._problem.expressions.grid import Points, names_in
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.key import derived


@dataclass(frozen=True, eq=False)
class Scaled(System):
    """A system times a gain, behind a dead time.

    `delay` is in seconds for a model in s, and otherwise in samples; `most_delay` is its greatest
    value in samples. `held` fixes some axes at given values. `table` names it in messages.
    """

    system: System
    size: tuple[int, int] = field(default=(1, 1), init=False)
    gain: Expression = field(default_factory=lambda: ONE)
    delay: Expression | None = None
    held: dict[str, Expression] = field(default_factory=dict)
    table: str = derived()
    most_delay: int = derived(0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.system.channels)

    @cached_property
    def names(self) -> frozenset[str]:
        unheld = (self.system.names | names_in(self.gain, self.delay)) - set(self.held)
        return unheld | names_in(*self.held.values())

    @cached_property
    def factored(self) -> tuple[list[Expression], Scaled]:
        """Besides the gain, an axis that is a common factor of the coefficients counts."""
        if self.gain.names & CLOCK:
            return [], self
        candidates = self.system.names - names_in(self.delay, self.system.sample_time) - CLOCK
        powers = factors.whole_powers({name: self.system.power_of(name) for name in candidates})
        gain = self.gain * factors.product_of(powers) if powers else self.gain
        return [gain], replace(self, gain=ONE, held=self.held | dict.fromkeys(powers, ONE))

    @property
    def order(self) -> int:
        return self.system.order

    @property
    def channels(self) -> tuple[int, int]:
        return self.size

    @property
    def lag(self) -> int:
        return self.system.lag + self.most_delay

    @property
    def states(self) -> int:
        return self.order + self.lag * self.channels[1]

    @property
    def is_rational(self) -> bool:
        return self.system.is_rational

    @property
    def theta(self) -> Array | None:
        return self.system.theta

    @property
    def discrete_names(self) -> frozenset[str]:
        whole_delay = None if self.system.sample_time else self.delay
        return self.system.discrete_names | names_in(whole_delay)

    def frozen(self, share: float) -> Scaled:
        return self

    def with_held(self, points: Points) -> Points:
        held = {name: points.column(value) for name, value in self.held.items()}
        return Points({**points.values, **held}, points.count)

    def with_gain(self, plants: Systems, points: Points) -> Systems:
        if self.gain == ONE:
            return plants
        gain = points.column(self.gain) * (1 if plants.gain is None else plants.gain)
        return replace(plants, gain=gain, valid=plants.valid & finite(gain))

    def at(self, points: Points) -> Systems:
        points, system = self.with_held(points), self.system
        plants = system.at(points) if self.delay is None else system.delayed(points, self.delay)
        return self.with_gain(plants, points)
