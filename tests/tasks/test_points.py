"""`ilcsweep.load` and `ilcsweep.evaluate`."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import ilcsweep

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")
SWEEP = {
    "axes": {"g": [0.3, 0.8], "lead": [0, 1], "N": [20], "m": [1, 1.3]},
    "plant": {"num": [0, "0.5 / m"], "den": [1, -0.5]},
    "learning": {"gain": "g", "lead": "lead"},
    "filter": {"cutoff": 0.5},
    "trial": {"samples": "N", "map": "input"},
    "zdomain": {},
    "eigen": {},
    "tracking": {"reference": "sin(pi * t)**2", "iterations": 5},
}
CASES = SWEEP | {"cases": {"m": [1, 1.3, 2], "b": [0.5, 0.4, 0.3]}}
CASES |= {"axes": {k: v for k, v in SWEEP["axes"].items() if k != "m"}}
CASES["plant"] = {"num": [0, "0.5 / m"], "den": [1, "-b"]}
FUNCTION = SWEEP | {"plant": lambda m: scipy.signal.dlti([0.5 / m], [1, -0.5])}
MODEL = SWEEP | {"model": {"at": {"m": 1}}, "learning": {"law": "inverse", "gain": "g"}}


@pytest.mark.parametrize("sweep", [SWEEP, FUNCTION, MODEL], ids=["taps", "function", "model"])
def test_points_off_the_grid_give_what_a_grid_through_them_gives(sweep):
    points = pd.DataFrame({"g": [0.45, 2.5, 0.45], "N": [31, 12, 20], "m": [3, 1.1, 1]})
    found = ilcsweep.evaluate(sweep, points)
    assert found.sigma.dims == ("point", "lead") and found.g.values.tolist() == [0.45, 2.5, 0.45]
    for k, row in points.iterrows():
        maps = ilcsweep.run(sweep | {"axes": sweep["axes"] | {n: [x] for n, x in row.items()}})
        for name in maps:
            expected = maps[name].squeeze(list(points))
            np.testing.assert_allclose(found[name][k], expected, 1e-7, err_msg=name)


def test_a_lead_beyond_the_grid_has_its_further_p():
    found = ilcsweep.evaluate(SWEEP, {"lead": [3, 0], "g": [0.5, 0.5], "m": [1, 1]})
    assert found.p.values.tolist() == [0, 1, 2, 3]
    assert (
        found.z_peak[0, 0, -1] == ilcsweep.check(SWEEP, {"lead": 3, "g": 0.5, "m": 1})["z_peak"][-1]
    )
    assert ilcsweep.evaluate(SWEEP, {"lead": [0]}).p.values.tolist() == [0, 1]


def test_cases_by_number_and_by_name():
    maps = ilcsweep.run(CASES)
    found = ilcsweep.evaluate(CASES, {"case": [2, 0, 2], "g": [0.8, 0.3, 0.3]})
    expected = [maps.sigma.sel(case=k, g=g) for k, g in ((2, 0.8), (0, 0.3), (2, 0.3))]
    np.testing.assert_allclose(found.sigma, expected, 1e-7)
    assert found.m.values.tolist() == [2, 1, 2]
    named = ilcsweep.evaluate(CASES, {"m": [2], "b": [0.3]})
    np.testing.assert_allclose(named.sigma[0], maps.sigma.sel(case=2), 1e-7)
    assert "case" in ilcsweep.evaluate(CASES, {"m": [2]}).dims


def test_records_and_an_axis_that_is_named_point(tmp_path):
    for k in range(2):
        np.savetxt(tmp_path / f"{k}.csv", (0.5 + 0.2 * k) ** np.arange(80))
    sweep = {
        "axes": {"point": [0.5, 0.6]},
        "plant": {"impulse_response": [str(tmp_path / f"{k}.csv") for k in range(2)]},
        "learning": {"gain": "point"},
        "zdomain": {},
    }
    found = ilcsweep.evaluate(sweep, {"record": [1, 0], "point": [0.5, 0.6]})
    np.testing.assert_allclose(found.z_peak[:, 0], [1 - 0.5 / 1.7, 1 - 0.6 / 1.5], 1e-6)
    assert found.z_peak.dims == ("point_", "p")


def test_the_results_can_be_exported_and_tuned(tmp_path):
    found = ilcsweep.evaluate(SWEEP, {"g": [0.1, 0.7, 5], "lead": [0, 0, 1]})
    ilcsweep.export(found, tmp_path / "p.csv", ["sigma"])
    assert list(pd.read_csv(tmp_path / "p.csv")) == [
        "point",
        "N",
        "m",
        "g",
        "lead",
        "sigma",
        "status",
    ]
    assert ilcsweep.tune(found, worst_over=["m"])["parameters"] == {"g": 0.7, "lead": 0, "N": 20}


def test_a_loaded_sweep_is_opaque_and_keeps_what_it_was_given():
    sweep = SWEEP | {"filter": {"cutoff": 0.5}}
    loaded, at = ilcsweep.load(sweep), {"g": 0.5, "lead": 0, "m": 1}
    sweep["filter"]["cutoff"] = 0.1
    assert not [name for name in dir(loaded) if not name.startswith("_")]
    assert ilcsweep.check(loaded, at)["sigma"] == ilcsweep.check(SWEEP, at)["sigma"]
    assert ilcsweep.run(loaded).sigma.equals(ilcsweep.run(SWEEP).sigma)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ({"g": [1, 2], "m": [1]}, "differ in length: g has 2, m has 1"),
        ({"gg": [1]}, 'not an axis of the sweep .* Did you mean "g"'),
        ({"g": np.array([1, np.nan])}, r"points.g\[1\] is nan"),
        ({"g": np.ones((2, 2))}, "must be a list"),
        ({"g": []}, "is empty"),
        ([0.5], "must be a dict or a DataFrame"),
        ({"lead": [0, 0.5]}, "learning.lead is 0.5 at point = 1, but must be a whole number"),
    ],
)
def test_mistakes(points, words):
    with pytest.raises(ilcsweep.SweepError, match=words):
        ilcsweep.evaluate(SWEEP, points)
