"""A PID controller, on one channel or on each of several."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.stages import StateSpace
from ilcsweep._control import realise
from ilcsweep._control.finite import finite
from ilcsweep._control.forms import Form, InStateSpace, Polynomials
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.expressions.parser import Expression


@dataclass(frozen=True, eq=False)
class Pid(System):
    """kp + ki/s + kd s/(tf s + 1) by Tustin's rule, which is

        kp + ki dt/2 + g + ki dt/(z - 1) + g (q - 1)/(z - q)

    with g = 2 kd/(2 tf + dt) and q = (2 tf - dt)/(2 tf + dt). A term whose gain is 0 has no pole.
    With no tf, the last term is the backward difference: g = kd/dt and q = 0.
    """

    kp: Expression
    ki: Expression
    kd: Expression
    tf: Expression
    dt: Expression

    @property
    def _modes(self) -> list[int]:
        """The poles that it has: 0 stands for the integrator's, and 1 for the derivative's."""
        return [k for k, gain in enumerate((self.ki, self.kd)) if not gain.is_zero]

    @property
    def order(self) -> int:
        return len(self._modes)

    @np.errstate(all="ignore")
    def at(self, points: Points) -> Systems:
        kp, ki, kd, tf, dt = map(points.column, (self.kp, self.ki, self.kd, self.tf, self.dt))
        g, q = 2 * kd / (2 * tf + dt), (2 * tf - dt) / (2 * tf + dt)
        if self.tf.is_zero:
            g, q = kd / dt, 0 * dt
        residues = np.stack([ki * dt, g * (q - 1)], axis=1)[:, self._modes]
        poles = np.where(residues != 0, np.stack([np.ones_like(q), q], axis=1)[:, self._modes], 0)
        d = (kp + ki * dt / 2 + g)[:, None]
        valid, a = finite(residues, poles, d), poles[:, None] * np.eye(self.order)
        form: Form = Polynomials(d, np.ones((1, 1)))
        if self._modes:
            system = StateSpace(a, np.ones_like(poles)[..., None], residues[:, None], d[..., None])
            form = InStateSpace(system, poles)
        return Systems(form, np.zeros(points.count, np.int64), valid)


@dataclass(frozen=True, eq=False)
class Diagonal(System):
    """A system of one input and one output on each channel, with no coupling between them."""

    diagonal: list[System]

    @property
    def channels(self) -> tuple[int, int]:
        return len(self.diagonal), len(self.diagonal)

    @property
    def order(self) -> int:
        return sum(block.order for block in self.diagonal)

    def at(self, points: Points) -> Systems:
        parts = [block.at(points) for block in self.diagonal]
        system = realise.side_by_side([part.state_space() for part in parts])
        valid = np.logical_and.reduce([part.valid for part in parts])
        return Systems(InStateSpace(system), parts[0].lag, valid)
