"""A problem as a value: evaluating it anywhere, judging the results, and its fingerprint."""

import copy
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from helpers import first_order, save, span
from ilcsweep._input.data import fitted
from ilcsweep._input.sweep import load
from ilcsweep._presentation.code import law
from ilcsweep._presentation.pages.sources import SweepSource
from ilcsweep._problem.analyses import eigen, simulate, tracking, zdomain
from ilcsweep._problem.assess import assess
from ilcsweep._problem.blocks.butterworth import Butterworth
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._problem.tables import learning, model, plant
from ilcsweep._store.fingerprint import fingerprint
from ilcsweep._tasks.check import examine
from test_words import SERVO

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")


@pytest.mark.parametrize(
    "sweep",
    [SERVO, first_order(span(0, 2, 5), span(-0.9, 0.9, 4), samples=20, zdomain={}, eigen={})],
)
def test_a_list_of_points_gives_what_the_grid_gives(sweep):
    problem = pickle.loads(pickle.dumps(load(sweep).problem))
    on_grid, rows = (
        evaluate(problem).values,
        np.random.default_rng(0).integers(problem.points, size=9),
    )
    listed = evaluate(problem, Points.mesh(problem.axes, problem.axes).take(rows))
    assert listed.values["status"].shape == (9,)
    for name, values in on_grid.items():
        expected = values.reshape(problem.points, *values.shape[len(problem.axes) :])[rows]
        assert_allclose(listed.values[name], expected, 1e-6, 1e-12, err_msg=name)


def test_the_verdict():
    results = {
        "sigma": np.array([0.25, 1 + 1e-13, 4, 4, 0.99, np.nan, np.inf, 0.25]),
        "region": np.array([2, 2, 1, 0, 2, -1, 0, -1]),
        "status": np.array([4, 0, 0, 0, 4, 1, 64, -1]),
        "verdict_doubt": np.array([0, 0, 0, 0, 4, 0, 0, -1]),
        "z_peak": np.tile([1.5, 0.5], (8, 1)),
    }
    verdict = assess(results)
    assert_array_equal(verdict.safe, [1, 1, 0, 0, 1, 0, 0, 0])
    assert_array_equal(verdict.transient, [0, 0, 1, 0, 0, 0, 0, 0])
    assert_array_equal(verdict.divergent, [0, 0, 0, 1, 0, 0, 1, 0])
    assert_array_equal(verdict.undecided, [0, 0, 0, 0, 1, 0, 0, 0])
    assert_allclose(verdict.rate, [0.5, 1, 2, 2, 0.99**0.5, np.inf, np.inf, np.inf])
    assert not assess(results, "z_peak").safe.any()
    del results["verdict_doubt"]  # as in the first stores
    assert_array_equal(assess(results).undecided, [1, 0, 0, 0, 1, 0, 0, 0])


K = np.arange(120)
STEP = 1 - 0.7 ** np.maximum(K - 20, 0) + np.random.default_rng(0).normal(0, 1e-3, 120)


def test_no_file_is_opened_and_no_record_fitted_after_loading(tmp_path, monkeypatch):
    files = {
        "step.csv": STEP,
        "move.csv": np.sin(K[:20]),
        "cases.csv": [1, 1.1],
        "taps.csv": [1, 0.2],
    }
    for name, values in files.items():
        np.savetxt(tmp_path / name, values, header="k" if name == "cases.csv" else "")
    record = {"step_response": "step.csv", "step_size": 1, "step_time": 20, "fit": 1, "gain": "k"}
    common = {"axes": {"g": [0.3, 0.5]}, "cases": {"file": "cases.csv"}, "plant": record}
    common |= {"trial": {"samples": 20}, "tracking": {"reference": {"file": "move.csv"}}}
    common |= {"simulate": {"seeds": [{"file": "move.csv"}]}}
    laws = [
        {"learning": {"gain": "g", "taps": {"file": "taps.csv"}}},
        {"learning": {"gain": "g", "law": "inverse"}, "model": {"at": {"k": 1}}},
    ]
    sources = [SweepSource(str(save(common | one, tmp_path / "s.toml"))) for one in laws]
    for path in tmp_path.iterdir():
        path.unlink()
    monkeypatch.delattr(fitted, "_remembered")
    for source in sources:
        assert source.examine({"g": 0.4, "case": 1}).verdict == "monotonic"
        assert "a model of order 1" in str(examine(source.sweep, {"g": 0.4, "k": 1.3}).sweep.notes)
        assert law.as_function(source.sweep, {"g": 0.4}).SHIFT == 1


