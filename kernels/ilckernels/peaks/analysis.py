"""The z-domain test: peaks of abs(F_p), with unstable poles accounted for, and what follows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ilckernels.arrays import HUGE, Array, distinct_rows, for_batch, side_by_side
from ilckernels.backends import Backend
from ilckernels.peaks import cancel, channels, low_degree, panels, parseval, search
from ilckernels.peaks.circle import ByRule, Circle, Listed, on_circle
from ilckernels.peaks.spectra import Peaks, Request, Spectra
from ilckernels.stages import FrequencyResponse

#: A response beyond this comes of a pole on the circle.
_INFINITE_RESPONSE = HUGE**0.7
#: A loop gain this small passes only by the test's 1e-12 of slack, and is no margin at all.
_NO_MARGIN = 1e-5
_LOOPS_AT_ONCE = 32  # that share panels found by halving


def analyse(spectra: Spectra, request: Request, backend: Backend) -> Peaks:
    """Run the z-domain test on a batch of loops.

    A pole of Q or of R on the circle leaves F_p unbounded at every gain.
    """
    (q, q_fails), (r, r_fails) = (
        _stable(response) for response in (spectra.filter, spectra.memory)
    )
    by_channels = _one_channel if spectra.has_one_channel else channels.analyse
    peaks = by_channels(replace(spectra, filter=q, memory=r), request, backend)
    fails = np.flatnonzero(for_batch(q_fails | r_fails, len(spectra)))
    peaks.passing[fails] = peaks.at_ends[fails] = np.inf, -np.inf
    for values in (peaks.peak, peaks.response, peaks.ratio):
        if values is not None:
            values[:, fails] = np.inf
    return peaks


def _stable(response: FrequencyResponse) -> tuple[FrequencyResponse, Array]:
    """Remove the poles of the rows that have unstable ones.

    Returns the response, and those rows.
    """
    poles, back_poles = response.poles, response.back_poles
    fails = np.asarray(cancel.unstable(side_by_side(poles, back_poles)).any(axis=1))
    if not fails.any():
        return response, fails
    keep = np.logical_not(fails)[:, None]
    return replace(response, poles=poles * keep, back_poles=back_poles * keep), fails


def _one_channel(spectra: Spectra, request: Request, backend: Backend) -> Peaks:
    spectra = spectra.with_open_loop(cancel.within(spectra.open_loop))
    peaks = _uncancelled(spectra, request, backend)
    unit_loops, cases = cancel.by_learning(spectra)
    if not len(unit_loops):
        return peaks
    split = _uncancelled(cases, request, backend)
    for name in ("peak", "response", "theta"):
        if (values := getattr(split, name)) is not None:
            by_loop = values.reshape(len(unit_loops), -1, *values.shape[2:])
            getattr(peaks, name)[:, unit_loops] = by_loop.swapaxes(0, 1)
    if peaks.ratio is not None and split.ratio is not None:
        peaks.ratio[:, unit_loops] = split.ratio[:, spectra.top :: spectra.top + 1]
    for whole, parts in ((peaks.passing, split.passing), (peaks.at_ends, split.at_ends)):
        low, high = parts.T.reshape(2, len(unit_loops), -1)
        whole[unit_loops] = np.stack([low.max(axis=1), high.min(axis=1)], axis=1)
    return peaks


def _panels(spectra: Spectra) -> Circle:
    start = -np.pi if spectra.is_complex else 0.0
    if spectra.is_rational:
        return ByRule.of(spectra.poles(), spectra.degree(), start)

    def quadratic(z: Array) -> Array:
        """Return the coefficients of abs(F)^2 in the gain."""
        kept, loop = (term[..., 0, 0] for term in spectra.terms(z))
        return np.concatenate([np.abs(kept) ** 2, (kept.conj() * loop).real, np.abs(loop) ** 2])

    return Listed.of(panels.fitted(quadratic, spectra.degree(), start).angles().ravel())


def _bounded(spectra: Spectra, request: Request, backend: Backend) -> Peaks:
    """Find the peaks of loops that have no pole on or outside the circle, by the faster method."""
    if not low_degree.applies(spectra, request):
        return _by_search(spectra, request, backend)
    peaks, unsolved = low_degree.peaks(spectra, request, backend)
    if len(unsolved):
        searched = _by_search(spectra.take(unsolved), request, backend)
        peaks.peak[:, unsolved] = searched.peak
        peaks.passing[unsolved], peaks.at_ends[unsolved] = searched.passing, searched.at_ends
    return peaks


def _by_search(spectra: Spectra, request: Request, backend: Backend) -> Peaks:
    if not request.exact and not request.parseval:
        return search.peaks(spectra, Listed.of(request.theta), False, False, backend)
    if not spectra.is_rational and len(spectra) > _LOOPS_AT_ONCE:
        return Peaks.joined(
            [_by_search(s, request, backend) for s in spectra.split(_LOOPS_AT_ONCE)]
        )
    circle = _panels(spectra)
    peaks = search.peaks(spectra, circle, True, request.locate, backend)
    if not request.parseval:
        return peaks
    ratio = parseval.ratios(spectra, circle, peaks.peak[-1], request.parseval, backend)
    if not request.exact:
        peaks = _by_search(spectra, replace(request, parseval=()), backend)
    return replace(peaks, ratio=ratio)


def _uncancelled(spectra: Spectra, request: Request, backend: Backend) -> Peaks:
    stable, is_unstable = _stable(spectra.open_loop)
    bounded = spectra
    if is_unstable.any():  # then only Q R is searched, which is F_p wherever g L_p = 0
        bounded = replace(spectra.with_open_loop(stable), taps=spectra.taps * ~is_unstable[:, None])
    peaks = _bounded(bounded, request, backend)
    if request.response:
        response = spectra.response(on_circle(request.theta))
        peaks = replace(peaks, response=np.where(response > _INFINITE_RESPONSE, np.inf, response))
    acting = np.flatnonzero(is_unstable & spectra.taps.any(axis=1))
    if not len(acting):
        return peaks
    lowest = spectra.first[acting] + (spectra.taps[acting] != 0).argmax(axis=1)
    has_taps = (np.arange(spectra.top + 1)[:, None] >= lowest)[..., None]
    unbounded = has_taps & (spectra.gains[acting] != 0)
    peaks.peak[:, acting] = np.where(unbounded, np.inf, peaks.peak[:, acting])
    if peaks.ratio is not None:
        peaks.ratio[:, acting] = np.where(unbounded[-1], np.inf, peaks.ratio[:, acting])
    peaks.passing[acting] = np.clip(peaks.passing[acting], [0, -np.inf], [np.inf, 0])
    ends = Listed.of(np.array([0, np.pi]))  # where a pole elsewhere leaves F_p finite
    peaks.at_ends[acting] = search.peaks(spectra.take(acting), ends, False, False, backend).at_ends
    return peaks


def within(passing: Array, gains: Array) -> Array:
    return (gains >= passing[:, :1]) & (gains <= passing[:, 1:])


def gain_margin(passing: Array, gains: Array, worst: Array) -> Array:
    """Return the largest factor on each gain that passes; `worst` is the highest of its peaks."""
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
