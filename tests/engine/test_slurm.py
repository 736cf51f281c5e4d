"""The manual's recipes on a real SLURM of one node.

Its daemons listen on every interface, so they get a network of their own. They get their own
process ids too, so that all of it ends with the one process that the fixture starts.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from helpers import ROOT, chunks, cli, first_order, save, span

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(10.9.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
KillWait=1
ReturnToService=2
NodeName=node NodeHostname={host} NodeAddr=10.9.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=node Default=YES State=UP
"""
START = """
set -e
ip link set lo up
ip link add near type veth peer name far
ip address add 10.9.0.1/24 dev near
ip link set near up; ip link set far up
ip route add default dev near
head -c 64 /dev/urandom > munge.key; chmod 600 munge.key
munged --force --key-file=$PWD/munge.key --socket=$PWD/munge.socket --pid-file=$PWD/munge.pid \
    --log-file=$PWD/munge.log --seed-file=$PWD/munge.seed
slurmctld -D > slurmctld.log 2>&1 &
slurmd -D -N node > slurmd.log 2>&1 &
echo ready
wait
"""


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


class Slurm:
    def __init__(self, holder, folder, environment):
        spaces = {"net": "net", "pid": "pid_for_children", "mount": "mnt"}
        self.enter = ["nsenter", f"--wd={folder}"]
        self.enter += [f"--{kind}=/proc/{holder.pid}/ns/{name}" for kind, name in spaces.items()]
        self.folder, self.environment = folder, environment

    def start(self, line, **options):
        return subprocess.Popen([*self.enter, *line.split()], env=self.environment, **options)

    def __call__(self, line):
        return self.start(line, stdout=subprocess.PIPE, text=True).communicate()[0].strip()

    def job(self, state):
        return until(lambda: self(f"squeue --noheader --states={state} --format=%i"))


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    if not all(map(shutil.which, PROGRAMS)) or os.geteuid():
        assert not os.environ.get("NEEDS_EVERY_PROGRAM"), "SLURM needs its programs, and root"
        pytest.skip("SLURM is not installed, or this is not root")
    folder = tmp_path_factory.mktemp("slurm")
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, host=host))
    environment = os.environ | {
        "SLURM_CONF": str(folder / "slurm.conf"),
        "DASK_CONFIG": str(folder / "jobqueue.yaml"),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    command = [
        *["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "bash", "-c"],
        START,
    ]
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline() == b"ready\n"
            cluster = Slurm(holder, folder, environment)
            until(lambda: cluster("sinfo --noheader --format=%t") == "idle", 60)
            yield cluster
        finally:
            holder.kill()


def from_the_manual(pattern, **sizes):
    text = re.search(pattern, (ROOT / "docs/clusters.md").read_text(), re.S)[1]
    for key, value in sizes.items():
        text = re.sub(rf"(?<={key}: )\S+", str(value), text)
    return text


def local_store(folder, name, poles):
    sweep = save(first_order(span(0, 2, 256), span(-1, 1, poles), simulate={}), folder / name)
    cli("run", sweep, "-o", folder / f"{name}.zarr")
    return chunks(folder / f"{name}.zarr")


def test_the_recipe_outlives_a_wait_a_cancelled_job_and_a_walltime(slurm):
    sizes = {"cores": 2, "processes": 2, "memory": "4GB", "interface": "near"}
    (slurm.folder / "jobqueue.yaml").write_text(from_the_manual("```yaml\n(.*?)```", **sizes))
    line = from_the_manual(r"(ilcsweep run [^\n]*--queue[^\n]*)").replace("/shared/", "")
    expected, store = local_store(slurm.folder, "sweep.toml", 3000), slurm.folder / "map.zarr"

    def one_more_tile():
        before = len(list(store.glob("progress/tiles/*")))
        until(lambda: len(list(store.glob("progress/tiles/*"))) > before)

    slurm("scontrol update partition=all state=down")
    log = slurm.folder / "run.log"
    with (
        log.open("w") as file,
        slurm.start(line.replace("--jobs 4", "--jobs 1"), stderr=file) as run,
    ):
        try:
            first = slurm.job("pending")
            until(lambda: "there have been none for" in log.read_text())
            slurm("scontrol update partition=all state=up")
            assert slurm.job("running") == first
            one_more_tile()
            slurm(f"scancel {first}")
            second = slurm.job("running")
            one_more_tile()
            slurm(f"scancel --full --signal=STOP {second}")  # so that there is still work for later
            slurm(f"scontrol update job={second} endtime=now+1")
            assert run.wait(180) == 0, log.read_text()
        finally:
            run.kill()
    assert "JobState=TIMEOUT" in slurm(f"scontrol show job {second}")
    assert chunks(store) == expected
    assert log.read_text().count("1 job ended") == 2
    assert re.search(r"(?m)^[-\d]{10} [:\d]{8} \d+% done, .* on [12] worker", log.read_text())
    until(lambda: not slurm("squeue --noheader"))


def test_the_sbatch_script(slurm):
    expected = local_store(slurm.folder, "small.toml", 200)
    script = ROOT / "examples/sweep.sbatch"
    with slurm.start(f"sbatch --ntasks=2 {script} small.toml batch.zarr") as submitted:
        assert submitted.wait(30) == 0
    until(lambda: not slurm("squeue --noheader"))
    assert chunks(slurm.folder / "batch.zarr") == expected
    assert not list(slurm.folder.glob("scheduler-*"))


def test_a_job_that_the_queue_refuses_is_named(slurm):
    (slurm.folder / "jobqueue.yaml").write_text(
        "jobqueue: {slurm: {cores: 1, memory: 1GB, queue: nowhere, interface: near}}"
    )
    save(first_order([1], [0], zdomain={}), slurm.folder / "one.toml")
    with slurm.start(
        "ilcsweep run one.toml -o one.zarr --queue slurm", stderr=-1, text=True
    ) as run:
        said = run.communicate(timeout=60)[1]
    assert run.returncode == 1 and "Invalid partition" in said and "Traceback" not in said
