"""Saving a figure as a picture."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib

PICTURES = (".png", ".svg", ".pdf")
_DPI = 150


def save(figure: Any, path: Path) -> None:
    """Save a figure. A PDF gets TrueType fonts, whose text can be edited, as journals ask."""
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=_DPI)
