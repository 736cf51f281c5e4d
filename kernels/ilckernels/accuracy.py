"""How far an analysis's answers can be trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array

#: If a recursion loses this share of its response, the digits of the trials are in doubt.
_DIGITS_LOST = 1e-8
#: If it loses this share, their verdict is in doubt too.
_VERDICT_LOST = 1e-4


class AccuracyFlags(NamedTuple):
    """Two accuracy flags for each point.

    `digits` says that a value may miss its stated accuracy. `verdict` says that it may miss by so
    much that what one concludes from it is wrong.
    """

    digits: Array
    verdict: Array

    @classmethod
    def of_loss(cls, loss: Array) -> AccuracyFlags:
        return cls(loss > _DIGITS_LOST, loss > _VERDICT_LOST)

    def __or__(self, other: AccuracyFlags) -> AccuracyFlags:
        return AccuracyFlags(*map(np.logical_or, self, other))
