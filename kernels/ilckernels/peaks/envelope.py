"""Which parts of the circle can hold the peak for any of a run of gains.

Over a short range of t, most of the quadratics q + t (b + t a) stay below the one that is largest
in its middle. A quadratic is below another wherever its three Bernstein coefficients are.
"""

from __future__ import annotations

from typing import Any

from ilckernels.peaks.circle import Samples
from ilckernels.simd.jit import inner
from ilckernels.simd.lanes import REAL, WIDTH, lane, larger, largest, rows, smaller, splat, where
from ilckernels.simd.unroll import unrolled
from ilckernels.simd.vector import Rows

#: Rows of gains in one run.
RUN = 8


@inner
def span(gains: Rows, count: int, centre: float) -> tuple[float, float]:
    """The least and the greatest t."""
    low = high = gains[0]
    for j in range(1, count):
        low, high = smaller(gains[j], low), larger(gains[j], high)
    return -largest(-low) - centre, largest(high) - centre


@inner
def leader(samples: Samples, count: int, t: float) -> tuple[int, tuple[float, float, float]]:
    """The row that holds the largest sample at t, and that sample's q, b and a."""
    q, b, a = rows(REAL, samples.q), rows(REAL, samples.b), rows(REAL, samples.a)
    best = row = splat(REAL, 0.0)
    for v in range(count):
        value = q[v] + t * (b[v] + t * a[v])
        row, best = where(value > best, float(v), row), larger(value, best)
    k = 0
    for other in range(1, WIDTH):
        if lane(best, other) > lane(best, k):
            k = other
    v = int(lane(row, k))
    return v, (lane(q[v], k), lane(b[v], k), lane(a[v], k))


@unrolled
def may_exceed(q: Any, b: Any, a: Any, low: Any, high: Any) -> Any:
    """Where q + t (b + t a), a difference from the leader, may be positive in [low, high]."""
    ends = larger(q + low * (b + low * a), q + high * (b + high * a))
    return larger(ends, q + (0.5 * (low + high)) * b + (low * high) * a) > 0.0
