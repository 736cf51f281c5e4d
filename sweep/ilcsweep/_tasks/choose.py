"""`tune`, for whatever it is given: maps are compared whole, and a sweep is searched."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ilcsweep._store.fingerprint import Traits, fingerprint
from ilcsweep._tasks.goal import Requirements
from ilcsweep._tasks.selection import open_maps
from ilcsweep._tasks.tune import tune


def is_maps(source: Any) -> bool:
    """Tell maps from a sweep, whose path is that of a .toml file."""
    if isinstance(source, str | os.PathLike):
        return os.path.splitext(source)[1].lower() != ".toml" or os.path.isdir(source)
    return isinstance(source, xr.Dataset)


def choose(
    source: Any, worst_over: Sequence[str], at: Mapping[str, Any], needs: Requirements,
    progress: bool,
) -> tuple[dict[str, Any], Mapping[str, str]]:  # fmt: skip
    """Return the choice, and the fingerprint of its sweep."""
    if is_maps(source):
        maps = open_maps(source)
        best, keys = tune(maps, worst_over, at, needs), maps.attrs.get("fingerprint", {})
    else:
        from ilcsweep._input.sweep import load_and_warn  # the engine takes a second to import
        from ilcsweep._tasks.search import search

        sweep = load_and_warn(source)
        best, keys = search(sweep, worst_over, at, needs, progress), fingerprint(sweep)
    return best | ({"full_gain_only": True} if Traits.of(keys).has_schedule else {}), keys
