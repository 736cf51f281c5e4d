"""Systems that are given one by one, for each combination of some axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.stages import StateSpace
from ilcsweep._control.forms import InStateSpace
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.key import derived


def _combinations(at: Points, names: Sequence[str]) -> list[tuple[float, ...]]:
    return [tuple(at.values[name][row] for name in names) for row in range(at.count)]


def _columns(systems: Systems, order: int) -> list[Array]:
    """Return a, b, c, d, the poles, the lag, the validity and the gain, with idle states up to
    `order`."""
    system, poles = systems.form.state_space(), systems.form.response().poles
    same, more = (0, 0), (0, order - system.order)
    parts = [
        np.pad(system.a, (same, more, more)),
        np.pad(system.b, (same, more, same)),
        np.pad(system.c, (same, same, more)),
        system.d,
        np.pad(poles, (same, (0, order - poles.shape[1]))),
        systems.lag,
        systems.valid,
        np.ones(1) if systems.gain is None else systems.gain,
    ]
    return [for_batch(part, len(systems)) for part in parts]


@dataclass(frozen=True, eq=False)
class Tabulated(System):
    """A list of systems, one for each of the `places`. They may differ in their form and order."""

    members: list[Scaled]
    places: Points = derived()

    @cached_property
    def _index(self) -> dict[tuple[float, ...], int]:
        combinations = _combinations(self.places, list(self.places.values))
        return {values: k for k, values in enumerate(combinations)}

    @cached_property
    def names(self) -> frozenset[str]:
        return self.discrete_names.union(*(member.names for member in self.members))

    @property
    def discrete_names(self) -> frozenset[str]:
        return frozenset(self.places.values)

    @property
    def channels(self) -> tuple[int, int]:
        return self.members[0].channels

    @property
    def order(self) -> int:
        return max(member.order for member in self.members)

    @property
    def lag(self) -> int:
        return max(member.lag for member in self.members)

    @property
    def set_up_seconds(self) -> float:
        return 2e-3

    def at(self, points: Points) -> Systems:
        combinations = _combinations(points, list(self.places.values))
        which = np.array([self._index[values] for values in combinations])
        groups = [np.flatnonzero(which == k) for k in np.unique(which)]
        parts = [self.members[which[rows[0]]].at(points.take(rows)) for rows in groups]
        order = max(part.form.state_space().order for part in parts)
        columns = zip(*(_columns(part, order) for part in parts), strict=True)
        back = np.concatenate(groups).argsort()
        a, b, c, d, poles, lag, valid, gain = (np.concatenate(x)[back] for x in columns)
        return Systems(InStateSpace(StateSpace(a, b, c, d), poles), lag, valid, gain)
