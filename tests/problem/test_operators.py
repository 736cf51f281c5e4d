"""`ilcsweep.operators`, against dense matrices and against what a run stores."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, eigsh

import ilcsweep
import machine_answers
import naive
from helpers import LIFTS, first_order

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")
PADDED = {
    "axes": {"g": [0.5], "unused": [1, 2]},
    "plant": {"gain": 2, "num": [0, 0.4], "den": [1, -0.6]},
    "learning": {"gain": "g", "taps": {0: 1, 1: 0.2}},
    "filter": {"taps": {-1: 0.2, 0: 0.6, 1: 0.2}, "on": "memory"},
    "trial": {"samples": 12, "map": "input", "padding": 3, "skip": 2},
}


def check_against_a_run(sweep, at):
    """Each operator passes the dot test, and together they give the stored sigma and error."""
    loop, rng = ilcsweep.operators(sweep, at), np.random.default_rng(0)
    stored = ilcsweep.evaluate(sweep, at).squeeze("point")
    for operator in (loop.P, loop.L, loop.Q, loop.R, loop.F):
        y, x = (rng.normal(size=(size, 2)) @ [1, 1j] for size in operator.shape)
        scale = np.linalg.norm(operator @ x) * np.linalg.norm(y)
        assert abs(np.vdot(y, operator @ x) - np.vdot(operator.H @ y, x)) <= 1e-9 * scale
    if "sigma" in stored:
        np.testing.assert_allclose(naive.sigma(loop.F.toarray()), stored.sigma, 2e-8, 1e-12)
    return loop, stored


def test_each_is_the_matrix_that_the_manual_gives():
    loop, n = ilcsweep.operators(PADDED), 18
    pad = np.eye(n)[:, 3:15]
    learnt = np.diag(np.arange(n) >= 5)
    expected = {
        "P": (naive.lower(0.8 * 0.6 ** np.arange(n), n) @ pad)[3:],
        "L": (0.5 * naive.band({0: 1, 1: 0.2}, n) @ learnt)[:, 3:],
        "R": naive.band({-1: 0.2, 0: 0.6, 1: 0.2}, n) @ pad,
        "Q": pad.T,
    }
    expected["F"] = expected["Q"] @ (expected["R"] - expected["L"] @ expected["P"])
    for name, matrix in expected.items():
        operator = getattr(loop, name)
        assert isinstance(operator, LinearOperator)
        np.testing.assert_allclose(operator.toarray(), matrix, 0, 1e-15, err_msg=name)
        np.testing.assert_allclose(operator.T.toarray(), matrix.T, 0, 1e-15, err_msg=name)
    z = np.exp(1j * np.array([[0, 1.0], [2, 3]]))
    f = 0.6 + 0.2 * (z + 1 / z) - 0.5 * (1 + 0.2 * z) * 0.8 * z / (z - 0.6)
    np.testing.assert_allclose(loop.response(np.angle(z)), f, 1e-13)
    assert loop.e0 is None and loop.at == {"g": 0.5}


@pytest.mark.slow
@pytest.mark.parametrize("case", list(machine_answers.CASES)[::3])
def test_machines(case):
    sweep = machine_answers.CASES[case][0]
    at = {name: values[-1] for name, values in sweep["axes"].items()}
    loop, stored = check_against_a_run(ilcsweep.load(sweep), at)
    tracking = sweep.get("tracking", {"limit": None})
    if not {"limit", "window", "initial_input"} & set(tracking):
        u = np.zeros(loop.P.shape[1])
        for _ in range(tracking.get("iterations", 200)):
            u = loop.Q @ (loop.R @ u + loop.L @ (loop.e0 - loop.P @ u))
        trial = sweep["trial"]
        error = (loop.e0 - loop.P @ u).reshape(trial["samples"] + trial.get("padding", 0), -1)
        counted = error[trial.get("skip", 0) : trial["samples"]]
        np.testing.assert_allclose(np.sqrt(np.mean(abs(counted) ** 2)), stored.error_final, 1e-6)


def test_arpack_on_a_long_trial():
    sweep = first_order([0.9], [0.2], LIFTS, 100_000, eigen={"radius": False})
    f = ilcsweep.operators(sweep).F
    largest = eigsh(f.H @ f, 1, tol=1e-3, ncv=10)[0][0]
    assert largest == pytest.approx(ilcsweep.run(sweep).sigma.item(), 2e-3)


@pytest.mark.parametrize(
    ("tables", "at", "words"),
    [
        ({"axes": {"g": [1, 2]}}, {}, r'needs a value for g. Add, for example, at=\{"g": 2.0\}'),
        ({}, {"h": 1}, '"h" is not an axis'),
        ({"learning": {"gain": "1/g"}}, {"g": 0}, "not finite"),
        ({"controller": {"num": [9], "den": [1]}}, {}, "unstable"),
    ],
)
def test_mistakes(tables, at, words):
    with pytest.raises(ilcsweep.SweepError, match=words):
        ilcsweep.operators(PADDED | tables, at)


def test_a_loop_needs_no_analysis_until_it_is_run():
    assert ilcsweep.design(PADDED).SAMPLES == 12
    with pytest.raises(ilcsweep.SweepError, match="nothing to compute"):
        ilcsweep.run(PADDED)
    without_trial = ilcsweep.operators({k: v for k, v in PADDED.items() if k != "trial"})
    assert abs(without_trial.response(0) - -0.2) < 1e-12
    with pytest.raises(ilcsweep.SweepError, match=r"trial\.samples is missing"):
        without_trial.F  # noqa: B018
