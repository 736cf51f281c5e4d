"""The spectral radius of a matrix that is far from normal, with bounds on its error.

Its computed eigenvalues can be wrong in the first digit. The similarity M[i, j] r^(i - j), which
is z -> z / r, keeps the eigenvalues and, for the right r, makes them well conditioned. The first r
minimises the Frobenius norm, and with it the departure from normality; later ones even out the
left and right eigenvectors of whichever eigenvalue is still in the way. A `slope` is log2 r.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ilckernels.arrays import EPS, Array
from ilckernels.radius.bounds import Bounds

_ATTEMPTS = 10
_CROSSED = 1e-9
_STEEPEST = 60.0
#: A slope is new if it scales the matrix's corner by this many bits more than any tried.
_NEW_BITS = 8
#: A slope serves an eigenvalue whose own would scale the corner by up to this many bits more.
_SERVED_BITS = 20
#: The slopes are first found for a trial that is so many times shorter, which costs little.
_SHORTENING = 5
#: A trial of fewer rows than this says too little about a longer one.
_SHORTEST = 30
#: An entry below this share of the norm is dropped, since subnormal numbers are slow.
_NEGLIGIBLE = 1e-40
#: The number of directions in the complex plane that are bounded separately.
_SECTORS = 6
#: For less than this share of the factors, the digits are not pursued once a slope adds nothing.
_FEW_UNSETTLED = 0.4
_TINY = 1e-300  # stands for 0 under a logarithm


class _Spectrum(NamedTuple):
    """Eigenvalues, and for each: how far in and how far out the true one may lie; and the
    change of slope that would suit it best."""

    values: Array
    inward_errors: Array
    outward_errors: Array
    tilts: Array


def certify(matrix: Array, offset: float, factors: Array, verdict: bool) -> Bounds:
    """Bound the largest abs(offset + factor eigenvalue) of a matrix, for each of `factors`."""
    if not np.isfinite(matrix).all():
        return Bounds.unknown(len(factors))
    return _search(matrix, offset, factors, verdict)[0]


@np.errstate(all="ignore")
def _search(matrix: Array, offset: float, factors: Array, verdict: bool) -> tuple[Bounds, Array]:
    """Return the bounds, and for each factor the slope that suits its outermost eigenvalue."""
    order, best = len(matrix), Bounds.unknown(len(factors))
    suited, narrowest = np.full(len(factors), np.nan), np.full(len(factors), np.inf)
    slope: float | None = _flattest(matrix)
    hints, unsettled = suited.copy(), np.ones(len(factors), bool)
    if order >= _SHORTENING * _SHORTEST:
        short = order // _SHORTENING
        hints = _search(matrix[:short, :short], offset, factors, False)[1]
        if (hinted := _most_hinted(hints, [], order)) is not None:
            slope = hinted
    tried, spectra = list[float](), list[_Spectrum]()
    while slope is not None and len(tried) < _ATTEMPTS:
        tried.append(slope)
        spectrum, scale = _spectrum(matrix, slope), np.abs(factors)[:, None]
        sizes = np.abs(offset + factors[:, None] * spectrum.values)
        uppers = sizes + scale * spectrum.outward_errors
        lower = np.fmax.reduce(sizes - scale * spectrum.inward_errors, axis=1, initial=0)
        upper = uppers.max(axis=1)
        spectra.append(spectrum)
        is_better = (upper - lower < narrowest) | np.isnan(best.estimate)
        estimate = np.where(is_better, sizes.max(axis=1), best.estimate)
        suited = np.where(is_better, slope + spectrum.tilts[sizes.argmax(axis=1)], suited)
        narrowest = np.fmin(narrowest, upper - lower)
        lower, upper = np.fmax(best.lower, lower), np.fmin(best.upper, upper)
        if len(spectra) > 1:
            is_open = ~Bounds(estimate, lower, upper).suffice(verdict)
            upper[is_open] = _by_sectors(spectra, offset, factors[is_open])
        lower[lower > upper * (1 + _CROSSED)] = 0  # an ill-conditioned eigenvalue claimed too much
        best = Bounds(np.clip(estimate, lower, upper), lower, upper)
        was_unsettled, unsettled = unsettled, ~best.suffice(verdict)
        is_futile = np.array_equal(unsettled, was_unsettled) and unsettled.mean() < _FEW_UNSETTLED
        if is_futile and best.is_decided().all():
            break
        slope = _most_hinted(hints[unsettled], tried, order)
        if slope is None:
            slope = _next_slope(tried, uppers[unsettled].argmax(axis=1), spectrum.tilts, order)
    return best, suited


def _by_sectors(spectra: list[_Spectrum], offset: float, factors: Array) -> Array:
    """Bound the radius from above, in each direction by the slope that suits that direction.

    The two ends of a band may need different slopes, and then no single one bounds them both.
    """
    middles = np.exp(2j * np.pi * np.arange(_SECTORS) / _SECTORS)[:, None, None]
    extents = []
    for spectrum in spectra:
        values = offset + factors[:, None] * spectrum.values
        errors = np.abs(factors)[:, None] * spectrum.outward_errors
        spread = np.where(errors < np.abs(values), np.arcsin(errors / np.abs(values)), np.inf)
        is_inside = ~(np.abs(np.angle(values / middles)) > np.pi / _SECTORS + spread)
        extents.append(np.where(is_inside, np.abs(values) + errors, 0).max(axis=2))
    return np.fmin.reduce(extents).max(axis=0)


def _most_hinted(hints: Array, tried: list[float], order: int) -> float | None:
    """Return the slope that is near the most hints, of those that are not near one already
    tried."""
    distances = np.abs(hints[:, None] - tried).min(axis=1, initial=np.inf)
    hints = hints[np.isfinite(hints) & (distances * order > _NEW_BITS)][:: 1 + len(hints) // 256]
    if not len(hints):
        return None
    is_near = np.abs(hints[:, None] - hints) * order < _SERVED_BITS
    served = hints[is_near[is_near.sum(axis=1).argmax()]]
    return float(np.clip((served.min() + served.max()) / 2, -_STEEPEST, _STEEPEST))


def _next_slope(tried: list[float], obstacles: Array, tilts: Array, order: int) -> float | None:
    """Choose the next slope to try, or None if there is nothing new to try.

    `obstacles` has, for each factor that is not settled, the eigenvalue that is in its way.
    """
    if not len(obstacles):
        return None
    votes = np.bincount(obstacles)
    # The first change goes half way, which often serves the eigenvalues on both sides.
    stride = 0.5 if len(tried) == 1 else 1
    proposed = tried[-1] + stride * tilts[np.argsort(-votes)[: np.count_nonzero(votes)]]
    # When they only swing between slopes already tried, the answer lies between those.
    ordered = np.sort(tried)
    between = ((ordered[1:] + ordered[:-1]) / 2)[np.argsort(-np.diff(ordered))]
    candidates = (*proposed, *between)
    return next(
        (new for new in candidates if np.abs(ordered - new).min() * order > _NEW_BITS), None
    )


def _flattest(matrix: Array) -> float:
    """Return the slope that minimises the Frobenius norm, which is convex in it."""
    n = len(matrix)
    offsets = np.subtract.outer(np.arange(n), np.arange(n)).ravel() + n - 1
    squares = np.abs(matrix.ravel() / (np.abs(matrix).max() or 1)) ** 2
    energies, k = np.bincount(offsets, squares), np.arange(1 - n, n)
    present = (energies > 0) & (k != 0)
    logs, k = np.log2(energies[present]), k[present]
    if not ((k > 0).any() and (k < 0).any()):
        return 0.0
    low, high = -_STEEPEST, _STEEPEST
    while (high - low) * n > 0.5:
        middle = (low + high) / 2
        exponents = logs + 2 * middle * k
        if k @ np.exp2(exponents - exponents.max()) > 0:
            high = middle
        else:
            low = middle
    return (low + high) / 2


def _coupled(matrix: Array) -> Array:
    """Return the rows that are left when those whose row or column is zero off the diagonal are
    gone."""
    links = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
    kept = np.arange(len(matrix))
    while not (both := links.any(axis=0) & links.any(axis=1)).all():
        links, kept = links[np.ix_(both, both)], kept[both]
    return kept


def _spectrum(matrix: Array, slope: float) -> _Spectrum:
    exponents = np.round(slope * np.arange(len(matrix))).astype(np.int32)
    shifts = np.subtract.outer(exponents, exponents)  # powers of two, so the similarity is exact
    scaled = np.ldexp(matrix.real, shifts)
    if np.iscomplexobj(matrix):
        scaled = scaled + 1j * np.ldexp(matrix.imag, shifts)
    if not np.isfinite(scaled).all():
        return _Spectrum(np.zeros(1), np.full(1, np.inf), np.full(1, np.inf), np.zeros(1))
    kept = _coupled(matrix)
    exact = np.delete(np.diagonal(matrix), kept)
    isolated = _Spectrum(exact, *np.zeros((3, len(exact))))
    if not len(kept):
        return isolated

    core, (weights, _) = linalg.matrix_balance(scaled[np.ix_(kept, kept)], False, separate=True)
    core[np.abs(core) < _NEGLIGIBLE * np.linalg.norm(core)] = 0
    values, left, right = linalg.eig(core, left=True, check_finite=False)
    errors = EPS * np.linalg.norm(core) / np.abs((left.conj() * right).sum(axis=0))
    # Hopeless eigenvalues come out on a ring round the true ones, so those cannot lie
    # further out than about the spacing along the ring.
    gaps = np.sort(np.abs(np.subtract.outer(values, values)), axis=1)
    outward_errors = np.fmin(errors, gaps[:, 4] if len(values) > 8 else np.inf)
    # A first-order bound means nothing once it reaches the next eigenvalue but one.
    if len(values) > 8:
        errors = np.where(errors < gaps[:, 2] / 4, errors, np.inf)
    lean = np.log2((np.abs(left) + _TINY) / (np.abs(right) + _TINY)) / 2
    lean -= np.log2(weights)[:, None]
    centred = kept - kept.mean()
    coupled = _Spectrum(values, errors, outward_errors, centred @ lean / (centred @ centred))
    return _Spectrum(*map(np.concatenate, zip(coupled, isolated, strict=True)))
