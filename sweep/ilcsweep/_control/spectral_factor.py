"""The spectral factor of |M|^2 + r, which makes the optimal law rational in z."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.stages import FrequencyResponse, StateSpace
from ilcsweep._control import factorise, realise

_MOST_DOUBLINGS = 40
_DIED_AWAY = 1e-18
_SAME = 1e-10


class Factor(NamedTuple):
    """|M|^2 + r = gain |prod(1 - roots/z) / prod(1 - p/z)|^2, where p are the poles of M."""

    gain: Array
    roots: Array

    def response(self) -> FrequencyResponse:
        return FrequencyResponse(self.gain[:, None], zeros=self.roots, back_zeros=self.roots)

    def inverse(self) -> FrequencyResponse:
        return FrequencyResponse(1 / self.gain[:, None], poles=self.roots, back_poles=self.roots)


def _by_doubling(system: StateSpace, weight: Array) -> Factor:
    """Find the roots of the spectral factor by doubling.

    The roots are the poles of the regulator that minimises |y|^2 + r |u|^2. Each step doubles the
    horizon of its Riccati equation.
    """
    b, c, d, eye = system.b, system.c, system.d, np.eye(system.order)
    direct = weight[:, None, None] + np.abs(d) ** 2
    a = first_a = system.a - b @ hermitian(d) @ c / direct
    reach = first_reach = b @ hermitian(b) / direct
    cost = hermitian(c) @ c * weight[:, None, None] / direct
    for _ in range(_MOST_DOUBLINGS):
        inverse = np.linalg.inv(eye + reach @ cost)
        reach = reach + a @ inverse @ reach @ hermitian(a)
        cost = cost + hermitian(a) @ cost @ inverse @ a
        a = a @ inverse @ a
        if not np.abs(a).max(initial=0) > _DIED_AWAY:
            break
    roots = np.linalg.eigvals(np.linalg.solve(eye + first_reach @ cost, first_a))
    return Factor((direct + hermitian(b) @ cost @ b).real[:, 0, 0], roots.astype(complex))


@np.errstate(all="ignore")
def spectral_factor(system: StateSpace, poles: Array, weight: Array) -> Factor | None:
    """Return the spectral factor for one channel, or None if it fails a check near its roots."""
    system = realise.balanced(system)
    try:
        roots = _by_doubling(system, weight)
        z = factorise.trial_points(roots.roots)
        direct = np.abs(factorise.response(system, z)) ** 2 + weight[:, None]
    except np.linalg.LinAlgError:
        return None
    above, below = (
        (1 - roots[:, None] / z[..., None]).prod(axis=2) for roots in (roots.roots, poles)
    )
    errors = roots.gain[:, None] * np.abs(above / below) ** 2 / direct - 1
    return roots if (np.abs(errors) < _SAME).all() else None
