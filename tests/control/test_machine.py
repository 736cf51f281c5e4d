"""Feedback, dead time, the two maps, the learning laws and [tracking], against dense matrices."""

import control
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import ilcsweep
import machine
import naive
from helpers import span, stable_roots
from ilckernels.sigma import analysis as routes
from ilckernels.sigma import lanczos, riccati, solvers
from ilcsweep._input.sweep import load
from ilcsweep._store.fingerprint import fingerprint

N, LONGER, DT = 36, 60, 0.005
MOVE = "sin(pi*t)**2 + t/4"
T = np.linspace(0, 1, N)
REFERENCE = (np.sin(np.pi * T) ** 2 + T / 4)[:, None]
MASS = {"continuous": True, "dt": DT, "num": [1], "den": ["m", 4, 0]}
PID = {"kp": 800, "ki": 2000, "kd": 40, "tf": 0.004}
TRACKING = {"reference": MOVE, "iterations": 12, "history": True}

#: (law, how a controller injects, the filter, the map, skip, limit). Each is compiled, so few.
CASES = {
    "taps, feedforward": ("taps", "input", {"cutoff": 0.3}, "input", 0, None),
    "taps, serial": ("taps", "reference", {"cutoff": 0.3, "on": "memory"}, "error", 2, 0.8),
    "gradient": ("gradient", None, {"taps": {-1: 0.2, 0: 0.6, 1: 0.2}}, "input", 3, None),
    "optimal": ("optimal", "input", None, "error", 0, None),
    "optimal, filtered": ("optimal", None, {"cutoff": 0.4}, "input", 1, 0.7),
    "inverse": ("inverse", "input", {"cutoff": 0.3}, "error", 0, None),
    "inverse, forgetting": ("inverse", None, {"taps": {0: 0.97}, "on": "memory"}, "input", 0, None),
}


def random_case(name, seed):
    """A sweep over some gains, their dense loops, e0, and F as a function of z."""
    law, inject, q, which, skip, limit = CASES[name]
    rng, gains = np.random.default_rng(seed), [0.3, 0.9, 1.6]
    poles, zeros = stable_roots(rng, 3, 0.8), 1.4 * stable_roots(rng, 2)
    models = [(np.append(0, np.poly(zeros)) * 0.2, np.poly(poles * k)) for k in (1, 0.93)]
    c = np.array([0.12, -0.1]) * np.sign(models[0][0].sum()), np.array([1, -1.0])
    r, s = 0.05, 0.02 if q else 0
    options = {"taps": {"lead": 1}, "optimal": {"change_weight": r, "input_weight": s}}
    sweep = {
        "axes": {"g": gains},
        "plant": dict(zip(("num", "den"), models[0], strict=True)),
        "learning": {"law": law, "gain": "g", **options.get(law, {})},
        "trial": {"samples": N, "map": which, "skip": skip},
        "tracking": TRACKING | {"noise": 0.01} | ({"limit": limit} if limit else {}),
    }
    sweep |= {"filter": q} if q else {}
    sweep |= {"model": dict(zip(("num", "den"), models[1], strict=True))} if law != "taps" else {}
    sweep |= {"controller": {"num": c[0], "den": c[1], "inject": inject}} if inject else {}

    controller = machine.response(c, LONGER) if inject else None
    (p, sensitivity), (m, _) = (
        machine.closed(machine.response(one, LONGER), controller, inject, LONGER) for one in models
    )
    p, m, eye = machine.shifted(p, 1, N, LONGER), machine.shifted(m, 1, N, LONGER), np.eye(N)
    if inject:
        through = c[0] if inject == "reference" else c[1]
        models = [
            (np.convolve(num, through), np.convolve(den, c[1]) + np.convolve(num, c[0]))
            for num, den in models
        ]
    learning, factor = {
        "taps": lambda: (np.eye(N, k=1), eye),
        "gradient": lambda: (m.T, eye),
        "optimal": lambda: machine.optimal(m, r, s),
        "inverse": lambda: (machine.inverse(*models[1], 1, N), eye),
    }[law]()
    smooth = (
        eye
        if not q
        else naive.band(q["taps"], N)
        if "taps" in q
        else naive.butterworth(q["cutoff"], 2, N)
    )
    outer, memory = (eye, smooth) if q and "on" in q else (smooth, eye)
    loops = [machine.Loop(p, g * learning, outer @ factor, memory, skip) for g in gains]

    def in_z(z, gain):
        plant, model = (z * np.polyval(num, z) / np.polyval(den, z) for num, den in models)
        law_z, kept, square = {"taps": z, "gradient": model.conj()}.get(law), 1, abs(model) ** 2
        if law == "optimal":
            law_z, kept = model.conj() / (square + r), (square + r) / (square + r + s)
        elif law == "inverse":
            roots = np.roots(np.trim_zeros(models[1][0], "f"))
            left = roots[(abs(roots) > 1 + 1e-7) | ((roots.real < 0) & (abs(roots) > 0.9))]
            law_z = abs(np.prod((np.expand_dims(z, -1) - left) / (1 - left), -1)) ** 2 / model
        q_z = sum(tap * z**k for k, tap in q["taps"].items()) if q and "taps" in q else 1
        if q and "cutoff" in q:
            q_z = (
                abs(np.divide(*(np.polyval(one, z) for one in scipy.signal.butter(2, q["cutoff"]))))
                ** 2
            )
        kept, memory_z = (kept, q_z) if q and "on" in q else (kept * q_z, 1)
        return kept * (memory_z - gain * plant * law_z)

    is_stable = abs(np.roots(models[0][1])).max() < 1 and abs(np.roots(models[1][1])).max() < 1
    return sweep, loops, machine.first_error(sensitivity, REFERENCE, 1, LONGER), in_z, is_stable


