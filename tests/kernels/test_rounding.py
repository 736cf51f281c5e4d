"""The flags for rounding, both ways: no wrong value passes, and right ones are seldom doubted."""

import numpy as np
import pytest
import scipy.linalg

import ilcsweep
import naive
import precise
from ilcsweep._presentation.reports.choice import in_words

N, GAINS = 90, [0.3, 0.7, 1.0]
CONTROLLER = 2.6e7, [-11], [-150, -190]


def stiff_loop(seed, rate, order):
    """A mass with flexible modes: its sweep, and its true sigma."""
    rng, count = np.random.default_rng(seed), order // 2 - 1
    omega = np.sort(rng.uniform(450, 2500, count))
    flexible = zip(rng.uniform(-0.007, 0.007, count), 0.05 * omega, omega**2, strict=True)
    model = [(0.04, 1.0, 4.0), *flexible]
    plant = [(c * 1.05, damping, stiffness * 1.02) for c, damping, stiffness in model]
    cutoff, passes = rng.uniform(20, 60), int(rng.choice([2, 4]))

    def table(modes):
        a = scipy.linalg.block_diag(*([[0, 1], [-k, -d]] for _, d, k in modes))
        return {"a": a, "b": [0, 1] * len(modes), "c": np.ravel([[m[0], 0] for m in modes])}

    sweep = {
        "axes": {"g": GAINS},
        "plant": table(plant) | {"continuous": True, "dt": 1 / rate},
        "model": table(model),
        "controller": dict(zip(("gain", "zeros", "poles"), CONTROLLER, strict=True)),
        "learning": {"law": "inverse", "gain": "g"},
        "filter": {"cutoff_hz": cutoff, "order": passes},
        "trial": {"samples": N, "map": "input"},
        "eigen": {"radius": False},
    }
    sweep["controller"]["continuous"] = True
    return sweep, precise.sigma(plant, model, CONTROLLER, 1 / rate, GAINS, cutoff, passes, N)


@pytest.mark.parametrize(("rate", "order"), [(1000, 4), (20_000, 4), (2000, 14), (20_000, 30)])
def test_right_values_of_a_stiff_loop_are_not_flagged(rate, order):
    for seed in range(2):
        sweep, expected = stiff_loop(seed, rate, order)
        maps = ilcsweep.run(sweep)
        np.testing.assert_allclose(maps.sigma, expected, 1e-8)
        assert not maps.status.any()


def slow_plant(pole, gains):
    """Five equal poles, multiplied out: the slower they are, the more digits are lost."""
    den = np.poly([pole] * 5)
    return {
        "axes": {"g": gains},
        "plant": {"num": [(1 - pole) ** 5], "den": den},
        "learning": {"gain": "g"},
        "filter": {"taps": {0: 0.9}},
        "trial": {"samples": 400},
        "eigen": {"radius": False},
    }


@pytest.mark.slow
def test_wrong_values_are_flagged_and_their_verdicts_only_near_one():
    gains, flagged, sure = np.linspace(0.01, 3, 24), 0, 0
    for pole in (0.5, 0.9, 0.97, 0.98, 0.99):
        sweep = slow_plant(pole, gains)
        p = naive.lower(precise.response(*sweep["plant"].values(), 400), 400)
        true = np.array([naive.sigma(0.9 * (np.eye(400) - g * p)) for g in gains])
        maps = ilcsweep.run(sweep)
        assert (maps.status == 4)[abs(maps.sigma / true - 1) > 1e-8].all()
        assert ((maps.sigma <= 1) == (true <= 1))[maps.verdict_doubt == 0].all()
        flagged += int((maps.status == 4).sum())
        sure += int(((maps.status == 4) & (maps.verdict_doubt == 0)).sum())
        assert pole > 0.9 or not maps.status.any()
    assert sure > 0.9 * flagged > 20


def test_a_sure_verdict_can_win_and_an_unsure_one_is_set_aside():
    maps = ilcsweep.run(slow_plant(0.99, [0.8, 0.85, 3]))
    assert (maps.status == 4).all() and not maps.verdict_doubt.any()
    first = ilcsweep.tune(maps)["parameters"]["g"]
    maps["verdict_doubt"].loc[first] = 4
    best = ilcsweep.tune(maps)
    assert best["parameters"]["g"] != first and best["set_aside"] == {"sigma_doubtful": 1}
    assert "Give the plant by its poles" in in_words(best, maps.fingerprint)[-1]
    by_poles = {"plant": {"gain": 0.01**5, "poles": [0.99] * 5}}
    assert not ilcsweep.run(slow_plant(0.99, [0.8, 0.85, 3]) | by_poles).status.any()
