"""The written laws run against a simulated machine, and must leave the error that was mapped."""

import ctypes
import os
import re
import runpy
import shutil
import subprocess

import numpy as np
import pytest
import scipy.signal
from pytest import approx

import ilcsweep
import machine
from helpers import cli, save

N, TRIALS, DT = 40, 8, 0.01
MASS = {"continuous": True, "dt": DT, "num": [1], "den": ["m", 4, 0]}
PID = {"kp": 400, "ki": 900, "kd": 25, "tf": 0.005}
MOVE = np.sin(np.pi * np.linspace(0, 1, N)) ** 2 + np.linspace(0, 0.2, N)
#: It has every kind of operation that a language spells for itself.
SCHEDULE = (
    "min(1, 0.4 + exp(-g*trial), 2) * (0.9 - 0.2*smooth(trial/5) + 0.1*sign(trial - 2)"
    " * abs(cos(trial))**1.5 / max(trial, 1)) - 0.05*step(trial - 3)*clip(sqrt(trial) - 2, -0.1, 1)"
)
BASE = {
    "axes": {"g": [0.3, 0.6], "m": [1.2]},
    "plant": MASS,
    "controller": PID,
    "model": {"at": {"m": 1}},
    "trial": {"samples": N, "map": "input"},
    "tracking": {"reference": MOVE, "iterations": TRIALS},
}
LAWS = {
    "taps": {
        "learning": {"gain": "200 * g", "taps": {-1: -0.2, 0: 1, 2: 0.3}, "lead": 1},
        "filter": {"cutoff_hz": 9, "order": 3},
        "trial": {"samples": N, "skip": 3},
        "tracking": BASE["tracking"] | {"limit": 150},
    },
    "filtfilt": {
        "learning": {"gain": "g", "lead": 2},
        "controller": PID | {"inject": "reference"},
        "filter": {"cutoff": 0.3, "ends": "filtfilt"},
    },
    "gradient": {
        "learning": {"law": "gradient", "gain": "1e5 * g"},
        "filter": {"taps": {0: 0.99}, "on": "memory"},
    },
    "optimal": {
        "learning": {"law": "optimal", "gain": "g", "change_weight": 1e-6, "input_weight": 1e-7}
    },
    "inverse": {"learning": {"law": "inverse", "gain": "g"}, "filter": {"cutoff": 0.5}},
    "transfer": {
        "learning": {"law": "transfer", "gain": "-200 * g", "zeros": [0.2], "poles": [0.1, 1.9]},
        "filter": {"num": [0.6, 0], "den": [1, -0.4], "zero_phase": True},
    },
    "schedule": {
        "learning": {"law": "inverse", "gain": "g", "schedule": SCHEDULE},
        "filter": {"cutoff": 0.5},
    },
    "basis": {
        "learning": {"law": "basis", "gain": "g", "basis": ["acceleration", "velocity", "t", 1]}
    },
    "model that varies": {
        "model": {"continuous": True, "a": [[0, 1], [0, -4]], "b": [0, "1 - t/3"], "c": [1, 0]},
        "learning": {"law": "optimal", "gain": "g", "change_weight": 1e-6},
    },
    "measured model": {
        "model": {"impulse_response": machine.response(machine.sampled([1], [1, 4, 0], DT), 90)},
        "learning": {"law": "optimal", "gain": "g", "change_weight": 1e-6},
    },
}

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")


def in_python(sweep, folder, at):
    ilcsweep.design(sweep, folder / "law.py", at=at)
    return runpy.run_path(str(folder / "law.py"))["update"]


def in_c(sweep, folder, at, compiler="gcc -std=c99", linkage=""):
    ilcsweep.design(sweep, folder / "law.h", at=at)
    use = (
        "update(u, e, n)" if "trial)" in (folder / "law.h").read_text() else "update(u, e), (void)n"
    )
    (folder / "law.c").write_text(
        f'#include "law.h"\n{linkage} '
        f"void step(ilc_number *u, const ilc_number *e, int n) {{ {use}; }}\n"
    )
    flags = "-Wall -Wextra -Werror -pedantic -shared -fPIC law.c -o law.so -lm"
    subprocess.run([*compiler.split(), *flags.split()], cwd=folder, check=True)
    step = ctypes.CDLL(str(folder / "law.so")).step

    def update(u, e, trial=0):
        u, e = np.array(u, e.dtype), np.array(e)
        step(u.ctypes, e.ctypes, trial)
        return u

    return update


