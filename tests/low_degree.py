"""The low-degree peak kernel beside the general search, on random loops.

python tests/low_degree.py 1000000
"""

import sys
from unittest import mock

import numpy as np

from ilckernels.backends import Backend
from ilckernels.peaks import analysis, low_degree
from ilckernels.peaks.spectra import Request, Spectra
from ilckernels.stages import FrequencyResponse

#: The poles, the numerator's coefficients, the taps, and the power of z at the first tap.
SIZES = [(1, 1, 4, 0), (2, 2, 2, 1), (3, 3, 3, -1), (4, 2, 1, 2)]


def random_loops(count, poles, num, taps, first, rng):
    """Half of the poles lie near the circle, down to 1e-7 from it. Some numbers are round."""
    shape = count, poles
    radii = np.where(
        rng.random(shape) < 0.5, rng.random(shape), 1 - 10 ** -rng.exponential(1, shape)
    )
    roots = np.minimum(radii, 1 - 1e-7) * rng.choice([-1, 1 + 0j], shape)
    for k in range(0, poles - 1, 2):
        paired = rng.random(count) < 0.7
        roots[paired, k] *= np.exp(1j * np.pi * rng.random(paired.sum()))
        roots[paired, k + 1] = roots[paired, k].conj()

    def coefficients(size):
        drawn = rng.normal(size=(count, size)) * np.r_[1, np.full(size - 1, 0.5)]
        return np.where(rng.random((count, 1)) < 0.1, np.round(drawn * 2) / 2, drawn)

    plant, unity = FrequencyResponse(coefficients(num), poles=roots), FrequencyResponse()
    gains = rng.normal(size=(count, 1)) * 10 ** rng.uniform(-3, 0.5, (count, 1))
    firsts, top = np.full(count, first), max(first + taps - 1, 0)
    return Spectra(plant, unity, unity, unity, coefficients(taps), firsts, top, gains, False)


def compare(count, sizes, exact, seed=0):
    """Return the worst relative differences in the peaks and in the gain margin, the number of
    points whose tests at the ends differ, and the share that the low-degree kernel kept."""
    loops = random_loops(count, *sizes, np.random.default_rng(seed))
    request = Request(np.linspace(0, np.pi, 256), exact)
    assert low_degree.applies(loops, request)
    fast = analysis.analyse(loops, request, Backend())
    with mock.patch.object(low_degree, "applies", lambda *_: False):
        general = analysis.analyse(loops, request, Backend())
    margins, ends = [], []
    for peaks in (fast, general):
        margins.append(analysis.gain_margin(peaks.passing, loops.gains, peaks.peak.max(axis=0)))
        ends.append(analysis.within(peaks.at_ends, loops.gains))
    differs = margins[0] != margins[1]
    return (
        np.abs(fast.peak / general.peak - 1).max(),
        np.max(1 - np.divide(*np.sort(np.array(margins)[:, differs], axis=0)), initial=0),
        np.count_nonzero(ends[0] != ends[1]),
        1 - len(low_degree.peaks(loops, request, Backend())[1]) / count,
    )


if __name__ == "__main__":
    for exact in (True, False):
        for sizes in SIZES:
            figures = compare(int(sys.argv[1]) // len(SIZES), sizes, exact)
            print("exact" if exact else "sampled", sizes, *(f"{x:.2g}" for x in figures))
