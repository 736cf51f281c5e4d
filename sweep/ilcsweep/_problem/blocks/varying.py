"""A plant that varies along the trial."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilcsweep._control.varying import VaryingSystems
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.expressions.clock import SAMPLE, SHARE
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression, constant
from ilcsweep._problem.key import derived


@dataclass(frozen=True, eq=False)
class Varying(Scaled):
    """A plant whose matrices or gain use the clock. `last` is the trial's last sample, N - 1."""

    last: Expression = derived()

    @property
    def varies(self) -> bool:
        return True

    @cached_property
    def names(self) -> frozenset[str]:
        return self.frozen(1).names

    def frozen(self, share: float) -> Scaled:
        clock = {SHARE: constant(share), SAMPLE: constant(share) * self.last}
        return Scaled(
            self.system, self.gain, self.delay, self.held | clock,
            table=self.table, most_delay=self.most_delay,
        )  # fmt: skip

    def at(self, points: Points) -> VaryingSystems:
        last = points.whole(self.last)[:, None]
        samples = np.minimum(np.arange(last.max() + 1), last)
        clock = {SAMPLE: samples.ravel(), SHARE: (samples / np.maximum(last, 1)).ravel()}
        repeated = self.with_held(points).take(np.arange(points.count).repeat(samples.shape[1]))
        each = Points({**repeated.values, **clock}, samples.size)
        # The gain is put in afterwards, so that a plant of which nothing else varies is set up
        # once.
        unit_gain = Scaled(self.system, delay=self.delay, table=self.table)
        distinct, rows = each.distinct(unit_gain.names)
        frozen = self.with_gain(unit_gain.at(distinct).realised().take(rows), each)
        return VaryingSystems.of(frozen, self.frozen(0).at(points))
