import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import ilcsweep
from helpers import first_order, span
from ilcsweep._engine import plan
from ilcsweep._input.sweep import load
from ilcsweep._store.tiling import Tiling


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
        monkeypatch.setattr(plan, "tile_sweep", lambda s, backend, tile=tile: Tiling(s.shape, tile))
        maps = ilcsweep.run(sweep, tmp_path / str(number))
        expected = 1 + maps.x * 10**maps.g * (1 + maps.y / 100) * maps.k
        np.testing.assert_allclose(maps.z_peak[..., 0], expected, 1e-13)


def test_tiles_follow_the_cost_and_keep_a_gain_axis_whole():
    def tile(backend="cpu", **tables):
        return plan.tile_sweep(
            load(first_order(span(0, 2, 256), span(-1, 1, 10**5), **tables)), backend
        ).tile

    cheap, dear, dearest = tile(zdomain={}), tile(simulate={}), tile(eigen={})
    assert cheap[0] == dear[0] == dearest[0] == 256
    assert cheap[1] > dear[1] > dearest[1]
    assert tile(zdomain={"response": True})[1] < cheap[1] / 50
    assert math.prod(tile("cuda", simulate={})) > 10**5  # which fill a card, from each thread
