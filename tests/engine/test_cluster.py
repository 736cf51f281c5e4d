"""Worker processes and an S3 server, all on loopback."""

import logging
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask_jobqueue.local
import fsspec
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from moto.server import ThreadedMotoServer

import ilcsweep
from helpers import assert_same_maps, chunks, cli, first_order, save, span
from ilcsweep._engine import plan, pools
from ilcsweep._engine.progress import Progress
from ilcsweep._store import lock
from ilcsweep._store.location import Location
from ilcsweep._store.tiling import Tiling

pytestmark = pytest.mark.slow  # each test starts processes

SWEEP = first_order(span(0, 2, 32), span(-1, 1, 240), zdomain={}, simulate={})
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": logging.CRITICAL,
}


@pytest.fixture(scope="module")
def bucket():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        fsspec.filesystem("s3").mkdir("maps")
        yield "s3://maps"
    server.stop()


@pytest.fixture(scope="module")
def client(bucket):
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def many_tiles(monkeypatch):
    monkeypatch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (32, 8)))


@pytest.fixture
def unbroken(tmp_path):
    ilcsweep.run(SWEEP, tmp_path / "unbroken.zarr")
    return tmp_path / "unbroken.zarr"


def test_by_client_by_address_and_in_memory(client, unbroken, tmp_path):
    assert_same_maps(ilcsweep.run(SWEEP, client=client), unbroken)
    sweep, address = save(SWEEP, tmp_path / "s.toml"), client.scheduler.address
    cli("run", sweep, "-o", "relative.zarr", "--scheduler", address, cwd=tmp_path)
    assert_same_maps(tmp_path / "relative.zarr", unbroken)


def test_a_killed_worker_is_replaced_and_few_tiles_are_in_flight(client, unbroken, tmp_path):
    store, most, victim = tmp_path / "map.zarr", 0, min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(ilcsweep.run, SWEEP, store, client)
        while not running.done():
            most = max(most, len(client.cluster.scheduler.tasks))
            if victim and len(list(store.glob("progress/tiles/*"))) >= 3:
                os.kill(victim, signal.SIGKILL)
                victim = None
            time.sleep(0.002)
        running.result()
    assert victim is None
    assert most < 22  # of 30
    assert chunks(store) == chunks(unbroken)
    client.wait_for_workers(2)


def test_a_worker_that_joins_an_empty_cluster_is_used(unbroken, tmp_path):
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        running = pool.submit(ilcsweep.run, SWEEP, tmp_path / "map.zarr", client)
        while not (cluster.scheduler.tasks or running.done()):
            time.sleep(0.01)
        cluster.scale(1)
        running.result(timeout=120)
    assert chunks(tmp_path / "map.zarr") == chunks(unbroken)


def test_a_worker_that_differs_is_named(client, tmp_path):
    def pretend(version):
        from ilcsweep._engine import worker

        worker.__version__ = version
        worker.build.cache_clear()

    odd = max(client.nthreads())
    client.run(pretend, "0.0.1", workers=[odd])
    try:
        with pytest.raises(ilcsweep.SweepError, match=f"worker {odd} has ilcsweep 0.0.1"):
            ilcsweep.run(SWEEP, tmp_path / "map.zarr", client)
    finally:
        client.run(pretend, ilcsweep.__version__, workers=[odd])
    assert not (tmp_path / "map.zarr").exists()


def test_another_python_is_named_before_anything_is_sent(client, monkeypatch):
    versions = client.get_versions()
    versions["scheduler"]["host"]["python"] = "3.99.1.final.0"
    monkeypatch.setattr(client, "get_versions", lambda: versions)
    for name in ("run", "run_on_scheduler", "submit"):
        monkeypatch.setattr(client, name, None)
    with pytest.raises(ilcsweep.SweepError, match=r"the scheduler has Python 3\.99, but this run"):
        ilcsweep.run(SWEEP, client=client)


def test_a_scheduler_without_ilcsweep_is_named(client, monkeypatch):
    def missing(*args):
        raise ModuleNotFoundError("No module named 'ilcsweep'")

    monkeypatch.setattr(client, "run_on_scheduler", missing)
    with pytest.raises(ilcsweep.SweepError, match="the scheduler cannot import this ilcsweep"):
        ilcsweep.run(SWEEP, client=client)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"preload": ["import sys; sys.modules['ilcsweep'] = None"]}, "cannot import this ilc"),
        ({"preload": ["import platform; platform.python_version = '3.9.1'.strip"]}, "Python 3.9,"),
        ({"memory_limit": "340MB"}, "of memory.*the limit is 340 MB"),
    ],
)
def test_a_worker_that_joins_later_is_checked_too(options, words, tmp_path):
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        endless = first_order(span(0, 2, 32), span(-1, 1, 10**6), simulate={})
        running = pool.submit(ilcsweep.run, endless, tmp_path / "map.zarr", client)
        while not (cluster.scheduler.tasks or running.done()):
            time.sleep(0.01)
        cluster.scale(1)
        with pytest.raises(ilcsweep.SweepError, match=words):
            running.result(timeout=120)


