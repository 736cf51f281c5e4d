"""The piecewise polynomials on which exact peaks are found.

The circle is cut into panels so narrow, against the degree of the loop and the distance to its
poles, that NODES Chebyshev points give abs(F_p)^2 on each to rounding error. Where the poles are
known a rule gives the widths, and elsewhere panels are halved until they fit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ilckernels.arrays import Array

NODES = 16
POINTS = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))
#: Row k is what the value at node k adds to each Chebyshev coefficient.
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(POINTS, NODES - 1)).T
#: A panel is searched if it may beat the best value so far by this factor.
BETTER = 1 + 2e-13

#: A panel's half-width is 1 / (PER_DEGREE degree + PER_NEAREST / min d + sum 1 / d + AT_LEAST),
#: d the distances from its left end to the poles. The nearest pole then lies outside the
#: Bernstein ellipse of radius 8, and 8^-16 = 4e-15.
PER_DEGREE = 0.55
PER_NEAREST = 4.0
AT_LEAST = 2.0
#: The rule's integral over the circle, for each factor of e in a pole's nearness, with room.
_PANELS_A_POLE = 12

#: A panel fits if its last Chebyshev coefficients are this small beside the largest value,
_FITS = 1e-12
#: or are below this and no longer fall on halving, and so are rounding.
_ROUNDING = 1e-9
_NARROWEST = 1e-13
_MOST_PANELS = 50_000


def fewest(degree: int, start: float) -> int:
    """Return the rule's number of panels from theta = start to pi, with no poles."""
    return int((np.pi - start) / 2 * (PER_DEGREE * degree + AT_LEAST)) + 1


def most(poles: Array, degree: int, start: float) -> int:
    """Return a bound on the rule's number of panels, for any row of poles."""
    nearness = np.arcsinh(np.pi / np.abs(1 - np.abs(poles))) + 2
    return fewest(degree, start) + int(_PANELS_A_POLE * nearness.sum(axis=1).max(initial=0)) + 4


class Panels(NamedTuple):
    lefts: Array
    widths: Array  # half of each panel's

    def angles(self) -> Array:
        """Return theta at each node, as (panels, nodes)."""
        return self.lefts[:, None] + self.widths[:, None] * (1 + POINTS)


def fitted(values: Callable[[Array], Array], degree: int, start: float) -> Panels:
    """Return panels from theta = start to pi on which each row of `values(z)` is a polynomial."""
    count = fewest(degree, start)
    width = (np.pi - start) / count / 2
    todo = Panels(start + 2 * width * np.arange(count), np.full(count, width))
    done, scale, before = list[Panels](), np.zeros((1, 1)), np.full(count, np.inf)
    while len(todo.lefts):
        rows = values(np.exp(1j * todo.angles().ravel())).reshape(-1, len(todo.lefts), NODES)
        scale = np.fmax(scale, np.abs(rows).max(axis=(1, 2))[:, None])
        tails = np.abs(rows @ TO_CHEBYSHEV[:, -2:]).max(axis=2)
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
