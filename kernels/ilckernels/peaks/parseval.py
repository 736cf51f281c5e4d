"""I(n) / I(n - 1), with I(n) the mean of abs(F)^(2n) round the circle, by Gauss quadrature.

A piece of a panel is halved until the integrand varies by less than about e^5 over it, or is
nothing beside the peak, so a large n costs only its logarithm.
"""

from __future__ import annotations

import numpy as np

from ilckernels.arrays import Array
from ilckernels.backends import Backend
from ilckernels.peaks import polynomial
from ilckernels.peaks.circle import Circle
from ilckernels.peaks.panels import NODES
from ilckernels.peaks.response import LoopResponse, raise_each
from ilckernels.peaks.spectra import Spectra
from ilckernels.tracing.arguments import Count, PointData, same_for_all, taken
from ilckernels.tracing.code import Code, Rows, Whole
from ilckernels.tracing.values import Value, abs2, larger, smaller, where

_GAUSS = 12  # points
_NEGLIGIBLE = 1e-24
_STEEP = 5.0


def _integrate(
    code: Code, values: list[Value], width: Value, n: Value, bits: Whole, sums: Rows
) -> None:
    """Add the integrals of f^n and f^(n - 1) over a panel, for f up to 1."""
    places, weights = (
        code.local(array.tolist()) for array in np.polynomial.legendre.leggauss(_GAUSS)
    )
    terms, pieces = polynomial.powers(values), polynomial.Pieces(code, width > 0.0)
    for piece in pieces.each(polynomial.bernstein(values), usually=3):
        least, greatest = polynomial.fold(smaller, piece), polynomial.fold(larger, piece)
        highest = code.local([1.0, smaller(greatest, 1.0)])
        raise_each(code, highest, highest + 1, 1, n - 1, bits)
        matters, is_steep = (
            highest[0] > _NEGLIGIBLE,
            (greatest - larger(least, 0.0)) * n > _STEEP * greatest,
        )
        counts = pieces.halve(matters & is_steep) & matters
        with code.when(counts):
            f, bases, parts = (code.local([0] * _GAUSS) for _ in range(3))
            for j in code.range(_GAUSS):
                x = pieces.x(0.5 + 0.5 * places[j])
                f[j] = bases[j] = larger(polynomial.evaluate(terms, x), 0.0)
                parts[j] = weights[j] * pieces.at.length * width
            raise_each(code, parts, bases, _GAUSS, n - 1, bits)
            for j in code.range(_GAUSS):
                sums[0] += where(counts, parts[j] * f[j], 0.0)
                sums[1] += where(counts, parts[j], 0.0)


def _parseval(
    code: Code, out: Rows, circle: Circle, response: LoopResponse, point: Rows, trials: Rows,
    count: Whole, bits: Whole,
) -> None:  # fmt: skip
    (gain, top), sums, values = point.read(2), code.scratch(2 * count), code.scratch(NODES)
    scale = where(top > 0.0, 1.0 / top, 0.0)
    for k in code.range(2 * count):
        sums[k] = 0
    for nodes in circle.visit(code)[1]:
        width = nodes.theta[NODES - 1] - nodes.theta[0]
        for terms in response.terms(code, nodes):
            for j, kept, loop in terms.each:
                values[j] = abs2(kept - loop * gain) * scale
            for k in code.range(count):
                _integrate(
                    code,
                    values.read(NODES),
                    where(terms.wanted, width, 0.0),
                    trials[k],
                    bits,
                    sums + 2 * k,
                )
    for k in code.range(count):
        out[k] = where(top > 0.0, top * sums[2 * k] / sums[2 * k + 1], 0.0)


def ratios(
    spectra: Spectra, circle: Circle, peak: Array, trials: tuple[int, ...], backend: Backend
) -> Array:
    """Return Parseval's ratios for the whole law, as (n, unit loop, gain).

    Its `peak` is (unit loop, gain).
    """
    spectra, last_taps = spectra.by_last_tap()
    unit_loops = np.arange(len(spectra)).repeat(peak.shape[1])
    each = taken((circle, LoopResponse.of(spectra, circle, last_taps[-1:])), unit_loops)
    points = PointData(np.stack([spectra.gains.ravel(), peak.ravel() ** 2], axis=1))
    arguments = (
        *each,
        points,
        same_for_all(*trials),
        Count(len(trials)),
        Count(max(trials).bit_length()),
    )
    return backend.run(_parseval, len(unit_loops), len(trials), *arguments).reshape(-1, *peak.shape)
