"""The exponentials of very many small matrices, such as a plant has along a trial.

SciPy's `expm` takes them one at a time, and relies on balancing, which would give each its own
coordinates. Here a Taylor series is scaled and squared, for all at once. Both steps are made of
matrix products alone, which a bad scaling of the states does not harm.
"""

from __future__ import annotations

import math

import numpy as np

from ilckernels.arrays import Array

#: The series has the square of this many terms, and is summed by Paterson and Stockmeyer's rule.
_STEP = 4
#: Up to this size of the matrix, the terms that are left out add less than 1e-18.
_SMALL = 0.5
_MOST_SQUARINGS = 200


def exponential(matrices: Array) -> Array:
    """Return exp(A) for each A of (batch, n, n)."""
    powers = [np.eye(matrices.shape[1]), matrices]
    for _ in range(2, _STEP + 1):
        powers.append(powers[-1] @ matrices)
    # As Al-Mohy and Higham showed, these bound the series more closely than the norm of A does.
    size = np.max([np.abs(powers[k]).sum(axis=(1, 2)) ** (1 / k) for k in (_STEP - 1, _STEP)], 0)
    squarings = np.clip(np.frexp(size / _SMALL)[1], 0, _MOST_SQUARINGS)[:, None, None]
    scale = np.exp2(-squarings)
    powers = [power * scale**k for k, power in enumerate(powers)]

    def terms_from(first: int) -> Array:
        places = range(first == 0, _STEP)
        return np.asarray(sum(powers[k] * (1 / math.factorial(first + k)) for k in places))

    # The sum is exp(A) - I, which keeps the digits of slow modes while the fast ones are squared.
    change = terms_from(_STEP * (_STEP - 1))
    for first in range(_STEP * (_STEP - 2), -1, -_STEP):
        change = change @ powers[_STEP] + terms_from(first)
    for done in range(squarings.max()):
        change = np.where(done < squarings, change @ change + 2 * change, change)
    return change + np.eye(matrices.shape[1])
