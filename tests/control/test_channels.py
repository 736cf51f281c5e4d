"""Several inputs and outputs, against dense block matrices."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose

import ilcsweep
import machine
from test_design import in_c, in_python

N, LONGER, TRIALS = 24, 30, 6
GAINS = [-0.2, 0, 0.3, 1.1]
TAPS = {-1: -0.3, 0: [[0.9, -0.2], [0.1, 0.7]], 1: 0.2}
PI = {"a": [[1]], "b": [1], "c": [0.02], "d": 0.1}
COUPLED = {"a": [[0.5]], "b": [[0.2, 0.1]], "c": [[0.3]], "d": [[0.1, -0.05]]}
#: (outputs, inputs), whether the plant is given as data, and the other tables.
LOOPS = {
    "matrix taps": ((2, 2), False, {"learning": {"taps": TAPS}, "trial": {"map": "error"}}),
    "filtfilt": ((2, 2), False, {"filter": {"cutoff": 0.4, "order": 1, "ends": "filtfilt"}}),
    "tall": ((2, 1), False, {"learning": {"law": "gradient"}, "controller": COUPLED}),
    "wide": ((2, 3), False, {"learning": {"law": "optimal", "change_weight": 0.5}}),
    "measured": ((2, 2), True, {"learning": {"law": "optimal", "change_weight": 0.5}}),
    "measured feedback": ((2, 2), True, {"controller": PI, "filter": {"cutoff": 0.5}}),
}

pytestmark = pytest.mark.filterwarnings("ignore:this setting is not monotonic")


def impulse(system, n):
    a, b, c = (np.atleast_2d(system[key]) for key in "abc")
    d = np.broadcast_to(system.get("d", 0), (len(c), b.shape[1]))
    return np.array([d, *(c @ np.linalg.matrix_power(a, k) @ b for k in range(n - 1))])


def at(system, z):
    a, b, c = (np.atleast_2d(system[key]) for key in "abc")
    return c @ np.linalg.solve(z * np.eye(len(a)) - a, b) + system.get("d", 0)


def case(name):
    (outputs, inputs), is_measured, tables = LOOPS[name]
    rng = np.random.default_rng(outputs + 7 * inputs)
    a = [[0.6, 0.5, 0], [-0.5, 0.4, 0.1], [0, 0.2, -0.3]]
    b, c = (
        0.7 * np.eye(*size) + 0.2 * rng.normal(size=size) for size in ((3, inputs), (outputs, 3))
    )
    plant = {"a": a, "b": b, "c": c}
    sweep = {
        "axes": {"g": GAINS},
        "plant": {"impulse_response": impulse(plant, 140)} if is_measured else plant,
        **tables,
        "learning": {"gain": "g"} | tables.get("learning", {}),
        "trial": {"samples": N, "map": "input"} | tables.get("trial", {}),
        "zdomain": {},
        "eigen": {},
        "simulate": {"iterations": TRIALS},
        "tracking": {"reference": ["sin(pi*t)**2", "t"], "iterations": TRIALS, "noise": 1},
    }
    return plant, sweep


def tap_matrices(sweep, inputs):
    taps = sweep["learning"].get("taps", {0: 1})
    return {
        k: tap * np.eye(inputs) if np.ndim(tap) == 0 else np.array(tap) for k, tap in taps.items()
    }


def dense(plant, sweep, gain):
    feedback = impulse(sweep["controller"], LONGER) if "controller" in sweep else None
    p, s = machine.closed(impulse(plant, LONGER), feedback, "input", LONGER)
    p, t, inputs = machine.shifted(p, 1, N, LONGER), np.linspace(0, 1, N), plant["b"].shape[1]
    learning = {
        "taps": lambda: sum(
            np.kron(np.eye(N, k=k), v) for k, v in tap_matrices(sweep, inputs).items()
        ),
        "gradient": lambda: p.T,
        "optimal": lambda: machine.optimal(p, 0.5, 0)[0],
    }[sweep["learning"].get("law", "taps")]()
    q = np.eye(N)
    if lowpass := sweep.get("filter"):
        ba = scipy.signal.butter(lowpass.get("order", 2), lowpass["cutoff"])
        once = scipy.signal.lfilter(*ba, q, axis=0)
        q = scipy.signal.filtfilt(*ba, q, axis=0) if "ends" in lowpass else once.T @ once
    loop = machine.Loop(p, gain * learning, np.kron(q, np.eye(inputs)), np.eye(N * inputs), 0)
    return loop, machine.first_error(s, np.c_[np.sin(np.pi * t) ** 2, t], 1, LONGER)


def in_z(plant, sweep, gain, theta, top=9):
    """P, Q L and F."""
    z = np.exp(1j * theta)
    p, inputs, q = at(plant, z), plant["b"].shape[1], 1
    if "controller" in sweep:
        c = at(sweep["controller"], z)
        p = np.linalg.solve(np.eye(2) + (p * c if c.size == 1 else p @ c), p)
    p = z * p
    learning = {
        "taps": lambda: sum(v * z**k for k, v in tap_matrices(sweep, inputs).items() if k <= top),
        "gradient": lambda: p.conj().T,
        "optimal": lambda: machine.optimal(p, 0.5, 0)[0],
    }[sweep["learning"].get("law", "taps")]()
    if lowpass := sweep.get("filter"):
        b, a = scipy.signal.butter(lowpass.get("order", 2), lowpass["cutoff"])
        q = abs(np.polyval(b, z) / np.polyval(a, z)) ** 2
    loop = learning @ p if sweep["trial"]["map"] == "input" else p @ learning
    return p, q * gain * learning, q * (np.eye(len(loop)) - gain * loop)


def peak(plant, sweep, gain, top=9):
    def size(theta):
        return np.linalg.norm(in_z(plant, sweep, gain, theta, top)[2], 2)

    theta = np.linspace(1e-12, np.pi, 120)
    k = np.argmax(sizes := list(map(size, theta)))
    near = theta[np.clip([k - 1, k + 1], 0, 119)]
    found = scipy.optimize.minimize_scalar(lambda x: -size(x), bounds=near, options={"xatol": 1e-9})
    return max(-found.fun, *sizes)


@pytest.mark.parametrize("name", LOOPS)
def test_every_analysis(name):
    plant, sweep = case(name)
    maps = ilcsweep.run(sweep, backend="cpu")
    for k, gain in enumerate(GAINS):
        found, (loop, e0) = maps.isel(g=k), dense(plant, sweep, gain)
        f = loop.f(sweep["trial"]["map"])
        assert_allclose(found.sigma, np.linalg.norm(f, 2) ** 2, 1e-8)
        if not found.status & 8 and name != "matrix taps":
            assert_allclose(found.rho, abs(np.linalg.eigvals(f)).max(), 1e-5)
        last = np.linalg.matrix_power(f, TRIALS).sum(axis=1)
        assert_allclose(found.log_final, np.log10(np.mean(last**2)), 0, 1e-8)
        for key, value in loop.track(e0, TRIALS).items():
            assert key == "error_history" or found[key] == pytest.approx(value, 1e-8), key
        if found.noise_gain < np.inf:
            assert_allclose(found.noise_gain, loop.noise_gain(TRIALS), 0.1)
        assert_allclose(np.sqrt((found.error_by_output**2).mean()), found.error_final)
        assert_allclose(found.z_peak, [peak(plant, sweep, gain, p) for p in maps.p.values], 1e-8)
    if 0 < (margin := float(maps.gain_margin[2])) < np.inf:
        peaks = [
            [peak(plant, sweep, 0.3 * margin * x, p) for p in maps.p.values] for x in (0.999, 1.001)
        ]
        assert max(peaks[0]) <= 1 + 1e-9 < max(peaks[1])


@pytest.mark.parametrize("name", ["matrix taps", "tall"])
def test_on_cuda(name, host):
    sweep = case(name)[1] | {"eigen": {"radius": False}}
    cpu, cuda = (ilcsweep.run(sweep, backend=backend) for backend in ("cpu", "cuda"))
    assert cuda.ran_on["tracking"] == cuda.ran_on["trials"] == cuda.ran_on["z_peak"] == "cuda"
    for key in ("z_peak", "sigma", "log_final", "error_by_output"):
        assert_allclose(cuda[key], cpu[key], 1e-8, 1e-12)


def test_noise_in_a_long_trial_is_what_the_stationary_covariance_gives():
    plant, sweep = case("filtfilt")
    total = []
    for theta in (np.arange(400) + 0.5) * np.pi / 400:
        p, b, f = in_z(plant, sweep, 0.3, theta)
        x = scipy.linalg.solve_discrete_lyapunov(f, b @ b.conj().T)
        total.append(np.trace(p @ x @ p.conj().T).real / 2)
    sweep["filter"], sweep["trial"] = {"cutoff": 0.4, "order": 1}, {"samples": 900, "map": "input"}
    sweep["tracking"]["iterations"] = 100
    gains = ilcsweep.run({k: sweep[k] for k in sweep.keys() - {"eigen", "simulate"}}).noise_gain
    assert_allclose(gains[:3], [np.inf, 1, np.sqrt(1 + np.mean(total))], 0.02)


def test_uncoupled_channels_are_single_loops_on_a_fine_grid():
    """Each sharp resonance holds the peak for some of the gains."""
    plants = [([0.02, 0], [1, -1.9, 0.98]), ([0.05, 0.01], [1, -0.5, 0.97])]
    rest = {"axes": {"g": np.linspace(-1, 2, 3000)}, "learning": {"gain": "g"}, "zdomain": {}}
    rest["filter"] = {"cutoff": 0.6}
    alone = [ilcsweep.run(rest | {"plant": {"num": num, "den": den}}) for num, den in plants]
    (n1, d1), (n2, d2) = plants
    both = control.tf([[n1, [0]], [[0], n2]], [[d1, [1]], [[1], d2]], True)
    maps = ilcsweep.run(rest | {"plant": both})
    assert_allclose(maps.z_peak, np.maximum(*(one.z_peak for one in alone)), 1e-9)
    assert (maps.gcls == alone[0].gcls & alone[1].gcls).all()


@pytest.mark.parametrize(
    "learning",
    [
        {"taps": {-1: -1, 0: 1}},
        {"law": "optimal", "change_weight": 0.5},
        {"law": "gradient"},
        {"taps": {0: 1}},
    ],
)
def test_poles_are_cancelled_as_for_one_channel(learning):
    """Of three channels, two integrate."""
    poles, rest = [1, 1, 0.5], {"axes": {"g": [0, 0.3, 0.9]}, "zdomain": {"response": True}}
    rest["learning"] = learning | {"gain": "g"}
    alone = [ilcsweep.run(rest | {"plant": {"gain": 0.7, "poles": [pole]}}) for pole in poles]
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    maps = ilcsweep.run(rest | {"plant": {"a": np.diag(poles), "b": mixing.T, "c": 0.7 * mixing}})
    assert_allclose(maps.z_peak, np.max([one.z_peak for one in alone], axis=0), 1e-9)
    assert_allclose(maps.gain_margin, np.min([one.gain_margin for one in alone], axis=0), 1e-5)


def test_a_zero_cancels_only_in_its_own_direction():
    plant = {"a": np.diag([1, 0.5]), "b": np.eye(2), "c": np.eye(2)}
    for channel, peak in ((0, 2 / 3), (1, np.inf)):
        taps = {-1: -0.5 * np.diag(np.eye(2)[channel]), 0: 0.5 * np.eye(2)}
        maps = ilcsweep.run({"plant": plant, "learning": {"taps": taps}, "zdomain": {}})
        assert_allclose(maps.z_peak, peak, 1e-9)


def test_shared_integrators_and_a_pid_for_each_channel():
    axes = control.tf([[[1], [0.2]], [[0.1], [1.4]]], [[[1, 4, 0]] * 2] * 2)
    pid = {"kp": [300, 200], "ki": 100, "kd": [20, 15], "tf": 0.01}
    sweep = {"plant": {"system": axes, "dt": 0.01}, "controller": pid, "trial": {"samples": N}}
    sweep["tracking"] = {"reference": ["t", "t**2"], "iterations": 1}
    h = machine.response(machine.sampled([1], [1, 4, 0], 0.01), LONGER)
    each = [machine.pid(kp, 100, kd, 0.01, 0.01) for kp, kd in ((300, 20), (200, 15))]
    c = np.array([machine.response(one, LONGER) for one in each]).T[..., None] * np.eye(2)
    s = machine.closed(h[:, None, None] * [[1, 0.2], [0.1, 1.4]], c, "input", LONGER)[1]
    t = np.linspace(0, 1, N)
    e0 = machine.first_error(s, np.c_[t, t**2], 1, LONGER)
    facts = ilcsweep.check(sweep)
    assert facts["status"] & 64 == 0
    assert facts["error_start"] == pytest.approx(np.sqrt(np.mean(e0**2)), 1e-8)


def test_an_unstable_loop_round_measured_channels_is_flagged():
    plant, sweep = case("measured feedback")
    rest = {"axes": {"k": np.linspace(-3, 5, 17)}, "controller": {"kp": "k"}, "zdomain": {}}
    status = ilcsweep.run(rest | {"plant": sweep["plant"]}).status
    closed = [plant["a"] - k * plant["b"] @ plant["c"] for k in rest["axes"]["k"]]
    assert list(status == 64) == list(abs(np.linalg.eigvals(closed)).max(axis=1) >= 1)
    assert 3 < (status == 64).sum() < 15


@pytest.mark.parametrize("language", [in_python, in_c])
@pytest.mark.parametrize("name", ["filtfilt", "wide", "matrix taps"])
def test_design(name, language, tmp_path):
    plant, sweep = case(name)
    loop, e = dense(plant, sweep, 0.3)
    u = np.cos(np.arange(loop.p.shape[1]))
    found = language(sweep, tmp_path, {"g": 0.3})(u.reshape(N, -1), e.reshape(N, -1))
    assert_allclose(found.ravel(), loop.q @ (u + loop.learning @ e), 0, 1e-12)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("wide", {"trial": {"samples": N}}, '3 inputs and 2 outputs.*trial.map = "input"'),
        ("wide", {"learning": {}}, r"learning.taps\[0\] is one number.*gradient"),
        ("wide", {"controller": {"kp": 1}}, "controller has 1 input and 1 output, but plant has 3"),
        ("wide", {"model": {"num": [1], "den": [1, 0]}}, "model has 1 input"),
        ("filtfilt", {"learning": {"law": "inverse"}}, 'several channels. Use law = "optimal"'),
        ("filtfilt", {"learning": {"taps": {0: [[1, 2, 3]]}}}, r"taps\[0\] is 1 x 3"),
        ("filtfilt", {"learning": {"taps": {0: [[1, "x"], [1, 1]]}}}, r'at \[0\]\[1\] uses "x"'),
        ("filtfilt", {"tracking": {"reference": "t"}}, "1 signal, but the plant has 2 outputs"),
        ("filtfilt", {"plant": {"a": [[0]], "b": [[1, 1]], "c": [1], "d": 2}}, "its d is 1 x 1"),
        ("filtfilt", {"zdomain": {"parseval": [2]}}, "zdomain.parseval is not built"),
    ],
)
def test_shapes_that_do_not_fit(name, change, message):
    with pytest.raises(ilcsweep.SweepError, match=message):
        ilcsweep.run(case(name)[1] | change)
