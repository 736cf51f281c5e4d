import tracemalloc

import numpy as np
import pytest
import xarray
import zarr
from matplotlib import pyplot

import ilcsweep
from helpers import cli, first_order, save, span
from ilcsweep._presentation.plots.figures import Request, save_map


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("plot") / "map.zarr"
    sweep = first_order(
        span(0, 2, 21), span(-1, 1, 11), {0: 1, 1: "v", 2: "v", 3: "v"}, 20, eigen={}
    )
    sweep["axes"]["v"] = [0.2, "1/3"]
    sweep["zdomain"] = {"response": True, "theta": 5, "parseval": [1, 9]}
    sweep["simulate"] = {"iterations": 30, "history": True, "seeds": ["ones", "last"]}
    ilcsweep.run(sweep, path)
    return path


def legend(ax):
    return [text.get_text() for one in ax.figure.legends for text in one.texts]


@pytest.mark.slow
def test_every_variable_draws(store):
    for name in ilcsweep.info(store)["variables"]:
        at = {"v": "1/3"} | ({"B": 0.2} if name in ("z_response", "log_history") else {})
        ax = np.ravel(ilcsweep.plot(store, name, at=at))[0]
        ax.figure.canvas.draw()
        along = {"z_response": "frequency", "log_history": "trial"}.get(name, "A")
        assert ax.get_xlabel().startswith(along)
        pyplot.close("all")


def test_a_map_shows_the_stored_values_about_one(store):
    ax = ilcsweep.plot(store, "z_peak", at={"v": 0.2})
    maps = xarray.open_zarr(store).sel(v=0.2)
    mesh, expected = ax.collections[0], maps.z_peak.isel(p=-1).values.T
    np.testing.assert_array_equal(mesh.get_array().filled(np.inf), expected)
    assert mesh.norm(1.0) == pytest.approx(0.5)
    assert (ax.get_xlabel(), ax.get_ylabel(), mesh.colorbar.ax.get_ylabel()) == ("A", "B", "z_peak")
    assert legend(ax) == [
        "infinite",
        "monotonic boundary (sigma = 1)",
        "boundary of the z-domain test",
    ]


def test_classes_panels_and_lines(store):
    panels = ilcsweep.plot(store)
    assert [ax.get_title() for ax in panels] == ["v = 0.2", "v = 0.333333"]
    assert legend(panels[0])[:3] == ["monotonic", "transient growth", "not convergent"]
    stop = ilcsweep.plot(store, "stop", at={"v": 0.2, "seed": "ones"})
    assert {"never started", "never stopped"} <= set(legend(stop))
    _, ax = pyplot.subplots()
    assert ilcsweep.plot(store, "sigma", at={"v": 0.2, "B": 0}, ax=ax) is ax
    assert len(ax.lines[0].get_xdata()) == 21 and ax.get_yscale() == "log"


def test_mistakes(store):
    for options, message in [
        ({"variable": "sigm"}, 'Did you mean "sigma"'),
        ({"at": {"w": 1}}, "not a dimension of the store"),
        ({"at": {"v": 7}}, "run from 0.2 to 0.333333"),
        ({"variable": "log_history"}, r"44 panels.*--at B=-1"),
        ({"ax": pyplot.gca()}, "needs 2 panels"),
    ]:
        with pytest.raises(ilcsweep.SweepError, match=message):
            ilcsweep.plot(store, **options)
    with pytest.warns(ilcsweep.SweepWarning, match="using 0.333333333, the nearest"):
        ilcsweep.plot(store, at={"v": 0.33})


@pytest.mark.slow
def test_formats(store, tmp_path):
    cli("plot", store, "-o", tmp_path / "m.png", "--at", "v=1/3")
    for suffix, magic in ((".svg", b"<?xml"), (".pdf", b"%PDF")):
        save_map(xarray.open_zarr(store), Request("rho"), tmp_path / f"m{suffix}")
        assert (tmp_path / f"m{suffix}").read_bytes().startswith(magic)
    with pytest.raises(ilcsweep.SweepError, match=r"\.png, \.svg, \.pdf"):
        save_map(xarray.open_zarr(store), Request("rho"), tmp_path / "m.doc")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.pdf", "m.png", "m.svg"]