def in_cpp(sweep, folder, at):
    return in_c(sweep, folder, at, "g++ -std=c++11 -x c++", 'extern "C"')


def run_machine(update, inject, is_scheduled):
    """Sample by sample, as the file's comment says: e[i] = r[i + 1] - y[i + 1]."""
    g, c = machine.sampled([1], [1.2, 4, 0], DT), machine.pid(*PID.values(), DT)
    u, r = np.zeros(N), np.append(MOVE, MOVE[-1])
    for trial in range(TRIALS + 1):
        plant, controller, e = np.zeros(2), np.zeros(2), []
        for reference, learned in zip(r, np.append(u, 0), strict=True):
            e.append(reference - plant[0])
            seen = e[-1] + (learned if inject == "reference" else 0)
            force, controller = scipy.signal.lfilter(*c, [seen], zi=controller)
            force = force + (learned if inject == "input" else 0)
            plant = scipy.signal.lfilter(*g, force, zi=plant)[1]
        if trial < TRIALS:
            u = update(u, np.array(e[1:]), *[trial] * is_scheduled)
    return np.array(e[1:])


@pytest.mark.parametrize("language", [in_python, in_c])
@pytest.mark.parametrize("law", LAWS)
def test_the_written_law_leaves_the_mapped_error(law, language, tmp_path):
    sweep = BASE | LAWS[law]
    update = language(sweep, tmp_path, {"g": 0.6})
    e = run_machine(
        update, sweep["controller"].get("inject", "input"), "schedule" in sweep["learning"]
    )
    maps = ilcsweep.run(sweep).sel(g=0.6).squeeze()
    assert np.sqrt(np.mean(e[sweep["trial"].get("skip", 0) :] ** 2)) == approx(
        float(maps.error_final), rel=1e-7
    )
    assert maps.error_final < 0.9 * maps.error_start


@pytest.mark.parametrize("language", [in_python, in_c, in_cpp])
def test_a_complex_law(language, tmp_path):
    sweep = {
        "plant": {"gain": "0.5j", "poles": ["0.7 * exp(0.3j)"]},
        "learning": {"law": "optimal", "change_weight": 0.3, "input_weight": 0.02},
        "trial": {"samples": N},
        "tracking": {"error": MOVE, "iterations": TRIALS, "limit": 0.6},
    }
    update, u = language(sweep, tmp_path, {}), np.zeros(N, complex)
    p = machine.toeplitz(0.5j * (0.7 * np.exp(0.3j)) ** np.arange(N), N)
    for _ in range(TRIALS):
        u = update(u, MOVE - p @ u)
    expected = float(ilcsweep.run(sweep).error_final)
    assert np.sqrt(np.mean(abs(MOVE - p @ u) ** 2)) == approx(expected, rel=1e-9)


@pytest.mark.skipif(
    not (shutil.which("octave-cli") or os.environ.get("NEEDS_EVERY_PROGRAM")),
    reason="Octave is not installed",
)
@pytest.mark.external
def test_octave_agrees_with_python(tmp_path):
    u, e = np.random.default_rng(0).normal(size=(2, N))
    np.savetxt(tmp_path / "in.txt", np.c_[u, e])
    script, expected = "x = load('in.txt');", []
    padded = LAWS["inverse"] | {"trial": {"samples": N - 5, "map": "input", "padding": 5}}
    for k, law in enumerate([*LAWS.values(), padded | {"tracking": {"reference": "t"}}]):
        n = (BASE | law)["trial"]["samples"]
        ilcsweep.design(BASE | law, tmp_path / f"law{k}.m", at={"g": 0.6})
        trial = [4] * ("schedule" in law["learning"])
        expected.append(in_python(BASE | law, tmp_path, {"g": 0.6})(u[:n], e, *trial))
        script += f"printf('%.17g ', law{k}(x(1:{n}, 1), x(:, 2)'{', 4' * len(trial)}));"
    done = subprocess.run(["octave-cli", "--eval", script], cwd=tmp_path, capture_output=True)
    np.testing.assert_allclose(
        np.array(done.stdout.split(), float), np.hstack(expected), 1e-9, 1e-9
    )


