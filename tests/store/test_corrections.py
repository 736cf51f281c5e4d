"""No store answers for another sweep, and values from before a correction are never trusted."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import ilcsweep
from helpers import assert_same_maps, chunks, cli
from ilcsweep._input.data import records
from ilcsweep._store.layout import Header
from test_high_order import BACKWARD_POLE, DEAD_TIME, MANY_ZEROS
from test_shift import EARLY

pytestmark = pytest.mark.filterwarnings("ignore:the best setting lies on the edge")

EARLIER = "from an earlier release"
PLAIN = {"axes": {"g": [0.3, 0.5]}, "learning": {"gain": "g"}, "trial": {"samples": 20}}
PLAIN |= {"plant": {"num": [1], "den": [1, -0.2]}, "eigen": {"radius": False}}
NOISY = PLAIN | {"tracking": {"reference": "t", "iterations": 5, "noise": 0.01}}


def as_released(store, finished=True, fingerprint=lambda keys: keys):
    """Make a store look as an earlier release left it, and spoil one map to tell it by."""
    root = json.loads((store / "zarr.json").read_text())
    attributes = root["attributes"]
    del attributes["revision"]
    attributes["fingerprint"].pop("plant.plausible", None)
    attributes["fingerprint"] = fingerprint(attributes["fingerprint"])
    (store / "zarr.json").write_text(json.dumps(root))
    (store / "progress/identity").write_text(Header(root).identity)
    if not finished:
        (store / "progress/totals.json").unlink()
    zarr.open_array(store / "sigma")[...] = 0.77
    return store


def made(sweep, tmp_path):
    ilcsweep.run(sweep, tmp_path / "maps.zarr")
    return tmp_path / "maps.zarr"


def step_record(gain=1.0, spike=0.0, **keys):
    y = gain * (1 - 0.7 ** np.maximum(np.arange(200) - 40, 0))
    y += np.random.default_rng(0).normal(0, 1e-3, 200)
    y[120] += spike
    return PLAIN | {"plant": {"step_response": y, "step_size": 1, "step_time": 40, **keys}}


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("sweep", [EARLY, DEAD_TIME, BACKWARD_POLE, MANY_ZEROS])
@pytest.mark.slow
def test_wrong_values_are_warned_of_and_computed_afresh(sweep, finished, tmp_path):
    store = as_released(made(sweep, tmp_path), finished)
    for read in (ilcsweep.tune, ilcsweep.info, lambda x: ilcsweep.export(x, tmp_path / "m.csv")):
        with pytest.warns(ilcsweep.SweepWarning, match=EARLIER):
            read(store)
    with pytest.warns(ilcsweep.SweepWarning, match="computed again"):
        assert_same_maps(ilcsweep.run(sweep, store), ilcsweep.run(sweep))
    assert "revision" in xr.open_zarr(store).attrs


def test_each_command_warns_once(tmp_path):
    store = as_released(made(EARLY, tmp_path))
    assert cli("plot", store, "--mark-best", "-o", tmp_path / "m.png").stderr.count(EARLIER) == 1
    with pytest.warns(ilcsweep.SweepWarning, match=EARLIER):
        ilcsweep.tune(xr.open_zarr(store).isel(g=[0]))


@pytest.mark.filterwarnings("error::ilcsweep.SweepWarning")
@pytest.mark.parametrize(
    "sweep",
    [
        PLAIN | {"plant": PLAIN["plant"] | {"shift": 1}},
        DEAD_TIME | {"axes": {"D": [2, 8]}},
        DEAD_TIME | {"learning": {"gain": 0.1}},
        step_record(shift=1),
    ],
)
def test_a_released_store_that_was_right_is_left_as_it_is(sweep, tmp_path):
    store = as_released(made(sweep, tmp_path))
    before = chunks(store)
    ilcsweep.info(store)
    assert (ilcsweep.run(sweep, store).sigma == 0.77).all()
    assert chunks(store) == before


def test_noise_from_before_its_correction(tmp_path):
    def without_the_mark(keys):
        return {key: value for key, value in keys.items() if "noise_gain" not in key}

    store = as_released(made(NOISY, tmp_path), fingerprint=without_the_mark)
    with pytest.warns(ilcsweep.SweepWarning, match="may be far too low"):
        ilcsweep.tune(store)
    with pytest.raises(ilcsweep.SweepError, match=r"tracking\.noise was"):
        ilcsweep.run(NOISY | {"tracking": NOISY["tracking"] | {"noise": 0.02}}, store)
    with pytest.warns(ilcsweep.SweepWarning, match="computed again"):
        assert_same_maps(ilcsweep.run(NOISY, store), ilcsweep.run(NOISY))


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    "other", [step_record(10, spike=1), step_record(1.001, spike=1), step_record(fit=1)]
)
def test_other_data_are_refused_and_nothing_is_lost(other, finished, is_released, tmp_path):
    store = made(step_record(), tmp_path)
    if is_released:
        as_released(store)
    if not finished:
        (store / "progress/totals.json").unlink()
    before = chunks(store)
    with pytest.raises(ilcsweep.SweepError, match="holds a different sweep"):
        ilcsweep.run(other, store)
    assert chunks(store) == before


def test_a_record_whose_spike_was_once_kept_is_the_same_record(tmp_path, monkeypatch):
    sweep = step_record(spike=1)
    with monkeypatch.context() as patch:
        patch.setattr(records, "without_spikes", lambda values: values)
        store = as_released(made(sweep, tmp_path), finished=False)
    with pytest.warns(ilcsweep.SweepWarning, match="computed again"):
        assert_same_maps(ilcsweep.run(sweep, store), ilcsweep.run(sweep))


@pytest.mark.parametrize("is_released", [False, True])
def test_plausible_plants_make_another_sweep(is_released, tmp_path):
    best = step_record(fit=1) | {"cases": {"k": [1, 1.1, 1.2]}}
    best["plant"]["gain"] = "k"
    plausible = best | {"plant": best["plant"] | {"plausible": 3}}
    for first, second in [(best, plausible), (plausible, best)]:
        store = made(first, tmp_path)
        if is_released:
            as_released(store)
        with pytest.raises(ilcsweep.SweepError, match=r"plant\.plausible was"):
            ilcsweep.run(second, store)
        ilcsweep.run(first, store)
        shutil.rmtree(store)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_store_that_a_user_joined_is_never_written_to(overwrite, tmp_path):
    parts = [ilcsweep.run(PLAIN | {"axes": {"g": g}}) for g in ([0.3, 0.5], [0.7, 0.9])]
    for name, own in {"joined": xr.concat(parts, "g"), "scaled": parts[0].copy()}.items():
        own["sigma"].values[0] = 0.01
        own.to_zarr(tmp_path / name)
        before = chunks(tmp_path / name)
        with pytest.raises(ilcsweep.SweepError, match="saved by xarray"):
            ilcsweep.run(PLAIN, tmp_path / name, overwrite=overwrite)
        assert chunks(tmp_path / name) == before
        assert ilcsweep.tune(tmp_path / name)["parameters"] == {"g": 0.3}


def test_a_store_that_a_user_appended_to_is_refused(tmp_path):
    store = made(PLAIN, tmp_path)
    root = json.loads((store / "zarr.json").read_text())
    for array in root["consolidated_metadata"]["metadata"].values():
        array["shape"] = [4]
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ilcsweep.SweepError, match="changed since it was written"):
        ilcsweep.run(PLAIN, store)


@pytest.mark.parametrize("chunk", ["g/c/0", "sigma/c/0", "status/c/0"])
@pytest.mark.parametrize("left", [None, 0, 3, -5])
def test_every_reader_notices_damage(chunk, left, tmp_path):
    store = made(PLAIN, tmp_path)
    if left is None:
        (store / chunk).unlink()
    else:
        (store / chunk).write_bytes((store / chunk).read_bytes()[:left])
    exports = [lambda x, k=k: ilcsweep.export(x, tmp_path / f"m.{k}") for k in ("csv", "nc", "mat")]
    for read in (ilcsweep.tune, ilcsweep.plot, *exports):
        with pytest.raises(ilcsweep.SweepError, match=r"damaged.*--verify"):
            read(store)
    assert ilcsweep.info(store, verify=True)["damage"]
    assert_same_maps(ilcsweep.run(PLAIN, store), ilcsweep.run(PLAIN))


def test_a_copy_that_lacks_its_progress_too_is_seen_to_be_damaged(tmp_path):
    store = made(PLAIN, tmp_path)
    shutil.rmtree(store / "progress")
    (store / "sigma/c/0").unlink()
    assert "sigma/c/0 is missing" in cli("tune", store, code=2).stderr
    assert_same_maps(ilcsweep.run(PLAIN, store), ilcsweep.run(PLAIN))


def test_records_along_another_axis_make_another_sweep(tmp_path):
    for name, h in (("a.csv", 0.5), ("b.csv", 0.9)):
        (tmp_path / name).write_text(f"{h}\n0.1\n0\n0\n")
    plant = {"impulse_response": [str(tmp_path / name) for name in ("a.csv", "b.csv")]}
    along_x, along_y = (
        PLAIN
        | {"axes": {"x": [0, 1], "y": [0, 1]}, "learning": {"gain": "1 + x * y"}}
        | {"plant": plant | {"record_axis": axis}}
        for axis in "xy"
    )
    store = as_released(
        made(along_x, tmp_path), True, lambda keys: {k: keys[k] for k in keys if "_axis" not in k}
    )
    assert (ilcsweep.run(along_x, store).sigma == 0.77).all()
    with pytest.raises(ilcsweep.SweepError, match=r"record_axis was x and is now y"):
        ilcsweep.run(along_y, store)


def test_damage_in_a_store_of_one_point_and_in_an_unfinished_one(tmp_path):
    store = made(PLAIN | {"axes": {}, "learning": {}}, tmp_path)
    for name in ("sigma/c", "status/c", "progress/totals.json"):
        (store / name).unlink()
    with pytest.raises(ilcsweep.SweepError, match="is missing"):
        ilcsweep.tune(store)
    (store / "progress/tiles/0").unlink()
    with pytest.warns(ilcsweep.SweepWarning, match="not finished"):
        assert ilcsweep.tune(store)["parameters"] is None


@pytest.mark.parametrize("finished", [True, False])
def test_a_fit_that_is_now_another_is_computed_afresh(finished, tmp_path):
    sweep = step_record(fit="auto")

    def of_another_order(keys):
        return keys | {"plant.fit (corrected)": "(order, delay) [(4, 1)]"}

    store = as_released(made(sweep, tmp_path), finished, of_another_order)
    zarr.open_array(store / "measured_fit_poles")[0] = 0.6
    with pytest.warns(ilcsweep.SweepWarning, match="fitted its record by a cruder method"):
        assert_same_maps(ilcsweep.run(sweep, store), ilcsweep.run(sweep))
