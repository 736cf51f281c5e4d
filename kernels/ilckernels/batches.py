"""What the kernels take: batches of loops F = Q (I - P L), in the time or the z domain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
#: A peak or an eigenvalue up to this counts as not above 1.
UNITY = 1 + 1e-12
#: Stands for an infinite plant response or gain in the kernels, so that 0 times it is 0.
HUGE = 1e100


def pick(values: Array, index: Array | slice) -> Array:
    """Select along the first axis, unless one entry serves the whole batch."""
    return values if len(values) == 1 else values[index]


def distinct_rows(values: Array) -> Array:
    """One row, if `values` is that row broadcast."""
    return values[:1] if values.strides[0] == 0 else values


@dataclass(frozen=True)
class System:
    """x[k+1] = a x[k] + b u[k], y[k] = c x[k] + d u[k], for each of a batch.

    Shapes: a (batch, n, n), b and c (batch, n), d (batch,). In a `companion` system only the
    first column of a is free (ones lie above the diagonal), and c is (1, 0, ...).
    """

    a: Array
    b: Array
    c: Array
    d: Array
    companion: bool = False

    @property
    def order(self) -> int:
        return int(self.b.shape[1])

    def map(self, change: Callable[[Array], Array]) -> System:
        return System(
            change(self.a), change(self.b), change(self.c), change(self.d), self.companion
        )

    def coefficients(self) -> Array:
        """The free entries as (batch, rows): a, b, c, d, or for a companion a[:, 0], b, d."""
        flat = self.a.reshape(len(self.d), -1)
        free = [flat[:, :: self.order or 1], self.b] if self.companion else [flat, self.b, self.c]
        return np.concatenate([*free, self.d[:, None]], axis=1)

    def impulse(self, samples: int) -> Array:
        """The unit-sample responses, (batch, samples)."""
        h = np.empty((len(self.d), samples), np.result_type(self.a, self.b, self.c, self.d))
        h[:, 0] = self.d
        x = self.b
        with np.errstate(all="ignore"):
            for k in range(1, samples):
                h[:, k] = (self.c * x).sum(axis=1)
                x = (self.a * x[:, None, :]).sum(axis=2)
        return h


@dataclass(frozen=True)
class Loops:
    """A batch of loops over trials of `samples` samples.

    The plant is a System or unit-sample responses (batch, length), with its shift applied.
    (L x)[i] = sum_k taps[:, k] x[i + first + k], every gain included. Q is given likewise by
    `filter_taps`, or is T^T T with T the `lowpass`, or is I. Apart from `taps`, an array whose
    first axis has length 1 serves the whole batch.
    """

    samples: int
    plant: System | Array
    taps: Array
    first: int
    filter_taps: Array | None = None
    filter_first: int = 0
    lowpass: System | None = None

    def __len__(self) -> int:
        return len(self.taps)

    @property
    def filtered(self) -> bool:
        return self.filter_taps is not None or self.lowpass is not None

    @property
    def is_complex(self) -> bool:
        plant = self.plant
        parts = [plant.a, plant.b, plant.c, plant.d] if isinstance(plant, System) else [plant]
        return any(
            np.iscomplexobj(part) for part in (*parts, self.taps, self.filter_coefficients())
        )

    def looks_ahead(self) -> Array:
        """Which loops have a lift in L or Q. The others have a lower triangular F."""
        lifts = np.logical_or(
            self.taps[:, max(1 - self.first, 0) :].any(axis=1), self.lowpass is not None
        )
        if self.filter_taps is None:
            return lifts
        return lifts | self.filter_taps[:, max(1 - self.filter_first, 0) :].any(axis=1)

    def take(self, index: Array | slice) -> Loops:
        def cut(part: Any) -> Any:
            if isinstance(part, System):
                return part.map(cut)
            return None if part is None else pick(part, index)

        return replace(
            self,
            plant=cut(self.plant),
            taps=self.taps[index],
            filter_taps=cut(self.filter_taps),
            lowpass=cut(self.lowpass),
        )

    def filter_coefficients(self) -> Array:
        """The low-pass's coefficients, or the filter's taps, or none: (batch or 1, rows)."""
        if self.lowpass is not None:
            return self.lowpass.coefficients()
        return np.zeros((1, 0)) if self.filter_taps is None else self.filter_taps

    def impulse(self) -> Array:
        """The first column of each P, (batch or 1, samples)."""
        if isinstance(self.plant, System):
            return self.plant.impulse(self.samples)
        h = self.plant[:, : self.samples]
        return np.pad(h, ((0, 0), (0, self.samples - h.shape[1])))


@dataclass(frozen=True)
class Spectra:
    """A batch of F_p(z) = Q (1 - g P L_p): loop shapes, each with a row of real gains g.

    P = z^power num(1/z) prod(1 - zeros/z) / prod(1 - poles/z), where num(w) = sum_k num[k] w^k;
    L_p = sum_k taps[k] z^(first + k) over the powers up to p, for p = 0..top;
    Q = sum_k filter_taps[k] z^-k / (1 + (tan(theta/2) / warp)^(2 order)), up to a phase, where
    order is the number of `filter_poles` (those of the Butterworth low-pass).

    Every array has the shapes on its first axis; `num` may have one row for all.
    """

    num: Array
    zeros: Array
    poles: Array
    power: Array
    taps: Array
    first: Array
    top: int
    filter_taps: Array
    filter_poles: Array
    warp: Array
    gains: Array
    is_complex: bool

    def __len__(self) -> int:
        return len(self.taps)

    def take(self, index: Array | slice) -> Spectra:
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        cut: dict[str, Any] = {k: v[index] for k, v in arrays.items() if k != "num"}
        return replace(self, num=pick(self.num, index), **cut)

    def reach(self) -> tuple[float, float]:
        """The gains among which to look for those that pass: those of either sign that occurs."""
        if not self.gains.size:
            return -HUGE, HUGE
        gains = distinct_rows(self.gains)
        return (-HUGE if gains.min() < 0 else 0.0), (HUGE if gains.max() > 0 else 0.0)

    def degree(self) -> int:
        """A bound on the degree, in exp(i theta), of the polynomial factors of abs(F_p)^2."""
        spans = self.num.shape[1] + self.taps.shape[1] + self.filter_taps.shape[1] - 3
        return int(spans + self.zeros.shape[1] + np.abs(self.power + self.first).max(initial=0))


@dataclass(frozen=True)
class Peaks:
    """What the z-domain kernels give.

    peak (p, shape, gain) of abs(F_p); passing (shape, 2), the least and the greatest gain that
    keep every peak <= UNITY (least > greatest if none does). On request: response (p, shape, gain,
    theta); theta (p, shape, gain), where the peak is; ratio (n, shape, gain) of Parseval integrals.
    """

    peak: Array
    passing: Array
    response: Array | None = None
    theta: Array | None = None
    ratio: Array | None = None


@dataclass(frozen=True)
class Sums:
    """What trials from one seed give for each loop.

    logs (3, batch): log10 of S[1], S[last] and max S over S[0]; turns (2, batch): start and stop;
    history (batch, trials + 1) or (batch, 0); lag (batch,): the most bits by which S fell behind
    growth at the fastest rate known, which is how much an error made on the way can have gained.
    """

    logs: Array
    turns: Array
    history: Array
    lag: Array

    @classmethod
    def decode(cls, results: Array, history: Array) -> Sums:
        """From a kernel's rows: (mantissa, exponent) of S[0], S[1], S[last] and max S, then start,
        stop and lag; and the same pairs for n = 1, 2, ..., if they were kept."""

        def logs(pairs: Array) -> Array:
            return np.log10(pairs[::2] / results[0]) + pairs[1::2] * np.log10(2)

        past = logs(np.concatenate([results[:2], history])) if len(history) else history
        return cls(logs(results[2:8]), results[8:10].astype(np.int32), past.T, results[10])


class Backend(Protocol):
    """The kernels that exist for both the CPU and the GPU."""

    NAME: str

    def sampled_peaks(
        self, spectra: Spectra, z: Array, measured: Array, response: bool
    ) -> Peaks: ...

    def exact_peaks(self, spectra: Spectra) -> Peaks: ...

    def iterate(
        self, loops: Loops, seed: Array, trials: int, level: int, history: bool
    ) -> Sums: ...

    def bracket_sigma(self, loops: Loops, gains: Array) -> Array: ...

    def gram_eigenvalue(self, factors: list[Array]) -> Array: ...
