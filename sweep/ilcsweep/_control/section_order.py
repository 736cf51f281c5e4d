"""The order in which to put the sections of a cascade, so that rounding errors stay small.

A rounding error after section k is about as large as the signal there, and the later sections then
amplify it. Beside the whole response, it can therefore grow by the factor

    max over k of  |H_1 ... H_k| |H_k+1 ... H_n| / |H_1 ... H_n|

in the H-infinity norm. With many roots round a circle, as a dead time under feedback or a long FIR
filter has, neighbouring roots in consecutive sections make that factor exponential in n. The cure
is to spread each stretch of the cascade evenly round the circle, as Leja's ordering does for the
roots of a polynomial.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array

#: With fewer poles than this, no order of the sections loses more than about three digits.
_FEWEST_POLES = 12
#: An order is kept if its growth of errors is below this, or is not improved by the next factor.
_HARMLESS_GROWTH = 1e3
_LEAST_IMPROVEMENT = 10
_FREQUENCIES_A_POLE = 4


class Section(NamedTuple):
    """prod(z - zeros) / prod(z - poles). Both are (rows, count), with no more zeros than poles."""

    zeros: Array
    poles: Array


def _log_gains(sections: Sequence[Section]) -> Array:
    """Return the logarithm of each section's gain round the circle, (rows, sections, frequencies).

    Distances to the roots are blurred by one step of the grid, so that a root on the circle gives a
    finite value.
    """
    count = _FREQUENCIES_A_POLE * sum(section.poles.shape[1] for section in sections)
    step = 2 * np.pi / count
    z = np.exp(1j * step * np.arange(count))

    def log_distances(roots: Array) -> Array:
        return np.log(np.hypot(np.abs(z - roots[..., None]), step)).sum(axis=1)

    return np.stack([log_distances(zeros) - log_distances(poles) for zeros, poles in sections], 1)


def _growth(log_gains: Array) -> Array:
    """Return the factor of the module's docstring for each row."""
    up_to = log_gains.cumsum(axis=1)
    whole = up_to[:, -1:]
    logarithms = up_to.max(axis=2) + (whole - up_to).max(axis=2) - whole.max(axis=2)
    return np.exp(np.minimum(logarithms.max(axis=1), 700))


def _has_few_poles(sections: Sequence[Section]) -> bool:
    return sum(section.poles.shape[1] for section in sections) < _FEWEST_POLES


def error_growth(sections: Sequence[Section]) -> Array:
    """Estimate, for each row, by what factor sections in this order amplify rounding errors."""
    return np.ones(1) if _has_few_poles(sections) else _growth(_log_gains(sections))


def _evenly_spread(log_gains: Array) -> Array:
    """Order the sections greedily, so that the first k of n have about the gain |H|^(k/n)."""
    deviations = log_gains - log_gains.mean(axis=1, keepdims=True)
    deviations -= deviations.mean(axis=2, keepdims=True)
    gram = deviations @ deviations.swapaxes(1, 2)
    rows, order = np.arange(len(gram)), np.empty(gram.shape[:2], np.int64)
    # What each section would add to the squared deviation of those that are already placed.
    increases = np.diagonal(gram, axis1=1, axis2=2).copy()
    for place in range(order.shape[1]):
        order[:, place] = chosen = increases.argmin(axis=1)
        increases += 2 * gram[rows, chosen]
        increases[rows, chosen] = np.inf
    return order


def best_order(sections: Sequence[Section]) -> Array | None:
    """Return the sections' indices in a better order, (rows, sections), or None if none is needed.

    A row for which the given order is harmless keeps it.
    """
    if _has_few_poles(sections):
        return None
    log_gains = np.nan_to_num(_log_gains(sections))
    growth = _growth(log_gains)
    if not (growth > _HARMLESS_GROWTH).any():
        return None
    order = _evenly_spread(log_gains)
    improved = _growth(np.take_along_axis(log_gains, order[..., None], axis=1))
    is_better = (growth > _HARMLESS_GROWTH) & (growth > _LEAST_IMPROVEMENT * improved)
    return np.where(is_better[:, None], order, np.arange(len(sections)))
