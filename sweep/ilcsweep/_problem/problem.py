"""A learning loop, a grid of its parameters and the analyses to run, as one immutable value."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._problem.analyses.base import Analysis, Cost, Variable
from ilcsweep._problem.costs import SetUp, set_up_costs
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.sharing import Sharing
from ilcsweep._problem.status import UNSURE

_STATUS = Variable("why a point has no answer or a doubtful one (0: neither)", dtype="int8")
_VERDICT_DOUBT = Variable("the bits of status whose doubt reaches a verdict", dtype="int8")


@dataclass(frozen=True)
class Problem:
    """Everything that is needed to compute a sweep's maps, data included. It goes to each worker.

    `cases` has the values that each name of [cases] takes along the axis of the cases.
    `skips_rounding` says that the plant's delay was found past a sample that is only rounding.
    """

    axes: dict[str, Array]
    cases: dict[str, Array]
    loop: Loop
    analyses: dict[str, Analysis]
    skips_rounding: bool

    @property
    def names(self) -> frozenset[str]:
        """The axes along which anything varies."""
        return self.sharing.names.union(*(one.names for one in self.analyses.values()))

    @cached_property
    def sharing(self) -> Sharing:
        return Sharing(self.loop)

    @cached_property
    def set_up_costs(self) -> list[SetUp]:
        return set_up_costs(self.loop)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def variables(self) -> dict[str, Variable]:
        """The maps that evaluating it gives. A released sweep may have an axis `verdict_doubt`."""
        own = {k: v for one in self.analyses.values() for k, v in one.variables.items()}
        return {**own, "status": _STATUS} | (
            {} if UNSURE in self.axes else {UNSURE: _VERDICT_DOUBT}
        )

    @property
    def cost(self) -> Cost:
        """The cost of the analyses, without that of setting up the loop."""
        return sum((one.cost for one in self.analyses.values()), Cost())

    def fingerprint(self) -> dict[str, str]:
        """Return what the results depend on, by key. Comments and file names do not count."""
        return {key: _digest(value) for key, value in self._settings() if value is not None}

    def _settings(self) -> Iterator[tuple[str, object]]:
        yield "axes", list(self.axes)
        yield from ((f"axes.{name}", values) for name, values in self.axes.items())
        yield from ((f"cases.{name}", values) for name, values in self.cases.items())
        yield from self.loop.settings()
        # The first release took rounding for the response. Its tiles must not be mixed with ours.
        yield "the delay", "found past rounding errors" if self.skips_rounding else None
        for name, analysis in self.analyses.items():
            yield f"[{name}]", "present" if analysis.variables else None
            yield from ((f"{name}.{key}", value) for key, value in analysis.settings.items())


def _digest(value: object) -> str:
    if isinstance(value, np.ndarray):
        # Without the last few bits, in which two builds of NumPy may differ.
        parts = np.ascontiguousarray(value, complex if np.iscomplexobj(value) else float)
        bits = (parts.view(np.uint64) + np.uint64(129)) >> np.uint64(8)
        code = hashlib.sha256(bits.astype("<u8").tobytes()).hexdigest()[:12]
        return f"{len(value)} values from {value[0]:.6g} to {value[-1]:.6g} (hash {code})"
    text = str(value)
    return (
        text
        if len(text) < 90
        else f"{text[:60]}... (hash {hashlib.sha256(text.encode()).hexdigest()[:12]})"
    )
