"""The files of instruments and other programs, and the choice of their columns."""

import zipfile

import control
import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_allclose

import ilcsweep
from test_data import TIME, H, loaded, read, response

STEP = np.append(np.zeros(10), H.cumsum())
HERTZ = np.geomspace(1, 400, 12)
P = 1 / (1 + 1j * HERTZ / 50)
BODE = list(zip(HERTZ, 20 * np.log10(abs(P)), np.degrees(np.angle(P)), strict=True))


def lines(form, rows):
    return "".join(form.format(*row) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "p.csv",
            "Sweep\nf (Hz),Gain (dB),Phase (deg)\n-----,----,----\n" + lines("{},{},{}", BODE),
        ),
        ("p.txt", "* Sweep\n*\n* Freq(Hz) SPL(dB) Phase(degrees)\n" + lines("{} {} {}", BODE)),
        ("p.csv", "12,1,400\nf (Hz),Gain (dB),Phase (deg)\n" + lines("{},{},{}", BODE)),
        ("p.csv", lines("{} Hz,{} dB,{} deg", BODE)),
        ("p.txt", "Freq.\tV(out)\n" + lines("{:e}\t({:e}dB,{:e}°)", BODE)),
        (
            "p.txt",
            "Freq.\tV(out)\n" + lines("{0:e}\t{1.real:e},{1.imag:e}", zip(HERTZ, P, strict=True)),
        ),
        (
            "p.s2p",
            "! a note\n# Hz S DB R 50\n" + lines("{} -9 0 {} {}\n-40 0 -9 0", BODE) + "1 2 3 4 5",
        ),
        (
            "p.S1P",
            "# kHz S RI\n" + lines("{0} {1.real} {1.imag}", zip(HERTZ / 1e3, P, strict=True)),
        ),
    ],
    ids=range(8),
)
def test_frequency_responses(name, text, tmp_path):
    (tmp_path / name).write_text(text, "cp1252")
    sweep = loaded(tmp_path / name, "frequency_response", dt=1e-3, shift=0)
    assert_allclose(response(sweep), P, 1e-5)
    assert_allclose(sweep.measured["measured_theta"].values, 2e-3 * np.pi * HERTZ, 1e-5)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (
            "X,CH1,Start,Increment,\nSequence,Volt,-1e-2,1e-3\n" + lines("{},{},", enumerate(STEP)),
            {},
        ),
        ("XOrigin,-0.01\nSample Interval,0.001\ny\n" + lines("{}", zip(STEP)), {"dt": 1e-3}),
        ("t,n,y\n" + lines("{0}e-3,{0},{1}", enumerate(STEP)), {"step_time": 0.01}),
        ("n,y\n" + lines("{},{}", enumerate(STEP)), {"step_time": 0.01, "dt": 1e-3}),
        ("n,y\n" + lines("{},{}", enumerate(STEP)), {"step_time": 10, "dt": 1e-3}),
        ("time,y\n" + lines("{},{}", enumerate(STEP)), {"step_time": 10, "dt": 1e-3}),
        (
            "t,y\n"
            + "".join(
                f"{k} ms,{y * 1e3} mV\n" if y < 1 else f"{k} ms,{y} V\n" for k, y in enumerate(STEP)
            ),
            {"step_time": 10, "dt": 1e-3},
        ),
        (
            "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n\nSamples\t70\t70\n"
            "X0\t-0,01\t-0,01\nDelta_X\t0,001\t0,001\n***End_of_Header***\nX_Value\tu\ty\tComment\n"
            + lines("\t1\t{}", zip(STEP)).replace(".", ","),
            {"column": "y"},
        ),
    ],
    ids=range(8),
)
def test_the_step_is_found_by_the_records_own_time(text, keys, tmp_path):
    sweep = read(tmp_path, text, "step_response", step_size=1, **keys)
    assert_allclose(response(sweep), H, 0, 1e-12)


def test_names_survive_rows_and_two_columns_make_a_complex_record(tmp_path):
    h = H[2:] * np.exp(0.1j * np.arange(58))
    text = "size,angle\n" + lines("{},{}", zip(abs(h), np.degrees(np.angle(h)), strict=True))
    sweep = read(tmp_path, text, columns=["size", "angle"], format="magnitude-deg", rows=[10, 50])
    assert_allclose(response(sweep), h[8:49], 1e-12)


