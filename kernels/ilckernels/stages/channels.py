"""A stage that was made for one channel, on each of several."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.stages.base import Stage
from ilckernels.stages.recursion import Recursion
from ilckernels.stages.taps import Taps
from ilckernels.tracing.arguments import PointData, transform


def on_each_of(stage: Stage, channels: int) -> Stage:
    """Make a stage of one channel act on each of several.

    Its 1 x 1 parts do so as they are. The others, inside it, are repeated side by side.
    """

    def repeated(part: Taps | Recursion) -> Stage:
        if channels == 1 or part.outputs == part.inputs == 1:
            return part
        if isinstance(part, Recursion):
            return replace(
                Recursion.of(part.state_space().on_each_of(channels)), backwards=part.backwards
            )
        taps = PointData(np.kron(np.eye(channels), part.taps.values), part.taps.index)
        return replace(
            part, taps=taps, outputs=part.outputs * channels, inputs=part.inputs * channels
        )

    return transform(stage, Taps | Recursion, repeated)