def assert_tracks(found, expected):
    for name, value in expected.items():
        assert_allclose(found[name], value, 1e-8, 1e-13, err_msg=name)


@pytest.mark.parametrize("name", CASES)
def test_random_machines_in_every_analysis(name, backend):
    *_, which, _, limit = CASES[name]
    tables, checked = {"zdomain": {}, "eigen": {}, "simulate": {"iterations": 8}}, 0
    radii_compared = 0
    for seed in range(6 if backend == "cpu" else 2):
        sweep, loops, e0, in_z, is_stable = random_case(name, seed)
        if not is_stable:
            continue
        maps, checked = ilcsweep.run(sweep | tables, backend=backend), checked + 1
        assert backend in maps.attrs["ran_on"]["tracking"]
        for k, loop in enumerate(loops):
            found, f = maps.isel(g=k), loop.f(which)
            assert not found.status & ~(8 | 32)
            assert_tracks(found, loop.track(e0, 12, limit or np.inf))
            assert_allclose(found.sigma, naive.sigma(f), 1e-8)
            assert_allclose(found.log_final, naive.history(f, np.ones(len(f)), 8)[-1], 0, 1e-7)
            radii = [abs(np.linalg.eigvals(f + dust)).max() for dust in (0, 1e-14)]
            if abs(np.triu(f, 1)).max() < 1e-12:
                radii = [abs(np.diag(f)).max()]
            elif np.ptp(radii) > 1e-8 and not radii_compared and not found.status & 8:
                radii = [naive.precise_radius(f)]  # which is too slow for every point
            if np.ptp(radii) < 1e-8 and not found.status & 8:  # LAPACK itself is often far off
                assert_allclose(found.rho, radii[0], 1e-6)
                radii_compared += 1
            z = np.exp(1j * np.pi * (np.arange(40_000) + 0.5) / 40_000)
            in_f = in_z(z, float(found.g))
            at_ends = abs(in_z(np.exp([1e-9j, np.pi * 1j]), float(found.g)))
            assert_allclose(found.z_peak[-1], max(abs(in_f).max(), *at_ends), 1e-6)
            expected = loop.noise_gain(12) if abs(in_f).max() <= 1 else np.inf
            assert_allclose(found.noise_gain, expected, 0.1)
            assert found.error_expected == np.hypot(found.error_final, 0.01 * found.noise_gain)
    assert checked


