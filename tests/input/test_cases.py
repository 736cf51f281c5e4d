"""What is uncertain: declared axes, [cases], and systems that come from Python."""

import itertools
import json

import control
import numpy as np
import pandas
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from pytest import approx

import ilcsweep
from helpers import cli, examine, save, span
from ilcsweep._input.sweep import load
from ilcsweep._store.fingerprint import fingerprint
from ilcsweep._store.stored_sweep import stored_sweep

pytestmark = pytest.mark.filterwarnings("ignore:the best setting lies on the edge")

GAINS, MASSES, DAMPING = span(0.2, 2, 10), [1, 2, 3], [5, 4, 2]
BASE = {
    "plant": {"continuous": True, "dt": 0.01, "num": [1], "den": ["m", "b", 0]},
    "controller": {"kp": 400, "kd": 25},
    "model": {"at": {"m": 2.2, "b": 4}},
    "learning": {"law": "inverse", "gain": "g"},
    "filter": {"cutoff": 0.3},
    "trial": {"samples": 40, "map": "input", "padding": 10},
    "zdomain": {},
    "eigen": {"radius": False},
    "tracking": {"reference": "smooth(2*t)", "iterations": 4},
}
GRID = BASE | {"axes": {"g": GAINS, "m": MASSES, "b": DAMPING}}
CASES = BASE | {"axes": {"g": GAINS}, "cases": {"m": MASSES, "b": {"values": DAMPING, "unit": "u"}}}


@pytest.fixture(scope="module")
def grid():
    return ilcsweep.run(GRID)


def assert_is_the_diagonal(maps, grid):
    for k, name in itertools.product(range(3), ("sigma", "z_peak", "error_final")):
        assert_allclose(maps[name].isel(case=k), grid[name].isel(m=k, b=k), 1e-7)


def test_cases_are_stored_tuned_drawn_and_exported(grid, tmp_path):
    maps = ilcsweep.run(save(CASES, tmp_path / "s.toml"), tmp_path / "s.zarr")
    assert_is_the_diagonal(maps, grid)
    assert list(maps.m) == MASSES and maps.b.dims == ("case",) and maps.b.units == "u"
    best = ilcsweep.tune(maps)
    worst = maps.error_final.max("case").where((maps.sigma <= 1).all("case"))
    assert best["worst_over"] == ["case"] and best["parameters"] == {"g": worst.idxmin()}
    assert best["worst_case"]["m"] == MASSES[int(best["worst_case"]["case"])]
    point = ilcsweep.check(CASES, best["parameters"] | best["worst_case"])
    assert point["error_final"] == approx(best["error"])
    line = ilcsweep.plot(maps, "sigma")
    assert "at worst over the cases" in line.get_title() and "m =" not in line.get_title()
    assert_allclose(line.lines[0].get_ydata(), maps.sigma.max("case"))
    assert ilcsweep.plot(maps, "sigma", worst_over="none").get_ylabel() == "case"
    assert "m = 3, " in ilcsweep.plot(maps, "sigma", at={"case": 2}).get_title() + ", "
    for suffix in ("csv", "nc", "mat"):
        ilcsweep.export(maps, tmp_path / f"s.{suffix}", "sigma")
    assert list(pandas.read_csv(tmp_path / "s.csv").b[:4]) == [5, 4, 2, 5]
    at = {"g": 1, "case": 2}
    found = examine(stored_sweep(maps, at), at)
    assert found.at["m"] == 3 and found.values["sigma"] == approx(maps.sigma.sel(at).item())


def test_cases_share_one_law_and_may_be_left_for_a_point_of_ones_own(grid):
    assert not load(CASES).sharing.law.names
    point = ilcsweep.check(CASES, {"g": 1, "m": 1, "b": 2})
    assert point["at"] == {"g": 1, "m": 1, "b": 2}
    assert point["sigma"] == approx(grid.sigma.sel(point["at"]).item())
    with pytest.raises(ilcsweep.SweepError, match="numbered from 0 to 2"):
        ilcsweep.check(CASES, {"g": 1, "case": 3})


def test_design_tries_every_case():
    sweep = {"cases": {"k": np.where(np.arange(700) == 341, 9, 1)}, "trial": {"samples": 3}}
    sweep |= {"plant": {"gain": "k", "poles": [0.1]}, "zdomain": {}}
    with pytest.warns(ilcsweep.SweepWarning, match="not monotonic.* case = 341"):
        update = ilcsweep.design(sweep)
    assert list(update([1, 1, 1], [1, 2, 3])) == [2, 3, 4] and update.SHIFT == 1


def test_an_axis_is_declared_uncertain_once(grid, tmp_path):
    store, path = tmp_path / "s.zarr", tmp_path / "s.toml"
    ilcsweep.run(GRID, store)
    axes = GRID["axes"] | {"m": {"values": MASSES, "uncertain": True}}
    ilcsweep.run(save(GRID | {"axes": axes}, path), store)
    found = json.loads(cli("tune", store, "--worst-over", "b", "--json").stdout)
    assert found["parameters"] == ilcsweep.tune(grid, worst_over=["m", "b"])["parameters"]
    assert ilcsweep.tune(store, worst_over="none") == ilcsweep.tune(grid)
    assert ilcsweep.tune(store, at={"m": 2}) == ilcsweep.tune(grid, at={"m": 2})
    with pytest.warns(ilcsweep.SweepWarning, match="m is uncertain, yet the law"):
        ilcsweep.run(GRID | {"axes": axes, "model": {"at": {"b": 4}}})


