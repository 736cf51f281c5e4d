"""`tune` on a sweep, against `tune` on all its maps; and the runners-up of either."""

import json

import numpy as np
import pytest

import ilcsweep
from helpers import cli, save, span
from ilcsweep._engine import plan
from ilcsweep._store.tiling import Tiling
from ilcsweep._tasks import search

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")
SWEEP = {
    "axes": {
        "g": span(0.05, 2, 30),
        "c": span(0.9, 0.05, 20),
        "lead": [0, 1, 2],
        "m": {"values": [0.7, 1.4, 1], "uncertain": True},
    },
    "plant": {"num": [0, "0.2 / m", "0.15 / m"], "den": [1, -1.1, 0.45]},
    "learning": {"gain": "g", "lead": "lead"},
    "filter": {"cutoff": "c"},
    "trial": {"samples": 30, "map": "input"},
    "zdomain": {},
    "eigen": {"radius": False},
    "tracking": {"reference": "sin(pi * t)**4", "iterations": 8},
}


@pytest.fixture(scope="module")
def maps():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (16, 12, 3, 2)))
        return ilcsweep.run(SWEEP)


@pytest.fixture
def small_generations(monkeypatch):
    monkeypatch.setattr(search, "_MOST", 24)


@pytest.mark.parametrize("tie", [0, 0.1, 1.0])
def test_the_runners_up_and_the_recommendation_across_tiles(maps, tie):
    best = ilcsweep.tune(maps, top=7, tie=tie)
    sigma = maps.sigma.max("m")
    errors = maps.error_final.max("m").where(sigma <= 1 + 1e-12)
    assert [x["error"] for x in best["top"]] == np.sort(errors, axis=None)[:7].tolist()
    assert all(errors.sel(x["parameters"]) == x["error"] for x in best["top"])
    steadiest = sigma.where(errors <= (1 + tie) * errors.min()).min()
    assert sigma.sel(best["recommended"]["parameters"]) == steadiest
    assert (best["recommended"]["parameters"] == best["parameters"]) == (tie == 0)


@pytest.mark.parametrize(
    "options",
    [{}, {"rate": 0.7}, {"max_input": 1.2}, {"within": 4}, {"test": "zdomain"}, {"at": {"lead": 2}},
     {"worst_over": ["none"]}],
    ids=str,
)  # fmt: skip
def test_the_search_meets_the_demands_and_comes_near_the_best(maps, options, small_generations):
    found, whole = ilcsweep.tune(SWEEP, **options), ilcsweep.tune(maps, **options)
    assert set(whole) <= set(found) and found["tried"] < found["settings"] / 2
    assert whole["error"] <= found["error"] * (1 + 1e-9) <= 1.05 * whole["error"]
    for setting in (*found["top"], found["recommended"]):
        again = ilcsweep.tune(maps, **options | {"at": setting["parameters"], "worst_over": []})
        assert again["error"] == pytest.approx(setting["error"], 1e-9)


def test_it_is_the_same_on_every_run_and_exact_on_a_small_grid(maps, monkeypatch):
    whole, found = ilcsweep.tune(maps), ilcsweep.tune(SWEEP)
    assert found["tried"] == found["settings"] == 1800
    assert [x["parameters"] for x in found["top"]] == [x["parameters"] for x in whole["top"]]
    assert found["recommended"]["parameters"] == whole["recommended"]["parameters"]
    monkeypatch.setattr(search, "_MOST", 24)
    assert ilcsweep.tune(SWEEP) == ilcsweep.tune(ilcsweep.load(SWEEP))


def test_without_tracking_and_with_nothing_to_choose(maps, small_generations):
    fastest = ilcsweep.tune({key: table for key, table in SWEEP.items() if key != "tracking"})
    assert fastest["contraction"] < 1.05 * np.sqrt(maps.sigma.max("m").min())
    only = ilcsweep.tune(SWEEP, worst_over=["g", "c", "lead"])
    assert only["parameters"] is None and only["tried"] == 1


def test_it_says_which_demand_nothing_meets(small_generations):
    best = ilcsweep.tune(SWEEP, max_input=1e-4)
    assert best["parameters"] is None and best["top"] == [] and best["recommended"] is None
    assert "0 of those have an input of at most 0.0001" in best._repr_html_()


@pytest.mark.parametrize("options", [{"top": 0}, {"top": 1.5}, {"tie": -1}, {"tie": "10%"}])
def test_mistakes(maps, options):
    with pytest.raises(ilcsweep.SweepError, match=f"--{min(options)} is"):
        ilcsweep.tune(maps, **options)


@pytest.mark.slow
def test_the_command_names_the_sweeps_file_for_a_store_too(tmp_path):
    save(SWEEP, tmp_path / "my rig.toml")
    cli("run", "my rig.toml", "-o", "m.zarr", cwd=tmp_path)
    stored, searched = (cli("tune", x, cwd=tmp_path).stdout for x in ("m.zarr", "my rig.toml"))
    assert stored.splitlines()[-1] == searched.splitlines()[-1]
    assert "next: ilcsweep design 'my rig.toml' --at g=" in stored and "Recommended" in stored
    assert (
        len(json.loads(cli("tune", "m.zarr", "--top", 2, "--json", cwd=tmp_path).stdout)["top"])
        == 2
    )
