import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import ilcsweep
from helpers import ROOT, assert_same_maps, chunks, cli, first_order, save, span
from ilcsweep._engine import plan, worker
from ilcsweep._store import lock
from ilcsweep._store.location import Location
from ilcsweep._store.tiling import Tiling

SWEEP = first_order(span(0, 2, 9), span(-1, 1, 10), samples=20, zdomain={}, eigen={}, simulate={})


@pytest.fixture(autouse=True)
def ten_tiles(monkeypatch):
    monkeypatch.setattr(
        plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (5, 2)[: len(sweep.shape)])
    )


@pytest.fixture
def store(tmp_path):
    ilcsweep.run(SWEEP, tmp_path / "whole.zarr")
    return tmp_path / "whole.zarr"


@pytest.fixture
def computed(monkeypatch):
    """The first B of each tile that is computed. Those in `computed.failing` fail."""

    class Log(list):
        failing = ()

    log, compute = Log(), worker.evaluate

    def logged(problem, axes, **more):
        log.append(axes["B"][0])
        if axes["B"][0] in log.failing:
            raise FloatingPointError("scripted")
        return compute(problem, axes, **more)

    monkeypatch.setattr(worker, "evaluate", logged)
    return log


@pytest.mark.slow
def test_xarray_and_zarr_open_it_alone_and_without_warnings(store):
    script = """if True:
        import sys, warnings
        import xarray, zarr
        warnings.simplefilter("error")
        maps = xarray.open_zarr(sys.argv[1]).load()
        assert maps.log_final.dims == ("A", "B", "seed") and maps.region.dtype == "int8"
        assert all(variable.attrs["long_name"] for variable in maps.variables.values())
        assert maps.attrs["format_version"] == 1 and maps.attrs["backend"] == "cpu"
        assert "[plant]" in maps.attrs["sweep"] and maps.attrs["versions"]["ilcsweep"]
        assert maps.log_final.sel(A=0, seed="ones").max() == 0
        assert "sigma" in dict(zarr.open_group(sys.argv[1], mode="r").arrays())
        assert "ilcsweep" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script, store], check=True)
    assert_same_maps(store, ilcsweep.run(SWEEP))


def test_a_failed_tile_is_retried_and_reported_while_the_rest_finish(store, computed, tmp_path):
    computed.failing, partial = (-1,), tmp_path / "partial.zarr"
    with pytest.raises(
        ilcsweep.RunError, match=r"(?s)2 of 10 tiles.*A = 0 to 1, B = -1 to -0.7.*scripted"
    ):
        ilcsweep.run(SWEEP, partial)
    assert len(computed) == 8 + 2 * 3
    maps = xr.open_zarr(partial)
    assert maps.sigma[:, :2].isnull().all() and (maps.region[:, :2] == -1).all()
    assert (maps.status[:, :2] == -1).all() and (maps.status[:, 2:] >= 0).all()
    assert ilcsweep.info(partial)["share_done"] == 0.8
    assert "not computed" in [
        text.get_text() for text in ilcsweep.plot(partial).figure.legends[0].texts
    ]

    computed.failing = ()
    computed.clear()
    ilcsweep.run(SWEEP, partial, workers=1)
    assert computed == [-1, -1]
    assert chunks(partial) == chunks(store)
    ilcsweep.run(SWEEP, partial)
    assert len(computed) == 2


def test_verify_finds_damage_and_the_next_run_mends_it(store, computed):
    before = chunks(store)
    assert ilcsweep.info(store, verify=True)["damage"] == []
    (store / "sigma/c/0/1").write_bytes(before["sigma/c/0/1"][:-9])
    (store / "z_peak/c/1/2/0").write_bytes(b"")
    (store / "region/c/1/4").unlink()
    (store / "A/c/0").unlink()
    (store / "rho/zarr.json").write_text("{")
    message = cli("info", store, "--verify", code=1).stderr
    for fault in (
        "sigma/c/0/1 is trunc",
        "z_peak/c/1/2/0 is trunc",
        "region/c/1/4 is missing",
        "A/c/0",
        "rho/zarr",
    ):
        assert fault in message
    ilcsweep.run(SWEEP, store)
    assert len(computed) == 3
    assert chunks(store) == before


def test_a_different_sweep_is_refused_by_name(store):
    before = chunks(store)
    for change, words in [
        ({"trial": {"samples": 21}}, "trial.samples was 20 and is now 21"),
        ({"axes": {"A": span(0, 2, 9), "B": span(-1, 0.999999, 10)}}, "axes.B was"),
        ({"learning": {"taps": {0: 1}}}, "learning.taps was"),
        ({"eigen": {"method": "dense"}}, "eigen.method was not set and is now dense"),
    ]:
        with pytest.raises(ilcsweep.SweepError, match=words):
            ilcsweep.run(SWEEP | change, store)
    ilcsweep.run(
        SWEEP | {"zdomain": {"theta": 256}, "plant": SWEEP["plant"] | {"gain": " A "}}, store
    )
    assert chunks(store) == before


def test_changed_data_is_a_different_sweep(tmp_path):
    sweep = save({"plant": {"impulse_response": "h.txt"}, "zdomain": {}}, tmp_path / "s.toml")
    (tmp_path / "h.txt").write_text("0.5\n0.25\n0\n0\n")
    ilcsweep.run(sweep, tmp_path / "o")
    (tmp_path / "h.txt").write_text("0.5\n0.2500001\n0\n0\n")
    assert "plant.impulse_response was" in cli("run", sweep, "-o", tmp_path / "o", code=2).stderr


def test_overwrite_replaces_only_what_is_ours(store, tmp_path):
    (store / "notes.txt").write_text("mine")
    maps = ilcsweep.run(first_order([1], [0.5], zdomain={}), store, overwrite=True)
    assert "sigma" not in maps and not (store / "sigma").exists()
    assert (store / "notes.txt").read_text() == "mine"
    xr.Dataset({"x": 1}).to_zarr(tmp_path / "other.zarr", consolidated=False)
    for path in (tmp_path, tmp_path / "other.zarr", store / "notes.txt"):
        before = chunks(tmp_path)
        with pytest.raises(ilcsweep.SweepError, match=r"not an ilcsweep store|cannot be a store"):
            ilcsweep.run(SWEEP, path, overwrite=True)
        assert chunks(tmp_path) == before


def test_a_store_in_use_is_left_alone(store):
    with lock.locked(Location.of(store)), pytest.raises(ilcsweep.SweepError, match="in use"):
        ilcsweep.run(SWEEP, store, overwrite=True)
    assert ilcsweep.info(store)["share_done"] == 1


def test_a_store_cut_short_as_it_was_made_is_completed(store, tmp_path):
    (tmp_path / "cut").mkdir()
    shutil.copy(store / "zarr.json", tmp_path / "cut")
    (tmp_path / "cut" / "abc.partial").touch()
    ilcsweep.run(SWEEP, tmp_path / "cut")
    assert chunks(tmp_path / "cut") == chunks(store)


def test_a_newer_format_is_refused(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] = 2
    (store / "zarr.json").write_text(json.dumps(root))
    for use in (
        ilcsweep.info,
        ilcsweep.plot,
        lambda path: ilcsweep.run(SWEEP, path, overwrite=True),
    ):
        with pytest.raises(ilcsweep.SweepError, match=r"format 2.*Upgrade"):
            use(store)


def test_a_run_that_cannot_fit_is_refused_with_the_need_and_the_limit(tmp_path, monkeypatch):
    monkeypatch.undo()
    huge = first_order(span(0, 2, 3 * 10**6), span(-1, 1, 3 * 10**6), zdomain={})
    with pytest.raises(
        ilcsweep.SweepError, match=r"needs up to 396 TB of disk, but only .* is free"
    ):
        ilcsweep.run(huge, tmp_path / "o")
    with pytest.raises(ilcsweep.SweepError, match=r"of memory.*limit is.*Give a store"):
        ilcsweep.run(huge)
    with pytest.raises(ilcsweep.SweepError, match=r"of memory.*limit is.*eigen\.radius = .verdict"):
        ilcsweep.run(first_order([1], [0.5], samples=10**6, eigen={}), tmp_path / "o")
    assert not (tmp_path / "o").exists()


def test_info_compares_the_methods(tmp_path, monkeypatch):
    monkeypatch.undo()
    a, b = (np.arange(60) + 0.5) / 30, (np.arange(60) + 0.5) / 30 - 1
    maps = ilcsweep.run(
        first_order(a, b, samples=50, zdomain={}, eigen={"radius": False}), tmp_path / "o"
    )
    facts = json.loads(cli("info", tmp_path / "o", "--json").stdout)
    z, sigma = maps.z_monotonic == 1, maps.sigma <= 1 + 1e-12
    assert facts["counts"] == {
        "z_pass": z.sum(),
        "z_parts_fail": (~z & (maps.z_peak[..., -1] <= 1 + 1e-12)).sum(),
        "sigma_pass": sigma.sum(),
        "z_only": 0,
        "sigma_only": (sigma & ~z).sum(),
        "sigma_only_by_lower_p": (sigma & ~z & (maps.z_peak[..., 3] <= 1)).sum(),
    }
    assert facts["counts"]["sigma_only"] > facts["counts"]["sigma_only_by_lower_p"] > 0
    assert set(facts["seconds"]) == {"zdomain", "eigen"}


def test_format_1_opens_whole_and_resumes(tmp_path):
    """tests/format1.zarr was written by the first release, and is never to be regenerated."""
    old = shutil.copytree(ROOT / "tests/format1.zarr", tmp_path / "old.zarr")
    (tmp_path / "s.toml").write_text(xr.open_zarr(old).attrs["sweep"])
    assert ilcsweep.info(old, verify=True)["damage"] == []
    kept, fresh = xr.open_zarr(old).load(), ilcsweep.run(tmp_path / "s.toml")
    xr.testing.assert_allclose(kept, fresh.drop_vars("verdict_doubt"), rtol=1e-6, atol=1e-9)
    (old / "sigma/c/0/1").unlink()
    assert ilcsweep.info(old, verify=True)["share_done"] < 1
    xr.testing.assert_allclose(ilcsweep.run(tmp_path / "s.toml", old), kept, rtol=1e-6, atol=1e-9)
