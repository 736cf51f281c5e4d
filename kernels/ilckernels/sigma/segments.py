"""A loop's equations as matrices, for each segment of steps over which they stay the same."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.loops import Loops
from ilckernels.sigma.form import Split
from ilckernels.stages import Dense, Mask, Recursion
from ilckernels.stages.network import Network, Wire
from ilckernels.stages.regularised import Regularised
from ilckernels.tracing.arguments import PointData, parts_of, transform

#: An unknown is a sample of x or of y, or one of a constraint's two.
OF_X = 0
OF_Y = 1
TIED = 2
#: A segment of fewer steps than this is written out, as part of one larger step.
_WORTH_DOUBLING = 12


class Segment(NamedTuple):
    """A time-invariant segment of the trial.

    It has `length` equal steps. From the unknowns and then the state, `dynamics` gives the next
    state, and a step adds 2 Re left^H right to the form. Each is (..., rows, unknowns + states).

    `kinds` are those of the unknowns, which go in pairs, in the order of their elimination.
    """

    length: int
    kinds: Array
    dynamics: Array
    left: Array
    right: Array

    @property
    def states(self) -> int:
        return self.dynamics.shape[-1] - len(self.kinds)

    def map(self, change: Callable[[Array], Array]) -> Segment:
        return Segment(
            self.length, self.kinds, *map(change, (self.dynamics, self.left, self.right))
        )

    def in_basis(self, basis: Array) -> Segment:
        """Return this segment in new coordinates, such that its state is `basis` times the new
        one."""
        count = len(self.kinds)
        return self.map(lambda m: np.concatenate([m[..., :count], m[..., count:] @ basis], axis=-1))

    def form(self) -> Array:
        """Return one step's cost matrix, without the term s |x|^2."""
        half = hermitian(self.left) @ self.right
        return half + hermitian(half) + np.diag(np.pad(self.kinds == OF_Y, (0, self.states)))

    def then(self, other: Segment) -> Segment:
        """Join a step of this segment and a step of another into one."""
        later = other.in_basis(self.dynamics)
        wide = self.map(lambda m: np.pad(m, [(0, 0)] * (m.ndim - 1) + [(len(other.kinds), 0)]))
        left = np.concatenate([wide.left, later.left], axis=-2)
        right = np.concatenate([wide.right, later.right], axis=-2)
        return Segment(1, np.append(other.kinds, self.kinds), later.dynamics, left, right)

    def written_out(self) -> Segment:
        if self.length == 1:
            return self
        half = self._replace(length=self.length // 2).written_out()
        return half.then(half).then(self) if self.length % 2 else half.then(half)

    def without_idle_pairs(self) -> Segment:
        count = len(self.kinds)
        rows = np.concatenate([self.dynamics, self.left, self.right], axis=-2)
        acts = np.asarray(rows.reshape(-1, count + self.states).any(axis=0))
        kept = np.append(acts[:count].reshape(-1, 2).any(axis=1).repeat(2), [True] * self.states)
        kept = kept.astype(bool)
        return self.map(lambda m: m[..., kept])._replace(kinds=self.kinds[kept[:count]])


@dataclass(frozen=True)
class _Truth:
    """Stands in for a program's Condition."""

    holds: Array

    def __and__(self, other: _Truth) -> _Truth:
        return _Truth(self.holds & other.holds)

    def select(self, yes: Any, no: Any) -> Array:
        return np.where(self.holds, yes, no)


@dataclass(frozen=True)
class _Table:
    """Stands in for a program's Rows."""

    columns: Array

    def __add__(self, count: int) -> _Table:
        return _Table(self.columns[count:])

    def read(self, count: int) -> list[Array]:
        return list(self.columns[:count])


class _Clock:
    """Stands in for a program's Code, at several steps at once, of which the first is step 0. It
    notes the steps at which anything changes."""

    def __init__(self) -> None:
        self.changes = {0}

    def inside(self, index: Array, start: int, stop: int) -> _Truth:
        self.changes |= {start - index.item(0), stop - index.item(0)}
        return _Truth((index >= start) & (index < stop))


def _split(loops: Loops) -> Split:
    """Split F so that the form always has a signal y, which keeps it linear in the learning
    gain."""
    split = Split.of(transform(loops.iteration, Regularised, lambda x: x.equations), loops.channels)
    return split if split.left.links() else replace(split, left=Mask.of(0, loops.samples))


def _network(split: Split, samples: int, starts: Array) -> tuple[Network, Array]:
    """Return the equations at the steps `starts`, and the steps at which the segments begin and the
    last ends."""

    def as_columns(table: PointData) -> _Table:
        values = table.by_point()
        return _Table(values.reshape(len(values), -1).T)

    split, clock = transform(split, PointData, as_columns), _Clock()
    network, delay = split.network(clock, starts[:, None, None], samples, 0.0)
    end = samples + delay
    return network, np.unique(np.clip([*clock.changes, end], 0, end))


class Outline(NamedTuple):
    """The number of states, and the steps at which the segments begin and the last one ends."""

    states: int
    edges: Array

    @classmethod
    def of(cls, loops: Loops) -> Outline | None:
        """Outline some loops, or return None if their equations change other than where a mask or
        the trial begins or ends."""
        split = _split(loops.take(np.zeros(1, int)))
        parts = parts_of(split, Recursion | Dense)
        if not all(isinstance(part, Recursion) and part.is_time_invariant for part in parts):
            return None
        network, edges = _network(split, loops.samples, np.zeros(1, int))
        return cls(len(network.states), edges)


def _matrices(network: Network, ends: list[Any], shape: tuple[int, int]) -> Array:
    """Return the matrices that give some wires, as (segments, loops, ends, unknowns + states)."""
    starts = [wire for unknown in network.unknowns for wire in unknown.wires] + network.states
    wires = [wire if isinstance(wire, Wire) else 0 for wire in ends]
    columns = network.pull_back(wires, list(np.eye(len(ends))[..., None]), starts)
    whole = np.stack(
        [np.broadcast_to(column, (shape[0], len(ends), shape[1])) for column in columns], 3
    )
    return whole.swapaxes(1, 2).conj()


def segments_of(loops: Loops, edges: Array, shifted: bool = False) -> list[Segment]:
    """Return the segments in order, with matrices for each loop.

    An unknown outside its trial acts on nothing.
    """
    network = _network(replace(_split(loops), shifted=shifted), loops.samples, edges[:-1])[0]
    shape = len(edges) - 1, len(loops)
    left, right, weights = zip(*network.couplings, strict=True)
    ends = [network.following[state] for state in network.states] + [*left, *right]
    whole = _matrices(network, ends, shape)
    dynamics, lefts, rights = np.split(whole, [len(network.states), len(ends) - len(right)], axis=2)
    lefts *= np.stack([np.broadcast_to(weight[:, 0], shape) for weight in weights], axis=2)[
        ..., None
    ]
    each: list[Any] = [unknown for unknown in network.unknowns for _ in unknown.wires]
    whole[..., : len(each)] *= np.stack([unknown.is_active.holds for unknown in each], axis=3)
    kinds = np.array(
        [TIED if unknown.wires[1:] else OF_Y if unknown.weight else OF_X for unknown in each]
    )
    segments: list[Segment] = []
    for k, length in enumerate(np.diff(edges).tolist()):
        if k and np.array_equal(whole[k], whole[k - 1]):
            length += segments.pop().length
        segments.append(Segment(length, kinds, dynamics[k], lefts[k], rights[k]))
    return segments


def of_multipliers(segments: list[Segment]) -> Array:
    """Mark the unknowns and states that belong to y and the multipliers, which only `left` sees."""
    kinds = segments[0].kinds
    of_unknowns = (kinds == OF_Y) | ((kinds == TIED) & (np.arange(len(kinds)) % 2 == 1))
    acts = np.any([segment.dynamics.any(axis=0) for segment in segments], axis=0)
    marked = np.append(of_unknowns, np.zeros(len(acts), bool))
    for _ in acts:
        marked = np.append(of_unknowns, acts @ marked)
    return marked


def alternating(segments: list[Segment]) -> list[Segment]:
    """Regroup the steps as a single one, a long segment, a single one, and so on, ending in a
    single one.

    The first has no state before it, and the last none after.
    """
    segments = [segment.without_idle_pairs() for segment in segments]
    first, nothing = segments[0]._replace(length=1), np.zeros((segments[0].states, 0))
    done, segments[0] = (
        [first.in_basis(nothing)],
        segments[0]._replace(length=segments[0].length - 1),
    )
    for segment in filter(lambda segment: segment.length, segments):
        if segment.length < _WORTH_DOUBLING or not len(segment.kinds):
            done[-1] = done[-1].then(segment.written_out())
        else:
            done += [segment._replace(length=segment.length - 1), segment._replace(length=1)]
    return [*done[:-1], done[-1]._replace(dynamics=done[-1].dynamics[..., :0, :])]
