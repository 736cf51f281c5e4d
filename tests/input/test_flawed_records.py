"""Records with the flaws of real ones, fitting only once, and the fit under feedback."""

import tomllib
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import signal

import ilcsweep
import rigs
from helpers import save
from ilckernels import clock
from ilcsweep import SweepError, SweepWarning
from ilcsweep._cli import cli
from ilcsweep._input.data import fitted
from ilcsweep._input.estimation import excitation, flaws
from ilcsweep._input.estimation.data import Rows
from ilcsweep._input.sweep import load

LAG = [0, 0, 0, 0.05], [1, -0.95]
FIT = {"input_column": 0, "column": 1, "time_column": False, "fit": "auto"}


def sweep_of(**plant):
    loop = {"learning": {"gain": 0.3}, "trial": {"samples": 60}, "eigen": {"radius": False}}
    return {"plant": plant, **loop}


def step_test(seed, model=LAG, noise=0.005, rows=400):
    u = 1.0 * (np.arange(rows) >= 40)
    return np.c_[
        u, signal.lfilter(*model, u) + noise * np.random.default_rng(seed).normal(size=rows)
    ]


def model_of(sweep, samples=60):
    gain, delay, zeros, poles = (
        sweep.notes.kept[f"measured_fit_{k}"][1] for k in ("gain", "delay", "zeros", "poles")
    )
    pulse = np.eye(1, samples, int(delay[0]))[0]
    return signal.lfilter(gain * np.poly(zeros), np.poly(poles), pulse).real


@pytest.mark.parametrize("seed", range(6))
def test_spikes_of_every_size_and_width_stay_out_of_the_plant(seed):
    record = step_test(seed)
    spikes = 0.0075 * rigs.spiky(np.random.default_rng(seed), 400)
    spikes[40:47] = 0  # on the very corner of a steep onset, one cannot be told from the plant
    record[:, 1] += spikes
    sweep = load(sweep_of(step_response=record, **FIT))
    truth = signal.lfilter(*LAG, np.ones(60))
    assert abs(model_of(sweep).cumsum() - truth).max() < 0.03
    assert sweep.loop.plant.order == 1


def test_noise_corners_and_ringing_are_no_spikes():
    rng, k = np.random.default_rng(0), np.arange(20_000)
    assert np.count_nonzero(flaws.spikes_in(rng.normal(size=len(k)))) <= 2
    ringing = 1 - 0.9 ** (k % 200) * np.cos(2 * (k % 200))
    for clean in (abs(k % 40 - 20.0), 100 * ringing, 50.0 * (k % 60 < 30)):
        assert abs(flaws.spikes_in(clean + 0.01 * rng.normal(size=len(k)))).max() < 0.2


def test_a_slow_sensor_is_named_and_an_encoder_is_not():
    record, rng = step_test(0, noise=1e-3), np.random.default_rng(0)
    sweep = load(sweep_of(step_response=np.c_[record[:, 0], rigs.held(rng, record[:, 1])], **FIT))
    assert any("repeat" in line for line in sweep.notes.warnings)
    assert abs(model_of(sweep).cumsum() - signal.lfilter(*LAG, np.ones(60))).max() < 0.06
    for count in (0.002, 0.01, 0.05):
        assert flaws.SlowSensor.of(np.round(record[:, 1] / count) * count) is None


@pytest.mark.parametrize("seed", range(8))
def test_scatter_at_the_lowest_frequencies_makes_no_mode(seed):
    mode = 0.8 * np.array([-0.03 + 1j, -0.03 - 1j])
    num, den = rigs.sampled([0, -0.02, *mode], [], 1)
    sweep = load(sweep_of(**rigs.analysed(np.random.default_rng(seed), num, den)))
    truth = signal.lfilter(num, den, np.eye(1, 60)[0])
    assert sweep.loop.plant.order <= 6 and abs(model_of(sweep) - truth).max() < 0.05 * truth.max()
    poles = sweep.notes.kept["measured_fit_poles"][1]
    assert np.count_nonzero((poles.imag > 0) & (abs(poles) > 0.999)) == 0
    assert any("a mode at 0.127 Hz with a damping of 0.03" in line for line in sweep.notes.facts)


def test_the_low_edge_of_an_input_is_found_only_where_there_is_one():
    rng, k = np.random.default_rng(0), np.arange(4000)
    tones = np.cos(2 * np.pi * (np.outer(k, np.arange(11, 100)) / 1000 + rng.random(89))).sum(1)
    assert excitation.lowest(tones) == pytest.approx(2 * np.pi * 0.011, 0.1)
    white = rng.normal(size=4002)
    for u in (white, np.diff(white, 2), np.sign(white), signal.chirp(k, 0, 4000, 0.3)):
        assert excitation.lowest(u) == 0


