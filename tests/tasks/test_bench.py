import numpy as np
import pytest
import xarray as xr

import ilcsweep
from ilcsweep._presentation import bench as report
from ilcsweep._tasks.bench import measure, methods


@pytest.mark.slow
def test_the_store_the_table_and_the_plot(tmp_path):
    for _ in range(2):  # its own store is replaced
        table = report.bench(str(tmp_path / "b.zarr"), 64, 1.0, 2, "cpu")
    timings = xr.open_zarr(tmp_path / "b.zarr")
    assert list(timings["method"].values) == table[1].split()[1:] == list(methods.METHODS)
    assert timings.seconds.dims == ("method", "N") and (timings.seconds > 0).all()
    assert "bits" in timings.attrs["hardware"]
    assert (tmp_path / "b.png").exists()
    with pytest.raises(ilcsweep.SweepError, match="not the store of a bench"):
        report.bench(str(tmp_path), 64, 1.0, 2, "cpu")


def test_exponents_are_fitted_to_the_longest_trials(monkeypatch):
    def scripted(method, n, repeats, backend):
        return np.full(repeats, 1e-9 * (5000 + n ** (3 if "dense" in method else 1))), np.zeros(1)

    monkeypatch.setattr(measure, "_time", scripted)
    timings = measure.measure(2**20, 0.5, 2, "cpu")
    np.testing.assert_allclose(timings.exponent, [1, 1, 3, 1, 1], 0.02)
    assert timings.fitted_from.values.tolist() == [2**18, 2**18, 256, 2**18, 2**18]


@pytest.mark.parametrize("name", ["z-fft", "eigen-doubling"])
def test_methods_that_disagree_fail_the_bench(name, monkeypatch):
    right = methods.METHODS[name]
    monkeypatch.setitem(methods.METHODS, name, lambda *args: right(*args) * 1.001)
    with pytest.raises(ilcsweep.RunError, match=f"and {name} disagree"):
        measure.measure(64, 1, 2, "cpu")