# For each key of each table: the table without it, or with one value, and the table with another.
LOOP = {"plant": {"num": [0.5], "den": [1, -0.5], "dt": 0.1, "continuous": False}}
LOOP |= {"trial": {"samples": 20}, "eigen": {"radius": False}}
MOVE = {"reference": "sin(5*t)", "iterations": 5}
FORMS = {
    "num den": {"num": [0.3, 0.1], "den": [1, -0.4]},
    "zeros poles": {"zeros": [0.1], "poles": [0.4]},
    "a b c d": {"a": [[0.4]], "b": [1], "c": [0.2], "d": 0.3},
    "series": {"series": [{"poles": [0.4]}, {"poles": [0.1], "zeros": [0.2]}]},
    "gain": {"poles": [0.4], "gain": 0.3},
}
PID = {"kp ki kd tf": {"kp": 0.2, "ki": 0.1, "kd": 0.01, "tf": 0.1}}
RECORD = {"step_response": "r.csv", "column": "y", "step_size": 1, "step_time": 20}
DRIVEN = {"record": "u.csv", "column": "y", "input_column": "u"}
BODE = {"frequency_response": "f.csv", "dt": 0.1, "frequency_unit": "Hz", "format": "real-imag"}
BODE |= {"columns": [0, 1, 2], "shift": 0}


def other(value):
    """Another value of the same kind."""
    if isinstance(value, dict):
        return {key: other(one) for key, one in value.items()}
    return list(map(other, value)) if isinstance(value, list) else 0.9 * value


