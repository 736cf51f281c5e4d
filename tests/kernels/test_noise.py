"""noise_gain, against its definition in dense matrices and against trials with real noise."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import ilcsweep
import machine
import naive
from test_design import in_c

N, DT, TRIALS, NOISE = 120, 0.0005, 12, 1e-5
MODE, NOTCH = (np.array([1, 2 * damping * 1131, 1131**2]) for damping in (0.03, 0.05))
PLANT = [1131**2 / 5], np.polymul([1, 4, 0], MODE)
CONTROLLER = 4.3e5 * np.polymul(np.poly([-20, -52]), NOTCH), np.poly([-2, -550, -900, -1400])
STAGE = {
    "axes": {"g": [0.9], "fc": [90]},
    "plant": {"num": PLANT[0], "den": PLANT[1], "continuous": True, "dt": DT},
    "controller": {"num": CONTROLLER[0], "den": CONTROLLER[1], "continuous": True},
    "learning": {"law": "inverse", "gain": "g"},
    "filter": {"cutoff_hz": "fc"},
    "trial": {"samples": N, "map": "input"},
    "tracking": {"reference": "1e-5 * sin(pi*t)**4", "iterations": TRIALS, "noise": NOISE},
}
G, C = machine.sampled(*PLANT, DT), machine.sampled(*CONTROLLER, DT, "bilinear")
CLOSED = np.convolve(G[0], C[1]), np.convolve(G[1], C[1]) + np.convolve(G[0], C[0])


@pytest.mark.slow
def test_the_ends_of_a_stiff_loop_on_a_fine_grid():
    gains, cutoffs = np.linspace(0.05, 1.2, 50), np.linspace(30, 400, 40)
    maps = ilcsweep.run(STAGE | {"axes": {"g": gains, "fc": cutoffs}})
    p = machine.toeplitz(machine.response(CLOSED, N + 1)[1:], N)
    law, eye = machine.inverse(*CLOSED, 1, N), np.eye(N)
    for k, cutoff in enumerate(cutoffs):
        q = naive.butterworth(2 * DT * cutoff, 2, N)
        expected = [machine.Loop(p, g * law, q, eye, 0).noise_gain(TRIALS) for g in gains]
        assert_allclose(maps.noise_gain[:, k], expected, 0.1)
    assert maps.noise_gain.max() > 10


def test_the_written_law_leaves_the_noise_that_was_predicted(tmp_path):
    update, rng = in_c(STAGE, tmp_path, {}), np.random.default_rng(0)
    move = 1e-5 * np.sin(np.pi * np.linspace(0, 1, N)) ** 4
    first = scipy.signal.lfilter(np.convolve(G[1], C[1]), CLOSED[1], np.append(move, 0))[1:]
    squares = []
    for _ in range(600):
        u = np.zeros(N)
        for _ in range(TRIALS + 1):
            e = first - scipy.signal.lfilter(*CLOSED, np.append(u, 0))[1:] + rng.normal(0, NOISE, N)
            u = update(u, e)
        squares.append(np.mean(e**2))
    predicted = float(ilcsweep.run(STAGE).error_expected.squeeze())
    assert predicted > 2 * NOISE
    assert np.sqrt(np.mean(squares)) == pytest.approx(predicted, rel=0.15)
