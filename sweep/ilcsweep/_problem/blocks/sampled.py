"""A model in s, sampled."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array, side_by_side
from ilckernels.stages import StateSpace
from ilcsweep._control import realise
from ilcsweep._control.finite import TOO_LARGE, finite
from ilcsweep._control.forms import InStateSpace
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.coefficients import InS, Model
from ilcsweep._problem.blocks.system import Series, System
from ilcsweep._problem.expressions.clock import CLOCK
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression
from ilcsweep._problem.key import derived

#: A pole in s whose real part is this small beside itself has been rounded off the imaginary axis.
_ON_AXIS = 1e-14
_WHOLE_SAMPLE = 1e-9  # a dead time this near a whole number of samples is one


def _poles(block: InS, on_each_channel: StateSpace) -> Array:
    """Return the poles of a block in a series, once for each channel that it acts on."""
    roots = np.linalg.eigvals(block.system.a) if block.poles is None else block.poles
    roots = np.where(np.abs(roots.real) < _ON_AXIS * np.abs(roots), 1j * roots.imag, roots)
    return np.tile(roots, on_each_channel.order // max(block.system.order, 1))


@dataclass(frozen=True, eq=False)
class Sampled(System):
    """A model in s, or several in series, through a zero-order hold or `by_tustin`.

    Only the whole need be proper. `added_poles` of its poles were put there to make it so.
    """

    system: System
    dt: Expression
    by_tustin: bool = False
    added_poles: int = derived(0)

    @property
    def order(self) -> int:
        return self.system.order

    @property
    def channels(self) -> tuple[int, int]:
        return self.system.channels

    @property
    def excess_zeros(self) -> int:
        return self.system.excess_zeros + self.added_poles

    @property
    def sample_time(self) -> Expression:
        return self.dt

    def power_of(self, name: str) -> float:
        return np.nan if name in self.dt.names else self.system.power_of(name)

    def at(self, points: Points) -> Systems:
        return self._sampled(points, points.column(self.dt), None)

    def delayed(self, points: Points, delay: Expression) -> Systems:
        dt = points.column(self.dt)
        samples = np.nan_to_num(points.column(delay) / dt)
        whole = np.floor(samples + _WHOLE_SAMPLE).astype(np.int64)
        late = np.where(samples - whole > _WHOLE_SAMPLE, samples - whole, 0)
        return self._sampled(points, dt, late if late.any() else None).shifted(-whole)

    def _in_s(self, at: Points) -> tuple[StateSpace, Array | None, Array]:
        """Return the whole model in s, its poles unless it varies, and where it is valid."""
        series = self.system.series if isinstance(self.system, Series) else [self.system]
        models = [model for model in series if isinstance(model, Model)]
        tables, valid = zip(*(model.tables(at) for model in models), strict=True)
        blocks = [model.in_s(table) for model, table in zip(models, tables, strict=True)]
        systems = realise.fitted_together([block.system for block in blocks])
        whole = realise.in_series(systems)
        above = (block.above for block in blocks if block.above is not None)
        whole = functools.reduce(realise.times_polynomial, above, whole)
        poles = None if self.names & CLOCK else side_by_side(*map(_poles, blocks, systems))
        return whole, poles, np.logical_and.reduce(valid)

    @np.errstate(all="ignore")
    def _sampled(self, at: Points, dt: Array, late: Array | None) -> Systems:
        system, poles, valid = self._in_s(at)
        valid = valid & (dt > 0) & (dt < TOO_LARGE)
        dt = np.where(valid, dt, 1)
        if self.by_tustin:
            sampled = realise.tustin(system, dt)
        else:
            sampled = realise.hold(system, dt, late, keeps_states=bool(self.names & CLOCK))
        if poles is not None:
            turn = poles * dt[:, None]
            poles = (2 + turn) / (2 - turn) if self.by_tustin else np.exp(turn)
            poles = np.pad(poles, ((0, 0), (0, sampled.order - system.order)))
        valid &= finite(sampled.a, sampled.b, *([] if poles is None else [poles]))
        return Systems(InStateSpace(sampled, poles), np.zeros(at.count, np.int64), valid)
