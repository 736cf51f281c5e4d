"""The dicts that the public functions return, which a notebook shows in words."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from typing import Any

_LONGEST = 300  # characters of a value


def folded(lead: Sequence[str], rest: str, label: str) -> str:
    """Return lines of text, the first in bold, over some HTML that unfolds."""
    first, *others = map(html.escape, lead)
    lines = "<br>".join([f"<b>{first}</b>", *others])
    return f"<p>{lines}</p><details><summary>{label}</summary>{rest}</details>"


class Answer(dict[str, Any]):
    def __init__(self, facts: Mapping[str, Any], words: Sequence[str]) -> None:
        super().__init__(facts)
        self._words = words

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        """Save or copy it as a plain dict."""
        return dict, (dict(self),)

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{html.escape(key)}</th><td>{html.escape(repr(value)[:_LONGEST])}</td></tr>"
            for key, value in self.items()
        )
        # The classes keep Jupyter from reading dollar signs as mathematics.
        inner = folded(self._words, f"<table>{''.join(rows)}</table>", "keys")
        return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'
