"""The quadratic form s |x|^2 - |F x|^2, which is positive definite exactly when sigma < s.

If F = A^H B starts with a recursion that runs backwards, the form is taken as the least value over
y of s |x|^2 + |y|^2 - 2 Re (A y)^H B x. Any other such recursion adds a constraint (see `network`),
and with it one negative pivot a sample. The form is definite when there are no more than those.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

from ilckernels.arrays import EPS, Array
from ilckernels.stages import Chain, Mask, Recursion, Stage, Taps
from ilckernels.stages.network import Network, Node
from ilckernels.tracing.arguments import transform
from ilckernels.tracing.code import Whole
from ilckernels.tracing.values import Value

#: The rounding error of an entry of the form in one elimination, relative to its terms.
ROUNDING = 4 * EPS
#: A search gives up below this value of sigma.
SMALLEST = 1e-30
#: It gives up above this value.
LARGEST = 1e150
#: However loose the tolerance, what is left unproven reaches at most this far across sigma = 1.
SHARPNESS = 2e-9
#: It gives up after this many inertia tests.
MOST_TESTS = 120


class Guess(NamedTuple):
    """A first guess at sigma for each loop: a proven lower bound or 0, an estimate, and its likely
    relative error."""

    floor: Array
    estimate: Array
    spread: Array


class Inertia(NamedTuple):
    """The number of eigenvalues of F^H F above s, inf if it is not known; and log2 of the size of
    the form's determinant, but for a factor that is smooth in s."""

    above: Array
    log_size: Array


@dataclass(frozen=True)
class Split:
    """F = left^H right. If it is `shifted`, the last terms of the form are 2 Re y^H x."""

    left: Stage
    right: Stage
    channels: int
    shifted: bool = False

    @classmethod
    def of(cls, f: Stage, channels: int) -> Split:
        def runs_backwards(stage: Stage) -> bool:
            return isinstance(stage, Recursion) and stage.backwards

        links = transform(f, Taps, Taps.fixed).links()
        leading = [*itertools.takewhile(lambda s: runs_backwards(s) or isinstance(s, Mask), links)]
        count = len(leading) if any(map(runs_backwards, leading)) else 0
        return cls(Chain(links[:count]).adjoint(), Chain(links[count:]), channels)

    def network(self, code: Any, step: Whole, samples: Whole, s: Value) -> tuple[Network, int]:
        """Return the equations of a step, and by how many steps F x lags x."""
        network = Network(code, step, samples)
        x = network.free(self.channels, 0, s)
        image = self.right.connect(network, x)
        if self.left.links():
            y = network.free(self.channels, image.delay, 1.0)
            network.couple(self.left.connect(network, y), image, -1.0)
            if self.shifted:
                network.couple(y, Node(network.past(x, y.delay), y.delay), 1.0)
        else:
            network.couple(image, image, -0.5)
        # The constraints go first: given the free signals, they have one solution.
        network.unknowns.reverse()
        network.unknowns.sort(key=lambda unknown: -len(unknown.wires))
        return network, image.delay