def test_the_plants_gain_stays_out_of_the_law(tmp_path):
    sweep = {
        "axes": {"k": [2, 9]},
        "plant": {"gain": "k", "num": [1], "den": [1, -0.1]},
        "learning": {"gain": 0.25},
        "trial": {"samples": 3},
        "zdomain": {},
    }
    with pytest.warns(ilcsweep.SweepWarning, match="not monotonic: sigma = .* at k = 9"):
        update = in_python(sweep, tmp_path, {})
    assert list(update([1, 1, 1], [4, 8, 0])) == [2, 3, 1]
    assert "Caution: this setting is not monotonic" in (tmp_path / "law.py").read_text()
    with pytest.raises(ValueError, match="3 samples"):
        update([1, 1], [1, 1])


def test_two_headers_go_together_and_the_first_has_the_short_names(tmp_path):
    for name, gain in (("x-axis", 0.25), ("y", 0.5)):
        sweep = {"axes": {"\N{GREEK SMALL LETTER GAMMA}": [gain]}, "trial": {"samples": 2}}
        sweep |= {
            "plant": {"num": [1], "den": [1]},
            "learning": {"gain": next(iter(sweep["axes"]))},
        }
        ilcsweep.design(sweep | {"zdomain": {}}, tmp_path / f"{name}.h")
    (tmp_path / "main.c").write_text(
        '#include "x-axis.h"\n#include "y.h"\n#include "y.h"\n'
        "int main(void) { double u[ILC_SAMPLES] = {0}, e[Y_SAMPLES] = {100, 0};\n"
        "x_axis_update(u, e); y_update(u, e); e[0] = 4; update(u, e); return (int)u[0]; }\n"
    )
    subprocess.run(["gcc", "-std=c99", "-Wall", "-Werror", "main.c"], cwd=tmp_path, check=True)
    assert subprocess.run(tmp_path / "a.out").returncode == 25 + 50 + 1


def test_a_files_name_stays_text(tmp_path):
    name = "a*\\\n#error x\nraise SystemExit ??).toml"
    sweep = save(BASE | LAWS["inverse"], tmp_path / name)
    for language in (in_python, in_c):
        assert language(sweep, tmp_path, {"g": 0.3})(np.zeros(N), MOVE).any()
    cli("design", sweep, "--at", "g=0.3", "-o", tmp_path / "update.m")
    text = (tmp_path / "update.m").read_text()
    assert "% Sweep:        a___" in text and "0.01 s" in text and "e[i] = r[i + 1]" in text


@pytest.mark.parametrize(
    ("change", "at", "name", "message"),
    [
        ({}, {}, "law.py", "design needs a value for g"),
        ({}, {"g": 1}, "law.txt", r"\.py, \.h, \.m"),
        ({}, {"g": 1}, "my-law.m", "its file's name"),
        ({"controller": {"kp": 1e6}}, {"g": 1}, "law.py", "unstable"),
    ],
)
def test_mistakes_write_nothing(change, at, name, message, tmp_path):
    with pytest.raises(ilcsweep.SweepError, match=message):
        ilcsweep.design(BASE | LAWS["inverse"] | change, tmp_path / name, at=at)
    assert not list(tmp_path.iterdir())


def test_the_matlab_law_gives_error_only_scalars(tmp_path):
    """MATLAB, unlike Octave, refuses an array there."""
    ilcsweep.design(BASE | LAWS["taps"], tmp_path / "law.m", at={"g": 0.6})
    text = (tmp_path / "law.m").read_text()
    ((words, arguments),) = re.findall(r"error\('(.*)', (.*)\);", text)
    assert len(arguments.split(",")) == words.count("%d")
    assert all(re.search(rf"(?m)^{name} = \d+;", text) for name in re.findall(r"\w+", arguments))
