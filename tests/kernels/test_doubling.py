"""sigma by doubling, with every other method switched off."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ilcsweep
import naive
from helpers import first_order, span
from ilckernels.sigma import analysis as routes
from ilckernels.sigma import solvers
from test_eigen import SIGMA, STRUCTURES, random_loop
from test_padding import JOBS, dense

DENSE = {"eigen": {"radius": False, "method": "dense"}}
#: A stage with a flexible mode, sampled at 2 kHz: its inverse is a million times its own gain.
STIFF = {
    "plant": {"continuous": True, "dt": 5e-4, "delay": 2.5e-4, "gain": "1.3e6 / m"}
    | {"poles": [0, -4, "-34 + 1130j", "-34 - 1130j"]},
    "controller": {"continuous": True, "gain": 2e5, "zeros": [-20], "poles": [-550]},
    "model": {"at": {"m": 6}},
    "learning": {"law": "inverse", "gain": "g"},
    "filter": {"cutoff_hz": "fc"},
}


@pytest.fixture
def doubled(monkeypatch):
    """Runs a sweep. Where doubling proves nothing, sigma is NaN."""

    def run(sweep, **options):
        with monkeypatch.context() as patch:
            patch.setattr(solvers, "METHODS", (solvers.ByDoubling,))
            patch.setattr(solvers.ByLanczos, "solve", lambda *_: np.nan)
            patch.setattr(routes, "_is_decided", lambda low, high: np.zeros(len(low), bool))
            return ilcsweep.run(sweep | SIGMA, **options).sigma

    return run


def assert_agrees(found, expected, unproven=0.0):
    """Doubling may leave a share of the points unproven, but never all of them."""
    found, expected = np.asarray(found), np.asarray(expected)
    is_proven = ~np.isnan(found)
    assert is_proven.any() and np.mean(~is_proven) <= unproven and np.isfinite(expected).all()
    assert_allclose(found[is_proven], expected[is_proven], 1e-8, 1e-13)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_random_loops(structure, backend, doubled):
    for seed, n in enumerate([11, 13, 14, 33, 64, 129]):
        sweep, matrices = random_loop(structure, seed, n)
        found, expected = doubled(sweep, backend=backend), list(map(naive.sigma, matrices))
        assert_agrees(found, expected, 0.15)
        if np.isnan(found).any():  # then another method must finish what doubling has left
            assert_agrees(ilcsweep.run(sweep | SIGMA).sigma, expected)


@pytest.mark.parametrize("name", JOBS)
def test_padding_skip_and_the_optimal_law(name, doubled):
    plant, controller, law, cutoff, skip, _ = JOBS[name]
    sweep = {"axes": {"K": [0, 3, 40], "g": [0.4, 1, 1.5]}, "plant": plant}
    sweep |= {"trial": {"samples": 24, "map": "input", "skip": skip, "padding": "K"}}
    sweep |= {"controller": controller} if controller else {}
    sweep |= {"filter": {"cutoff": cutoff}} if cutoff else {}
    expected = [[naive.sigma(dense(name, g, k)[0]) for g in (0.4, 1, 1.5)] for k in (0, 3, 40)]
    assert_agrees(doubled(sweep | {"learning": law | {"gain": "g"}}), expected)


@pytest.mark.slow
def test_a_fine_grid_of_a_stiff_loop(doubled):
    axes = {"K": [0, 25], "m": span(5, 7, 5), "fc": span(40, 200, 20), "g": span(0.1, 2, 100)}
    sweep = STIFF | {"axes": axes, "trial": {"samples": 45, "map": "input", "padding": "K"}}
    found, expected = doubled(sweep), ilcsweep.run(sweep | DENSE).sigma
    assert found.size == 20_000
    assert_agrees(found, expected, 0.002)
    assert ((found <= 1 + 1e-12) == (expected <= 1 + 1e-12)).where(found > 0, True).all()


@pytest.mark.parametrize("is_stiff", [False, True])
def test_a_hundred_thousand_samples_against_the_other_methods(is_stiff, doubled, monkeypatch):
    """Where rounding leaves the recursion no proof, the ends' own eigenvalue suits Lanczos."""
    sweep = first_order([0.3, 0.8, 1.9], [0.6], {2: 1}, 100_000, filter={"cutoff": 0.3})
    if is_stiff:
        sweep = STIFF | {"axes": {"m": [6.5], "fc": [120], "g": [0.5, 0.9, 1.3]}}
        sweep["trial"] = {"samples": 100_000, "map": "input"}
    found = doubled(sweep)
    monkeypatch.setattr(solvers.ByDoubling, "MOST_STATES", -1)
    assert_agrees(found, ilcsweep.run(sweep | SIGMA).sigma)


def test_a_long_padded_trial_of_a_stiff_loop_meets_its_peak(doubled):
    sweep = STIFF | {"axes": {"m": [5, 7], "fc": [60, 120], "g": [0.4, 1.2]}}
    sweep["trial"] = {"samples": 1_000_000, "map": "input", "padding": 400}
    peaks = ilcsweep.run(sweep | {"zdomain": {}}).z_peak[..., -1]
    assert_allclose(doubled(sweep), peaks**2, 1e-7)


def test_the_threshold_is_sharper_than_the_bracket(doubled):
    sweep = first_order(2 + np.array([-1e-11, 0, 1e-11]), [0], {0: 1, 1: 0, -1: 0})
    assert (doubled(sweep)[:, 0] <= 1 + 1e-12).values.tolist() == [True, True, False]


def test_a_plant_that_overflows_is_handed_on(doubled):
    found = doubled(first_order([0.5, 0.7], [0.3, 50], samples=300))
    assert np.isfinite(found[:, 0]).all() and not np.isfinite(found[:, 1]).any()
