"""An S3 server on loopback that goes away, and workers that come late or not at all."""

import json
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import boto3
import pytest
import s3fs
from distributed import Client, Future, LocalCluster, Nanny
from moto.server import ThreadedMotoServer

import ilcsweep
from helpers import COMMAND, assert_same_maps, chunks, cli, first_order, save, span
from ilcsweep._engine import plan
from ilcsweep._store import outages
from ilcsweep._store.location import Location
from ilcsweep._store.tiling import Tiling
from test_cluster import LOOPBACK
from test_slurm import until

pytestmark = pytest.mark.slow  # each test starts processes

SWEEP = first_order(span(0, 2, 256), span(-1, 1, 1200), simulate={})
KEYS = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}


class Server:
    """Its buckets live in this process, and so outlast a stop."""

    def __init__(self):
        self.port = 0
        self.start()

    def start(self):
        self.running = ThreadedMotoServer("127.0.0.1", self.port, verbose=False)
        self.running.start()
        self.port = self.running.get_host_and_port()[1]

    def stop(self):
        self.running.stop()
        self.running._server.server_close()

    def keys(self, prefix):
        found = self.s3.list_objects_v2(Bucket="away", Prefix=prefix).get("Contents", ())
        return [one["Key"] for one in found]


@pytest.fixture
def server(monkeypatch):
    server = Server()
    settings = {key.upper(): value for key, value in KEYS.items()} | {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": "1",  # so that a short outage is more than the libraries bridge
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    server.s3 = boto3.client("s3", endpoint_url=settings["AWS_ENDPOINT_URL"], **KEYS)
    server.s3.create_bucket(Bucket="away")
    yield server
    server.stop()


def test_a_run_waits_for_its_store_as_does_a_worker_that_joins_meanwhile(server, tmp_path):
    sweep, log = save(SWEEP, tmp_path / "s.toml"), tmp_path / "log"
    cli("run", sweep, "-o", tmp_path / "local.zarr")
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        log.open("w") as file,
    ):
        (tmp_path / "s.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        line = ["run", sweep, "-o", "s3://away/m.zarr", "--scheduler-file", tmp_path / "s.json"]
        with subprocess.Popen([*COMMAND, *line], stderr=file, env=os.environ) as run:
            until(lambda: server.keys("m.zarr/progress/tiles"))
            server.stop()
            try:
                cluster.scale(2)
                until(lambda: "does not answer; waiting for up to 10.0 min" in log.read_text())
                said = cli("info", "s3://away/m.zarr", "--verify", code=3).stderr
                assert "does not answer" in said and said.count("\n") == 1
                assert len(cluster.scheduler.workers) == 2 and run.poll() is None
            finally:
                server.start()
            assert run.wait(120) == 0, log.read_text()
    assert "set aside" not in log.read_text()
    for name, data in chunks(tmp_path / "local.zarr").items():
        assert server.s3.get_object(Bucket="away", Key=f"m.zarr/{name}")["Body"].read() == data
    assert "verified" in cli("info", "s3://away/m.zarr", "--verify").stdout


def test_an_outage_is_never_taken_for_damage(monkeypatch, tmp_path):
    store, opened, reads = tmp_path / "m.zarr", Location._open, []
    ilcsweep.run(first_order([0.5], [0.1], zdomain={}), store)

    def flaky(location, name):
        reads.append(name)
        if len(reads) in (3, 5, 6, 12) or name == lost:
            raise ConnectionResetError("gone")
        return opened(location, name)

    monkeypatch.setattr(Location, "_open", flaky)
    monkeypatch.setattr(outages, "_FIRST_PAUSE", 1e-3)
    before, lost = chunks(store), None
    assert ilcsweep.info(store, verify=True)["damage"] == []
    monkeypatch.setattr(outages, "PATIENCE", 0.2)
    for lost in ("z_peak/c/0/0/0", "z_peak/zarr.json"):  # noqa: B007
        reads.clear()
        with pytest.raises(ilcsweep.RunError, match=r"has not answered for 0\.2 s: gone"):
            ilcsweep.info(store, verify=True)
    assert chunks(store) == before and (store / "progress/totals.json").exists()


def test_an_unfit_worker_is_set_aside_and_not_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "tile_sweep", lambda sweep: Tiling(sweep.shape, (256, 20)))
    store, options = tmp_path / "m.zarr", {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options |= {"nthreads": 1, "preload": ["import sys; sys.modules['ilcsweep'] = None"]}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
        pytest.warns(ilcsweep.SweepWarning, match="is set aside, since it cannot import"),
    ):
        (fit,) = client.run(os.getpid).values()
        running = pool.submit(ilcsweep.run, SWEEP, store, client)
        until(lambda: list(store.glob("progress/tiles/*")))
        os.kill(fit, signal.SIGSTOP)  # so that the run lasts until the other has joined
        try:
            cluster.worker_spec["odd"] = {"cls": Nanny, "options": options}
            cluster.scale(2)
            until(lambda: len(cluster.scheduler.workers) == 2 > len(cluster.scheduler.running))
        finally:
            os.kill(fit, signal.SIGCONT)
        assert_same_maps(running.result(120), ilcsweep.run(SWEEP))
        assert len(cluster.scheduler.running) == 2


