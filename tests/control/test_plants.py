import control
import mpmath
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import ilcsweep
import naive
from helpers import stable_roots
from ilcsweep._input.sweep import load
from ilcsweep._problem.expressions import factors
from ilcsweep._store.fingerprint import fingerprint

TAPS, N = {0: 1, 1: 0.5}, 40


def run(plant, axes=None, **tables):
    sweep = {
        "axes": axes or {},
        "plant": plant,
        "learning": {"taps": TAPS},
        "trial": {"samples": N},
    }
    analyses = {
        "zdomain": {"response": True, "theta": 9},
        "eigen": {"radius": False, "method": "dense"},
    }
    return ilcsweep.run(sweep | analyses | tables)


def assert_plant(maps, h, shift, response):
    """`h` is the whole response, and `response` is P as a function of z."""
    f = np.eye(N) - naive.shifted(h, shift, N) @ naive.band(TAPS, N)
    assert_allclose(maps.sigma, naive.sigma(f), 1e-10)
    size = naive.symbol(lambda z: z**shift * response(z), TAPS, 1)
    assert_allclose(maps.z_response[1], size(maps.theta.values), 1e-9, 1e-11)
    assert not maps.status


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_every_discrete_form_gives_the_same_loop(seed):
    rng = np.random.default_rng(seed)
    order = 1 + seed % 6
    zeros, poles = 1.5 * stable_roots(rng, rng.integers(order + 1)), stable_roots(rng, order)
    num, den = np.atleast_1d(0.4 * np.poly(zeros)), np.poly(poles)
    a, b, c, d = scipy.signal.tf2ss(num, den)
    basis = np.linalg.qr(rng.normal(size=a.shape))[0] * 2.0 ** rng.integers(-20, 20, order)
    inverse = np.linalg.inv(basis)
    delay, h = order - len(zeros), naive.impulse(num, den, 800)
    forms = [
        {"num": 3 * num, "den": [0, *3 * den]},
        {"zeros": rng.permutation(zeros), "poles": rng.permutation(poles), "gain": 0.4},
        {"a": a, "b": b[:, 0], "c": c[0], "d": d.item()},
        {"a": inverse @ a @ basis, "b": inverse @ b[:, 0], "c": c[0] @ basis, "d": d.item()},
        {"impulse_response": h},
    ]
    for plant in forms:
        for shift in ("auto", 0, delay + 2):
            maps = run(plant | {"shift": shift})
            used = delay if shift == "auto" else shift
            assert_plant(maps, h, used, lambda z: np.polyval(num, z) / np.polyval(den, z))


@pytest.mark.parametrize("zeros", [[], [-30.0], [-5 + 40j, -5 - 40j, 60]])
def test_every_continuous_form_and_library(zeros):
    poles, k, dt = [-18 + 32j, -18 - 32j, -50], 7e4 / 40 ** len(zeros), 0.01
    num, den = scipy.signal.zpk2tf(zeros, poles, k)
    a, b, c, d = scipy.signal.tf2ss(num, den)
    ad, bd, *_ = scipy.signal.cont2discrete((a, b, c, d), dt)
    h = naive.markov(ad, bd[:, 0], c[0], d.item(), 400)
    in_s = [
        {"num": num, "den": den, "continuous": True},
        {"zeros": zeros, "poles": poles, "gain": k, "continuous": True},
        {"a": a, "b": b[:, 0], "c": c[0], "d": d.item(), "continuous": True},
        *({"system": one} for one in (control.tf(num, den), control.ss(a, b, c, d))),
        *(
            {"system": scipy.signal.lti(*one)}
            for one in ((num, den), (zeros, poles, k), (a, b, c, d))
        ),
    ]
    in_z = [control.ss(ad, bd, c, d, dt), scipy.signal.dlti(ad, bd, c, d, dt=dt), h]
    for plant in [*(one | {"dt": dt} for one in in_s), *in_z]:
        assert_plant(run(plant), h, int(len(zeros) < 3), lambda z: np.polyval(h[::-1], 1 / z))


