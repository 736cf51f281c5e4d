"""Copying what earlier stores hold."""

import numpy as np
import pytest
import zarr

import ilcsweep
from helpers import chunks, cli, first_order, save, span
from ilcsweep._engine import plan, reuse
from ilcsweep._store.tiling import Tiling

EIGEN = {"eigen": {"radius": False}}
pytestmark = pytest.mark.filterwarnings("error::ilcsweep.SweepWarning")


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    def tiles(sweep):
        return Tiling(sweep.shape, tuple(min(size, 4) for size in sweep.shape))

    monkeypatch.setattr(plan, "tile_sweep", tiles)


@pytest.fixture
def computed(monkeypatch):
    """The number of points at which each analysis has been computed beside earlier stores."""
    counts, evaluate = {}, reuse.evaluate

    def counting(problem, where, analyses, *rest):
        results = evaluate(problem, where, analyses, *rest)
        for name in analyses:
            counts[name] = counts.get(name, 0) + results.values["status"].size
        return results

    monkeypatch.setattr(reuse, "evaluate", counting)
    return counts


def assert_as_if_computed(maps, sweep):
    afresh = ilcsweep.run(sweep)
    assert set(maps) == set(afresh)
    for name in afresh:
        np.testing.assert_allclose(maps[name], afresh[name], 1e-7, 1e-12, err_msg=name)


def test_a_finer_and_wider_grid_in_another_order_with_a_further_analysis(tmp_path, computed):
    ilcsweep.run(
        first_order(span(0, 1, 6), span(-0.3, 0.3, 7), samples=20, **EIGEN), tmp_path / "a"
    )
    before = chunks(tmp_path / "a")
    sweep = first_order(0, 0, samples=20, zdomain={}, **EIGEN)
    sweep["axes"] = {"B": span(0.5, -0.3, 9), "A": span(0, 1, 11)}
    maps = ilcsweep.run(sweep, tmp_path / "b", reuse=[tmp_path / "a"])
    assert computed == {"zdomain": 99, "eigen": 99 - 42} and chunks(tmp_path / "a") == before
    assert ilcsweep.info(tmp_path / "b")["reused"] == {"eigen": 42}
    assert_as_if_computed(maps, sweep)


def test_several_stores_longer_histories_more_p_and_more_cases(tmp_path, computed):
    def sweep_of(leads, trials, loads, **more):
        return {
            "axes": {"g": [0.5, 0.9], "lead": leads, "k": trials},
            "cases": {"m": loads},
            "plant": {"num": [0, "0.5 / m"], "den": [1, "-1 / (m - 1)"]},
            "learning": {"gain": "g", "lead": "lead"},
            "trial": {"samples": 15, "map": "input"},
            "zdomain": {},
            "tracking": {"reference": "t", "iterations": "k", "history": True},
        }

    ilcsweep.run(sweep_of([0, 1], [2], [3, 1]), tmp_path / "a")
    ilcsweep.run(sweep_of([3, 5], [9, 4], [4, 3]), tmp_path / "b")
    sweep = sweep_of([0, 3], [2, 4], [1, 4, 3])
    maps = ilcsweep.run(sweep, reuse=[tmp_path / "a", tmp_path / "b"])
    assert (computed["zdomain"], computed["tracking"]) == (24 - 16, 24 - 8)
    assert_as_if_computed(maps, sweep)
    assert maps.status.sel(case=0).all()


def test_scattered_gaps_and_flags_that_are_another_analysiss(tmp_path, computed, monkeypatch):
    tracking = {"tracking": {"reference": "t", "iterations": 2}}
    sweep = first_order(span(0, 1, 8), span(-0.3, 0.3, 8), samples=9, simulate={}, **EIGEN)
    ilcsweep.run(sweep | tracking, tmp_path / "a")
    status = zarr.open_array(tmp_path / "a/status", config={"write_empty_chunks": True})
    flags = np.random.default_rng(0).choice([0, -1, 16, 4], (8, 8))
    status[:] = flags
    monkeypatch.setattr(reuse, "_MOST_GRIDS", 2)
    maps = ilcsweep.run(sweep, reuse=tmp_path / "a")
    assert computed == {"eigen": (flags < 0).sum(), "simulate": np.isin(flags, [-1, 16]).sum()}
    assert (maps.status == np.where(flags == 4, 4, 0)).all()
    assert_as_if_computed(maps.assign(status=0 * maps.status), sweep)


def test_a_users_function_is_reused_only_if_it_is_the_same(tmp_path, computed):
    sweep = first_order([0.5], [0, 0.1], samples=9, **EIGEN)
    ilcsweep.run(sweep, tmp_path / "a", analyses={"x": lambda loop: 1, "y": lambda loop: 2})
    analyses = {"x": lambda loop: 1, "y": lambda loop: 3}
    maps = ilcsweep.run(sweep, analyses=analyses, reuse=[tmp_path / "a"])
    assert computed == {"y": 2} and (maps.x == 1).all() and (maps.y == 3).all()


def test_stores_that_cannot_be_used(tmp_path):
    sweep, old, new = first_order([0.5], [0], samples=9, **EIGEN), tmp_path / "a", tmp_path / "b"
    ilcsweep.run(sweep, old)
    before = chunks(old)
    refusals = {
        "another loop: trial.samples was 9 and is now 10": (
            sweep | {"trial": {"samples": 10}},
            new,
        ),
        "both the store to write and one to reuse": (sweep, old),
    }
    for words, arguments in refusals.items():
        with pytest.raises(ilcsweep.SweepError, match=words):
            ilcsweep.run(*arguments, overwrite=True, reuse=[old])
    with pytest.raises(ilcsweep.SweepError, match="does not exist"):
        ilcsweep.run(sweep, new, reuse=[tmp_path / "c"])
    assert not new.exists() and chunks(old) == before
    with pytest.warns(ilcsweep.SweepWarning, match="nothing is reused .* eigen.radius was False"):
        ilcsweep.run(sweep | {"eigen": {}}, reuse=[old])
    (old / "sigma/c/0/0").write_bytes(b"spoilt by a bad disk")
    with pytest.raises(ilcsweep.SweepError, match=r"cannot be reused .* --verify"):
        ilcsweep.run(sweep, reuse=[old])


@pytest.mark.slow
def test_the_command(tmp_path):
    ilcsweep.run(first_order([0.5], [0], zdomain={}), tmp_path / "a")
    path = save(first_order([0.5, 0.6], [0], zdomain={}), tmp_path / "s.toml")
    said = cli("run", path, "-o", tmp_path / "b", "--reuse", tmp_path / "a").stdout
    assert "reused: zdomain at 1 point\n" in said
