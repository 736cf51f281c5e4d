"""Panels for a loop with a factor whose poles are not known, found by halving until they fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array
from ilckernels.peaks import panels

#: A panel fits if its last Chebyshev coefficients are this small beside the largest value,
_FITS = 1e-12
#: or are below this and no longer fall on halving, and so are rounding.
_ROUNDING = 1e-9
_NARROWEST, _MOST_PANELS = 1e-13, 50_000


class Panels(NamedTuple):
    lefts: Array
    widths: Array  # half of each panel's

    def angles(self) -> Array:
        """theta, (panels, nodes)."""
        return self.lefts[:, None] + self.widths[:, None] * (1 + panels.POINTS)

    def nodes(self) -> Array:
        return np.exp(1j * self.angles())


def fitted(values: Callable[[Array], Array], degree: int, is_complex: bool) -> Panels:
    """Panels on which each row of `values(z)` is a polynomial, to rounding."""
    start = -np.pi if is_complex else 0.0
    count = int((np.pi - start) / 2 * (panels.PER_DEGREE * degree + panels.AT_LEAST)) + 1
    width = (np.pi - start) / count / 2
    todo = Panels(start + 2 * width * np.arange(count), np.full(count, width))
    done, scale, before = list[Panels](), np.zeros((1, 1)), np.full(count, np.inf)
    while len(todo.lefts):
        rows = values(todo.nodes().ravel()).reshape(-1, len(todo.lefts), panels.NODES)
        scale = np.fmax(scale, np.abs(rows).max(axis=(1, 2))[:, None])
        tails = np.abs(rows @ panels.TO_CHEBYSHEV[:, -2:]).max(axis=2)
        error = np.nan_to_num(tails / np.where(scale > 0, scale, 1)).max(axis=0)
        fits = (error <= _FITS) | ((error <= _ROUNDING) & (error > before / 8))
        fits |= (todo.widths < _NARROWEST) | (len(fits) > _MOST_PANELS)
        done.append(Panels(todo.lefts[fits], todo.widths[fits]))
        lefts, widths = todo.lefts[~fits], todo.widths[~fits]
        todo = Panels(np.concatenate([lefts, lefts + widths]), np.tile(widths / 2, 2))
        before = np.tile(error[~fits], 2)
    lefts, widths = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(lefts)
    return Panels(lefts[order], widths[order])
