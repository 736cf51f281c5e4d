"""Padding and the keys that state the job, against dense matrices and a simulated machine."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from pytest import approx

import ilcsweep
import machine
import naive
from helpers import examine, span, stable_roots
from ilcsweep._presentation.reports import choice, summary, verdict
from test_channels import PI, impulse
from test_design import BASE, DT, LAWS, MOVE, PID, in_c, in_python

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")

N, TRIALS, GAINS = 24, 6, [0.4, 1.5]
ONE = {"a": [[0.6, 0.4], [-0.4, 0.5]], "b": [[1], [0.2]], "c": [[0.5, 0.1]]}
TWO = {"a": ONE["a"], "b": [[1, 0.1], [0.2, 0.8]], "c": [[0.5, 0.1], [-0.1, 0.6]]}
OPTIMAL = {"law": "optimal", "change_weight": 0.3, "input_weight": 0.05}
#: The plant, the controller, the law, the filter's cutoff, skip and the window.
JOBS = {
    "lead": (ONE, None, {"lead": 2}, None, 0, [3, 17]),
    "filtered": (ONE, PI | {"inject": "reference"}, {"lead": 1}, 0.4, 2, [0, 20]),
    "two channels": (TWO, PI, OPTIMAL, None, 1, [0, N - 1]),
}


def dense(name, gain, k):
    """F, and what the trials leave, by the equations of the manual."""
    plant, controller, law, cutoff, skip, (first, last) = JOBS[name]
    n, width, i = N + 2 * k, len(plant["c"]), np.arange(N + 2 * k)
    c, inject = controller and impulse(controller, n + 1), (controller or {}).get("inject")
    p, s = machine.closed(impulse(plant, n + 1), c, inject, n + 1)
    p, eye = machine.shifted(p, 1, n, n + 1), np.eye(n * width)
    learning, q = machine.optimal(p, 0.3, 0.05) if "law" in law else (np.eye(n, k=law["lead"]), eye)
    q = naive.butterworth(cutoff, 2, n) if cutoff else q
    x = eye[:, k * width : (k + N) * width]
    into = x.T @ q @ (gain * learning * (i >= k + skip).repeat(width))
    f = x.T @ q @ x - into @ p @ x

    t = np.linspace(0, 1, N).repeat(width).reshape(N, width)
    held = (np.pad(one, ((0, k + 1), (0, 0)), "edge") for one in (np.minimum(2 * t, t + 0.3), -t))
    r, w = (np.pad(one, ((k, 0), (0, 0))).ravel() for one in held)
    e0 = (s @ (r - machine.toeplitz(impulse(plant, n + 1), n + 1) @ w))[width:]
    counted = ((i >= k + max(first, skip)) & (i <= k + last)).repeat(width)
    u, errors, peak, term, noise = 0.3 * (t >= 0.5).ravel(), [], 0, into, 0
    for trial in range(TRIALS + 1):
        errors.append(np.sqrt(np.mean((e0 - p @ x @ u)[counted] ** 2)))
        peak, u = max(peak, abs(u).max()), f @ u + into @ e0
        noise += (trial < TRIALS) * np.linalg.norm((p @ x @ term)[counted]) ** 2
        term = f @ term
    return f, errors, peak, np.sqrt(1 + noise / counted.sum())


@pytest.mark.parametrize("name", JOBS)
def test_every_analysis_against_dense_matrices(name, backend):
    plant, controller, law, cutoff, skip, window = JOBS[name]
    signals = {"reference": "min(2*t, t + 0.3)", "disturbance": "-t"}
    signals["initial_input"] = "0.3 * step(t - 0.5)"
    sweep = {
        "axes": {"K": [0, 1, 9], "g": GAINS},
        "plant": plant,
        "learning": law | {"gain": "g"},
        "trial": {"samples": N, "map": "input", "skip": skip, "padding": "K"},
        "eigen": {},
        "simulate": {"iterations": TRIALS, "seeds": ["last"]},
        "tracking": {key: [text] * len(plant["c"]) for key, text in signals.items()}
        | {"window": window, "iterations": TRIALS, "history": True, "noise": 1},
    }
    sweep |= {"controller": controller} if controller else {}
    sweep |= {"filter": {"cutoff": cutoff}} if cutoff else {}
    maps = ilcsweep.run(sweep, backend=backend)
    for k, g in np.ndindex(3, 2):
        found = maps.isel(K=k, g=g)
        f, errors, peak, noise = dense(name, GAINS[g], int(found.K))
        assert found.sigma == approx(naive.sigma(f), 1e-8)
        assert found.rho == approx(naive.precise_radius(f), 1e-6)
        seed = np.eye(N)[-1].repeat(len(plant["c"]))
        assert found.log_final[0] == approx(naive.history(f, seed, TRIALS)[-1], abs=1e-8)
        assert_allclose(found.error_history, errors, 1e-9)
        assert found.input_peak == approx(peak, 1e-9)
        assert np.isinf(found.noise_gain) or found.noise_gain == approx(noise, 0.1)
    assert name == "lead" or np.isfinite(maps.noise_gain).any()
    whole = ilcsweep.run(sweep | {"eigen": {"method": "dense"}}, backend=backend)
    assert_allclose(whole.sigma, maps.sigma, 1e-8)


@pytest.mark.parametrize("language", [in_python, in_c])
@pytest.mark.parametrize("law", ["taps", "optimal", "transfer"])
def test_the_written_law_leaves_the_mapped_error(law, language, tmp_path):
    sweep = BASE | LAWS[law]
    trial = sweep["trial"] | {"map": "input", "padding": 7}
    job = {"disturbance": "40 * smooth(time / 0.2)", "initial_input": -15, "window": [10, 30]}
    sweep |= {"trial": trial, "tracking": sweep["tracking"] | job}
    c = np.clip(np.arange(len(MOVE)) * DT / 0.2, 0, 1)
    w, u = 40 * (10 * c**3 - 15 * c**4 + 6 * c**5), np.full(len(MOVE), -15.0)
    models = machine.sampled([1], [1.2, 4, 0], DT), machine.pid(*PID.values(), DT)
    systems = (scipy.signal.tf2ss(np.trim_zeros(num, "f"), den) for num, den in models)
    update, trials = language(sweep, tmp_path, {"g": 0.6}), sweep["tracking"]["iterations"]
    e = machine.run_trials(update, *systems, MOVE, w, u, trials, shift=1, padding=7)
    expected = ilcsweep.run(sweep).sel(g=0.6).error_final.item()
    assert np.sqrt(np.mean(e[10:31] ** 2)) == approx(expected, rel=1e-7)


def test_a_measured_error_goes_on_past_the_trial():
    e0 = np.cos(np.arange(N + 3))
    sweep = {
        "plant": {"num": [0.5], "den": [1]},
        "learning": {"lead": 3},
        "trial": {"samples": N, "map": "input", "padding": 3},
        "tracking": {"error": e0, "iterations": 1},
    }
    signals = ilcsweep.check(sweep, signals=True)["signals"]
    assert_allclose(signals.last_input, e0[3:])
    assert_allclose(signals.last_error, e0[:N] - 0.5 * e0[3:])


def random_sweep(rng):
    """An inverse law on a model that is a little off, or a lead, behind a low-pass filter."""
    poles, zeros = stable_roots(rng, 3, 0.9), 1.5 * stable_roots(rng, 2)
    gain = np.real(np.prod(1 - poles) / np.prod(1 - zeros))
    sweep = {
        "axes": {"g": span(0.1, 1.6, 16), "fc": span(0.05, 0.6, 12)},
        "plant": {"gain": gain, "zeros": zeros, "poles": poles},
        "learning": {"gain": "g", "lead": int(rng.integers(1, 4))},
        "filter": {"cutoff": "fc"},
        "trial": {"samples": 50, "map": "input"},
        "zdomain": {},
        "eigen": {"radius": False},
    }
    if rng.random() < 0.6:
        sweep["learning"] = {"law": "inverse", "gain": "g"}
        sweep["model"] = sweep["plant"] | {"poles": 0.95 * poles}
    return sweep


def padded(sweep, padding):
    return sweep | {"trial": sweep["trial"] | {"padding": padding or 0}}


@pytest.mark.slow
def test_with_the_padding_that_is_named_the_z_domain_test_is_a_proof():
    """To a margin of 0.01 in sqrt(sigma), at 2,304 points and at the worst of each sweep."""
    rng, cured = np.random.default_rng(3), 0
    for _ in range(12):
        sweep = random_sweep(rng)
        before = ilcsweep.run(sweep)
        peak = before.z_peak.isel(p=-1)
        after = ilcsweep.run(padded(sweep, before.attrs.get("padding_needed")))
        assert ((np.sqrt(after.sigma) <= peak + 0.01) | (peak > 1)).all()
        assert "padding_needed" not in after.attrs
        excess = (np.sqrt(before.sigma) - peak).where(peak <= 1, 0)
        cured += int((excess > 0.01).sum())
        worst = excess[excess.argmax(...)]
        at = {name: float(worst[name]) for name in sweep["axes"]}
        point = ilcsweep.check(padded(sweep, ilcsweep.check(sweep, at)["padding_needed"]), at)
        assert point["z_peak"][-1] > 1 or point["sigma"] <= (point["z_peak"][-1] + 0.01) ** 2
    assert cured > 200  # or the sweeps would show nothing


def test_the_ends_are_blamed_until_the_padding_is_set(tmp_path):
    def said(sweep, store):
        maps = ilcsweep.run(sweep, store)
        return maps, [
            "\n".join(summary.results(ilcsweep.info(store))),
            "\n".join(verdict.in_words(examine(sweep, {"g": 0.9}))),
            "\n".join(choice.in_words(ilcsweep.tune(maps), maps.fingerprint)),
        ]

    sweep = {
        "axes": {"g": [0.9]},
        "plant": {"continuous": True, "dt": 5e-4, "delay": 2.5e-4, "gain": 2e5}
        | {"poles": [0, -4, "-34 + 1130j", "-34 - 1130j"]},
        "controller": {"continuous": True, "gain": 2e5, "zeros": [-20], "poles": [-550]},
        "learning": {"law": "inverse", "gain": "g"},
        "filter": {"cutoff_hz": 120},
        "trial": {"samples": 200, "map": "input"},
        "zdomain": {},
        "eigen": {"radius": False},
        "tracking": {"reference": "smooth(2*t)", "iterations": 8, "noise": 1e-5},
    }
    before, texts = said(sweep, tmp_path / "a.zarr")
    assert all(f"Set trial.padding = {before.padding_needed}." in text for text in texts)
    assert "sigma and the noise" in texts[1] and before.sigma > 1 and before.noise_gain > 5
    after, texts = said(padded(sweep, before.padding_needed), tmp_path / "b.zarr")
    assert not any("ends" in text for text in texts)
    assert after.sigma < 0.1 and after.noise_gain < 1.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"trial": {"samples": N, "padding": 3}}, r"trial\.padding is given.*trial\.map"),
        ({"trial": {"samples": N, "map": "input", "padding": 1.5}}, r"trial\.padding is 1\.5"),
        ({"tracking": {"reference": "t", "window": [3, N]}}, r"tracking\.window is \[3, 24\]"),
        ({"tracking": {"reference": "t", "window": [5, 4]}}, r"tracking\.window"),
        ({"tracking": {"reference": "t", "window": [0, 1]}}, r"tracking\.window.*trial\.skip"),
        ({"tracking": {"reference": "time"}}, r"tracking\.reference uses time.*plant\.dt"),
        (
            {"tracking": {"error": np.ones(N)}},
            r"has 24 samples, but trial\.samples \+ padding is 27",
        ),
        ({"tracking": {"disturbance": ["t", "t"]}}, r"disturbance has 2 signals.* 1 input"),
        ({"tracking": {"disturbance": 0}}, r"tracking\.disturbance is all zeros"),
        ({"tracking": {"reference": "clip(t, 1)"}}, "clip takes 3 arguments"),
        ({"tracking": {"reference": "max(t, 1j)"}}, "max takes real numbers only"),
    ],
)
def test_mistakes_write_nothing(change, message, tmp_path):
    trial = {"samples": N, "map": "input", "padding": 3, "skip": 2}
    with pytest.raises(ilcsweep.SweepError, match=message):
        ilcsweep.run({"plant": ONE, "trial": trial, "eigen": {}} | change, tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_an_axis_keeps_a_name_that_is_now_taken():
    axes = {"time": [3], "step": [2], "max": [5], "case": [7]}
    sweep = {"axes": axes, "plant": ONE | {"continuous": False, "dt": 0.1}, "trial": {"samples": 4}}
    maps = ilcsweep.run(sweep | {"tracking": {"error": "time * step + max(max, 1, 4) * case"}})
    assert maps.error_start.item() == approx(41)
