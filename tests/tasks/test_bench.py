import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import ilcsweep
from helpers import save
from ilcsweep._cli import cli
from ilcsweep._presentation import bench as report
from ilcsweep._presentation.reports.timings import in_words
from ilcsweep._tasks.bench import measure, methods

FIVE = ["z-direct", "z-fft", "eigen-dense", "eigen-banded", "eigen-doubling"]


@pytest.fixture(autouse=True)
def short_batches(monkeypatch):
    monkeypatch.setitem(measure._LONG_ENOUGH, "cpu", 1e-4)


@pytest.mark.slow
def test_the_store_the_table_and_the_plot(tmp_path):
    for _ in range(2):  # its own store is replaced
        table = report.bench(str(tmp_path / "b.zarr"), 64, 1.0, 2, "cpu")
    timings = xr.open_zarr(tmp_path / "b.zarr")
    assert list(timings["method"].values) == table[1].split()[1:] == FIVE
    assert timings.seconds.dims == ("method", "N") and (timings.seconds > 0).all()
    assert "bits" in timings.attrs["hardware"]
    assert (tmp_path / "b.png").exists()
    with pytest.raises(ilcsweep.SweepError, match="not the store of a bench"):
        report.bench(str(tmp_path), 64, 1.0, 2, "cpu")


def test_exponents_are_fitted_to_the_longest_trials(monkeypatch):
    def scripted(subject, method, n, repeats, backend):
        power = {"eigen-dense": 3, "z-direct": 2}.get(method, 1)
        return np.full(repeats, 1e-9 * (5000 + n**power)), np.zeros(1)

    monkeypatch.setattr(measure, "_time", scripted)
    timings = measure.measure(None, 2**20, 0.5, 2, "cpu")
    np.testing.assert_allclose(timings.exponent, [2, 1, 3, 1, 1], 0.02)
    assert timings.fitted_from.values.tolist() == [2**13, 2**18, 256, 2**18, 2**18]
    timings.attrs["hardware"] = "a core"
    assert "too short" not in "".join(in_words(timings))
    short = measure.measure(None, 2**12, 0.5, 2, "cpu").assign_attrs(timings.attrs)
    assert "too short for the exponents of z-fft" in "".join(in_words(short))


@pytest.mark.parametrize(
    ("learning", "points"), [({"taps": [1]}, 512), ({"law": "optimal", "change_weight": 0.1}, 8)]
)
def test_only_the_optimal_law_shrinks_a_batch_of_doubling(learning, points, monkeypatch):
    """In a small batch its set-up would look like a cost that grows with N."""
    monkeypatch.setitem(measure._LONG_ENOUGH, "cpu", np.inf)
    monkeypatch.setitem(methods.METHODS, "eigen-doubling", lambda loops: lambda on: loops.gains)
    subject = measure.Subject(measure.load(measure.PAPERS_LOOP | {"learning": learning}))
    _, answers = measure._time(subject, "eigen-doubling", 2**20, 2, measure.Backend("cpu"))
    assert len(answers) == points


@pytest.mark.parametrize("name", ["z-fft", "eigen-doubling"])
def test_methods_that_disagree_fail_the_bench(name, monkeypatch):
    right = methods.METHODS[name]
    monkeypatch.setitem(methods.METHODS, name, lambda loops: lambda on: right(loops)(on) * 1.001)
    with pytest.raises(ilcsweep.RunError, match=f"and {name} disagree"):
        measure.measure(None, 64, 1, 2, "cpu")


@pytest.mark.slow
def test_a_users_loop_and_what_reads_its_store(tmp_path):
    sweep = {
        "axes": {"g": [0.3, 0.8], "lead": [0, 2]},
        "plant": {"num": [0, 0.5], "den": [1, -0.5]},
        "learning": {"gain": "g", "lead": "lead"},
        "filter": {"cutoff": 0.5},
        "trial": {"samples": 60, "map": "input", "skip": 20},
    }
    path, store = save(sweep, tmp_path / "mine.toml"), tmp_path / "b.zarr"
    line = ["bench", str(path), "-o", str(tmp_path / "b.pdf"), "--max-samples", "64"]
    said = CliRunner().invoke(cli, line, catch_exceptions=False).stdout
    assert "for mine.toml" in said and b"FontFile2" in (tmp_path / "b.pdf").read_bytes()
    facts = ilcsweep.info(store)
    assert (facts["loop"], facts["N"], facts["method"]) == ("mine.toml", [32, 64], FIVE)
    assert {"$N^3$", "$N^2$", "$N$"} == {text.get_text() for text in ilcsweep.plot(store).texts}
    for suffix in ("nc", "mat", "csv"):
        ilcsweep.export(store, tmp_path / f"b.{suffix}")
    rows = (tmp_path / "b.csv").read_text().splitlines()
    assert len(rows) == 11 and rows[1].startswith("z-direct,32,")
