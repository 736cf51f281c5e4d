import numpy as np
import pytest
from numpy.testing import assert_allclose

import ilcsweep
import naive
from helpers import LIFTS, LOWERS, first_order, span
from test_eigen import STRUCTURES, filter_matrix, random_loop

ROUNDING = 1e-13  # filtfilt passes a constant, whose true residual is 0


def assert_trials(maps, matrices, seeds, q=None):
    for i, f in enumerate(matrices):
        for k, seed in enumerate(seeds):
            found, logs = maps.isel(g=i, seed=k), naive.history(f, seed, maps.sizes["trial"] - 1)
            assert_allclose(found.log_history, logs, 0, 1e-7)
            summary = [found.log_first, found.log_final, found.log_max]
            assert_allclose(summary, [logs[1], logs[-1], logs.max()], 0, 1e-7)
            assert (found.start, found.stop) == naive.turns(logs)
            if q is not None and not found.status:
                assert_allclose(found.residual, naive.residual(f, q, seed), 1e-6, ROUNDING)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_trials_of_random_loops(structure, backend):
    for seed, n in enumerate([11 if structure == "filtfilt" else 5, 17, 40]):
        sweep, matrices = random_loop(structure, seed, n)
        noise = np.random.default_rng(seed).normal(size=n)
        options = {"iterations": 25, "history": True, "seeds": ["ones", "last", 3, noise]}
        maps = ilcsweep.run(sweep | {"simulate": options}, backend=backend)
        seeds = [np.ones(n), np.eye(n)[-1], np.eye(n)[3], noise]
        assert_trials(maps, matrices, seeds, filter_matrix(STRUCTURES[structure][2], n))
        assert (maps.status == 0).mean() > 0.7


@pytest.mark.parametrize("length", [30, 150])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_measured_plant_with_its_reverse_as_the_taps(length, is_complex, backend):
    n, k, gains = 140 + length // 3, np.arange(length), [0.05, 0.3]
    h = 0.4 * 0.8**k * (np.exp(0.5j * k) if is_complex else np.cos(0.5 * k))
    sweep = {
        "axes": {"g": gains},
        "plant": {"impulse_response": h},
        "learning": {"taps": h.conj(), "gain": "g"},
        "trial": {"samples": n},
        "zdomain": {"exact": backend == "cpu"},
        "eigen": {"radius": False},
        "simulate": {"iterations": 20, "history": True},
    }
    maps = ilcsweep.run(sweep, backend=backend)
    matrices = [naive.matrix(g * h, dict(enumerate(h.conj())), n) for g in gains]
    assert_trials(maps, matrices, [np.ones(n)])
    assert_allclose(maps.sigma, list(map(naive.sigma, matrices)), 1e-8)
    for p in (0, 7, length - 1) if backend == "cpu" else ():
        size = naive.symbol(
            lambda z: 0.3 * np.polyval(h[::-1], 1 / z), dict(enumerate(h.conj())), p
        )
        assert_allclose(maps.z_peak[1, p], naive.supremum(size), 1e-9)


def test_fft_noise_does_not_swamp_a_fast_decay():
    h = 0.9 * 0.6 ** np.arange(128)
    sweep = {"plant": {"impulse_response": h}, "trial": {"samples": 128}}
    maps = ilcsweep.run(sweep | {"simulate": {"seeds": ["last"]}})
    assert_allclose(maps.log_final, [400 * np.log10(0.1)], 0, 1e-9)


@pytest.mark.parametrize(
    ("a", "b", "taps"), [(2, 1, LIFTS), (0.996, 0.005, LOWERS), (2, 1, LOWERS)]
)
def test_beyond_the_range_of_float64(a, b, taps, backend):
    maps = ilcsweep.run(first_order([a], [b], taps, simulate={"seeds": ["first"]}), backend=backend)
    logs = naive.precise_history(a, b, taps, np.eye(100)[0], 200)
    assert abs(logs[-1]) > 200
    assert_allclose([maps.log_final.item(), maps.log_max.item()], [logs[-1], logs.max()], 0, 1e-7)


@pytest.mark.parametrize("taps", [LIFTS, LOWERS])
def test_the_whole_grid_with_its_edges_is_sound(taps):
    sweep = first_order(
        span(0, 2, 41), span(-1, 1, 41), taps, simulate={"seeds": ["ones", "first"]}
    )
    maps = ilcsweep.run(sweep)
    assert (maps.status != 0).mean() < (0.01 if taps is LIFTS else 1e-9)
    assert np.isfinite(maps.log_max).all()
    assert (maps.log_final.sel(A=0) == 0).all()
    assert (maps.log_final.sel(A=1, B=0) == -np.inf).all()
    assert np.isfinite(maps.log_final.drop_sel(A=1)).all()


def test_underflow_and_overflow_that_matter_are_flagged(backend):
    nearly_nilpotent = first_order([1 - 1e-12], [0.5], LOWERS, simulate={"seeds": ["first"]})
    assert ilcsweep.run(nearly_nilpotent, backend=backend).status == 16
    explosive = ilcsweep.run(first_order([1], [1e4], simulate={}), backend=backend)
    assert explosive.status == 16
    assert explosive.log_first == np.inf


def test_a_result_that_rounding_decides_is_flagged(backend):
    gains, b = [1.2, 1.7, 1.8], -0.05
    maps = ilcsweep.run(first_order(gains, [b], simulate={"seeds": ["first"]}), backend=backend)
    exact = [naive.precise_history(a, b, LIFTS, np.eye(100)[0], 200)[-1] for a in gains]
    wrong = abs(maps.log_final.values.ravel() - exact) > 1e-6
    assert wrong.tolist() == (maps.status.values.ravel() == 16).tolist() == [False, True, True]


def test_a_steeply_unstable_plant_is_still_right(backend):
    maps = ilcsweep.run(first_order([1], [4], simulate={"iterations": 5}), backend=backend)
    assert_allclose(
        maps.log_final.item(), naive.precise_history(1, 4, LIFTS, np.ones(100), 5)[-1], 0, 1e-7
    )


def test_the_kernels_leave_denormals_working():
    ilcsweep.run(first_order([1], [0.5], simulate={}), workers=1)
    ilcsweep.check(first_order([1], [0.5], simulate={}))
    assert np.float64(1e-310) * 2 > 0
