"""The tip of a band of eigenvalues, and the diagonal scaling that suits it, from F(z).

Away from the trial's ends F is a Toeplitz matrix, and under the scaling x[i] r^-i its symbol is
F(z) on the circle of radius r. In a long trial the eigenvalues crowd along curves, which end where
F'(z) = 0. The outermost such saddle point is usually the one nearest to the peak on the unit
circle, from which Newton's method finds it. It is only an estimate, which other methods must
confirm.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array, side_by_side
from ilckernels.loops import Batch

_MOST_STEPS = 60
#: A step goes at most this share of the way to the nearest pole.
_REACH = 0.25
#: The step in log z of the differences, as a share of that reach.
_DIFFERENCE = 1e-3
#: The search has ended once a step is this share of that reach.
_SETTLED = 1e-5


class Saddles(NamedTuple):
    """For each point: F(z), which is NaN if no saddle was found; arg z; and the slope -log2 |z|."""

    value: Array
    theta: Array
    slope: Array

    def take(self, points: Array) -> Saddles:
        return Saddles(*(part[points] for part in self))


@np.errstate(all="ignore")
def saddles(batch: Batch, points: Array) -> Saddles:
    """Find the saddle point of F(z) that is nearest to the peak, at some points of a batch."""
    if batch.spectra is None or not batch.spectra.is_rational or batch.peak_theta is None:
        return Saddles(np.full(len(points), np.nan), *np.zeros((2, len(points))))
    spectra = batch.spectra.take(points // batch.gains.shape[1])
    gains = batch.gains.ravel()[points, None]
    backward = side_by_side(*(part.adjoint().all_poles(False) for part in spectra.responses))
    poles = side_by_side(
        *(part.all_poles(False) for part in spectra.responses), 1 / backward.conj()
    )
    log_z = 1j * batch.peak_theta[points]
    for _ in range(_MOST_STEPS):
        z = np.exp(log_z)[:, None]
        reach = _REACH * np.fmin.reduce(np.abs(1 - poles / z), axis=1, initial=1)
        h = _DIFFERENCE * reach
        before, value, after = spectra.continued(z * np.exp(h[:, None] * [-1, 0, 1]), gains).T
        step = np.nan_to_num(-(after - before) * h / (2 * (before - 2 * value + after)))
        if (is_settled := np.abs(step) < _SETTLED * reach).all():
            break
        log_z = log_z + step * np.fmin(1, reach / np.abs(step))
    return Saddles(np.where(is_settled, value, np.nan), log_z.imag, -log_z.real / np.log(2))
