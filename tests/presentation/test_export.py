import csv

import numpy as np
import pandas
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

import ilcsweep
from helpers import cli, first_order, span
from ilcsweep._presentation import export as exporting


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    (folder / "=1+1;=2.txt").write_text("1\n-2j\n5\n1\n")
    seeds = ["ones", {"file": folder / "=1+1;=2.txt"}]
    sweep = first_order(
        span(0, 2, 5), span(-1, 1, 7), samples=4, zdomain={}, simulate={"seeds": seeds}
    )
    ilcsweep.run(sweep, folder / "map.zarr")
    return folder / "map.zarr"


@pytest.mark.parametrize("cells", [60, 300, 10**6])
def test_csv(store, cells, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "_CSV_CELLS", cells)
    ilcsweep.export(store, tmp_path / "m.csv")
    table, maps = (
        pandas.read_csv(tmp_path / "m.csv", float_precision="round_trip"),
        xr.open_zarr(store),
    )
    assert_array_equal(table["A"], np.repeat(maps.A, 7))
    assert_array_equal(table["B"], np.tile(maps.B, 5))
    assert_array_equal(table["z_peak[p=2]"], maps.z_peak[..., 2].values.ravel())
    assert_array_equal(table["stop[seed=ones]"], maps.stop[..., 0].values.ravel())
    for delimiter in ",;":
        header = next(
            csv.reader([(tmp_path / "m.csv").read_text().splitlines()[0]], delimiter=delimiter)
        )
        assert all(cell[0].isalpha() for cell in header)


def test_a_slice_keeps_its_coordinates(store, tmp_path):
    cli("export", store, "z_peak", "-o", tmp_path / "m.csv", "--at", "A=1/2", "--at", "p=3")
    table = pandas.read_csv(tmp_path / "m.csv")
    assert list(table) == ["A", "B", "z_peak[p=3]", "status"]
    assert table["A"].tolist() == [0.5] * 7


@pytest.mark.parametrize("at", [{}, {"B": 0, "seed": "ones"}, {"A": 1, "B": 0}])
def test_netcdf_and_matlab(store, at, tmp_path):
    maps = xr.open_zarr(store).sel(at)
    for suffix in ("nc", "mat", "csv"):
        ilcsweep.export(store, tmp_path / f"m.{suffix}", at=at)
    matlab = scipy.io.loadmat(tmp_path / "m.mat", simplify_cells=True)
    with xr.open_dataset(tmp_path / "m.nc") as netcdf:
        for name in (*maps.data_vars, "A", "B", "p", "seed"):
            assert netcdf[name].dims == maps[name].dims
            assert netcdf[name].values.tolist() == maps[name].values.tolist()
            assert np.asarray(matlab[name]).tolist() == maps[name].values.tolist()
        assert netcdf.attrs["sweep"] == matlab["ilcsweep"]["sweep"] == maps.attrs["sweep"]
        assert_array_equal(netcdf.measured_seed_1_imag, [0, -2, 0, 0])
    assert tuple(np.atleast_1d(matlab["ilcsweep"]["dims"]["z_peak"])) == maps.z_peak.dims


def test_a_failed_export_leaves_the_old_file(store, tmp_path, monkeypatch):
    (tmp_path / "m.mat").write_text("old")
    monkeypatch.setattr(exporting, "_MAT_BYTES", 100)
    with pytest.raises(ilcsweep.SweepError, match=r"too much for a \.mat file"):
        ilcsweep.export(store, tmp_path / "m.mat")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_netcdf_is_given_plain_strings(store, tmp_path, monkeypatch):
    """xarray 2025.7 cannot write the strings of a pandas 3 index."""
    given = []
    monkeypatch.setattr(xr.Dataset, "to_netcdf", lambda data, *args, **more: given.append(data))
    ilcsweep.export(store, tmp_path / "m.nc")
    assert given[0].seed.dtype.kind == "U" and "seed" not in given[0].indexes


def test_names_that_matlab_refuses_are_numbered(tmp_path):
    sweep = {"axes": {"γ": [0.3, 0.5], "case_1": [1]}, "cases": {"ζ": [0.1, 0.2]}, "zdomain": {}}  # noqa: RUF001
    sweep |= {"plant": {"num": ["case_1"], "den": [1, "-ζ"]}, "learning": {"gain": "γ"}}  # noqa: RUF001
    ilcsweep.export(ilcsweep.run(sweep), tmp_path / "m.mat")
    found = scipy.io.loadmat(tmp_path / "m.mat", simplify_cells=True)
    assert list(found["axis_1"]) == [0.3, 0.5] and list(found["case_1_"]) == [0.1, 0.2]


def of_length(samples):
    return ilcsweep.run(first_order([0.2, 0.6, 1], [0, 0.3], samples=samples, zdomain={}, eigen={}))


@pytest.mark.parametrize("labels", [[10, 20], ["=short", "long"], None])
def test_maps_joined_along_a_new_dimension(labels, tmp_path):
    dim = xr.DataArray(labels, dims="N") if labels else "N"
    joined = xr.concat([of_length(10), of_length(20)], dim, "all")
    for suffix in ("csv", "nc", "mat"):
        ilcsweep.export(joined, tmp_path / f"m.{suffix}")
    table = pandas.read_csv(tmp_path / "m.csv")
    np.testing.assert_allclose(table["sigma"], joined.sigma.values.ravel(), 1e-14)
    assert list(table)[:3] == ["N", "A", "B"] and not str(table["N"][0]).startswith("=")
    best = ilcsweep.tune(tmp_path / "m.nc")
    assert best["contraction"] == np.sqrt(joined.sigma.min())
    assert best["parameters"]["N"] == (labels or [0])[0]
    assert len(ilcsweep.plot(tmp_path / "m.nc")) == 2


def test_our_own_netcdf_is_tuned_as_its_store_is(tmp_path):
    maps = of_length(10)
    ilcsweep.export(maps, tmp_path / "m.nc")
    assert ilcsweep.tune(xr.open_dataset(tmp_path / "m.nc")) == ilcsweep.tune(maps)
    ilcsweep.export(tmp_path / "m.nc", tmp_path / "again.nc")
    assert ilcsweep.tune(tmp_path / "again.nc") == ilcsweep.tune(maps)


def test_gnuplot_gets_a_blank_line_after_each_scan(tmp_path):
    ilcsweep.export(of_length(10), tmp_path / "m.csv", ["sigma"], gnuplot=True)
    scans = (tmp_path / "m.csv").read_text().partition("\n")[2].split("\n\n")
    assert [[row.split(",")[0] for row in scan.split()] for scan in scans] == [
        ["0.2"] * 2, ["0.6"] * 2, ["1.0"] * 2, [],
    ]  # fmt: skip
