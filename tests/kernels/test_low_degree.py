"""The peaks of loops of low degree, from their stationary points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ilcsweep
import low_degree
import naive
from helpers import first_order, span
from ilckernels.peaks import low_degree as kernel


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("sizes", low_degree.SIZES[:2], ids=str)
def test_it_agrees_with_the_general_search(sizes, exact):
    peaks, margins, ends, share_kept = low_degree.compare(5000, sizes, exact)
    assert peaks < 1e-10 and margins < 1e-9 and ends == 0 and share_kept > 0.5


def test_it_agrees_with_plain_samples(backend, monkeypatch):
    calls, peaks = [], kernel.peaks
    monkeypatch.setattr(kernel, "peaks", lambda *given: calls.append(1) or peaks(*given))
    taps = {0: 1, 1: "v", 2: "v", 3: "v"}
    sweep = first_order([0.7], span(-0.95, 0.95, 50), taps, zdomain={"exact": False})
    sweep["axes"]["v"] = span(0.01, 0.6, 24)
    maps, theta = ilcsweep.run(sweep, backend=backend).squeeze(), np.linspace(0, np.pi, 256)
    assert calls
    for b in maps.B.values:
        for v in maps.v.values:
            law = {0: 1, 1: v, 2: v, 3: v}
            sizes = (naive.symbol(lambda z, b=b: 0.7 * z / (z - b), law, p) for p in range(4))
            expected = [size(theta).max() for size in sizes]
            assert_allclose(maps.z_peak.sel(B=b, v=v), expected, 1e-10)
