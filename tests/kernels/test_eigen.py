import numpy as np
import pytest
from numpy.testing import assert_allclose

import ilcsweep
import naive
from helpers import LIFTS, LOWERS, first_order, span, stable_roots
from ilckernels.sigma import analysis as routes
from ilckernels.sigma import lanczos, solvers

SIGMA = {"eigen": {"radius": False}}
#: Few structures, since each is compiled: (plant order, powers of the taps, filter, complex).
STRUCTURES = {
    "mixed taps": (3, (-2, 0, 1), None, False),
    "only lifts": (2, (2, 3), None, False),
    "filter taps": (1, (0, 1), {"taps": {-2: 0.2, 0: 0.5, 1: 0.3}}, False),
    "low-pass": (2, (-1, 2), {"cutoff": 0.3, "order": 3}, False),
    "filtfilt": (1, (1,), {"cutoff": 0.3, "order": 2, "ends": "filtfilt"}, False),
    "complex": (1, (0, 1), {"taps": {0: 0.5, 1: 0.4j}}, True),
}


def filter_matrix(q, n):
    if q is None:
        return None
    if "taps" in q:
        return naive.band(q["taps"], n)
    return (naive.filtfilt if "ends" in q else naive.butterworth)(q["cutoff"], q["order"], n)


def random_loop(structure, seed, n):
    order, powers, q, is_complex = STRUCTURES[structure]
    n = max(n, 10) if structure == "filtfilt" else n
    rng = np.random.default_rng(seed)
    den = np.poly(stable_roots(rng, order, 1.02) * (np.exp(0.5j) if is_complex else 1))
    num, taps = rng.normal(size=order), dict(zip(powers, rng.normal(size=len(powers)), strict=True))
    gains = np.linspace(-0.5, 1, 7)
    sweep = {
        "axes": {"g": gains},
        "plant": {"num": num, "den": den},
        "learning": {"taps": taps, "gain": "g"},
        "trial": {"samples": n},
        **({"filter": q} if q else {}),
    }
    h = naive.impulse(num, den, n + 1)[1:]
    return sweep, [naive.matrix(g * h, taps, n, filter_matrix(q, n)) for g in gains]


@pytest.mark.parametrize("structure", STRUCTURES)
def test_sigma_of_random_loops(structure, backend, monkeypatch):
    for seed, n in enumerate([1, 2, 3, 5, 17, 40, 61, 90]):
        if (
            n > 3 and structure != "filtfilt"
        ):  # before that, lifts can leave F = I, whose pivots are all tiny
            monkeypatch.setattr(lanczos, "sigma", None)  # the recursion must prove these
            monkeypatch.setattr(solvers, "METHODS", (solvers.ByRecursion,))
        sweep, matrices = random_loop(structure, seed, n)
        maps = ilcsweep.run(sweep | SIGMA, backend=backend)
        assert_allclose(maps.sigma, list(map(naive.sigma, matrices)), 4e-9, 1e-13)
        assert not maps.status.any()


@pytest.mark.parametrize("structure", ["low-pass", "complex"])
def test_lanczos_and_dense_routes(structure, monkeypatch):
    monkeypatch.setattr(routes, "cheapest_first", lambda *arguments: [])
    for seed, n in enumerate([1, 4, 33, 120]):
        sweep, matrices = random_loop(structure, seed, n)
        expected = list(map(naive.sigma, matrices))
        dense = ilcsweep.run(sweep | {"eigen": {"radius": False, "method": "dense"}})
        assert_allclose(dense.sigma, expected, 1e-12, 1e-15)
        with monkeypatch.context() as patch:
            patch.setattr(routes, "dense", None)
            assert_allclose(ilcsweep.run(sweep | SIGMA).sigma, expected, 5e-9, 1e-15)


def resonant_response(n):
    k = np.arange(n)
    return 0.25 * 0.83**k * np.sin(0.32 * k) + 0.06 * 0.89**k * np.sin(1.19 * k + 0.4)


@pytest.mark.parametrize("route", ["lanczos", "recursion"])
@pytest.mark.slow
def test_no_point_of_a_fine_grid_is_missed(route):
    """Along an axis a fixed start's weight on the top eigenvector passes through zero."""
    n, h = 40, resonant_response(100)
    axes = {"d": [2, 3, 4, 5], "wc": np.linspace(0.3, 0.5, 25), "g": np.linspace(0.05, 1.5, 200)}
    if route == "lanczos":
        n, plant = 80, {"impulse_response": h}
    else:
        den = np.polymul([1, -1.66 * np.cos(0.32), 0.83**2], [1, -1.78 * np.cos(1.19), 0.89**2])
        plant = {"num": [*np.convolve(h, den)[:4], 0], "den": den}
    sweep = {"axes": axes, "plant": plant, "learning": {"gain": "g", "lead": "d"}, **SIGMA}
    maps = ilcsweep.run(sweep | {"filter": {"cutoff": "wc"}, "trial": {"samples": n}})
    assert maps.sigma.size == 20_000 and not maps.status.any()
    for i, lead in enumerate(axes["d"]):
        loop = naive.lower(h, n) @ naive.band({lead: 1}, n)
        for j, cutoff in enumerate(axes["wc"]):
            q = naive.butterworth(cutoff, 2, n)
            f = q - axes["g"][:, None, None] * (q @ loop)
            assert_allclose(maps.sigma[i, j], np.linalg.eigvalsh(f.swapaxes(1, 2) @ f)[:, -1], 5e-9)


