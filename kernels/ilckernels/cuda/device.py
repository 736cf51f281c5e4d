"""Whether there is a GPU to use, and what it is. Importing this does not need CuPy."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import sys
from typing import NamedTuple


class Seat(NamedTuple):
    """This process is number `place` of the `among` that share the machine's devices."""

    place: int = 0
    among: int = 1


seat = Seat()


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
    """What keeps the CUDA back end from running here, with the remedy; empty if nothing does."""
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
        cupy.RawKernel('extern "C" __global__ void nothing() {}', "nothing").compile()
    except Exception as error:  # a missing library, an unsupported or busy device, and more
        return f"CuPy cannot compile for the device ({error}). Install the extra cuda12 or cuda13"
    return ""


def devices() -> list[str]:
    """A line for each device."""
    import cupy

    lines = []
    for index in range(cupy.cuda.runtime.getDeviceCount()):
        facts = cupy.cuda.runtime.getDeviceProperties(index)
        lines.append(
            f"{facts['name'].decode()}, sm_{facts['major']}{facts['minor']}, "
            f"{facts['totalGlobalMem'] / 1e9:.0f} GB"
        )
    return lines
