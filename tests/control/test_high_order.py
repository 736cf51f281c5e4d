"""Loops with many roots round a circle, whose realisation can lose every digit."""

import numpy as np
import pytest
import scipy.signal
from pytest import approx

import high_order
import ilcsweep
import machine
from ilcsweep._control import realise, two_sided
from ilcsweep._problem.status import Status

DEAD_TIME = {
    "axes": {"D": [63, 100]},
    "plant": {"poles": [0.9], "gain": 0.1, "delay": "D"},
    "controller": {"zeros": [0.9], "poles": [0.999], "gain": 0.08},
    "learning": {"law": "inverse", "gain": 0.5},
    "trial": {"samples": 250, "map": "input"},
    "eigen": {},
    "simulate": {"iterations": 3},
    "tracking": {"reference": "sin(pi*t)**2", "iterations": 6},
}
TAPS = scipy.signal.firwin(101, 0.3)
BACKWARD_POLE = {
    "plant": {"poles": [0.9], "gain": 0.1},
    "learning": {"law": "transfer", "lead": 50, "num": TAPS, "den": [1, -2, *[0] * 99]},
    "trial": {"samples": 120},
    "eigen": {"radius": False},
}
RING = 0.95 * np.exp(2j * np.pi * (np.arange(80) + 0.5) / 80)
MANY_ZEROS = {
    "plant": {"zeros": RING, "poles": np.zeros(81)},
    "learning": {"gain": 0.5},
    "trial": {"samples": 120},
    "eigen": {"radius": False},
}


@pytest.mark.slow
def test_random_loops_agree_with_high_precision_or_are_flagged():
    flagged, errors = map(np.array, zip(*map(high_order.compare, range(60)), strict=True))
    assert (errors[~flagged] < [1e-8, 1e-6]).all()
    assert flagged.mean() < 0.02


def test_the_inverse_of_a_loop_round_a_dead_time_halves_the_error():
    maps = ilcsweep.run(DEAD_TIME)
    assert maps.sigma.values == approx(0.25, rel=1e-9)
    assert not maps.status.any()


@pytest.mark.parametrize("delay", [50, 90])
@pytest.mark.slow
def test_the_exported_inverse_leaves_the_predicted_error(delay):
    sweep = DEAD_TIME | {"axes": {"D": [delay], "k": [1.1]}, "model": {"at": {"k": 1}}}
    sweep |= {"plant": sweep["plant"] | {"gain": "0.1*k"}, "filter": {"cutoff": 0.3}}
    plant = scipy.signal.tf2ss([0.11], [1, -0.9, *[0] * delay])
    controller = scipy.signal.zpk2ss([0.9], [0.999], 0.08)
    move, update = np.sin(np.linspace(0, np.pi, 250)) ** 2, ilcsweep.design(sweep)
    e = machine.run_trials(update, plant, controller, move, 0, np.zeros(250), 6, shift=delay + 1)
    assert np.sqrt(np.mean(e**2)) == approx(ilcsweep.run(sweep).error_final.item(), rel=1e-8)


def test_a_plant_given_by_eighty_zeros_is_its_two_taps():
    as_taps = MANY_ZEROS | {"plant": {"impulse_response": [0, 1, *[0] * 79, 0.95**80, 0, 0]}}
    expected = ilcsweep.run(as_taps).sigma.item()
    assert ilcsweep.run(MANY_ZEROS).sigma.item() == approx(expected, rel=1e-9)


@pytest.mark.parametrize("sweep", [DEAD_TIME, BACKWARD_POLE, MANY_ZEROS])
def test_a_bad_order_of_the_sections_is_flagged(sweep, monkeypatch):
    right = ilcsweep.run(sweep)
    assert not right.status.any()
    monkeypatch.setattr(realise, "best_order", lambda sections: None)
    wrong = ilcsweep.run(sweep)
    assert (abs(wrong.sigma / right.sigma - 1) > 1e-8).all()
    assert (wrong.status & Status.sigma_doubtful).all()
    if "tracking" in sweep:
        assert (wrong.status & Status.trials_doubtful).all()
        assert (wrong.verdict_doubt & Status.sigma_doubtful).all()


def test_wrong_partial_fractions_are_flagged(monkeypatch):
    solve = two_sided._solve_stein
    monkeypatch.setattr(two_sided, "_solve_stein", lambda *terms: solve(*terms) * (1 + 1e-6))
    assert ilcsweep.run(BACKWARD_POLE).status & Status.sigma_doubtful
