"""A plant under feedback, as the learning law sees it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from ilcsweep._control import feedback
from ilcsweep._control.coupled_feedback import ClosedByFrequency
from ilcsweep._control.systems import Systems
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.expressions.grid import Points

#: A loop is closed in state space if its plant is a model with up to this many states.
_MOST_STATES = 200
#: For a measured plant, the limit is this many samples.
_MOST_MEASURED = 40


@dataclass(frozen=True, eq=False)
class ClosedLoop(System):
    """The map from a signal that is added at the plant's "input", or at the "reference", to the
    plant's output."""

    plant: Scaled
    controller: Scaled
    inject: feedback.Path

    @property
    def order(self) -> int:
        return self.plant.order + self.controller.order

    @property
    def channels(self) -> tuple[int, int]:
        outputs, inputs = self.plant.channels
        return outputs, outputs if self.inject == "reference" else inputs

    @property
    def is_rational(self) -> bool:
        return self.plant.is_rational and self._fits_in_state_space

    @property
    def _fits_in_state_space(self) -> bool:
        limit = _MOST_STATES if self.plant.is_rational else _MOST_MEASURED
        return self.plant.theta is None and self.plant.states <= limit

    def at(self, points: Points) -> Systems:
        return self._paths(points)[self.inject]

    def _paths(self, points: Points) -> dict[feedback.Path, Systems]:
        """Return each of the closed-loop maps. None is worked out until it is used."""
        has_one_channel = self.plant.channels == (1, 1)
        kind: type[feedback.Feedback] = feedback.ClosedInStateSpace
        if not self._fits_in_state_space:
            kind = feedback.ClosedByPolynomials if has_one_channel else ClosedByFrequency
        g, c = self.plant.at(points), self.controller.at(points)
        form = kind(g, c, self.inject, self.is_complex, has_one_channel)
        lag, valid = np.zeros(len(g), np.int64), g.valid & c.valid
        paths = get_args(feedback.Path)
        return {path: Systems(replace(form, path=path), lag, valid) for path in paths}

    def process(self, points: Points) -> feedback.Process:
        paths = self._paths(points)
        learned = paths[self.inject]
        assert isinstance(learned.form, feedback.Feedback)
        # A frequency response cannot show whether the loop is stable.
        unstable = learned.valid & (self.plant.theta is None and learned.form.unstable())
        return feedback.Process(learned, paths["input"], unstable, paths)


def under_feedback(
    plant: Scaled, controller: Scaled | None, inject: feedback.Path | None
) -> System:
    """Return the closed loop round a plant, or the plant itself if there is no controller."""
    return ClosedLoop(plant, controller, inject) if controller and inject else plant
