"""Compiling CUDA source, and launching it within the device's memory and patience."""

from __future__ import annotations

import contextlib
import functools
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

MOST_THREADS = 1 << 30  # counts are 32-bit in the kernels


@contextlib.contextmanager
def on_device() -> Iterator[None]:
    """Use this process's device, on this thread's own stream, so that the launches of several
    threads run side by side."""
    try:
        with cupy.cuda.Device(device.own_device()), cupy.cuda.Stream.ptds:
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


def batches(count: int, bytes_each: float, max_size: int = MOST_THREADS) -> Iterator[slice]:
    """Cut a batch into parts of a batch, of at most `max_size`, that each fit in half of this
    thread's share of the device's free memory."""
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    if bytes_each > free:
        raise MemoryError(
            f"one point needs {bytes_each:,.0f} bytes on the GPU, and {free:,} are free"
        )
    size = max(min(int(free / 2 / device.card().sharers / bytes_each), max_size), 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def _packed(call: Call, points: int) -> tuple[Array, Array, Array]:
    """Return all the tables' numbers, each table as (entry, row), so that neighbouring threads read
    neighbouring addresses.

    Then for each table its start, its number of rows, and which of the indices it uses; and those
    indices, (index, point).
    """
    flat = [table.flat() for table in call.tables]
    numbers, start = np.empty(sum(values.size for values in flat) + 1), 0
    layout, indices = [], dict[tuple[int, bool], Array]()
    for table, values in zip(call.tables, flat, strict=True):
        numbers[start : start + values.size].reshape(values.shape[::-1])[:] = values.T
        if (key := (id(table.index), len(values) > 1)) not in indices:
            indices[key] = table.rows_for(points)
        layout += [start, len(values), list(indices).index(key)]
        start += values.size
    return (
        numbers,
        np.array(layout, np.int64),
        np.array([*indices.values()], np.int32).reshape(-1, points),
    )


def run(call: Call, points: int, outputs: int, max_threads: int) -> Array:
    """Return the program's output, (outputs, points), from launches of at most `max_threads`
    threads."""
    need, parts_done = needs(call.program, call.counts), []
    numbers, layout, indices = _packed(call, points)
    if dump.is_wanted():
        dump.write(call.program, cu=source(call.program))
    with on_device():
        kernel = compiled(call.program.name, source(call.program))
        counts, offsets = (
            np.array(integers, np.int64) for integers in (call.counts, need.heap_offsets)
        )
        fixed = [cupy.asarray(array) for array in (counts, offsets, numbers, layout)]
        each = 8 * (need.heap_rows + outputs + len(indices)) + kernel.local_size_bytes
        for part in batches(points, each, min(max_threads, MOST_THREADS)):
            count = part.stop - part.start
            output = cupy.zeros((outputs, count))
            heap = cupy.zeros((need.heap_rows, count))
            part_indices = cupy.asarray(np.ascontiguousarray(indices[:, part]))
            arguments = np.int32(count), *fixed, part_indices, heap, output
            kernel((-(-count // device.BLOCK),), (device.BLOCK,), arguments)
            done = cupy.cuda.Event(block=True)  # so that this thread sleeps, and frees its core
            done.record()
            done.synchronize()
            parts_done.append(cupy.asnumpy(output))
            del output, heap, part_indices  # before the next part's are made
    return parts_done[0] if len(parts_done) == 1 else np.concatenate(parts_done, axis=1)
