import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import ilcsweep
import naive
from helpers import LIFTS, first_order, span, stable_roots
from ilcsweep._input.sweep import load

GAINS = [-0.4, 0.0, 0.3, 1.1]


def random_loop(seed):
    rng = np.random.default_rng(seed)
    zeros, poles = 1.3 * stable_roots(rng, 2), stable_roots(rng, 4, 0.9999 if seed % 2 else 0.9)
    if seed % 3 == 0:
        poles = poles * np.exp(0.4j)
    taps = dict(zip((-2, 0, 1, 3), rng.normal(size=4), strict=True))
    sweep = {
        "axes": {"g": GAINS},
        "plant": {"zeros": zeros, "poles": poles, "gain": 0.3},
        "learning": {"taps": taps, "gain": "g"},
    }

    def plant(z):
        return 0.3 * z**2 * np.prod([z - r for r in zeros], 0) / np.prod([z - r for r in poles], 0)

    return sweep, plant, taps, poles


def scaled(taps, gain):
    return {power: gain * tap for power, tap in taps.items()}


@pytest.mark.parametrize("seed", range(12))
def test_exact_peaks_of_random_loops(seed, backend):
    sweep, plant, taps, poles = random_loop(seed)
    maps = ilcsweep.run({**sweep, "zdomain": {}}, backend=backend)
    expected = [
        [naive.supremum(naive.symbol(plant, scaled(taps, g), p), poles) for p in range(4)]
        for g in GAINS
    ]
    assert_allclose(maps.z_peak, expected, 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_samples_of_random_loops(seed, backend):
    sweep, plant, taps, _ = random_loop(seed)
    options = {"exact": False, "response": True, "theta": 37}
    maps = ilcsweep.run({**sweep, "zdomain": options}, backend=backend)
    assert_allclose(maps.theta, np.linspace(-np.pi * (seed % 3 == 0), np.pi, 37))
    sizes = [[naive.symbol(plant, scaled(taps, g), p) for p in range(4)] for g in GAINS]
    expected = np.array([[size(maps.theta.values) for size in row] for row in sizes])
    assert_allclose(maps.z_response, expected, 1e-10)
    assert_allclose(maps.z_peak, expected.max(axis=2), 1e-10)


@pytest.mark.parametrize("exact", [False, True])
def test_sharing_along_a_gain_axis_changes_nothing(exact):
    gains = np.random.default_rng(1).permutation(np.linspace(-1, 2, 150))
    for axis in (np.sort(gains), gains):
        shared = first_order(axis, span(-0.99, 0.99, 23), zdomain={"exact": exact})
        apart = {**shared, "plant": {"num": ["log(exp(A))", 0], "den": [1, "-B"]}}
        assert "A" in load(apart).sharing.unit_loop_names - load(shared).sharing.unit_loop_names
        one, other = ilcsweep.run(shared), ilcsweep.run(apart)
        assert_allclose(one.z_peak, other.z_peak, 1e-11)
        assert_allclose(one.gain_margin, other.gain_margin, 1e-7)
        assert (one.gcls == other.gcls).all()


def test_two_maxima_about_to_merge(backend):
    """abs(1 - g (1 + c/z + 0.1/z^2)) has a shallow dip at theta = 0 for these c."""
    c = 0.1 * 4 * 0.5 / (0.5 - 0.1) * (1 - np.geomspace(1e-6, 0.1, 12))
    sweep = {"axes": {"c": c}, "plant": {"num": [0.5, "-c", 0.1], "den": [1, 0, 0]}, "zdomain": {}}
    sizes = [naive.symbol(lambda z, c=one: 0.5 - c / z + 0.1 / z**2, {0: 1}, 0) for one in c]
    expected = [naive.supremum(size, samples=200_001) for size in sizes]
    assert expected[-1] > sizes[-1](0) + 1e-5
    assert_allclose(ilcsweep.run(sweep, backend=backend).z_peak[:, 0], expected, 1e-11)


@pytest.mark.parametrize("order", [1, 4, 9])
def test_butterworth_filter(order, backend):
    sweep = first_order([0.8], [-0.6], filter={"cutoff": 0.07, "order": order}, zdomain={})
    zeros, poles, k = scipy.signal.butter(order, 0.07, output="zpk")

    def q(z):
        return (
            abs(k * np.prod([(z - a) / (z - b) for a, b in zip(zeros, poles, strict=True)], 0)) ** 2
        )

    sizes = [naive.symbol(lambda z: 0.8 * z / (z + 0.6), LIFTS, p, q) for p in range(4)]
    expected = [naive.supremum(size, poles) for size in sizes]
    assert_allclose(ilcsweep.run(sweep, backend=backend).z_peak[0, 0], expected, 1e-10)


@pytest.mark.parametrize("exact", [False, True])
def test_a_loop_that_inverts_its_plant_keeps_its_digits(exact):
    a = 1 + np.array([0, 1e-9, -1e-6])
    maps = ilcsweep.run(first_order(a, [0.7], {0: 1, -1: -0.7}, zdomain={"exact": exact}))
    assert_allclose(maps.z_peak.squeeze(), abs(1 - a), 0, 1e-14)


def test_unstable_poles_give_inf_unless_they_cancel(backend):
    def peaks(plant, taps):
        sweep = {"plant": plant, "learning": {"taps": taps}, "zdomain": {}}
        return ilcsweep.run(sweep, backend=backend).z_peak.values

    integrator = {"num": [0.5], "den": [1, -1]}
    assert_allclose(peaks(integrator, {0: -1, 1: 1}), [np.inf, 1.5])  # only L_1 cancels it
    assert_allclose(peaks(integrator, {2: 1}), [1, 1, np.inf])  # L_0 and L_1 are empty
    assert_allclose(peaks({"num": [0.5, -1], "den": [1, -2]}, {0: 1}), [0.5])
    assert_allclose(peaks({"zeros": [2], "poles": [2], "gain": 0.5}, {0: 1}), [0.5])
    assert_allclose(peaks({"num": [0.5, 0], "den": [1, -2]}, {0: 1, -1: -2}), [0.5])
    assert_allclose(peaks({"num": [0.5, 0], "den": [1, -2]}, {0: 1, -1: -1.99999}), [np.inf])
    assert_allclose(peaks({"num": [1, 0, 0], "den": [1, -1.9, 0.9]}, {0: 1}), [np.inf])
    hidden = {"a": [[0.5, 0], [0, 1.5]], "b": [1, 0], "c": [0.25, 1]}  # nothing drives 1.5
    assert_allclose(peaks(hidden, {0: 1}), [1 - 0.25 / 1.5])


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("q", [None, {"cutoff": 0.4}, {"taps": {-1: 0.3, 0: 0.5, 1: 0.3}}])
def test_the_gain_margin_is_where_the_test_starts_to_fail(exact, q, backend):
    def maps(gain, b):
        tables = {"zdomain": {"exact": exact}} | ({"filter": q} if q else {})
        return ilcsweep.run(first_order(gain, [b], **tables), backend=backend).squeeze()

    for b in (-0.55, 0.1, 0.8):
        margin = float(maps([0.5], b).gain_margin)
        edge = maps(0.5 * margin * np.array([1 - 1e-7, 1 + 1e-7]), b)
        assert list(edge.z_monotonic) == [1, 0]


def test_gain_margin_of_hopeless_and_idle_loops(backend):
    maps = ilcsweep.run(first_order([-0.5, 0, 0.5], [0.2, 1.5], zdomain={}), backend=backend)
    assert_allclose(maps.gain_margin, [[0, 0], [np.inf, np.inf], [1.6, 0]], 1e-9)


@pytest.mark.parametrize("b", [-0.9995, -0.3, 0.995])
def test_parseval_ratios(b):
    trials = [1, 2, 7, 50, 3000]
    maps = ilcsweep.run(first_order([0.05, 1.2], [b], zdomain={"parseval": trials}))
    for k, a in enumerate([0.05, 1.2]):
        size = naive.symbol(lambda z, a=a: a * z / (z - b), LIFTS, 3)
        expected = [naive.parseval(size, n, 1 << 21 if abs(b) > 0.9 else 1 << 14) for n in trials]
        assert_allclose(maps.parseval_ratio[k, 0], expected, 1e-8)


def test_a_pole_too_near_the_circle_is_flagged():
    maps = ilcsweep.run(first_order([0.5], [0.999, 1 - 1e-10], zdomain={}))
    assert maps.status.values.tolist() == [[0, 2]]


@pytest.mark.parametrize("form", ["polynomials", "state space"])
@pytest.mark.parametrize("order", [5, 6, 8])
def test_clustered_poles_that_round_to_outside_the_circle_are_flagged(form, order):
    num, den = scipy.signal.butter(order, [1.5, 2.5], "bandpass", fs=250)
    plant = {"num": num, "den": den}
    if form == "state space":
        a, b, c, d = scipy.signal.tf2ss(num / num[0], den)
        plant = {"a": a, "b": b[:, 0], "c": c[0], "d": d.item(), "gain": num[0]}
    assert ilcsweep.run({"plant": plant, "zdomain": {}}).status == 2


@pytest.mark.parametrize("poles", [[1, 0.3], [1, 1, 0.3], [1, 1, 1], [1.2, 0.5, 0.4], [1j, -1j]])
def test_a_pole_that_is_surely_unstable_is_not_flagged(poles):
    maps = ilcsweep.run({"plant": {"num": [1], "den": np.poly(poles)}, "zdomain": {}})
    assert (maps.z_peak, maps.status) == (np.inf, 0)


@pytest.mark.parametrize("seed", range(6))
def test_no_peak_of_a_fine_grid_is_stepped_over(seed):
    """Each point alone, and among gains that share its panels; and against dense samples."""
    sweep, plant, _, poles = random_loop(seed)
    sweep |= {"axes": {"v": span(-1, 1, 1500), "d": [-1, 2], "g": [0.05]}, "zdomain": {}}
    sweep["learning"] = {"gain": "g", "lead": "d", "taps": {-1: -0.3, 0: 1, 1: "v", 2: "v * v"}}
    if seed > 2:
        on = ("all", "memory")[seed % 2]
        sweep["filter"] = {"cutoff": "0.4 + v / 3", "order": seed, "on": on}
    alone = ilcsweep.run(sweep).squeeze("g")
    among = sweep["axes"] | {"g": [*np.linspace(0.001, 0.3, 39), 0.05]}
    shared = ilcsweep.run(sweep | {"axes": among}).isel(g=-1)
    assert_allclose(alone.z_peak, shared.z_peak, 1e-11)
    assert_allclose(alone.gain_margin, shared.gain_margin, 1e-6, 1e-8)
    assert (alone.gcls == shared.gcls).all()

    near = [np.angle(p) + (1 - abs(p)) * np.sinh(np.linspace(-6, 6, 601)) for p in poles]
    z = np.exp(1j * np.concatenate([np.linspace(-np.pi, np.pi, 2000), *near]))
    v, q, r = alone.v.values[:, None], 1, 1
    if seed > 2:
        lowpass = 1 / (1 + (abs(z - 1) / abs(z + 1) / np.tan(np.pi * (0.2 + v / 6))) ** (2 * seed))
        q, r = (1, lowpass) if seed % 2 else (lowpass, 1)
    sampled = abs(q * (r - 0.05 * plant(z) * (-0.3 * z + z**2 + v * z**3 + v * v * z**4))).max(1)
    excess = alone.z_peak.sel(d=2)[:, -1] / sampled - 1
    assert excess.min() > -1e-10 and excess.max() < 1e-3