def changes():
    """Yield (table, key, the tables before, the key's new value)."""
    for table, forms in [
        *((table, FORMS) for table in ("plant", "model")),
        *((table, FORMS | PID) for table in ("controller", "learning", "filter")),
    ]:
        extra = {"law": "transfer"} if table == "learning" else {}
        rest = {"learning": {"law": "gradient"}} if table == "model" else {}
        for keys, form in forms.items():
            yield from (
                (table, k, rest | {table: form | extra}, other(form[k])) for k in keys.split()
            )
        in_s = {"num": [1], "den": [1, 2], "dt": 0.1, "continuous": True} | extra
        yield table, "continuous", rest | {table: in_s | {"den": [1, 0.5]}}, False
        if table == "plant":  # the others must have the plant's
            yield table, "dt", {table: in_s}, 0.2
    for table, rest in [("plant", {}), ("model", {"learning": {"law": "gradient"}})]:
        rest |= {"plant": {"num": [0.5], "den": [1, -0.5]}}
        yield (
            table,
            "delay",
            rest | {table: {"poles": [0.4]}, "controller": {"num": [0.1], "den": [1, 0]}},
            2,
        )
        yield table, "impulse_response", rest | {table: {"impulse_response": [1, 0]}}, [1, 0.1, 0]
        for key, value in {
            "step_response": "other.csv", "column": "z", "step_size": 2, "step_time": 19,
            "baseline": 0.1, "fit": 1, "rows": [2, 28],
        }.items():  # fmt: skip
            yield (
                table,
                key,
                rest | {table: RECORD | {"shift": 0} if table == "plant" else RECORD},
                value,
            )
        for key, value in {"record": "v.csv", "input_column": "r", "reference_column": "r"}.items():
            yield table, key, rest | {table: DRIVEN}, value
    yield "plant", "shift", {}, 2
    for tables in ({"controller": {"ki": 0.5}}, {"filter": {"cutoff_hz": 2}}):
        yield "plant", "dt", tables, 0.2
    yield "plant", "plausible", {"plant": RECORD | {"fit": 1}, "cases": {"k": [1, 1]}}, 2
    yield "plant", "time_column", {"plant": RECORD | {"dt": 2, "time_column": "time"}}, False
    yield (
        "plant",
        "decimal",
        {"plant": {"impulse_response": "d.csv", "decimal": ".", "column": 0}},
        ",",
    )
    yield "plant", "variable", {"plant": {"impulse_response": "w.mat", "variable": "p"}}, "q"
    yield "plant", "sheet", {"plant": {"impulse_response": "w.xlsx", "sheet": 0}}, 1
    two = {"axes": {"x": [0, 1], "y": [0, 1]}, "learning": {"gain": "0.5 + x * y"}}
    yield (
        "plant",
        "record_axis",
        two | {"plant": RECORD | {"step_response": ["r.csv", "other.csv"], "record_axis": "x"}},
        "y",
    )
    for key, value in {
        "frequency_response": "g.csv", "frequency_unit": "rad/s", "format": "magnitude-rad",
        "columns": [0, 2, 1],
    }.items():  # fmt: skip
        yield (
            "plant",
            key,
            {"plant": BODE, "learning": {"lead": 1}, "eigen": None, "zdomain": {}},
            value,
        )
    held = {"axes": {"k": [0.3]}, "plant": {"poles": ["k"]}, "learning": {"law": "gradient"}}
    yield "model", "at", held | {"model": {"at": {"k": 0.2}}}, {"k": 0.1}
    yield "controller", "inject", {"controller": {"kp": 0.3}}, "reference"
    for key, value in {"law": "gradient", "taps": {0: 1, 1: 0.2}, "lead": 1}.items():
        yield "learning", key, {"learning": {}}, value
    for key in ("change_weight", "input_weight"):
        yield "learning", key, {"learning": {"law": "optimal", "change_weight": 1}}, 0.5
    yield "learning", "schedule", {"learning": {}, "tracking": MOVE}, "0.9**trial"
    on_a_basis = {"learning": {"law": "basis", "basis": ["t"], "gain": 0.5}, "tracking": MOVE}
    yield "learning", "basis", on_a_basis | {"zdomain": None}, ["t", "1"]
    inverse = {"plant": {"zeros": [-0.5, 3], "poles": [0, 0.2]}, "learning": {"law": "inverse"}}
    yield from (
        ("learning", k, inverse, v) for k, v in {"ringing_limit": 0.1, "method": "stable"}.items()
    )
    for key, value in {
        "cutoff": 0.4, "order": 1, "ends": "filtfilt", "on": "memory", "zero_phase": False,
    }.items():  # fmt: skip
        yield "filter", key, {"filter": {"cutoff": 0.3}}, value
    yield "filter", "cutoff_hz", {"filter": {"cutoff_hz": 2}}, 3
    yield "filter", "taps", {"filter": {"taps": {0: 0.9}}}, {0: 0.8}
    led = {
        "learning": {"lead": 1},
        "trial": {"samples": 20, "map": "input"},
        "filter": {"cutoff": 0.5},
    }
    for key, value in {"samples": 21, "map": "error", "skip": 3, "padding": 2}.items():
        yield "trial", key, led, value
    sampled = {"zdomain": {"exact": False, "theta": 3}, "learning": {"lead": 3}}
    for key, value in {"theta": 4, "exact": True, "response": True, "parseval": [2]}.items():
        yield "zdomain", key, sampled, value
    for key, value in {"method": "dense", "radius": True, "tolerance": 0.3}.items():
        yield "eigen", key, {}, value
    for key, value in {"iterations": 7, "seeds": ["last"], "history": True, "worst": True}.items():
        yield "simulate", key, {"simulate": {}}, value
    for key, value in {
        "reference": "t", "disturbance": "t", "initial_input": "t", "window": [3, 9],
        "iterations": 6, "target": 0.9, "limit": 0.1, "noise": 0.1, "history": True,
        "unit": "m", "input_unit": "N",
    }.items():  # fmt: skip
        yield "tracking", key, {"tracking": MOVE}, value
    yield "tracking", "error", {"tracking": {"error": "t"}}, "2*t"
    recorded = {"error": "t", "initial_input": "t", "measured_with": "zero"}
    yield "tracking", "measured_with", {"tracking": recorded}, "initial_input"