def test_guesses_along_a_gain_axis_change_nothing():
    gains = np.append(np.random.default_rng(0).permutation(np.linspace(0, 2, 201)), [1, 1, -3])
    sweep = first_order(gains, [-1, -0.4, 0, 0.7, 1], samples=40)
    fast = ilcsweep.run(sweep | SIGMA).sigma
    dense = ilcsweep.run(sweep | {"eigen": {"radius": False, "method": "dense"}}).sigma
    assert_allclose(fast, dense, 2.1e-9)
    assert ((fast <= 1 + 1e-12) == (dense <= 1 + 1e-12)).all()


def test_the_threshold_is_sharper_than_the_bracket():
    a = 2 + np.array([-1e-11, 0, 1e-11])  # sigma = (1 - A)^2
    maps = ilcsweep.run(first_order(a, [0], {0: 1, 1: 0, 2: 0, 3: 0}, eigen={}))
    assert maps.region.values.ravel().tolist() == [2, 2, 0]


def test_a_loop_that_cancels_its_plant(backend):
    """Every eigenvalue is the same, so every pivot is tiny, and the recursion loses digits."""
    gains = np.linspace(0.02, 2, 100)
    sweep = first_order(gains, [0.8, -0.3], {0: 1, -1: "-B"}, 80, **SIGMA)
    found = ilcsweep.run(sweep, backend=backend).sigma
    assert_allclose(found, np.outer((1 - gains) ** 2, [1, 1]), 1e-10, 1e-14)


def test_a_very_long_trial_approaches_the_peak():
    maps = ilcsweep.run(first_order([0.4, 1.3], [0.2], LOWERS, 100_000, zdomain={}, eigen={}))
    assert_allclose(maps.sigma, maps.z_peak[..., 0] ** 2, 1e-8)
    assert_allclose(maps.rho[:, 0], [0.6, 0.3])


def test_clustered_polynomial_poles_fall_back_or_are_flagged():
    for radius, flagged in ((0.97, False), (0.999, True)):
        den = np.poly(radius - (1 - radius) * np.arange(4 + 2 * flagged) / 10)
        sweep = {"plant": {"num": [den.sum()], "den": den}, "trial": {"samples": 700}, **SIGMA}
        maps = ilcsweep.run(sweep)
        assert bool(maps.status) == flagged
        if not flagged:
            h = naive.impulse([den.sum()], den, 704)[4:]
            assert_allclose(maps.sigma, naive.sigma(naive.matrix(h, {0: 1}, 700)), 1e-8)


def test_an_unstable_plant_overflows_openly():
    maps = ilcsweep.run(first_order([0, 0.5], [1.2, 50], samples=300, **SIGMA))
    expected = naive.sigma(naive.matrix(0.5 * 1.2 ** np.arange(300), LIFTS, 300))
    assert_allclose(maps.sigma, [[1, 1], [expected, np.inf]], 1e-8)
    assert maps.status.values.tolist() == [[0, 0], [0, 4]]


@pytest.mark.parametrize("seed", range(10))
def test_rho_against_the_exact_characteristic_polynomial(seed):
    """With short binary fractions F is exact, and far from normal for the small poles."""
    rng, n = np.random.default_rng(seed), 30
    b = rng.choice([-0.5, -0.25, 2**-7, 0.125, 0.5])
    taps = dict(enumerate(rng.integers(1, 9, 4) / 8))
    gains = [0.25, 0.5, 1, 1.5]
    maps = ilcsweep.run(first_order(gains, [b], taps, n, eigen={})).squeeze()
    expected = [naive.precise_radius(naive.matrix(g * b ** np.arange(n), taps, n)) for g in gains]
    assert_allclose(maps.rho, expected, 1e-6)
    assert not maps.status.any()


def test_rho_with_a_filter():
    sweep, matrices = random_loop("filter taps", 3, 25)
    assert_allclose(
        ilcsweep.run(sweep | {"eigen": {}}).rho, list(map(naive.precise_radius, matrices)), 1e-6
    )


@pytest.mark.parametrize("order", [1, 3, 4])
def test_filtfilt_in_every_analysis(order):
    n, cutoffs, tables = (
        30,
        [0.1, 0.45, 1],
        {"zdomain": {}, "eigen": {}, "simulate": {"iterations": 9}},
    )
    sweep = first_order(
        [0.6], [0.3], {0: 1, 1: 0.2}, n, filter={"cutoff": "c", "order": order}, **tables
    )
    sweep["axes"]["c"] = cutoffs
    from_rest = ilcsweep.run(sweep | {"eigen": {"method": "dense"}}).squeeze()
    sweep["filter"]["ends"] = "filtfilt"
    maps = ilcsweep.run(sweep).squeeze()
    assert_allclose(maps.z_peak, from_rest.z_peak, 0)
    for k, cutoff in enumerate(cutoffs):
        q = naive.filtfilt(cutoff, order, n) if cutoff < 1 else np.eye(n)
        f = naive.matrix(0.6 * 0.3 ** np.arange(n), {0: 1, 1: 0.2}, n, q)
        assert_allclose(maps.sigma[k], naive.sigma(f), 1e-8)
        assert_allclose(maps.rho[k], abs(np.linalg.eigvals(f)).max(), 1e-6)
        assert_allclose(maps.log_final[k], naive.history(f, np.ones(n), 9)[-1], 0, 1e-8)


def test_a_lead_leaves_an_eigenvalue_of_exactly_one():
    maps = ilcsweep.run(first_order([0.3], [0.5], {2: 1}, 40, eigen={}))
    assert maps.rho >= 1
    assert maps.region == 0


def test_rho_that_cannot_be_pinned_down_is_flagged(tmp_path):
    maps = ilcsweep.run(first_order(span(0, 0.2, 21), [-1], samples=200, eigen={}), tmp_path / "s")
    facts = ilcsweep.info(tmp_path / "s")
    assert facts["status"] == {"rho_doubtful": int((maps.status == 8).sum())}
    assert maps.status.sel(facts["status_examples"]["rho_doubtful"][0]) == 8
