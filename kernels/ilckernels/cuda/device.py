"""Whether there is a GPU to use, and what it is. Importing this does not need CuPy."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import math
import os
import sys
from typing import NamedTuple


class Seat(NamedTuple):
    """This process is number `place` of the `among` that share the machine's devices."""

    place: int = 0
    among: int = 1


seat = Seat()
#: Why this process no longer uses its device.
faults: list[str] = []

BLOCK = 32  # threads: one warp, since none waits for another, and so the most blocks to spread
#: The streams of a process. A card has 8 queues, and one large launch fills it anyway.
STREAMS = 4
#: cudaDeviceAttr's numbers, which can be asked for without opening a context.
_KILOHERTZ = 13
_MULTIPROCESSORS = 16
_HAS_WATCHDOG = 17
_FLOAT32_OVER_FLOAT64 = 87
_CYCLES_FOR_A_THREAD = 5  # for each operation, since it waits for the last one's result
#: The float32 lanes that a multiprocessor is taken to have.
_FLOAT32_LANES = 64
#: It has at least this many for float64.
_FEWEST_LANES = 2
#: A kernel is taken to reach this share of the peak rate.
_EFFICIENCY = 0.5
#: The most seconds for a launch under a desktop's watchdog, which ends one after 2.
_LONGEST_WATCHED = 0.5
#: The most seconds for any other launch, since Ctrl-C waits for it.
_LONGEST = 10.0
#: The fixed cost of a launch.
_LAUNCH_SECONDS = 1e-3
#: The rate of copying, to the card or back.
_NUMBERS_A_SECOND = 3e8


class Card(NamedTuple):
    """Rough operations a second in float64, of a thread and of each multiprocessor; the longest
    launch in seconds; the cores of this machine that share it; and their streams in all."""

    thread_rate: float
    multiprocessor_rate: float
    multiprocessors: int
    longest: float
    sharers: int
    streams: int

    def _block_seconds(self, work: float) -> float:
        return work / min(self.thread_rate, self.multiprocessor_rate / BLOCK)

    def most_threads(self, work: float) -> int:
        """Return the most threads for one launch, or 0 if even one block would take too long."""
        if self._block_seconds(work) > self.longest:
            return 0
        rate = self.multiprocessor_rate * self.multiprocessors / self.streams
        return max(int(self.longest * rate / (work + 1) / BLOCK), 1) * BLOCK

    def seconds(self, work: float, points: int, numbers: int) -> float:
        """Estimate the time for a batch, while every core is launching as much."""
        rate = self.multiprocessor_rate * self.multiprocessors / self.sharers
        launches = math.ceil(points / self.most_threads(work))
        turns = launches * max(self.sharers / self.streams, 1)
        running = max(turns * self._block_seconds(work), points * work / rate)
        return _LAUNCH_SECONDS + running + numbers / _NUMBERS_A_SECOND


def own_device() -> int:
    import cupy

    return int(seat.place % cupy.cuda.runtime.getDeviceCount())


def card() -> Card:
    return _card(seat)


@functools.cache
def _card(seat: Seat) -> Card:
    import cupy

    def attribute(number: int) -> int:
        return int(cupy.cuda.runtime.deviceGetAttribute(number, own_device()))

    hertz = 1e3 * attribute(_KILOHERTZ)
    lanes = max(_FLOAT32_LANES / attribute(_FLOAT32_OVER_FLOAT64), _FEWEST_LANES)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    devices = min(seat.among, cupy.cuda.runtime.getDeviceCount())
    sharers = math.ceil(max(cores, seat.among) / devices)
    return Card(
        hertz / _CYCLES_FOR_A_THREAD,
        hertz * lanes * _EFFICIENCY,
        attribute(_MULTIPROCESSORS),
        _LONGEST_WATCHED if attribute(_HAS_WATCHDOG) else _LONGEST,
        sharers,
        min(sharers, STREAMS * math.ceil(seat.among / devices)),
    )


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def shun_idle_cupy() -> None:
    """Keep Zarr from importing a CuPy that has no driver. Only for a process that is all ours."""
    if not _has_driver() and obstacle():
        sys.modules.setdefault("cupy", None)  # type: ignore[arg-type]


@functools.cache
def obstacle() -> str:
    """Return what keeps the CUDA back end from running here, with the remedy; empty if nothing
    does."""
    if importlib.util.find_spec("cupy") is None:
        return (
            "CuPy is not installed. Install ilcsweep's extra cuda12 or cuda13, to suit the driver"
        )
    if not _has_driver():  # asked before importing CuPy, which takes seconds
        return "there is no NVIDIA driver. Install one"
    try:
        import cupy
    except ImportError as error:
        return f"CuPy cannot be imported ({error}). Install the extra cuda12 or cuda13 afresh"
    no_device = "there is no CUDA device. Check nvidia-smi and CUDA_VISIBLE_DEVICES"
    try:
        if not cupy.cuda.runtime.getDeviceCount():
            return no_device
    except RuntimeError as error:
        if "NoDevice" in str(error):
            return no_device
        return f"the NVIDIA driver does not work with this CuPy ({error}). Install a newer one"
    try:
        cupy.cuda.nvrtc.getVersion()  # not a kernel, which would open a context on device 0
    except Exception as error:  # its library is missing, in one of several ways
        return f"CuPy cannot compile for the device ({error}). Install the extra cuda12 or cuda13"
    return ""


def devices() -> list[str]:
    """Return a line for each device."""
    import cupy

    lines = []
    for index in range(cupy.cuda.runtime.getDeviceCount()):
        facts = cupy.cuda.runtime.getDeviceProperties(index)
        lines.append(
            f"{facts['name'].decode()}, sm_{facts['major']}{facts['minor']}, "
            f"{facts['totalGlobalMem'] / 1e9:.0f} GB"
        )
    return lines
