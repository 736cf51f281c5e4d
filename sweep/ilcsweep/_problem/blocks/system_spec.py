"""A plant, a controller or a filter as its table gives it: a family, a gain and a dead time."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ilcsweep._common import limits
from ilcsweep._control.finite import finite
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.family import Family
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.blocks.series import (
    product_of,
    read_model,
    require_proper,
    require_same_sampling,
)
from ilcsweep._problem.expressions import factors
from ilcsweep._problem.expressions.factors import ONE
from ilcsweep._problem.expressions.grid import (
    GridPoints,
    Values,
    everywhere,
    names_in,
    require,
    whole_range,
)
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.tables.model import TransferTable
from ilcsweep._problem.tables.plant import PlantTable


@dataclass(frozen=True)
class SystemSpec:
    """A family of systems with a gain and a dead time.

    `delay` is in seconds for a model in s, and otherwise in samples. `fixed` holds some axes at
    given values.
    """

    key: str
    family: Family
    gain: Expression = ONE
    delay: Expression | None = None
    most_delay: int = 0  # in samples
    fixed: dict[str, Expression] = field(default_factory=dict)

    @classmethod
    def of(cls, table: PlantTable, axes: Values, measured: Family | None = None) -> SystemSpec:
        """Make a plant or a model from its table, and from its `measured` data if it names any."""
        key = f"{table.KEY}.delay"
        if measured is None:
            family, gains = read_model(table, table.dt, axes)
            require_proper(family, table.KEY)
        else:
            family, gains = measured, []
        gain = product_of([table.gain, *gains])
        if table.delay.is_zero:
            return cls(table.KEY, family, gain)
        if family.dt is None:
            most = whole_range(table.delay, axes, key, 0, limits.TAP_POWER)[-1]
        else:
            require(table.delay, axes, key, "0 or more seconds", lambda delay: ~(delay >= 0))
            delay, dt = everywhere(axes, key, table.delay, family.dt)[1]
            samples = float(np.nanmax(delay / dt))
            limits.require(samples, limits.TAP_POWER, f"{key}, in samples,", "Shorten it.")
            most = math.ceil(samples)
        return cls(table.KEY, family, gain, table.delay, most)

    @classmethod
    def by_tustin(cls, table: TransferTable, dt: Expression | None, axes: Values) -> SystemSpec:
        """A controller or a filter, at the plant's sample time."""
        require_same_sampling(table, dt, axes)
        family, gains = read_model(table, dt, axes, by_tustin=True)
        return cls(table.KEY, family, product_of([table.gain, *gains]))

    @cached_property
    def gain_and_rest(self) -> tuple[Expression, SystemSpec]:
        """The factor that only scales this system, with any axes that are common factors, and the
        rest.
        """
        others = names_in(self.delay, self.family.dt)
        powers = {name: self.family.power_of(name) for name in self.family.names - others}
        powers = factors.whole_powers(powers)
        rest = replace(self, gain=ONE, fixed=dict.fromkeys(powers, ONE))
        return self.gain * factors.product_of(powers) if powers else self.gain, rest

    @property
    def names(self) -> frozenset[str]:
        own = self.family.names | names_in(self.gain, self.delay)
        return (own - set(self.fixed)) | names_in(*self.fixed.values())

    @property
    def is_complex(self) -> bool:
        return self.family.is_complex or self.gain.is_complex

    @property
    def most_states(self) -> int:
        return self.family.order + (self.family.lag + self.most_delay) * self.family.channels[1]

    def settings(self) -> Settings:
        yield from self.family.settings(self.key)
        channels = self.family.channels
        yield f"{self.key} (outputs, inputs)", None if channels == (1, 1) else channels
        yield from ((f"{self.key}.gain", self.gain), (f"{self.key}.delay", self.delay))
        yield from ((f"{self.key}.at.{name}", value) for name, value in self.fixed.items())

    def at(self, at: GridPoints) -> Systems:
        at = GridPoints({**at.values, **{k: at.column(v) for k, v in self.fixed.items()}}, at.count)
        plants = self.family.at(at) if self.delay is None else self.family.delayed(at, self.delay)
        if self.gain == ONE:
            return plants
        gain = at.column(self.gain) * (1 if plants.gain is None else plants.gain)
        return replace(plants, gain=gain, valid=plants.valid & finite(gain))
