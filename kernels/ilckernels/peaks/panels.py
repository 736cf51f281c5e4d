"""The piecewise polynomials on which exact peaks are found.

The circle is cut into panels so narrow, against the degree of the loop and the distance to its
poles, that NODES Chebyshev points give abs(F_p)^2 on each to rounding error.
"""

from __future__ import annotations

from fractions import Fraction
from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from ilckernels.peaks.spectra import Spectra

NODES = 16
#: A panel's half-width is 1 / (PER_DEGREE degree + PER_NEAREST / min d + sum 1 / d + AT_LEAST),
#: d the distances from its left end to the poles. The nearest pole then lies outside the
#: Bernstein ellipse of radius 8, and 8^-16 = 4e-15.
PER_DEGREE, PER_NEAREST, AT_LEAST = 0.55, 4.0, 2.0
#: A panel is searched if it may beat the best value so far by this factor.
BETTER = 1 + 2e-13
#: How many times a panel may be halved to part two maxima.
DEPTH = 24
#: Newton's method stops when it can gain only this share more, or its bracket is this narrow.
GAIN_LEFT, NARROW, MOST_NEWTON_STEPS = 1e-14, 1e-9, 60
#: The search for the last gain that passes ends at this share of the interval, or after so many.
SETTLED, MOST_PASSING_STEPS = 1e-9, 80
GOLDEN = 0.618034  # a stride of this share of a range scatters its points best
FILTER_ORDER_BITS = 4
#: The rule's integral over the circle, for each factor of e in a pole's nearness, with room.
_PANELS_A_POLE = 12

POINTS = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))


def _to_bernstein(k: int, j: int) -> float:
    n = NODES - 1
    terms = (
        (-1) ** (k + i) * comb(2 * k, 2 * i) * comb(n - k, j - i) for i in range(min(j, k) + 1)
    )
    return float(Fraction(sum(terms), comb(n, j)))


#: Row k of each: what input k adds to the outputs. Values go to Chebyshev coefficients first,
#: since those decay, and so tame the large entries of the other two matrices.
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(POINTS, NODES - 1)).T
TO_BERNSTEIN = np.array([[_to_bernstein(k, j) for j in range(NODES)] for k in range(NODES)])
TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(NODES)[k]), (0, NODES - 1 - k)) for k in range(NODES)]
)


def most_panels(spectra: Spectra) -> int:
    """A bound on the number of panels of any shape: the integral of the rule above, with room."""
    sizes = np.abs(spectra.poles())
    near_poles = _PANELS_A_POLE * (np.arcsinh(np.pi / np.abs(1 - sizes)) + 2).sum(axis=1).max(
        initial=0
    )
    smooth = np.pi * (PER_DEGREE * spectra.degree() + AT_LEAST) * (0.5 + 0.5 * spectra.is_complex)
    return int(near_poles + smooth) + 4
