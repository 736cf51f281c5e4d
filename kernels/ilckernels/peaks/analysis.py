"""The z-domain test: peaks of abs(F_p), with unstable poles accounted for, and what follows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.arrays import HUGE, UNITY, Array, distinct_rows, side_by_side, spread
from ilckernels.backends import Backend
from ilckernels.peaks import cancel, ends, exact, pointwise, sampled, singular
from ilckernels.peaks.matrices import MatrixSpectra
from ilckernels.peaks.spectra import Extras, Peaks, Request, Spectra

#: A response beyond this comes of a pole on the circle.
_INFINITE_RESPONSE = HUGE**0.7
#: A loop gain this small passes only by the test's 1e-12 of slack, and is no margin at all.
_NO_MARGIN = 1e-5
#: On the CPU, points get a lane each up to this many gains, and up to this
#: degree of the plant, beyond which shapes gain more by sharing its values.
_FEW_GAINS, _LOW_DEGREE = 2, 40


def analyse(
    spectra: Spectra | MatrixSpectra, request: Request, backend: Backend
) -> tuple[Peaks, Array]:
    """The peaks, and the gains (shape, 2) between which the test passes at z = 1 and z = -1."""
    if isinstance(spectra, MatrixSpectra):
        backend.cpu.record()
        return singular.analyse(spectra, request)
    spectra = replace(spectra, plant=cancel.within(spectra.plant))
    peaks = _uncancelled(spectra, request, backend)
    at_ends = _at_ends(spectra, request, backend)
    shapes, cases = cancel.by_learning(spectra)
    if not len(shapes):
        return peaks, at_ends
    split, last_p = _uncancelled(cases, request, backend), np.s_[spectra.top :: spectra.top + 1]
    for name in ("peak", "response", "theta"):
        if (values := getattr(split, name)) is not None:
            by_shape = values.reshape(len(shapes), -1, *values.shape[2:])
            getattr(peaks, name)[:, shapes] = by_shape.swapaxes(0, 1)
    for name in ("ratio", "noise"):
        if (values := getattr(split, name)) is not None:
            getattr(peaks, name)[..., shapes, :] = values[..., last_p, :]
    for whole, parts in ((peaks.passing, split.passing), (at_ends, ends.passing_gains(cases))):
        low, high = parts.T.reshape(2, len(shapes), -1)
        whole[shapes] = np.stack([low.max(axis=1), high.min(axis=1)], axis=1)
    return peaks, at_ends


def _is_pointwise(spectra: Spectra, request: Request, backend: Backend) -> bool:
    """Whether each point is to have a lane or a thread, or all of a shape's gains to share one
    pass round the circle."""
    if not spectra.is_rational:
        return False
    has_few_gains = spectra.gains.shape[1] <= _FEW_GAINS
    is_quicker = has_few_gains or request.small
    return backend.name == "cuda" or (is_quicker and spectra.plant.degree() <= _LOW_DEGREE)


def _sampled(spectra: Spectra, z: Array, response: bool, backend: Backend) -> Peaks:
    if backend.name == "cuda" and spectra.is_rational:
        return pointwise.sampled_peaks(spectra, z, response, backend)
    backend.cpu.record()
    return sampled.sampled_peaks(spectra, z, response)


def _at_ends(spectra: Spectra, request: Request, backend: Backend) -> Array:
    if _is_pointwise(spectra, request, backend):
        return pointwise.passing_gains(spectra, ends.ENDS, backend)
    return ends.passing_gains(spectra)


def _bounded(spectra: Spectra, z: Array, request: Request, backend: Backend) -> Peaks:
    has_extras = request.extras != Extras()
    if not request.exact:
        peaks = _sampled(spectra, z, False, backend)
    elif _is_pointwise(spectra, request, backend) and (backend.name == "cuda" or not has_extras):
        peaks = pointwise.exact_peaks(spectra, backend)
    else:
        backend.cpu.record()
        return exact.exact_peaks(spectra, request.extras)
    if not has_extras:
        return peaks
    more = exact.exact_peaks(spectra, request.extras)
    return replace(peaks, theta=more.theta, ratio=more.ratio, noise=more.noise)


def _uncancelled(spectra: Spectra, request: Request, backend: Backend) -> Peaks:
    z = np.where(np.abs(request.theta) == np.pi, -1, np.exp(1j * request.theta))
    plant = spectra.plant
    poles = side_by_side(plant.poles, plant.back_poles)
    is_unstable = spread(np.asarray(cancel.unstable(poles).any(axis=1)), len(spectra))
    bounded = spectra
    if is_unstable.any():  # then only Q R is searched, which is F_p wherever g L_p = 0
        keep = np.logical_not(is_unstable)[:, None]
        stable = replace(plant, poles=plant.poles * keep, back_poles=plant.back_poles * keep)
        bounded = replace(spectra, plant=stable, taps=spectra.taps * keep)
    peaks = _bounded(bounded, z, request, backend)
    if request.response:
        response = _sampled(spectra, z, True, backend).response
        assert response is not None
        peaks = replace(peaks, response=np.where(response > _INFINITE_RESPONSE, np.inf, response))

    acting = np.flatnonzero(is_unstable & spectra.taps.any(axis=1))
    lowest = spectra.first[acting] + (spectra.taps[acting] != 0).argmax(axis=1)
    has_taps = (np.arange(spectra.top + 1)[:, None] >= lowest)[..., None]
    unbounded = has_taps & (spectra.gains[acting] != 0)
    peaks.peak[:, acting] = np.where(unbounded, np.inf, peaks.peak[:, acting])
    if peaks.ratio is not None:
        peaks.ratio[:, acting] = np.where(unbounded[-1], np.inf, peaks.ratio[:, acting])
    if peaks.noise is not None:
        peaks.noise[~(peaks.peak[-1] <= UNITY)] = np.inf
    peaks.passing[acting] = np.clip(peaks.passing[acting], [0, -np.inf], [np.inf, 0])
    return peaks


def within(passing: Array, gains: Array) -> Array:
    return (gains >= passing[:, :1]) & (gains <= passing[:, 1:])


def gain_margin(passing: Array, gains: Array, worst: Array) -> Array:
    """The largest factor on each gain that passes; `worst` is the highest of its peaks."""
    passing = np.where(np.abs(passing) >= HUGE / 2, np.copysign(np.inf, passing), passing)
    low, high = np.where(passing[:, :1] <= passing[:, 1:], passing, 0).T[..., None]
    signs = distinct_rows(gains)
    with np.errstate(divide="ignore", invalid="ignore"):
        margin = (high if signs.min() >= 0 else np.where(gains < 0, low, high)) / gains
        if not margin.min() > _NO_MARGIN:
            margin[~(margin * (1 + worst) > _NO_MARGIN)] = 0
    if not signs.all():
        np.copyto(margin, np.where(within(passing, np.zeros(1)), np.inf, 0), where=signs == 0)
    return margin
