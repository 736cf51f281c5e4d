"""Holding a GPU's answers against the CPU's, before it is trusted with a run."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ilcsweep._analyses.base import Analysis
from ilcsweep._engine.compute import compute
from ilcsweep._errors import RunError, listed
from ilcsweep._model.loop import Loop
from ilcsweep._spec.grid import Values

_POINTS, _POINTS_AN_AXIS = 24, 3
_OFF_CENTRE = 0.37  # away from an axis's ends and middle, where special values lie
#: (relative, absolute) differences allowed between back ends; twice what each may be off by.
_AGREEMENT = {"z_peak": (2e-8, 2e-10), "z_response": (2e-9, 2e-10), "sigma": (2e-8, 2e-12)}
_LOOSELY = (2e-6, 2e-6)


def cross_check(loop: Loop, analyses: Mapping[str, Analysis], axes: Values) -> int:
    """Compute a few points of `axes` on both back ends, and stop if they differ. Returns how many.

    Verdicts follow from the numbers, and may differ at a threshold, so only numbers are compared.
    """
    few, room = {}, _POINTS
    for name, values in axes.items():
        count = min(len(values), _POINTS_AN_AXIS, room)
        few[name] = values[(len(values) * (np.arange(count) + _OFF_CENTRE) / count).astype(int)]
        room //= count
    cpu, gpu = (compute(loop, analyses, few, name)[0] for name in ("cpu", "cuda"))
    for name, expected in cpu.items():
        if expected.dtype != float:
            continue
        rtol, atol = _AGREEMENT.get(name, _LOOSELY)
        wrong = ~np.isclose(gpu[name], expected, rtol, atol, equal_nan=True)
        wrong = (wrong.T & ((cpu["status"] == 0) & (gpu["status"] == 0)).T).T
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0])
            place = listed({key: few[key][i] for key, i in zip(few, at, strict=False)})
            raise RunError(
                f"the GPU and the CPU disagree: {name} at {place or 'the one point'} is "
                f"{gpu[name][at]:.12g} on the GPU and {expected[at]:.12g} on the CPU. Use "
                "--backend cpu, and report this with the output of `ilcsweep doctor`."
            )
    return int(cpu["status"].size)
