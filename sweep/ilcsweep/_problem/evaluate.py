"""The maps of one box of points, and their tally."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ilckernels.arrays import Array
from ilckernels.clock import working_time
from ilckernels.cuda.check import Disagreement
from ilcsweep._common.errors import RunError
from ilcsweep._problem.analyses import ends
from ilcsweep._problem.analyses.base import Analysis, Outcome
from ilcsweep._problem.analyses.tracking import Tracking
from ilcsweep._problem.expressions.grid import Values
from ilcsweep._problem.loop import Loop
from ilcsweep._problem.points import Points
from ilcsweep._problem.status import UNSURE, Status
from ilcsweep._store.ledger import Tally


def compute(
    loop: Loop,
    analyses: Mapping[str, Analysis],
    axes: Values,
    backend: str,
    faults: set[str] | None = None,
) -> tuple[dict[str, Array], Tally]:
    """Each variable over the grid of `axes`. `faults` is told why any launch on a GPU failed."""
    points, tally = Points(loop, axes), Counter[str]()
    values = dict[str, Array]()
    status, unsure = np.zeros((2, *points.gains.shape), np.int8)
    for key, analysis in analyses.items():
        outcome, started = (
            Outcome(points, backend, set() if faults is None else faults),
            working_time(),
        )
        try:
            analysis.compute(points, outcome)
        except Disagreement as error:
            remedy = "Use --backend cpu, and report this with the output of `ilcsweep doctor`."
            raise RunError(f"{error} {remedy}") from None
        tally[f"seconds.{key}"] = working_time() - started  # type: ignore[assignment]
        tally.update(f"ran.{part}.{name}" for part, used in outcome.ran_on.items() for name in used)
        for flag, shapes, doubt in outcome.doubts:
            for flags, where in zip((status, unsure), doubt, strict=True):
                flags[shapes] |= where.reshape(-1, flags.shape[1]) * np.int8(flag)
        for name, variable in analysis.variables.items():
            found = outcome.values[name]
            found = found.view(np.int8) if found.dtype == bool else found
            values[name] = np.asarray(found, variable.dtype)
            if points.valid is not None:
                values[name][~points.valid] = variable.fill
            values[name][points.unstable] = variable.failing
    if points.valid is not None:
        status[~points.valid] = Status.not_finite
    status[points.unstable] = Status.feedback_unstable
    values |= {"status": status, UNSURE: unsure & status}
    tally.update(_counts(analyses, values))
    tracking = analyses.get("tracking")
    counted = tracking.counted if isinstance(tracking, Tracking) else range(0)
    tally.update(ends.tally(points, values, counted))
    return {name: points.on_grid(array) for name, array in values.items()}, tally


def _counts(analyses: Mapping[str, Analysis], values: Mapping[str, Array]) -> dict[str, int]:
    status = values["status"]
    tests = {
        f"{name}.{flag.name}": values[name] & flag
        for name in ("status", UNSURE)
        for flag in (Status if status.any() else ())
    }
    for analysis in analyses.values():
        tests |= analysis.tests(values)
    return {"points": status.size} | {key: int(np.count_nonzero(v)) for key, v in tests.items()}
