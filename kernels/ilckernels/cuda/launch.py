"""Compiling CUDA source, and launching it within the device's memory and patience."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cupy
import cupyx
import numpy as np

from ilckernels import clock
from ilckernels.arrays import Array
from ilckernels.cuda import device
from ilckernels.cuda.writer import source
from ilckernels.tracing import dump
from ilckernels.tracing.arguments import Call
from ilckernels.tracing.needs import needs

__all__ = ["batches", "compiled", "cupy", "cupyx", "on_device", "run"]

_BLOCK = 128
MOST_THREADS = 1 << 30  # counts are 32-bit in the kernels
_lock = threading.Lock()


@contextlib.contextmanager
def on_device() -> Iterator[None]:
    """Use this process's device, one thread at a time: two must not both claim its free memory."""
    try:
        with _lock, cupy.cuda.Device(device.seat.place % cupy.cuda.runtime.getDeviceCount()):
            yield
    except RuntimeError as error:  # the driver's own shortage, as in making a context
        if "out of memory" in str(error):
            raise MemoryError(str(error)) from None
        raise


@functools.cache
def compiled(name: str, text: str) -> Any:
    common = Path(__file__).with_name("common.cu").read_text("utf-8")
    with clock.compiling():
        kernel = cupy.RawKernel(common + text, name, options=("--std=c++17",))
        kernel.compile()
    return kernel


def batches(count: int, bytes_each: float, most: int = MOST_THREADS) -> Iterator[slice]:
    """Parts of a batch, of at most `most`, that each fit in half of this process's share of the
    device's free memory."""
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    if bytes_each > free:
        raise MemoryError(
            f"one point needs {bytes_each:,.0f} bytes on the GPU, and {free:,} are free"
        )
    sharers = math.ceil(device.seat.among / cupy.cuda.runtime.getDeviceCount())
    size = max(min(int(free / 2 / sharers / bytes_each), most), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def run(call: Call, points: int, outputs: int, most: int) -> Array:
    """The program's output, (outputs, points), from launches of at most `most` threads."""
    need, result = needs(call.program, call.counts), np.empty((outputs, points))
    flat = [table.flat() for table in call.tables]
    starts, offset = np.empty((len(flat), points), np.int64), 0
    for start, table, values in zip(starts, call.tables, flat, strict=True):
        start[:] = offset + table.rows_for(points) * values.shape[1]
        offset += values.size
    if dump.is_wanted():
        dump.write(call.program, cu=source(call.program))
    with on_device():
        kernel = compiled(call.program.name, source(call.program))
        fixed = [cupy.asarray(np.array(one, np.int64)) for one in (call.counts, need.heap_offsets)]
        tables = cupy.asarray(np.concatenate([np.zeros(0), *map(np.ravel, flat)]))
        each = 8 * (need.heap_rows + outputs + len(flat)) + kernel.local_size_bytes
        for part in batches(points, each, min(most, MOST_THREADS)):
            count = part.stop - part.start
            output = cupy.zeros((outputs, count))
            heap = cupy.zeros((need.heap_rows, count))
            own = cupy.asarray(np.ascontiguousarray(starts[:, part]))
            arguments = np.int32(count), *fixed, tables, own, heap, output
            kernel((-(-count // _BLOCK),), (_BLOCK,), arguments)
            result[:, part] = cupy.asnumpy(output)
            del output, heap, own  # before the next part's are made
    return result
