"""The z-domain test: peaks of abs(F_p), with unstable poles accounted for, and what follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ilckernels.batches import HUGE, Array, Backend, Peaks, Spectra, distinct_rows
from ilckernels.peaks import cancel
from ilckernels.peaks.exact import exact_peaks

_ENDS, _NOTHING = np.array([1, -1], complex), np.zeros(0, complex)


@dataclass(frozen=True)
class Request:
    """What to compute. `measured`, if not empty, multiplies P at the samples `theta`."""

    theta: Array
    exact: bool = True
    response: bool = False
    parseval: Sequence[int] = ()
    locate: bool = False
    measured: Array = field(default_factory=lambda: _NOTHING)


def analyse(spectra: Spectra, request: Request, backend: Backend) -> tuple[Peaks, Array]:
    """The peaks, and the gains (shape, 2) between which the test passes at z = 1 and z = -1."""
    spectra = cancel.within_plant(spectra)
    peaks, at_ends = _uncancelled(spectra, request, backend)
    shapes, cases = cancel.by_learning(spectra)
    if len(shapes):
        split, split_ends = _uncancelled(cases, request, backend)
        for name in ("peak", "response", "theta"):
            if (values := getattr(split, name)) is not None:
                by_shape = values.reshape(len(shapes), -1, *values.shape[2:])
                getattr(peaks, name)[:, shapes] = by_shape.swapaxes(0, 1)
        if peaks.ratio is not None and split.ratio is not None:
            peaks.ratio[:, shapes] = split.ratio[:, spectra.top :: spectra.top + 1]
        for whole, parts in ((peaks.passing, split.passing), (at_ends, split_ends)):
            low, high = parts.T.reshape(2, len(shapes), -1)
            whole[shapes] = np.stack([low.max(axis=1), high.min(axis=1)], axis=1)
    return peaks, at_ends


def _uncancelled(spectra: Spectra, request: Request, backend: Backend) -> tuple[Peaks, Array]:
    z = np.where(np.abs(request.theta) == np.pi, -1, np.exp(1j * request.theta))
    bad = cancel.unstable(spectra).any(axis=1)
    # Of a shape with an unstable pole only Q is searched: that is F_p wherever g L_p = 0.
    keep = np.logical_not(bad)[..., None]
    bounded = replace(spectra, poles=spectra.poles * keep, taps=spectra.taps * keep)
    if not request.exact:
        peaks = backend.sampled_peaks(bounded, z, request.measured, False)
    elif backend.NAME == "cpu":  # which finds the rest in the same pass
        peaks = exact_peaks(bounded, request.parseval, request.locate)
    else:
        peaks = backend.exact_peaks(bounded)
    if request.parseval and peaks.ratio is None:
        peaks = replace(peaks, ratio=exact_peaks(bounded, request.parseval).ratio)
    if request.response:
        response = backend.sampled_peaks(spectra, z, request.measured, True).response
        assert response is not None
        peaks = replace(peaks, response=np.where(response > HUGE**0.7, np.inf, response))

    acting = np.flatnonzero(bad & spectra.taps.any(axis=1))
    lowest = spectra.first[acting] + (spectra.taps[acting] != 0).argmax(axis=1)
    unbounded = (np.arange(spectra.top + 1)[:, None] >= lowest)[..., None]
    unbounded = unbounded & (spectra.gains[acting] != 0)
    peaks.peak[:, acting] = np.where(unbounded, np.inf, peaks.peak[:, acting])
    if peaks.ratio is not None:
        peaks.ratio[:, acting] = np.where(unbounded[-1], np.inf, peaks.ratio[:, acting])
    peaks.passing[acting] = np.clip(peaks.passing[acting], [0, -np.inf], [np.inf, 0])

    measured = request.measured[[0, -1]] if len(request.measured) else _NOTHING
    no_gains = replace(spectra, gains=spectra.gains[:, :0])
    return peaks, backend.sampled_peaks(no_gains, _ENDS, measured, False).passing


def within(passing: Array, gains: Array) -> Array:
    return (gains >= passing[:, :1]) & (gains <= passing[:, 1:])


def gain_margin(passing: Array, gains: Array, worst: Array) -> Array:
    """The largest factor on each gain that passes; `worst` is the highest of its peaks."""
    passing = np.where(np.abs(passing) >= HUGE / 2, np.copysign(np.inf, passing), passing)
    low, high = np.where(passing[:, :1] <= passing[:, 1:], passing, 0).T[..., None]
    signs = distinct_rows(gains)
    with np.errstate(divide="ignore", invalid="ignore"):
        margin = (high if signs.min() >= 0 else np.where(gains < 0, low, high)) / gains
        # A loop gain that passes only by the test's 1e-12 of slack is no margin at all.
        if not margin.min() > 1e-5:
            margin[~(margin * (1 + worst) > 1e-5)] = 0
    if not signs.all():
        np.copyto(margin, np.where(within(passing, np.zeros(1)), np.inf, 0), where=signs == 0)
    return margin
