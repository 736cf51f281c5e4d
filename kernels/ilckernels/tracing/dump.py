"""Showing what the compilers make: ILCSWEEP_DUMP names a folder for it."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

from ilckernels.tracing.arguments import Program, trace


def is_wanted() -> bool:
    return bool(os.environ.get("ILCSWEEP_DUMP"))


def listing(program: Program) -> str:
    """Return the trace, with a line for each instruction."""
    lines, depth = [], 0
    for name, operation, operands in trace(program):
        depth -= operation.startswith("end ")
        lines.append(f"{'    ' * depth}{name} = {operation} {', '.join(map(str, operands))}")
        depth += operation in ("loop", "when")
    return "\n".join(map(str.rstrip, lines)) + "\n"


def write(program: Program, **texts: str) -> None:
    """Write out the program's trace, and each text with its keyword as the suffix."""
    folder, traced = Path(os.environ["ILCSWEEP_DUMP"]), listing(program)
    folder.mkdir(parents=True, exist_ok=True)
    stem = f"{program.name}-{hashlib.sha256(traced.encode()).hexdigest()[:8]}"
    for suffix, text in {"trace": traced, **texts}.items():
        (folder / f"{stem}.{suffix}").write_text(text, "utf-8")
