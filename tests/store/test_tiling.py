import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import ilcsweep
from helpers import chunks, first_order, span
from ilcsweep._engine import plan, worker
from ilcsweep._input.sweep import load
from ilcsweep._store.tiling import Batching, Tiling


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.lists(st.integers(1, 12), max_size=4), st.integers(1, 400), st.randoms())
def test_every_cell_is_in_exactly_one_tile(shape, room, random):
    order = random.sample(range(len(shape)), len(shape))
    tiling = Tiling.grown(shape, order, lambda tile, axis: math.prod(tile) <= room)
    writes = np.zeros(shape, int)
    for index in range(len(tiling)):
        assert writes[tiling.box(index)].size
        writes[tiling.box(index)] += 1
    assert (writes == 1).all()
    assert math.prod(tiling.tile) <= room


def test_every_cell_lands_at_its_own_coordinates(monkeypatch, tmp_path):
    axes = {"x": np.arange(1, 6), "g": np.arange(1, 8), "y": np.arange(1, 4), "k": [1, 1000]}
    sweep = {"axes": axes, "plant": {"num": ["-x"], "den": [1], "gain": "k"}, "zdomain": {}}
    sweep["learning"] = {"gain": "10 ** g", "taps": {0: "1 + y / 100"}}
    for number, tile in enumerate([(2, 3, 2, 1), (5, 7, 3, 2), (1, 7, 1, 2)]):
        monkeypatch.setattr(plan, "tile_sweep", lambda s, tile=tile: Tiling(s.shape, tile))
        maps = ilcsweep.run(sweep, tmp_path / str(number))
        expected = 1 + maps.x * 10**maps.g * (1 + maps.y / 100) * maps.k
        np.testing.assert_allclose(maps.z_peak[..., 0], expected, 1e-13)


def test_tiles_follow_the_cost_and_keep_a_gain_axis_whole():
    def tile(**tables):
        return plan.tile_sweep(
            load(first_order(span(0, 2, 256), span(-1, 1, 10**5), **tables))
        ).tile

    cheap, dear, dearest = tile(zdomain={}), tile(simulate={}), tile(eigen={})
    assert cheap[0] == dear[0] == dearest[0] == 256
    assert cheap[1] > dear[1] > dearest[1]
    assert tile(zdomain={"response": True})[1] < cheap[1] / 50


def test_tiles_that_are_computed_together_resume_to_the_same_bytes(tmp_path, monkeypatch):
    sweep = first_order(span(0, 2, 13), span(-0.9, 0.9, 7), samples=60, zdomain={}, eigen={})
    monkeypatch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (4, 2)))
    monkeypatch.setattr(plan, "batch_tiles", lambda _, tiling, share: Batching(tiling, (3, 3)))
    sizes, evaluate = [], worker.evaluate
    monkeypatch.setattr(
        worker,
        "evaluate",
        lambda problem, axes, **keys: (
            sizes.append([*map(len, axes.values())]) or evaluate(problem, axes, **keys)
        ),
    )
    store = tmp_path / "maps.zarr"
    ilcsweep.run(sweep, store, workers=1)
    assert sorted(sizes) == [[1, 1], [1, 6], [12, 1], [12, 6]]
    unbroken, counts = chunks(store), ilcsweep.info(store)["counts"]
    for name in ("totals.json", "tiles/1", "tiles/6", "tiles/15"):
        (store / "progress" / name).unlink()
    for name in ("0/1", "1/2", "3/3"):
        (store / "sigma/c" / name).unlink()
    assert ilcsweep.info(store)["points_done"] == 13 * 7 - 8 - 8 - 1
    sizes.clear()
    ilcsweep.run(sweep, store, workers=2)
    assert sorted(sizes) == [[1, 1], [12, 6]]
    assert chunks(store) == unbroken and ilcsweep.info(store)["counts"] == counts
