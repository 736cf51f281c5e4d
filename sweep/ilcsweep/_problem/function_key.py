"""The identity of a user's function: its code, and the values and the helpers that it refers to.

Comments, line numbers and file names do not count. Installed libraries count by name alone. A
pickle would not do, since it has all of those for some functions, and only the name for others.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_PLAIN = str | bytes | int | float | complex | None
_Parts = Iterator[tuple[str, Any]]


def _is_library(module_name: str | None) -> bool:
    name = module_name or "__main__"
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    is_ours = name.partition(".")[0] in ("ilcsweep", "ilckernels", *sys.builtin_module_names)
    return name != "__main__" and (is_ours or path.startswith(_LIBRARIES))


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of some code, and of any functions that are defined in it."""
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)
        else:
            yield instruction


def _of_function(function: FunctionType) -> _Parts:
    code, steps = function.__code__, list(_instructions(function.__code__))
    yield "code", [(step.opname, step.argval) for step in steps if step.opname != "NOP"]
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    outer = {name: function.__globals__.get(name) for name in _names(steps, "LOAD_GLOBAL")}
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    for name, value in (outer | {name: cell.cell_contents for name, cell in cells}).items():
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            used = _names(steps, "LOAD_ATTR", "LOAD_METHOD")
            value = {key: vars(value).get(key) for key in used}
        yield f"<{name}>", value


def _names(steps: list[dis.Instruction], *operations: str) -> list[str]:
    return sorted({step.argval for step in steps if step.opname in operations})


def _parts(value: Any) -> _Parts | None:
    """Return what a value is made of, by name, or None if it is not looked into."""
    if isinstance(value, functools.partial):
        return iter({"of": value.func, "args": value.args, "keywords": value.keywords}.items())
    if isinstance(value, MethodType):
        return iter({"method": value.__func__, "self": value.__self__}.items())
    if callable(value) and hasattr(value, "__wrapped__") and _is_library(type(value).__module__):
        own = _of_function(value) if isinstance(value, FunctionType) else ()
        return iter([("wrapped", value.__wrapped__), *own])
    if isinstance(value, FunctionType | type):
        if _is_library(value.__module__):
            return None
        if isinstance(value, FunctionType):
            return _of_function(value)
        members = {k: v for base in value.__mro__[-2::-1] for k, v in vars(base).items()}
        return ((k, v) for k, v in members.items() if not k.startswith("__") or k == "__call__")
    if isinstance(value, property | staticmethod | classmethod):
        return iter([("function", getattr(value, "fget", None) or value.__func__)])  # type: ignore[union-attr]
    if hasattr(value, "__dict__") and not _is_library(type(value).__module__):
        return iter([("class", type(value)), *vars(value).items()])
    return None


def _spelling(value: Any, inside: tuple[int, ...]) -> str:
    if isinstance(value, _PLAIN):
        return repr(value)
    if id(value) in inside:
        return "itself"
    if (parts := _parts(value)) is not None:
        value, inside = dict(parts), (*inside, id(value))
    spell = functools.partial(_spelling, inside=(*inside, id(value)))
    if isinstance(value, Mapping):
        return str([(spell(key), spell(entry)) for key, entry in value.items()])
    if isinstance(value, list | tuple):
        return digest_of(enumerate(map(spell, value)))
    if isinstance(value, set | frozenset):
        return digest_of(map(spell, value))
    if isinstance(value, ModuleType):
        return value.__name__
    try:
        return hashlib.sha256(pickle.dumps(value, 5)).hexdigest()
    except Exception:  # such as a lock or an open file, which holds no number that matters
        return type(value).__qualname__


def ingredients(function: Any) -> dict[str, str]:
    """Return a text for each thing that a function is made of, which changes when that does."""
    parts = _parts(function) or [("function", function)]
    return {name: _spelling(part, (id(function),)) for name, part in parts}


def digest_of(entries: Iterable[Any]) -> str:
    """Return a short hash of some entries, whatever their order."""
    return hashlib.sha256(str(sorted(entries)).encode()).hexdigest()[:16]
