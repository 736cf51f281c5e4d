"""Real processes, really killed. Each run must end as an unbroken one does, byte for byte."""

import os
import random
import signal
import subprocess
import sys
import time

import psutil
import pytest

import ilcsweep
from helpers import chunks, cli, first_order, save, span

pytestmark = pytest.mark.slow  # each test starts processes

SWEEP = first_order(span(0, 2, 64), span(-1, 1, 2000), simulate={"iterations": 500}, zdomain={})


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    ilcsweep.run(save(SWEEP, folder / "sweep.toml"), folder / "map.zarr", backend="cpu")
    assert ilcsweep.info(folder / "map.zarr")["tiles"] > 8
    return folder / "sweep.toml", chunks(folder / "map.zarr")


def start(sweep, store, workers, prelude=""):
    script = f"{prelude}\nfrom ilcsweep._cli import main; main()"
    args = ["run", sweep, "-o", store, "--workers", str(workers), "--backend", "cpu"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script, *args], start_new_session=True, **pipes)


def marks(store):
    return len(list(store.glob("progress/tiles/[0-9]")))


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def assert_resumes(sweep, store, expected):
    assert ilcsweep.info(store)["share_done"] < 1
    cli("run", sweep, "-o", store, "--backend", "cpu")
    assert chunks(store) == expected


def test_sigkill_at_random_moments(unbroken, tmp_path):
    (sweep, expected), store, rng = unbroken, tmp_path / "map.zarr", random.Random(5)
    for turn in range(4):
        before, run = marks(store), start(sweep, store, 1 + turn % 2)
        # First while the store is being made, and then while tiles are being written.
        wait_for(lambda: marks(store) > before if turn else (store / "zarr.json").exists(), run)  # noqa: B023
        time.sleep(rng.uniform(0, 0.2) * bool(turn))
        run.kill()
        run.communicate()
    assert_resumes(sweep, store, expected)


PROCESSES = "from ilcsweep._engine import runner; runner._WORTH_PROCESSES = 0"


@pytest.mark.parametrize(("number", "prelude"), [(signal.SIGTERM, ""), (signal.SIGINT, PROCESSES)])
def test_a_signal_stops_the_run_and_says_how_to_go_on(number, prelude, unbroken, tmp_path):
    (sweep, expected), store = unbroken, tmp_path / "map.zarr"
    run = start(sweep, store, 2, prelude)
    wait_for(lambda: marks(store), run)
    family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
    ports = [c.laddr.ip for one in family for c in one.net_connections() if c.status == "LISTEN"]
    assert set(ports) == ({"127.0.0.1"} if prelude else set())
    os.killpg(run.pid, number)  # as a terminal does: to the whole group
    message = run.communicate(timeout=30)[1]
    assert run.returncode == 128 + number
    assert "run the same command again" in message
    assert "Traceback" not in message
    alive = psutil.wait_procs(family[1:], timeout=10)[1]
    assert all(one.status() == "zombie" for one in alive)
    assert_resumes(sweep, store, expected)


FULL_DISK = """
import itertools, pathlib
count, write = itertools.count(), pathlib.Path.write_bytes
def fill_up(path, data):
    is_full = "c" in path.parts and next(count) > 30
    return write(pathlib.Path("/dev/full") if is_full else path, data)
pathlib.Path.write_bytes = fill_up
"""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_disk_that_fills_up(unbroken, tmp_path):
    (sweep, expected), store = unbroken, tmp_path / "map.zarr"
    run = start(sweep, store, 2, FULL_DISK)
    message = run.communicate(timeout=120)[1]
    assert run.returncode == 1
    assert "No space left on device" in message
    assert "(A = 0 to 2, B = " in message
    assert_resumes(sweep, store, expected)


def test_a_second_run_is_turned_away(unbroken, tmp_path):
    (sweep, expected), store = unbroken, tmp_path / "map.zarr"
    run = start(sweep, store, 2)
    wait_for(lambda: marks(store), run)
    run.send_signal(signal.SIGSTOP)
    try:
        for overwrite in (False, True):
            with pytest.raises(ilcsweep.SweepError, match="in use by another run"):
                ilcsweep.run(sweep, store, overwrite=overwrite)
    finally:
        run.send_signal(signal.SIGCONT)
    run.communicate(timeout=120)
    assert chunks(store) == expected
