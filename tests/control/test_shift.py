"""A shift beyond the plant's delay, which puts entries above the diagonal of P."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import ilcsweep
import machine
import naive
from test_channels import PI, impulse
from test_padding import ONE, TWO

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")

N, TRIALS = 20, 5
EARLY = {
    "axes": {"g": [0.3, 0.9]},
    "plant": {"num": [0.9, 1, 0.5], "den": [1, 0, 0, 0], "shift": 2},
    "learning": {"gain": "g"},
    "trial": {"samples": 40, "map": "input"},
    "eigen": {"radius": False},
    "tracking": {"reference": "sin(12*t)**2", "iterations": 30},
}


def test_a_setting_that_diverges_on_the_machine_is_not_called_safe():
    maps = ilcsweep.run(EARLY)
    assert maps.sigma.sel(g=0.9) == approx(1.84, abs=0.005)
    assert maps.error_final.sel(g=0.9) == approx(35, abs=0.5)
    assert ilcsweep.tune(maps)["parameters"] != {"g": 0.9}


@pytest.mark.parametrize("g", [0.3, 0.9])
def test_the_exported_law_leaves_the_predicted_error(g):
    plant = scipy.signal.tf2ss([0.9, 1, 0.5], [1, 0, 0, 0])
    move = np.sin(12 * np.linspace(0, 1, 40)) ** 2
    update = ilcsweep.design(EARLY, at={"g": g})
    e = machine.run_trials(update, plant, [0, 0, 0, 0], move, 0, np.zeros(40), 30, shift=2)
    predicted = ilcsweep.run(EARLY).error_final.sel(g=g).item()
    assert np.sqrt(np.mean(e**2)) == approx(predicted, rel=1e-9)


@pytest.mark.parametrize("is_measured", [False, True])
@pytest.mark.parametrize(
    "plant, controller, law",
    [
        (ONE, None, {"lead": 1}),
        (ONE, PI, {"law": "gradient"}),
        (TWO, None, {"law": "optimal", "change_weight": 0.3}),
        (TWO, PI, {}),
    ],
)
@pytest.mark.slow
def test_every_analysis_has_the_whole_matrix_and_the_model_stays_triangular(
    plant, controller, law, is_measured
):
    width, shifts, paddings, gains = len(plant["c"]), [1, 2, 4], [0, 3], [0.4, 1.2]
    h = impulse(plant, 200)
    given = {"impulse_response": h.squeeze()} if is_measured else plant
    sweep = {
        "axes": {"d": shifts, "K": paddings, "g": gains},
        "plant": given | {"shift": "d"},
        "learning": law | {"gain": "g"},
        "trial": {"samples": N, "map": "input", "padding": "K"},
        "eigen": {},
        "simulate": {"iterations": TRIALS},
        "tracking": {"reference": ["t"] * width, "iterations": TRIALS},
    } | ({"controller": controller} if controller else {})
    maps = ilcsweep.run(sweep)
    for place in np.ndindex(3, 2, 2):
        found = maps.isel(dict(zip("dKg", place, strict=True)))
        d, k, g = int(found.d), int(found.K), float(found.g)
        n, longer = N + 2 * k, N + 2 * k + d
        whole, s = machine.closed(h, controller and impulse(controller, longer), "input", longer)
        p = machine.shifted(whole, d, n, longer)
        model = p * np.kron(np.tri(n), np.ones((width, width)))
        learning = np.eye(n * width, k=law.get("lead", 0))
        if "law" in law:
            learning = model.T if law["law"] == "gradient" else machine.optimal(model, 0.3, 0)[0]
        pad = np.eye(n * width)[:, k * width : (k + N) * width]
        into = pad.T @ (g * learning * (np.arange(n) >= k).repeat(width))
        f = np.eye(N * width) - into @ p @ pad
        r = np.pad(np.pad(np.linspace(0, 1, N), (0, k + d), "edge"), (k, 0)).repeat(width)
        e0, u = (s @ r)[d * width :], np.zeros(N * width)
        for _ in range(TRIALS):
            u = f @ u + into @ e0
        assert found.sigma == approx(naive.sigma(f), 1e-8)
        if law.get("law") != "optimal":  # whose eigenvalues cluster, so that rho is flagged
            assert found.rho == approx(naive.precise_radius(f), 1e-6)
        history = naive.history(f, np.ones(N * width), TRIALS)
        assert found.log_final[0] == approx(history[-1], abs=1e-8)
        left = pad.T @ (e0 - p @ pad @ u)
        assert found.error_final == approx(np.sqrt(np.mean(left**2)), 1e-8)


@pytest.mark.slow
def test_long_trials_have_the_whole_matrix_too(backend):
    """At this length the gains share one set-up, and sigma is found by doubling."""
    gains, n = np.linspace(0.05, 1, 400), 600
    sweep = EARLY | {"axes": {"g": gains}, "trial": {"samples": n}}
    sweep["plant"] = {"num": [0.2, 1], "den": [1, -0.3, 0], "shift": 3}
    del sweep["tracking"]
    p = naive.shifted(naive.impulse([0.2, 1], [1, -0.3, 0], n + 3), 3, n)
    expected = [naive.sigma(np.eye(n) - g * p) for g in gains[::133]]
    assert_allclose(ilcsweep.run(sweep, backend=backend).sigma[::133], expected, 1e-8)


@pytest.mark.parametrize("form", ["impulse_response", "step_response"])
def test_measured_samples_within_the_noise_count_as_zero(form):
    h = np.r_[np.zeros(5), 0.4 * 0.6 ** np.arange(95)]
    noise = np.random.default_rng(0).normal(0, 1e-3, 100)
    plant = {form: h + noise}
    if form == "step_response":
        plant = {form: h.cumsum() + noise, "step_size": 1, "baseline": 0}
    sweep = {"axes": {"d": [3, 5, 7]}, "plant": plant | {"shift": "d"}, "trial": {"samples": N}}
    maps = ilcsweep.run(sweep | {"eigen": {}})
    read = maps.measured_response.values
    assert read[:5].all()
    for d in (3, 5, 7):
        f = np.eye(N) - naive.shifted(read * (np.arange(100) >= min(d, 5)), d, N)
        assert maps.sigma.sel(d=d) == approx(naive.sigma(f), 1e-8)
    assert_array_equal(maps.rho[:2], abs(1 - read[[3, 5]]))