def adaptive_cluster(kind):
    if kind == "dask":
        return LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK)
    return dask_jobqueue.local.LocalCluster(
        cores=1,
        memory="2GB",
        nanny=False,
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
        silence_logs="critical",
    )


@pytest.mark.parametrize("kind", ["dask", "jobqueue"])
def test_an_adaptive_cluster_grows_to_meet_the_work(kind, tmp_path, monkeypatch):
    class Grown(Exception):
        pass

    def watch(progress, report):
        if len(cluster.scheduler.workers) == 3:
            raise Grown
        assert time.monotonic() < deadline

    # Tiles so short, and compiled already, that a few in flight would not ask for more workers.
    monkeypatch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (32, 100)))
    ilcsweep.run(first_order(span(0, 2, 32), span(-1, 1, 100), simulate={}))
    monkeypatch.setattr(Progress, "advance", watch)
    sweep = first_order(span(0, 2, 32), span(-1, 1, 10**6), simulate={})
    # Dask's default of 5 s is so short that the first tiles' start-up alone asks for more workers.
    patient = dask.config.set({"distributed.adaptive.target-duration": "30s"})
    with (
        patient,
        adaptive_cluster(kind) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(maximum=3, interval="100ms")
        deadline = time.monotonic() + 120
        with pytest.raises(Grown):
            ilcsweep.run(sweep, tmp_path / "map.zarr", client)


def test_a_long_run_inside_a_pool_uses_threads(tmp_path):
    sweep = first_order(span(0, 2, 256), span(-1, 1, 256), simulate={})
    (tmp_path / "script.py").write_text(
        "import multiprocessing, ilcsweep, ilcsweep._engine.runner as runner\n"
        "runner._WORTH_PROCESSES = 0\n"
        "def count(sweep):\n"
        "    return int(ilcsweep.run(sweep, workers=2).status.size)\n"
        "if __name__ == '__main__':\n"
        "    with multiprocessing.Pool(1) as pool:\n"
        f"        print(pool.map(count, [{sweep}]))\n"
    )
    assert subprocess.check_output([sys.executable, tmp_path / "script.py"]) == b"[65536]\n"


def test_workers_that_cannot_see_the_store_are_named_before_it_is_replaced(client):
    before = ilcsweep.run(SWEEP, "memory://mine.zarr").load()
    with pytest.raises(ilcsweep.SweepError, match=r"worker tcp.* does not see the store"):
        ilcsweep.run(SWEEP, "memory://mine.zarr", client, overwrite=True)
    assert ilcsweep.info("memory://mine.zarr", verify=True)["damage"] == []
    assert_same_maps(before, ilcsweep.run(SWEEP, "memory://mine.zarr"))


@pytest.mark.external
def test_object_storage(client, bucket, monkeypatch):
    monkeypatch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (32, 60)))
    unbroken = ilcsweep.run(SWEEP)
    url, s3 = f"{bucket}/map.zarr", fsspec.filesystem("s3")
    with ThreadPoolExecutor(2) as pool:  # two runs at once, from two worker processes
        for running in [pool.submit(ilcsweep.run, SWEEP, url, client) for _ in range(2)]:
            running.result()
    assert_same_maps(url, unbroken)
    s3.pipe(f"{url}/log_max/c/0/3/0", b"cut")
    assert ilcsweep.info(url, verify=True)["damage"] == ["log_max/c/0/3/0 is truncated or corrupt"]
    assert_same_maps(ilcsweep.run(SWEEP, url, client), unbroken)

    other = first_order(span(0, 2, 32), span(-1, 1, 8), zdomain={})
    with pytest.raises(ilcsweep.SweepError, match="different sweep"):
        ilcsweep.run(other, url)
    with lock.leased(Location.of(url)), pytest.raises(ilcsweep.SweepError, match="in use"):
        ilcsweep.run(other, url, overwrite=True)
    assert "log_max" not in ilcsweep.run(other, url, overwrite=True)
    assert not s3.find(f"{url}/log_max")
    with pytest.raises(ilcsweep.SweepError, match="not an ilcsweep store"):
        ilcsweep.run(other, bucket, overwrite=True)
    with pytest.raises(ilcsweep.SweepError, match="cannot be written"):
        ilcsweep.run(other, "s3://no-such-bucket/map.zarr")


SMALL = first_order(span(0, 2, 32), span(-1, 1, 8), zdomain={})


@pytest.mark.parametrize("name", ["m[1].zarr", "m*.zarr", "m?.zarr"])
@pytest.mark.parametrize("where", ["s3", "memory", "local"])
def test_a_name_is_never_a_pattern(name, where, bucket, tmp_path):
    folder = {"s3": f"{bucket}/{tmp_path.name}", "memory": f"memory:/{tmp_path}"}.get(
        where, tmp_path
    )
    neighbour = ilcsweep.run(SMALL, f"{folder}/m1.zarr").load()
    ilcsweep.run(SMALL | {"simulate": {}}, f"{folder}/{name}")
    assert_same_maps(ilcsweep.run(SMALL, f"{folder}/{name}", overwrite=True), neighbour)
    assert not Location.of(f"{folder}/{name}").names("log_max/c/0/0")
    for store in (name, "m1.zarr"):
        facts = ilcsweep.info(f"{folder}/{store}", verify=True)
        assert (facts["damage"], facts["share_done"]) == ([], 1)


