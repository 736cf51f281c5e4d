"""Several records of one plant, which make an axis."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ilcsweep._common.errors import SweepError, counted
from ilcsweep._problem.tables.axes import read_axes
from ilcsweep._problem.tables.plant import DATA_KEYS, RECORD_AXIS


def with_record_axes(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the tables with each list of files keyed by the values of its axis, which is added if
    the sweep does not have it."""
    tables = dict(tables)
    for key in ("plant", "model"):
        table, axes = tables.get(key), tables.get("axes", {})
        if not (isinstance(table, Mapping) and isinstance(axes, Mapping)):
            continue
        for form in DATA_KEYS & set(table):
            files, name = table[form], table.get("record_axis", RECORD_AXIS)
            is_listed = isinstance(files, list | tuple) and isinstance(name, str)
            if not (
                is_listed and files and all(isinstance(entry, str | os.PathLike) for entry in files)
            ):
                continue
            tables["axes"] = axes = {**axes, name: axes.get(name, list(range(len(files))))}
            values = read_axes({name: axes[name]}, ())[name].tolist()
            if len(set(values)) != len(files) or len(values) != len(files):
                raise SweepError(
                    f"{key}.{form} has {counted(len(files), 'file')}, so axes.{name} needs as many "
                    "different values, one for each."
                )
            tables[key] = {**table, form: dict(zip(values, files, strict=True))}
    return tables
