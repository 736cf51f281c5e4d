"""Solving for sigma along rows of gains from coarse to fine, each level guessed from the last."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ilckernels.arrays import Array

_STENCIL = 6
#: Values that later guesses lean on are found this much more closely, or they would spoil those.
_TIGHTER = 4
#: Of the change that the stencil's last point makes, the share that is a likely error.
_LIKELY_ERROR = 0.2
_LARGEST_GUESS = 1e100

#: (points, guesses, their relative spreads or inf, relative width) -> sigma, or NaN
Solve = Callable[[Array, Array, Array, float], Array]


def _interpolate(x: Array, y: Array, at: Array) -> tuple[Array, Array]:
    """Interpolate along the first axis by Neville's rule.

    Returns the value, and a guess at its relative error.
    """
    offsets, rough = x - at, y[0]
    for level in range(1, len(x)):
        rough = y[len(y) // 2]
        left, right = offsets[:-level], offsets[level:]
        y = (right * y[:-1] - left * y[1:]) / (right - left)
    return y[0], _LIKELY_ERROR * np.abs(rough / y[0] - 1)


def _guess(gains: Array, sigma: Array, known: Array, new: Array) -> tuple[Array, Array]:
    """Guess sigma at the columns `new`, with its spread.

    sqrt(sigma) is convex and piecewise smooth.
    """
    if not len(known):
        unknown = np.full(len(gains) * len(new), np.inf)
        return unknown, unknown
    first = np.clip(np.searchsorted(known, new) - _STENCIL // 2, 0, len(known) - _STENCIL)
    near = known[first + np.arange(_STENCIL)[:, None]]
    with np.errstate(all="ignore"):
        norm, spread = _interpolate(gains.T[near], np.sqrt(sigma.T[near]), gains.T[new])
        guess = norm.T.ravel() ** 2
    return guess, np.where((guess > 0) & (guess < _LARGEST_GUESS), spread.T.ravel(), np.inf)


def coarse_to_fine(gains: Array, solve: Solve, width: float, fewest: int) -> Array:
    """Return sigma for each point, in levels of at least the `fewest` points.

    Only the work depends on the guesses; `solve` proves each value.
    """
    count, order = gains.shape[1], np.argsort(gains, axis=1, kind="stable")
    points = order + count * np.arange(len(gains))[:, None]
    gains, sigma = gains.ravel()[points], np.empty(gains.size)
    stride = 1
    while count // (2 * stride) >= _STENCIL and gains.size // (2 * stride) >= fewest:
        stride *= 2
    known = np.zeros(0, int)
    new = np.union1d(np.arange(0, count, stride), [count - 1])
    while len(new):
        guess, spread = _guess(gains, sigma[points], known, new)
        alike = np.argsort(spread, kind="stable")  # a register takes as long as its worst lane
        index = points[:, new].ravel()[alike]
        own_width = width / _TIGHTER if stride > 2 else width
        sigma[index] = solve(index, guess[alike], spread[alike], own_width)
        known, stride = np.union1d(known, new), stride // 2
        new = np.setdiff1d(np.arange(0, count, max(stride, 1)), known)
    return sigma
