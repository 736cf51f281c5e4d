"""Plants that vary along the trial, against a twin that simulates them sample by sample."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import ilcsweep
import machine
import varying
from helpers import examine
from ilckernels.sigma import solvers
from ilcsweep import SweepError
from ilcsweep._control.exponential import exponential
from ilcsweep._presentation.reports import headline, verdict
from varying import Case

CASES = {
    "dead time, partly shifted": Case(1, delay=2.5, shift=1, padding=3, skip=2),
    "shift beyond the delay": Case(2, "gradient", inject="reference", delay=0.4, shift=3),
    "optimal on a model that varies": Case(3, "optimal", inject="input", delay=1, padding=4),
    "in z, on two channels": Case(5, "gradient", 2, is_continuous=False, is_model_frozen=True),
}
LAG = {
    "axes": {"g": [0.5]},
    "plant": {"a": [["0.5 - 0.8*t"]], "b": ["1 + t"], "c": [1]},
    "learning": {"gain": "g"},
    "trial": {"samples": 12},
    "eigen": {},
}


@pytest.mark.parametrize("name", CASES)
def test_sigma_and_the_error_are_the_twins(name):
    errors = CASES[name].differences(ilcsweep.run(CASES[name].sweep(eigen={"radius": False})))
    assert len(errors) == 4 and errors.max() < 1e-8


def test_a_complex_plant_on_each_back_end(backend):
    case = Case(4, is_complex=True, inject="input", samples=60)
    errors = case.differences(ilcsweep.run(case.sweep(eigen={"radius": False}), backend=backend))
    assert len(errors) == 4 and errors.max() < 1e-8


@pytest.mark.parametrize("name", ["dead time, partly shifted", "optimal on a model that varies"])
def test_the_recursion_alone_finds_sigma_from_no_guess(name, backend, monkeypatch):
    monkeypatch.setattr(solvers, "METHODS", (solvers.ByRecursion,))
    monkeypatch.setattr(solvers, "_GUESS_BUDGET", 0)
    monkeypatch.setattr(solvers.ByLanczos, "solve", lambda *_: np.nan)
    maps = ilcsweep.run(CASES[name].sweep(eigen={"radius": False}), backend=backend)
    errors = CASES[name].differences(maps)
    assert len(errors) == 4 and errors.max() < 1e-8


def test_tune_names_the_remedy_if_it_is_asked_for_the_zdomain_test():
    maps = ilcsweep.run(LAG | {"axes": {"g": [0.2, 0.5]}})
    with pytest.raises(SweepError, match="Leave the option out, to go by sigma"):
        ilcsweep.tune(maps, test="zdomain")
    assert ilcsweep.tune(maps)["measure"] == "sigma"


def test_the_operators_are_the_twins_and_have_no_response():
    case = CASES["shift beyond the delay"]
    loop, twin = ilcsweep.operators(case.sweep(), {"v": 1, "g": 0.5}), case.twin(1, 0.5, 3)
    assert_allclose(loop.P.toarray(), twin[0].p, 0, 1e-13)
    assert_allclose(loop.F.H.toarray(), twin[0].f("input").T, 0, 1e-13)
    assert_allclose(loop.e0, twin[1], 0, 1e-13)
    with pytest.raises(SweepError, match="no response in z, since the plant varies"):
        loop.response([0.1])


def lag_matrix(n, gain=lambda t: 1, d=lambda t: 0):
    def matrices_at(i):
        t = min(i / (n - 1), 1)
        return (np.array([[x]]) for x in (0.5 - 0.8 * t, 1 + t, gain(t), d(t)))

    return varying.plant_matrix(matrices_at, 0, range(n + 1), False)[1:, :n]


def test_each_length_has_its_own_clock_and_rho_is_the_worst_of_the_diagonal():
    sweep = LAG | {"axes": {"g": [0.5, 1.2], "N": [1, 7, 12]}, "trial": {"samples": "N"}}
    maps = ilcsweep.run(sweep)
    assert_allclose(maps.rho, [[0.5, 0.5, 0.5], [0.2, 1.4, 1.4]], 1e-12)
    for n in (7, 12):
        expected = np.linalg.norm(np.eye(n) - 0.5 * lag_matrix(n), 2) ** 2
        assert_allclose(maps.sigma.sel(g=0.5, N=n), expected, 1e-8)


def test_a_delay_that_shortens_along_the_trial_puts_entries_above_the_diagonal():
    plant = LAG["plant"] | {"d": "0.3 * step(t - 0.5)"}
    p = ilcsweep.operators(LAG | {"plant": plant}, {}).P.toarray()
    assert_allclose(p, lag_matrix(12, d=lambda t: 0.3 * (t >= 0.5)), 0, 1e-15)
    assert np.triu(p, 1).any()


def test_the_gain_of_a_transfer_function_multiplies_its_output():
    plant = {"num": [1], "den": [1, -0.5], "gain": "1 + time", "dt": 0.1, "continuous": False}
    p = ilcsweep.operators(LAG | {"plant": plant}, {}).P.toarray()
    gains = 1 + 0.1 * np.minimum(np.arange(1, 13), 11)
    assert_allclose(p, gains[:, None] * machine.toeplitz(0.5 ** np.arange(12), 12), 0, 1e-15)


def test_a_plant_that_varies_by_nothing_is_the_one_that_does_not():
    stage = {
        "plant": {"a": [[0, 1], [-4e5, -30]], "b": [0, 1], "c": [3e5, 0], "delay": 7e-4},
        "controller": {"kp": 0.05, "ki": 10},
        "learning": {"law": "gradient", "gain": 0.004},
        "trial": {"samples": 300},
        "eigen": {"radius": False},
        "tracking": {"reference": "smooth(2*t)", "iterations": 3},
    }
    stage["plant"] |= {"continuous": True, "dt": 5e-4}
    fixed = ilcsweep.run(stage)
    stage["plant"]["a"][1][0] = "-4e5 + 0*t"
    for name, values in ilcsweep.run(stage).items():
        assert_allclose(values, fixed[name], 1e-8, err_msg=name)


def test_feedback_is_judged_frozen_at_either_end():
    plant = {"a": [["0.5 + early*(1 - t) + late*t"]], "b": [1], "c": [1]}
    sweep = LAG | {"plant": plant, "controller": {"kp": 0.2}, "learning": {}}
    maps = ilcsweep.run(sweep | {"axes": {"early": [0, 0.8], "late": [0, 0.8]}})
    assert maps.status.values.tolist() == [[0, 64], [64, 64]]


def test_holding_time_is_holding_t_and_an_axis_of_that_name_wins():
    plant = LAG["plant"] | {"gain": "1 + time", "dt": 0.1, "continuous": False}
    sweep = LAG | {"plant": plant, "learning": {"law": "inverse", "gain": "g"}}
    laws = [
        ilcsweep.operators(sweep | {"model": {"at": at}}, {}).L.toarray()
        for at in ({"t": 0.5}, {"time": 0.55})
    ]
    expected = 0.5 * (np.eye(12) - 0.1 * np.eye(12, k=-1)) / (1.5 * 1.55)
    assert_allclose(laws, [expected, expected], 0, 1e-14)
    frozen = ilcsweep.operators(LAG | {"axes": {"g": [1], "t": [0.5]}}, {})
    assert_allclose(frozen.P.toarray(), machine.toeplitz(1.5 * 0.1 ** np.arange(12), 12), 0, 1e-15)


def test_check_goes_by_sigma_and_its_remedy_works():
    point = examine(LAG, {"g": 1.2})
    assert point.facts()["limit"] is None and point.verdict == "not convergent"
    assert "does not apply, since the plant varies along the trial." in "".join(
        verdict.in_words(point)
    )
    assert headline.headline(point)[2] == "It is safe at 0.6 of this learning gain."
    assert [examine(LAG, {"g": share * 1.2}).assessment.safe for share in (0.6, 0.8)] == [
        True,
        False,
    ]


def test_the_exponentials_are_scipys_however_the_states_are_scaled():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(2000, 4, 4, 2)) @ [1, 1j] * 10 ** rng.uniform(-4, 1, (2000, 1, 1))
    scale, expected = 2.0 ** rng.integers(-12, 12, (2000, 4, 1)), scipy.linalg.expm(a)
    found = exponential(a * scale / scale.mT) / scale * scale.mT
    assert (
        np.linalg.norm(found - expected, axis=(1, 2))
        < 1e-13 * np.linalg.norm(expected, axis=(1, 2))
    ).all()
    stiff = exponential(np.array([[[-1e7, 1e7], [0, -1e-3]]]))[0]
    assert stiff[1, 1] == pytest.approx(np.exp(-1e-3), rel=1e-15)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"zdomain": {}}, r"\[zdomain\] does not apply, since the plant varies"),
        ({"plant": {"num": [1], "den": [1, "-t"]}}, "plant.den uses t, .* is ambiguous"),
        ({"plant": {"series": [{"poles": [0.1], "gain": "t"}]}}, "series uses t, .* is ambiguous"),
        ({"plant": LAG["plant"] | {"delay": "t"}}, "plant.delay uses t, but only a, b, c, d and"),
        ({"plant": LAG["plant"] | {"gain": "time"}}, "uses time, .* Add plant.dt"),
        ({"plant": {"impulse_response": [1, 0.5, 0], "gain": "1 + t"}}, 'Add plant.fit = "auto"'),
        ({"controller": {"kp": "t"}}, "may vary along the trial.$"),
        ({"plant": LAG["plant"] | {"d": "t"}, "controller": {"kp": 1}}, "algebraic loop"),
        ({"learning": {"law": "inverse"}}, r"Freeze it, as with model.at = \{ t = 0.5 \}"),
        ({"learning": {"law": "gradient"}, "model": {"at": {"t": 0, "time": 0}}}, "both t and"),
        (
            {"learning": {"law": "gradient"}, "model": {"at": {"time": 0}}},
            "Add plant.dt, or hold t",
        ),
        ({"trial": None}, "plant varies along the trial, .* Add trial.samples"),
    ],
)
def test_what_cannot_vary_is_refused(tables, message):
    with pytest.raises(SweepError, match=message):
        ilcsweep.load({key: table for key, table in (LAG | tables).items() if table is not None})
