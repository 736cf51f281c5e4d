"""What the z-domain kernels take and give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ilckernels.arrays import HUGE, Array, distinct_rows, side_by_side, spread
from ilckernels.stages import Symbol

#: The kernels' numbering of a loop's symbols, and of the arrays of each.
PLANT, FILTER, MEMORY = range(3)
NUM, ZEROS, POLES, BACK_ZEROS, BACK_POLES, WARPS, ORDERS = range(7)
ARRAYS = ("num", "zeros", "poles", "back_zeros", "back_poles", "warps", "orders")
_SHAPE_AXIS = {"passing": 0, "noise": 0}  # of the Peaks that do not have it second


class Packed(NamedTuple):
    """The symbols in one complex array. `places[symbol, :, array]` is where that array starts,
    how far apart its shapes' rows are, and how long they are."""

    numbers: Array
    places: Array


@dataclass(frozen=True)
class Spectra:
    """F_p(z) = Q (R - g P L_p) for a batch of loop shapes, each with a row of real gains g.

    L_p = sum_k taps[k] z^(first + k) over the powers up to p, for p = 0..top. Whatever else the
    learning law has is in `plant`.
    """

    plant: Symbol
    filter: Symbol
    memory: Symbol
    taps: Array
    first: Array
    top: int
    gains: Array
    is_complex: bool

    def __len__(self) -> int:
        return len(self.taps)

    @property
    def symbols(self) -> list[Symbol]:
        """In the kernels' order, without those at the end that are 1."""
        symbols = [self.plant, self.filter, self.memory]
        while len(symbols) > 1 and symbols[-1].is_one:
            symbols.pop()
        return symbols

    @property
    def is_rational(self) -> bool:
        return not any(symbol.sampled for symbol in self.symbols)

    @property
    def power(self) -> Array:
        """Of z in front of the first tap, beside R's. Q's does not change abs(F_p)."""
        return self.plant.power - self.memory.power + self.first

    def take(self, index: Array | slice) -> Spectra:
        symbols = {name: getattr(self, name).take(index) for name in ("plant", "filter", "memory")}
        arrays = {name: getattr(self, name)[index] for name in ("taps", "first", "gains")}
        return replace(self, **symbols, **arrays)

    def split(self, size: int) -> Iterator[Spectra]:
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))

    def whole(self) -> Spectra:
        """With only the last p, whose L_p is all of L."""
        first = np.full(len(self), 1 - self.taps.shape[1])
        return replace(self, plant=self.plant.shifted(self.first - first), first=first, top=0)

    def gain_range(self) -> Array:
        """(shapes, 2): where to look for gains that pass, which is at either sign that occurs."""
        gains = distinct_rows(self.gains)
        ends = -HUGE if gains.min() < 0 else 0.0, HUGE if gains.max() > 0 else 0.0
        return np.tile(ends, (len(self), 1))

    def degree(self) -> int:
        """A bound on the degree, in exp(i theta), of the polynomial factors of abs(F_p)^2."""
        spans = sum(symbol.degree() for symbol in self.symbols) + self.taps.shape[1] - 1
        return int(spans + np.abs(self.power).max(initial=0))

    def poles(self) -> Array:
        """All that make abs(F_p) vary quickly near them, (shapes, poles)."""
        return spread(side_by_side(*(symbol.all_poles() for symbol in self.symbols)), len(self))

    def pack(self) -> Packed:
        arrays = [getattr(symbol, name) for symbol in self.symbols for name in ARRAYS]
        starts = np.cumsum([0, *(array.size for array in arrays)])
        places = [
            (start, array.shape[1] if len(array) > 1 else 0, array.shape[1])
            for start, array in zip(starts, arrays, strict=False)
        ]
        numbers = np.concatenate([array.ravel() for array in arrays]).astype(complex)
        by_symbol = np.array(places, np.int64).reshape(-1, len(ARRAYS), 3)
        return Packed(numbers, by_symbol.swapaxes(1, 2).copy())

    def terms(self, z: Array) -> tuple[Array, Array]:
        """Q R, and Q P z^first, as (shapes or 1, z), for one input and one output. An infinite P
        comes out as HUGE."""
        plant, q, r = (
            symbol.at(z)[..., 0, 0]
            for symbol in (self.plant.shifted(self.first), self.filter, self.memory)
        )
        return q * r, q * np.where(np.abs(plant) < HUGE, plant, HUGE)

    def sizes(self, z: Array) -> tuple[Array, Array]:
        """abs(R - g P L) and abs(Q), for the first shape at its first gain."""
        law = Symbol.of_taps(self.taps * self.gains[:, :1], self.first)
        loop, q, r = (one.at(z)[0, :, 0, 0] for one in (self.plant @ law, self.filter, self.memory))
        return np.abs(r - loop), np.abs(q)


@dataclass(frozen=True)
class Extras:
    """What to find beside the peaks: where they are, Parseval's ratios, and the noise."""

    locate: bool = False
    parseval: tuple[int, ...] = ()
    noise: bool = False


@dataclass(frozen=True)
class Request:
    """What to compute. `theta` serves for the `response`, and unless `exact` for the peaks. In a
    `small` sweep the time to compile counts for more than the time to run."""

    theta: Array = field(default_factory=lambda: np.zeros(0))
    exact: bool = True
    response: bool = False
    extras: Extras = field(default_factory=Extras)
    small: bool = False


@dataclass(frozen=True)
class Peaks:
    """peak (p, shape, gain) of abs(F_p); passing (shape, 2), the least and the greatest gain that
    keep every peak <= UNITY (least > greatest if none does).

    On request: response (p, shape, gain, theta); theta (p, shape, gain), where the peak is;
    ratio (n, shape, gain) of Parseval integrals; noise (shape, gain), the mean over theta of
    abs(g Q P L)^2 / (1 - abs(F)^2) for the last p.
    """

    peak: Array
    passing: Array
    response: Array | None = None
    theta: Array | None = None
    ratio: Array | None = None
    noise: Array | None = None

    @classmethod
    def joined(cls, parts: list[Peaks]) -> Peaks:
        """Of consecutive shapes."""
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts], _SHAPE_AXIS.get(name, 1))
            for name, values in vars(parts[0]).items()
            if values is not None
        }
        return cls(**arrays)
