"""The actuator's command, the last error's peak, and an error that was recorded with an input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ilcsweep
import machine
from ilcsweep import SweepError, SweepWarning

N, K, LONGER, GAINS, TRIALS = 30, 4, 60, [0.3, 0.9, 2.5], 4
T = np.linspace(0, 1, N)
A = np.array([[0.7, 0.1], [-0.2, 0.5]])


def matrices(outputs, inputs, seed):
    rng = np.random.default_rng(seed)
    b, c = np.eye(2, inputs) + 0.2 * rng.normal(size=(2, inputs)), np.eye(outputs, 2)
    h = [np.zeros((outputs, inputs))] + [c @ np.linalg.matrix_power(A, k) @ b for k in range(99)]
    return {"a": A, "b": b, "c": c}, np.array(h)


def by_hand(h, controller, inject, gain, r, w, u):
    """The peaks, from G and C as matrices over a longer time, with the shift of 1."""
    g, c = machine.toeplitz(h, LONGER), machine.toeplitz(controller, LONGER)
    c = np.kron(c, np.eye(r.shape[1])) if len(c) < g.shape[1] else c
    r, w = (np.pad(x, ((0, LONGER - N), (0, 0)), "edge").ravel() for x in (r, w))
    drive = 0
    for _ in range(TRIALS + 1):
        added = np.pad(u, ((0, LONGER - N), (0, 0))).ravel()
        seen, direct = (r + added, 0) if inject == "reference" else (r, added)
        command = np.linalg.solve(np.eye(len(c)) + c @ g, c @ (seen - g @ w) + direct)
        e = (r - g @ (command + w)).reshape(LONGER, -1)[1 : N + 1]
        drive = max(drive, abs(command.reshape(LONGER, -1)[:N]).max())
        u = u + gain * e
    return drive, abs(e[5:21]).max()


@pytest.mark.parametrize(
    ("channels", "form", "inject", "padding"),
    [
        (1, "model", "input", K),
        (1, "model", "reference", 0),
        (1, "measured", "input", 0),
        (1, "measured", "reference", K),
        (2, "model", "input", K),
        (2, "measured", "reference", 0),
        (2, "measured", "input", 0),
    ],
)
def test_the_peaks_are_those_of_dense_matrices(channels, form, inject, padding, backend):
    plant, h = matrices(channels, channels, 1)
    r, w, u = (np.outer(x, [1, -0.5][:channels]) for x in (T**2, 0.3 * (T > 0.5), np.sin(3 * T)))
    sweep = {
        "axes": {"g": GAINS},
        "plant": plant if form == "model" else {"impulse_response": np.squeeze(h)},
        "controller": {"num": [0.3, -0.25], "den": [1, -1], "inject": inject},
        "learning": {"gain": "g"},
        "trial": {"samples": N, "map": "input", "padding": padding},
        "tracking": {"reference": r, "disturbance": w, "initial_input": u},
    }
    sweep["tracking"] |= {"iterations": TRIALS, "window": [5, 20]}
    maps, c = ilcsweep.run(sweep, backend=backend), machine.response(([0.3, -0.25], [1, -1]), 99)
    wanted = np.transpose([by_hand(h, c, inject, gain, r, w, u) for gain in GAINS])
    assert_allclose([maps.drive_peak, maps.error_peak], wanted, 1e-8)


def servo(**tracking):
    return {
        "axes": {"g": np.linspace(0.1, 1.2, 12), "k": {"values": [1, 1.2], "uncertain": True}},
        "plant": {"gain": "k", "num": [0.5], "den": [1, -0.5]},
        "controller": {"num": [0.3, -0.25], "den": [1, -1]},
        "learning": {"gain": "g"},
        "trial": {"samples": N},
        "eigen": {"radius": False},
        "tracking": {"iterations": 3, **tracking},
    }


@pytest.mark.parametrize(
    ("demand", "peak"), [("max_drive", "drive_peak"), ("max_error", "error_peak")]
)
@pytest.mark.filterwarnings("ignore:the best setting lies on the edge")
def test_a_demand_rules_out_what_exceeds_it(demand, peak):
    sweep = servo(reference="step(t - 0.3)")
    maps = ilcsweep.run(sweep)
    worst = maps.max("k")
    bound = float(worst[peak].median())
    allowed = worst.error_final.where((worst[peak] <= bound) & (worst.sigma <= 1))
    for source in (maps, sweep):
        best = ilcsweep.tune(source, **{demand: bound})
        assert best["parameters"]["g"] == allowed.idxmin() and best[peak] <= bound
        none = ilcsweep.tune(source, **{demand: float(worst[peak].min()) / 2})
        assert none["parameters"] is None and none["passing"][demand] == 0
    with pytest.raises(SweepError, match=f"needs {peak}.*earlier release"):
        ilcsweep.tune(maps.drop_vars(peak), **{demand: bound})


def test_with_no_controller_the_command_is_the_input():
    sweep = servo(reference="t")
    del sweep["controller"]
    maps = ilcsweep.run(sweep)
    assert (maps.drive_peak == maps.input_peak).all() and maps.drive_peak.min() > 0


def test_a_recorded_error_under_feedback_has_no_command():
    assert "drive_peak" not in ilcsweep.run(servo(error=T))
    with pytest.raises(SweepError, match=r"needs tracking\.reference"):
        ilcsweep.tune(servo(error=T), max_drive=1)


def test_an_axis_keeps_the_name_of_a_new_variable():
    sweep = servo(reference="drive_peak * t + error_peak")
    sweep["axes"] |= {"drive_peak": [1, 2], "error_peak": [0, 3]}
    assert ilcsweep.run(sweep).error_peak.values.tolist() == [0, 3]


@pytest.mark.parametrize("padding", [0, K])
def test_an_error_that_was_recorded_with_the_first_input(padding):
    trial = {"trial": {"samples": N, "map": "input", "padding": padding}}
    truth, at = servo(reference="t**2", initial_input=T) | trial, {"g": 0.7, "k": 1.2}
    loop = ilcsweep.operators(truth, at)
    recorded = {"error": loop.e0 - loop.P @ T, "initial_input": T}
    logged = servo(**recorded, measured_with="initial_input") | trial
    assert_allclose(ilcsweep.operators(logged, at).e0, loop.e0, 0, 1e-14)
    maps, wanted = ilcsweep.run(logged), ilcsweep.run(truth)
    assert_allclose(maps.error_final.sel(k=1.2), wanted.error_final.sel(k=1.2), 1e-10)
    assert_allclose(maps.error_start, np.sqrt(np.mean(recorded["error"][:N] ** 2)), 1e-12)
    with pytest.warns(SweepWarning, match="set tracking.measured_with"):
        unsaid = ilcsweep.run(servo(**recorded) | trial)
    said = ilcsweep.run(servo(**recorded, measured_with="zero") | trial)
    assert said.fingerprint == unsaid.fingerprint != maps.fingerprint
    for tracking in ({"reference": "t", "initial_input": T}, {"error": T}):
        with pytest.raises(SweepError, match="measured_with"):
            ilcsweep.run(servo(**tracking, measured_with="initial_input"))
