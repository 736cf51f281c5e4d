"""Finding where a height crosses zero, along many lines at once.

A place passes where its height is at most 0. Heights may be flat, jump, or be infinite.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array

#: Gives the heights at some places, (count, dimensions).
Height = Callable[[Array], Array]
#: A height this near zero may be that of a plateau, which says nothing of where it ends.
_FLAT = 1e-11
#: Each step of the search for a bracket is so many times the one before.
_GROWTH = 4
#: A bracket is tried in at most so many places at once.
_MOST_PLACES = 31


class Brackets(NamedTuple):
    """Pairs of places, of which the `inner` passes and the `outer` fails, with their heights."""

    inner: Array
    outer: Array
    inner_height: Array
    outer_height: Array


@np.errstate(all="ignore")
def _next_share(x: Array, f: Array) -> Array:
    """Return how far to go from the newest point towards the other end of its bracket.

    The rows of `x` and `f` are the newest point, that other end, and the point that was dropped.
    As in Chandrupatla's method, the inverse parabola through them is used if it is monotonic.
    """
    xi, phi = (x[0] - x[1]) / (x[2] - x[1]), (f[0] - f[1]) / (f[2] - f[1])
    by_parabola = f[0] / (f[1] - f[0]) * f[2] / (f[1] - f[2])
    by_parabola += (x[2] - x[0]) / (x[1] - x[0]) * f[0] / (f[2] - f[0]) * f[1] / (f[2] - f[1])
    return np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), by_parabola, 0.5)


def _shares_to_try(guess: Array, least: Array, count: int) -> Array:
    """Return `count` rising shares for each bracket, of which the middle one is its `guess`.

    The others cut the bracket evenly where the guess is only its middle. Elsewhere they crowd round
    the guess, to close the bracket if that is good. None is within `least` of an end.
    """
    steps = np.arange(count) - count // 2
    crowded = np.sign(steps) * least[:, None] * float(_GROWTH) ** (np.abs(steps) - 1)
    shares = guess[:, None] + np.where(guess[:, None] == 0.5, steps / (count + 1), crowded)
    return np.clip(shares, least[:, None], 1 - least[:, None])


def crossings(height: Height, brackets: Brackets, tolerance: float, at_once: int = 1) -> Array:
    """Return a place in each bracket that passes, within `tolerance` of one that fails.

    Once few brackets are left, each is tried in several places, to make up `at_once` in a call.
    """
    origin, direction = brackets.inner, brackets.outer - brackets.inner
    width = tolerance / np.maximum(np.linalg.norm(direction, axis=1), tolerance)
    x = np.repeat([[0.0], [1.0], [1.0]], len(origin), axis=1)
    f = np.array([brackets.inner_height, brackets.outer_height, brackets.outer_height])
    with np.errstate(all="ignore"):
        share = np.where((f[0] < -_FLAT) & np.isfinite(f[:2]).all(0), f[0] / (f[0] - f[1]), 0.5)
    while len(wide := np.flatnonzero(np.abs(x[1] - x[0]) > width)):
        newest, other = x[:2, wide, None]
        # A step is never so short that it could not close the bracket.
        least = np.minimum(0.9 * width[wide] / np.abs(other - newest)[:, 0], 0.5)
        count = max(min(at_once // len(wide), _MOST_PLACES) - 1, 0) | 1
        tried = newest + _shares_to_try(share[wide], least, count) * (other - newest)
        places = origin[wide, None] + tried[..., None] * direction[wide, None]
        heights = height(places.reshape(-1, origin.shape[1])).reshape(tried.shape)
        all_x = np.hstack([newest, tried, other])
        all_f = np.hstack([f[0, wide, None], heights, f[1, wide, None]])
        crossed = ((all_f <= 0) != (all_f[:, :1] <= 0)).argmax(axis=1)
        kept = np.where(crossed > 1, [crossed - 1, crossed, crossed - 2], [[1], [0], [2]])
        x[:, wide], f[:, wide] = (rows[np.arange(len(wide)), kept] for rows in (all_x, all_f))
        share = _next_share(x, f)
    return origin + np.where(f[0] <= 0, x[0], x[1])[:, None] * direction


def across(
    height: Height, starts: Array, outwards: Array, steps: Array, reach: float
) -> tuple[Array, Brackets]:
    """Walk from some places in the unit box until the height changes sign.

    One that passes walks `outwards`, and one that fails the other way, with ever longer steps, for
    up to `reach`. Returns which of them found a change, and their brackets.
    """
    near, near_height = starts.copy(), height(starts)
    far, far_height, passes = near.copy(), near_height.copy(), near_height <= 0
    direction, distance = outwards * np.where(passes, 1, -1)[:, None], np.minimum(steps, reach)
    walking = np.arange(len(starts))
    while len(walking):
        near[walking], near_height[walking] = far[walking], far_height[walking]
        ahead = starts[walking] + distance[walking, None] * direction[walking]
        far[walking] = np.clip(ahead, 0, 1)
        far_height[walking] = height(far[walking])
        can_go_on = (distance[walking] < reach) & (far[walking] == ahead).all(axis=1)
        walking = walking[can_go_on & ((far_height[walking] <= 0) == passes[walking])]
        distance = np.minimum(distance * _GROWTH, reach)
    found = np.flatnonzero((far_height <= 0) != passes)
    places = np.where(passes[:, None], [near, far], [far, near])[:, found]
    heights = np.where(passes, [near_height, far_height], [far_height, near_height])[:, found]
    return found, Brackets(*places, *heights)
