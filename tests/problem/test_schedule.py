"""A gain that changes from trial to trial."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ilcsweep
import machine
from ilcsweep import SweepError, SweepWarning

N, TRIALS = 40, 25
MOVE = np.sin(np.linspace(0, 3, N))
P = machine.toeplitz(0.6 * 0.4 ** np.arange(N), N)
Q = 0.9 * np.eye(N) + 0.05 * (np.eye(N, k=1) + np.eye(N, k=-1))
SWEEP = {
    "axes": {"g": [0.5, 1.4], "fall": [0, 0.3, 2]},
    "plant": {"gain": 0.6, "poles": [0.4]},
    "learning": {"gain": "g", "schedule": "1 / (1 + fall * trial)"},
    "filter": {"taps": {-1: 0.05, 0: 0.9, 1: 0.05}},
    "trial": {"samples": N, "map": "input"},
    "eigen": {"radius": False},
    "tracking": {"error": MOVE, "iterations": TRIALS, "noise": 0.01, "history": True},
}


def by_hand(gains):
    """Each trial's input and error, and the exact noise gain."""
    u, covariance, log = np.zeros(N), np.zeros((N, N)), {"u": [], "e": []}
    for gain in gains:
        log["u"].append(u)
        log["e"].append(e := MOVE - P @ u)
        noise_gain = np.sqrt(1 + np.trace(P @ covariance @ P.T) / N)
        f, u = Q @ (np.eye(N) - gain * P), Q @ (u + gain * e)
        covariance = f @ covariance @ f.T + gain**2 * Q @ Q.T
    return log, noise_gain


def test_the_trials_and_the_noise_follow_the_schedule_and_sigma_does_not(backend):
    maps = ilcsweep.run(SWEEP, backend=backend)
    for g, fall in np.ndindex(2, 3):
        point = maps.isel(g=g, fall=fall)
        log, noise_gain = by_hand(float(point.g) / (1 + float(point.fall) * np.arange(TRIALS + 1)))
        assert_allclose(point.error_history, np.sqrt(np.mean(np.square(log["e"]), axis=1)), 1e-10)
        assert_allclose(point.noise_gain, noise_gain, 0.05)
        assert_allclose(point.sigma, np.linalg.norm(Q - float(point.g) * Q @ P, 2) ** 2, 1e-8)


def test_noise_that_comes_late_is_not_missed():
    learning = {"gain": 1.4, "schedule": "step(trial - 20)"}
    maps = ilcsweep.run(SWEEP | {"axes": {}, "learning": learning})
    assert_allclose(maps.noise_gain, by_hand(1.4 * (np.arange(TRIALS + 1) >= 20))[1], 0.05)


def test_replay_follows_the_schedule():
    sweep = SWEEP | {"tracking": {"error": MOVE}}
    log = by_hand(1.4 / (1 + 0.3 * np.arange(8)))[0]
    found = ilcsweep.replay(sweep, log, {"g": 1.4, "fall": 0.3})
    assert not found["findings"]
    assert_allclose(found["predicted"], found["measured"], 1e-9)
    assert ilcsweep.replay(sweep, log, {"g": 1.4, "fall": 0})["findings"][0]["cause"] == "law"


def test_tune_and_check_say_that_the_rate_is_of_the_full_gain():
    best, checked = ilcsweep.tune(ilcsweep.run(SWEEP)), ilcsweep.check(SWEEP, {"g": 1.4, "fall": 2})
    words = best._repr_html_()
    assert best["full_gain_only"] and "tenfold" not in words
    assert "holds only at the full gain" in words and "the limit itself moves" in words
    assert "at the full gain" in checked._repr_html_()
    expected = np.linalg.norm(Q - 1.4 / 49 * Q @ P, 2) ** 2
    assert checked["least_gain"] == pytest.approx({"share": 1 / 49, "sigma": expected})


def test_a_filter_that_amplifies_is_not_safe_at_a_low_gain():
    sweep, at = SWEEP | {"filter": {"taps": {0: 1.1}}}, {"g": 1.4, "fall": 2}
    assert (
        "Safe at the full gain, but not on every trial" in ilcsweep.check(sweep, at)._repr_html_()
    )
    with pytest.warns(SweepWarning, match="not at the schedule's least"):
        ilcsweep.design(sweep, at=at)


@pytest.mark.parametrize(
    ("learning", "message"),
    [
        ({"schedule": "1 / trial"}, "is inf on trial 0, but must be from 0 to 1"),
        ({"schedule": "1 - fall * trial / 40"}, "is -0.05 on trial 21 at fall = 2"),
        ({"schedule": "abs(1j * trial)"}, "must be real"),
        ({"schedule": [1, 0.5]}, "learning.schedule is .* must be a number or an expression"),
        ({"gain": "1 / (1 + trial)"}, "use learning.schedule"),
    ],
)
def test_a_schedule_is_a_share_of_the_gain(learning, message):
    with pytest.raises(SweepError, match=message):
        ilcsweep.load(SWEEP | {"learning": learning})
