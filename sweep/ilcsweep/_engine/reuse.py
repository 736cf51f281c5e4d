"""Evaluating a batch of which earlier stores already hold a part."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ilckernels.arrays import Array
from ilcsweep._problem.analyses.base import Analysis
from ilcsweep._problem.evaluate import Results, evaluate
from ilcsweep._problem.expressions.grid import Points, Values
from ilcsweep._problem.operators import Where
from ilcsweep._problem.problem import Problem
from ilcsweep._problem.variables import FLAGS
from ilcsweep._store.earlier import EarlierStore

#: Points that make up more grids than this are evaluated as one list, though that shares less.
_MOST_GRIDS = 8
#: Starts the count, in a tally, of the points at which an analysis was copied.
REUSED = "reused."


def _grids(mask: Array) -> Iterator[list[Array]]:
    """Yield the indices along each axis of disjoint grids that together are the marked points."""
    if not mask.any():
        return
    if not mask.ndim:
        yield []
        return
    slices: dict[bytes, list[int]] = {}
    for k, part in enumerate(mask):
        slices.setdefault(part.tobytes(), []).append(k)
    for rows in slices.values():
        for inner in _grids(mask[rows[0]]):
            yield [np.array(rows), *inner]


def _places(axes: Values, mask: Array) -> Iterator[tuple[Where, Any]]:
    """Yield the marked points of a grid in a few parts, each with its index in that grid."""
    grids = [grid for grid, _ in zip(_grids(mask), range(_MOST_GRIDS + 1), strict=False)]
    is_listed = len(grids) > _MOST_GRIDS
    for indices in [np.nonzero(mask)] if is_listed else grids:
        values = {name: axes[name][index] for name, index in zip(axes, indices, strict=True)}
        if is_listed:
            yield Points(values, len(indices[0])), indices
        else:
            yield values, (*np.ix_(*indices), ...)


def _copied(
    name: str, analysis: Analysis, stores: Sequence[EarlierStore], box: Mapping[str, slice],
    sizes: Mapping[str, int],
) -> dict[str, Array]:  # fmt: skip
    """Return an analysis's variables and flags over a box, with a status of -1 where none of the
    stores has them."""
    shape = tuple(part.stop - part.start for part in box.values())
    maps = {
        key: np.full(
            (*shape, *(sizes[dim] for dim in variable.dims)), variable.fill, variable.dtype
        )
        for key, variable in {**analysis.variables, **FLAGS}.items()
    }
    for store in stores:
        if name in store.analyses and (maps["status"] < 0).any():
            if not (stored := store.read(name, analysis, box, sizes)):
                continue
            is_new = (maps["status"] < 0) & (stored["status"] >= 0)
            for key, values in maps.items():
                further = tuple(range(len(shape), values.ndim))
                np.copyto(values, stored[key], where=np.expand_dims(is_new, further))
    return maps


def evaluate_with(
    problem: Problem, box: Mapping[str, slice], stores: Sequence[EarlierStore], backend: str
) -> Results:
    """Do as `evaluate` does on a box of the grid, copying whatever the stores have."""
    axes = {name: values[box[name]] for name, values in problem.axes.items()}
    stored = {name: analysis for name, analysis in problem.analyses.items() if analysis.is_stored}
    labels = (item for analysis in stored.values() for item in analysis.coordinates.items())
    sizes = {dim: len(label.values) for dim, label in labels}
    tally, faults, values = Counter[str](), set[str](), dict[str, Array]()

    def run(where: Where, analyses: Mapping[str, Analysis]) -> dict[str, Array]:
        results = evaluate(problem, where, analyses, backend, values if where is axes else None)
        tally.update(results.tally)
        faults.update(results.gpu_faults)
        return results.values

    by_analysis = {name: _copied(name, stored[name], stores, box, sizes) for name in stored}
    # Analyses that lack the same points share their set-up, and their flags.
    groups: dict[bytes, list[str]] = {}
    for name, maps in by_analysis.items():
        tally[REUSED + name] = int(np.count_nonzero(maps["status"] >= 0))
        groups.setdefault((maps["status"] < 0).tobytes(), []).append(name)
    for names in groups.values():
        for where, index in _places(axes, np.asarray(by_analysis[names[0]]["status"] < 0)):
            computed = run(where, {name: stored[name] for name in names})
            for name in names:
                for key, array in by_analysis[name].items():
                    array[index] = computed[key]
    flags = {k: np.bitwise_or.reduce([maps[k] for maps in by_analysis.values()]) for k in FLAGS}
    for maps in by_analysis.values():
        values |= maps
    if unstored := {name: each for name, each in problem.analyses.items() if name not in stored}:
        values |= run(axes, unstored)
    return Results(values | flags, tally, faults)