@pytest.mark.parametrize("names", [3, 8])
def test_draws_start_at_the_corners(names):
    cases = {f"x{k}": {"low": 0.1, "high": 0.7} for k in range(names)}
    sweep = {"cases": cases | {"count": 200}, "plant": {"poles": list(cases)}, "zdomain": {}}
    drawn = np.transpose(list(load(sweep).cases.values()))
    corners, inside = np.split(drawn, [2**names])
    assert len(np.unique(drawn, axis=0)) == 200 and set(corners.flat) == {0.1, 0.7}
    assert ((inside > 0.1) & (inside < 0.7)).all()
    assert_allclose(drawn.mean(axis=0), 0.4, atol=0.01)


def test_cases_from_a_file(tmp_path):
    (tmp_path / "units.csv").write_text("unit;m (kg);b\nA;1;5\nB;2;4\nC;3,0;2\n")
    sweep = load(save(CASES | {"cases": {"file": "units.csv"}}, tmp_path / "s.toml"))
    assert fingerprint(sweep) == fingerprint(load(CASES))
    assert sweep.coordinates["m"].unit == "kg"


def test_a_function_is_called_once_for_each_combination(grid, tmp_path):
    calls = []

    def plant(m, b, scale=1):
        calls.append((m, b))
        return control.tf(scale, [m, b, 0])

    sweep = GRID | {"plant": {"system": plant, "dt": 0.01}}
    maps = ilcsweep.run(sweep, tmp_path / "a.zarr")
    assert sorted(calls) == sorted([(2.2, 4), *itertools.product(MASSES, DAMPING)])
    assert_allclose(maps.sigma, grid.sigma, 1e-7)
    assert_is_the_diagonal(ilcsweep.run(CASES | {"plant": sweep["plant"]}), grid)
    at = {"g": 1, "m": 1.5, "b": 3}
    assert ilcsweep.check(sweep, at)["sigma"] == approx(ilcsweep.check(GRID, at)["sigma"])
    other = {"system": lambda m, b: plant(m, b, 1 + (m == 3) * 1e-6), "dt": 0.01}
    with pytest.raises(ilcsweep.SweepError, match="holds a different sweep: plant"):
        ilcsweep.run(sweep | {"plant": other}, tmp_path / "a.zarr")
    with pytest.raises(ilcsweep.SweepError, match="the plant was given in Python"):
        stored_sweep(maps, at)


def test_lists_make_cases_whatever_their_forms(grid):
    plants = [
        control.tf(1, [1, 5, 0]),
        control.ss(control.tf([1, 70], np.polymul([2, 4, 0], [1, 70]))),
        scipy.signal.ZerosPolesGain([], [0, -2 / 3], 1 / 3),
    ]
    sweep = BASE | {"axes": {"g": GAINS}, "plant": {"system": plants, "dt": 0.01}}
    sweep["model"] = lambda: control.tf(1, [2.2, 4, 0])
    sweep["controller"] = lambda: control.tf([2900, -2500], [1, 0], 0.01)
    assert_is_the_diagonal(ilcsweep.run(sweep), grid)


def test_checks_signals_and_figure():
    found = ilcsweep.check(GRID, {"g": 1, "m": 1, "b": 4}, signals=True, figure=True)
    signals = found["signals"]
    assert signals.time[-1] == approx(0.39) and signals.reference[-1] == 1
    for name, key in (("first_error", "error_start"), ("last_error", "error_final")):
        assert np.sqrt((signals[name] ** 2).mean()) == approx(found[key])
    assert_allclose(found["figure"].axes[3].lines[0].get_ydata(), signals.last_input)


def in_z(m, dt=0.01):
    return control.tf(1, [m, -0.5], dt)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cases": {"a": [1, 2], "b": [1]}}, r"cases\.b has 1 value, but cases\.a has 2"),
        ({"cases": {"m": [1, 2]}}, r"cases\.m is also an axis"),
        ({"cases": {"a": [1]}, "axes": {"case": [1]}}, r"axes\.case has the name"),
        ({"cases": {"a": {"low": 1, "high": 2}}}, r"Add cases\.count"),
        ({"cases": {"a": {"low": 2, "high": 1}, "count": 2}}, r"cases\.a runs from 2 to 1"),
        ({"cases": {"sigma": [1]}}, r"cases\.sigma takes the name"),
        ({"cases": {"a": [1]}, "plant": [in_z(1), in_z(2)]}, r"plant has 2 values, but cases\.a"),
        ({"plant": lambda m: in_z(1 / (m - 2))}, "at m = 2, plant is a function that raised Zero"),
        ({"plant": lambda m: in_z(1, m)}, "sample time of 1.0 at m = 1, but .* 2.0 at m = 2"),
        ({"plant": lambda m: in_z(1, m - 1)}, "needs the sample time"),
        ({"plant": lambda mass: in_z(mass)}, 'function of "mass", which is not an axis'),
        ({"plant": lambda m: None}, "plant gives a NoneType"),
        ({"plant": in_z, "axes": {"m": span(1, 2, 10_001)}}, "calls of plant is 10,001, over"),
    ],
)
def test_mistakes_write_nothing(change, message, tmp_path):
    sweep = {"axes": {"m": [1, 2]}, "plant": in_z(1), "zdomain": {}}
    with pytest.raises(ilcsweep.SweepError, match=message):
        ilcsweep.run(sweep | change, tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_a_file_of_cases_may_have_a_row_of_units(tmp_path):
    (tmp_path / "c.csv").write_text("m,k\nkg,[N/m]\n1.5,10\n2,12\n")
    plant = {"num": ["1 / k"], "den": ["m", 1]}
    maps = ilcsweep.run({"cases": {"file": tmp_path / "c.csv"}, "plant": plant, "zdomain": {}})
    assert (maps["m"].units, maps["k"].units, maps["k"].values.tolist()) == ("kg", "N/m", [10, 12])
