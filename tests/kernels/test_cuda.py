"""The launch code and the compilers. The kernels' answers are tested with the CPU's: see the
`backend` fixture."""

import inspect
import re
import threading
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fake_cupy
import ilcsweep
import nvrtc
from helpers import ROOT, cli, first_order, save, span
from ilckernels.cuda import check, device, launch
from ilcsweep._engine import members, plan, setup, worker
from ilcsweep._engine.setup import Options, set_up
from ilcsweep._input.sweep import load
from ilcsweep._store.tiling import Tiling
from ilcsweep._tasks import doctor

ALL = {"zdomain": {}, "eigen": {}, "simulate": {"iterations": 20}}
SWEEP = first_order(span(0.1, 2, 13), span(-0.9, 0.9, 11), samples=12, **ALL)  # 143 = 128 + 15
#: The shortest first, since each kernel's first form is compiled twice.
EXAMPLES = sorted(
    [*ROOT.glob("examples/*.toml"), *ROOT.glob("sweep/ilcsweep/stage.toml")],
    key=lambda path: (path.stat().st_size, path.name),
)
compiled = set()


def assert_agree(one, other):
    for name in ("z_peak", "gain_margin", "sigma", "log_final", "start"):
        if name in one:
            assert_allclose(one[name], other[name], 1e-8, 1e-9, err_msg=name)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
@pytest.mark.external
def test_nvrtc_compiles_what_the_examples_use_without_a_warning(path, host, monkeypatch):
    monkeypatch.chdir(path.parent)
    sweep = tomllib.loads(path.read_text())
    for axis in sweep["axes"].values():
        if "num" in axis:
            axis["num"] = 2
    sweep["tracking" if "tracking" in sweep else "simulate"]["iterations"] = 2
    ilcsweep.run(sweep, backend="cuda")
    assert {"iterate", "track"} & {name for name, *_ in host.launches}
    for name, _, code in host.launches:
        for architecture, key in (("sm_80", code), ("sm_90", name)):
            if key not in compiled:
                binary, log = nvrtc.compile_for(architecture, code, ["--std=c++17"])
                assert binary and log == ""
                compiled.add(key)


def test_a_warning_would_be_seen():
    assert "warning" in nvrtc.compile_for("sm_80", "__global__ void f() { int unused; }")[1]


@pytest.mark.parametrize("dense", [False, True])
def test_batches_are_split_to_fit_the_device(dense, host):
    sweep = SWEEP | (
        {"eigen": {"method": "dense"}, "zdomain": {"exact": False, "response": True, "theta": 5}}
        if dense
        else {}
    )
    whole = ilcsweep.run(sweep, backend="cuda")
    assert max(count for name, count, _ in host.launches if name == "iterate") > 1
    host.total, host.launches, worker._admitted = 60_000 if dense else 20_000, [], {}
    split = ilcsweep.run(sweep, backend="cuda")
    names = [name for name, *_ in host.launches]
    for name in ("iterate", "peaks", "eigvalsh" if dense else "bracket_sigma"):
        assert names.count(name) > 2, name
    assert whole.equals(split)
    assert_agree(whole, ilcsweep.run(sweep, backend="cpu"))


def test_local_memory_counts_towards_a_batch(host):
    host.total, host.local = 10**6, 26_000
    ilcsweep.run(SWEEP, backend="cuda")
    assert [name for name, *_ in host.launches].count("iterate") > 143 * 26_000 / 10**6


def test_a_full_gpu_hands_its_tiles_to_the_cpu(host):
    host.total = 100
    with pytest.warns(ilcsweep.SweepWarning, match="GPU ran out of memory"):
        maps = ilcsweep.run(SWEEP, backend="cuda")
    assert maps.attrs["backend"] == "cpu"
    assert_agree(maps, ilcsweep.run(SWEEP, backend="cpu"))


def test_workers_spread_over_the_devices(host, monkeypatch):
    seats = {}

    class Client:
        def run(self, function, workers, **given):
            seats.update(given["seats"])

    addresses = [f"tcp://{node}:{port}" for port in range(3) for node in ("a", "b")]
    found = dict.fromkeys(addresses, members.Member("", "cuda", 1, 1e9))
    members.Roster(Client(), "auto", members=found)._share_gpus()
    assert [seats[f"tcp://b:{port}"] for port in range(3)] == [(0, 3), (1, 3), (2, 3)]
    host.devices = 2
    monkeypatch.setattr(device, "seat", device.Seat(1, 4))
    ilcsweep.run(SWEEP, backend="cuda")
    assert host.device == 1
    assert device.card().sharers >= 2
    assert (
        next(launch.batches(10**9, 1)).stop
        == (host.total - host.used) // 2 // device.card().sharers
    )


LONG = {"plant": {"impulse_response": 0.01 * 0.99 ** np.arange(4000)}, "trial": {"samples": 4000}}


