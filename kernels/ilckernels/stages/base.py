"""What every stage offers, and sums and chains of stages."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ilckernels.arrays import Array
from ilckernels.stages.network import Network, Node
from ilckernels.stages.signals import EITHER, Reader, Signal, Workspace
from ilckernels.tracing.arguments import taken
from ilckernels.tracing.values import combine

#: Gives, for a recursion, how large the terms of its output can be for a unit input.
Amplification = Callable[[Any], Array]


class Stage(ABC):
    """A linear map for each of a batch of grid points. Nothing is read beyond either end of the
    trial. A stage with one input and one output acts on each channel of a signal alone.

    Stages are frozen dataclasses, so that they can be a program's arguments. The arrays that their
    methods return have the batch on the first axis, or one entry for all.
    """

    @abstractmethod
    def adjoint(self) -> Stage: ...

    @abstractmethod
    def apply(self, space: Workspace, x: Signal) -> Signal:
        """Write the product with a signal into a program."""

    @abstractmethod
    def matrix(self, samples: int, channels: int) -> Array:
        """Return the dense matrices, for an input of `channels` stacked sample by sample."""

    @abstractmethod
    def looks_ahead(self) -> Array:
        """Say whether the output depends on later samples of the input."""

    @abstractmethod
    def term_size(self, amplification: Amplification) -> Array:
        """Bound the size of the terms that add up to the output, for a unit input."""

    def connect(self, network: Network, x: Node) -> Node:
        """Write the equations of one step into a program."""
        raise NotImplementedError(f"{type(self).__name__} has no finite state")

    def state_count(self) -> float:
        """Estimate how many states `connect` takes for a channel."""
        return np.inf

    def take(self, points: Array) -> Self:
        return taken(self, points)

    def scaled(self, gains: Array) -> Stage | None:
        """Return this stage scaled by `gains`, or None if they cannot be folded into its
        coefficients.
        """
        return None

    def links(self) -> tuple[Stage, ...]:
        return (self,)

    def __matmul__(self, first: Stage) -> Stage:
        links = self.links() + first.links()
        return links[0] if len(links) == 1 else Chain(links)

    def __add__(self, other: Stage) -> Stage:
        return Sum(self, other, 1)

    def __sub__(self, other: Stage) -> Stage:
        return Sum(self, other, -1)


@dataclass(frozen=True)
class Chain(Stage):
    """A product of stages, of which the last acts first."""

    stages: tuple[Stage, ...]

    def links(self) -> tuple[Stage, ...]:
        return self.stages

    def adjoint(self) -> Stage:
        return Chain(tuple(stage.adjoint() for stage in reversed(self.stages)))

    def apply(self, space: Workspace, x: Signal) -> Signal:
        for stage in reversed(self.stages):
            x = stage.apply(space, x)
        return x

    def connect(self, network: Network, x: Node) -> Node:
        for stage in reversed(self.stages):
            x = stage.connect(network, x)
        return x

    def state_count(self) -> float:
        return sum(stage.state_count() for stage in self.stages)

    def matrix(self, samples: int, channels: int) -> Array:
        if not self.stages:
            return np.eye(samples * channels)[None]
        product = self.stages[-1].matrix(samples, channels)
        for stage in reversed(self.stages[:-1]):
            product = stage.matrix(samples, product.shape[1] // samples) @ product
        return product

    def looks_ahead(self) -> Array:
        each = (stage.looks_ahead() for stage in self.stages)
        return functools.reduce(np.logical_or, each, np.zeros(1, bool))

    def term_size(self, amplification: Amplification) -> Array:
        each = (stage.term_size(amplification) for stage in self.stages)
        return functools.reduce(np.multiply, each, np.ones(1))


IDENTITY = Chain(())


def _add(left: list[Any], right: list[Any], sign: int) -> list[Any]:
    return [combine([1, sign], pair) for pair in zip(left, right, strict=True)]


def added(space: Workspace, left: Signal, right: Signal, sign: int) -> Signal:
    """Return left + sign right."""
    if EITHER not in (left.direction, right.direction) and left.direction != right.direction:
        right = space.stored(right)

    def begin() -> Reader:
        read_left, read_right = left.begin(), right.begin()
        return lambda i: _add(read_left(i), read_right(i), sign)

    return Signal(left.channels, begin, left.direction or right.direction)


@dataclass(frozen=True)
class Sum(Stage):
    """left + sign right."""

    left: Stage
    right: Stage
    sign: int

    def adjoint(self) -> Stage:
        return Sum(self.left.adjoint(), self.right.adjoint(), self.sign)

    def apply(self, space: Workspace, x: Signal) -> Signal:
        x = space.stored(x)
        return added(space, self.left.apply(space, x), self.right.apply(space, x), self.sign)

    def connect(self, network: Network, x: Node) -> Node:
        terms = self.left.connect(network, x), self.right.connect(network, x)
        delay = max(term.delay for term in terms)
        left, right = (network.past(term, delay - term.delay) for term in terms)
        return Node(_add(left, right, self.sign), delay)

    def state_count(self) -> float:
        return self.left.state_count() + self.right.state_count()

    def matrix(self, samples: int, channels: int) -> Array:
        left, right = (term.matrix(samples, channels) for term in (self.left, self.right))
        return left + right if self.sign > 0 else left - right

    def looks_ahead(self) -> Array:
        return self.left.looks_ahead() | self.right.looks_ahead()

    def term_size(self, amplification: Amplification) -> Array:
        return self.left.term_size(amplification) + self.right.term_size(amplification)
