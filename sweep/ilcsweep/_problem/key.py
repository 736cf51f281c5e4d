"""The identity of a value, derived from its fields so that none can be left out."""

from __future__ import annotations

from dataclasses import MISSING, field, fields, is_dataclass
from typing import Any, NamedTuple

from ilcsweep._problem.expressions.parser import Expression


def derived(default: Any = MISSING) -> Any:
    """Declare a field that follows from the others and from the axes, and so is in no key."""
    return field(default=default, compare=False, kw_only=True)


class Key(NamedTuple):
    """A dataclass's name, and its fields in order. A field that has its default is None, so that
    adding one to a class leaves the keys of the sweeps that do not use it as they were."""

    kind: str
    fields: dict[str, Any]


def key_of(value: Any) -> Any:
    """Return a value with each dataclass in it replaced by its `Key`."""
    if isinstance(value, list):
        return [key_of(entry) for entry in value]
    if isinstance(value, Expression) or not is_dataclass(value):
        return value
    entries = {}
    for declared in filter(lambda declared: declared.compare, fields(value)):
        entry = getattr(value, declared.name)
        is_default = declared.default is not MISSING and entry == declared.default
        entries[declared.name] = None if is_default else key_of(entry)
    return Key(type(value).__name__, entries)
