"""rho by the cheapest route that each loop's structure allows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.arrays import Array
from ilckernels.loops import Batch, Loops
from ilckernels.radius.similarity import Bounds, certify


def _of_diagonal(loops: Loops) -> Array:
    """rho, if F is block triangular."""
    blocks = [loops.diagonal()]
    if loops.skip and loops.of_input:  # where nothing is learnt, the filter acts alone
        blocks.append(loops.dense(loops.filter @ loops.memory, samples=1))
    radii = [
        np.abs(one[:, 0] if one.shape[1] == 1 else np.linalg.eigvals(np.nan_to_num(one))).max(
            axis=1
        )
        for one in blocks
    ]
    return np.max(radii, axis=0)


def _unfiltered(shape: Loops, gains: Array) -> Bounds:
    """The eigenvalues of F are 1 - g eig(P L), so one decomposition serves all the gains."""
    first = 0 if shape.of_input else shape.skip * shape.channels
    correction = replace(shape, skip=shape.skip if shape.of_input else 0).correction
    bounds = certify(shape.dense(correction)[0, first:, first:], 1.0, -gains)
    return Bounds(*(np.where(gains == 0, 1.0, values) for values in bounds))


def radius(batch: Batch) -> Bounds:
    """rho and its bounds, for each point."""
    shapes, count = batch.shapes, batch.gains.shape[1]
    bounds = np.tile(_of_diagonal(batch.loops), (3, 1))
    for s in np.flatnonzero(shapes.looks_ahead()):  # the others are triangular, and done
        points = s * count + np.arange(count)
        if not shapes.is_filtered:
            bounds[:, points] = _unfiltered(shapes.take(np.array([s])), batch.gains[s])
            continue
        for point, (f, _) in zip(points, batch.matrices(points), strict=True):
            bounds[:, point] = np.ravel(certify(f, 0.0, np.ones(1)))
    return Bounds(*bounds)
