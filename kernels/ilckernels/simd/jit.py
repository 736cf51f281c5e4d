"""Numba's options, and the disk cache of compiled kernels."""

from __future__ import annotations

import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding
from numba.core import event

from ilckernels import clock
from ilckernels.sources import source_hash

# No `parallel`: the callers bring the threads. Of fastmath only `contract` (fused multiply-add),
# since the other flags break the tests for NaN and infinity.
# Kernels allocate nothing, so they can do without reference counting (`_nrt`).
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_INNER = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_compiling = threading.Lock()

Function = Callable[..., Any]


def inner(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(**_INNER)(function)


@functools.cache
def _build() -> str:
    return source_hash(Path(__file__).parents[1]) + binding.get_host_cpu_name() + numba.__version__


class _Miss(event.Listener):
    """Numba tells of compiling only when its cache has failed."""

    def on_start(self, news: object) -> None:
        clock.announce_compile()

    def on_end(self, news: object) -> None:
        pass


class kernel:
    """A function that Python calls, compiled once for each set of argument types.

    Each version is cached under a name of its own that covers all the sources. Numba's own index
    misses edits in other files, and mixes versions up when two processes add to it at once.
    """

    def __init__(self, function: Any) -> None:
        self.function = function
        self.versions: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *args: Any) -> Any:
        signature = tuple(map(numba.typeof, args))
        if signature not in self.versions:
            with clock.compiling(), _compiling, event.install_listener("numba:compile", _Miss()):
                if signature not in self.versions:
                    self.versions[signature] = self._compile(signature)
        return self.versions[signature](*args)

    def _compile(self, signature: tuple[Any, ...]) -> Any:
        source = self.function
        copy = FunctionType(source.__code__, source.__globals__, source.__name__)
        key = hashlib.sha256(f"{_build()}{signature}".encode()).hexdigest()[:16]
        copy.__qualname__ = f"{source.__name__}_{key}"
        try:
            return _cached(copy, signature)
        except (RuntimeError, OSError):  # no folder can be written, or the disk is full
            return numba.njit(signature, **OPTIONS)(copy)


def _cached(function: Function, signature: tuple[Any, ...]) -> Any:
    compiled = numba.njit(cache=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    try:
        compiled.compile(signature)
    except Exception:  # unpickling a file that a power failure has cut can raise anything
        compiled.recompile()  # which empties the cache's index
        compiled.compile(signature)
    compiled.disable_compile()
    return compiled
