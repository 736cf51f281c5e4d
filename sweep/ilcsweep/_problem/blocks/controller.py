"""The feedback controller of a sweep."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ilcsweep._common.errors import SweepError
from ilcsweep._control import feedback
from ilcsweep._control.coupled_feedback import ClosedByFrequency
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.part import Settings
from ilcsweep._problem.blocks.system_spec import SystemSpec
from ilcsweep._problem.expressions.grid import GridPoints, Values

#: A loop is closed in state space if its plant is a model of up to this order.
_MOST_STATES = 200
#: For a measured plant, the limit is this many samples.
_MOST_MEASURED = 40
_PROBES = 32


@dataclass(frozen=True)
class Controller:
    spec: SystemSpec
    inject: feedback.Path

    def settings(self) -> Settings:
        yield from self.spec.settings()
        yield "controller.inject", self.inject

    def in_state_space(self, plant: SystemSpec) -> bool:
        most = _MOST_STATES if plant.family.is_rational else _MOST_MEASURED
        return plant.family.theta is None and plant.most_states <= most

    def require_delay(self, plant: SystemSpec, axes: Values) -> None:
        at = GridPoints.probes(axes, _PROBES)
        pair = [spec.at(at) for spec in (plant, self.spec)]
        at_once = np.logical_and.reduce([one.answers_at_once() for one in pair])
        if plant.family.theta is None and at_once.any():
            raise SweepError(
                f"{plant.key} and controller both pass their input straight through, which makes "
                f"an algebraic loop that no machine can run. Add {plant.key}.delay, of one sample "
                "at least."
            )

    def close_loop(self, plant: SystemSpec, at: GridPoints) -> feedback.Process:
        has_one_channel = plant.family.channels == (1, 1)
        kind: type[feedback.Feedback] = feedback.ClosedInStateSpace
        if not self.in_state_space(plant):
            kind = feedback.ClosedByPolynomials if has_one_channel else ClosedByFrequency
        g, c = plant.at(at), self.spec.at(at)
        form = kind(g, c, self.inject, plant.is_complex or self.spec.is_complex, has_one_channel)
        lag, valid = np.zeros(len(g), np.int64), g.valid & c.valid
        # A frequency response cannot show whether the loop is stable.
        unstable = valid & (plant.family.theta is None and form.unstable())
        paths: list[feedback.Path] = [self.inject, "input", "error"]
        p, disturbed, s = (Systems(replace(form, path=path), lag, valid) for path in paths)
        return feedback.Process(p, disturbed, s, unstable)
