"""The basis law, against dense matrices."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import ilcsweep
import machine
from ilcsweep import SweepError
from ilcsweep._input.sweep import load
from ilcsweep._store.fingerprint import fingerprint
from ilcsweep._store.stored_sweep import stored_sweep

N, K, SKIP, DT, LONGER = 50, 6, 2, 0.01, 70
T = np.linspace(0, 1, N)
PID = {"kp": 400, "ki": 900, "kd": 25, "tf": 0.005}
SWEEP = {
    "axes": {"g": [0.05, 1, 1.9], "r": [0, 1e-5], "m": [1.2]},
    "plant": {"continuous": True, "dt": DT, "num": [1], "den": ["m", 4, 0]},
    "controller": PID,
    "model": {"at": {"m": 1}},
    "learning": {
        "law": "basis",
        "gain": "g",
        "change_weight": "r",
        "basis": ["acceleration", "velocity", np.cos(9 * T)],
    },
    "trial": {"samples": N, "padding": K, "skip": SKIP},
    "tracking": {"reference": "sin(2*t)**3", "initial_input": "t**2", "iterations": 6},
}
MOVE = np.sin(2 * T) ** 3
VELOCITY = np.gradient(MOVE, DT)
FUNCTIONS = np.c_[np.gradient(VELOCITY, DT), VELOCITY, np.cos(9 * T)]
BASIS = scipy.linalg.orth(FUNCTIONS)
CONTROLLER = machine.response(machine.pid(*PID.values(), DT), LONGER)


def closed(mass):
    g = machine.response(machine.sampled([1], [mass, 4, 0], DT), LONGER)
    return machine.closed(g, CONTROLLER, "input", LONGER)


def twin(g, r):
    """The loop, whose e has N + K samples, and its first error."""
    (p, s), model = closed(1.2), closed(1)[0]
    j = model[1 : N + K + 1, :N] @ BASIS
    j[:SKIP] = 0
    learning = g * BASIS @ np.linalg.solve(j.T @ j + r * np.eye(3), j.T)
    loop = machine.Loop(p[1 : N + K + 1, :N], learning, np.eye(N), BASIS @ BASIS.T, SKIP)
    return loop, (s @ np.pad(MOVE, (0, LONGER - N), "edge"))[1 : N + K + 1]


def test_f_is_the_map_on_the_span(backend):
    simulate = {"iterations": 4, "seeds": ["ones", 7], "worst": True}
    maps = ilcsweep.run(SWEEP | {"eigen": {}, "simulate": simulate}, backend=backend).squeeze()
    assert not maps.status.any()
    for at in np.ndindex(3, 2):
        point = maps.isel(g=at[0], r=at[1])
        loop = twin(float(point.g), float(point.r))[0]
        f = loop.f("input") @ loop.r
        powers = [np.linalg.matrix_power(f, k) for k in range(5)]
        assert_allclose(point.sigma, np.linalg.norm(f, 2) ** 2, 1e-8)
        assert_allclose(point.rho, abs(np.linalg.eigvals(f)).max(), 1e-6)
        sums = [np.sum(powers[4].sum(axis=1) ** 2) / N, np.sum(powers[4][:, 7] ** 2)]
        assert_allclose(point.log_final, np.log10(sums), 0, 1e-6)
        worst = max(np.linalg.norm(power, 2) for power in powers)
        assert_allclose(point.log_worst, 2 * np.log10(worst), 0, 0.01)
    assert_allclose(ilcsweep.operators(SWEEP, {"g": 1.9, "r": 1e-5}).F.toarray(), f, 0, 1e-11)


@pytest.mark.parametrize(("updates", "limit"), [(6, None), (90, None), (90, 9)])
def test_the_trials_in_coordinates_and_in_full(updates, limit):
    tracking = {"iterations": updates, "noise": 1e-3, "history": True, "window": [0, 40]}
    learning = SWEEP["learning"] | {"schedule": "1 - trial / 200"}
    tracking = SWEEP["tracking"] | tracking | ({"limit": limit} if limit else {})
    maps = ilcsweep.run(SWEEP | {"learning": learning, "tracking": tracking}).squeeze()
    s = closed(1.2)[1]
    unlearnt = (machine.toeplitz(CONTROLLER, LONGER) @ s @ np.pad(MOVE, (0, LONGER - N), "edge"))[
        :N
    ]
    for at in np.ndindex(3, 2):
        point = maps.isel(g=at[0], r=at[1])
        (loop, e0), inputs, covariance = twin(float(point.g), float(point.r)), [T**2], 0 * np.eye(N)
        for share in 1 - np.arange(updates) / 200:
            learning = share * loop.learning
            u = loop.r @ inputs[-1] + learning @ (e0 - loop.p @ inputs[-1])
            inputs.append(np.clip(u, -limit, limit) if limit else u)
            f = loop.r - learning @ loop.p
            covariance = f @ covariance @ f.T + learning @ learning.T
        errors, counted = (e0 - np.array(inputs) @ loop.p.T)[:, SKIP:41], loop.p[SKIP:41]
        history = np.sqrt(np.mean(errors**2, axis=1))
        expected = {
            "error_history": history,
            "error_max": history.max(),
            "error_peak": abs(errors[-1]).max(),
            "input_peak": np.abs(inputs).max(),
            "drive_peak": abs(unlearnt + np.array(inputs) @ s[:N, :N].T).max(),
            "settled_at": np.argmax(
                [max(history[n:]) <= history[0] / 10 for n in range(len(history))]
            ),
            "noise_gain": np.sqrt(1 + np.trace(counted @ covariance @ counted.T) / len(counted)),
        }
        for name, value in expected.items():
            assert_allclose(point[name], value, 1e-7, err_msg=name)


def test_a_complex_basis_on_two_channels_that_moves_with_an_axis():
    h = np.array([[[1, 0.3], [0.2j, 0.8]], [[0.4, 0], [0.1, -0.3]]])
    sweep = {
        "axes": {"w": [2, 5], "g": [0.4, 0.7]},
        "plant": {"impulse_response": h, "gain": 1.2},
        "model": {"impulse_response": h.real},
        "learning": {"law": "basis", "gain": "g", "basis": [["exp(1j*w*t)", 0], ["position"] * 2]},
        "trial": {"samples": N},
        "eigen": {"radius": False},
        "tracking": {"reference": ["t", "t**2"], "iterations": 45},
    }
    maps = ilcsweep.run(sweep)
    p, e0 = 1.2 * machine.toeplitz(h, N), np.c_[T, T**2].ravel()
    for at in np.ndindex(2, 2):
        point = maps.isel(w=at[0], g=at[1])
        basis = scipy.linalg.orth(np.c_[np.c_[np.exp(1j * float(point.w) * T), 0 * T].ravel(), e0])
        learning = float(point.g) * basis @ np.linalg.pinv(machine.toeplitz(h.real, N) @ basis)
        loop = machine.Loop(p, learning, np.eye(2 * N), basis @ basis.conj().T, 0)
        assert_allclose(point.sigma, np.linalg.norm(loop.f("input") @ basis, 2) ** 2, 1e-8)
        assert_allclose(point.error_final, loop.track(e0, 45)["error_final"], 1e-8)


def test_the_coefficients_are_the_machines_and_carry_over_to_another_move():
    sweep = SWEEP | {"axes": {"m": [1.2]}, "trial": {"samples": 200}}
    sweep["learning"] = {"law": "basis", "basis": ["acceleration", "velocity", "jerk", "1"]}
    sweep["tracking"] = {"reference": "smooth(1.3*t - 0.1)", "disturbance": "-3*velocity - 0.5"}
    learnt = ilcsweep.check(sweep, signals=True)
    assert_allclose(np.delete(learnt["coefficients"], 2), [1.2, 4 + 3, 0.5], 0.04)
    sweep["tracking"]["reference"] = "0.5*smooth(2*t - 0.2) - smooth(3*t - 1.7)"
    afresh = ilcsweep.run(sweep).error_start
    sweep["tracking"]["initial_input"] = learnt["coefficients"]
    assert ilcsweep.run(sweep).error_start < afresh / 50


def test_replay_gives_the_last_inputs_coefficients_and_blames_a_wrong_plant():
    (loop, e0), u, log = twin(1, 0), FUNCTIONS @ [0.5, 1, 0], {"u": [], "e": []}
    for _ in range(5):
        log["u"].append(u)
        log["e"].append(e0 - loop.p @ u)
        u = loop.r @ u + loop.learning @ log["e"][-1]
    found = ilcsweep.replay(SWEEP, log, {"g": 1, "r": 0})
    assert not found["findings"] and "acceleration" in found._repr_html_()
    assert_allclose(FUNCTIONS @ found["coefficients"], log["u"][-1], 0, 1e-9)
    found = ilcsweep.replay(SWEEP, log, {"g": 1, "r": 0, "m": 4})
    assert found["findings"][0] == {
        "cause": "plant",
        "frequency": None,
        "theta": None,
        "rate": None,
    }


def test_the_move_and_each_sample_of_a_function_are_part_of_the_loop(tmp_path):
    def of_the_law(sweep):
        return {k: v for k, v in fingerprint(load(sweep)).items() if k.startswith("learning")}

    bent = SWEEP["learning"] | {"basis": ["acceleration", "velocity", np.cos(9 * T) * (T[25] != T)]}
    for tables in ({"tracking": {"reference": "t**3"}}, {"learning": bent}):
        assert of_the_law(SWEEP | tables) != of_the_law(SWEEP)
    maps, at = ilcsweep.run(SWEEP), {"g": 1, "r": 0, "m": 1.2}
    assert ilcsweep.run(stored_sweep(maps, at)).error_final.item() == maps.error_final.sel(at)


@pytest.mark.parametrize(
    ("basis", "tables", "message"),
    [
        (["t", "1", "2 - t"], {}, r'basis\[2\], "2 - t", is a combination of the functions before'),
        (["t", "jerk"], {"tracking": {"reference": "0.1*t"}}, '"jerk", is zero on this move'),
        (["sin(r*t)"], {}, "is zero on this move at r = 0"),
        (["velocity"], {"tracking": {"error": "t"}}, "that of tracking.reference. Give one"),
        (["1/t"], {}, r"learning.basis\[0\] is not finite"),
        ([[1, 2, 3]], {}, r"learning.basis\[0\] has 3 samples"),
        ("velocity", {}, "must be a list of signals"),
        (["t"], {"zdomain": {}}, r"\[zdomain\] does not apply"),
        (["t"], {"filter": {"cutoff": 0.5}}, r"Remove \[filter\]"),
        (["t"], {"trial": {"samples": N, "map": "error"}}, 'Set trial.map = "input"'),
        (["t"], {"tracking": {"error": "t", "initial_input": [1, 2]}}, "Give 1 coefficient for"),
    ],
)
def test_a_basis_that_cannot_be_used_is_refused(basis, tables, message):
    with pytest.raises(SweepError, match=message):
        ilcsweep.load(SWEEP | {"learning": {"law": "basis", "basis": basis}} | tables)
