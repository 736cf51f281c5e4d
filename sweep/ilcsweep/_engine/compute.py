"""The maps of one box of points, and their tally."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ilckernels.batches import UNITY, Array, Backend
from ilckernels.clock import working_time
from ilcsweep._analyses.base import Analysis
from ilcsweep._errors import RunError
from ilcsweep._model.family import Values
from ilcsweep._model.loop import Loop
from ilcsweep._model.points import Points
from ilcsweep._status import Status
from ilcsweep._store.ledger import Tally


def compute(
    loop: Loop, analyses: Mapping[str, Analysis], axes: Values, backend: Backend
) -> tuple[dict[str, Array], Tally]:
    """Each variable over the grid of `axes`."""
    points, tally = Points(loop, axes), Counter[str]()
    values, status = dict[str, Array](), np.zeros(points.gains.shape, np.int8)
    for key, analysis in analyses.items():
        started = working_time()
        outcome = analysis.compute(points, backend)
        tally[f"seconds.{key}"] = working_time() - started  # type: ignore[assignment]
        tally.update(f"ran.{part}.{name}" for part, used in outcome.ran_on.items() for name in used)
        for flag, where in outcome.doubts.items():
            status[where] |= flag
        for name, variable in analysis.variables.items():
            found = outcome.values[name]
            values[name] = (
                found.view(np.int8) if found.dtype == bool else np.asarray(found, variable.dtype)
            )
            if points.valid is not None:
                values[name][~points.valid] = variable.fill
    if points.valid is not None:
        status[~points.valid] = Status.not_finite
    values["status"] = status
    tally.update(_counts(values))
    return {name: points.on_grid(array) for name, array in values.items()}, tally


def _counts(values: Mapping[str, Array]) -> dict[str, int]:
    """How many points each method passes, and where the methods part."""
    status = values["status"]
    tests: dict[str, Any] = {}
    if status.any():
        tests |= {f"status.{flag.name}": status & flag for flag in Status}
    if "z_monotonic" in values:
        z = tests["z_pass"] = values["z_monotonic"] == 1
    if "sigma" in values:
        sigma = tests["sigma_pass"] = values["sigma"] <= UNITY
    if "region" in values:
        tests |= {"transient": values["region"] == 1, "not_convergent": values["region"] == 0}
    if "log_max" in values:
        tests["trials_pass"] = ((values["stop"] == 0) & (values["log_max"] <= 1e-12)).all(axis=2)
    if "z_monotonic" in values and "sigma" in values:
        tests |= {"z_only": z & ~sigma, "sigma_only": sigma & ~z}
        tests["sigma_only_by_lower_p"] = sigma & ~z & (values["z_peak"][..., -1] <= UNITY)
    return {"points": status.size} | {key: int(np.count_nonzero(v)) for key, v in tests.items()}


#: (relative, absolute) differences allowed between back ends; twice what each may be off by.
_AGREEMENT = {"z_peak": (2e-8, 2e-10), "z_response": (2e-9, 2e-10), "sigma": (2e-8, 2e-12)}
_LOOSELY = (2e-6, 2e-6)


def cross_check(loop: Loop, analyses: Mapping[str, Analysis], axes: Values) -> int:
    """Compute a few points of `axes` on both back ends, and stop if they differ. Returns how many.

    Verdicts follow from the numbers, and may differ at a threshold, so only numbers are compared.
    """
    from ilcsweep._engine.backends import load_backend

    few, room = {}, 24
    for name, values in axes.items():
        count = min(len(values), 3, room)
        # Away from the ends and the middle, where special values lie.
        few[name] = values[(len(values) * (np.arange(count) + 0.37) / count).astype(int)]
        room //= count
    cpu, gpu = (compute(loop, analyses, few, load_backend(name))[0] for name in ("cpu", "cuda"))
    for name, expected in cpu.items():
        if expected.dtype != float:
            continue
        rtol, atol = _AGREEMENT.get(name, _LOOSELY)
        wrong = ~np.isclose(gpu[name], expected, rtol, atol, equal_nan=True)
        wrong = (wrong.T & ((cpu["status"] == 0) & (gpu["status"] == 0)).T).T
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0])
            place = ", ".join(f"{key} = {few[key][i]:g}" for key, i in zip(few, at, strict=False))
            raise RunError(
                f"the GPU and the CPU disagree: {name} at {place or 'the one point'} is "
                f"{gpu[name][at]:.12g} on the GPU and {expected[at]:.12g} on the CPU. Use "
                "--backend cpu, and report this with the output of `ilcsweep doctor`."
            )
    return int(cpu["status"].size)