@pytest.mark.parametrize(
    ("card", "trials", "where"),
    [
        ("A100", 200, "cuda"),
        ("A100", 20_000, "cpu"),
        ("DESKTOP", 20, "cuda"),
        ("DESKTOP", 200, "cpu"),
    ],
)
def test_a_launch_that_would_be_too_long_for_the_card_runs_on_the_cpu(card, trials, where, host):
    host.attributes = getattr(fake_cupy, card)
    maps = ilcsweep.run(LONG | {"simulate": {"iterations": trials}}, backend="cuda")
    assert ("iterate" in {name for name, *_ in host.launches}) == (where == "cuda")
    assert where in maps.attrs["ran_on"]["trials"]


def test_auto_takes_the_gpu_only_where_it_wins(host):
    assert ilcsweep.run(SWEEP).attrs["backend"] == "cpu" and not host.launches
    many = first_order(
        span(0.1, 2, 256), span(-0.9, 0.9, 64), samples=50, simulate={"iterations": 40}
    )
    assert "cuda" in ilcsweep.run(many).attrs["ran_on"]["trials"]
    host.attributes = fake_cupy.DESKTOP | {16: 4}
    device._card.cache_clear()
    assert ilcsweep.run(many).attrs["backend"] == "cpu"


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_gpu_leaves_tiles_and_threads_for_every_core(path, host, monkeypatch):
    monkeypatch.setattr(plan, "cores", lambda: 8)
    monkeypatch.setattr(setup, "memory_limit", lambda: 64e9)
    on_cpu, auto = (set_up(load(path), None, None, Options(backend=one)) for one in ("cpu", "auto"))
    assert auto.backend == "cuda" and auto.workers >= on_cpu.workers


def test_the_host_works_while_the_device_does(host, monkeypatch):
    """Every thread is inside a launch at the same time."""
    monkeypatch.setattr(plan, "tile_sweep", lambda sweep, backend: Tiling(sweep.shape, (13, 4)))
    together = threading.Barrier(3, timeout=60)
    host.spoilt = {"iterate": lambda output: together.wait()}
    sweep = first_order(
        span(0.1, 2, 13),
        span(-0.9, 0.9, 12),
        samples=12,
        simulate={"iterations": 5, "seeds": ["ones"]},
    )
    assert ilcsweep.run(sweep, backend="cuda", workers=3).attrs["backend"] == "cuda"


def heavy(**keys):
    """The machine starter, whose points each take some 10^8 operations."""
    sweep = tomllib.loads((ROOT / "sweep/ilcsweep/stage.toml").read_text())
    for axis in sweep["axes"].values():
        axis |= {"num": 2} if "num" in axis else {}
    return {
        key: one for key, one in sweep.items() if key not in ("zdomain", "eigen", "tracking")
    } | {key: sweep[key] | more for key, more in keys.items()}


@pytest.mark.parametrize(
    ("kernel", "table"), [("lanczos", "eigen"), ("powers", "eigen"), ("track", "tracking")]
)
def test_a_wrong_heavy_kernel_stops_the_run(kernel, table, host, tmp_path):
    sweep = heavy(**{table: {}})
    host.spoilt = {kernel: lambda output: output.__imul__(1 + 1e-4)}
    with pytest.raises(ilcsweep.RunError, match=f"disagree: the kernel `{kernel}`.*--backend cpu"):
        ilcsweep.run(sweep, backend="cuda")


def test_a_few_points_that_differ_do_not_stop_the_run():
    expected = np.ones((2, 24))
    found = np.where(np.arange(24) < 5, np.nan, expected)
    check.require_agreement("f", found, expected, lambda: expected)
    check.require_agreement("f", expected + 1e-5, expected, lambda: expected + 1e-7)
    check.require_agreement("f", found[:, :1], expected[:, :1], lambda: expected[:, :1], passed=3)
    with pytest.raises(check.Disagreement):
        check.require_agreement("f", expected + 1e-5, expected, lambda: expected)


def test_a_failed_launch_loses_nothing(host, tmp_path):
    def time_out(output):
        output[...] = 7
        raise RuntimeError("cudaErrorLaunchTimeout")

    host.spoilt = {"iterate": time_out}
    with pytest.warns(ilcsweep.SweepWarning, match=r"failed \(cudaErrorLaunchTimeout\), so some"):
        maps = ilcsweep.run(SWEEP, tmp_path / "m.zarr", backend="cuda")
    assert_agree(maps, ilcsweep.run(SWEEP, backend="cpu"))
    assert maps.attrs["ran_on"]["trials"] == "cpu" and (maps.status == 0).all()


