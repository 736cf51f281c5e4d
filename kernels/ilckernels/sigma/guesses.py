"""Solving for sigma along rows of gains from coarse to fine, each level guessed from the last."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ilckernels.batches import Array
from ilckernels.windows import BRACKET

_STENCIL = 6
#: Values that later guesses lean on are found more closely, or their errors would spoil those.
_TIGHT = 1 + (BRACKET - 1) / 4

#: (flat indices, guesses, their relative spreads or inf, factor) -> bounds and pivot (3, indices)
Solver = Callable[[Array, Array, Array, float], Array]


def _interpolate(x: Array, y: Array, at: Array) -> tuple[Array, Array]:
    """Neville's rule along the first axis, and a guess at its relative error."""
    offsets, rough = x - at, y[0]
    for level in range(1, len(x)):
        rough = y[len(y) // 2]
        left, right = offsets[:-level], offsets[level:]
        y = (right * y[:-1] - left * y[1:]) / (right - left)
    return y[0], 0.2 * np.abs(rough / y[0] - 1)


def coarse_to_fine(gains: Array, solve: Solver, width: int) -> Array:
    """(3, gains.size). Only the work depends on the guesses; `solve` proves each bound."""
    count, order = gains.shape[1], np.argsort(gains, axis=1, kind="stable")
    flat = order + count * np.arange(len(gains))[:, None]
    gains, bounds, norms = gains.ravel()[flat], np.empty((3, gains.size)), np.empty(gains.shape)
    stride = 1
    while count // (2 * stride) >= _STENCIL and gains.size // (2 * stride) >= width:
        stride *= 2
    known, new = np.zeros(0, int), np.union1d(np.arange(0, count, stride), [count - 1])
    while len(new):
        factor = _TIGHT if stride > 2 else BRACKET
        guess = spread = np.full(flat[:, new].size, np.inf)
        if len(known):
            first = np.clip(np.searchsorted(known, new) - _STENCIL // 2, 0, len(known) - _STENCIL)
            near = known[first + np.arange(_STENCIL)[:, None]]
            with np.errstate(all="ignore"):
                norm, spread = _interpolate(gains.T[near], norms.T[near], gains.T[new])
                guess = norm.T.ravel() ** 2
            spread = np.maximum(spread.T.ravel(), 0.49 * (factor - 1))
            spread[~((guess > 0) & (guess < 1e100))] = np.inf
        alike = np.argsort(spread, kind="stable")  # a register takes as long as its worst lane
        index = flat[:, new].ravel()[alike]
        bounds[:, index] = solve(index, guess[alike], spread[alike], factor)
        norms[:, new] = np.sqrt(bounds[:2, flat[:, new]].mean(axis=0))
        known, stride = np.union1d(known, new), stride // 2
        new = np.setdiff1d(np.arange(0, count, max(stride, 1)), known)
    return bounds
