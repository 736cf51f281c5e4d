"""A proof that a loop diverges, where its eigenvalues crowd into a band.

There no single eigenvector stands out but at a very high power, though the band's tip is soon known
roughly. Take m points z evenly round a circle of radius r about it, c. As in Jensen's formula,

    sum of log abs(det(z - F) / det(c - F)) = sum of log abs(1 - (r / (e - c))^m)

over the eigenvalues e. If none is within 2 r of c, each term is below about 2^-m. So a greater sum
shows that one is, and if all that disc lies outside the unit circle, that the loop diverges.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilckernels.loops import Loops
from ilckernels.radius.determinant import log_size
from ilckernels.sigma.segments import Outline, segments_of

#: So many of the terms are found again under another scaling, to see their rounding errors.
_REPEATED = 2
_MOST_STATES = 120
#: The disc's centre, in multiples of the estimate's distance from the unit circle.
_CENTRE = 1.1
#: The disc's inner edge, in the same unit.
_EDGE = 0.1
#: The least such distance that is clear of the rounding errors in F.
_CLEAR = 1e-6
#: The sum must be so many times larger than the change that another scaling's rounding makes.
_ROOM = 1e3
#: The cost of a proof in Python, as a number of operations.
_OVERHEAD = 5e8
#: Its operations for each cube of the states and each bit of the trial's length.
_OPERATIONS = 2000


def _points_round(rows: int) -> int:
    """Choose m such that all the far eigenvalues add less to the sum than one that is near."""
    return max(rows.bit_length() - 2, 8)


def operations(loops: Loops) -> float:
    """Estimate the cost of one loop's proof, in operations at the speed of a product's."""
    if loops.states > _MOST_STATES:
        return np.inf
    return _OVERHEAD + _OPERATIONS * loops.states**3 * loops.samples.bit_length()


def _has_eigenvalue(
    loop: Loops, outline: Outline, slope: float, centre: complex, reach: float
) -> bool:
    """Say whether an eigenvalue is shown to lie within `reach` of the centre."""
    segments = segments_of(loop, outline.edges, shifted=True)
    rows = loop.samples * loop.channels
    count = _points_round(rows)
    values = centre + reach / 2 * np.append(0, np.exp(2j * np.pi * np.arange(count) / count))

    def terms(slope: float, count: int) -> Array:
        logs = log_size(segments, loop.channels, slope, values[: count + 1])
        return logs[1:] - logs[0]

    summands = terms(slope, count)
    excess = abs(summands.sum()) + rows * np.log2(1 - 2.0**-count)
    if not 0 < excess < np.inf:
        return False
    changes = terms(slope + 1 / loop.samples, _REPEATED) - summands[:_REPEATED]
    return bool(_ROOM * count * np.abs(changes).mean() < excess)


@np.errstate(all="ignore")
def lower_bound(loops: Loops, estimates: Array, slope: Array) -> Array:
    """Return a lower bound on rho that is above 1, or else 0.

    Each loop has a rough eigenvalue, and a diagonal scaling that suits it.
    """
    least, beyond = np.zeros(len(loops)), np.abs(estimates) - 1
    hopeful = np.flatnonzero(np.isfinite(beyond) & (beyond > _CLEAR))
    if not len(hopeful) or (outline := Outline.of(loops)) is None:
        return least
    for k in hopeful:
        centre = estimates[k] * (1 + _CENTRE * beyond[k]) / (1 + beyond[k])
        reach = (_CENTRE - _EDGE) * beyond[k]
        if _has_eigenvalue(loops.take(np.array([k])), outline, slope[k], centre, reach):
            least[k] = 1 + _EDGE * beyond[k]
    return least
