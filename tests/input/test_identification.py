"""Plants from the record itself: integrators, feedback, missing bands, several channels."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import ilcsweep
import rigs
from helpers import cli, save
from ilcsweep._input.estimation.basis import Basis
from ilcsweep._input.estimation.data import Rows
from ilcsweep._input.model_uncertainty import warnings_about_record
from ilcsweep._input.sweep import load
from ilcsweep._store.stored_sweep import stored_sweep
from rigs import sampled

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")

MODE = sampled([-0.06 + 0.3j, -0.06 - 0.3j], [], 2)
LAW = {"learning": {"gain": 0.3, "lead": 3}, "trial": {"samples": 100}, "zdomain": {}}


def noise(rows, size, colour=0.0, seed=0):
    white = np.random.default_rng(seed).normal(size=rows)
    coloured = signal.lfilter([1], [1, -colour], white)
    return size * coloured / coloured.std()


def prbs(rows, hold=1, seed=1):
    return np.random.default_rng(seed).choice([-1.0, 1.0], rows).repeat(hold)[:rows]


def table(u, y, *more, form="record", **keys):
    return {form: np.c_[u, y, *more], "input_column": 0, "column": 1, "time_column": False} | keys


def read(plant, **tables):
    return load(LAW | {"plant": plant} | tables)


def error(sweep, plant, samples=100):
    """Of the plant that the sweep uses, beside the largest sample of the true one."""
    kept, impulse = {k: one.values for k, one in sweep.measured.items()}, np.eye(1, samples)[0]
    h = np.pad(kept["measured_response"], (0, samples))
    if "measured_fit_poles" in kept:
        num, den = (np.poly(kept[f"measured_fit_{part}"]).real for part in ("zeros", "poles"))
        h = signal.lfilter(kept["measured_fit_gain"] * num, den, impulse)
        h = np.pad(h, (kept["measured_fit_delay"][0], 0))
    true = signal.lfilter(*plant, impulse)
    return np.abs(h[:samples] - true).max() / np.abs(true).max()


def warned(sweep):
    return " ".join(sweep.notes.warnings + warnings_about_record(sweep))


@pytest.mark.parametrize("integrators", [0, 1, 2])
@pytest.mark.parametrize("terms", [1, 3, 5])
def test_the_basis_gives_the_model_that_it_says(terms, integrators):
    """Against the difference equation of its zeros and poles, and against its matrix."""
    poles, rng = np.array([0.95, 0.95, 0.7 + 0.6j, 0.7 - 0.6j]), np.random.default_rng(terms)
    basis, pulse = Basis(poles, integrators, True), np.eye(1, 80)[0]
    weights, rows = rng.normal(size=(1, terms)), Rows(pulse[None], pulse, range(1), (False,), False)
    model = basis.model(weights, (0,), None)
    direct = (weights @ basis.terms(terms) @ basis.signals(rows, pulse))[0]
    for model in (model, basis.model(weights, (0,), 0.05 * rng.normal(size=4))):  # noqa: B020
        num, den = model.gains[0] * np.poly(model.zeros[0]).real, np.poly(model.poles).real
        h, (a, b), (c, d) = (
            signal.lfilter(num, den, pulse),
            *(
                np.split(part, [4 + integrators], 1)
                for part in np.split(model.matrix, [4 + integrators])
            ),
        )
        assert_allclose(signal.dlsim((a, b, c, d, 1), pulse)[1][:, 0], h, 1e-6, 1e-8)
        assert np.count_nonzero(model.zeros) == terms - 1
        assert direct is None or np.allclose(direct, h, 1e-6, 1e-8)
        direct = None


@pytest.mark.parametrize("shape", ["step", "PRBS"])
@pytest.mark.parametrize("poles", [[0, -0.1], [0, 0], [-0.01]], ids=str)
@pytest.mark.slow
def test_integrators_are_at_exactly_1_and_only_where_they_are(poles, shape):
    plant, step = sampled(poles, [], 3), 1.0 * (np.arange(800) >= 60)
    u = step if shape == "step" else prbs(800, 4)
    y = 40 + signal.lfilter(*plant, u) + noise(800, 0.003)
    sweep = read(table(u, y, form="step_response", fit="auto"))
    found = sweep.measured["measured_fit_poles"].values
    assert np.count_nonzero(found == 1) == poles.count(0) and len(found) == len(poles)
    assert error(sweep, plant) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_drift_is_noise_and_no_resonance(seed):
    plant, u = sampled([-0.015], [], 0), 1.0 * (np.arange(700) >= 100)
    y = 100 + signal.lfilter(*plant, u) + noise(700, 0.015, 0.995, seed) + noise(700, 1e-3, 0, 9)
    sweep = read(table(u, y, form="step_response", fit="auto"))
    assert len(sweep.measured["measured_fit_poles"].values) == 1 and error(sweep, plant) < 0.12


def under_feedback(disturbance, gain=1.5):
    num, den = plant = sampled([-0.1, -0.5], [], 0)
    r, closed = 0.3 * prbs(len(disturbance), 10), den + gain * num
    u = signal.lfilter(gain * den, closed, r - disturbance)
    return plant, u, signal.lfilter(num, den, u) + disturbance, r


@pytest.mark.parametrize("fit", [{"fit": "auto"}, {}], ids=["fitted", "raw"])
@pytest.mark.slow
def test_feedback_is_allowed_for_or_named(fit):
    plant, u, y, r = under_feedback(noise(20_000, 0.08, 0.9))
    named, unsaid = read(table(u, y, r, reference_column=2, **fit)), read(table(u, y, **fit))
    assert error(named, plant) < 0.2 and "feedback" not in warned(named)
    assert "plant.reference_column" in warned(unsaid)
    assert error(unsaid, plant) < 0.1 if fit else error(unsaid, plant) > 0.3


@pytest.mark.slow
def test_the_reference_mends_a_fit_whose_noise_no_short_model_whitens():
    echo = signal.lfilter([1], np.r_[1, np.zeros(39), -0.9], noise(8000, 0.05))
    plant, u, y, r = under_feedback(echo)
    assert error(read(table(u, y, fit="auto")), plant) > 1
    mended = read(table(u, y, r, fit="auto", reference_column=2))
    assert error(mended, plant) < 0.06 and len(mended.measured["measured_fit_poles"].values) == 2
    assert "its noise is coloured" in " ".join(mended.notes.facts)


@pytest.mark.parametrize("fit", [{"fit": 2}, {}], ids=["fitted", "raw"])
def test_a_missing_band_is_named_and_matters_only_where_the_law_learns(fit):
    u = signal.sosfilt(signal.butter(12, 0.2, output="sos"), prbs(3000))
    plant = table(u, signal.lfilter(*MODE, u) + noise(3000, 0.003), dt=0.01, **fit)
    filtered, bare = (
        read(plant, filter={"cutoff": 0.05, "order": 4}),
        read(plant, learning={"law": "gradient", "gain": 0.1}),
    )
    assert "says nothing of the band from 15.6 to 50 Hz" in " ".join(filtered.notes.facts)
    assert "band" not in warned(filtered) + warned(bare)
    if fit:
        inverse = read(plant, learning={"law": "inverse", "gain": 0.5})
        assert "the law learns in the band from 15.6 to 50 Hz" in warned(inverse)
        assert error(filtered, MODE) < 0.03


def test_a_chirp_to_nine_tenths_of_the_band_needs_no_fit():
    u = signal.chirp(np.arange(4000), 0, 4000, 0.45, phi=-90)
    sweep = read(table(u, signal.lfilter(*MODE, u) + noise(4000, 0.003)), filter={"cutoff": 0.2})
    assert error(sweep, MODE) < 0.05 and "band" not in warned(sweep)


def test_a_weak_input_and_too_low_an_order_are_said():
    u = prbs(1500)
    y = signal.lfilter(*MODE, u)
    assert "explains only" in warned(read(table(u, y + noise(1500, 3), fit="auto")))
    assert "one of order 2 has" in warned(read(table(u, y + noise(1500, 0.01), fit=1)))
    sound = read(table(u, y + noise(1500, 0.01), fit=2))
    assert "on rows held out" in " ".join(sound.notes.facts) and not sound.notes.warnings


@pytest.mark.slow
def test_plausible_plants_are_cases_with_one_law_and_one_shift(tmp_path):
    u = prbs(300, 3)
    columns = np.c_[u, signal.lfilter(*MODE, u) + noise(300, 0.3)]
    np.savetxt(tmp_path / "r.csv", columns, delimiter=",", header="u,y", comments="")
    sweep = {
        "axes": {"g": np.linspace(0.1, 1.9, 10).tolist()},
        "plant": {
            "record": str(tmp_path / "r.csv"),
            "input_column": "u",
            "column": "y",
            "fit": "auto",
        },
        "learning": {"law": "inverse", "gain": "g"},
        "filter": {"cutoff": 0.3},
        "trial": {"samples": 80},
        "eigen": {"radius": False},
    }
    assert "plant.plausible = 32" in warned(load(sweep))
    best = ilcsweep.run(sweep)
    sweep["plant"]["plausible"] = 32
    assert "plausible" not in warned(load(sweep)) and "afresh" not in warned(load(sweep))
    maps = ilcsweep.run(sweep)
    assert_allclose(maps.sigma.isel(case=0), best.sigma, 1e-6)
    assert (maps.sigma.std("case") > 1e-3).all() and maps.attrs["uncertain"] == ["case"]
    chosen = ilcsweep.tune(maps)
    assert chosen["contraction"] ** 2 == pytest.approx(float(maps.sigma.max("case").min()))
    cli("design", save(sweep, tmp_path / "s.toml"), "--at", "g=0.5", "-o", tmp_path / "law.py")


TWO = [[sampled([-0.2], [], 1), sampled([-0.2], [], 3)], [sampled([0], [], 1), sampled([0], [], 1)]]
GAINS = np.array([[1, 0.4], [-0.02, 0.1]])


@pytest.mark.parametrize("fit", [{"fit": "auto"}, {}], ids=["fitted", "raw"])
def test_several_channels_from_one_record(fit):
    plants = TWO if fit else [TWO[0], [sampled([-0.1], [], 1)] * 2]
    u = np.array([prbs(2000), 30 * (0.5 * prbs(2000) + prbs(2000, seed=2))])

    def through(x):
        return GAINS[..., None] * [
            [signal.lfilter(*g, one) for g, one in zip(row, x, strict=True)] for row in plants
        ]

    y = through(u).sum(axis=1) + [noise(2000, 0.003, 0, k) for k in range(2)]
    plant = table(u.T, y.T, **fit) | {"input_column": [0, 1], "column": [2, 3]}
    rest = {"learning": {"gain": 0.05}, "trial": {"samples": 40}, "eigen": {"radius": False}}
    maps, h = ilcsweep.run(rest | {"plant": plant}), through(np.eye(1, 60).repeat(2, 0))
    for k, j in np.ndindex(2, 2):
        assert_allclose(maps[f"measured_response_{k}_{j}"][:40], h[k, j, :40], 0, 2e-3)
    true = ilcsweep.run(rest | {"plant": {"impulse_response": h.transpose(2, 0, 1)}})
    assert_allclose(maps.sigma, true.sigma, 2e-3)
    assert_allclose(ilcsweep.run(stored_sweep(maps, {})).sigma, maps.sigma, 1e-6)


def test_an_array_of_responses_is_fitted():
    pulse = np.eye(1, 200)[0]
    h = np.array(
        [[signal.lfilter(*g, pulse) for g in TWO[0]], [signal.lfilter(*MODE, pulse)] * 2]
    ).transpose(2, 0, 1)
    plain, fitted = (
        ilcsweep.run(LAW | {"plant": {"impulse_response": h} | keys})
        for keys in ({}, {"fit": "auto"})
    )
    assert_allclose(fitted.z_peak, plain.z_peak, 1e-3)


@pytest.mark.slow
def test_a_long_sweep_keeps_all_its_frequencies():
    plant = sampled([-0.05, -0.03 + 1.5j, -0.03 - 1.5j], [], 4)
    u = signal.chirp(np.arange(200_000), 0, 200_000, 0.4, phi=-90)
    y = signal.lfilter(*plant, u) + noise(len(u), 0.002)
    assert error(read(table(u, y, fit="auto")), plant) < 0.02


@pytest.mark.parametrize("fit", [{"fit": "auto"}, {}], ids=["fitted", "raw"])
def test_lone_spikes_are_not_the_onset(fit):
    plant, u = sampled([-0.05], [], 120), 1.0 * (np.arange(700) >= 20)
    y = signal.lfilter(*plant, u) + noise(700, 0.004)
    y[[5, 45, 46, 90, 300]] += [0.3, 0.2, 0.25, -0.5, 0.4]
    sweep = read(table(u, y, form="step_response", **fit))
    assert "delay of 121 samples removed" in " ".join(sweep.notes.facts)


def test_spikes_in_a_driven_record_are_left_out():
    u = prbs(1500)
    y = signal.lfilter(*MODE, u) + noise(1500, 0.002)
    y[100::150] += 20
    assert error(read(table(u, y, fit="auto")), MODE) < 0.003


@pytest.mark.slow
def test_a_stated_range_of_delays_holds_the_truth():
    stated = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        poles = -np.exp(rng.uniform(np.log(0.01), np.log(0.3), 1 + seed % 3))
        delay, k = int(rng.integers(0, 60)), np.arange(900)
        y = signal.lfilter(*sampled(poles, [], delay), k >= 50)
        y += noise(900, np.exp(rng.uniform(np.log(0.002), np.log(0.04))), 0, seed)
        said = warned(
            load({"plant": {"step_response": y, "step_size": 1, "step_time": 50}, "zdomain": {}})
        )
        if "the noise allows" in said:
            first, _, last = said.split("the noise allows ")[1].split(".")[0].split()
            stated += 1
            assert int(first) <= delay + 1 <= int(last), (seed, said)
    assert stated > 50


U = prbs(400)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (table(0 * U + 2, U.cumsum(), form="step_response"), "2 throughout.*plant.step_size"),
        (table(0 * U + 2, U.cumsum()), "constant.*plant.step_size"),
        (table(np.sin(np.arange(400)), np.cos(np.arange(400))), "single sine"),
        (table(U, U.cumsum(), 2 * U) | {"input_column": [0, 2]}, "move as one"),
        (table(U, U.cumsum(), 0 * U, reference_column=2), "reference in .* is constant"),
        (table(U, U.cumsum(), reference_column=0), "names column 0 .* twice"),
        (table(U, U.cumsum(), plausible=8), "goes with a fit"),
        (table(U, U.cumsum(), fit=2, plausible=1), "plant.plausible"),
    ],
)
def test_refusals(plant, message):
    with pytest.raises(ilcsweep.SweepError, match=message):
        read(plant)


@pytest.mark.parametrize(
    ("name", "data", "kind"),
    [
        ("a.txt", b"    -1\n    58\nA title\nNONE\n 1.0 2.0 3.0 4.0 5.0 6.0\n", "UFF"),
        ("a.json", b"[0, 1, 0.5]", "JSON"),
        ("a.dat", b'{"y": [0, 1, 0.5]}', "JSON"),
        ("a.bin", b"TDSm\x0e\x00\x00\x00", "TDMS"),
    ],
)
def test_a_format_that_is_not_read_is_named(name, data, kind, tmp_path):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ilcsweep.SweepError, match=f"in the {kind} format"):
        read({"impulse_response": tmp_path / name})


@pytest.mark.parametrize("heading", ["x (V),y (V)", "x,y\nVolt,Volt", "Ramp [mV],y"])
def test_a_column_in_volts_is_not_time(heading, tmp_path):
    columns = np.c_[3e-3 * np.arange(50), 0.8 ** np.arange(50)]
    np.savetxt(tmp_path / "a.csv", columns, delimiter=",", header=heading, comments="")
    sweep = read({"impulse_response": tmp_path / "a.csv", "column": "y", "dt": 0.01})
    assert_allclose(sweep.measured["measured_response"].values, columns[:, 1])


@pytest.mark.slow
def test_no_setting_is_silently_called_safe_that_is_not():
    total = sum(map(rigs.tally, range(8)), Counter())
    assert not total["silently_wrong"] and total["wrong_for_all"] <= total["safe_for_all"] / 100
    assert total["safe_for_all"] > 0.9 * total["truly_safe"] and not total["refused"]
    assert total["warned"] <= 4


@pytest.mark.parametrize("more", [{}, {"plausible": 3}])
def test_a_fitted_plant_takes_an_axis_in_its_gain(more):
    u = prbs(300, 3)
    plant = table(u, signal.lfilter(*MODE, u) + noise(300, 0.01), fit="auto", **more)
    swept = ilcsweep.run({"axes": {"k": [0.5, 2]}, "plant": plant | {"gain": "k"}, **LAW})
    assert_allclose(swept.z_peak[1], ilcsweep.run({"plant": plant | {"gain": 2}, **LAW}).z_peak)
