"""Each kernel's first launch on a GPU is held against the CPU, so that none goes unchecked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np

from ilckernels import clock
from ilckernels.arrays import EPS, Array
from ilckernels.tracing.arguments import Call, PointData, Program

_POINTS = 8
_LANES = 8
_MOST_WRONG = 0.5
#: The GPU's result may differ from the CPU's by this share.
_RELATIVE = 1e-7
#: It may also differ by this much absolutely.
_ABSOLUTE = 1e-12
#: It may also differ by this many times the change that the CPU shows when the kernel's tables are
#: rounded, and denormals are kept as on a GPU.
_ROOM = 1e3

#: At how many points each kernel has been held against the CPU.
checked: Counter[Program] = Counter()


class Disagreement(Exception):
    """The GPU's answers are not the CPU's."""


def _rounded_otherwise(table: PointData) -> PointData:
    """Return a table with other rounding errors. Whole numbers may be counts, and stay."""
    values = table.values
    shares = np.random.default_rng(0).uniform(-4, 4, values.shape)
    return PointData(values * (1 + EPS * shares * (values != values.round())), table.index)


@np.errstate(invalid="ignore")
def require_agreement(
    name: str, on_gpu: Array, expected: Array, twin: Callable[[], Array], passed: int = 0
) -> None:
    """Raise unless a GPU's results, (outputs, points), agree with the CPU's.

    A few of these and of those that have `passed` may differ, as where a search takes another turn.
    `twin` gives the expected values with other rounding.
    """
    most_wrong = _MOST_WRONG * (on_gpu.shape[1] + passed)
    gap = np.abs(on_gpu - expected) - _RELATIVE * np.abs(expected) - _ABSOLUTE
    is_wrong = ~((gap <= 0) | (on_gpu == expected) | (np.isnan(on_gpu) & np.isnan(expected)))
    if is_wrong.any(axis=0).sum() <= most_wrong:
        return
    other = twin()
    is_wrong &= ~(gap <= _ROOM * np.abs(other - expected))
    is_wrong &= np.isfinite(other) == np.isfinite(expected)
    if is_wrong.any(axis=0).sum() > most_wrong:
        at = tuple(np.argwhere(is_wrong)[0])
        raise Disagreement(
            f"the GPU and the CPU disagree: the kernel `{name}` gives {on_gpu[at]:.12g} on the GPU "
            f"and {expected[at]:.12g} on the CPU."
        )


def once(call: Call, on_gpu: Array, on_cpu: Callable[[Call, int, bool], Array]) -> None:
    """Check a kernel's first launches against the CPU.

    Small launches are checked until they add up to enough points.
    """
    if checked[call.program] >= _POINTS:
        return
    sample = np.unique(np.linspace(0, on_gpu.shape[1] - 1, _POINTS).round().astype(int))
    tables = [table.take(sample.repeat(_LANES)) for table in call.tables]

    def alone(tables: list[PointData], denormals: bool = False) -> Array:
        """Run some points on the CPU.

        Each point fills a register, as a neighbour's branches could change its steps.
        """
        with clock.compiling():
            return on_cpu(call._replace(tables=tables), len(sample) * _LANES, denormals)[
                :, ::_LANES
            ]

    require_agreement(
        call.program.name, on_gpu[:, sample], alone(tables),
        lambda: alone([*map(_rounded_otherwise, tables)], denormals=True), checked[call.program],
    )  # fmt: skip
    checked[call.program] += len(sample)
