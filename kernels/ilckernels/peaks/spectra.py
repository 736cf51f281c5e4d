"""What the z-domain kernels take and give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ilckernels.arrays import HUGE, Array, for_batch, hermitian, side_by_side
from ilckernels.stages import FrequencyResponse
from ilckernels.stages.responses import multiply

_LOOP_AXIS = {"passing": 0, "at_ends": 0}  # of the Peaks that do not have it second
_OPERATORS = ("plant", "learning", "filter", "memory")


def largest_singular_value(f: Array) -> Array:
    """Return the largest singular value of each square matrix, or inf if it is not finite."""
    if f.shape[-1] == 1:
        return np.abs(f[..., 0, 0])
    with np.errstate(all="ignore"):
        gram = hermitian(f) @ f
    finite = np.isfinite(gram).all(axis=(-2, -1))
    square = np.full(finite.shape, np.inf)
    square[finite] = np.linalg.eigvalsh(gram[finite])[:, -1]
    return np.sqrt(square)


@dataclass(frozen=True)
class Spectra:
    """F_p(z) = Q (R - g P L_p), or if `of_input` Q (R - g L_p P), for a batch of unit-gain loops,
    each with a row of real gains g.

    L_p is `learning` times sum_k taps[k] z^(first + k) over the powers up to p, for p = 0..top.
    `taps` is (unit loop, count). For several channels it is (unit loop, count, inputs, outputs),
    where 1 x 1 taps act on each channel.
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
    of_input: bool = False

    def __len__(self) -> int:
        return len(self.taps)

    @property
    def has_one_channel(self) -> bool:
        return self.taps.ndim == 2

    @property
    def noise(self) -> Array:
        """The relative error that rounding can cause, for each unit-gain loop or for all."""
        return self.plant.noise + self.learning.noise + self.filter.noise + self.memory.noise

    @cached_property
    def open_loop(self) -> FrequencyResponse:
        """P L without its taps. For several channels only its poles and its degree count."""
        return self.plant if self.learning.is_one else self.plant @ self.learning

    def with_open_loop(self, response: FrequencyResponse) -> Spectra:
        return replace(self, plant=response, learning=FrequencyResponse())

    @property
    def responses(self) -> list[FrequencyResponse]:
        """The responses of P L, Q and R, without those at the end of that list that are 1."""
        responses = [self.open_loop, self.filter, self.memory]
        while len(responses) > 1 and responses[-1].is_one:
            responses.pop()
        return responses

    @property
    def is_rational(self) -> bool:
        return not any(response.sampled for response in self.responses)

    @property
    def power(self) -> Array:
        """The power of z in front of the first tap, relative to R's.

        Q's does not change abs(F_p).
        """
        return self.open_loop.power - self.memory.power + self.first

    def take(self, index: Array | slice) -> Spectra:
        responses = {name: getattr(self, name).take(index) for name in _OPERATORS}
        arrays = {name: getattr(self, name)[index] for name in ("taps", "first", "gains")}
        return replace(self, **responses, **arrays)

    def split(self, size: int) -> Iterator[Spectra]:
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))

    def whole(self) -> Spectra:
        """Return these loops with only the last p, whose L_p is all of L."""
        first = np.full(len(self), 1 - self.taps.shape[1])
        return replace(self, plant=self.plant.shifted(self.first - first), first=first, top=0)

    def by_last_tap(self) -> tuple[Spectra, Array]:
        """Return the same loops of one channel, with a first tap of 0 if some L_p are empty; and
        (p, unit loop), the last tap of each L_p that is not 0."""
        loops = self
        if self.first.max() > 0:
            loops = replace(self, taps=np.pad(self.taps, ((0, 0), (1, 0))), first=self.first - 1)
        count = loops.taps.shape[1]
        last_acting = np.maximum.accumulate((loops.taps != 0) * np.arange(count), axis=1)
        last = np.clip(np.arange(self.top + 1)[:, None] - loops.first, 0, count - 1)
        return loops, last_acting[np.arange(len(self)), last]

    def degree(self) -> int:
        """Return a bound on the degree, in exp(i theta), of the polynomial factors of
        abs(F_p)^2."""
        spans = sum(response.degree() for response in self.responses) + self.taps.shape[1] - 1
        return int(spans + np.abs(self.power).max(initial=0))

    def poles(self) -> Array:
        """Return the poles near which abs(F_p) varies quickly, as (unit loop, poles)."""
        poles = side_by_side(*(response.all_poles() for response in self.responses))
        return for_batch(poles, len(self))

    def correction(self, z: Array) -> Array:
        """Return P L or L P, with all the taps, as (unit loop, z, channels, channels).

        For one channel an infinite P comes out as HUGE.
        """
        powers = z ** np.arange(self.taps.shape[1])[:, None]
        taps = np.moveaxis(np.tensordot(self.taps, powers, (1, 0)), -1, 1)
        if self.has_one_channel:
            rest = self.open_loop.shifted(self.first).at(z)
            return np.where(np.abs(rest) < HUGE, rest, HUGE) * taps[..., None, None]
        plant, law = self.plant.at(z), multiply(self.learning.shifted(self.first).at(z), taps)
        return multiply(law, plant) if self.of_input else multiply(plant, law)

    def filtered(self, correction: Array, z: Array) -> list[Array]:
        """Return Q R, and Q times a correction: the A and the G of F = A - g G."""
        q, r = self.filter.at(z), multiply(self.memory.at(z), np.eye(correction.shape[-1]))
        return list(np.broadcast_arrays(multiply(q, r), multiply(q, correction)))

    def terms(self, z: Array) -> list[Array]:
        return self.filtered(self.correction(z), z)

    def continued(self, z: Array, gains: Array) -> Array:
        """Return F(z) for rational loops of one channel, each at its own points z and gain."""
        taps = np.zeros(1)
        for tap in self.taps.T[::-1]:
            taps = taps * z + tap[:, None]
        correction = self.open_loop.shifted(self.first).rational_at(z) * taps
        return self.filter.rational_at(z) * (self.memory.rational_at(z) - gains * correction)

    def response(self, z: Array) -> Array:
        """Return abs(F_p) for one channel, as (p, unit loop, gain, z)."""
        loops, last_taps = self.by_last_tap()
        kept, through = (t[..., 0, 0] for t in replace(loops, taps=np.ones((1, 1))).terms(z))
        sums = np.cumsum(loops.taps[..., None] * z ** np.arange(loops.taps.shape[1])[:, None], 1)
        each = ((through * sums[np.arange(len(self)), last])[:, None] for last in last_taps)
        return np.array([np.abs(kept[:, None] - self.gains[..., None] * loop) for loop in each])


@dataclass(frozen=True)
class Request:
    """What to compute. `theta` serves for the `response`, and unless `exact` for the peaks. An
    exact peak can be located, and `parseval` has the n of any ratios of Parseval's integrals."""

    theta: Array = field(default_factory=lambda: np.zeros(0))
    exact: bool = True
    response: bool = False
    locate: bool = False
    parseval: tuple[int, ...] = ()


@dataclass(frozen=True)
class Peaks:
    """peak (p, unit loop, gain) of abs(F_p); passing (unit loop, 2), the least and the greatest
    gain that keep every peak <= UNITY (least > greatest if none does); at_ends, the same for z = 1
    and -1.

    On request: response (p, unit loop, gain, theta); theta (p, unit loop, gain), where the peak is;
    and ratio (n, unit loop, gain) of Parseval's integrals.
    """

    peak: Array
    passing: Array
    at_ends: Array
    response: Array | None = None
    theta: Array | None = None
    ratio: Array | None = None

    @classmethod
    def joined(cls, parts: list[Peaks]) -> Peaks:
        """Join the results of consecutive unit-gain loops."""
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts], _LOOP_AXIS.get(name, 1))
            for name, values in vars(parts[0]).items()
            if values is not None
        }
        return cls(**arrays)