def test_slow_clustered_poles_keep_their_accuracy_in_every_factored_form():
    rates, n = [0.010, 0.009, 0.008, 0.011, 0.012, 0.013], 6
    chain = {
        "a": np.diag(1 - np.array(rates)) + 0.01 * np.eye(n, k=-1),
        "b": np.eye(n)[0],
        "c": np.eye(n)[-1] / 100,
    }
    factored = run({"poles": 1 - np.array(rates), "gain": 1e-12}, trial={"samples": 300})
    state_space = run(chain, trial={"samples": 300})
    assert_allclose(state_space.z_peak, factored.z_peak, 1e-10)
    assert_allclose(state_space.sigma, factored.sigma, 1e-10)

    def held(theta):  # by partial fractions, in high precision
        z, total = mpmath.expj(theta), 0
        for rate in map(mpmath.mpf, rates):
            residue = 1e-12 / mpmath.fprod(other - rate for other in rates if other != rate)
            total += residue / rate * (1 - mpmath.exp(-rate)) / (z - mpmath.exp(-rate))
        return float(abs(1 - z * total))

    den = np.poly(-np.array(rates))
    for plant in ({"poles": -np.array(rates), "gain": 1e-12}, {"num": [1e-12], "den": den}):
        maps = run(plant | {"continuous": True, "dt": 1}, zdomain={"response": True, "theta": 600})
        with mpmath.workprec(200):
            assert_allclose(maps.z_response[0, :8], list(map(held, maps.theta.values[:8])), 1e-9)
        assert not maps.status


def test_axes_may_stand_in_any_coefficient():
    axes = {"x": [0, 0.3], "T": [0.01, 0.02], "s": [0, 1, 3], "k": [1, 2], "order": [1, 3]}
    plant = {"num": ["x", 40], "den": [1, "40 + x"], "continuous": True, "dt": "T", "shift": "s"}
    tables = {
        "learning": {"taps": TAPS, "lead": "k - s"},
        "filter": {"cutoff": "x + 0.2", "order": "order"},
    }
    whole = run(plant, axes, **tables)
    for at in np.random.default_rng(0).integers(0, 2, (5, 5)) * [1, 1, 2, 1, 1]:
        point = {name: [values[i]] for (name, values), i in zip(axes.items(), at, strict=True)}
        one = run(plant, point, **tables).squeeze(list(axes))
        assert_allclose(whole.sigma[tuple(at)], one.sigma, 1e-12)
        assert_allclose(whole.z_peak[tuple(at)][: one.sizes["p"]], one.z_peak, 1e-11)


def test_the_delay_is_that_of_each_point_and_small_coefficients_count():
    maps = run({"num": ["b", 0.5], "den": [1, -0.5, 0]}, {"b": [0, 1e-11, 0.2]})
    for k, (b, delay) in enumerate([(0, 2), (1e-11, 1), (0.2, 1)]):
        h = naive.impulse([b, 0.5], [1, -0.5, 0], 200)
        assert_plant(maps.isel(b=k), h, delay, lambda z, h=h: np.polyval(h[::-1], 1 / z))
    tiny = run({"num": [2e-16, 1e-16], "den": [1, -0.5], "gain": 1e15})
    assert_allclose(tiny.sigma, run({"num": [0.2, 0.1], "den": [1, -0.5]}).sigma, 1e-12)


IN_S = {"continuous": True, "dt": 0.001}


@pytest.mark.parametrize(
    ("dusty", "clean"),
    [
        ({"num": [2.2e-16, 0.4, 0.1]}, {"num": [0.4, 0.1]}),
        ({"num": [1e-30, -4e-16, 3e-7], "gain": 1e6}, {"num": [0.3]}),
        ({"num": [2.2e-16, 0, 1], "gain": 1e5, **IN_S}, {"num": [1e5], **IN_S}),
        ({"zeros": [-2e15], "poles": [0.5], "gain": 2e-16}, {"poles": [0.5], "gain": 0.4}),
        ({"a": [[0.5]], "b": [1], "c": [0.4], "d": 1e-16}, {"poles": [0.5], "gain": 0.4}),
        ({"impulse_response": [0, 3e-17, 0.5, 0.2, 0]}, {"impulse_response": [0.5, 0.2, 0]}),
    ],
)
def test_rounding_does_not_set_the_delay(dusty, clean):
    den = {"den": [1, -0.5, 0.1]} if "num" in dusty else {}
    with pytest.warns(ilcsweep.SweepWarning, match="only a rounding error"):
        found = run(dusty | den)
    expected = run(clean | den)
    assert_allclose(found.sigma, expected.sigma, 1e-8)
    assert_allclose(found.z_peak, expected.z_peak, 1e-6)


def test_a_high_order_polynomial_runs_as_a_convolution():
    den = [1, *[0] * 24, -0.5]
    maps = run({"num": [0.4, 0], "den": den}, eigen={"radius": False})
    assert_allclose(
        maps.sigma, naive.sigma(naive.matrix(naive.impulse([0.4, 0], den, 70)[24:], TAPS, N)), 1e-8
    )


