"""Running a program on the CPU, a block of grid points at a time."""

from __future__ import annotations

import math

import numpy as np

from ilckernels.arrays import Array
from ilckernels.simd import jit
from ilckernels.tracing.arguments import Call
from ilckernels.tracing.needs import needs

#: Points that run in step. One register's worth keeps most values in registers; a program that
#: mostly waits for its own last result does better with `WIDE`, which on AVX2 is two.
WIDE = 8
NATIVE = 8 if "+avx512f" in jit.FEATURES else 4
_CACHE_LINE = 8  # doubles


def _aligned(*shape: int) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + _CACHE_LINE)
    start = -(raw.ctypes.data // raw.itemsize) % _CACHE_LINE
    return raw[start : start + size].reshape(shape)


def run(call: Call, points: int, outputs: int, wide: bool) -> Array:
    """Run a program, and return its output as (outputs, points).

    frame.ll describes what the kernel is given.
    """
    width = WIDE if wide else NATIVE
    blocks, need = -(-points // width), needs(call.program, call.counts)
    output, heap = _aligned(blocks, outputs, width), _aligned(need.heap_rows, width)
    tables, alive = list[int](), []
    for table in call.tables:
        values, own_rows = table.flat(), table.rows_for(points)
        rows = np.full((1 + blocks) * width, own_rows[-1], np.int64)
        rows[:width], rows[width : width + points] = -1, own_rows
        length = 0 if table.is_shared else values.shape[1]
        in_lanes = _aligned(length, width)
        tables += [values.ctypes.data, length, rows.ctypes.data, in_lanes.ctypes.data]
        alive.append((values, rows, in_lanes))
    arrays = [heap.ctypes.data + offset * width * heap.itemsize for offset in need.heap_offsets]
    lists = [np.array(numbers, np.int64) for numbers in (call.counts, arrays, tables)]
    addresses = (array.ctypes.data for array in (output, *lists))
    jit.kernel(call.program, width)(blocks, outputs, len(call.tables), *addresses)
    return output.transpose(0, 2, 1).reshape(-1, outputs)[:points].T
