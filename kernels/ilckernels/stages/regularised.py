"""Regularised least squares over a trial, in O(N): the Riccati pass behind the optimal law.

Completing the square in |M u|^2 + r |u|^2 from the end of the trial gives |W u|^2, where W is
causal, with gains that vary in time. So (M^H M + r)^-1 = W^-1 W^-H.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ilckernels.arrays import Array, for_batch
from ilckernels.backends import Backend
from ilckernels.stages.base import IDENTITY, Amplification, Stage, Sum
from ilckernels.stages.network import Network, Node
from ilckernels.stages.recursion import Recursion
from ilckernels.stages.signals import Signal, Workspace
from ilckernels.stages.state_space import StateSpace
from ilckernels.tracing.arguments import Count, PointData
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import conj, sqrt


def _riccati_gains(
    code: Code, out: Rows, systems: Rows, weight: Rows, n: Whole, inputs: Whole, outputs: Whole,
    samples: Whole, stride: Whole,
) -> None:  # fmt: skip
    """Run the Riccati recursion backwards over the trial.

    With G = [[a, b], [c, d]] and P the cost of the next state, each step forms H = G^H diag(P, I) G
    + r on the inputs, and eliminates those from the last. For each it gives its row of H over its
    pivot, with 1 / sqrt(pivot) in the pivot's place. What is left is P. Each sample's G
    follows the last one's by `stride`, which is 0 for a system that does not vary.
    """
    width, height, is_complex = n + inputs, n + outputs, systems.is_complex
    h, weighted = (code.scratch(size * width, is_complex) for size in (width, height))
    gains, total = Rows(out.memory, is_complex), code.local([0], is_complex)
    for k in code.range(width * width):
        h[k] = 0
    for step in code.range(samples):
        system = systems + (samples - 1 - step) * stride
        for k in code.range(n * width, height * width):
            weighted[k] = system[k]
        for i in code.range(n):
            for j in code.range(width):
                total[0] = 0
                for k in code.range(n):
                    total[0] += h[i * width + k] * system[k * width + j]
                weighted[i * width + j] = total[0]
        for i in code.range(width):
            for j in code.range(i + 1):
                total[0] = 0
                for k in code.range(height):
                    total[0] += conj(system[k * width + i]) * weighted[k * width + j]
                h[i * width + j] = total[0]
        for done in code.range(inputs):
            k = width - 1 - done
            row, gain_row = h + k * width, gains + ((samples - step) * inputs - 1 - done) * width
            inverse = 1.0 / (row[k].real + weight[0])
            gain_row[k] = sqrt(inverse)
            for i in code.range(k):
                gain_row[i] = row[i] * inverse
                for j in code.range(i + 1):
                    h[i * width + j] -= conj(gain_row[i]) * row[j]
        for i in code.range(n):
            for j in code.range(i):
                h[j * width + i] = conj(h[i * width + j])
            h[i * width + i] = h[i * width + i].real


def _gains(system: StateSpace, weight: Array, samples: int) -> Array:
    """Return the time-varying gains of W^-1, such that u = gains [x, v] where v = W u.

    Their shape is (batch, samples, inputs, states + inputs).
    """
    n, m, matrix = system.order, system.inputs, for_batch(system.matrix(), len(weight))
    kind = np.dtype(complex if np.iscomplexobj(matrix) else float)
    stride = (n + system.outputs) * (n + m) * system.varies
    counts = map(Count, (n, m, system.outputs, samples, stride))
    size = samples * m * (n + m) * kind.itemsize // 8
    output = Backend().run(
        _riccati_gains, len(weight), size, PointData(matrix), PointData(weight), *counts
    )
    gains: Array = np.ascontiguousarray(output.T).view(kind).reshape(len(weight), samples, m, n + m)
    for k in range(m):  # each input was found given the state and the inputs before it
        on_earlier = gains[:, :, k : k + 1, n : n + k].copy()
        gains[:, :, k, :n] *= -1
        gains[:, :, k, n : n + k] = 0
        if k:
            gains[:, :, k] -= (on_earlier @ gains[:, :, :k])[:, :, 0]
    return gains


def _spectral_factors(system: StateSpace, weight: Array, samples: int) -> tuple[Stage, Stage]:
    """Return W^-1 and M W^-1, whose norms are at most 1 / sqrt(r) and 1."""
    gains = PointData(_gains(system, weight, samples))
    shape, m = system.d.shape[:-2], system.inputs
    shows_input = np.zeros((*shape, m, system.order)), np.broadcast_to(np.eye(m), (*shape, m, m))
    to_input = Recursion.of(StateSpace(system.a, system.b, *shows_input))
    to_output = Recursion.of(system)
    return to_input.with_gains(gains, weight**-0.5), to_output.with_gains(gains, np.ones(1))


@dataclass(frozen=True)
class NormalEquations:
    """The equations (M^H M + r) w = M^H A v + B v, as a constraint on w.

    A is `to_error` and B is `direct`; either may be absent. Unlike the gains of W, the equations
    are the same at every step if M is.
    """

    model: Recursion
    weight: Any
    to_error: Stage | None
    direct: Stage | None

    def links(self) -> tuple[Any, ...]:
        return (self,)

    def connect(self, network: Network, v: Node) -> Node:
        error = self.to_error.connect(network, v) if self.to_error else v
        channels = len(v.wires) if self.model.is_scalar else self.model.inputs
        w, multiplier = network.constrained(channels, error.delay, self.weight.read(1)[0])
        image = self.model.connect(network, multiplier)
        network.couple(image, self.model.connect(network, w), 1.0)
        if self.to_error:
            network.couple(image, error, -1.0)
        if self.direct:
            in_step = Node(network.past(v, error.delay - v.delay), error.delay)
            network.couple(multiplier, self.direct.connect(network, in_step), -1.0)
        return w


@dataclass(frozen=True)
class Regularised(Stage):
    """The solution of some `equations`. All but doubling use its `factored` form."""

    factored: Stage
    equations: NormalEquations

    @classmethod
    def of(cls, system: StateSpace, weight: Array, samples: int, of_error: bool) -> Regularised:
        to_input, to_output = _spectral_factors(system, weight, samples)
        factored = to_input @ (to_output if of_error else to_input).adjoint()
        sources = (IDENTITY, None) if of_error else (None, IDENTITY)
        return cls(factored, NormalEquations(Recursion.of(system), PointData(weight), *sources))

    def adjoint(self) -> Stage:
        return self.factored.adjoint()

    def apply(self, space: Workspace, x: Signal) -> Signal:
        return self.factored.apply(space, x)

    def connect(self, network: Network, x: Node) -> Node:
        return self.factored.connect(network, x)

    def state_count(self) -> float:
        return self.factored.state_count()

    def matrix(self, samples: int, channels: int) -> Array:
        return self.factored.matrix(samples, channels)

    def looks_ahead(self) -> Array:
        return self.factored.looks_ahead()

    def term_size(self, amplification: Amplification) -> Array:
        return self.factored.term_size(amplification)


class Shrinkage(Sum):
    """I - s H^-1 with H = M^H M + r + s, which the weight s on the input adds to the filter."""

    def after(self, to_error: Stage) -> Stage:
        """Return this stage times I - (M^H M + r)^-1 M^H A, where A is `to_error`.

        That is I - H^-1 (s I + M^H A), which takes one solve in place of two, and has little more
        than half of the states.
        """
        inverse, s = self.right.links()
        assert isinstance(inverse, Regularised)
        to_input, equations = inverse.factored.links()[0], inverse.equations
        assert isinstance(to_input, Recursion)
        to_output = equations.model.with_gains(to_input.gains, np.ones(1))
        factored = to_input @ (to_output.adjoint() @ to_error + to_input.adjoint() @ s)
        return IDENTITY - Regularised(factored, replace(equations, to_error=to_error, direct=s))
