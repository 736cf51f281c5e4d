"""Where a program runs: on the CPU, or on a GPU if there is one and the launch suits it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ilckernels import clock
from ilckernels.arrays import Array
from ilckernels.tracing.arguments import Call
from ilckernels.tracing.needs import needs

#: Operations a second, roughly: of a core, of one GPU thread, and of a whole modest GPU.
_CORE_RATE, _THREAD_RATE, _GPU_RATE = 2e10, 3e8, 3e11
#: Seconds. A desktop's driver ends a launch after a few, and Ctrl-C waits for it.
_LONGEST_LAUNCH = 2.0
#: Seconds. A launch this short is not worth a choice.
_BRIEF_LAUNCH = 0.2


def operations(function: Callable[..., None], *arguments: Any) -> float:
    """The most arithmetic that a program can take for one grid point."""
    call = Call.of(function, arguments)
    return needs(call.program, call.counts).operations


def _suits_gpu(work: float, points: int) -> bool:
    """One thread does all of a point's work in turn, so a GPU needs many short points."""
    serial = work / _THREAD_RATE
    return serial <= _BRIEF_LAUNCH or serial <= min(_LONGEST_LAUNCH, points * work / _CORE_RATE)


@dataclass(frozen=True)
class Backend:
    """`name` is "cpu" or "cuda". `used` collects the names of those on which something has run."""

    name: str = "cpu"
    used: set[str] = field(default_factory=set)

    @property
    def cpu(self) -> Backend:
        return Backend("cpu", self.used)

    def record(self) -> None:
        self.used.add(self.name)

    def run(
        self,
        function: Callable[..., None],
        points: int,
        outputs: int,
        *arguments: Any,
        wide: bool = False,
    ) -> Array:
        """Run a program for each of a batch of points. Returns its output, (outputs, points).
        A `wide` program has so few values that a CPU should run more points in step."""
        if not points:
            return np.zeros((outputs, 0))
        call = Call.of(function, arguments)
        with clock.compiling():  # the first time, this traces the program
            work = needs(call.program, call.counts).operations
        # LLVM and CuPy each take a while to import, which a run need not pay for both.
        if self.name == "cuda" and _suits_gpu(work, points):
            from ilckernels.cuda import launch

            self.record()
            return launch.run(call, points, outputs, int(_LONGEST_LAUNCH * _GPU_RATE / (work + 1)))
        from ilckernels.simd import launch as on_cpu

        self.cpu.record()
        return on_cpu.run(call, points, outputs, wide)
