"""A batch of state-space systems."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ilckernels.arrays import Array, for_batch, pick


def block(rows: list[list[Array]]) -> Array:
    """Assemble a batch of block matrices, in which a block with one entry serves the whole
    batch."""
    count = max(len(part) for row in rows for part in row)
    joined = [np.concatenate([for_batch(part, count) for part in row], axis=-1) for row in rows]
    return np.concatenate(joined, axis=-2)


@dataclass(frozen=True)
class StateSpace:
    """x[k+1] = a x[k] + b u[k], y[k] = c x[k] + d u[k].

    a is (batch, states, states), b (batch, states, inputs), c (batch, outputs, states) and
    d (batch, outputs, inputs). Systems that vary in time have an axis of samples after the batch.
    """

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def static(cls, d: Array) -> StateSpace:
        *batch, outputs, inputs = d.shape
        a, b, c = (np.zeros((*batch, *shape)) for shape in ((0, 0), (0, inputs), (outputs, 0)))
        return cls(a, b, c, d)

    @classmethod
    def of_matrix(cls, matrix: Array, order: int) -> StateSpace:
        top, bottom = matrix[..., :order, :], matrix[..., order:, :]
        return cls(top[..., :order], top[..., order:], bottom[..., :order], bottom[..., order:])

    def __len__(self) -> int:
        return len(self.d)

    @property
    def order(self) -> int:
        return int(self.a.shape[-1])

    @property
    def outputs(self) -> int:
        return int(self.d.shape[-2])

    @property
    def inputs(self) -> int:
        return int(self.d.shape[-1])

    @property
    def varies(self) -> bool:
        return self.d.ndim == 4

    def matrix(self) -> Array:
        """Return the block matrices [[a, b], [c, d]]."""
        return block([[self.a, self.b], [self.c, self.d]])

    def map(self, change: Callable[[Array], Array]) -> StateSpace:
        return StateSpace(change(self.a), change(self.b), change(self.c), change(self.d))

    def take(self, rows: Array) -> StateSpace:
        return self.map(lambda part: pick(part, rows))

    def at_samples(self, samples: Array, rows: Array) -> StateSpace:
        """Pick some samples of some systems that vary, which are held beyond their ends."""
        length = self.d.shape[1]
        places = rows[:, None] * length + np.clip(samples, 0, length - 1)
        return self.map(lambda part: part.reshape(len(part) * length, *part.shape[2:])[places])

    def scaled(self, gains: Array) -> StateSpace:
        gains = gains[:, None, None]
        return StateSpace(self.a, self.b, self.c * gains, self.d * gains)

    def __matmul__(self, first: StateSpace) -> StateSpace:
        """Connect two systems in series, so that `first` feeds this one."""
        a = block([[first.a, np.zeros((1, first.order, self.order))], [self.b @ first.c, self.a]])
        b = block([[first.b], [self.b @ first.d]])
        return StateSpace(a, b, block([[self.d @ first.c, self.c]]), self.d @ first.d)

    def on_each_of(self, channels: int) -> StateSpace:
        """Return a copy of a system with one input and one output for each channel."""
        return self.map(lambda part: np.kron(np.eye(channels), part))

    def impulse(self, samples: int) -> Array:
        """Return the unit-sample responses, (batch, samples, outputs, inputs)."""
        a, states = self.a, [for_batch(self.b, len(self))]
        with np.errstate(all="ignore"):
            for _ in range(2, samples):
                states.append(a @ states[-1])
            later = self.c[:, None] @ np.array(states).swapaxes(0, 1)
        return np.concatenate([self.d[:, None], later], axis=1)[:, :samples]

    def at(self, z: Array) -> Array:
        """Return c (z - a)^-1 b + d as (batch, points, outputs, inputs), for z (batch or 1,
        points)."""
        pencil = z[..., None, None] * np.eye(self.order) - self.a[:, None]
        return self.c[:, None] @ np.linalg.solve(pencil, self.b[:, None]) + self.d[:, None]
