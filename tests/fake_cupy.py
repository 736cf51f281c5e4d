"""A stand-in for the few CuPy calls that the CUDA back end makes. It builds the kernels with g++.

It is strict where a device would be silently wrong: about argument types, host arrays, memory that
was never written, writes out of bounds, and memory that is not there.
"""

import contextlib
import ctypes
import hashlib
import os
import subprocess
import tempfile
import time
import types
import weakref
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("host.h")
GUARD = 4096
FRESH = {"total": 1 << 30, "converges": True, "local": 0, "devices": 1, "device": None}
#: Kilohertz, multiprocessors, whether there is a watchdog, and float32's speed over float64's.
A100, DESKTOP = {13: 1_410_000, 16: 108, 17: 0, 87: 2}, {13: 1_700_000, 16: 28, 17: 1, 87: 64}
FRESH |= {"attributes": A100, "spoilt": {}, "is_dead": False}
state = types.SimpleNamespace(used=0, launches=[], compiled=[], linalg="ignore", **FRESH)


class ndarray(np.ndarray):
    guards = ()

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        """As in CuPy, an array of the host cannot take part."""
        assert not any(type(x) is np.ndarray and x.ndim for x in inputs), "not on the device"

        def plain(x):
            return x.view(np.ndarray) if isinstance(x, ndarray) else x

        if "out" in options:
            options["out"] = tuple(map(plain, options["out"]))
        result = getattr(ufunc, method)(*map(plain, inputs), **options)
        return result.view(ndarray) if isinstance(result, np.ndarray) else result


def empty(shape, dtype=float):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if state.used + size > state.total:
        raise MemoryError("out of device memory")
    raw = np.full(size + 2 * GUARD, 0xFF, np.uint8)  # all NaN
    array = raw[GUARD : GUARD + size].view(dtype).reshape(shape).view(ndarray)
    array.guards = raw[:GUARD], raw[GUARD + size :]
    state.used += size
    weakref.finalize(array, lambda: setattr(state, "used", state.used - size))
    return array


def zeros(shape, dtype=float):
    array = empty(shape, dtype)
    array[...] = 0
    return array


def asarray(a):
    array = empty(a.shape, a.dtype)
    array[...] = a
    return array


def asnumpy(a):
    assert isinstance(a, ndarray), "not on the device"
    return np.array(a)


def eye(N):
    return asarray(np.eye(N))


def isfinite(x):
    return np.isfinite(x)


def where(condition, x=None, y=None):
    return asarray(np.where(condition, x, y))


def log10(x):
    return asarray(np.log10(x))


def concatenate(tup, axis=0):
    assert all(isinstance(a, ndarray) for a in tup), "not on the device"
    return asarray(np.concatenate(tup, axis))


def eigvalsh(a):
    assert isinstance(a, ndarray), "not on the device"
    state.launches.append(("eigvalsh", len(a) if a.ndim > 2 else 1, f"{a.ndim} dimensions"))
    if not state.converges and state.linalg == "raise":
        raise np.linalg.LinAlgError("the solver did not converge")
    values = asarray(np.linalg.eigvalsh(np.array(a)) * state.converges)
    state.spoilt.get("eigvalsh", len)(values)
    return values


@contextlib.contextmanager
def errstate(*, linalg=None):
    before, state.linalg = state.linalg, linalg
    try:
        yield
    finally:
        state.linalg = before


class RawKernel:
    @property
    def local_size_bytes(self):
        return state.local

    def __init__(self, code, name, options=()):
        self.code, self.name, self.options, self.library = code, name, options, None

    def compile(self):
        if state.is_dead:
            raise RuntimeError("cudaErrorUnknown")
        state.compiled.append(self.code)
        text = f"{HEADER.read_text()}\n{self.code}\nEXPORT({self.name})\n"
        folder = Path(__file__).with_name("__pycache__")
        folder.mkdir(exist_ok=True)
        target = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:20]}.so"
        if not target.exists():
            handle, draft = tempfile.mkstemp(dir=folder)
            os.close(handle)
            command = [
                "g++",
                "-x",
                "c++",
                *self.options,
                "-O0" if len(text) > 100_000 else "-O1",
                "-shared",
                "-fPIC",
                "-o",
                draft,
                "-",
            ]
            built = subprocess.run(command, input=text, text=True, capture_output=True)
            assert built.returncode == 0, built.stderr
            os.replace(draft, target)
        self.library = ctypes.CDLL(str(target))
        self.library.host_signature.restype = ctypes.c_char_p

    def __call__(self, grid, block, args):
        if self.library is None:
            self.compile()
        assert 0 < grid[0] < 2**31 and 0 < block[0] <= 1024
        spelt, cells = [], []
        for arg in args:
            if not isinstance(arg, ndarray | np.generic):
                raise TypeError(f"{type(arg)} is neither a device array nor a NumPy scalar")
            pointer = isinstance(arg, ndarray)
            assert not pointer or arg.flags.c_contiguous
            spelt.append(arg.dtype.str[1:] + "*" * pointer)
            cells.append(np.array(arg.ctypes.data, np.uint64) if pointer else np.array(arg))
        if spelt != (wanted := self.library.host_signature().decode().split()):
            raise TypeError(f"{self.name} takes {wanted}, and was given {spelt}")
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        self.library.host_launch(grid[0], block[0], pointers)
        guards = [guard for arg in args for guard in getattr(arg, "guards", ())]
        assert all((guard == 0xFF).all() for guard in guards), f"{self.name} wrote out of bounds"
        state.spoilt.get(self.name, len)(args[-1])
        state.launches.append((self.name, grid[0] * block[0], self.code))


@contextlib.contextmanager
def Device(device=None):
    assert 0 <= device < state.devices
    state.device = device
    yield


class Event:
    def __init__(self, block=False):
        self.synchronize = lambda: None

    def record(self):
        self.time = time.perf_counter()


class Stream(contextlib.nullcontext):
    def __init__(self, null=False, non_blocking=False):
        super().__init__()


class MemoryPool:
    def free_bytes(self):
        return 0


def get_default_memory_pool():
    return MemoryPool()


__version__ = "14.0.0"
linalg = types.SimpleNamespace(eigvalsh=eigvalsh)
cuda = types.SimpleNamespace(
    MemoryPool=MemoryPool,
    Device=Device,
    Event=Event,
    Stream=Stream,
    get_elapsed_time=lambda start_event, end_event: 1e3 * (end_event.time - start_event.time),
    nvrtc=types.SimpleNamespace(getVersion=lambda: (12, 9)),
    runtime=types.SimpleNamespace(
        memGetInfo=lambda: (state.total - state.used, state.total),
        deviceGetAttribute=lambda attrib, device: state.attributes[attrib],
        getDeviceCount=lambda: state.devices,
        getDeviceProperties=lambda device: {
            "name": b"host", "major": 0, "minor": 0, "totalGlobalMem": state.total,
        },
    ),
)  # fmt: skip
