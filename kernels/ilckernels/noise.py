"""An estimate of the rounding error in one product F x, which decides what can be trusted."""

from __future__ import annotations

import numpy as np

from ilckernels.batches import EPS, Array, Loops, System
from ilckernels.cpu.rounding import amplification


def term_size(loops: Loops) -> tuple[Array, Array]:
    """For a unit x: how large the terms that add up to F x can be, and whether the plant's
    recursion alone loses more than eight digits to cancellation. Both (batch,)."""
    with np.errstate(all="ignore"):
        if isinstance(loops.plant, System):
            terms, response = amplification(loops.plant, loops.samples)
        else:
            terms = response = np.abs(loops.plant[:, : loops.samples]).sum(axis=1)
        size = 1 + terms * np.abs(loops.taps).sum(axis=1)
        if loops.filter_taps is not None:
            size = size * np.abs(loops.filter_taps).sum(axis=1)
        return size, np.broadcast_to(EPS * terms > 1e-8 * response, size.shape)
