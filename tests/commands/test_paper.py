import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ilcsweep
from helpers import cli, first_order, span

A, B = np.linspace(0.013, 1.99, 40)[:, None], np.linspace(-0.995, 0.995, 41)


def maps(v, sign):
    taps = {0: 1, sign: v, 2 * sign: v, 3 * sign: v}
    return ilcsweep.run(first_order(A[:, 0], B, taps, zdomain={"parseval": [1]}))


@pytest.mark.parametrize("v", [1 / 3, 0.5, -0.25])
def test_causal_closed_forms(v):
    found = maps(v, -1)
    assert (found.gcls == (A * (1 - v) - 2 < 2 * B) & (2 - A * (1 + 3 * v) > 2 * B)).all()
    bracket = (1 + 3 * v) ** 2 / (2 * (1 - B)) + (1 - v) ** 2 / (2 * (1 + B)) - 2 * v * (1 + v + B)
    assert_allclose(found.parseval_ratio[..., 0], 1 - 2 * A + A**2 * bracket, 1e-9)


def test_the_formula_for_negative_gain_is_that_of_plus_a_half():
    printed = 1 - 2 * A - A**2 * (3 + 2 * B) / 2 + A**2 * (13 + 12 * B) / (4 * (1 - B**2))
    assert_allclose(maps(0.5, -1).parseval_ratio[..., 0], printed, 1e-9)


def test_noncausal_closed_forms():
    found = maps(1 / 3, 1)
    assert (found.gcls == (2 * B > A - 2) & (2 * B < 2 - 2 * A)).all()
    shared = 1 - 2 / 9 * A**2 * (4 + 3 * B) + 4 * A**2 * (5 + 4 * B) / (9 * (1 - B**2))
    assert_allclose(found.parseval_ratio[..., 0], shared - 2 / 3 * A * (3 + B + B**2 + B**3), 1e-9)


def test_the_causal_radius():
    found = ilcsweep.run(first_order(span(0, 2, 9), B, {0: 1, -1: 0.4, -3: 0.2}, eigen={}))
    assert_allclose(found.rho, abs(1 - found.A).broadcast_like(found.rho), 0, 1e-15)


@pytest.mark.slow
def test_the_whole_paper(tmp_path):
    assert "warning" not in cli("paper", "-o", tmp_path, "--grid", 40).stderr
    page = (tmp_path / "index.html").read_text()
    shown = re.findall(r'<img src="(.*?)"', page)
    shown.remove("boundaries.svg")
    assert all((tmp_path / f"boundaries.{kind}").exists() for kind in ("svg", "pdf", "csv"))
    assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))
    kinds = [name.split("-")[1] for name in shown]
    assert [kinds.count(kind) for kind in ("causal", "negative", "noncausal")] == [5, 5, 12]
    assert xr.open_zarr(tmp_path / "noncausal.zarr").rho.shape == (41, 41)
    refuted = " ".join(re.findall(r'<tr class="no">.*', page))
    for words in ("identical domains", "taps of +1/2", "past its peak", "quadratic form"):
        assert words in refuted
    assert "GCLS region" not in refuted
