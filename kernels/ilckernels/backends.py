"""Where a program runs: on the CPU, or on a GPU if there is one and the launch suits it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ilckernels import clock
from ilckernels.arrays import Array
from ilckernels.cuda import device
from ilckernels.tracing.arguments import Call, Program
from ilckernels.tracing.needs import needs

_CORE_RATE = 2e10  # operations a second, roughly
#: About the seconds that it takes to compile a kernel for a GPU.
COMPILE_SECONDS = 10.0
_FULL_CARD = 1 << 15
#: A batch of so many points is meant to fill a card.
_LARGE_BATCH = 1 << 14
#: In such a batch, a launch of fewer threads than this is a remainder, which a core may do sooner.
_REMAINDER = 1 << 11

#: The seconds that a GPU would have saved on each program so far, had it been compiled.
forgone: defaultdict[Program, float] = defaultdict(float)


def operations(function: Callable[..., None], *arguments: Any) -> float:
    """Return the arithmetic that a program usually takes for one grid point."""
    call = Call.of(function, arguments)
    return needs(call.program, call.counts).operations


@dataclass(frozen=True)
class Backend:
    """A rule for where programs run, with a record of where they did.

    `name` is "cpu"; "cuda", for the GPU wherever a launch is short enough for it; or "auto", for
    the GPU only where that should beat all the cores. `used` collects the names of those on which
    something has run, `faults` why any launch has failed, and `launched` the kernels that have run
    on a GPU. `batch_points` is the number of points that are being evaluated together.
    """

    name: str = "cpu"
    used: set[str] = field(default_factory=set)
    faults: set[str] = field(default_factory=set)
    launched: set[Hashable] = field(default_factory=set)
    batch_points: int = 0

    @property
    def full_launch(self) -> int:
        """The number of points that fill a card, or else some registers."""
        return _FULL_CARD if self.name != "cpu" and self.batch_points >= _LARGE_BATCH else 16

    def _suits_gpu(self, call: Call, points: int, outputs: int, work: float) -> bool:
        if self.name == "cpu" or not (card := device.card()).most_threads(work):
            return False
        if self.name == "cuda" and (points >= _REMAINDER or self.batch_points < _LARGE_BATCH):
            return True
        numbers = points * outputs + sum(table.values.size for table in call.tables)
        saving = points * work / _CORE_RATE - card.seconds(work, points, numbers)
        if saving <= 0 or self.name == "cuda":
            return saving > 0
        # A kernel is compiled once going without it has cost as much as compiling it would.
        forgone[call.program] += saving
        return forgone[call.program] > COMPILE_SECONDS

    def on_gpu(self, kernel: Hashable, launch: Callable[[], Array]) -> Array | None:
        """Run a launch of a kernel on the GPU, and return its result, or None if it fails.

        Unless memory was what it lacked, the device is not tried again.
        """
        fault = device.faults[0] if device.faults else ""
        if not fault:
            try:
                output = launch()
                self.used.add("cuda")
                self.launched.add(kernel)
                return output
            except MemoryError:
                fault = "the GPU ran out of memory"
            except Exception as error:  # CuPy has a dozen kinds, with no common base
                device.faults.append(fault := f"a launch on the GPU failed ({error})")
        self.faults.add(fault)
        return None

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

        # LLVM and CuPy each take a while to import, so only those that are used are.
        def on_gpu() -> Array:
            from ilckernels.cuda import launch

            return launch.run(call, points, outputs)

        def on_cpu() -> Array:
            from ilckernels.simd import launch

            return launch.run(call, points, outputs, wide)

        if (
            self._suits_gpu(call, points, outputs, work)
            and (gpu_output := self.on_gpu(call.program, on_gpu)) is not None
        ):
            return gpu_output
        self.used.add("cpu")
        return on_cpu()
