"""Any model as the law or the filter, and blocks in series, against their values on the circle."""

import control
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from pytest import approx

import ilcsweep
import machine
import naive
from helpers import span, stable_roots

pytestmark = pytest.mark.filterwarnings("ignore:this setting is not monotonic")

N, DT = 30, 0.01
PLANT = {"continuous": False, "dt": DT, "num": [0.4, 0.1], "den": [1, -0.5]}
P = machine.toeplitz(machine.response((PLANT["num"], PLANT["den"]), N), N)
BASE = {"plant": PLANT, "trial": {"samples": N, "map": "input"}, "zdomain": {}}


def ratio(num, den):
    return lambda z: np.polyval(num, z) / np.polyval(den, z)


def tustin(num, den):
    return ratio(*machine.sampled(num, den, DT, "bilinear"))


def of_roots(zeros, poles):
    return {"zeros": zeros, "poles": poles}, ratio(np.poly(zeros), np.poly(poles))


def assert_is_the_loop(maps, learning, q, passes=1):
    """`learning` and `q` are functions of z."""
    t = machine.two_sided(q, N)
    f = (t.conj().T @ t if passes == 2 else t) @ (np.eye(N) - machine.two_sided(learning, N) @ P)
    assert maps.sigma.item() == approx(naive.sigma(f), 1e-8)

    def size(theta):
        z = np.exp(1j * theta)
        return abs(q(z)) ** passes * abs(1 - learning(z) * ratio(PLANT["num"], PLANT["den"])(z))

    assert maps.z_peak.item() == approx(naive.supremum(size), 1e-8)


