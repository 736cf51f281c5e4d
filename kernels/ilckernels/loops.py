"""A batch of learning loops over a trial: the one place that says how their stages make up F."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.backends import Backend
from ilckernels.peaks import analysis as peaks
from ilckernels.peaks.spectra import Request, Spectra
from ilckernels.stages import IDENTITY, Chain, Mask, Recursion, Stage
from ilckernels.stages.regularised import Shrinkage
from ilckernels.stages.rounding import Rounding, rounding
from ilckernels.stages.taps import amplified
from ilckernels.tracing.arguments import PointData, parts_of, taken, transform

_FEW_STATES = 4


@dataclass(frozen=True)
class Loops:
    """A batch of learning loops over one trial.

    `count` loops e = e0 - P u, u' = Q (R u + L E e), where E zeroes the first `skip` samples.

    P is the `plant`, L the `learning`, Q the `filter` and R the `memory`. F is the map of the
    error, E Q (R - P L) E, or if `of_input` that of the input, Q (R - L E P).

    `samples` includes the `padding` at each end. There u is zero, so that Q's result is cropped,
    and E zeroes the padding in front too. Only the input has a map then.

    If the law keeps the input `on_span` of some functions, R is the projection on that span, and F
    is the input's map there.
    """

    count: int
    samples: int
    plant: Stage
    learning: Stage
    filter: Stage = IDENTITY
    memory: Stage = IDENTITY
    skip: int = 0
    of_input: bool = False
    inputs: int = 1
    outputs: int = 1
    padding: int = 0
    on_span: bool = False

    def __len__(self) -> int:
        return self.count

    @property
    def channels(self) -> int:
        """The number of channels of the signal that F maps."""
        return self.inputs if self.of_input else self.outputs

    def only(self, samples: range) -> Stage:
        """Return the stage that zeroes all the other samples."""
        is_whole = samples == range(self.samples)
        return IDENTITY if is_whole else Mask.of(samples.start, samples.stop)

    @property
    def trial(self) -> range:
        """The samples without the padding."""
        return range(self.padding, self.samples - self.padding)

    @property
    def recorded(self) -> range:
        """The samples of e that are learnt from."""
        return range(self.padding + self.skip, self.samples)

    @property
    def mapped(self) -> range:
        """The samples of the signal that F maps."""
        return self.trial if self.of_input else self.recorded

    @property
    def mapped_rows(self) -> slice:
        """The rows of a dense matrix that belong to the samples that F maps."""
        return slice(self.mapped.start * self.channels, self.mapped.stop * self.channels)

    @property
    def learnt_from(self) -> Stage:
        """The mask E, which zeroes the samples of e that are not learnt from."""
        return self.only(self.recorded)

    @property
    def is_filtered(self) -> bool:
        return bool((self.filter @ self.memory).links())

    @property
    def states(self) -> float:
        """The number of states of F, over all its channels."""
        return self.iteration.state_count() * self.channels

    @property
    def is_complex(self) -> bool:
        return any(np.iscomplexobj(table.values) for table in parts_of(self.iteration, PointData))

    @property
    def is_small(self) -> bool:
        """Whether its states fit in the registers twice over."""
        return self.states <= _FEW_STATES

    def cropped(self, stage: Stage) -> Stage:
        """Restrict a map of F's signal to the samples that are neither skipped nor padding."""
        return self.only(self.mapped) @ stage @ self.only(self.mapped)

    @property
    def correction(self) -> Stage:
        """The product P L, or for the input's map L E P."""
        if self.of_input:
            return self.learning @ self.learnt_from @ self.plant
        return self.plant @ self.learning

    @cached_property
    def iteration(self) -> Stage:
        """The iteration matrix F, as a stage."""
        if self.on_span:
            return (self.memory - self.correction) @ self.memory
        *outer, shrinkage = self.filter.links() or [IDENTITY]
        if self.of_input and isinstance(shrinkage, Shrinkage) and not self.memory.links():
            gain = Chain(self.learning.links()[:-1])  # which is all that stands before the law
            return self.cropped(
                Chain(tuple(outer)) @ shrinkage.after(gain @ self.learnt_from @ self.plant)
            )
        return self.cropped(self.filter @ (self.memory - self.correction))

    @cached_property
    def rounding(self) -> Rounding:
        return rounding(self.iteration, self.samples, self.count)

    def dense(self, stage: Stage, samples: int | None = None) -> Array:
        """Return the matrices of a map of F's signal."""
        with np.errstate(all="ignore"):
            return for_batch(stage.matrix(samples or self.samples, self.channels), self.count)

    def diagonal(self) -> Array:
        """Return the block on F's diagonal, where F is block triangular and no sample is
        skipped."""
        return self.dense(replace(self, skip=0, padding=0).iteration, samples=1)

    @property
    def varies(self) -> bool:
        """Whether the plant, or the model in the law, varies along the trial."""
        return any(recursion.varies for recursion in parts_of(self.iteration, Recursion))

    def wave_packets(self, theta: Array) -> Array:
        """Return a signal for each frequency theta, whose envelope is half a sine over the
        trial."""
        mapped = self.mapped
        k = np.arange(self.samples) - (mapped.start + mapped.stop - 1) / 2
        envelope = np.maximum(np.cos(np.pi * np.clip(k / (len(mapped) + 1), -0.5, 0.5)), 0)
        phases = theta[:, None] * k
        carrier = np.exp(1j * phases) if self.is_complex else np.cos(phases + np.pi / 4)
        return (envelope * carrier).repeat(self.channels, axis=1)

    def looks_ahead(self) -> Array:
        """Say, for each loop, whether F has entries above its diagonal."""
        return for_batch(self.iteration.looks_ahead(), self.count)

    def take(self, points: Array) -> Loops:
        return replace(taken(self, points), count=len(points))

    def scaled(self, gains: Array) -> Loops:
        """Return these loops with the learning matrix of each multiplied by its gain."""
        return replace(self, learning=amplified(self.learning, gains))

    def at_gains(self, gains: Array) -> Loops:
        """Return a loop for each entry of `gains`, which has a row for each of these loops."""
        loops = self.take(np.arange(self.count).repeat(gains.shape[1])).scaled(gains.ravel())
        idle = loops.learning.term_size(lambda recursion: np.ones(1)) == 0
        if not idle.any():
            return loops
        # An unstable plant that nothing drives must not overflow: 0 times inf is NaN.
        return replace(
            loops, plant=transform(loops.plant, PointData, lambda t: _zero_where(t, idle))
        )


