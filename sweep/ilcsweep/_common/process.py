"""Settings for a process that is all ours: the command's, or a local worker's."""

import contextlib
import ctypes
import gc
import os
import sys

from ilckernels.cuda.device import shun_idle_cupy

_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3


def take_over() -> None:
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # tiles are what runs in parallel
    shun_idle_cupy()
    gc.set_threshold(100_000)  # collecting while the libraries load takes a tenth of a small run
    if sys.platform == "linux":
        # Reuse one tile's memory for the next. Fresh pages cost a sixth of the z-domain test.
        with contextlib.suppress(AttributeError):
            tune = ctypes.CDLL(None).mallopt
            for key, size in ((_M_TRIM_THRESHOLD, 128), (_M_TOP_PAD, 64), (_M_MMAP_THRESHOLD, 32)):
                tune(key, size << 20)


def shun(module: str) -> None:
    """Hide Dask, or its arrays, from xarray in a command that does without them.

    xarray imports dask.array to ask whether an array is one of Dask's, which takes a third of the
    time of `tune`.
    """
    sys.modules.setdefault(module, None)  # type: ignore[arg-type]
