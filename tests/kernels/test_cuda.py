"""The launch code and the compilers. The kernels' answers are tested with the CPU's: see the
`backend` fixture."""

import inspect
import math
import re
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fake_cupy
import ilcsweep
import nvrtc
from helpers import ROOT, cli, first_order, save, span
from ilckernels import backends, clock
from ilckernels.cuda import device, launch
from ilckernels.loops import Batch
from ilcsweep._engine import members, plan, runner, setup, worker
from ilcsweep._engine.setup import Options, set_up
from ilcsweep._input.sweep import load
from ilcsweep._problem import cross_check
from ilcsweep._problem.evaluate import evaluate
from ilcsweep._problem.expressions.grid import Points
from ilcsweep._store.tiling import Batching, Tiling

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
        else {"trial": {"samples": 30}}
    )
    whole = ilcsweep.run(sweep, backend="cuda")
    assert max(count for name, count, _ in host.launches if name == "iterate") > 1
    host.total, host.launches, worker._admitted = 60_000 if dense else 20_000, [], {}
    split = ilcsweep.run(sweep, backend="cuda")
    names = [name for name, *_ in host.launches]
    for name in ("iterate", "peaks", "eigvalsh" if dense else "lanczos"):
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
    assert device.card().streams >= 2
    room = (host.total - host.used) / 2 / device.card().streams
    assert 0.9 * room < next(launch.batches(10**12, 1)).stop <= room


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


def test_auto_takes_the_gpu_only_where_it_wins(host, monkeypatch):
    many = first_order(
        span(0.1, 2, 256), span(-0.9, 0.9, 64), samples=50, simulate={"iterations": 40}
    )
    assert ilcsweep.run(many).attrs["backend"] == "cpu" and not host.compiled
    monkeypatch.setattr(backends, "COMPILE_SECONDS", 0)
    assert ilcsweep.run(SWEEP).attrs["backend"] == "cpu" and not host.launches
    assert "cuda" in ilcsweep.run(many).attrs["ran_on"]["trials"]
    host.attributes = fake_cupy.DESKTOP | {16: 4}
    device._card.cache_clear()
    assert ilcsweep.run(many).attrs["backend"] == "cpu"


def test_auto_compiles_nothing_for_a_small_machine(host):
    assert ilcsweep.run(ROOT / "examples/gantry.toml").attrs["backend"] == "cpu"
    assert not host.compiled


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
@pytest.mark.parametrize("enlarged", [1, 300])
def test_auto_plans_the_same_workers_with_a_card_and_without(path, enlarged, host, monkeypatch):
    monkeypatch.setattr(setup, "cores", lambda: 16)
    monkeypatch.setattr(setup, "memory_limit", lambda: 64e9)
    sweep, plans = load(path), []
    name, values = max(sweep.axes.items(), key=lambda item: len(item[1]))
    sweep = replace(sweep, axes=sweep.axes | {name: values.repeat(enlarged)})
    for obstacle, backend in (("", "cuda"), ("there is no card", "cpu")):
        monkeypatch.setattr(device, "obstacle", lambda obstacle=obstacle: obstacle)
        planned = set_up(sweep, None, None, Options())
        job = worker.Job(sweep.problem, "auto", planned.batching)
        assert planned.backend == backend
        plans.append((planned.workers, planned.tiling, runner._needs_processes(job, planned, 1e3)))
    assert plans[0] == plans[1]


def test_batches_for_a_gpu_are_large_and_tiles_are_not(host):
    sweep = load(first_order(span(0, 2, 256), span(-1, 1, 10**4), eigen={"radius": False}))
    on_cpu, on_gpu = (set_up(sweep, None, None, Options(backend=one)) for one in ("cpu", "cuda"))
    assert on_gpu.tiling == on_cpu.tiling and math.prod(on_gpu.batching.batches.tile) > 10**5


def test_threads_compile_a_kernel_once_and_say_so(host, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    text, said = 'extern "C" __global__ void f(double* x) { x[0] = 2; }', []
    together = threading.Barrier(8, timeout=60)

    def wanted(_):
        together.wait()
        return launch.compiled("f", text)

    with clock.telling(said.append), ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(wanted, range(8)))) == 1
    assert len(host.compiled) == 1 and "compiling" in said[0]


@pytest.mark.parametrize(("samples", "dimensions"), [(12, 3), (40, 2)])
def test_dense_matrices_are_formed_on_the_device(samples, dimensions, host, monkeypatch):
    """A stack goes to CuPy's Jacobi solver, and a single matrix to its tridiagonal one."""
    sweep = first_order([0.3, 1.1], [-0.5, 0.4], samples=samples, eigen={"radius": False})
    expected = ilcsweep.run(sweep, backend="cpu").sigma
    monkeypatch.setattr(cross_check, "ENOUGH_POINTS", 0)
    monkeypatch.setattr(Batch, "matrices", None)
    dense = ilcsweep.run(sweep | {"eigen": {"radius": False, "method": "dense"}}, backend="cuda")
    assert_allclose(dense.sigma, expected, 1e-8)
    assert {how for name, _, how in host.launches if name == "eigvalsh"} == {
        f"{dimensions} dimensions"
    }