def test_friction_below_the_band_is_no_resonance():
    u, y = rigs.multisine(np.random.default_rng(1), 2000), np.zeros(2000)
    for k in range(1, 2000):
        y[k] = 0.998 * y[k - 1] + 0.05 * u[k - 1] - 0.02 * np.sign(y[k - 1])
    y += 0.003 * np.random.default_rng(0).normal(size=2000)
    sweep = load(sweep_of(record=np.c_[u, y], **FIT) | {"trial": {"samples": 400}})
    assert any("has no power below" in line for line in sweep.notes.warnings)
    roots = np.log(sweep.notes.kept["measured_fit_poles"][1])
    slow = roots[(roots.imag > 0) & (roots.imag < excitation.lowest(u))]
    assert (-slow.real >= 0.2 * slow.imag).all()


def test_the_periods_of_a_long_record_do_not_cancel():
    u = np.resize(np.random.default_rng(0).normal(size=250), 4000)
    rows = Rows(u[None], signal.lfilter(*LAG, u), range(5), (True,), True)
    for pieces in (2, 4, 8):
        assert rows.shortened(4000 // pieces).output.std() > 0.9 * pieces * rows.output.std()


@pytest.mark.parametrize("is_named", [False, True])
def test_a_mass_under_feedback_and_a_drift_is_right_or_warned_of(is_named):
    rng, (num, den) = np.random.default_rng(3), ([0, 0.005, 0.005], [1, -2, 1])
    pd, r = [3, -2.85], signal.lfilter([0.1], [1, -1.8, 0.81], rng.normal(size=1500))
    w, closed = (
        0.03 * rng.normal(size=1500).cumsum(),
        np.polyadd(np.pad(den, (0, 1)), np.convolve(pd, num)),
    )
    noise = 0.01 * rng.normal(size=1500)
    y = signal.lfilter(num, closed, signal.lfilter(pd, 1, r - noise) + w) + noise
    record = np.c_[signal.lfilter(pd, 1, r - y), y, r]
    sweep = load(sweep_of(record=record, **FIT, **({"reference_column": 2} if is_named else {})))
    truth = signal.lfilter(num, den, np.eye(1, 20)[0])
    is_right = abs(model_of(sweep, 20) - truth).max() < 0.1 * truth.max()
    assert is_right and not sweep.notes.warnings if is_named else is_right or sweep.notes.warnings


def test_a_record_is_fitted_once(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    said, record = [], step_test(1)
    with clock.telling(said.append):
        first = load(sweep_of(step_response=record, **FIT))
        monkeypatch.setattr(fitted, "_search", lambda *given: pytest.fail("it was fitted again"))
        again = load(sweep_of(step_response=record.copy(), **FIT, plausible=32))
        assert (model_of(first) == model_of(again)).all()
        assert sum(line.startswith("fitting a model") for line in said) == 1
        with pytest.raises(pytest.fail.Exception):
            load(sweep_of(step_response=step_test(2), **FIT))


def test_the_fitted_file_gives_the_same_maps(tmp_path):
    np.savetxt(tmp_path / "step.csv", step_test(0, ([0, 0, 0.1], [1, -1.6, 0.7])), delimiter=",")
    np.savetxt(tmp_path / "move.csv", np.arange(60) ** 2)
    sweep = sweep_of(step_response="step.csv", **FIT, dt=0.001, gain="k", delay=1)
    sweep |= {"axes": {"k": [1, 1.2]}, "controller": {"kp": 0.3, "ki": 50}}
    sweep["tracking"] = {"reference": {"file": "move.csv"}, "iterations": 3}
    path, written = save(sweep, tmp_path / "s.toml"), tmp_path / "other/fitted.toml"
    said = CliRunner().invoke(cli, ["fit", str(path), "-o", str(written)], catch_exceptions=False)
    assert "Hz with a damping of" in said.stdout and "a phase margin of" in said.stdout
    assert "step.csv" not in written.read_text()
    for name in ("sigma", "error_final"):
        assert_allclose(ilcsweep.run(written)[name], ilcsweep.run(path)[name], 1e-9)
    for line, message in (([path, "-o", path], "the sweep itself"), ([written], "fits nothing")):
        with pytest.raises(SweepError, match=message):
            CliRunner().invoke(cli, ["fit", *map(str, line)], catch_exceptions=False)


def test_the_margins_are_those_of_python_control():
    import control

    model = [0, 0, 0.1], [1, -1.6, 0.7]
    sweep = sweep_of(step_response=step_test(0, model, 0), **FIT, dt=0.001)
    (line,) = (x for x in load(sweep | {"controller": {"kp": 1.5}}).notes.facts if "margin" in x)
    with warnings.catch_warnings(action="ignore"):
        gain, phase, *_ = control.margin(1.5 * control.tf([0.1], model[1], 0.001))
    assert float(line.split("phase margin of ")[1].split()[0]) == pytest.approx(phase, 0.02)
    assert float(line.split("gain margin of ")[1].split()[0]) == pytest.approx(
        20 * np.log10(gain), 0.02
    )


@pytest.mark.filterwarnings("ignore:this setting is not monotonic")
def test_records_with_other_delays_are_given_one_shift(tmp_path):
    for k, delay in enumerate([1, 2, 2]):
        record = step_test(k, ([0] * delay + [0.3], [1, -0.7]))
        np.savetxt(tmp_path / f"{k}.csv", record, delimiter=",")
    sweep = sweep_of(step_response=["0.csv", "1.csv", "2.csv"], **FIT)
    path = save(sweep, tmp_path / "s.toml")
    said = pytest.warns(SweepWarning, match="delays of 1, 2, 2 samples.*plant.shift = 1")
    with said, pytest.raises(SweepError, match=r"plant\.shift = 1"):
        ilcsweep.design(path)
    sweep["plant"]["shift"] = 1
    assert ilcsweep.design(save(sweep, path)).SHIFT == 1
    line = ["fit", str(path), "-o", f"{tmp_path}/one.toml"]
    with pytest.raises(SweepError, match="--at record=0"):
        CliRunner().invoke(cli, line, catch_exceptions=False)
    CliRunner().invoke(cli, [*line, "--at", "record=2"], catch_exceptions=False)
    assert tomllib.loads((tmp_path / "one.toml").read_text())["plant"]["delay"] == 2


def test_plausible_plants_that_the_feedback_rules_out_are_left_out():
    sweep = sweep_of(
        step_response=step_test(0, ([0, 0.5], [1, -0.5]), 0.03, 90), **FIT, plausible=32
    )
    free = load(sweep).loop.plant.system
    # One real pole is moved to pole - gain kp, which this kp puts just inside -1 for the best fit.
    sweep["controller"] = {"kp": 0.97 * (1 + free.poles[0, 0].real) / free.parts["gains"][0]}
    sweep["plant"]["dt"] = 1
    with warnings.catch_warnings(action="ignore"):
        maps = ilcsweep.run(sweep)
    assert any("the controller could not run with" in note for note in maps.notes)
    assert not (maps.status & 64).any() and len(np.unique(maps.sigma)) > 8


def test_a_held_model_is_the_best_fit_in_every_case():
    sweep = sweep_of(step_response=step_test(0, noise=0.02), **FIT, gain="k", plausible=8, shift=3)
    sweep |= {"axes": {"k": [1.1]}, "model": {"at": {"k": 1}}, "learning": {"law": "gradient"}}
    with warnings.catch_warnings(action="error"):
        laws = [ilcsweep.operators(sweep, {"case": case}).L.toarray() for case in (0, 5)]
    assert (laws[0] == laws[1]).all()


def test_a_fitted_file_keeps_its_model_in_s_and_its_channels(tmp_path):
    w = np.geomspace(1, 3000, 200)
    g = 100 / (1j * w + 100)
    np.savetxt(tmp_path / "f.csv", np.c_[w, g.real, g.imag], delimiter=",", header="rad/s,re,im")
    analogue = sweep_of(frequency_response="f.csv", fit=2, dt=0.001, continuous=True)
    analogue |= {"model": {"num": [90], "den": [1, 90]}, "learning": {"law": "gradient"}}
    u = np.random.default_rng(0).normal(size=(2, 400))
    y = signal.lfilter([0, 0.4], [1, -0.6], np.array([[1, 0.3], [-0.2, 1]]) @ u)
    np.savetxt(tmp_path / "r.csv", np.vstack([u, y]).T, delimiter=",")
    coupled = sweep_of(record="r.csv", **FIT | {"input_column": [0, 1], "column": [2, 3], "fit": 1})
    for sweep in (analogue, coupled):
        line = ["fit", str(save(sweep, tmp_path / "s.toml")), "-o", f"{tmp_path}/f.toml"]
        CliRunner().invoke(cli, line, catch_exceptions=False)
        assert_allclose(*(ilcsweep.run(tmp_path / x).sigma for x in ("f.toml", "s.toml")), 1e-9)
