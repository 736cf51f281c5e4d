"""The z-domain test's loops, where they have several channels."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.stages import FrequencyResponse
from ilckernels.stages.responses import multiply

_RESPONSES = ("plant", "learning", "filter", "memory")


def largest_singular_value(f: Array) -> Array:
    """Of each square matrix; inf if it is not finite."""
    with np.errstate(all="ignore"):
        if f.shape[-1] == 2:
            first, second = np.moveaxis((f.real**2 + f.imag**2).sum(axis=-2), -1, 0)
            across = np.abs(f[..., 0, 0].conj() * f[..., 0, 1] + f[..., 1, 0].conj() * f[..., 1, 1])
            square = (first + second) / 2 + np.hypot((first - second) / 2, across)
        else:
            gram = hermitian(f) @ f
            finite = np.isfinite(gram).all(axis=(-2, -1))
            square = np.full(finite.shape, np.inf)
            square[finite] = np.linalg.eigvalsh(gram[finite])[:, -1]
        return np.where(np.isnan(square), np.inf, np.sqrt(square))


@dataclass(frozen=True)
class MatrixSpectra:
    """F_p(z) = Q (R - g P L_p), or if `of_input` Q (R - g L_p P), for a batch of loop shapes.

    L_p is `learning` times sum_k taps[k] z^(first + k) over the powers up to p, for p = 0..top.
    `taps` is (shapes, count, inputs, outputs), or has 1 x 1 taps that act on each channel.
    """

    plant: FrequencyResponse
    learning: FrequencyResponse
    filter: FrequencyResponse
    memory: FrequencyResponse
    taps: Array
    first: Array
    top: int
    gains: Array
    is_complex: bool
    of_input: bool

    def __len__(self) -> int:
        return len(self.taps)

    @property
    def noise(self) -> Array:
        """The relative error that rounding can cause, for each shape or for all."""
        return self.plant.noise + self.filter.noise + self.memory.noise

    def shape(self, s: int) -> MatrixSpectra:
        """One of the batch. The methods below are for such a one."""
        index = np.array([s])
        responses = {name: getattr(self, name).take(index) for name in _RESPONSES}
        arrays = {name: getattr(self, name)[index] for name in ("taps", "first", "gains")}
        return replace(self, **responses, **arrays)

    def whole(self) -> MatrixSpectra:
        """With only the last p, whose L_p is all of L."""
        first = np.full(len(self), 1 - self.taps.shape[1])
        return replace(self, learning=self.learning.shifted(self.first - first), first=first, top=0)

    def degree(self) -> int:
        """Of the factors that are known to be polynomials in z."""
        power = self.plant.power + self.learning.power + self.first
        spans = sum(getattr(self, name).degree() for name in _RESPONSES)
        return int(spans + self.taps.shape[1] + np.abs(power).max())

    def tap_counts(self) -> Array:
        """How many taps each L_p has."""
        return np.clip(np.arange(self.top + 1) - self.first[0] + 1, 0, self.taps.shape[1])

    def parts(self, z: Array, count: int | None = None) -> tuple[Array, Array, Array, Array]:
        """P, L with its first `count` taps, Q and R; each (z, rows, columns), or 1 x 1."""
        plant, learning, q, r = (getattr(self, name).at(z)[0] for name in _RESPONSES)
        taps = self.taps[0, :count]
        powers = z[:, None] ** (self.first[0] + np.arange(len(taps)))
        return plant, multiply(learning, np.tensordot(powers, taps, 1)), q, r

    def _unfiltered(self, plant: Array, learning: Array, memory: Array) -> tuple[Array, Array]:
        loop = multiply(learning, plant) if self.of_input else multiply(plant, learning)
        return multiply(memory, np.eye(loop.shape[-1])), loop

    def terms(self, z: Array, count: int) -> Array:
        """A and G of F_p = A - g G, as (2, z, channels, channels)."""
        plant, learning, q, r = self.parts(z, count)
        return np.stack(
            [*map(functools.partial(multiply, q), self._unfiltered(plant, learning, r))]
        )

    def sizes(self, z: Array) -> tuple[Array, Array]:
        """The largest singular values of R - g P L and of Q, at the first gain."""
        plant, learning, q, r = self.parts(z)
        kept, loop = self._unfiltered(plant, learning, r)
        return largest_singular_value(kept - self.gains[0, 0] * loop), largest_singular_value(q)
