"""Tables of cases and files of moves, as people save and type them."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

import ilcsweep
from ilcsweep._input.sweep import load

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")

LOOP = {"plant": {"num": ["1/k"], "den": ["m", -1]}, "zdomain": {}}
M, K = [4, 5], [100, 110]


def loaded(text, tmp_path, **keys):
    (tmp_path / "c.csv").write_text(text, "utf-8")
    return load(LOOP | {"cases": {"file": str(tmp_path / "c.csv"), **keys}})


@pytest.mark.parametrize(
    "text, m, k",
    [
        ("m,k\n4,100\n5,110\n", M, K),
        ("m,k\n4,100\n", [4], [100]),
        ("unit,m,k\nA,4.5,100", [4.5], [100]),
        ("m;k\n4,5;100\n", [4.5], [100]),
        (",m,k\n0,4,100\n1,5,110\n", M, K),
        ("Unnamed: 0,m,k\n0,4,100\n1,5,110\n", M, K),
        ("unit,m,k\nproto,4,100\n#2,5,110\n", M, K),
        ("unit,m,k\n#1,4,100\n#2,5,110\n", M, K),
        ('"unit","m","k"\n"#1",4,100\n"# 2",5,110\n', M, K),
        ("unit,m,k\nrig # 1,4,100\nrig # 2,5,110 # new\n", M, K),
        ("#,m,k\n1,4,100\n2,5,110\n", M, K),
        ("unit,m,k\n1,4,100\n2,5,110\nspare,6,120\n4b,7,130", [4, 5, 6, 7], [100, 110, 120, 130]),
        ("m,k,note\n4,100,\n5,110,3 bolts\n", M, K),
        ("m,k\n4,100\n#9,900\n5,110\n", M, K),
        ("unit,m,k\nA,4,100\n# measured in May, by hand\n//X,9,900\nB,5,110\n", M, K),
        ('m,k\n4.5,"1,200"\n5,"12,500.5"\n', [4.5, 5], [1200, 12500.5]),
        ('m,k\n4.5,"1,200"\n5,900\n', [4.5, 5], [1200, 900]),
        ("m;k\n4,5;1.200\n5;1.250.000\n", [4.5, 5], [1200, 1250000]),
        ("m;k\n4;1'200\n5;1\u202f300\n", M, [1200, 1300]),
        ("m,k\n4.5 kg,100 mm\n5 kg,110 mm\n", [4.5, 5], K),
        ("m,k\nkg,N/m\n4,100\n5,110\n", M, K),
        ("Units built, spring\n\nsep=,\nm (kg),k [N/m]\n-----\n4,100\n\n5,110\n,\n", M, K),
        ("Count,2\nm,k\n4,100\n5,110\n", M, K),
        ("# m k\n4.0e0 1.0e2\n5.0e0 1.1e2\n", M, K),
        ("m\tk\n4\t100\n5\t110\n", M, K),
        ("m,4,5\nk,100,110\n", M, K),
    ],
)
def test_a_table_of_cases_is_read_without_a_word(text, m, k, tmp_path):
    sweep = loaded(text, tmp_path)
    assert {name: values.tolist() for name, values in sweep.cases.items()} == {"m": m, "k": k}
    assert not sweep.notes.warnings


@pytest.mark.parametrize(
    "text, m, words",
    [
        (
            "m,k\n4.5 kg,100\n500 g,110\n",
            [4.5, 0.5],
            "mixes units (g, kg), so all of it is taken in kg",
        ),
        ("m (g),k\n4.5 kg,100\n500,110\n", [4500, 500], "taken in g"),
        ("unit,m,k\nA,4,100\n#B,5,110\n", M, 'line 3 starts with "#", and is read as a case'),
        ("id,m,k\nA,4,100\nB,5,110\nTotal,9,210\n", M, "from line 4 on was left out"),
        ("m,k\n4,100\n5,110\nTotal,210\n", M, "from line 4 on was left out"),
    ],
)
def test_what_may_not_be_meant_is_warned_of(text, m, words, tmp_path):
    sweep = loaded(text, tmp_path)
    assert sweep.cases["m"].tolist() == m and words in " ".join(sweep.notes.warnings)


@pytest.mark.parametrize(
    "text, words",
    [
        ('m,k\n4,"1,200"\n5,"1,300"\n', r"cases\.decimal"),
        ("m,k\n4,1,200\n5,1,300\n", 'line 2 has "200" under no name'),
        ("m,k\n4,100\n5x,110\n", 'line 3 has "5x"'),
        ("m,k\n4,100\n,110\n", "line 3 has an empty cell"),
        ("m,k\n4 kg,100\n9 lb,110\n", 'line 3 has "9 lb"'),
        ("m,k\n4.5,100\n500 g,110\n6,120\n", 'line 2 has "4.5"'),
        ("4,100\n5,110\n", "no row of names"),
    ],
)
def test_what_is_ambiguous_is_refused_by_its_cause(text, words, tmp_path):
    with pytest.raises(ilcsweep.SweepError, match=words):
        loaded(text, tmp_path)


def test_the_keys_settle_it(tmp_path):
    text = 'm,k\n4,"1,200"\n5,"1,300"\n6,7\n'
    assert loaded(text, tmp_path, decimal=".", rows=[2, 3]).cases["k"].tolist() == [1200, 1300]
    assert loaded(text, tmp_path, decimal=",").cases["k"].tolist() == [1.2, 1.3, 7]


def test_a_workbook_of_cases(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Units"], [], [None, "unit", "m", "k"], [None, 1, 4, 100], [None, "#2", 5, 110]):
        book.active.append(row)
    book.save(tmp_path / "c.xlsx")
    sweep = load(LOOP | {"cases": {"file": str(tmp_path / "c.xlsx")}})
    assert {name: values.tolist() for name, values in sweep.cases.items()} == {"m": M, "k": K}


TIME = np.arange(50) * 1e-3
SCAN, RISE = 0.2 * TIME, (TIME / TIME[-1]) ** 2


def move(header, columns, tmp_path, **keys):
    np.savetxt(tmp_path / "r.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    plant = {"num": [1], "den": [1, 0], "dt": 1e-3, "continuous": False}
    tracking = {"reference": {"file": str(tmp_path / "r.csv"), **keys}}
    sweep = load({"plant": plant, "trial": {"samples": 50}, "tracking": tracking})
    return sweep.measured["measured_reference"].values


@pytest.mark.parametrize(
    "header, columns, expected",
    [
        ("time,position,velocity", [TIME, SCAN, 0 * TIME + 0.2], SCAN),
        ("time (s),pos (m),vel (m/s),acc", [TIME, TIME, 0 * TIME + 1, 0 * TIME], TIME),
        ("time,position,velocity", [TIME, np.arange(50), 0 * TIME + 1e3], np.arange(50)),
        ("t,x,v", [TIME, SCAN, 0 * TIME + 0.2], SCAN),
        ("position,velocity", [SCAN, 0 * TIME + 0.2], SCAN),
        ("t,x", [TIME, RISE], RISE),
        ("t,x", [TIME, SCAN], SCAN),
        ("t,x", [TIME, np.arange(50)], np.arange(50)),
        ("x", [RISE], RISE),
        ("n,t,x", [np.arange(50), TIME, RISE], RISE),
        ("time (ms),r", [TIME * 1e3, RISE], RISE),
        ("time,r", [TIME * 1e3, RISE], RISE),
        ("sample,r", [np.arange(50), RISE], RISE),
    ],
)
def test_a_move_that_only_rises_is_no_clock(header, columns, expected, tmp_path):
    assert_allclose(move(header, columns, tmp_path), expected)


def test_a_ramp_beside_another_signal_is_asked_about(tmp_path):
    with pytest.raises(ilcsweep.SweepError, match="2 columns that could be the signal"):
        move("time,stage,force", [TIME, SCAN, np.sin(300 * TIME)], tmp_path)


@pytest.mark.parametrize(
    "header, time", [("t,r", 10 * TIME), ("time (ms),r", 1e4 * TIME), ("", TIME / 2)]
)
def test_a_move_at_another_rate_is_refused(header, time, tmp_path):
    with pytest.raises(ilcsweep.SweepError, match=r"apart, but plant\.dt is 0\.001 s"):
        move(header, [time, RISE], tmp_path)
    assert_allclose(move(header, [time, RISE], tmp_path, time_column=False), RISE)
