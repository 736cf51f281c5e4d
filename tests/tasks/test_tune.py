import json

import numpy as np
import pytest

import ilcsweep
from helpers import cli, first_order, span
from ilcsweep._engine import plan
from ilcsweep._presentation.reports.choice import in_words
from ilcsweep._store.tiling import Tiling


def test_the_best_worst_case_is_found_across_tiles(monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (4, 2, 2, 1)))
    sweep = first_order(
        span(0, 1.5, 10), [0.1, 0.3, 0.5], {0: "k", 1: "v"}, 20, simulate={"iterations": 3}
    )
    sweep["axes"] |= {"v": [-0.2, 0, 0.2], "k": [0.8, 1.1]}
    sweep |= {"filter": {"taps": {-2: 0.1, 0: 0.7, 1: 0.1}}, "eigen": {"radius": False}}
    maps = ilcsweep.run(sweep, tmp_path / "map.zarr").load()
    best = json.loads(cli("tune", tmp_path / "map.zarr", "--worst-over", "B", "k", "--json").stdout)
    worst = maps.sigma.max(["B", "k"])
    expected = worst.isel(worst.argmin(...))
    assert best["parameters"] == {"A": expected.A, "v": expected.v}
    assert best["contraction"] == np.sqrt(expected)
    assert maps.sigma.sel(best["parameters"] | best["worst_case"]) == expected
    assert (
        best["contraction"] ** best["trials_to_tenth"]
        <= 0.1
        < best["contraction"] ** (best["trials_to_tenth"] - 1)
    )
    assert best["residual"] == maps.residual.sel(best["parameters"]).max()
    assert "Residual left by the filter" in in_words(best, maps.fingerprint)[3]
    assert "ignores the error that is left" in in_words(best, maps.fingerprint)[4]
    assert ilcsweep.tune(maps, at={"v": 0.2})["parameters"]["v"] == 0.2


def test_the_z_domain_test_serves_when_there_is_no_sigma():
    maps = ilcsweep.run(first_order(span(0, 2, 21), [0], {0: 1}, zdomain={}))
    best = ilcsweep.tune(maps)
    assert (best["parameters"], best["contraction"], best["trials_to_tenth"]) == (
        {"A": 1, "B": 0},
        0,
        1,
    )
    maps["status"][10] = -1
    with pytest.warns(ilcsweep.SweepWarning, match="not finished"):
        assert ilcsweep.tune(maps)["contraction"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("gains", "b", "words"),
    [
        ([1.5, 2], 0.9, "No setting is monotonic for every B. The nearest is A = 1.5."),
        ([0, 2], 0.9, "No setting is guaranteed to shrink the error"),
        ([1, 2], 1, "No setting is monotonic"),
    ],
)
def test_it_says_so_when_nothing_will_do(gains, b, words):
    best = ilcsweep.tune(ilcsweep.run(first_order(gains, [0, b], zdomain={})), worst_over=["B"])
    assert best["trials_to_tenth"] is None
    assert in_words(best, {})[0].startswith(words)


@pytest.fixture(scope="module")
def tracked():
    sweep = first_order([0.8, 1.3], [0.5], {0: "g"}, 30, zdomain={}, eigen={"radius": False})
    sweep["axes"] |= {"g": span(0.1, 1.2, 12), "wc": span(0.1, 0.9, 5)}
    sweep |= {"filter": {"cutoff": "wc"}, "trial": {"samples": 30, "map": "input"}}
    sweep["tracking"] = {"reference": "sin(pi * t)**2", "iterations": 12, "noise": 0.02}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (1, 1, 5, 3)))
        return ilcsweep.run(sweep)


@pytest.mark.filterwarnings("ignore:the best setting lies on the edge")
@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({}, lambda maps: maps.sigma <= 1),
        ({"rate": 0.6}, lambda maps: maps.sigma <= 0.36),
        ({"max_input": 0.6}, lambda maps: (maps.sigma <= 1) & (maps.input_peak <= 0.6)),
        ({"within": 2}, lambda maps: (maps.sigma <= 1) & maps.settled_at.isin([1, 2])),
        ({"test": "zdomain"}, lambda maps: maps.z_monotonic == 1),
    ],
)
def test_the_least_error_among_safe_settings(options, allowed, tracked):
    best = ilcsweep.tune(tracked, worst_over="A", **options)
    errors = tracked.error_expected.max("A").where(allowed(tracked).all("A"))
    assert best["error"] == errors.min() == errors.sel(best["parameters"])
    assert tracked.error_expected.sel(best["parameters"] | best["worst_case"]) == best["error"]
    assert list(best["passing"].values())[-1] == errors.count() < best["settings"]
    assert best["input_peak"] == tracked.input_peak.sel(best["parameters"]).max()
    assert in_words(best, tracked.fingerprint, "a b")[-1].startswith("next: ilcsweep design 'a b'")


def test_an_edge_and_an_impossible_demand_are_named(tracked):
    with pytest.warns(ilcsweep.SweepWarning, match="edge of the grid in .*g"):
        ilcsweep.tune(tracked.isel(g=slice(3)), worst_over="A")
    words = in_words(ilcsweep.tune(tracked, worst_over="A", max_input=1e-3, within=5), {})
    assert words[0].startswith("No setting meets")
    assert words[1].endswith("0 of those have an input of at most 0.001.")
    with pytest.raises(ilcsweep.SweepError, match=r"--rate is 1\.5"):
        ilcsweep.tune(tracked, rate=1.5)
    with pytest.raises(ilcsweep.SweepError, match=r"--within .* Add \[tracking\]"):
        ilcsweep.tune(tracked[["sigma", "status"]], within=5)
