"""The basis law, which keeps the input in the span of a few functions.

With B an orthonormal basis of that span and J = E M B the model's response to it, the update is

    u' = B B^H u + B (J^H J + r)^-1 J^H e

which minimises |e - J c|^2 + r |c|^2 over the change c in the input's coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages import FrequencyResponse, LowRank, Mask, Stage
from ilckernels.stages.products import images
from ilcsweep._control.operator import Operator
from ilcsweep._control.systems import Systems

#: A function counts as a combination of others if less than this share of it lies off their span.
_DEPENDENT = 1e-9
#: A direction that the model shows by less than this share of the strongest is not learnt.
_UNSEEN = 1e-13


@dataclass(frozen=True)
class Basis:
    """Some functions over a trial of so many `samples`, as `orthonormal` times `triangle`.

    `orthonormal` is (samples times channels, functions).
    """

    samples: int
    orthonormal: Array
    triangle: Array

    @classmethod
    def of(cls, functions: Array) -> Basis:
        """Factor some functions, (samples, channels, functions). Any that is not finite is zero."""
        columns = functions.reshape(-1, functions.shape[2])
        return cls(len(functions), *np.linalg.qr(np.where(np.isfinite(columns).all(0), columns, 0)))

    @property
    def is_zero(self) -> Array:
        return np.asarray(~self.triangle.any(axis=0))

    @property
    def is_dependent(self) -> Array:
        """Say which functions add nothing to the span of those before them."""
        return np.abs(np.diagonal(self.triangle)) <= _DEPENDENT * np.linalg.norm(
            self.triangle, axis=0
        )

    def padded(self, samples: range) -> Array:
        """Return the orthonormal functions over a trial with its padding."""
        rows = -samples.start * len(self.orthonormal) // self.samples
        return np.pad(self.orthonormal, ((rows, rows), (0, 0)))

    def coefficients(self, u: Array) -> Array:
        """Return the weights on the functions as given that come nearest to an input."""
        return np.linalg.solve(self.triangle, self.orthonormal.conj().T @ u.ravel())


@dataclass(frozen=True)
class Projection(Operator):
    """B B^H, where row k has the basis `bases[which[k]]`."""

    bases: list[Basis]
    which: Array
    valid: Array

    def kinds(self) -> list[Array]:
        return [self.which]

    def _basis(self, rows: Array, samples: range) -> Array:
        return self.bases[self.which[rows[0]]].padded(samples)

    def stage(self, rows: Array, samples: range) -> Stage:
        basis = self._basis(rows, samples)[None]
        return LowRank.of(basis, basis, len(samples))

    def response(self) -> FrequencyResponse:
        raise TypeError("a basis law has no response in z")


@dataclass(frozen=True)
class BasisCorrection(Projection):
    """B (J^H J + weight)^-1 J^H, where J leaves out the first `skip` samples of the error."""

    model: Systems
    weight: Array
    skip: int
    outputs: int

    def kinds(self) -> list[Array]:
        return [self.which, *self.model.kinds()]

    def realisation_error(self) -> Array:
        return self.model.realisation_error()

    @np.errstate(all="ignore")
    def stage(self, rows: Array, samples: range) -> Stage:
        basis, learnt_from = (
            self._basis(rows, samples),
            Mask.of(samples.index(self.skip), len(samples)),
        )
        model = learnt_from @ self.model.stage(rows, samples)
        j = images(model, basis, len(samples), len(rows), self.outputs).by_point()
        is_finite = np.isfinite(j).all(axis=(1, 2), keepdims=True)
        left, sizes, right = np.linalg.svd(np.where(is_finite, j, 0), full_matrices=False)
        is_seen = sizes > _UNSEEN * sizes[:, :1]
        inverses = np.where(is_seen, sizes / (sizes**2 + self.weight[rows, None]), 0)
        learning = np.where(is_finite, (left * inverses[:, None]) @ right, np.nan)
        return LowRank.of(basis[None], learning, len(samples))
