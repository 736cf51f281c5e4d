"""Compiling the .cu sources for a loop's structure, and launching them within the free memory."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import cupy
import numpy as np

from ilckernels.batches import Array

_BLOCK = 128
MOST_THREADS = 1 << 30  # counts are 32-bit in the kernels
#: Held while a batch is sized and run, so that two threads do not both claim the free memory.
device = threading.Lock()


@functools.cache
def _compiled(name: str, files: tuple[str, ...], macros: tuple[tuple[str, float], ...]) -> Any:
    lines = [f"#define {key} ({int(v) if isinstance(v, bool) else v!r})" for key, v in macros]
    parts = [
        next(Path(__file__).parents[1].rglob(f"{file}.cu")).read_text("utf-8")
        for file in ("common", *files)
    ]
    return cupy.RawKernel("\n".join(lines + parts), name, options=("--std=c++17",))


def launch(
    name: str, files: Sequence[str], macros: Mapping[str, float], threads: int, *args: Any
) -> None:
    """Run `threads` threads of a kernel. Python's int is a C int here, and its float a double."""
    if threads:
        typed = [
            np.int32(a) if isinstance(a, int) else np.float64(a) if isinstance(a, float) else a
            for a in args
        ]
        kernel = _compiled(name, tuple(files), tuple(macros.items()))
        kernel((-(-threads // _BLOCK),), (_BLOCK,), tuple(typed))


def rows(values: Array, kind: Any) -> Any:
    """(batch, rows) on the host as contiguous (rows, batch) on the device."""
    return cupy.asarray(np.ascontiguousarray(values.T, kind))


def batches(count: int, bytes_each: float, most: int = MOST_THREADS) -> Iterator[slice]:
    """Parts of a batch, of at most `most`, that each fit in half of the device's free memory."""
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    if bytes_each > free:
        raise MemoryError(
            f"one point needs {bytes_each:,.0f} bytes on the GPU, and {free:,} are free"
        )
    size = max(min(int(free / 2 / bytes_each), most), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
