"""Checking that a cluster's scheduler and workers can take part in a run.

What is sent to them must be a function of a module, which travels by name. A closure travels as
bytecode, and crashes any other version of Python.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import platform
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ilckernels.cuda import device
from ilcsweep._common.errors import SweepError, SweepWarning, Unreachable
from ilcsweep._engine import backends, worker
from ilcsweep._store.location import Location


class Member(NamedTuple):
    """What a worker says of itself."""

    objection: str
    backend: str
    threads: int
    memory_limit: float


async def _describe(dask_worker: Any, **run: Any) -> Member:
    """Beside the worker's own loop, which a store that is away must not hold up."""
    return await asyncio.to_thread(_member, dask_worker, **run)


def _member(
    dask_worker: Any, python: str, build: str, backend: str, location: Location | None, lease: str
) -> Member:
    if objection := _other_python(platform.python_version(), python):
        return Member(objection, "", 0, 0)
    try:
        objection = worker.objection(build, location and replace(location, patience=0), lease)
    except Unreachable:  # its tiles will wait for the store, and then check it
        objection = ""
    if objection:
        return Member(objection, "", 0, 0)
    limit = dask_worker.memory_manager.memory_limit or float("inf")
    return Member("", backends.resolve(backend), dask_worker.state.nthreads, limit)


def _other_python(theirs: str, ours: str) -> str:
    theirs, ours = (".".join(version.split(".")[:2]) for version in (theirs, ours))
    if theirs == ours:
        return ""
    return f"has Python {theirs}, but this run has {ours}. Use the same on all"


def _refuse(objections: Mapping[str, str]) -> None:
    """Raise the first of the objections that are not empty."""
    if objections := {who: objection for who, objection in objections.items() if objection}:
        who, objection = min(objections.items())
        more = f" Likewise {len(objections) - 1} more." if len(objections) > 1 else ""
        raise SweepError(f"{who} {objection}.{more}")


def _require_our_python(client: Any) -> None:
    versions, ours = client.get_versions(), platform.python_version()
    parties = {f"worker {address}": facts for address, facts in versions["workers"].items()}
    parties["the scheduler"] = versions["scheduler"]
    _refuse({who: _other_python(facts["host"]["python"], ours) for who, facts in parties.items()})


def _objection(answer: Member | Exception) -> str:
    if isinstance(answer, Member):
        return answer.objection
    if isinstance(answer, ImportError) or "No module named" in str(answer):  # Dask may wrap it
        return f"cannot import this ilcsweep ({answer}). Install it there"
    return f"is not ready: {str(answer).rstrip('.')}"


def _require_our_scheduler(client: Any) -> None:
    try:
        objection = client.run_on_scheduler(worker.objection, worker.build(), None, "")
    except Exception as error:  # whatever importing it there has raised
        objection = _objection(error)
    _refuse({"the scheduler": objection})


@dataclass
class Roster:
    """The workers that have been found fit. `require_room(threads, bytes)` refuses a small one.

    An unfit one is a mistake in the set-up until some worker has been fit. After that it is only
    set aside.
    """

    client: Any
    backend: str
    location: Location | None = None
    lease: str = ""
    require_room: Callable[[int, float], None] = lambda threads, limit: None
    members: dict[str, Member] = field(default_factory=dict)
    set_aside: set[str] = field(default_factory=set)
    has_had_any: bool = False

    def survey(self) -> dict[str, Member]:
        """Check the scheduler and every worker, naming any that cannot take part."""
        _require_our_python(self.client)
        _require_our_scheduler(self.client)
        self.admit(self.client.nthreads())
        return self.members

    def _objection_to(self, answer: Member | Exception) -> str:
        if isinstance(answer, Member) and not answer.objection:
            try:
                self.require_room(answer.threads, answer.memory_limit)
            except SweepError as error:
                return f"is too small: {str(error).rstrip('.')}"
        return _objection(answer)

    def admit(self, addresses: Collection[str]) -> None:
        """Check those of the cluster's present workers that are new."""
        self.members = {a: member for a, member in self.members.items() if a in addresses}
        if new := sorted(set(addresses) - set(self.members) - self.set_aside):
            self._check(new)
        # Each time, since a worker that is still starting, or frees memory, says that it runs.
        for address in self.set_aside.intersection(addresses):
            self.client.run_on_scheduler(_set_status, address=address, status="paused")

    def _check(self, new: list[str]) -> None:
        answers = self.client.run(
            _describe, python=platform.python_version(), build=worker.build(),
            backend=self.backend, location=self.location, lease=self.lease,
            workers=new, on_error="return",
        )  # fmt: skip
        present = self.client.nthreads()  # one that is leaving is no fault, nor is a lost line
        answers = {a: x for a, x in answers.items() if a in present and not isinstance(x, OSError)}
        objections = {address: self._objection_to(answer) for address, answer in answers.items()}
        if not self.has_had_any:
            _refuse({f"worker {address}": text for address, text in objections.items()})
        for address, objection in objections.items():
            if objection:
                self.set_aside.add(address)
                message = f"worker {address} is set aside, since it {objection}."
                warnings.warn(message, SweepWarning, stacklevel=1)
            else:
                self.members[address], self.has_had_any = answers[address], True
        self._share_gpus()

    def release(self) -> None:
        """Let the workers that were set aside serve others again."""
        for address in self.set_aside:
            with contextlib.suppress(Exception):  # the scheduler may be what was lost
                self.client.run_on_scheduler(_set_status, address=address, status="running")

    def _share_gpus(self) -> None:
        """Number the GPU workers of each host, so that they spread over its devices."""

        def host(address: str) -> str:
            return address.rpartition(":")[0]

        on_gpus = sorted(
            (a for a, member in self.members.items() if member.backend == "cuda"), key=host
        )
        seats: dict[str, tuple[int, int]] = {}
        for _, group in itertools.groupby(on_gpus, host):
            neighbours = list(group)
            seats |= {address: (k, len(neighbours)) for k, address in enumerate(neighbours)}
        if seats:
            self.client.run(_take_seat, seats=seats, workers=on_gpus, on_error="ignore")


def _set_status(dask_scheduler: Any, address: str, status: str) -> None:
    """Pause or resume a worker.

    A scheduler gives no task to a worker that it takes to be paused.
    """
    dask_scheduler.handle_worker_status_change(status, address, f"ilcsweep-{status}")


def _take_seat(dask_worker: Any, seats: Mapping[str, tuple[int, int]]) -> None:
    device.seat = device.Seat(*seats[dask_worker.address])
