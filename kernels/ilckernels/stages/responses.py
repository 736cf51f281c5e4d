"""A stage's response in z, away from the trial's ends, in the factored form that keeps digits."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array, hermitian, pick, side_by_side

#: A pole at least this large is on or outside the unit circle.
ON_CIRCLE = 1 - 1e-13
_LONG = 16  # terms for each point, from which a product is quicker than a loop over them
_FACTORS = ("zeros", "poles", "back_zeros", "back_poles", "warps", "orders")


class Sampled(NamedTuple):
    """A factor that is known only by its values, and is bounded on the circle. `function(z, rows)`
    gives them as (rows, z, outputs, inputs), and `rows` says which row each of a batch has."""

    function: Callable[[Array, Array], Array]
    rows: Array

    def at(self, z: Array, rows: Array) -> Array:
        distinct, index = np.unique(rows, return_inverse=True)
        return self.function(z, distinct)[index]

    def adjoint(self) -> Sampled:
        return Sampled(lambda z, rows: hermitian(self.function(1 / z.conj(), rows)), self.rows)


def multiply(left: Array, right: Array) -> Array:
    """Multiply responses, of which one that is 1 x 1 acts on each channel alone."""
    return left * right if (1, 1) in (left.shape[-2:], right.shape[-2:]) else left @ right


def convolve(left: Array, right: Array) -> Array:
    """Multiply polynomials, row by row."""
    short, long = sorted((left, right), key=lambda part: part.shape[1])
    shape = max(len(short), len(long)), short.shape[1] + long.shape[1] - 1
    product = np.zeros(shape, np.result_type(short, long))
    for k in range(short.shape[1]):
        product[:, k : k + long.shape[1]] += short[:, k, None] * long
    return product


def from_roots(roots: Array) -> Array:
    """Return prod(1 - roots w), in rising powers of w."""
    product = np.ones((len(roots), 1))
    for root in roots.T:
        product = convolve(product, np.stack([np.ones(len(root)), -root], axis=1))
    return product


def butterworth_poles(warp: Array, order: Array) -> Array:
    """Return the poles of digital Butterworth low-passes, for which tan(pi cutoff / 2) = warp.

    The poles beyond a filter's own order are 0. So are all those of a filter that passes
    everything, whose warp is inf.
    """
    k, order, warp = np.arange(order.max(initial=0)), order[:, None], warp[:, None]
    with np.errstate(all="ignore"):
        analogue = -np.exp(1j * np.pi * (2 * k + 1 - order) / (2 * order)) * warp
        return np.where((k < order) & (warp < np.inf), (1 + analogue) / (1 - analogue), 0)


def _none() -> Array:
    return np.zeros((1, 0))


def _product(roots: Array, w: Array) -> Array:
    product = np.ones((1, 1))
    for root in roots.T:
        product = product * (1 - root[:, None] * w)
    return product


@dataclass(frozen=True)
class FrequencyResponse:
    """For each of a batch, with w = 1/z on the unit circle:

        z^power num(w) prod(1 - zeros w) / prod(1 - poles w)
            conj(prod(1 - back_zeros w) / prod(1 - back_poles w))
            prod(sampled) / prod(1 + (tan(theta/2) / warps)^(2 orders))

    where num(w) = sum_k num[k] w^k. The second line runs backwards in time. The last factors are
    zero-phase Butterworth filters, in a form that never rounds to above 1. `noise` estimates the
    relative error that rounding the model's numbers can cause. An array with one row serves all.
    """

    num: Array = field(default_factory=lambda: np.ones((1, 1)))
    zeros: Array = field(default_factory=_none)
    poles: Array = field(default_factory=_none)
    power: Array = field(default_factory=lambda: np.zeros(1, np.int64))
    noise: Array = field(default_factory=lambda: np.zeros(1))
    back_zeros: Array = field(default_factory=_none)
    back_poles: Array = field(default_factory=_none)
    warps: Array = field(default_factory=_none)
    orders: Array = field(default_factory=_none)
    sampled: tuple[Sampled, ...] = ()

    @classmethod
    def of_taps(cls, taps: Array, first: Array | int) -> FrequencyResponse:
        """Make the response sum_k taps[k] z^(first + k)."""
        return cls(taps[:, ::-1], power=np.atleast_1d(first + taps.shape[1] - 1))

    @classmethod
    def of_values(cls, function: Callable[[Array, Array], Array], count: int) -> FrequencyResponse:
        return cls(sampled=(Sampled(function, np.arange(count)),))

    def take(self, index: Array | slice) -> FrequencyResponse:
        names = [declared.name for declared in fields(self) if declared.name != "sampled"]
        arrays: dict[str, Any] = {name: pick(getattr(self, name), index) for name in names}
        sampled = tuple(
            Sampled(factor.function, pick(factor.rows, index)) for factor in self.sampled
        )
        return FrequencyResponse(**arrays, sampled=sampled)

    def __matmul__(self, other: FrequencyResponse) -> FrequencyResponse:
        factors = {k: side_by_side(getattr(self, k), getattr(other, k)) for k in _FACTORS}
        return FrequencyResponse(
            num=convolve(self.num, other.num),
            power=self.power + other.power,
            noise=self.noise + other.noise,
            sampled=self.sampled + other.sampled,
            **factors,
        )

    def adjoint(self) -> FrequencyResponse:
        return replace(
            self,
            num=self.num[:, ::-1].conj(),
            power=self.num.shape[1] - 1 - self.power,
            zeros=self.back_zeros,
            poles=self.back_poles,
            back_zeros=self.zeros,
            back_poles=self.poles,
            sampled=tuple(factor.adjoint() for factor in reversed(self.sampled)),
        )

    def shifted(self, samples: Array) -> FrequencyResponse:
        """Return this response multiplied by z^samples."""
        return replace(self, power=self.power + samples)

    def without_poles(self) -> FrequencyResponse:
        return replace(self, poles=_none(), back_poles=_none())

    def degree(self) -> int:
        """Return the total degree of its polynomial factors, without the power of z."""
        return self.num.shape[1] - 1 + self.zeros.shape[1] + self.back_zeros.shape[1]

    @property
    def is_one(self) -> bool:
        has_factors = self.sampled or any(getattr(self, name).shape[1] for name in _FACTORS)
        return not (has_factors or self.power.any()) and np.array_equal(self.num, [[1]])

    def all_poles(self, with_backward: bool = True) -> Array:
        """Return the forward poles, those of one pass of each Butterworth filter, and on request
        the backward poles."""
        filters = map(butterworth_poles, self.warps.T, self.orders.T)
        return side_by_side(self.poles, *[self.back_poles] * with_backward, *filters)

    def rational_at(self, z: Array) -> Array:
        """Evaluate all but the sampled factors, giving (batch or 1, z).

        The points z are the same for all, or are (batch, z). In that case a Butterworth filter too
        is continued off the unit circle.
        """
        w, value = 1 / z, np.zeros((1, z.shape[-1]))
        with np.errstate(all="ignore"):
            if z.ndim == 1 and self.num.shape[1] > _LONG * len(z):
                value = self.num @ np.vander(w, self.num.shape[1], increasing=True).T
            else:
                for coefficient in self.num.T[::-1]:
                    value = value * w + coefficient[:, None]
            above = _product(self.zeros, w) * _product(self.back_zeros.conj(), z)
            below = _product(self.poles, w) * _product(self.back_poles.conj(), z)
            for warp, order in zip(self.warps.T[..., None], self.orders.T[..., None], strict=True):
                squared_tangent = -(((z - 1) / ((z + 1) * warp)) ** 2)
                if z.ndim == 1:  # on the circle it is real, and must not round to below 0
                    squared_tangent = (np.abs(z - 1) / (np.abs(z + 1) * warp)) ** 2
                value = value / np.where(warp < np.inf, 1 + squared_tangent ** order.astype(int), 1)
            if z.ndim > 1:
                return value * z ** self.power[:, None] * above / below
            powers, which = np.unique(self.power, return_inverse=True)
            return value * pick(z ** powers[:, None], which) * above / below

    def sampled_at(self, z: Array) -> tuple[Array, Array]:
        """Return the distinct products of the sampled factors, as (rows, z, outputs, inputs), and
        which of them each of the batch has."""
        rows = side_by_side(*(factor.rows[:, None] for factor in self.sampled))
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        values = map(Sampled.at, self.sampled, itertools.repeat(z), distinct.T)
        return functools.reduce(multiply, values), which

    def at(self, z: Array) -> Array:
        """Evaluate the response at the points z, giving (batch or 1, z, outputs, inputs)."""
        value = self.rational_at(z)[..., None, None]
        if not self.sampled:
            return value
        values, which = self.sampled_at(z)
        with np.errstate(all="ignore"):
            return value * pick(values, which)