CHANGES = list(changes())
DEFINITIONS = {
    "plant": [plant.PlantTable], "model": [plant.ModelTable, plant.FixedAxes],
    "controller": [model.ControllerTable], "learning": [learning.LearningTable],
    "filter": [learning.FilterTable], "trial": [learning.TrialTable], "zdomain": [zdomain._Options],
    "eigen": [eigen._Options], "simulate": [simulate._Options], "tracking": [tracking._Options],
}  # fmt: skip
#: A [model] reads its files as [plant] does, and the other tables must have the plant's dt.
AS_FOR_THE_PLANT = {
    "dt",
    "shift",
    "plausible",
    "record_axis",
    "frequency_response",
    "frequency_unit",
}
AS_FOR_THE_PLANT |= set(plant.Reading.model_fields)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    import openpyxl
    import scipy.io
    import scipy.signal

    folder, (u, r) = tmp_path_factory.mktemp("data"), np.random.default_rng(0).normal(size=(2, 300))
    y, z = scipy.signal.lfilter([0, 0.3], [1, -0.5], u + r), np.exp(0.3j * K[:9])
    for name, header, columns in [
        ("r.csv", "time,y,z", [K, STEP, 2 * STEP]),
        ("other.csv", "time,y", [K, STEP**2]),
        ("u.csv", "u,r,y", [u + r, r, y]),
        ("v.csv", "u,y", [u + r, 2 * y]),
        ("f.csv", "", [K[:9] / 2, 1 + z.real, z.imag]),
        ("g.csv", "", [K[:9] / 2, 2 + z.real, z.imag]),
    ]:
        np.savetxt(folder / name, np.transpose(columns), delimiter=",", header=header)
    (folder / "d.csv").write_text("1,5\n0,25\n0,0\n")
    scipy.io.savemat(folder / "w.mat", {"p": [1, 0.5, 0], "q": [0.5, 0.2, 0]})
    book = openpyxl.Workbook()
    for sheet, first in ((book.active, 1), (book.create_sheet(), 0.5)):
        for value in (first, 0.2, 0, 0):
            sheet.append([value])
    book.save(folder / "w.xlsx")
    return folder


def test_every_key_has_a_change():
    keys = {(t, k) for t, kinds in DEFINITIONS.items() for one in kinds for k in one.model_fields}
    untried = keys - {change[:2] for change in CHANGES}
    assert all(table != "plant" and key in AS_FOR_THE_PLANT for table, key in untried), untried


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: ".".join(change[:2]))
def test_the_fingerprint_changes_exactly_where_the_results_can(change, folder, monkeypatch):
    monkeypatch.chdir(folder)
    table, key, tables, value = change
    before = {k: one for k, one in (LOOP | tables).items() if one is not None}
    after = copy.deepcopy(before)
    after[table][key] = value
    one, other = load(before), load(after)
    first, second = evaluate(one).values, evaluate(other).values
    differ = first.keys() != second.keys() or not all(
        np.array_equal(first[k], second[k], equal_nan=True) for k in first
    )
    assert differ == (key not in ("unit", "input_unit"))
    assert (fingerprint(one) != fingerprint(other)) == differ


def test_a_field_that_is_added_to_a_block_is_in_the_fingerprint_unless_it_has_its_default():
    @dataclass(frozen=True, eq=False)
    class Leaky(Butterworth):
        leak: float = 0.0

    sweep = load(LOOP | {"filter": {"cutoff": 0.3}})

    def with_leak(leak):
        block = Leaky(**vars(replace(sweep.loop.filter)), leak=leak)
        return fingerprint(replace(sweep, loop=replace(sweep.loop, filter=block)))

    assert with_leak(0.0) == fingerprint(sweep) | {"filter.kind": "Leaky"}
    assert with_leak(0.1) == with_leak(0.0) | {"filter.leak": "0.1"}
