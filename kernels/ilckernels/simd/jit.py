"""From a program to machine code: Numba compiles it, and the cache keeps it."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from typing import Any

from llvmlite import binding

from ilckernels import cache, clock
from ilckernels.simd import writer
from ilckernels.tracing import dump
from ilckernels.tracing.arguments import Program

FEATURES = binding.get_host_cpu_features().flatten()
#: All that decides the machine code, beside the program: Numba's settings too.
_SETTINGS = [
    os.getenv(f"NUMBA_{name}") for name in ("OPT", "CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")
]
_TARGET = f"{binding.llvm_version_info} {binding.get_host_cpu_name()} {FEATURES} {_SETTINGS}"
#: Calling through ctypes releases the GIL.
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 4)

_lock = threading.Lock()
_kernels: dict[tuple[Program, int], Callable[..., None]] = {}
_engines: list[Any] = []  # which own the kernels' code


@functools.cache
def _code_generator() -> Any:
    from numba.core.codegen import JITCPUCodegen  # which a run from the cache does without

    return JITCPUCodegen("ilckernels")


def compiled(text: str) -> Any:
    """Compile a module of LLVM's IR into a library of Numba's."""
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        library = _code_generator().create_library("kernel")
        library.enable_object_caching()
        module = binding.parse_assembly(text)
        module.verify()
        module.triple = binding.get_process_triple()
        library.add_llvm_module(module)
        library.finalize()
    return library


def _loaded(machine_code: bytes) -> Callable[..., None]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target)
    engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    _engines.append(engine)
    return _SIGNATURE(engine.get_function_address("kernel"))


def _build(program: Program, width: int) -> Callable[..., None]:
    def machine_code(is_kept: bool) -> bytes:
        clock.announce_compile(is_kept)
        return compiled(text).serialize_using_object_code()[2][0]

    text = writer.source(program, width)
    if dump.is_wanted():
        dump.write(program, ll=text, s=compiled(text).get_asm_str())
    return _loaded(cache.kept(_TARGET + text, machine_code))


def kernel(program: Program, width: int) -> Callable[..., None]:
    key = program, width
    if (function := _kernels.get(key)) is None:
        with clock.compiling(), _lock:
            function = _kernels[key] = _kernels.get(key) or _build(*key)
    return function
