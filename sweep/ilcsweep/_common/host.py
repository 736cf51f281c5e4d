"""What this machine has."""

from __future__ import annotations

import contextlib
import os
import platform
import re
from pathlib import Path

import psutil
from dask.system import cpu_count
from llvmlite import binding

from ilckernels.cuda import device

_VECTORS = (("avx512f", "AVX-512", 512), ("avx2", "AVX2", 256), ("avx", "AVX", 256))


def cores() -> int:
    return int(cpu_count())


def memory_limit() -> float:
    """Return the bytes that this process may use: the free memory, or any lower cap on it."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    if os.name == "posix":
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return min(limits)


def hardware(backend: str) -> str:
    if backend == "cuda":
        return device.devices()[0]
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    features = binding.get_host_cpu_features()
    kind, bits = next(((k, b) for flag, k, b in _VECTORS if features.get(flag)), ("baseline", 128))
    return f"{name}, {kind} vectors of {bits} bits ({bits // 64} doubles)"
