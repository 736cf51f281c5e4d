"""sigma, the largest eigenvalue of F^H F, by the fastest method that is right for each loop."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels import dense
from ilckernels.batches import EPS, Array, Backend, Loops, System
from ilckernels.noise import term_size
from ilckernels.sigma.lanczos import lanczos_sigma
from ilckernels.windows import MOST_STATES, SMALLEST, Windows

_DENSE_UP_TO = 2000  # samples; the last resort would take too long and too much memory beyond


def widened(loops: Loops, powers: range) -> Loops | None:
    """`loops` with taps for all `powers`, so that every lead shares one compiled recursion;
    None if the recursion does not suit them."""
    if not isinstance(loops.plant, System):
        return None
    if replace(Windows.of(loops), first=powers[0], taps=len(powers)).states > MOST_STATES:
        return None
    before, after = loops.first - powers[0], powers.stop - loops.first - loops.taps.shape[1]
    return replace(loops, taps=np.pad(loops.taps, ((0, 0), (before, after))), first=powers[0])


def sigma(
    loops: Loops, gains: Array, powers: range, method: str, backend: Backend
) -> tuple[Array, Array, set[str]]:
    """(sigma, whether it may be off by more than 1e-8, the back ends that were used).

    The loops are shapes at each of `gains`. `powers` are those of z in L anywhere in the sweep.
    """
    size, spoilt = term_size(loops)
    if method == "dense":
        return dense.sigma(loops, backend), spoilt, {backend.NAME}
    result, used = np.full(len(loops), np.nan), set()
    if (wide := widened(loops, powers)) is not None:
        low, high, pivot = backend.bracket_sigma(wide, gains)
        used.add(backend.NAME)
        with np.errstate(all="ignore"):
            middle = np.where((low <= 1) & (high >= 1), 1.0, low / 2 + high / 2)
            # The recursion works with squares of its terms, and so with squares of their errors.
            error = EPS * size**2 / np.where(loops.taps.any(axis=1) | loops.filtered, pivot, 1)
            trusted = (error <= 2e-9 * middle + 1e-13) & (high < np.inf)
        result[trusted] = np.where(middle > 2 * SMALLEST, middle, 0)[trusted]
    if (left := np.flatnonzero(np.isnan(result))).size:
        result[left] = lanczos_sigma(loops.take(left))
        used.add("cpu")
    if (left := np.flatnonzero(np.isnan(result))).size and loops.samples <= _DENSE_UP_TO:
        result[left] = dense.sigma(loops.take(left), backend)
    with np.errstate(all="ignore"):
        noisy = EPS * size * np.sqrt(result) > 1e-8 * result + 1e-13
        result[np.isnan(result) & ~(size < 1e70)] = np.inf
    return result, noisy | spoilt | ~np.isfinite(result), used
