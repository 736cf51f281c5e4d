"""Noisy, oversampled and uneven records, any input, and fitted models."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import ilcsweep
import naive
from helpers import cli, save
from ilcsweep._input.sweep import load

DT, N = 0.01, 60
GAINS, LEADS = [0.2, 0.6, 1, 1.4, 2], [0, 1, 3]
MAPPED = {
    "axes": {"g": GAINS, "lead": LEADS},
    "learning": {"gain": "g", "lead": "lead"},
    "filter": {"cutoff": 0.25},
    "trial": {"samples": N},
    "eigen": {"radius": False},
}
SECOND_ORDER = np.array([-20 + 35j, -20 - 35j])
H = np.append(np.zeros(3), 0.3 * 0.8 ** np.arange(97) * np.cos(0.4 * np.arange(97)))

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")


def step(poles, time, dead_time=0):
    """Of the plant in s with these poles and a gain of 1."""
    residues = np.prod(-poles) / (poles * (poles[:, None] - poles + np.eye(len(poles))).prod(1))
    late = np.maximum(time - dead_time, 0)
    return np.where(late > 0, 1 + (residues * np.exp(poles * late[:, None])).sum(1).real, 0)


def written(path, heading, *columns):
    np.savetxt(path, np.transpose(columns), "%.10g", ",", header=heading, comments="")
    return path


def loaded(**plant):
    return load({"plant": plant, "zdomain": {}})


def response(sweep):
    return sweep.measured["measured_response"].values


def random_record(seed):
    """A step response as the bench gives it, and the true h."""
    rng = np.random.default_rng(seed)
    pair = rng.uniform(15, 80) * np.exp(1j * (np.pi - rng.uniform(0.3, 1.3)))
    real = -rng.uniform(8, 80)
    poles = np.array([[real], [pair, pair.conjugate()], [pair, pair.conjugate(), real]][seed % 3])
    over, dead_time = int(rng.choice([1, 2, 5, 20, 50])), DT * rng.integers(0, 30)
    time = np.arange(-20 * over, 200 * over) * DT / over
    y = (
        rng.normal()
        + step(poles, time, dead_time)
        + rng.uniform(0, 0.02) * rng.normal(size=len(time))
    )
    return np.c_[time, y], np.diff(step(poles, np.arange(300) * DT, dead_time + 1e-12), prepend=0)


@pytest.mark.parametrize("fit", [{}, {"fit": "auto"}], ids=["raw", "fitted"])
@pytest.mark.slow
def test_the_delay_is_found_or_said_to_be_unsure_and_no_unsafe_setting_passes(fit):
    sure, monotonic, count = 0, 0, 12 if fit else 60
    for seed in range(count):
        record, h = random_record(seed)
        maps = ilcsweep.run(
            MAPPED | {"plant": {"step_response": record, "step_size": 1, "dt": DT} | fit}
        )
        delay = int(
            maps.measured_fit_delay[0] if fit else np.argmax(maps.measured_response.values != 0)
        )
        is_unflagged = "uncertain" not in " ".join(maps.attrs["notes"])
        assert abs(delay - np.argmax(h != 0)) <= 1 or not is_unflagged, seed
        sure += is_unflagged
        q = naive.butterworth(0.25, 2, N)
        for (i, j), found in np.ndenumerate(maps.sigma.values):
            if found <= 1:  # with the machine aligned as the notes say
                monotonic += 1
                assert naive.sigma(naive.matrix(h[delay:], {LEADS[j]: GAINS[i]}, N, q)) <= 1.1, seed
    assert sure >= count / 2 and monotonic > 4 * count


def test_averaging_takes_the_noise_down_and_the_time_may_be_in_ms(tmp_path):
    time = np.arange(-2000, 15_000) * DT / 100
    y = step(SECOND_ORDER, time, 0.05) + 0.005 * np.random.default_rng(0).normal(size=len(time))
    true = step(SECOND_ORDER, np.arange(150) * DT, 0.05)
    for heading, scale in (("t,y", 1), ("Time (ms),y", 1000)):
        path = written(tmp_path / "y.csv", heading, time * scale, y)
        sweep = loaded(step_response=path, step_size=1, dt=DT)
        assert np.std(response(sweep).cumsum() - true) < 0.001
        assert np.argmax(response(sweep) != 0) == 6 and not sweep.notes.warnings
    plain = load(MAPPED | {"plant": {"step_response": path, "step_size": 1}})
    assert "looks oversampled" in " ".join(plain.notes.warnings)


@pytest.mark.parametrize("kind", ["drifting", "jittered", "coarse clock", "doubled rows"])
def test_uneven_time(kind):
    k, rng = np.arange(-100, 800), np.random.default_rng(1)
    time = (
        DT
        / 5
        * (k + {"drifting": 3e-4 * k**2, "jittered": rng.uniform(-0.45, 0.45, 900)}.get(kind, 0))
    )
    time = np.sort(np.append(time, time[::50])) if kind == "doubled rows" else time
    stamps = np.floor(time / 0.008 + 1e-9) * 0.008 if kind == "coarse clock" else time
    record = np.c_[stamps, step(SECOND_ORDER, time, 0.03)]
    found = loaded(step_response=record, step_size=1, dt=DT, time_column=0)
    assert_allclose(
        response(found).cumsum()[:100], step(SECOND_ORDER, np.arange(100) * DT, 0.03), 0, 5e-3
    )


def test_a_gap_and_too_fine_a_dt_are_refused(tmp_path):
    time = np.arange(200) * DT
    y = step(SECOND_ORDER, time)
    path = written(
        tmp_path / "y.csv", "time,y", np.delete(time, range(50, 55)), np.delete(y, range(50, 55))
    )
    with pytest.raises(ilcsweep.SweepError, match=r"line 52.*gap"):
        loaded(step_response=path, step_size=1, dt=DT)
    with pytest.raises(ilcsweep.SweepError, match="much finer"):
        loaded(step_response=np.c_[time, y], step_size=1, dt=DT / 10)


def test_the_baseline_is_the_settled_level_and_decay_is_judged_on_the_level():
    rng, k = np.random.default_rng(2), np.arange(600)
    y = (
        5 * (1 - 0.97**k)
        + np.where(k > 300, 1 - 0.9 ** (k - 300.0), 0)
        + 0.005 * rng.normal(size=600)
    )
    sweep = loaded(step_response=y, step_size=1, step_time=300)
    assert response(sweep).cumsum()[-200:].mean() == pytest.approx(1, abs=0.01)
    assert "longer" not in " ".join(sweep.notes.warnings)
    slow = 1 - 0.997**k + 0.005 * rng.normal(size=600)
    assert "Record for longer" in " ".join(loaded(step_response=slow, step_size=1).notes.warnings)


INPUTS = {
    "noise": np.random.default_rng(3).choice([-1.0, 1.0], 3000),
    "square wave": np.append(np.zeros(20), np.arange(580) // 70 % 2),
    "slow edge": np.clip((np.arange(300) - 30) / 7, 0, 1),
    "noise, under way": np.random.default_rng(4).normal(size=1500),
    "chirp": scipy.signal.chirp(np.arange(4000), 0, 4000, 0.5, phi=-90),
}


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("name", INPUTS)
def test_any_input(name, noise):
    u = INPUTS[name]
    y = 2 + np.convolve(u, H)[: len(u)] + noise * np.random.default_rng(0).normal(size=len(u))
    u, y = (u[100:], y[100:]) if "under way" in name else (u, y)
    form = "step_response" if name in ("square wave", "slow edge") else "record"
    h = response(loaded(**{form: np.c_[u, y]}, input_column=0, column=1, time_column=False))
    assert_allclose(h.cumsum()[:25], H.cumsum()[:25], 0, 0.06 if noise else 1e-4)
    assert abs(np.argmax(h != 0) - 3) <= (1 if noise else 0)


def test_an_oversampled_record_of_a_held_input():
    u = INPUTS["noise"][:800].repeat(10)
    fine = np.diff(step(SECOND_ORDER, np.arange(600) * DT / 10, 0.02), prepend=0)
    y = np.convolve(u, fine)[: len(u)] + 0.01 * np.random.default_rng(0).normal(size=len(u))
    record = np.c_[np.arange(len(u)) * DT / 10, u, y][3:]
    h = response(loaded(record=record, input_column=1, column=2, dt=DT))
    assert_allclose(h.cumsum()[:20], step(SECOND_ORDER, np.arange(20) * DT, 0.02), 0, 0.01)


@pytest.mark.parametrize("delay", [0, 7])
def test_a_bode_plot_is_fitted_and_serves_the_inverse_law(delay):
    poles = np.exp(DT * np.array([-20 + 35j, -20 - 35j, -6 + 150j, -6 - 150j]))
    hertz, rng = np.geomspace(0.2, 49, 200), np.random.default_rng(0)
    z = np.exp(2j * np.pi * hertz * DT)
    p = 0.1 * (z + 0.6) * (z - 0.3) * z**-delay / np.prod(z[:, None] - poles, 1)
    p = p * (1 + 0.01 * (rng.normal(size=200) + 1j * rng.normal(size=200)))
    bode = {"frequency_response": np.c_[hertz, p.real, p.imag], "format": "real-imag"}
    bode |= {"frequency_unit": "Hz", "dt": DT}
    rest = MAPPED | {"axes": {"g": GAINS}, "learning": {"law": "inverse", "gain": "g"}}
    true = {"gain": 0.1, "zeros": [-0.6, 0.3], "poles": poles, "delay": delay}
    maps = ilcsweep.run(
        rest | {"plant": true, "model": bode | {"fit": "auto", "continuous": False}}
    )
    assert_allclose(np.sort(maps.measured_model_fit_poles), np.sort(poles), 0, 2e-3)
    assert maps.measured_model_fit_delay == delay + 2
    assert_allclose(maps.sigma**0.5, ilcsweep.run(rest | {"plant": true}).sigma ** 0.5, 0, 0.03)
    assert "fits the array in plant poorly" in " ".join(loaded(**bode, fit=2).notes.warnings)


def test_a_clean_or_complex_record_is_fitted_exactly():
    for h, order in ((H, 2), (np.append(0, 0.2j * (0.9 * np.exp(0.3j)) ** np.arange(200)), 1)):
        rest = {"learning": {"gain": 0.4}, "zdomain": {}}
        maps = ilcsweep.run(rest | {"plant": {"impulse_response": h, "fit": "auto", "gain": 2}})
        assert maps.sizes["measured_fit_order"] == order
        direct = ilcsweep.run(rest | {"plant": {"impulse_response": h, "gain": 2}})
        assert_allclose(maps.z_peak, direct.z_peak, 1e-6)


@pytest.mark.parametrize("fit", [{}, {"fit": 2}])
def test_several_records_are_an_axis(fit, tmp_path):
    responses = [H, 1.5 * H[1:80], 0.7 * H[2:]]
    files = [written(tmp_path / f"{k}.csv", "h", h) for k, h in enumerate(responses)]
    sweep = MAPPED | {"plant": {"impulse_response": files} | fit}
    maps = ilcsweep.run(save(sweep, tmp_path / "s.toml"))
    for k, file in enumerate(files):
        alone = ilcsweep.run(MAPPED | {"plant": {"impulse_response": file}})
        assert_allclose(maps.sigma.sel(record=k), alone.sigma, 1e-6)
    assert ilcsweep.tune(maps, worst_over="record")["contraction"] ** 2 == pytest.approx(
        float(maps.sigma.max("record").min())
    )
    sweep["axes"] = MAPPED["axes"] | {"load": [2.5, 0, 1]}
    sweep["plant"]["record_axis"], at = "load", {"g": 1, "lead": 1, "load": 0}
    assert ilcsweep.check(sweep, at)["sigma"] == pytest.approx(float(maps.sigma[2, 1, 1]), 1e-7)
    with pytest.raises(ilcsweep.SweepError, match=r"the records are at 2\.5, 0, 1"):
        ilcsweep.check(sweep, at | {"load": 0.5})


@pytest.mark.slow
def test_what_was_understood_is_drawn(tmp_path):
    written(tmp_path / "$x{.csv", "time,y", *random_record(4)[0].T)
    plant = {"step_response": "$x{.csv", "step_size": 1, "dt": DT, "fit": "auto"}
    sweep = save(MAPPED | {"plant": plant}, tmp_path / "s.toml")
    cli("run", sweep, "--dry-run", "--draw", tmp_path / "r.svg")
    drawn = (tmp_path / "r.svg").read_text()
    assert all(
        f"<!-- {word} -->" in drawn for word in ("baseline", "step", "first response", "fit")
    )