def mass_under_pid(m, n=LONGER):
    g, c = machine.sampled([1], [m, 4, 0], DT), machine.pid(*PID.values(), DT)
    return machine.closed(machine.response(g, n), machine.response(c, n), "input", n)


@pytest.mark.parametrize(
    ("law", "axis"),
    [
        ({"law": "gradient", "gain": "x"}, np.geomspace(1e4, 3e6, 50)),
        ({"law": "optimal", "change_weight": "x"}, np.geomspace(1e-12, 1e-5, 50)),
        (
            {"law": "optimal", "change_weight": "x", "input_weight": 1e-9},
            np.geomspace(1e-11, 1e-5, 50),
        ),
    ],
)
@pytest.mark.parametrize("which", ["error", "input"])
def test_sigma_of_a_law_on_a_fine_grid(law, axis, which, monkeypatch):
    """Many of these are 1 to all digits. The O(N) recursion must prove nearly all, but where s is
    far above r: Q then cancels, its rounding leaves no proof, and Lanczos takes over."""
    monkeypatch.setattr(lanczos, "_USUAL_STEPS", 1e4)  # or so short a trial would go to it
    monkeypatch.setattr(solvers.ByDoubling, "MOST_STATES", -1)
    slow, fall_back = [], lanczos.sigma
    monkeypatch.setattr(
        lanczos, "sigma", lambda loops, *more: slow.append(len(loops)) or fall_back(loops, *more)
    )
    masses, m = np.linspace(0.4, 3, 40), machine.shifted(mass_under_pid(1)[0], 1, N, LONGER)
    sweep = {"axes": {"x": axis, "m": masses}, "plant": MASS, "controller": PID, "learning": law}
    sweep |= {"model": {"at": {"m": 1}}, "trial": {"samples": N, "map": which}}
    maps = ilcsweep.run(sweep | {"eigen": {"radius": False}})
    plants = np.array([machine.shifted(mass_under_pid(one)[0], 1, N, LONGER) for one in masses])
    for k, x in enumerate(axis):
        learning, q = (
            (x * m.T, np.eye(N))
            if "gain" in law
            else machine.optimal(m, x, law.get("input_weight", 0))
        )
        f = q @ (np.eye(N) - (plants @ learning if which == "error" else learning @ plants))
        expected = np.linalg.svd(f, compute_uv=False)[:, 0] ** 2
        assert_allclose(maps.sigma[k], expected, 1e-8)
        clear = abs(expected - 1 - 1e-12) > 5e-13
        assert ((maps.sigma[k] <= 1 + 1e-12) == (expected <= 1 + 1e-12))[clear].all()
    assert not maps.status.any()
    cancelling = np.count_nonzero(axis < law.get("input_weight", 0) / 10) * len(masses)
    assert sum(slow) < 0.01 * maps.sigma.size + cancelling


@pytest.mark.slow
def test_the_recursion_takes_the_points_where_lanczos_is_slow(monkeypatch):
    monkeypatch.setattr(lanczos, "usual_steps", lambda loops: 0)  # Lanczos goes first
    monkeypatch.setattr(solvers.ByDoubling, "MOST_STATES", -1)
    handed, bracket = [], riccati.bracket
    monkeypatch.setattr(
        riccati,
        "bracket",
        lambda loops, *more: handed.append(len(loops)) or bracket(loops, *more),
    )
    weights, masses = np.geomspace(1e-9, 1e-4, 50), np.linspace(0.4, 3, 40)
    sweep = {"axes": {"r": weights, "m": masses}, "plant": MASS, "controller": PID}
    sweep |= {"learning": {"law": "optimal", "change_weight": "r"}, "model": {"at": {"m": 1}}}
    sweep |= {"trial": {"samples": N, "map": "input"}}
    maps = ilcsweep.run(sweep | {"eigen": {"radius": False}})
    dense = ilcsweep.run(sweep | {"eigen": {"radius": False, "method": "dense"}})
    assert 0 < sum(handed) < maps.sigma.size
    assert_allclose(maps.sigma, dense.sigma, 1e-8)


STAGE = {
    "plant": MASS | {"den": [1.3, 4, 0]},
    "controller": PID,
    "learning": {"gain": 300, "lead": 3},
    "filter": {"cutoff": 0.15},
    "trial": {"samples": N, "map": "input"},
    "zdomain": {},
    "eigen": {"radius": False},
    "tracking": TRACKING | {"noise": 1e-4},
}


