"""Checking that a cluster's scheduler and workers can take part in a run.

What is sent to them must be a function of a module, which travels by name. A closure travels as
bytecode, and crashes any other version of Python.
"""

from __future__ import annotations

import itertools
import platform
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ilckernels.cuda import device
from ilcsweep._engine import backends, worker
from ilcsweep._errors import SweepError
from ilcsweep._store.location import Location


class Member(NamedTuple):
    """What a worker says of itself."""

    objection: str
    backend: str
    threads: int
    memory_limit: float


def _describe(
    dask_worker: Any, python: str, build: str, backend: str, location: Location | None, lease: str
) -> Member:
    if objection := _other_python(platform.python_version(), python):
        return Member(objection, "", 0, 0)
    if objection := worker.objection(build, location, lease):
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
    """The workers that have been found fit. `require_room(threads, bytes)` refuses a small one."""

    client: Any
    backend: str
    location: Location | None = None
    lease: str = ""
    require_room: Callable[[int, float], None] = lambda threads, limit: None
    members: dict[str, Member] = field(default_factory=dict)

    def survey(self) -> dict[str, Member]:
        """Check the scheduler and every worker, naming any that cannot take part."""
        _require_our_python(self.client)
        _require_our_scheduler(self.client)
        self.admit(self.client.nthreads())
        return self.members

    def admit(self, addresses: Collection[str]) -> None:
        """Check those of the cluster's present workers that are new."""
        self.members = {a: member for a, member in self.members.items() if a in addresses}
        new = [address for address in addresses if address not in self.members]
        if not new:
            return
        answers = self.client.run(
            _describe, python=platform.python_version(), build=worker.build(),
            backend=self.backend, location=self.location, lease=self.lease,
            workers=new, on_error="return",
        )  # fmt: skip
        present = self.client.nthreads()  # one that has left meanwhile is no fault
        _refuse({f"worker {a}": _objection(answers[a]) for a in answers if a in present})
        for address in new:
            if isinstance(answer := answers.get(address), Member):
                self.require_room(answer.threads, answer.memory_limit)
                self.members[address] = answer
        self._share_gpus()

    def _share_gpus(self) -> None:
        """Number the GPU workers of each host, so that they spread over its devices."""

        def host(address: str) -> str:
            return address.rpartition(":")[0]

        on_gpus = sorted((a for a, one in self.members.items() if one.backend == "cuda"), key=host)
        seats: dict[str, tuple[int, int]] = {}
        for _, group in itertools.groupby(on_gpus, host):
            neighbours = list(group)
            seats |= {address: (k, len(neighbours)) for k, address in enumerate(neighbours)}
        if seats:
            self.client.run(_take_seat, seats=seats, workers=on_gpus, on_error="ignore")


def _take_seat(dask_worker: Any, seats: Mapping[str, tuple[int, int]]) -> None:
    device.seat = device.Seat(*seats[dask_worker.address])
