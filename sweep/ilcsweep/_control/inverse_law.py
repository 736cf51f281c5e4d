"""The inverse of the model: with zero phase error, or stable.

With w = 1/z, let M = k z^n prod(1 - a w) prod(1 - b w) / prod(1 - p w). The zeros b are not
inverted, since their inverse would be unstable or would ring, but only have their phase undone:

    L = z^-n prod(1 - p w) prod(1 - conj(b) z) / (k prod(1 - a w) abs(prod(1 - b))^2)

The stable inverse counts among the a the zeros outside the circle too, unless they would ring.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array, for_batch, side_by_side
from ilckernels.stages import FrequencyResponse
from ilcsweep._control import factorise
from ilcsweep._control.systems import Systems
from ilcsweep._control.two_sided import TwoSided

#: A zero counts as outside the unit circle beyond this modulus.
_OUTSIDE = 1 + 1e-9
#: A zero this near 1 is an integrator's, which rounding has moved.
_AT_ONE = 1e-7


@np.errstate(all="ignore")
def invert(
    model: Systems, ringing_limit: Array, is_stable: bool, is_complex: bool
) -> tuple[TwoSided, Array]:
    """Return L, and the zeros b as (rows, zeros), with NaN for each zero that is inverted."""
    response = factorise.monic(model.response(), len(model))
    zeros = np.where(np.abs(response.zeros - 1) < _AT_ONE, 1, response.zeros)
    size, limit = np.abs(zeros), ringing_limit[:, None]
    rings = (zeros.real < 0) & (size > limit)
    is_left = rings & (size < 1 / limit) if is_stable else rings | (size > _OUTSIDE)
    factors = np.where(is_left, -zeros.conj() / np.abs(1 - zeros) ** 2, 1)
    gain = factors.prod(axis=1) / response.num[:, 0]
    above = side_by_side(
        for_batch(response.poles, len(model)), np.where(is_left, 1 / zeros.conj(), 0)
    )
    below, power = np.where(is_left, 0, zeros), is_left.sum(axis=1) - response.power
    inverse = FrequencyResponse(gain[:, None], above, below, power)
    operator = TwoSided.of_factors(inverse, model.valid, is_complex, model.error_of(response))
    return operator, np.where(is_left, zeros, np.nan)