def assert_same_loop(changed, original=STAGE, rtol=1e-7):
    one, other = ilcsweep.run(original | changed), ilcsweep.run(original)
    assert not one.status.any()
    for name in other.data_vars:
        assert_allclose(one[name].squeeze(), other[name].squeeze(), rtol, err_msg=name)


def test_every_form_of_controller_is_the_same():
    in_s = np.polyadd(np.polymul([800, 2000], [0.004, 1]), [40, 0, 0]), [0.004, 1, 0]
    in_z = machine.pid(*PID.values(), DT)
    for controller in (
        {"num": in_s[0], "den": in_s[1], "continuous": True},
        {"num": in_z[0], "den": in_z[1]},
        {"system": control.tf(*in_s) / 2, "gain": 2},
        control.ss(control.tf(*in_s)),
        scipy.signal.dlti(*in_z, dt=DT),
    ):
        assert_same_loop({"controller": controller})
    assert_same_loop({"filter": {"cutoff_hz": 15}})
    with pytest.raises(
        ilcsweep.SweepError, match=r"controller\.dt is 0\.1, but plant\.dt is 0\.005"
    ):
        ilcsweep.run(STAGE | {"controller": scipy.signal.dlti(*in_z, dt=0.1)})


def test_a_gain_of_zero_takes_its_pole_away():
    swept = {"axes": {"ki": [0]}, "controller": PID | {"ki": "ki"}}
    assert_same_loop(swept, STAGE | {"controller": PID | {"ki": 0}})


@pytest.mark.parametrize("inject", ["input", "reference"])
@pytest.mark.parametrize(
    "law", [{"lead": 1}, {"law": "gradient"}, {"law": "optimal", "change_weight": 0.1}]
)
def test_a_measured_plant_and_model_under_feedback(inject, law):
    model = {"num": [0.3, 0.1], "den": [1, -0.9, 0.3]}
    h = naive.impulse(*model.values(), 130)
    loop = STAGE | {"plant": model, "learning": law | {"gain": 0.5}}
    loop["controller"] = {"num": [0.3, -0.1], "den": [1, -1], "inject": inject}
    assert_same_loop({"plant": {"impulse_response": h}}, loop)


def test_a_frequency_response_under_feedback():
    theta = np.linspace(0, np.pi, 50)
    data = np.c_[theta, np.real(g := 0.5 / (np.exp(1j * theta) - 0.4)), g.imag]
    plant = {"frequency_response": data, "format": "real-imag", "frequency_unit": "rad/s", "dt": 1}
    rest = {
        "controller": {"kp": 0.2, "ki": 0.1},
        "zdomain": {"exact": False, "theta": 50, "response": True},
    }
    with pytest.warns(
        ilcsweep.SweepWarning, match="stability of the feedback loop cannot be checked"
    ):
        found = ilcsweep.run({"plant": plant | {"shift": 1}, **rest})
    model = {"num": [0.5], "den": [1, -0.4], "dt": 1, "continuous": False}
    assert_allclose(found.z_response, ilcsweep.run({"plant": model, **rest}).z_response, 1e-10)


@pytest.mark.parametrize("measured", [False, True])
def test_unstable_feedback_is_flagged_and_passes_nothing(measured):
    gains, num, den = np.linspace(0.05, 6, 60), [0.3, 0.1], [1, -0.9, 0.3, 0]
    plant = (
        {"impulse_response": naive.impulse(num, den, 130)} if measured else {"num": num, "den": den}
    )
    changed = {"axes": {"k": gains}, "plant": plant, "controller": {"kp": "k"}, "eigen": {}}
    maps = ilcsweep.run(
        STAGE | changed | {"learning": {"gain": 0.01}, "simulate": {"iterations": 3}}
    )
    unstable = np.array(
        [abs(np.roots(np.polyadd(den, k * np.array(num)))).max() >= 1 for k in gains]
    )
    assert 10 < unstable.sum() < 50
    assert ((maps.status == 64) == unstable).all()
    failed = maps.isel(k=unstable)
    for name in ("z_peak", "sigma", "noise_gain", "error_expected", "log_max"):
        assert np.isinf(failed[name]).all()
    for name in ("z_monotonic", "gcls", "gain_margin", "region", "settled_at"):
        assert not failed[name].any()