def test_a_files_name_stays_text(tmp_path):
    name = r"$\oops{$.txt"
    (tmp_path / name).write_text("1\n-2\n5\n")
    sweep = first_order(
        [1, 0.5, 2], [0.1, 0], samples=3, simulate={"seeds": [{"file": tmp_path / name}]}
    )
    ax = ilcsweep.plot(ilcsweep.run(sweep))
    ax.figure.canvas.draw()
    assert name in ax.get_title()


def test_a_large_store_is_not_loaded_whole(tmp_path, monkeypatch):
    sweep = first_order(span(0, 2, 200), span(-1, 1, 40_000), zdomain={"exact": False, "theta": 2})
    maps = ilcsweep.run(sweep, tmp_path / "big.zarr")
    read, reading, overlaps = zarr.storage.LocalStore.get, [], []

    async def counted(store, key, *args, **options):
        reading.append(key)
        overlaps.append(sum(one.startswith("z_peak/c") for one in reading))
        try:
            return await read(store, key, *args, **options)
        finally:
            reading.remove(key)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counted)
    tracemalloc.start()
    ax = ilcsweep.plot(tmp_path / "big.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < maps.z_peak.nbytes / 2
    assert max(overlaps) == 1
    assert "1 in 40 cells shown" in ax.get_title()


@pytest.fixture(scope="module")
def led():
    """With a lead, whose lower p rest at a peak of exactly 1."""
    sweep = first_order(span(0.1, 3, 12), [0.3, 0.5, 0.6], samples=20, zdomain={})
    sweep["axes"] |= {"d": [1, 2], "wc": span(0.2, 0.9, 8) | {"label": "$cut{", "unit": "Hz"}}
    sweep |= {"learning": {"lead": "d"}, "filter": {"cutoff": "wc"}, "eigen": {"radius": False}}
    sweep["tracking"] = {
        "reference": "sin(pi * t)**2",
        "iterations": 9,
        "history": True,
        "noise": 1,
    }
    return sweep, ilcsweep.run(sweep)


def test_the_z_boundary_lies_where_the_test_begins_to_fail(led):
    sweep, maps = led
    ax = ilcsweep.plot(maps.drop_vars("sigma"), "z_peak", at={"B": 0.5, "d": 1})
    assert ax.collections[0].get_array().min() < 0.9 and ax.get_ylabel() == "$cut{ (Hz)"
    ax.figure.canvas.draw()
    on_the_line = [{"A": x, "wc": y} for x, y in ax.collections[-1].get_paths()[0].vertices[::2]]
    peaks = [ilcsweep.check(sweep, at | {"B": 0.5, "d": 1})["z_peak"][-1] for at in on_the_line]
    step = abs(maps.z_peak.sel(B=0.5, d=1).isel(p=-1).diff("A")).median()
    assert np.median(abs(np.array(peaks) - 1)) < step / 20  # a staircase is off by a quarter


def test_one_dimension_goes_across_and_the_other_down(led):
    for ax in ilcsweep.plot(led[1], "sigma"):
        place = ax.get_subplotspec()
        b, d = [0.3, 0.5, 0.6][place.colspan.start], [1, 2][place.rowspan.start]
        assert ax.get_title() == f"B = {b}, d = {d}"


@pytest.mark.filterwarnings("ignore:the best setting lies")
@pytest.mark.slow
def test_the_worst_case_and_the_best_setting(led):
    maps, at = led[1].sel(d=1), {"d": 1}
    for name, worst in (
        ("error_final", maps.error_final.max("B")),
        ("gain_margin", maps.gain_margin.min("B")),
    ):
        ax = ilcsweep.plot(led[1], name, at=at, worst_over="B", mark_best=True)
        np.testing.assert_array_equal(ax.collections[0].get_array().data, worst.values.T)
    best = ilcsweep.tune(led[1], at=at, worst_over="B")["parameters"]
    assert list(ax.lines[0].get_xydata()[0]) == [best["A"], best["wc"]]
    for name in led[1].data_vars:
        fixed = at | ({"wc": 0.5} if name == "error_history" else {})
        ilcsweep.plot(led[1], name, at=fixed, worst_over="B").figure.canvas.draw()
        pyplot.close("all")


def test_what_is_not_safe_is_hatched_on_a_map_of_an_outcome(store):
    ax, maps = (
        ilcsweep.plot(store, "log_final", at={"v": 0.2, "seed": "ones"}),
        xarray.open_zarr(store),
    )
    (hatching,) = (patch for patch in ax.patches if patch.get_hatch())
    points = np.stack(np.meshgrid(maps.A, maps.B, indexing="ij"), 2).reshape(-1, 2)
    inside = hatching.get_path().contains_points(points)
    assert (inside == (maps.sigma.sel(v=0.2).values.ravel() > 1 + 1e-12)).all()
    assert "not safe: sigma > 1" in legend(ax)
    unjudged = ilcsweep.run(first_order([1, 2], [0, 0.5], samples=5, simulate={}))
    assert "safety is not judged" in ilcsweep.plot(unjudged).get_title()


def test_one_variable_draws_by_itself(store):
    sigma = xarray.open_zarr(store).sigma.sel(v=0.2)
    assert ilcsweep.plot(sigma).collections[0].get_array().size == sigma.size


def curves(ax):
    """The vertices of each boundary that is drawn: that of sigma, and then the z-domain test's."""
    contours = [one.allsegs[0] for one in ax.collections if hasattr(one, "allsegs")]
    traced = [one.get_segments() for one in ax.collections if hasattr(one, "get_segments")]
    return [np.concatenate(lines) for lines in traced + contours]


@pytest.mark.parametrize("first_a", [0, 0.05])
def test_a_contour_goes_through_the_nodes_that_lie_on_it(first_a):
    a, b = np.linspace(0, 2, 41), span(-1, 1, 41)
    maps = ilcsweep.run(first_order(a[a >= first_a], b, zdomain={}, eigen={"radius": False}))
    del maps.attrs["sweep"]  # from which the boundaries would be traced
    by_sigma, by_z = (
        xy[(xy[:, 1] > 0) & (xy[:, 1] < (0.9 if first_a else 2))]
        for xy in curves(ilcsweep.plot(maps))
    )
    assert by_z.sum(axis=1) == pytest.approx(1, abs=1e-6)
    assert (by_sigma.sum(axis=1) >= 1).all()


def test_arithmetic_on_sigma_draws_no_boundary():
    one, other = (
        ilcsweep.run(
            first_order(span(0, 2, 9), span(-0.5, 0.5, 9), samples=n, zdomain={}, eigen={})
        )
        for n in (3, 30)
    )
    assert len(curves(ilcsweep.plot(one.sigma.sel(A=slice(0.1, 2))))) == 1
    for derived in (other.sigma - one.sigma, 2 * other.sigma, one.sigma - 2, other.z_peak + 0.3):
        assert derived.min() < 1 < derived.max()
        figure = ilcsweep.plot(derived.isel(p=-1, missing_dims="ignore")).figure
        assert not curves(figure.axes[0]) and "Derived from" in figure.axes[0].get_title()
    assert not curves(ilcsweep.plot(other - one, "sigma"))


def test_a_colour_map():
    maps = ilcsweep.run(first_order([0.2, 0.6], [0, 0.3], samples=10, eigen={}))
    assert ilcsweep.plot(maps, "sigma", cmap="magma").collections[0].cmap.name == "magma"
    with pytest.raises(ilcsweep.SweepError, match='Did you mean "magma"'):
        ilcsweep.plot(maps, "sigma", cmap="magna")
    with pytest.raises(ilcsweep.SweepError, match="takes no colour map"):
        ilcsweep.plot(maps, cmap="magma")


@pytest.mark.slow
def test_the_command_that_a_run_suggests_works_and_a_pdf_has_editable_fonts(tmp_path):
    sweep = first_order(span(0, 2, 70), span(-1, 1, 70), {0: 1, 1: "v"}, zdomain={})
    sweep["axes"]["v"] = span(0, 0.5, 64)
    said = cli("run", save(sweep, tmp_path / "s.toml"), "-o", "m.zarr", cwd=tmp_path).stdout
    suggested = said.partition("next: ilcsweep ")[2].partition(",")[0]
    assert not cli(*suggested.replace(".png", ".pdf").split(), cwd=tmp_path).stderr
    picture = (tmp_path / "map.pdf").read_bytes()
    assert b"/FontFile2" in picture and b"/Type3" not in picture
