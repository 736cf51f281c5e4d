"""A stage that is a state-space recursion, run forwards or backwards, which may vary in time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from ilckernels.arrays import Array, hermitian
from ilckernels.stages.base import Amplification, Stage
from ilckernels.stages.network import Network, Node
from ilckernels.stages.signals import BACKWARDS, EITHER, FORWARDS, Reader, Signal, Workspace
from ilckernels.stages.state_space import StateSpace
from ilckernels.stages.taps import toeplitz
from ilckernels.tracing.arguments import PointData
from ilckernels.tracing.code import Whole
from ilckernels.tracing.values import Index, Value, combine, conj

Matrix = list[list[Value]]
_FREE = "x"  # in a pattern, beside "0" and "1"


def times(matrix: Matrix, vector: list[Any]) -> list[Any]:
    """Multiply a matrix by a vector in a program.

    The inputs enter first and the states last, which keeps the wait between samples short.
    """
    return [combine(row[::-1], vector[::-1]) for row in matrix]


def transposed(matrix: Matrix) -> Matrix:
    """Return the conjugate transpose of a matrix in a program."""
    return [[conj(entry) for entry in column] for column in zip(*matrix, strict=True)]


@dataclass(frozen=True)
class Recursion(Stage):
    """[x', y] = [[a, b], [c, d]] [x, u] from rest, or if `backwards` the adjoint of that.

    The zeros and ones that the whole batch has in that matrix are compiled in: `pattern` has a
    string for each row, and `entries` the other numbers. Those are (rows, entries), or if the
    matrix `varies` from sample to sample (rows, samples, entries).

    With `gains`, the input v is first turned into u = gains[i] [x, v], which is (rows, samples,
    inputs, states + inputs), and `norm` bounds the whole.
    """

    pattern: tuple[str, ...]
    order: int
    entries: Any
    varies: bool = False
    gains: Any = None
    norm: Any = None
    backwards: bool = False

    @classmethod
    def of(cls, system: StateSpace) -> Recursion:
        """Make the recursion of some systems, which varies if they have a matrix for each
        sample."""
        matrix = system.matrix()
        leading = tuple(range(matrix.ndim - 2))
        is_zero, is_one = ((matrix == value).all(leading) for value in (0, 1))
        marks = np.where(is_zero, "0", np.where(is_one, "1", _FREE))
        entries = PointData(matrix[..., marks == _FREE])
        return cls(tuple(map("".join, marks)), system.order, entries, system.varies)

    def with_gains(self, gains: PointData, norm: Array) -> Recursion:
        return replace(self, gains=gains, norm=PointData(norm))

    @property
    def is_time_invariant(self) -> bool:
        return not self.varies and self.gains is None

    @property
    def outputs(self) -> int:
        return len(self.pattern) - self.order

    @property
    def inputs(self) -> int:
        return len(self.pattern[0]) - self.order

    @property
    def is_scalar(self) -> bool:
        return self.outputs == self.inputs == 1

    def state_space(self) -> StateSpace:
        """Return the matrices a, b, c and d at each point."""
        marks = np.array(list(map(list, self.pattern)))
        entries = self.entries.by_point()
        matrix = np.tile((marks == "1").astype(entries.dtype), (*entries.shape[:-1], 1, 1))
        matrix[..., marks == _FREE] = entries
        return StateSpace.of_matrix(matrix, self.order)

    def adjoint(self) -> Recursion:
        return replace(self, backwards=not self.backwards)

    def scaled(self, gains: Array) -> Stage | None:
        if (
            not self.is_time_invariant
            or self.backwards
            or len(gains) != len(self.entries.by_point())
        ):
            return None
        return Recursion.of(self.state_space().scaled(gains))

    def load(self) -> Callable[[Whole], Matrix]:
        """Return a function that gives the matrix at a sample, in a program.

        A matrix that does not vary is read here, once.
        """
        count = "".join(self.pattern).count(_FREE)

        def read(i: Whole) -> Matrix:
            entries = iter((self.entries + i * count).read(count))
            return [[next(entries) if m == _FREE else int(m) for m in row] for row in self.pattern]

        if self.varies:
            return read
        matrix = read(0)
        return lambda i: matrix

    def _gains_at(self, i: Whole) -> Matrix:
        width = self.order + self.inputs
        return [
            (self.gains + (i * self.inputs + k) * width).read(width) for k in range(self.inputs)
        ]

    def _step(self, matrix: Matrix, i: Whole, state: list[Any], given: list[Any]) -> list[Any]:
        """Return the next state, and then the outputs."""
        n = self.order
        if not self.backwards:
            u = given if self.gains is None else times(self._gains_at(i), state + given)
            return times(matrix, state + u)
        pulled = times(transposed(matrix), state + given)
        if self.gains is None:
            return pulled
        starts, rows = pulled[:n] + [0] * self.inputs, transposed(self._gains_at(i))
        return [combine(row, pulled[n:], start) for row, start in zip(rows, starts, strict=True)]

    def _groups(self, values: list[Any]) -> list[list[Any]]:
        """Return the channels that go through each copy of the recursion."""
        return [[value] for value in values] if self.is_scalar else [values]

    def apply(self, space: Workspace, x: Signal) -> Signal:
        n, direction = self.order, BACKWARDS if self.backwards else FORWARDS
        if x.direction not in (EITHER, direction):
            x = space.stored(x)
        copies = x.channels if self.is_scalar else 1

        def begin() -> Reader:
            read_input, matrix_at = x.begin(), self.load()
            states = [space.code.local([0] * n, space.is_complex) for _ in range(copies)]

            def read(i: Index) -> list[Value]:
                outputs, groups, matrix = [], self._groups(read_input(i)), matrix_at(i)
                for state, given in zip(states, groups, strict=True):
                    results = self._step(matrix, i, state.read(n), given)
                    state.write(results[:n])
                    outputs += results[n:]
                return outputs

            return read

        return Signal(copies * (self.inputs if self.backwards else self.outputs), begin, direction)

    def connect(self, network: Network, x: Node) -> Node:
        if self.backwards:
            channels = len(x.wires) if self.is_scalar else self.inputs
            output, multiplier = network.constrained(channels, x.delay)
            network.couple(self.adjoint().connect(network, multiplier), x, -1.0)
            return output
        i: Whole = 0
        if not self.is_time_invariant:
            i = network.sample(x.delay).at_least(0).at_most(network.samples - 1)
        matrix, outputs = self.load()(i), []
        for given in self._groups(x.wires):
            state = network.new_states(self.order)
            results = self._step(matrix, i, state, given)
            network.advance(state, results[: self.order])
            outputs += results[self.order :]
        return Node(outputs, x.delay)

    def state_count(self) -> float:
        return self.order / min(self.inputs, self.outputs)

    def matrix(self, samples: int, channels: int) -> Array:
        if self.is_time_invariant:
            forwards = toeplitz(
                self.state_space().impulse(samples)[:, ::-1], 1 - samples, samples, channels
            )
        else:
            forwards = self._varying_matrix(samples)
        return hermitian(forwards) if self.backwards else forwards

    def _varying_matrix(self, samples: int) -> Array:
        systems, n, m = self.state_space(), self.order, self.inputs
        gains = self.gains and self.gains.by_point()
        x, rows = np.zeros((1, n, samples * m)), []
        for i in range(samples):
            system = systems.map(itemgetter(np.s_[:, i])) if self.varies else systems
            u = np.eye(m, samples * m, i * m)
            if gains is not None:
                u = gains[:, i, :, :n] @ x + gains[:, i, :, n:] @ u
            rows.append(system.c @ x + system.d @ u)
            x = system.a @ x + system.b @ u
        return np.concatenate(rows, axis=1)

    def feedthrough(self) -> Stage:
        """Return the part by which each sample acts on the same sample of the output."""
        d = replace(self, entries=PointData(self.entries.values)).state_space().d
        static = Recursion.of(StateSpace.static(d))
        entries = PointData(static.entries.values, self.entries.index)
        gains = self.gains and PointData(self.gains.values[..., self.order :], self.gains.index)
        return replace(static, entries=entries, gains=gains, backwards=self.backwards)

    def looks_ahead(self) -> Array:
        return np.array([self.backwards])

    def term_size(self, amplification: Amplification) -> Array:
        return amplification(self) if self.gains is None else self.norm.by_point()
