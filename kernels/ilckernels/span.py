"""Loops whose law keeps the input in the span of k functions, as matrices of that size.

Let B be an orthonormal basis of the span. Such a loop has R = B B^H, Q = I and L = g B K. An input
u = B c then has the error e = e0 - J c with J = E P B, and its coordinates follow

    c' = c + g K e = (I - g K J) c + g K e0
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.loops import Batch, Loops
from ilckernels.stages import IDENTITY, Dense, LowRank, Stage
from ilckernels.stages.products import images
from ilckernels.stages.rounding import OTHER_SCALE, twin_of
from ilckernels.tracing.arguments import PointData


@dataclass(frozen=True)
class OnSpan:
    """The matrices of some loops that are `on_span`. They all have the same basis."""

    loops: Loops

    @property
    def _law(self) -> LowRank:
        assert isinstance(self.loops.learning, LowRank)
        return self.loops.learning

    @property
    def basis(self) -> Array:
        """B, as (rows of the padded input, k)."""
        return self._law.left.values[0]

    def images_of_basis(self, stage: Stage, outputs: int, scale: float = 1) -> PointData:
        """Return a stage times B, which is found for `scale` times B."""
        loops = self.loops
        found = images(stage, scale * self.basis, loops.samples, len(loops), outputs)
        return PointData(found.values / scale, found.index)

    @cached_property
    def responses(self) -> PointData:
        """J for each loop."""
        return self.images_of_basis(self.loops.learnt_from @ self.loops.plant, self.loops.outputs)

    def learnt(self, errors: PointData) -> Array:
        """Return g K times some columns, for each loop. Each distinct product is formed once."""
        count, law = len(self.loops), self._law
        pairs = np.stack([law.right.rows_for(count), errors.rows_for(count)], axis=1)
        distinct, index = np.unique(pairs, axis=0, return_inverse=True)
        with np.errstate(all="ignore"):
            products = np.array(
                [hermitian(law.right.values[i]) @ errors.values[j] for i, j in distinct]
            )
            return products[index] * law.weight.by_point()[:, None]

    @cached_property
    def correction(self) -> Array:
        """g K J for each loop."""
        return self.learnt(self.responses)

    def noise_covariance(self) -> Array:
        """Return g K K^H g for each loop, which is what unit white noise adds to that of c."""
        law = self._law
        gram = law.right.by_point(hermitian(law.right.values) @ law.right.values)
        return gram * np.abs(law.weight.by_point()[:, None]) ** 2

    def rounding_error(self) -> Array:
        """Measure the error that rounding leaves in `correction`, beside its own size or 1."""
        plant = self.loops.learnt_from @ twin_of(self.loops.plant)
        other = self.learnt(self.images_of_basis(plant, self.loops.outputs, OTHER_SCALE))
        with np.errstate(all="ignore"):
            error, size = (np.linalg.norm(x, axis=(1, 2)) for x in (other - self.correction, other))
            return np.nan_to_num(error / np.maximum(size, 1), nan=np.inf, posinf=np.inf)

    def reduced(self) -> Loops:
        """Return loops whose F is the map of c, with c as their samples from 1 to k.

        Sample 0 is skipped. It stands for the part of a signal that lies off the span, which the
        first trial removes.
        """
        size, matrices = self._law.rank + 1, np.pad(self.correction, ((0, 0), (1, 0), (1, 0)))
        return Loops(len(self.loops), size, Dense.of(matrices, size), IDENTITY, skip=1)


def reduced(batch: Batch) -> Batch:
    """Return a batch with the same F but for zeros and a unitary change of coordinates.

    It is the batch itself unless its law keeps to a span.
    """
    if not batch.unit_loops.on_span:
        return batch
    return Batch(OnSpan(batch.unit_loops).reduced(), batch.gains)


def reduced_signal(loops: Loops, x: Array) -> Array:
    """Return a signal that the F of some loops maps, in the coordinates of `reduced`."""
    if not loops.on_span:
        return x
    basis = OnSpan(loops).basis
    inside = hermitian(basis) @ x
    return np.append(np.linalg.norm(x - basis @ inside), inside)
