"""The error itself, trial by trial, for one loop."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ilckernels.batches import Array, Loops
from ilckernels.cpu.products import LoopForm, Packed, fill, multiply, prepare, vector
from ilckernels.simd.jit import kernel


@kernel
def _once(form: LoopForm, packed: Packed, x: Array) -> None:
    fill(form, vector(form, packed, 0), x)
    multiply(form, packed, 0, vector(form, packed, 0), vector(form, packed, 1))


def errors(loop: Loops, seed: Array, trials: int) -> Iterator[Array]:
    """x[0] to x[trials], each divided by its largest sample."""
    is_complex = loop.is_complex or np.iscomplexobj(seed)
    form, packed = prepare(loop, 2, False, is_complex)
    result = packed.vectors[-1].reshape(-1, 1 + is_complex, form.width)[
        packed.margin : -packed.margin
    ]
    x = np.array(seed, complex if is_complex else float)
    for _ in range(trials + 1):
        with np.errstate(invalid="ignore"):
            x = x / (np.abs(x).max() or 1)
        yield x
        _once(form, packed, x)
        x = np.array(result[:, :, 0]).view(x.dtype)[:, 0]
