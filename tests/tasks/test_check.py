import json
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import ilcsweep
import naive
from helpers import LIFTS, ROOT, cli, examine, first_order, save
from ilckernels.simulate.analysis import errors
from ilcsweep._presentation.plots import point_figure
from ilcsweep._presentation.reports import verdict

SOLITON = {0: 1, -1: 0.7, -2: 0.7, -3: 0.7}


def words(sweep, **at):
    return "\n".join(verdict.in_words(examine(sweep, at)))


@pytest.mark.slow
def test_the_json_has_every_stored_variable_at_any_point(tmp_path):
    tables = {"zdomain": {"parseval": [3]}, "eigen": {}, "simulate": {"seeds": ["ones", 5]}}
    sweep = save(first_order([0, 1], [0, 1], **tables), tmp_path / "s.toml")
    done = cli(
        "check", sweep, "--at", "A=0.9", "--at", "B=-2/5", "--json", "-o", tmp_path / "p.png"
    )
    found, stored = json.loads(done.stdout), ilcsweep.run(first_order([0.9], [-0.4], **tables))
    for name in stored.data_vars:
        assert_allclose(found[name], stored[name][0, 0], 1e-8, err_msg=name)
    assert set(found["wave"]) == {"theta", "speed", "decay"}
    assert (tmp_path / "p.png").stat().st_size > 20_000


@pytest.mark.parametrize(
    ("taps", "a", "b", "filter_taps", "start"),
    [(SOLITON, 0.9, -0.4, {0: 1}, 0), (LIFTS, 1.2, -0.3, {0: 0.1, 1: 0.9}, 1100)],
)
@pytest.mark.slow
def test_a_packet_moves_and_decays_as_predicted(taps, a, b, filter_taps, start):
    sweep = first_order([a], [b], taps, 1200, zdomain={}, filter={"taps": filter_taps})
    examined = examine(sweep, {})
    wave = examined.in_z.wave
    f = naive.matrix(a * b ** np.arange(1200), taps, 1200, naive.band(filter_taps, 1200))
    x, centres, sums = np.eye(1200)[start], [], []
    for shown in errors(examined.sweep.operators().batches[0][1].loops, x, 300):
        assert_allclose(shown, x / abs(x).max(), 0, 1e-9)
        centres.append(np.average(np.arange(1200), weights=x**2))
        sums.append(x @ x)
        x = f @ x
    assert (centres[300] - centres[200]) / 100 == approx(wave["speed"], rel=0.01)
    assert (sums[300] / sums[299]) ** 0.5 == approx(wave["decay"], rel=2e-3)
    if taps is SOLITON:
        assert wave == approx({"theta": 0.4653, "decay": 0.99598, "speed": 2.099}, abs=5e-4)
        assert examined.verdict == "monotonic"


def test_the_examples_filter_removes_the_packet_at_a_price():
    off, on = (ilcsweep.check(ROOT / "examples/soliton.toml", {"q": q}) for q in (0, 1))
    assert off["log_final"][0] > -2 and on["log_final"][0] < -15
    assert off["residual"] == [0, 0] and 0.02 < on["residual"][1] < 0.1


def test_verdicts_name_what_limits_them(tmp_path):
    sweep = first_order([0, 1], [0, 1], zdomain={})
    text = words(sweep, A=0.8, B=0.45)
    assert "Does not converge" in text
    assert "|F_3| peaks at 1.90909, at theta = 0.0000" in text
    assert "Gain margin: 0.6875" in text
    assert "not monotonically" in words(sweep, A=1.01, B=0)
    assert "pole on or outside the unit circle" in words(sweep, A=1, B=1.2)
    point_figure.save_point(examine(sweep, {"A": 1, "B": 1.2}), tmp_path / "p.svg")
    with pytest.raises(ilcsweep.SweepError, match="needs a value for B"):
        words(sweep, A=1)


def test_a_peak_that_the_samples_miss_is_pointed_out():
    plant = {"num": [1, -1.0795, 0.998], "den": [1, -1.08 * 0.9999, 0.9999**2], "gain": 0.3}
    text = words({"plant": plant, "zdomain": {"exact": False}})
    assert "Not monotonic" in text and "2.27617" in text and "step over" in text


def test_growth_that_the_z_domain_test_misses_is_pointed_out():
    sweep = {"plant": {"num": [0.1, 0.5], "den": [1, 0]}, "learning": {"lead": 1}, "zdomain": {}}
    sweep["trial"] = {"samples": 30}
    assert naive.sigma(naive.matrix([0.1, 0.5], {1: 1}, 30)) > 1.001
    text = words(sweep)
    assert (
        "z-domain test: passes" in text
        and "effects make sigma worse" in text
        and "Monotonic" not in text
    )


def test_only_what_is_true_of_the_machine_is_said(tmp_path):
    servo = tomllib.loads((ROOT / "examples/servo.toml").read_text())
    servo["tracking"] = {"reference": "sin(pi * t)**2", "iterations": 50}
    at = {"g": 1.2, "lead": 4, "cutoff": 0.08, "wr": 120}
    facts, text = ilcsweep.check(servo, at), words(servo, **at)
    rises = np.count_nonzero(np.diff(np.log(facts["error_history"])) > 1e-9)
    assert facts["verdict"] == "monotonic" and rises
    assert "the error never grows" not in text and f"It rises on {rises} of them" in text
    assert " Hz, " in text
    figure = point_figure.point_figure(examine(servo, at))
    last_error = figure.axes[2].lines[0]
    assert last_error.get_xdata()[-1] == approx(1.99)
    assert np.sqrt(np.mean(last_error.get_ydata() ** 2)) == approx(facts["error_final"])
    assert figure.axes[5].get_xlabel() == "frequency (Hz)"


def test_an_unstable_feedback_loop_and_uninverted_zeros_are_named():
    sweep = {"plant": {"zeros": [1.5, -0.95, 0.2], "poles": [0.5, 0.4, 0.3, 0.1]}, "zdomain": {}}
    text = words(sweep | {"learning": {"law": "inverse"}})
    assert "undoing only their phase: 1.5, -0.95." in text
    assert words(sweep | {"controller": {"kp": 50}}).startswith("The feedback loop is unstable")
