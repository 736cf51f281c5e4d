"""Compiling CUDA source, and launching it within the device's memory and patience."""

from __future__ import annotations

import contextlib
import queue
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cupy
import cupyx
import numpy as np

from ilckernels import cache, clock
from ilckernels.arrays import Array
from ilckernels.cuda import device, record
from ilckernels.cuda.writer import source
from ilckernels.tracing import dump
from ilckernels.tracing.arguments import Call
from ilckernels.tracing.needs import needs

__all__ = ["batches", "compiled", "cupy", "cupyx", "launches", "on_device", "run"]

MOST_THREADS = 1 << 30  # counts are 32-bit in the kernels


#: The streams of this process that no thread is using. None stands for one that is not yet made.
_idle_streams: queue.LifoQueue[Any] = queue.LifoQueue()
for _ in range(device.STREAMS):
    _idle_streams.put(None)
_locks: dict[str, threading.Lock] = {}
#: The kernels that have been compiled, by their source.
kernels: dict[str, Any] = {}


@contextlib.contextmanager
def on_device() -> Iterator[None]:
    """Use this process's device, on a stream that no other thread is using."""
    stream = _idle_streams.get()
    try:
        with cupy.cuda.Device(device.own_device()):
            stream = cupy.cuda.Stream(non_blocking=True) if stream is None else stream
            with stream:
                yield
    except RuntimeError as error:  # the driver's own shortage, as in making a context
        if "out of memory" in str(error):
            raise MemoryError(str(error)) from None
        raise
    finally:
        _idle_streams.put(stream)


def compiled(name: str, text: str) -> Any:
    """Return a kernel. Of the threads and processes that need it, one compiles it, and the others
    wait and then find it in CuPy's cache."""
    if text not in kernels:
        with clock.compiling(), _locks.setdefault(text, threading.Lock()):
            if text not in kernels:
                common = Path(__file__).with_name("common.cu").read_text("utf-8")
                kernel = cupy.RawKernel(common + text, name, options=("--std=c++17",))
                with cache.one_at_a_time(common + text) as is_new:
                    if is_new:
                        clock.announce_compile(is_kept=True)
                    kernel.compile()
                kernels[text] = kernel
    return kernels[text]


def batches(count: int, bytes_each: float, max_size: int = MOST_THREADS) -> Iterator[slice]:
    """Cut a batch into parts of a batch, of at most `max_size`, that each fit in half of this
    stream's share of the device's free memory."""
    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    if bytes_each > free:
        raise MemoryError(
            f"one point needs {bytes_each:,.0f} bytes on the GPU, and {free:,} are free"
        )
    size = max(min(int(free / 2 / device.card().streams / bytes_each), max_size), 1)
    size = -(-count // -(-count // size))  # no sliver at the end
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


def launches(call: Call, points: int, outputs: int) -> Iterator[Any]:
    """Run a program in as many launches as it takes, and yield the output of each, (outputs,
    points), on the device. Call it within `on_device`."""
    need = needs(call.program, call.counts)
    numbers, layout, indices = _packed(call, points)
    if dump.is_wanted():
        dump.write(call.program, cu=source(call.program))
    kernel = compiled(call.program.name, source(call.program))
    counts, offsets = (np.array(whole, np.int64) for whole in (call.counts, need.heap_offsets))
    fixed = [cupy.asarray(array) for array in (counts, offsets, numbers, layout)]
    each = 8 * (need.heap_rows + outputs + len(indices)) + kernel.local_size_bytes
    most_threads = max(device.card().most_threads(need.operations), device.BLOCK)
    for part in batches(points, each, min(most_threads, MOST_THREADS)):
        count = part.stop - part.start
        output = cupy.zeros((outputs, count))
        heap = cupy.zeros((need.heap_rows, count))
        part_indices = cupy.asarray(np.ascontiguousarray(indices[:, part]))
        arguments = np.int32(count), *fixed, part_indices, heap, output
        begun, done = (cupy.cuda.Event(block=True) for _ in range(2))  # a thread that waits sleeps
        begun.record()
        kernel((-(-count // device.BLOCK),), (device.BLOCK,), arguments)
        done.record()
        done.synchronize()
        seconds = 1e-3 * cupy.cuda.get_elapsed_time(begun, done)
        record.note(record.Launch(call.program.name, count, count * need.operations, seconds))
        del heap, part_indices, arguments  # before the next part's are made
        yield output
        del output


def run(call: Call, points: int, outputs: int) -> Array:
    """Return the program's output, (outputs, points)."""
    with on_device():
        parts = list(map(cupy.asnumpy, launches(call, points, outputs)))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
