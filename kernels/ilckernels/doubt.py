"""How far an analysis's answers can be trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array

#: The shares of its response that a recursion may lose before trials are in doubt, in their digits
#: and in their verdict.
_DIGITS_LOST, _VERDICT_LOST = 1e-8, 1e-4


class Doubt(NamedTuple):
    """For each point: whether a value may miss its stated accuracy, and whether it may miss by so
    much that what one concludes from it is wrong."""

    digits: Array
    verdict: Array

    @classmethod
    def of_loss(cls, loss: Array) -> Doubt:
        return cls(loss > _DIGITS_LOST, loss > _VERDICT_LOST)

    def __or__(self, other: Doubt) -> Doubt:
        return Doubt(*map(np.logical_or, self, other))
