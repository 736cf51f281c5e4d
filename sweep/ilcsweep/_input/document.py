"""The sweep file as text."""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, shown
from ilcsweep._input.text import read_text

_LONGEST_LIST = 2000


def read_document(path: Path) -> tuple[str, dict[str, Any]]:
    """Return the text of a sweep file, and its tables."""
    text = read_text(path, limits.SWEEP_FILE_BYTES)
    # tomllib takes time and memory that grow with the square of a dotted key's length.
    if re.search(r"""(?m)^[ \t\[]*(?:[\w"' \t-]++\.){64}""", text):
        raise SweepError(f"{path} has a key nested over the limit of 64. Flatten it.")
    try:
        return text, tomllib.loads(text)
    except RecursionError:
        raise SweepError(f"{path} has lists or tables nested too deeply. Flatten them.") from None
    except ValueError as error:
        match = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(match[1]) - 1].strip() if match else ""
        hint = 'Put expressions and file names in straight quotes, as in gain = "A".'
        if "\\" in line:
            hint = "Write a path with /, or in single quotes."
        elif "\xa0" in line:
            hint = "It has a no-break space: type the spaces again."
        where = f" The line is {shown(line)}." if line else ""
        raise SweepError(f"{path} is not valid TOML: {str(error)[:200]}.{where} {hint}") from None


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entries(value))} }}"
    if hasattr(value, "__array__") and np.size(value) <= _LONGEST_LIST:
        value = np.asarray(value).tolist()
    if isinstance(value, str | complex | os.PathLike):
        return json.dumps(str(value), ensure_ascii=False)
    if not isinstance(value, Collection):
        return str(value).lower()
    if len(value) > _LONGEST_LIST or hasattr(value, "__array__"):
        return f'"an array of length {len(value)}"'
    return f"[{', '.join(map(_inline, value))}]"


def _entries(table: Mapping[Any, Any]) -> list[str]:
    bare = {key: re.fullmatch(r"[\w-]+", str(key), re.ASCII) for key in table}
    return [
        f"{key if bare[key] else _inline(str(key))} = {_inline(value)}"
        for key, value in table.items()
        if value is not None
    ]


def write_document(tables: Mapping[str, Any]) -> str:
    """Write the text of a sweep file that says what `tables` does, but for arrays too long to spell
    out.

    TOML libraries move inner tables to the end, which would change the order of the axes.
    """
    return "\n".join(
        "\n".join([f"[{name}]", *_entries(table), ""]) for name, table in tables.items()
    )