def test_a_static_plant_and_a_complex_gain():
    maps = run(
        {"num": [1], "den": [2], "gain": "exp(1j*phi)"}, {"phi": [0.3]}, simulate={}
    ).squeeze()
    f = naive.matrix([0.5 * np.exp(0.3j)], TAPS, N)
    assert_allclose(maps.sigma, naive.sigma(f))
    assert_allclose(maps.log_final, naive.history(f, np.ones(N), 200)[-1])
    assert maps.theta[0] == -np.pi


@pytest.mark.parametrize(
    "plant",
    [
        {"num": [1, 0], "den": [1, "0.1/B"]},
        {"num": [1, 0], "den": ["B", 0.1]},
        {"poles": ["0.1/B"]},
        {"a": [["0.1/B"]], "b": [1], "c": [1]},
        {"num": [1], "den": [1, "1/B"], "continuous": True, "dt": 0.1},
        {"num": [1, 0], "den": [1, 0.1], "gain": "log(B)"},
    ],
)
def test_a_point_with_no_finite_coefficients_is_marked(plant, backend):
    sweep = {"plant": plant, "trial": {"samples": 10}, "zdomain": {}, "eigen": {}, "simulate": {}}
    maps = ilcsweep.run(sweep | {"axes": {"B": [0.5, 0, 2]}}, backend=backend)
    assert maps.status.values.tolist() == [0, 1, 0]
    sound = ilcsweep.run(sweep | {"axes": {"B": [0.5, 2]}}, backend=backend)
    for name in set(maps.data_vars) - {"status", "verdict_doubt"}:
        assert (maps[name][1].isnull() | (maps[name][1] == -1)).all()
        assert_allclose(maps[name][::2], sound[name], 1e-8)


def test_systems_that_do_not_fit_are_refused():
    with pytest.raises(ilcsweep.SweepError, match="2 inputs and 1 output"):
        run(control.ss([[0.5]], [[1, 1]], [[1]], [[0, 0]], 1))
    with pytest.raises(ilcsweep.SweepError, match=r"plant\.dt"):
        run(control.tf([1], [1, 1]))


def test_a_discrete_system_keeps_its_own_timing():
    expected = run({"num": [0.4], "den": [1, -0.5]}).sigma
    for system in (control.tf([0.4], [1, -0.5], 0.01), scipy.signal.dlti([0.4], [1, -0.5])):
        assert run({"system": system, "dt": 0.01}).sigma == expected
        assert run({"system": system, "dt": 0.01, "continuous": False}).sigma == expected
        with pytest.raises(ilcsweep.SweepError, match=r"is in z, but plant\.continuous is true"):
            run({"system": system, "dt": 0.01, "continuous": True})
    system = control.tf([0.4], [1, -0.5], 0.01)
    for one in (system, control.frd(system, [1.0, 10, 100])):
        with pytest.raises(ilcsweep.SweepError, match=r"is 0\.02, but .* sampled every 0\.01"):
            run({"system": one, "dt": 0.02})


@pytest.mark.parametrize(
    ("plant", "taps"),
    [
        ({"num": ["A", "-0.2 * A * (1 + B)"], "den": [1, "-B"]}, {0: 1, 1: 0.3}),
        ({"num": ["A**3 / 4", 0], "den": ["A**2", "-A * A * B"]}, {0: 1, 1: 0.3}),
        ({"a": [["B"]], "b": ["A"], "c": ["2 * A"], "d": "A * A - A**2 / 3"}, {0: 1}),
        ({"num": [1, 0], "den": [1, "-B"]}, {-1: "A * B", 0: "A", 2: "(A + A * B) / 5"}),
    ],
)
def test_a_common_factor_is_a_gain_axis(plant, taps, monkeypatch):
    sweep = {"axes": {"A": [-0.3, 0.2, 0.9], "B": [-0.5, 0.4]}, "plant": plant}
    sweep |= {"learning": {"taps": taps}, "trial": {"samples": 9}, "zdomain": {}, "eigen": {}}
    found, maps = load(sweep), ilcsweep.run(sweep)
    assert found.sharing.unit_loop_names == {"B"}
    monkeypatch.setattr(factors, "whole_powers", lambda powers: {})
    assert load(sweep).sharing.unit_loop_names == {"A", "B"}
    assert fingerprint(load(sweep)) == fingerprint(found)
    for name, values in ilcsweep.run(sweep).items():
        assert_allclose(maps[name], values, 1e-7, 1e-10, err_msg=name)


@pytest.mark.parametrize("num", [["A", 1], ["A", "A * A"], ["sqrt(A * A)", 0], ["(A * A)**0.5"]])
def test_what_is_no_common_factor_stays_a_shape(num):
    sweep = {"axes": {"A": [-1, 2]}, "plant": {"num": num, "den": [1, 0.5]}, "zdomain": {}}
    assert load(sweep).sharing.unit_loop_names == {"A"}
