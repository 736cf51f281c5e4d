"""Where a response starts, when its first numbers may be only the rounding error of others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ilckernels.arrays import EPS, Array

#: A number this far below the largest of its row is rounding, whatever the row's scale.
_BESIDE_THE_ROW = 1e-12
#: Converting a model subtracts polynomials of the denominator's size, and leaves this much of them.
_BESIDE_THE_SCALE = 64 * EPS
#: Rounding ends in a jump of at least this factor. A slow plant's response grows by less.
_JUMP = 1e4


class Head(NamedTuple):
    """The first samples (batch, k) of some responses, or their numerators, from h[offset] on.
    `scale` is the size of the terms that they may be the differences of."""

    offset: Array | int
    values: Array
    scale: Array | float

    def first_nonzero(self) -> Array:
        return self.offset + (self.values != 0).argmax(axis=1)

    def delay(self) -> Array:
        """Return the index of the first sample that is neither zero nor rounding."""
        sizes = np.abs(self.values)
        floor = np.maximum(_BESIDE_THE_ROW * sizes.max(axis=1), _BESIDE_THE_SCALE * self.scale)
        before = np.pad(np.maximum.accumulate(sizes, axis=1)[:, :-1], ((0, 0), (1, 0)))
        may_start = (before <= floor[:, None]) & (sizes > _JUMP * before)
        # The last such place, since one speck of rounding may be far smaller than the next.
        return self.offset + (may_start * np.arange(sizes.shape[1])).max(axis=1)