MODELS = {
    "improper": ({"num": [1, -0.5, 0.1], "den": [2, 0.3]}, ratio([1, -0.5, 0.1], [2, 0.3])),
    "both ways": of_roots([0.3, -2], [0.5, 1.1 + 0.6j, 1.1 - 0.6j]),
    "more zeros": of_roots([0.3, -0.2, 0.6], [-1.7]),
    "complex": of_roots([0.3j], [0.5, 1.4j]),
    "in s": ({"continuous": True, "num": [3, 90], "den": [1, 200]}, tustin([3, 90], [1, 200])),
    "state space": ({"a": [[2]], "b": [1], "c": [-1], "d": 0.5}, lambda z: 0.5 - 1 / (z - 2)),
    "series": (
        {"series": [{"gain": 0.5, "zeros": [0.2]}, {"num": [1], "den": [1, -3]}, {"gain": 2}]},
        ratio([1, -0.2], [1, -3]),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_as_the_law_and_as_the_filter(name):
    table, h = MODELS[name]
    sweep = BASE | {"axes": {"d": [-3, 0, 2]}, "eigen": {"radius": False}}
    maps = ilcsweep.run(sweep | {"learning": table | {"law": "transfer", "gain": 0.7, "lead": "d"}})
    assert maps.sizes["p"] == 1
    for d in (-3, 0, 2):
        assert_is_the_loop(maps.sel(d=d), lambda z, d=d: 0.7 * z**d * h(z), lambda z: z / z)
    for passes in (1, 2):
        q = table | {"zero_phase": passes == 2}
        maps = ilcsweep.run(BASE | {"filter": q, "eigen": {"radius": False}})
        assert_is_the_loop(maps, lambda z: z / z, h, passes)


def test_a_pole_may_cross_the_circle_along_an_axis(backend):
    poles = np.r_[np.linspace(-3, -1.05, 150), np.linspace(-0.95, 0.95, 150)]
    law = {"law": "transfer", "gain": "g", "lead": 1, "num": [1, 0.2], "den": [1, "-a"]}
    sweep = BASE | {"axes": {"a": poles, "g": span(0.1, 1, 7)}, "eigen": {"radius": False}}
    maps = ilcsweep.run(sweep | {"learning": law}, backend=backend)
    for k, pole in enumerate(poles):
        through = machine.two_sided(ratio([1, 0.2, 0], [1, -pole]), N, 2048) @ P
        expected = [naive.sigma(np.eye(N) - g * through) for g in maps.g.values]
        assert_allclose(maps.sigma[k], expected, 1e-8)


def test_one_pass_of_a_butterworth_filter_and_two_of_taps():
    sweep = BASE | {"axes": {"k": [1, 4]}, "eigen": {}}
    maps = ilcsweep.run(sweep | {"filter": {"cutoff": 0.3, "order": "k", "zero_phase": False}})
    for n in (1, 4):
        assert_is_the_loop(maps.sel(k=n), lambda z: z / z, ratio(*scipy.signal.butter(n, 0.3)))
    q = {"taps": {0: 0.6, -1: 0.4}, "zero_phase": True}
    maps = ilcsweep.run(BASE | {"filter": q, "eigen": {}})
    assert_is_the_loop(maps, lambda z: z / z, lambda z: 0.6 + 0.4 / z, 2)


def test_the_stable_inverse_leaves_only_what_would_ring():
    rng = np.random.default_rng(1)
    for _ in range(6):
        zeros, poles = np.r_[1 / stable_roots(rng, 2, 0.8), 0.3, -1.05], stable_roots(rng, 5)
        sweep = {"plant": {"zeros": zeros, "poles": poles}, "trial": BASE["trial"], "zdomain": {}}
        sweep["learning"] = {"law": "inverse", "method": "stable"}
        inverse = ratio(np.poly(poles), np.poly([0, *zeros[:3]]))
        expected = machine.two_sided(lambda z, h=inverse: h(z) * (1 / z + 1.05) / 2.05**2, N)
        update = ilcsweep.design(sweep)
        assert_allclose(np.transpose([update(0 * e, e) for e in np.eye(N)]), expected, 0, 1e-10)
    assert ilcsweep.check(sweep)["zeros_left"] == [[approx(-1.05), 0]]


def test_a_law_of_several_channels():
    plant = {"a": np.diag([0.5, 0.2]), "b": np.eye(2), "c": [[1, 0.3], [0, 1]]}
    h = control.ss([[0.3]], [[0.2, 0.1]], [[0.5], [-1]], [[0.6, 0], [0.1, 0.4]], True)
    sweep = BASE | {"plant": plant, "learning": {"law": "transfer", "system": h, "lead": 1}}
    samples = np.array([h.D, *(0.3**k * h.C @ h.B for k in range(N))])
    law = machine.toeplitz(samples, N + 1)[2:, :-2]
    p = machine.toeplitz([plant["c"] @ plant["a"] ** k if k else plant["c"] for k in range(N)], N)
    assert ilcsweep.check(sweep)["sigma"] == approx(naive.sigma(np.eye(2 * N) - law @ p), 1e-8)


MASS = {"continuous": True, "dt": DT, "num": [1, 30], "den": np.polymul([1, 4, 0], [1, 40])}
NOTCH = {"num": [1, 2, 4e4], "den": [1, 200, 4e4]}
PD = {"kp": 400, "kd": 25}
#: A table as blocks, and the same multiplied out.
SERIES = [
    (
        "plant",
        {"series": [{"num": [1, 30], "den": [1]}, {"poles": [0]}, {"poles": [-4]}]}
        | {"continuous": True, "dt": DT},
        MASS | {"den": [1, 4, 0]},
    ),
    (
        "plant",
        {"series": [{"zeros": [-30], "gain": 3}, {"num": [1], "den": 3 * MASS["den"]}]}
        | {"continuous": True, "dt": DT, "delay": 0.004},
        MASS | {"delay": 0.004},
    ),
    (
        "controller",
        {"continuous": True, "series": [{"num": [25, 400], "den": [1]}, NOTCH, {"poles": [-300]}]}
        | {"gain": 300},
        {"continuous": True, "gain": 300}
        | {"num": np.polymul([25, 400], NOTCH["num"]), "den": np.polymul([1, 300], NOTCH["den"])},
    ),
    ("controller", PD, {"num": [400 + 25 / DT, -25 / DT], "den": [1, 0]}),
    (
        "controller",
        {"series": [PD, {"num": [0.8, 0], "den": [1, -0.2]}]},
        {"gain": 0.8, "num": [400 + 25 / DT, -25 / DT], "den": [1, -0.2]},
    ),
]


@pytest.mark.parametrize(("key", "blocks", "whole"), SERIES)
def test_blocks_are_their_product(key, blocks, whole):
    sweep = BASE | {"plant": MASS, "controller": {"kp": 20, "kd": 0.2}, "learning": {"gain": 10}}
    sweep["tracking"] = {"reference": "t", "disturbance": 5, "iterations": 3}
    found, expected = (ilcsweep.run(sweep | {key: table}) for table in (blocks, whole))
    assert expected.status == 0
    for name in ("z_peak", "error_final"):
        assert_allclose(found[name], expected[name], 1e-8)


def test_blocks_of_several_channels_are_passed_in_order():
    first = {"a": [[-3]], "b": [[1, 2]], "c": [[1], [0.5]], "d": [[0, 1], [1, 0]]}
    then = {"a": [], "b": [], "c": [], "d": [[1, 0.4], [0, 2]]}
    lag = control.append(*[control.ss(control.tf(50, [1, 50]))] * 2)
    whole = control.ss([], [], [], then["d"]) * lag * control.ss(*first.values())
    blocks = {"continuous": True, "series": [first, {"gain": 50, "poles": [-50]}, then]}
    found, expected = (
        ilcsweep.check(BASE | {"plant": plant | {"dt": DT}})
        for plant in (blocks, {"system": whole})
    )
    assert (found["sigma"], *found["z_peak"]) == approx((expected["sigma"], *expected["z_peak"]))


def test_an_improper_law_in_s_is_warned_of():
    law = {"law": "transfer", "continuous": True, "num": [DT, 1], "den": [1]}
    with pytest.warns(ilcsweep.SweepWarning, match="pole at z = -1"):
        update = ilcsweep.design(BASE | {"learning": law})
    assert_allclose(update(np.zeros(N), np.eye(N)[0]), machine.response(([3, -1], [1, 1]), N))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"learning": {"law": "transfer"}}, "learning has no model"),
        ({"learning": {"num": [1], "den": [1]}}, 'goes with law = "transfer"'),
        ({"learning": {"method": "stable"}}, 'goes with law = "inverse"'),
        ({"filter": {"cutoff": 0.3, "poles": [0.5]}}, "filter must have either"),
        ({"filter": {"num": [1]}}, r"Add filter\.den"),
        ({"filter": {"cutoff": 0.3, "ends": "filtfilt", "zero_phase": False}}, "always zero-phase"),
        ({"filter": {"poles": [0.5], "dt": 1}}, r"filter\.dt is 1\.0, but plant\.dt"),
        ({"controller": {"series": [PD, {"zeros": [1]}]}}, "controller is improper"),
        ({"controller": {"series": [PD | {"dt": 1}]}}, r"series\[0\] has dt, which goes beside"),
        ({"plant": {"series": [PD]}}, r"plant\.series has a PID"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ilcsweep.SweepError, match=message):
        ilcsweep.run(BASE | change)