def test_odd_places_work_or_are_refused_at_once(bucket, tmp_path):
    s3, expected = fsspec.filesystem("s3"), ilcsweep.run(SMALL)
    s3.call_s3("put_object", Bucket="maps", Key="marked.zarr/", Body=b"")
    for place in (
        f"local://{tmp_path}/new/m.zarr",
        tmp_path / "a::b.zarr",
        f"{bucket}/marked.zarr",
    ):
        assert_same_maps(ilcsweep.run(SMALL, place), expected)
    with pytest.raises(ilcsweep.SweepError, match="chains file systems"):
        ilcsweep.run(SMALL, f"simplecache::{bucket}/cached.zarr")
    with pytest.raises(ilcsweep.SweepError, match="::"):
        ilcsweep.run(SMALL, f"{bucket}/cached::x.zarr")
    assert not [key for key in s3.find(bucket) if "cached" in key]


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import ilcsweep, ilcsweep._engine.runner as runner\n"
        "runner._WORTH_PROCESSES = 0\n"
        "print('ran')\n"
        f"ilcsweep.run({first_order(span(0, 2, 256), span(-1, 1, 256), simulate={})}, workers=2)\n"
    )
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "ran\n", "")


def test_blas_has_one_thread_during_a_tile_and_its_own_after(monkeypatch):
    from threadpoolctl import threadpool_info, threadpool_limits

    from ilcsweep._engine import worker

    seen, compute = set(), worker.evaluate

    def threads():
        return {
            one["num_threads"]
            for one in threadpool_info()
            if re.search(r"(numpy|scipy)\.libs", one["filepath"])
        }

    monkeypatch.setattr(
        worker, "evaluate", lambda *args, **more: seen.update(threads()) or compute(*args, **more)
    )
    ilcsweep.run(SWEEP)
    with threadpool_limits(2):
        ilcsweep.run(SWEEP)
        assert (seen, threads()) == ({1}, {2})


def test_many_threads_get_bundles_of_tiles(client, monkeypatch, tmp_path):
    assert pools._bundle_size(2, 10**6, 0.4) == pools._bundle_size(1000, 3000, 0.4) == 1
    assert pools._bundle_size(1000, 10**6, 0.4) * 0.4 >= 25
    monkeypatch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (3, 1)))
    monkeypatch.setattr(pools, "_bundle_size", lambda *sizes: 4)
    sweep = first_order(span(0, 2, 3), span(-1, 1, 11), zdomain={})
    assert_same_maps(ilcsweep.run(sweep, tmp_path / "map.zarr", client), ilcsweep.run(sweep))


OWN_ANALYSIS = """
import os, sys, time
from distributed import Client
import ilcsweep

def corner(loop):
    time.sleep(float(os.environ.get("PAUSE", 0)) * (loop.at["B"] > 0))
    return {"corner": loop.F.toarray()[1, 0], "is_elsewhere": "CALLER" not in os.environ}

os.environ["CALLER"] = "yes"
with Client(sys.argv[3]) as client:
    ilcsweep.run(sys.argv[1], sys.argv[2], client, analyses={"own": corner})
"""


def test_a_users_function_runs_on_workers_survives_a_kill_and_resumes(client, tmp_path):
    sweep = first_order(span(0, 2, 40), span(-1, 1, 30), samples=10, zdomain={})
    path, store = save(sweep, tmp_path / "s.toml"), tmp_path / "map.zarr"

    def start(store):
        line = [sys.executable, "-c", OWN_ANALYSIS, path, store, client.scheduler.address]
        return subprocess.Popen(line)

    client.run(lambda: os.environ.update(PAUSE="0.005"))
    with start(store) as killed:
        while not list(store.glob("progress/tiles/[0-9]")) and killed.poll() is None:
            time.sleep(0.01)
        killed.kill()
    assert ilcsweep.info(store)["share_done"] < 1
    client.run(lambda: os.environ.update(PAUSE="0"))
    assert start(store).wait() == start(tmp_path / "whole.zarr").wait() == 0
    assert chunks(store) == chunks(tmp_path / "whole.zarr")
    maps = xr.open_zarr(store)
    assert (maps.is_elsewhere == 1).all() and abs(maps.corner + maps.A * maps.B).max() < 1e-15


def test_points_are_evaluated_on_workers(client, monkeypatch):
    monkeypatch.undo()
    points = {"A": [0.3, 0.77], "B": [0.1, -0.25]}
    assert_same_maps(ilcsweep.evaluate(SWEEP, points, client), ilcsweep.evaluate(SWEEP, points))
