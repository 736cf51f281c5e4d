"""Where a program runs: on the CPU, or on a GPU if there is one and the launch suits it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ilckernels import clock
from ilckernels.arrays import Array
from ilckernels.cuda import check, device
from ilckernels.tracing.arguments import Call
from ilckernels.tracing.needs import needs

_CORE_RATE = 2e10  # operations a second, roughly


def operations(function: Callable[..., None], *arguments: Any) -> float:
    """Return the arithmetic that a program usually takes for one grid point."""
    call = Call.of(function, arguments)
    return needs(call.program, call.counts).operations


@dataclass(frozen=True)
class Backend:
    """A rule for where programs run, with a record of where they did.

    `name` is "cpu"; "cuda", for the GPU wherever a launch is short enough for it; or "auto", for
    the GPU only where that should beat all the cores. `used` collects the names of those on which
    something has run, and `faults` why any launch has failed.
    """

    name: str = "cpu"
    used: set[str] = field(default_factory=set)
    faults: set[str] = field(default_factory=set)

    def _suits_gpu(self, call: Call, points: int, outputs: int, work: float) -> bool:
        if self.name == "cpu" or not (card := device.card()).most_threads(work):
            return False
        numbers = points * outputs + sum(table.values.size for table in call.tables)
        return (
            self.name == "cuda" or card.seconds(work, points, numbers) < points * work / _CORE_RATE
        )

    def on_gpu(self, launch: Callable[[], Array]) -> Array | None:
        """Run a launch on the GPU, and return its result, or None if it fails.

        Unless memory was what it lacked, the device is not tried again.
        """
        fault = device.faults[0] if device.faults else ""
        if not fault:
            try:
                output = launch()
                self.used.add("cuda")
                return output
            except check.Disagreement:
                raise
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
        def on_cpu(call: Call, points: int, denormals: bool = False) -> Array:
            from ilckernels.simd import launch

            return launch.run(call, points, outputs, wide, denormals)

        def on_gpu() -> Array:
            from ilckernels.cuda import launch

            output = launch.run(call, points, outputs, device.card().most_threads(work))
            check.once(call, output, on_cpu)
            return output

        if (
            self._suits_gpu(call, points, outputs, work)
            and (gpu_output := self.on_gpu(on_gpu)) is not None
        ):
            return gpu_output
        self.used.add("cpu")
        return on_cpu(call, points)