def _block(matrix: Array, rows: slice) -> Array:
    """Return a matrix with zeros outside some rows and the same columns."""
    before, after = rows.start, len(matrix) - rows.stop
    return np.pad(matrix[rows, rows], (before, after)) if before or after else matrix


def _zero_where(table: PointData, points: Array) -> PointData:
    values = np.concatenate([table.values, np.zeros_like(table.values[:1])])
    return PointData(values, np.where(points, len(table.values), table.rows_for(len(points))))


@dataclass(frozen=True)
class Batch:
    """Loops at unit gain, each with a row of real `gains`. Points count along those
    rows."""

    unit_loops: Loops
    gains: Array
    #: The same loops in z, with the whole law as their only L_p, if they have one channel.
    in_z: Callable[[], Spectra] | None = None

    @cached_property
    def spectra(self) -> Spectra | None:
        return self.in_z() if self.in_z else None

    @cached_property
    def peak_theta(self) -> Array | None:
        """The frequency at which abs(F) peaks, for each point."""
        if self.spectra is None:
            return None
        theta = peaks.analyse(self.spectra, Request(locate=True), Backend()).theta
        return None if theta is None else np.nan_to_num(theta.ravel())

    @cached_property
    def loops(self) -> Loops:
        """The loop at each point, with its gain applied."""
        return self.unit_loops.at_gains(self.gains)

    def matrices(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the dense matrices F and Q R for each of `points`.

        F is linear in the gain, so the gains of a unit-gain loop share the matrix products.
        """
        known = -1
        for unit_loop, column in zip(*np.divmod(points, self.gains.shape[1]), strict=True):
            if unit_loop != known:
                known, loop = unit_loop, self.unit_loops.take(np.array([unit_loop]))
                front = loop.dense(loop.filter)[0] if loop.filter.links() else None
                kept, correction = (loop.dense(part)[0] for part in (loop.memory, loop.correction))
                with np.errstate(all="ignore"):
                    if front is not None:
                        kept = front @ kept if loop.memory.links() else front.copy()
                        correction = front @ correction
                kept, correction = (_block(part, loop.mapped_rows) for part in (kept, correction))
            gain = self.gains[unit_loop, column]
            with np.errstate(all="ignore"):
                matrix = kept - gain * correction if gain else kept
            yield matrix, kept
