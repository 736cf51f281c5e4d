"""The commands that prove a GPU, on the stand-in for CuPy."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import ilcsweep
from helpers import ROOT
from ilcsweep import _cli
from ilcsweep._presentation.bench import bench
from ilcsweep._tasks.bench import measure
from ilcsweep._tasks.doctor import full, gpu, installation

ABSENT = ["playwright", "moto", "dask_jobqueue", "bokeh", "distributed"]


@pytest.fixture
def small(host, monkeypatch):
    monkeypatch.setattr(full, "SIDE", 4)
    monkeypatch.setattr(full, "GAINS", 8)
    monkeypatch.setattr(installation, "_SIDE", 4)
    monkeypatch.setattr(gpu, "LONG_ENOUGH", 0)
    monkeypatch.setattr(gpu, "RATE_LAUNCH", (64, 100))
    monkeypatch.setitem(measure._LONG_ENOUGH, "cuda", 0)
    return host


def kernels_of_the_source():
    """Those that are given to a caller's back end. The others only ever run on the CPU."""
    text = "".join(path.read_text() for path in ROOT.glob("kernels/**/*.py"))
    return set(re.findall(r"(?:backend|or Backend\(\)\))\.run\(\s*_(\w+)", text))


def test_the_full_examination_launches_every_kernel(small, monkeypatch):
    for name in ("bokeh", "distributed"):
        monkeypatch.setitem(sys.modules, name, None)
    result = CliRunner().invoke(_cli.cli, ["doctor", "--full", "--json", "--limit", "1e4"])
    findings = json.loads(result.stdout)
    assert (findings["failed"], findings["skipped"], result.exit_code) == (0, 0, 0), result.stderr
    checked = {name for step in findings["steps"] for name in step.get("kernels", ())}
    assert len(kernels_of_the_source()) > 10
    assert checked == kernels_of_the_source() | {"product", "eigvalsh"}
    timed = [step for step in findings["steps"] if step["kind"] == "time"]
    assert len(timed) == 6 and sum(bool(step["cupy_seconds_a_point"]) for step in timed) == 3
    assert all(share > 0 for step in timed for share in step["share_of_rate"].values())
    assert len(small.compiled) == len(set(small.compiled))
    assert result.stderr.endswith("Every kernel agrees with the CPU.\n")


def test_steps_that_do_not_fit_are_named_and_prove_nothing(small):
    said = []
    findings = full.examine(1e-9, said.append)
    assert findings["skipped"] == len(findings["steps"]) and "Raise --limit" in said[-1]


def test_a_wrong_kernel_fails_its_step_and_no_other(small, monkeypatch):
    steps = full._steps
    monkeypatch.setattr(full, "_steps", lambda rate: list(steps(rate))[:3])
    small.spoilt = {"low_degree_peaks": lambda output: output[5:, 700].__imul__(1 + 1e-6)}
    findings = full.examine(1e4, len)
    assert ["failure" in step for step in findings["steps"]] == [False, True, False]
    assert isinstance(
        CliRunner().invoke(_cli.cli, ["doctor", "--full"]).exception, ilcsweep.RunError
    )


def test_the_quick_examination_and_bench(small, tmp_path):
    assert "\n".join(installation.examine()).count("as on the CPU, at all") == 4
    assert "on host, sm_00" in bench(str(tmp_path / "b.zarr"), 64, 1, 2, "cuda")[-2]


def test_a_dead_gpu_fails_doctor_and_bench(small, tmp_path):
    small.is_dead = True
    commands = [
        lambda: list(installation.examine()),
        lambda: full.examine(100, len),
        lambda: bench(str(tmp_path / "b.zarr"), 64, 1, 2, "cuda"),
    ]
    for command in commands:
        with pytest.raises(ilcsweep.RunError, match="cudaErrorUnknown"):
            command()
    assert not list(tmp_path.iterdir())


def test_bench_does_not_take_nan_for_agreement():
    answers = {"eigen-dense": np.full(1, float("nan")), "eigen-banded": np.ones(8)}
    with pytest.raises(ilcsweep.RunError, match="disagree"):
        measure._compare(answers, 16)


@pytest.mark.external
def test_a_dead_gpu_fails_every_gpu_test_and_they_need_no_extras():
    pytest.importorskip("cupy", reason="CuPy has no wheel for this system")
    code = f"import sys, pytest; sys.modules.update(dict.fromkeys({ABSENT})); pytest.main()"
    line = [sys.executable, "-c", code, "-m", "gpu", "--stand-in=dead", "-q", "--tb=no", "-rN"]
    output = subprocess.run(line, cwd=ROOT, capture_output=True, text=True).stdout
    assert re.search(r"^1\d\d failed, \d+ deselected(, \d+ warnings?)? in", output, re.M), output
