"""Systems that are given one by one, for each combination of some axes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.stages import StateSpace
from ilcsweep._control.forms import InStateSpace
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.family import Family
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.blocks.system_spec import SystemSpec
from ilcsweep._problem.expressions.grid import GridPoints


def _combinations(at: GridPoints, names: Sequence[str]) -> list[tuple[float, ...]]:
    return [tuple(at.values[name][row] for name in names) for row in range(at.count)]


def _columns(systems: Systems, order: int) -> list[Array]:
    """a, b, c, d, the poles, the lag, the validity and the gain, with idle states up to `order`."""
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


class Tabulated(Family):
    """A table of systems, one for each of the points `at`.

    They may differ in their form and order.
    """

    def __init__(self, at: GridPoints, members: Sequence[SystemSpec]) -> None:
        self.keys, self.members = list(at.values), members
        self.index = {values: k for k, values in enumerate(_combinations(at, self.keys))}
        self.discrete = frozenset(self.keys)
        self.names = self.discrete.union(*(one.names for one in members))
        self.is_complex = any(one.is_complex for one in members)
        self.channels = members[0].family.channels
        self.lag = max(one.family.lag + one.most_delay for one in members)
        self.seconds = 2e-3

    @property
    def order(self) -> int:
        return max(one.family.order for one in self.members)

    def settings(self, key: str) -> Settings:
        yield f"{key} (as Python gave it)", [list(one.settings()) for one in self.members]

    def at(self, at: GridPoints) -> Systems:
        which = np.array([self.index[values] for values in _combinations(at, self.keys)])
        groups = [np.flatnonzero(which == k) for k in np.unique(which)]
        each = [self.members[which[rows[0]]].at(at.take(rows)) for rows in groups]
        order, back = max(one.form.state_space().order for one in each), np.concatenate(groups)
        columns = zip(*(_columns(one, order) for one in each), strict=True)
        a, b, c, d, poles, lag, valid, gain = (np.concatenate(x)[back.argsort()] for x in columns)
        return Systems(InStateSpace(StateSpace(a, b, c, d), poles), lag, valid, gain)