def test_the_stand_in_checks_arguments(host):
    kernel = fake_cupy.RawKernel(
        'extern "C" __global__ void f(int n, double* x) { x[n] = 1; }', "f", ("--std=c++17",)
    )
    x = fake_cupy.empty(2)
    for wrong in [(np.int64(0), x), (np.int32(0),), (np.int32(0), np.zeros(2)), (0, x)]:
        with pytest.raises(TypeError):
            kernel((1,), (1,), wrong)
    with pytest.raises(AssertionError, match="out of bounds"):
        kernel((1,), (1,), (np.int32(2), x))


def test_the_stand_in_has_the_signatures_of_cupy():
    cupy, cupyx = pytest.importorskip("cupy"), pytest.importorskip("cupyx")
    sources = "".join(path.read_text() for path in ROOT.glob("kernels/ilckernels/**/*.py"))
    called = set(re.findall(r"\b(cupyx?|xp)\.([\w.]+)\(", sources))
    assert len(called) > 10
    called |= {
        ("cupy", name)
        for name in ("RawKernel.__call__", "RawKernel.compile", "cuda.MemoryPool.free_bytes")
    }
    for module, path in called:
        real, fake = cupyx if module == "cupyx" else cupy, fake_cupy
        for part in path.split("."):
            real, fake = getattr(real, part), getattr(fake, part)
        try:
            theirs = [] if path.endswith("__call__") else list(inspect.signature(real).parameters)
        except ValueError:
            theirs = []
        if not theirs or "args" in theirs:  # compiled: the signature heads the docstring
            listed = re.search(r"\((.*)\)", real.__doc__)[1].split(",")
            theirs = [one.split("=")[0].split()[-1] for one in listed if one.strip()]
        ours = inspect.signature(fake).parameters.values()
        by_position = [one.name for one in ours if one.kind != one.KEYWORD_ONLY]
        assert by_position == theirs[: len(by_position)], path
        assert {one.name for one in ours} <= set(theirs), path


def test_a_solver_that_does_not_converge_hands_over_to_the_cpu(host):
    host.converges, sweep = False, SWEEP | {"eigen": {"method": "dense"}}
    with pytest.warns(ilcsweep.SweepWarning, match="did not converge"):
        assert_agree(ilcsweep.run(sweep, backend="cuda"), ilcsweep.run(sweep, backend="cpu"))


def test_a_gpu_that_differs_stops_the_run_before_its_first_tile(host, monkeypatch, tmp_path):
    monkeypatch.setattr(doctor, "_SIDE", 6)
    lines = "\n".join(doctor.examine())
    assert len(re.findall(r"within .* of the CPU at \d+ points; .* s on the GPU", lines)) == 5
    monkeypatch.setattr(fake_cupy, "asnumpy", lambda a: np.array(a) * (1 + 1e-6))
    with pytest.raises(ilcsweep.RunError, match="disagree"):
        list(doctor.examine())
    check.checked.clear()
    with pytest.raises(ilcsweep.RunError, match=r"GPU and the CPU disagree.*--backend cpu"):
        ilcsweep.run(SWEEP, tmp_path / "map.zarr", backend="cuda")
    assert ilcsweep.info(tmp_path / "map.zarr")["tiles_done"] == 0


def test_a_store_begun_on_one_back_end_is_finished_on_the_other(host, monkeypatch, tmp_path):
    store = tmp_path / "map.zarr"
    with monkeypatch.context() as patch:
        patch.setattr(plan, "tile_sweep", lambda sweep, backend: Tiling(sweep.shape, (13, 4)))
        on_cpu = ilcsweep.run(SWEEP, store, backend="cpu").load()
    (store / "sigma/c/0/1").unlink()
    ilcsweep.info(store, verify=True)
    mixed = ilcsweep.run(SWEEP, store, backend="cuda")
    both = dict.fromkeys(("sigma", "trials", "z_peak"), "cpu and cuda")
    assert mixed.attrs["ran_on"] == {"rho": "cpu", **both}
    assert_agree(mixed, on_cpu)


def test_bench_on_the_gpu(host, tmp_path):
    from ilcsweep._presentation.bench import bench

    assert "on host, sm_00" in bench(str(tmp_path / "b.zarr"), 64, 1, 2, "cuda")[-2]


@pytest.mark.skipif(not device.obstacle(), reason="there is a GPU")
@pytest.mark.slow
def test_without_a_gpu(tmp_path):
    sweep, store = save(SWEEP, tmp_path / "s.toml"), tmp_path / "map.zarr"
    message = cli("run", sweep, "-o", store, "--backend", "cuda", code=2).stderr
    assert re.search(r"(Install|Check) .* or use --backend cpu", message)
    assert not store.exists()
    assert ilcsweep.run(sweep).attrs["backend"] == "cpu"
    assert re.search(
        r"(?s)numba \d.*vectors of \d+ bits.*CPU check.*GPU: none", cli("doctor").stdout
    )
