"""A matrix of transfer functions in state space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ilckernels.arrays import Array, hermitian
from ilcsweep._common.errors import SweepError

#: A direction this weak beside the dynamics is rounding.
_NO_DIRECTION = 1e-11
#: Two responses this near each other are the same.
_SAME = 1e-10
_ANGLE = 0.7  # of the points at which two realisations are compared

Matrices = tuple[Array, Array, Array, Array]


def _stacked(
    nums: Sequence[Sequence[Array]], dens: Sequence[Sequence[Array]], key: str
) -> Matrices:
    """Realise a matrix of transfer functions, each entry with states of its own."""
    outputs, inputs = np.eye(len(nums)), np.eye(len(nums[0]))
    blocks, b, c, d = [], [], [], np.zeros((len(outputs), len(inputs)))
    for k, j in np.ndindex(d.shape):
        num, den = (np.trim_zeros(np.asarray(part[k][j]), "f") for part in (nums, dens))
        if len(num) > len(den):
            raise SweepError(f"{key} is improper from input {j} to output {k}. Add poles there.")
        n = len(den) - 1
        num, den = np.pad(num, (n + 1 - len(num), 0)) / den[0], den / den[0]
        blocks.append(np.eye(n, k=-1) - np.eye(n, 1) * den[1:])
        b.append(np.eye(n, 1) * inputs[j])
        c.append(np.outer(outputs[k], num[1:] - num[0] * den[1:]))
        d = d + num[0] * np.outer(outputs[k], inputs[j])
    a, (scale, _) = linalg.matrix_balance(linalg.block_diag(*blocks), False, separate=True)
    return a, np.vstack(b) / scale[:, None], np.hstack(c) * scale, d


def _reachable(a: Array, b: Array) -> Array:
    """Return an orthonormal basis of the states that the inputs can reach."""
    basis = new = linalg.orth(b, _NO_DIRECTION)
    while new.size and basis.shape[1] < len(a):
        new = a @ new
        for _ in range(2):
            new = new - basis @ (hermitian(basis) @ new)
        directions, sizes, _ = linalg.svd(new, full_matrices=False)
        new = directions[:, sizes > _NO_DIRECTION * linalg.norm(a)]
        basis = np.hstack([basis, new])
    return basis


def _response(system: Matrices, points: Array) -> Array:
    a, b, c, _ = system
    return c @ np.linalg.solve(points[:, None, None] * np.eye(len(a)) - a, b[None])


def state_space(
    nums: Sequence[Sequence[Array]], dens: Sequence[Sequence[Array]], key: str
) -> Matrices:
    """Realise a matrix of transfer functions without the copies of a pole that several entries
    share.

    Feedback could not move those.
    """
    a, b, c, d = whole = _stacked(nums, dens, key)
    for is_dual in (False, True):
        basis = _reachable(hermitian(a), hermitian(c)) if is_dual else _reachable(a, b)
        a, b, c = hermitian(basis) @ a @ basis, hermitian(basis) @ b, c @ basis
    sizes = np.abs(linalg.eigvals(whole[0]))
    points = np.append(sizes[sizes > _SAME], 1) * np.exp(1j * _ANGLE)
    reduced, exact = _response((a, b, c, d), points), _response(whole, points)
    is_same = np.abs(reduced - exact).max(initial=0) <= _SAME * np.abs(exact).max(initial=0)
    return (a, b, c, d) if is_same and len(a) < len(whole[0]) else whole
