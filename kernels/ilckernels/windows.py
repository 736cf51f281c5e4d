"""The layout of the state in the Riccati recursion for sigma, which both back ends follow."""

from __future__ import annotations

from dataclasses import dataclass

from ilckernels.batches import Loops, System

#: Bisection stops when its bounds are within this factor.
BRACKET = 1 + 4e-9
#: Below this, sigma is rounding noise.
SMALLEST = 1e-40
#: So far above sigma that a probe there gives the norms of the columns of F.
FAR = 1e200
#: The recursion is compiled for up to this many states.
MOST_STATES = 24


@dataclass(frozen=True)
class Windows:
    """At sample i the inputs are x[i + x_ahead] and y[i + y_ahead], and the windows hold the
    inputs before them, latest first."""

    order: int = 0
    companion: bool = False
    taps: int = 1
    first: int = 0
    filter_taps: int = 0
    filter_first: int = 0
    lowpass: int = 0

    @staticmethod
    def of(loops: Loops) -> Windows:
        assert isinstance(loops.plant, System)
        return Windows(
            loops.plant.order,
            loops.plant.companion,
            loops.taps.shape[1],
            int(loops.first),
            0 if loops.filter_taps is None else loops.filter_taps.shape[1],
            int(loops.filter_first),
            0 if loops.lowpass is None else loops.lowpass.order,
        )

    @property
    def filtered(self) -> bool:
        return bool(self.filter_taps or self.lowpass)

    @property
    def x_ahead(self) -> int:
        return max(self.first + self.taps - 1, 0)

    @property
    def x_window(self) -> int:
        return self.x_ahead - min(self.first, 0)

    @property
    def y_ahead(self) -> int:
        return max(-self.filter_first, 0)

    @property
    def y_window(self) -> int:
        return self.y_ahead + max(self.filter_first + self.filter_taps - 1, 0)

    @property
    def states(self) -> int:
        return self.x_window + self.y_window + self.order + 2 * self.lowpass