def test_the_host_works_while_the_device_does(host, monkeypatch):
    """Every thread is inside a launch at the same time."""
    monkeypatch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (13, 4)))
    monkeypatch.setattr(plan, "batch_for_a_gpu", lambda sweep, tiling, _: Batching(tiling, (1, 1)))
    together = threading.Barrier(3, timeout=60)
    host.spoilt = {"iterate": lambda output: together.wait()}
    sweep = first_order(
        span(0.1, 2, 13),
        span(-0.9, 0.9, 12),
        samples=12,
        simulate={"iterations": 5, "seeds": ["ones"]},
    )
    assert ilcsweep.run(sweep, backend="cuda", workers=3).attrs["backend"] == "cuda"


def wrong_at(thread, factor):
    def spoil(output):
        output[..., thread % output.shape[-1]] *= factor

    return spoil


TINY_MOVE = {"reference": "1e-7 * smooth(2 * t)", "iterations": 60}


@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.parametrize(
    ("kernel", "tables", "factor"),
    [
        ("peaks", {"zdomain": {}}, 1 + 1e-6),
        ("bracket_sigma", {"eigen": {"radius": False}}, 1 - 1e-6),
        ("eigvalsh", {"eigen": {"radius": False, "method": "dense"}}, 1 - 1e-6),
        ("iterate", {"simulate": {"iterations": 20}}, 1.001),
        ("iterate", {"simulate": {"iterations": 20}}, np.nan),
        ("track", {"tracking": TINY_MOVE}, 1 + 1e-4),
        ("track", {"tracking": TINY_MOVE}, 0),
    ],
)
def test_one_wrong_point_stops_the_run_before_it_is_stored(kernel, tables, factor, host, tmp_path):
    sweep = first_order(span(0.1, 2, 13), span(-0.9, 0.9, 11), samples=30, **tables)
    if kernel == "eigvalsh":
        host.spoilt = {kernel: lambda values: wrong_at(5, factor)(values.T)}
    else:
        host.spoilt = {kernel: wrong_at(5, factor)}
    with pytest.raises(ilcsweep.RunError, match=r"GPU and the CPU disagree.*A = .*--backend cpu"):
        ilcsweep.run(sweep, tmp_path / "map.zarr", backend="cuda")
    assert ilcsweep.info(tmp_path / "map.zarr")["tiles_done"] == 0


def test_small_launches_are_all_checked(host):
    sweep = first_order([0.5], [0.2], samples=12, simulate={"iterations": 20})
    for _ in range(10):
        ilcsweep.run(sweep, backend="cuda")
    host.spoilt = {"iterate": wrong_at(0, 1000)}
    with pytest.raises(ilcsweep.RunError, match="disagree"):
        ilcsweep.run(sweep, backend="cuda")


def test_a_costly_batch_is_checked_at_points_spread_over_it(host, monkeypatch):
    monkeypatch.setattr(cross_check, "_SECONDS", 0)
    sweep = load(SWEEP)
    for where in (sweep.axes, Points.mesh(sweep.axes, sweep.axes)):
        host.spoilt = {}
        evaluate(sweep, where, backend="cuda")
        host.spoilt = {"iterate": wrong_at(-1, 2)}
        with pytest.raises(ilcsweep.RunError, match=r"at A = 2, B = 0\.9"):
            evaluate(sweep, where, backend="cuda")
    assert 16 <= min(cross_check.passed.values()) <= max(cross_check.passed.values()) <= 64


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
    sources = "".join(
        path.read_text() for path in (*ROOT.glob("kernels/**/*.py"), *ROOT.glob("sweep/**/*.py"))
    )
    called = set(re.findall(r"\b(cupyx?)\.([\w.]+)\(", sources))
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


def test_a_store_begun_on_one_back_end_is_finished_on_the_other(host, monkeypatch, tmp_path):
    store = tmp_path / "map.zarr"
    with monkeypatch.context() as patch:
        patch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (13, 4)))
        on_cpu = ilcsweep.run(SWEEP, store, backend="cpu").load()
    (store / "sigma/c/0/1").unlink()
    ilcsweep.info(store, verify=True)
    mixed = ilcsweep.run(SWEEP, store, backend="cuda")
    both = dict.fromkeys(("sigma", "trials", "z_peak"), "cpu and cuda")
    assert mixed.attrs["ran_on"] == {"rho": "cpu", **both}
    assert_agree(mixed, on_cpu)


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
