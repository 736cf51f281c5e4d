"""A plant under feedback, as the learning law sees it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._control import feedback
from ilcsweep._control.coupled_feedback import ClosedByFrequency
from ilcsweep._control.systems import Systems
from ilcsweep._control.varying import VaryingSystems
from ilcsweep._problem.blocks.scaled import Scaled
from ilcsweep._problem.blocks.system import System
from ilcsweep._problem.expressions.grid import Points

#: A loop is closed in state space if its plant is a model with up to this many states.
MOST_STATES = 200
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
        limit = MOST_STATES if self.plant.is_rational else _MOST_MEASURED
        return self.plant.theta is None and self.plant.states <= limit

    @property
    def varies(self) -> bool:
        return self.plant.varies

    def frozen(self, share: float) -> ClosedLoop:
        return replace(self, plant=self.plant.frozen(share))

    def at(self, points: Points) -> Systems:
        return self._paths(points)[self.inject]

    def _closed(self, g: Systems, c: Systems) -> dict[feedback.Path, Systems]:
        """Return each of the closed-loop maps. None is worked out until it is used."""
        has_one_channel = self.plant.channels == (1, 1)
        kind: type[feedback.Feedback] = feedback.ClosedInStateSpace
        if not self._fits_in_state_space:
            kind = feedback.ClosedByPolynomials if has_one_channel else ClosedByFrequency
        form = kind(g, c, self.inject, self.is_complex, has_one_channel)
        lag, valid = np.zeros(len(g), np.int64), g.valid & c.valid
        paths = get_args(feedback.Path)
        return {path: Systems(replace(form, path=path), lag, valid) for path in paths}

    def _paths(self, points: Points) -> Mapping[feedback.Path, Systems]:
        g, c = self.plant.at(points), self.controller.at(points)
        if not isinstance(g, VaryingSystems):
            return self._closed(g, c)
        # In state space, a loop that varies is closed sample by sample.
        at_each_sample = c.realised().take(np.arange(len(c)).repeat(g.length))
        frozen = self._closed(g.frozen_with_dead_time, at_each_sample)
        start = self._closed(Systems(g.form, g.lag, g.valid, g.gain), c)
        return {path: VaryingSystems.of(frozen[path], start[path]) for path in start}

    def _is_unstable(self, learned: Systems, points: Points) -> Array:
        """Say where the loop is unstable. One that varies is judged frozen at either end."""
        if self.varies:
            return self.frozen(0).process(points).unstable | self.frozen(1).process(points).unstable
        assert isinstance(learned.form, feedback.Feedback)
        # A frequency response cannot show whether the loop is stable.
        return np.asarray(self.plant.theta is None and learned.form.unstable())

    def process(self, points: Points) -> feedback.Process:
        paths = self._paths(points)
        learned = paths[self.inject]
        unstable = learned.valid & self._is_unstable(learned, points)
        return feedback.Process(learned, paths["input"], unstable, paths)


def under_feedback(
    plant: Scaled, controller: Scaled | None, inject: feedback.Path | None
) -> System:
    """Return the closed loop round a plant, or the plant itself if there is no controller."""
    return ClosedLoop(plant, controller, inject) if controller and inject else plant
