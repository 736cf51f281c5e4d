"""The one model of what the methods for sigma cost. The solver and the planner both use it.

Costs are in operations of one lane of a CPU, by fixed figures, so that a batch always goes the same
way. `benchmarks/methods.py` holds them against timings.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ilckernels.loops import Batch
from ilckernels.sigma import lanczos

#: The operations that a core does in a second, with all its lanes busy.
OPERATIONS_A_SECOND = 2e10
#: A kernel takes as long for one point as for this many.
_LANES = 4


class Workload(NamedTuple):
    """What the cost of a batch depends on. It can be found from the batch, or estimated."""

    samples: int
    #: The samples at each end, among those, that only pad the trial.
    padding: int
    channels: int
    #: The states of F, over all its channels; inf if it has no finite state.
    states: float
    #: The operations of one product with F.
    product: float
    is_complex: bool
    unit_loops: int
    points: int
    #: Whether the loop's equations change from sample to sample.
    varies: bool = False

    @classmethod
    def of(cls, batch: Batch) -> Workload:
        loops = batch.loops
        product = lanczos.product_operations(loops)
        sizes = (
            loops.samples,
            loops.padding,
            loops.channels,
            loops.states,
            product,
            loops.is_complex,
        )
        return cls(*sizes, len(batch.unit_loops), len(loops), loops.varies)

    @property
    def rows(self) -> int:
        return self.samples * self.channels

    @property
    def lanczos_step(self) -> float:
        """The operations of one step of the Lanczos iteration, which has two products."""
        return 1.6 * self.product + 7 * self.rows


class Cost(NamedTuple):
    """The operations for a whole batch, for each of its unit-gain loops, and for each point."""

    batch: float = 0
    unit_loop: float = 0
    point: float = 0

    def total(self, work: Workload) -> float:
        lanes = math.ceil(work.points / _LANES) * _LANES
        return self.batch + self.unit_loop * work.unit_loops + self.point * lanes