@pytest.mark.parametrize("has_controller", [False, True])
def test_dead_time_of_any_fraction_of_a_sample(has_controller):
    """Against the same plant sampled ten times as fast, where each is a whole number."""
    tenths, fine = [0, 3, 10, 27], machine.sampled([2, 30], [1, 20], 0.001)
    sweep = {"axes": {"k": tenths[has_controller:]}, "trial": {"samples": N}, "tracking": TRACKING}
    sweep["plant"] = {
        "continuous": True,
        "dt": 0.01,
        "num": [2, 30],
        "den": [1, 20],
        "delay": "k/1000",
    }
    sweep |= {"learning": {"gain": 0.2}, "eigen": {"radius": False}, "zdomain": {}}
    maps = ilcsweep.run(sweep | ({"controller": {"kp": 0.1}} if has_controller else {}))
    for k in maps.k.values.astype(int):
        pulse = np.roll(np.arange(10 * LONGER) < 10, k)
        h, d = scipy.signal.lfilter(*fine, pulse)[::10], -(-k // 10)
        p, s = machine.closed(h, [0.1] if has_controller else None, "input", LONGER)
        loop = machine.Loop(
            machine.shifted(p, d, N, LONGER), 0.2 * np.eye(N), np.eye(N), np.eye(N), 0
        )
        assert_tracks(maps.sel(k=k), loop.track(machine.first_error(s, REFERENCE, d, LONGER), 12))
        assert_allclose(maps.sigma.sel(k=k), naive.sigma(loop.f("error")), 1e-8)
        assert_allclose(maps.z_peak.sel(k=k), abs(1 - 0.2 * np.fft.fft(p[d:, 0], 4096)).max(), 1e-4)


def test_a_long_dead_time_in_the_loop():
    plant = {"num": [0.2], "den": [1, -0.8], "delay": 250}
    sweep = STAGE | {"plant": plant, "controller": {"kp": 0.3}, "learning": {"gain": 0.5}}
    h = np.append(np.zeros(250), naive.impulse([0.2], [1, -0.8], 400))
    assert_same_loop({"plant": {"impulse_response": h}}, sweep | {"trial": {"samples": 300}})


@pytest.mark.parametrize("law", [{"law": "gradient"}, {"law": "optimal", "change_weight": 0.2}])
@pytest.mark.parametrize("measured", [False, True])
def test_a_complex_loop(law, measured):
    h, believed = (
        np.append(0, 0.4 * (0.6 * np.exp(1j * turn)) ** np.arange(99)) for turn in (0.5, 0.4)
    )
    model = (
        {"impulse_response": believed} if measured else {"poles": ["0.6*exp(0.4j)"], "gain": 0.4}
    )
    sweep = {"plant": {"poles": ["0.6*exp(0.5j)"], "gain": 0.4}, "model": model, "learning": law}
    sweep |= {
        "trial": {"samples": N},
        "eigen": {},
        "zdomain": {},
        "tracking": TRACKING | {"limit": 1.1},
    }
    maps, m = ilcsweep.run(sweep), machine.toeplitz(believed[1:], N)
    learning = m.conj().T if law["law"] == "gradient" else machine.optimal(m, 0.2, 0)[0]
    loop = machine.Loop(machine.toeplitz(h[1:], N), learning, np.eye(N), np.eye(N), 0)
    assert_tracks(
        maps, loop.track(machine.first_error(np.eye(LONGER), REFERENCE, 1, LONGER), 12, 1.1)
    )
    assert_allclose(maps.sigma, naive.sigma(loop.f("error")), 1e-8)
    p, m = (np.fft.fft(one[1:], 1 << 16) for one in (h, believed))
    in_z = m.conj() if law["law"] == "gradient" else m.conj() / (abs(m) ** 2 + 0.2)
    assert_allclose(maps.z_peak, abs(1 - p * in_z).max(), 1e-7)


def test_the_move_the_limit_and_the_noise_may_be_axes():
    axes = {"size": [1, 2], "most": [50, 1e3], "rms": [0, 1e-3]}
    tracking = TRACKING | {"reference": f"size*({MOVE})", "limit": "most", "noise": "rms"}
    whole = ilcsweep.run(STAGE | {"axes": axes, "tracking": tracking})
    one = ilcsweep.run(
        STAGE
        | {"tracking": tracking | {"reference": 2 * REFERENCE[:, 0], "limit": 50, "noise": 1e-3}}
    )
    for name in ("error_final", "input_peak", "error_expected"):
        assert_allclose(whole[name].sel(size=2, most=50, rms=1e-3), one[name], 1e-12)
    assert one.input_peak == 50 and (whole.error_expected == whole.error_final).sel(rms=0).all()


def test_overflow_gives_inf(backend):
    sweep = {"axes": {"g": [1, 1e3, 1e40]}, "plant": {"num": [1, 0], "den": [1, -0.5]}}
    sweep |= {"learning": {"gain": "g"}, "trial": {"samples": N}, "tracking": {"reference": "t"}}
    maps = ilcsweep.run(sweep, backend=backend)
    for name in ("error_final", "error_max", "input_peak"):
        assert np.isinf(maps[name]).values.tolist() == [False, True, True]
    assert (maps.settled_at > 0).values.tolist() == [True, False, False]


def test_points_with_no_law_are_flagged_and_the_run_goes_on():
    sweep = {
        "axes": {"x": [-1, 0, 1]},
        "trial": {"samples": N},
        "tracking": TRACKING,
        "zdomain": {},
    }
    sweep |= {"plant": {"num": [0.5], "den": [1, -0.5]}, "eigen": {}}
    optimal = ilcsweep.run(sweep | {"learning": {"law": "optimal", "change_weight": "x"}})
    inverse = ilcsweep.run(
        sweep | {"learning": {"law": "inverse"}, "model": {"num": ["x"], "den": [1, 0]}}
    )
    assert (optimal.status & 1).values.tolist() == [1, 1, 0]
    assert (inverse.status & 1).values.tolist() == [0, 1, 0]
    assert np.isnan(optimal.error_final[:2]).all() and optimal.error_final[2] < 0.1


def test_a_long_trial_of_the_optimal_law(monkeypatch):
    """The provers and Lanczos iteration share no method."""
    sweep = STAGE | {"learning": {"law": "optimal", "change_weight": 1e-7, "input_weight": 1e-8}}
    sweep["trial"] = {"samples": 20_000, "map": "input"}
    with monkeypatch.context() as patch:
        patch.setattr(lanczos, "sigma", None)
        proven = ilcsweep.run(sweep)
    monkeypatch.setattr(routes, "cheapest_first", lambda work: [solvers.ByLanczos])
    assert_allclose(ilcsweep.run(sweep).sigma, proven.sigma, 1e-8)


MISTAKES = [
    (
        {"tracking": {"reference": np.ones(5)}},
        r"tracking\.reference has 5 samples, but trial\.samples",
    ),
    ({"tracking": {"reference": "1/t"}}, r"tracking\.reference is not finite"),
    ({"tracking": {"reference": "x"}}, r'tracking\.reference uses "x"'),
    ({"tracking": {}}, "tracking must have either reference or error"),
    ({"tracking": TRACKING | {"limit": 0}}, r"tracking\.limit is 0, but must be above 0"),
    (
        {"learning": {"law": "gradient"}, "model": {"poles": [0.5], "continuous": False, "dt": 1}},
        r"model\.dt is 1\.0, but plant\.dt is 0\.005",
    ),
    ({"axes": {"t": [1]}}, r"axes\.t takes the name"),
    ({"controller": {"kp": 1, "kd": 1, "tf": -1}}, r"kd needs a filter, but controller\.tf is -1"),
    ({"controller": {"kp": 1, "num": [1]}}, "controller has num, which does not go with kp"),
    (
        {"plant": {"num": [1, 0], "den": [1, 0.5]}, "controller": {"kp": 1}},
        r"algebraic loop.*plant\.delay",
    ),
    ({"plant": {"num": [1], "den": [1, 0.5]}}, r"controller is in s.*plant\.dt"),
    ({"trial": {"samples": 9, "skip": 9}}, r"trial\.skip is 9, but must be below trial\.samples"),
    ({"plant": STAGE["plant"] | {"delay": -1}}, r"plant\.delay is -1"),
    (
        {"plant": {"num": [1], "den": [1, 0], "delay": 0.5}},
        r"plant\.delay is 0\.5, but must be a whole",
    ),
    ({"filter": {"cutoff_hz": 101}}, r"filter\.cutoff_hz"),
    ({"learning": {"law": "optimal", "change_weight": 0}}, r"learning\.change_weight is 0"),
    ({"learning": {"law": "optimal"}}, r"Add learning\.change_weight"),
    ({"learning": {"law": "inverse", "taps": {0: 1}}}, r'has taps, which goes with law = "taps"'),
    (
        {"learning": {"law": "inverse"}, "model": {"at": {"q": 1}}},
        r'model\.at has "q", which is not an axis',
    ),
    ({"learning": {"law": "inverse"}, "model": {"num": [0], "den": [1, 1]}}, "cannot be inverted"),
    (
        {"learning": {"law": "inverse"}, "model": {"impulse_response": [0, 1, 0]}},
        "cannot be inverted",
    ),
]


@pytest.mark.parametrize(("change", "message"), MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_names_its_key_and_nothing_is_written(change, message, tmp_path):
    with pytest.raises(ilcsweep.SweepError, match=message):
        ilcsweep.run(STAGE | change, tmp_path / "map.zarr")
    assert not (tmp_path / "map.zarr").exists()


def test_new_names_are_free_in_a_sweep_that_does_not_track():
    sweep = {"axes": {"t": span(0, 1, 2), "error_final": [1]}, "zdomain": {}}
    assert ilcsweep.run(sweep | {"plant": {"num": ["t"], "den": ["error_final"]}}).z_peak[0] == 1


def test_every_new_key_tells_one_sweep_from_another():
    changes = [
        {},
        {"controller": PID | {"inject": "reference"}},
        {"controller": PID | {"ki": 1}},
        {"controller": PID | {"gain": 2}},
        {"plant": STAGE["plant"] | {"delay": 0.001}},
        {"filter": {"cutoff": 0.15, "on": "memory"}},
        {"filter": {"cutoff": 0.15, "ends": "filtfilt"}},
        {"trial": {"samples": N}},
        {"trial": {"samples": N, "skip": 1}},
        {"tracking": TRACKING},
        {"tracking": TRACKING | {"reference": "t"}},
        {"tracking": TRACKING | {"limit": 1}},
        {"learning": {"law": "gradient"}},
        {"learning": {"law": "gradient"}, "model": {"num": [1], "den": [1, 4, 0]}},
        {"learning": {"law": "inverse"}},
        {"learning": {"law": "inverse", "ringing_limit": 0.5}},
    ]
    assert len({str(fingerprint(load(STAGE | change))) for change in changes}) == len(changes)


def test_the_figure_that_iterativelearningcontrol2_jl_publishes():
    """Its tests give this norm of the last error, for a double mass under PID and this move."""
    den, time = [0.03, 1.6, 25.06, 307, 1255, 2020, 1000], np.arange(472) * 0.02
    move = np.sign(np.sin(time)) * ((abs(np.sin(time)) + 0.01) ** 0.2 - 0.01**0.2)
    followed = scipy.signal.lsim(([15, 50, 1055, 2020, 1000], den), move, time, interp=False)[1]
    sweep = {
        "plant": {
            "continuous": True,
            "dt": 0.02,
            "num": [0.03, 1.54, 4, 100, 0],
            "den": den,
            "shift": 0,
        },
        "learning": {"law": "gradient", "gain": 500},
        "trial": {"samples": 472, "map": "input"},
        "tracking": {"error": move - followed, "iterations": 9},
    }
    assert_allclose(ilcsweep.run(sweep).error_final * 472**0.5, 0.9347317369952786, 1e-9)
