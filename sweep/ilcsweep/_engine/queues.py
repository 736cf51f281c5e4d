"""Workers from a job queue, by dask-jobqueue. The scheduling is left to Dask and to the queue."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
import uuid
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ilcsweep._common.errors import RunError, SweepError

#: As dask-jobqueue's configuration names them.
KINDS = ("slurm", "pbs", "sge", "lsf", "htcondor", "oar", "moab")
#: A job is asked for only if each of its cores would have this many seconds of work.
_WORTH_A_CORE = 10.0
#: Seconds for which a job may have no worker, as while one restarts, before it counts as lost.
_GRACE = 10.0


@dataclass(frozen=True)
class Queue:
    kind: str
    most_jobs: int

    def _setting(self, key: str) -> Any:
        import dask

        try:
            import dask_jobqueue  # noqa: F401  (which adds its defaults to Dask's configuration)
        except ImportError:
            raise SweepError(
                "--queue needs dask-jobqueue. Install ilcsweep with the extra `queue`."
            ) from None
        if (value := dask.config.get(f"jobqueue.{self.kind}.{key}", None)) is None:
            raise SweepError(
                f"--queue {self.kind} needs the size of a job. Set jobqueue.{self.kind}.{key} in "
                "~/.config/dask/jobqueue.yaml."
            )
        return value

    @property
    def cores(self) -> int:
        """The number of cores in one job."""
        self._setting("memory")
        return int(self._setting("cores"))

    def jobs_for(self, tiles: int, seconds: float) -> int:
        wanted = math.ceil(min(tiles, seconds / _WORTH_A_CORE) / self.cores)
        return max(min(wanted, self.most_jobs), 1)

    @contextlib.contextmanager
    def client(self, jobs: int) -> Iterator[Any]:
        """Ask the queue for some jobs, and yield a client.

        The jobs are cancelled when the context is left.
        """
        import dask_jobqueue
        from distributed import Client

        (kind,) = (
            member for member in vars(dask_jobqueue).values()
            if getattr(getattr(member, "job_cls", None), "config_name", None) == self.kind
        )  # fmt: skip
        options = {"dashboard_address": "127.0.0.1:0", **self._setting("scheduler-options")}
        try:
            cluster = kind(scheduler_options=options, silence_logs=logging.CRITICAL)
        except (ValueError, TypeError, RuntimeError) as error:
            raise SweepError(f"jobqueue.{self.kind} cannot be used: {error}") from None
        with cluster, Client(cluster, set_as_default=False) as client:
            try:
                cluster.sync(_submit, cluster, jobs)
            except (OSError, RuntimeError) as error:
                said = str(error).rpartition("stderr:")[2].strip()
                raise RunError(f"the queue took no job: {said}") from None
            yield client


async def _submit(cluster: Any, jobs: int) -> None:
    """`scale` would only log a refusal."""
    for _ in range(jobs):
        cluster.worker_spec.update(cluster.new_worker_spec())
    try:
        await cluster
    except BaseException:
        await asyncio.gather(*(job.close() for job in cluster.workers.values()))
        for job in cluster.workers.values():  # or closing the cluster would fail
            job.status = type(job.status).closed
        raise


class JobKeeper:
    """Replaces a job whose workers have all gone, as after `scancel` or at its walltime.
    dask-jobqueue does not notice that of a job with several processes."""

    def __init__(self, cluster: Any) -> None:
        self.cluster = cluster if hasattr(cluster, "job_cls") else None
        self.seen_at: dict[str, float] = {}
        #: The names of the workers that have joined since the last look, and may be gone again.
        self.joined: deque[str] = deque()
        if self.cluster is not None:
            self._listen(cluster.scheduler)

    def _listen(self, scheduler: Any) -> None:
        from distributed import SchedulerPlugin

        joined = self.joined

        class Listener(SchedulerPlugin):
            def add_worker(self, scheduler: Any, worker: str) -> None:
                joined.append(str(scheduler.workers[worker].name))

        scheduler.add_plugin(Listener(), name=f"ilcsweep-{uuid.uuid4().hex}")

    def replace_lost(self) -> int:
        """Ask for a new job in place of each that has ended, and return how many."""
        if self.cluster is None:
            return 0
        now, jobs = time.monotonic(), set(self.cluster.worker_spec)
        names = [str(worker.name) for worker in list(self.cluster.scheduler.workers.values())]
        names += [self.joined.popleft() for _ in range(len(self.joined))]
        for name in names:
            self.seen_at |= dict.fromkeys({name, name.rpartition("-")[0]}, now)
        self.seen_at = {job: when for job, when in self.seen_at.items() if job in jobs}
        lost = [job for job, when in self.seen_at.items() if now > when + _GRACE]
        for job in lost:
            del self.seen_at[job]
            self.cluster.loop.add_callback(self._replace, self.cluster, job)
        return len(lost)

    @staticmethod
    def _replace(cluster: Any, job: str) -> None:
        if job in cluster.worker_spec:
            cluster.worker_spec.update(cluster.new_worker_spec())
            del cluster.worker_spec[job]
            cluster.scale(jobs=len(cluster.worker_spec))