def test_channels_of_a_struct_array_beside_an_object(tmp_path):
    channels = np.array([(-STEP,), (STEP,)], [("Data", object)])
    time = (np.arange(70) - 10) * 1e-3
    scipy.io.savemat(
        tmp_path / "r.mat", {"rec": {"X": {"Data": time}, "Y": channels}}, do_compression=True
    )
    data = (tmp_path / "r.mat").read_bytes()
    unreadable = np.array([14, 16, 6, 8, 17, 0], "<u4").tobytes()
    (tmp_path / "r.mat").write_bytes(data[:128] + unreadable + data[128:])
    with pytest.raises(ilcsweep.SweepError, match=r"rec\.Y\(1\)\.Data.*rec\.Y\(2\)\.Data"):
        loaded(tmp_path / "r.mat", "step_response", step_size=1)
    for key in ("variable", "column"):
        sweep = loaded(tmp_path / "r.mat", "step_response", step_size=1, **{key: "rec.Y(2).Data"})
        assert_allclose(response(sweep), H, 0, 1e-12)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "h.xlsx"
    book.active.append(["Notes on the run"])
    for title, scale in (("first", 1), ("second", 2)):
        sheet = book.create_sheet(title)
        for row in (
            ["Run 3"],
            [],
            [None, "time", "h"],
            *([None, t, scale * h] for t, h in zip(TIME, H, strict=True)),
        ):
            sheet.append(row)
        book.save(path)
        assert_allclose(
            response(loaded(path, **({"sheet": title} if scale > 1 else {}))), scale * H
        )
    with pytest.raises(
        ilcsweep.SweepError, match=r'"first", "second". Say which with plant\.sheet'
    ):
        loaded(path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/padding.xml", bytes(257_000_000))
    with pytest.raises(ilcsweep.SweepError, match=r"unpacked size.*over the limit"):
        loaded(path, sheet="first")


def test_a_repeated_frequency_does_not_end_a_touchstone_file(tmp_path):
    rows = BODE[:6] + BODE[5:]
    text = "# Hz S DB R 50\n" + lines("{} -9 0 {} {} -40 0 -9 0", rows) + "1 2 3 4 5\n9 2 3 4 5"
    (tmp_path / "p.s2p").write_text(text)
    sweep = loaded(tmp_path / "p.s2p", "frequency_response", dt=1e-3, shift=0)
    assert_allclose(response(sweep), np.r_[P[:6], P[5:]])


@pytest.mark.parametrize(
    ("name", "heading", "scale"),
    [
        ("p.s1p", "# Hz Z DB R 75\n", 75),
        ("p.s1p", "# Hz Y DB\n", 1 / 50),
        (
            "p.ts",
            "[Version] 2.0\n# Hz Z DB R 75\n[Number of Ports] 1\n[Reference]\n75\n[Network Data]\n",
            1,
        ),
    ],
)
def test_touchstones_versions(name, heading, scale, tmp_path):
    (tmp_path / name).write_text(heading + lines("{} {} {}", BODE))
    sweep = loaded(tmp_path / name, "frequency_response", dt=1e-3, shift=0)
    assert_allclose(response(sweep), scale * P)


@pytest.mark.parametrize(
    "table",
    [
        "X0\t0\t-0.01\nDelta_X\t0.5\t0.001\n***End_of_Header***\nu\ty\n"
        + lines("1\t{}", zip(STEP)),
        "***End_of_Header***\nX_Value\tu\tX_Value\ty\n"
        + "".join(f"{k / 2}\t1\t{(k - 10) / 1000}\t{y}\n" for k, y in enumerate(STEP)),
    ],
    ids=["no", "multi"],
)
def test_each_labview_channel_has_its_own_clock(table, tmp_path):
    if table.startswith("X0"):  # with no column of times, an empty one stands under the keys
        head, _, rows = table.rpartition("***\n")
        table = f"{head}***\nX_Value" + "".join(f"\t{row}\n" for row in rows.splitlines())
    text = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n\n" + table
    sweep = read(tmp_path, text, "step_response", step_size=1, column="y", dt=1e-3)
    assert_allclose(response(sweep), H, 0, 1e-12)


def test_matlab_numbers_a_cell_down_its_columns(tmp_path):
    cell = np.empty((2, 2), object)
    cell[0, 0], cell[1, 0], cell[0, 1], cell[1, 1] = H, 2 * H, 3 * H, 4 * H
    scipy.io.savemat(tmp_path / "c.mat", {"c": cell})
    assert_allclose(response(loaded(tmp_path / "c.mat", variable="c(2)")), 2 * H)


def test_simulinks_signal_beside_an_empty_array(tmp_path):
    with h5py.File(tmp_path / "h.mat", "w", userblock_size=512) as file:
        file["h"] = H.reshape(-1, 1, 1)
        file["nothing"] = np.zeros(2, np.uint64)
        file["nothing"].attrs["MATLAB_empty"] = 1
    with (tmp_path / "h.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_allclose(response(loaded(tmp_path / "h.mat")), H)


@pytest.mark.parametrize("key", ["reference", "error"])
def test_i_and_q_make_a_complex_move(key, tmp_path):
    (tmp_path / "iq.csv").write_text("I,Q\n" + lines("{},{}", zip(H, H[::-1], strict=True)))
    sweep = {"plant": {"num": [0.5], "den": [1]}, "trial": {"samples": 60}}
    maps = ilcsweep.run(sweep | {"tracking": {key: {"file": tmp_path / "iq.csv"}}})
    assert_allclose(maps[f"measured_{key}"], H + 1j * H[::-1])


def test_a_response_in_s_gets_the_hold():
    plant, omega = control.tf([900], [1, 30, 900]), np.linspace(0, 1e4, 9001)
    rest = {"learning": {"gain": 0.5}, "zdomain": {}}
    by_model = ilcsweep.run({"plant": {"system": plant, "dt": 0.02, "shift": 0}, **rest})
    data = {"system": control.frd(plant, omega), "dt": 0.02, "shift": 0}
    held = ilcsweep.run({"plant": data, **rest})
    assert_allclose(held.z_peak, by_model.z_peak, 1e-3)
    assert any("the hold is added" in note for note in held.notes)
    bare = ilcsweep.run({"plant": data | {"continuous": False}, **rest})
    assert abs(bare.z_peak / by_model.z_peak - 1).max() > 0.05


def test_a_static_gain_matrix_as_a_transfer_function():
    gains = control.tf([[[0.5], [0.1]], [[0], [0.8]]], [[[1], [1]], [[1], [1]]])
    maps = ilcsweep.run({"plant": gains, "zdomain": {}})
    assert_allclose(maps.z_peak, np.linalg.norm([[0.5, -0.1], [0, 0.2]], 2))


def network(text, name, tmp_path, **keys):
    (tmp_path / name).write_text(text)
    return response(loaded(tmp_path / name, "frequency_response", dt=1e-3, shift=0, **keys))


def test_touchstones_mixed_modes(tmp_path):
    """Row 4 is the second pair's differential mode, and column 2 the first pair's."""
    heading = "[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 4\n"
    heading += "[Mixed-Mode Order] C3,4 D1,2 C1,2 D3,4\n[Network Data]\n"
    matrix = " ".join(f"{10 * row + column} 0" for row in range(1, 5) for column in range(1, 5))
    text = heading + f"1 {matrix}\n2 {matrix}\n[End]"
    assert_allclose(network(text, "p.ts", tmp_path), 42)
    assert_allclose(network(text, "p.ts", tmp_path, column="Scd21"), 12)
    with pytest.raises(ilcsweep.SweepError, match="Sdd11"):
        network(text, "p.ts", tmp_path, column="S21")


@pytest.mark.parametrize("half", ["Lower", "Upper"])
def test_half_of_a_touchstone_matrix(half, tmp_path):
    heading = "[Version] 2.0\n# Hz S DB\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n"
    text = f"{heading}[Matrix Format] {half}\n[Network Data]\n" + lines("{} -9 0 {} {} -7 0", BODE)
    for column in ("S21", "S12"):
        assert_allclose(network(text, "p.ts", tmp_path, column=column), P)


@pytest.mark.parametrize("letter, scale", [("S", 1), ("Z", 50 + 5j)])
def test_a_complex_reference_impedance(letter, scale, tmp_path):
    text = f"# {letter} DB Hz R (50+5j)\n" + lines("{} {} {}", BODE[::-1])
    assert_allclose(network(text, "p.s1p", tmp_path), scale * P)


def test_an_early_hdf5_workspace_whose_banner_says_7_0(tmp_path):
    with h5py.File(tmp_path / "h.mat", "w", userblock_size=512) as file:
        file["h"] = H[None]
    with (tmp_path / "h.mat").open("r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file, HDF5 schema 0.05".ljust(124) + b"\x00\x02IM")
    assert_allclose(response(loaded(tmp_path / "h.mat")), H)
