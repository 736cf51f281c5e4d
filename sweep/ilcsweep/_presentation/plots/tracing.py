"""Exact boundaries for a coarse map, in place of contours through its cells."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ilckernels.arrays import Array
from ilcsweep._common.errors import SweepError
from ilcsweep._problem.assess import passes

if TYPE_CHECKING:  # the engine takes a second to import, which a fine map is spared
    from ilcsweep._input.sweep import Sweep

#: With more cells than this along both sides, a contour is as good to the eye.
_FINE_ENOUGH = 100
#: No picture can show more than this.
_TOLERANCE = 1e-4
#: The test whose boundary each of a slice's fields marks.
_TESTS = {"sigma": "sigma", "z_boundary": "zdomain"}


def sweep_of(maps: xr.Dataset) -> Sweep:
    """Return the sweep of some maps, from what they have kept of it."""
    from ilcsweep._store.stored_sweep import stored_loops

    if "sweep" not in maps.attrs or not set(maps.attrs["axes"]) <= set(maps.coords):
        raise SweepError("the maps do not hold their sweep.")
    sweep, *of_other_records = stored_loops(maps)
    if of_other_records:
        raise SweepError("the maps are of several records.")
    return sweep


def with_traced(
    panel: xr.Dataset, names: Sequence[str], others: Mapping[str, Array],
    sweep: Callable[[], Sweep], seconds: float,
) -> xr.Dataset:  # fmt: skip
    """Give a panel over two axes the attribute `traced`, with the curves of some of its fields.

    `others` has the values of the other axes, over which the panel shows the worst. A curve is left
    to the contours if it would take more than some `seconds`, if the sweep cannot be had, or if
    that does not give the panel's own verdicts, as where a user has changed the maps.
    """
    traced = {}
    fields = [k for k in _TESTS if k in panel and set(panel[k].dims) == set(names)]
    is_coarse = len(names) == 2 and 1 < min(panel.sizes[name] for name in names) < _FINE_ENOUGH
    is_known = is_coarse and (panel["status"] >= 0).all()
    for field in fields if is_known else ():
        verdicts = passes(panel[field].transpose(*names).values)
        if verdicts.all() or not verdicts.any():
            continue
        from ilcsweep._tasks.boundary.plane import Disagreement
        from ilcsweep._tasks.boundary.trace import plane_of

        with (
            contextlib.suppress(ValueError, Disagreement),
            warnings.catch_warnings(action="ignore"),
        ):
            axes = {**others, **{name: panel[name].values for name in names}}
            if set(axes) != set(sweep().axes) or set(names) & sweep().discrete_names:
                break
            own = sweep().with_tables(axes={name: axes[name] for name in sweep().axes})
            plane = plane_of(own, names, _TESTS[field])
            if plane.rough_seconds(verdicts) < seconds:
                heights = np.where(verdicts, -1.0, 1.0)
                traced[field] = plane.trace(heights, _TOLERANCE, verify=True).curves
    return panel.assign_attrs(traced=traced)
