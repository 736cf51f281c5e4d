import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ilcsweep
from helpers import cli, save
from ilcsweep._input.sweep import load

K = np.arange(60)
H = np.round(np.append([0, 0], 0.4 * 0.8 ** K[:-2] * np.cos(0.3 * K[:-2])), 7)
TIME = K * 2e-4
ROWS = [f"{t:.4f},{h}" for t, h in zip(TIME, H, strict=True)]
TWO = "\n".join(ROWS)


def loaded(path, form="impulse_response", **keys):
    return load({"plant": {form: path, **keys}, "zdomain": {}})


def read(tmp_path, content, form="impulse_response", **keys):
    (tmp_path / "h.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return loaded(tmp_path / "h.csv", form, **keys)


def response(sweep):
    return sweep.measured["measured_response"].values


@settings(derandomize=True, deadline=None, max_examples=250, database=None)
@given(
    delimiter=st.sampled_from([",", ";", "\t", " ", "   ", ", "]),
    comma=st.booleans(),
    layout=st.sampled_from(["h", "th", "ith", "ht", "row"]),
    header=st.booleans(),
    above=st.sampled_from(
        ["", "Run 3 of 2026\n", "# gain: 2\n# Größe\n", "Points{0}60\nRate{0}5 kHz\n\n"]
    ),
    number=st.sampled_from(["{}", "{:+.7E}", "{:.7f}", '"{}"']),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    jitter=st.sampled_from([0, 0.05]),
)
def test_however_it_was_saved(
    tmp_path_factory, delimiter, comma, layout, header, above, number, encoding, end, jitter
):
    time = np.round(TIME + jitter * 2e-4 * np.random.default_rng(0).uniform(-1, 1, len(K)), 7)
    columns = {"h": ("Response (V)", H), "t": ("Time (s)", time), "i": ("Index", K)}
    table = [
        [columns[c][0]] * header + [number.format(v) for v in columns[c][1]]
        for c in layout.replace("row", "h")
    ]
    if comma and "," not in delimiter:
        table = [[cell.replace(".", ",") for cell in column] for column in table]
    rows = table if layout == "row" else zip(*table, strict=True)
    text = above.format(delimiter if header else ": ") + "\n".join(map(delimiter.join, rows)) + "\n"
    sweep = read(tmp_path_factory.mktemp("data"), text.replace("\n", end).encode(encoding))
    assert_array_equal(response(sweep), H)
    assert not sweep.notes.warnings


def test_settings_beside_the_data_and_a_footer(tmp_path):
    beside = ["Record Length,6.0e+01", "Sample Interval,2.0e-04", "Source,CH1", *[","] * 57]
    sweep = read(
        tmp_path, "".join(f"{s},,{row},\n" for s, row in zip(beside, ROWS, strict=True)) + "End"
    )
    assert_array_equal(response(sweep), H)
    assert "column 4, lines 1 to 60" in sweep.notes.facts[0]
    assert "delay of 2 samples removed; from h[2] on, h = 0.4, 0.305708," in sweep.notes.facts[1]
    assert "from line 61 on was left out" in sweep.notes.warnings[0]


def test_a_first_row_is_never_dropped_in_silence(tmp_path):
    wide = changed(0, "\uff10.\uff10,\uff10")
    assert_array_equal(response(read(tmp_path, f"time,h\n-,V\n{wide}")), H)
    assert "line 1 holds a number" in read(tmp_path, changed(0, "about 0.0,0")).notes.warnings[0]


def test_headers_of_numpy_and_pandas(tmp_path):
    np.savetxt(tmp_path / "h.dat", np.c_[TIME, H, 2 * H], header="t a b")
    assert_array_equal(response(loaded(tmp_path / "h.dat", column="b")), 2 * H)
    assert_array_equal(
        response(read(tmp_path, ",0\n" + "\n".join(f"{k},{h}" for k, h in enumerate(H)))), H
    )


def test_binary_files(tmp_path):
    for k, array in enumerate([H, H[None], np.c_[TIME, H], np.c_[TIME, H].T]):
        np.save(tmp_path / f"{k}.npy", array)
    scipy.io.savemat(tmp_path / "4.mat", {"t": TIME, "y": H, "dt": 2e-4, "name": "run"})
    scipy.io.savemat(tmp_path / "5.mat", {"scope": {"time": TIME, "signal": H}})
    with h5py.File(tmp_path / "6.mat", "w", userblock_size=512) as file:
        file["y"] = H[None]
    with open(tmp_path / "6.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for path in tmp_path.iterdir():
        assert_array_equal(response(loaded(path)), H)
    scipy.io.savemat(tmp_path / "7.mat", {"y": H, "u": H[:9]})
    with pytest.raises(ilcsweep.SweepError, match=r"plant\.variable"):
        loaded(tmp_path / "7.mat")
    assert_array_equal(response(loaded(tmp_path / "7.mat", variable="y")), H)
    np.save(tmp_path / "8.npy", np.array([{}], object))
    with pytest.raises(ilcsweep.SweepError, match="not a NumPy file of numbers"):
        loaded(tmp_path / "8.npy")


def changed(index, row):
    return "\n".join([*ROWS[:index], *([row] if row else []), *ROWS[index + 1 :]])


@pytest.mark.parametrize(
    ("text", "message", "remedy", "expected"),
    [
        (
            "t,a,b\n" + TWO.replace("\n", ",1\n") + ",1",
            "2 columns.*plant.column",
            {"column": "a"},
            H,
        ),
        (changed(30, ""), "line 31.*gap.*time_column", {"time_column": False}, np.delete(H, 30)),
        (
            changed(50, "0.0100,"),
            "line 51 has an empty cell.*plant.rows",
            {"rows": [1, 50]},
            H[:50],
        ),
        (changed(0, "0.0000,NaN"), 'line 1 has "NaN".*plant.rows', {"rows": [2, 60]}, H[1:]),
        (changed(59, "0.0118,OVLD"), 'line 60 has "OVLD"', {"rows": [1, 59]}, H[:59]),
        (changed(0, "#DIV/0!,0"), 'line 1 has "#DIV/0!"', {"rows": [2, 60]}, H[1:]),
        (changed(9, "paused"), "line 10", {"rows": [11, 60]}, H[10:]),
        ("\n".join(ROWS[::-1]), "must rise", {"time_column": False}, H[::-1]),
        (changed(9, "0.0018").replace(",", " "), "line 10", {"rows": [1, 9]}, H[:9]),
        ("5,125\n3,500\n1,250\n2,750", "plant.decimal", {"decimal": ","}, [5.125, 3.5, 1.25, 2.75]),
        ("0\t1,250\n1\t3,500\n2\t1,100", "plant.decimal", {"decimal": ","}, [1.25, 3.5, 1.1]),
    ],
)
def test_ambiguity_names_its_cause_and_the_key_that_settles_it(
    text, message, remedy, expected, tmp_path
):
    with pytest.raises(ilcsweep.SweepError, match=message):
        read(tmp_path, text)
    assert_array_equal(response(read(tmp_path, text, **remedy)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no column of numbers"),
        ("a,b\nc,d", "no column of numbers"),
        ("0\n0\n0\n0", "shows no response"),
        ("1\n" * 1_000_001, "over the limit of 1,000,000"),
        (b"PK\x03\x04 a workbook", "not a workbook file"),
    ],
    ids=range(5),
)
@pytest.mark.slow
def test_files_with_nothing_to_read(content, message, tmp_path):
    with pytest.raises(ilcsweep.SweepError, match=message):
        read(tmp_path, content)


def test_whole_numbers_with_an_index_are_two_columns(tmp_path):
    counts = [0, 0, 812, 407, 95, 12, 3, 0]
    assert_array_equal(
        response(read(tmp_path, "\n".join(f"{k},{c}" for k, c in enumerate(counts)))), counts
    )


def test_step_responses(tmp_path):
    u = np.append(np.full(7, 0.1), np.full(60, -1.9))
    y, time = 0.1 - 2 * np.append(np.zeros(7), H.cumsum()), np.arange(67) * 0.5
    text = "t,u,y\n" + "\n".join(map("{},{},{}".format, time, u, y))
    for keys in ({"input_column": "u"}, {"column": "y", "step_size": -2, "step_time": 3.5}):
        sweep = read(tmp_path, text, "step_response", **keys)
        assert_allclose(response(sweep), H, 0, 1e-15)
        assert "a step of -2 at line 9 (time 3.5), from a baseline of 0.1" in sweep.notes.facts[1]
        assert "delay of 2 samples" in sweep.notes.facts[2]
    with pytest.raises(ilcsweep.SweepError, match="step_size"):
        read(tmp_path, text, "step_response", column="y")


def test_suspect_records_are_warned_of():
    def warned(h, **keys):
        return " ".join(loaded(h, **keys).notes.warnings)

    noisy = np.append(np.zeros(4), H) + 1e-3 * np.random.default_rng(0).normal(size=64)
    assert "emerges at h[6]" in " ".join(loaded(noisy).notes.facts)
    assert not warned(noisy) and not warned(noisy, shift=6)
    assert_array_equal(response(loaded(noisy, shift=6)), noisy)
    assert "before the response has decayed" in warned(H[:12])
    assert not warned(np.arange(400) ** 3 * 0.9 ** np.arange(400))  # a slow start is no noise


@pytest.mark.parametrize("header", ["f (Hz),Re,Im", "w (rad/s),Gain (dB),Phase (deg)", "a,b,c"])
def test_frequency_responses(header, tmp_path):
    theta = np.linspace(0, np.pi, 30)
    p = 0.5 / (np.exp(1j * theta) - 0.4)
    polar = theta * 100, 20 * np.log10(abs(p)), np.degrees(np.angle(p))
    columns = (theta * 50 / np.pi, p.real, p.imag) if "Hz" in header else polar
    np.savetxt(
        tmp_path / "p.csv", np.transpose(columns)[::-1], delimiter=",", header=header, comments=""
    )
    plant = {"frequency_response": tmp_path / "p.csv", "dt": 0.01, "shift": 1}
    rest = {"learning": {"taps": {0: 1, 1: 0.3}}, "zdomain": {"exact": False, "theta": 30}}
    if header == "a,b,c":
        for key, value in (("format", "db-deg"), ("frequency_unit", "rad/s")):
            with pytest.raises(ilcsweep.SweepError, match=f"plant.{key}"):
                load({"plant": plant, **rest})
            plant[key] = value
    maps = ilcsweep.run({"plant": plant, **rest, "zdomain": {}})
    model = ilcsweep.run({"plant": {"num": [0.5], "den": [1, -0.4]}, **rest})
    for name in ("z_peak", "gain_margin", "gcls"):
        assert_allclose(maps[name], model[name], 1e-10)
    assert "only the 30 measured frequencies" in " ".join(maps.attrs["notes"])
    assert_allclose(maps.measured_response, p)
    assert ilcsweep.check({"plant": plant, **rest})["limit"]["peak"] == pytest.approx(
        maps.z_peak.max()
    )
    with pytest.raises(ilcsweep.SweepError, match="only the z-domain test"):
        load({"plant": plant, "trial": {"samples": 9}, "eigen": {}})
    facts = load({"plant": plant | {"dt": 0.02}, **rest}).notes.facts
    assert facts[1].startswith("15 rows above the Nyquist frequency")


def test_seeds_and_taps_from_files_are_stored(tmp_path):
    (tmp_path / "h.csv").write_text(TWO)
    tables = {"plant": {"num": [0.5], "den": [1]}, "trial": {"samples": 60}}
    from_file = {
        "learning": {"taps": {"file": "h.csv", "rows": [1, 6]}},
        "simulate": {"seeds": [{"file": "h.csv"}]},
    }
    maps = ilcsweep.run(save(tables | from_file, tmp_path / "s.toml"), tmp_path / "o")
    direct = ilcsweep.run(tables | {"learning": {"taps": H[:6]}, "simulate": {"seeds": [H]}})
    assert_array_equal(maps.log_final, direct.log_final)
    assert_array_equal(maps.measured_seed_0, H)
    assert_array_equal(maps.measured_taps, H[:6])
    assert list(maps.seed.values) == ["h.csv"]
    with pytest.raises(ilcsweep.SweepError, match=r"has 9 samples, but trial\.samples is 60"):
        load(tables | {"simulate": {"seeds": [H[:9]]}})


def test_a_dry_run_says_what_it_understood(tmp_path):
    (tmp_path / "h.csv").write_text("\n".join(ROWS[:12]))
    sweep = save({"plant": {"impulse_response": "h.csv"}, "zdomain": {}}, tmp_path / "s.toml")
    done = cli("run", sweep, "-o", tmp_path / "o", "--dry-run")
    assert "warning: h.csv ends before" in done.stderr
    for words in (
        "column 1, lines 1 to 12",
        "delay of 2",
        "tiles: 1",
        "store size",
        "per worker",
        "trial tile",
    ):
        assert words in done.stdout
    assert not (tmp_path / "o").exists()