def test_with_no_workers_all_the_work_shows_and_the_wait_has_a_limit(tmp_path, capsys):
    sweep = first_order(span(0, 2, 8192), span(-1, 1, 8192), simulate={})
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        running = pool.submit(ilcsweep.run, sweep, tmp_path / "m.zarr", client, max_wait=4)
        until(lambda: running.done() or cluster.scheduler.adaptive_target() >= 32)
        started = time.monotonic()
        with pytest.raises(ilcsweep.RunError, match="no workers for 4 s"):
            running.result(60)
    assert time.monotonic() > started + 0.5 and "waiting for workers" in capsys.readouterr().err


def test_a_result_that_is_lost_with_the_last_worker_is_not_awaited_in_silence(
    tmp_path, monkeypatch
):
    fetch = Future.result

    def fetch_too_late(future, *args, **options):
        cluster.scale(0)
        until(lambda: not cluster.scheduler.workers)
        return fetch(future, *args, **options)

    monkeypatch.setattr(Future, "result", fetch_too_late)
    with (
        ThreadPoolExecutor(1) as pool,
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        sweep = first_order([1], [0], zdomain={})
        running = pool.submit(ilcsweep.run, sweep, tmp_path / "m.zarr", client, max_wait=1)
        with pytest.raises(ilcsweep.RunError, match="no workers for 1 s"):
            running.result(40)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--queue", "slurm"], "Set jobqueue.slurm.memory"),
        (["--jobs", "2"], "--jobs goes with --queue"),
        (["--queue", "pbs", "--scheduler-file", "s.json"], "only one of"),
        (["--scheduler-file", "s.json", "--max-wait", "0.1"], "s.json names no scheduler"),
    ],
)
def test_mistakes_write_nothing(flags, message, tmp_path):
    sweep = save(SWEEP, tmp_path / "s.toml")
    assert message in cli("run", sweep, "-o", "m.zarr", *flags, code=2, cwd=tmp_path).stderr
    assert not (tmp_path / "m.zarr").exists()


@pytest.mark.parametrize("status", [429, 500, 502, 503, 504, 403])
def test_a_gateway_that_fails_is_waited_out_and_a_refusal_is_not(status, server, monkeypatch):
    s3fs.S3FileSystem.clear_instance_cache()  # which remembers an earlier server's port
    monkeypatch.setattr(outages, "PATIENCE", 30)
    location, replies = Location.of("s3://away/m.zarr").patient(), [status] * 8
    location.write("file", b"whole")
    http = server.running._server

    def failing(environ, start_response, app=http.app):
        if not replies:
            return app(environ, start_response)
        start_response(f"{replies.pop()} No", [("Content-Type", "text/html")])
        return [] if environ["REQUEST_METHOD"] == "HEAD" else [b"<html><body>no</body></html>"]

    monkeypatch.setattr(http, "app", failing)
    monkeypatch.setattr(outages, "_FIRST_PAUSE", 1e-3)
    if status == 403:
        with pytest.raises(PermissionError):
            location.read("file")
    else:
        assert location.read("file") == b"whole" and not replies
