"""Whether there is a GPU to use, and what it is. Importing this does not need CuPy."""

from __future__ import annotations

import functools
import warnings


@functools.cache
def obstacle() -> str:
    """What keeps the CUDA back end from running here, with the remedy; empty if nothing does."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # CuPy warns of a missing toolkit; we say so below
            import cupy
    except ImportError:
        return (
            "CuPy is not installed. Install ilcsweep's extra cuda12 or cuda13, to suit the driver"
        )
    try:
        if not cupy.cuda.runtime.getDeviceCount():
            return "there is no CUDA device. Check nvidia-smi and CUDA_VISIBLE_DEVICES"
    except RuntimeError as error:
        if "NoDevice" in str(error):
            return "there is no CUDA device. Check nvidia-smi and CUDA_VISIBLE_DEVICES"
        return f"no working NVIDIA driver was found ({error}). Install or update the driver"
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
