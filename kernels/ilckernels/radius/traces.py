"""A cheap proof that a loop diverges, where its eigenvalues crowd into a band.

There no single eigenvector stands out, however high the power. But the trace of F^k is the sum of
the eigenvalues' k-th powers, so that for n rows

    rho^k >= abs(trace F^k) / n

For a random z, z^T F^k z has that trace as its mean in any frame (Hutchinson's estimate), and
scatters by about abs(F^k z), which the flattest frame keeps small.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.loops import Loops
from ilckernels.radius.snapshots import Round, Snapshots, in_parts, places

_PROBES = 16
#: The mean is trusted to this many times the rms of abs(F^k z): eight standard deviations or more.
_SCATTER = 2.9
#: Each round, and the bound from those before it that makes it worth trying.
_ROUNDS = ((Round(6, 6, 5), 0.0), (Round(45, 6, 23), 0.8), (Round(230, 6, 67), 0.97))


def _one_round(loops: Loops, slope: Array, plan: Round, backend: Backend) -> Array:
    place, each = places(loops), np.arange(len(loops)).repeat(_PROBES)
    z = np.tile(
        np.random.default_rng(list(plan)).normal(size=(_PROBES, len(place))), (len(loops), 1)
    )
    frame, probes = np.exp2(slope[each, None] * place), loops.take(each)
    found = Snapshots.of(probes, probes.iteration, z / frame, plan, backend)
    images = found.vectors * frame[:, None]
    largest = np.abs(images).max(axis=2)
    images /= largest[..., None]
    bits = (found.bits + np.log2(largest)).reshape(len(loops), _PROBES, -1)
    top = bits.max(axis=1)
    shares = np.exp2(bits - top[:, None])
    forms, sizes = np.einsum("pkn,pn->pk", images, z), np.linalg.norm(images, axis=2)
    trace = np.abs((forms.reshape(bits.shape) * shares).mean(axis=1))
    scatter = _SCATTER * np.sqrt(((sizes.reshape(bits.shape) * shares) ** 2).mean(axis=1))
    powers = plan.lead + plan.stride * np.arange(plan.count)
    least = np.exp2((top + np.log2((trace - scatter) / len(place))) / powers)
    return np.nan_to_num(least, posinf=0).max(axis=1)


@np.errstate(all="ignore")
def lower_bound(loops: Loops, slope: Array, backend: Backend) -> Array:
    """Of rho, for each loop. It is sought only until it is above 1."""
    least = np.zeros(len(loops))
    for plan, promising in _ROUNDS:
        all_probes = plan._replace(count=plan.count * _PROBES)
        for some in in_parts(
            np.flatnonzero((least >= promising) & (least <= 1)), loops, all_probes, backend
        ):
            found = _one_round(loops.take(some), slope[some], plan, backend)
            least[some] = np.maximum(least[some], found)
    return least
