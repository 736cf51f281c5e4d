"""What was understood from the input."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ilckernels.arrays import Array


@dataclass
class Sketch:
    """A picture of how one record was understood. Its curves are (x, y), by label."""

    name: str
    x_label: str
    raw: tuple[Array, Array]
    curves: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    marks: dict[str, float] = field(default_factory=dict)  # at an x
    baseline: complex | None = None
    is_frequency: bool = False


class Stamps(NamedTuple):
    """The step between the time stamps of a signal's rows, and their unit in seconds if known."""

    key: str
    file: str
    step: float
    unit: float | None


@dataclass
class Notes:
    """Facts, and what is suspect."""

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Data to store with the maps, by name: (what they are, their values, their dimension).
    kept: dict[str, tuple[str, Array, str]] = field(default_factory=dict)
    sketches: list[Sketch] = field(default_factory=list)
    stamps: list[Stamps] = field(default_factory=list)
    #: For each record in time, by its key in the fingerprint: the name of its response in a store,
    #: and a function that reads it in the ways that earlier releases did.
    earlier_readings: dict[str, tuple[str, Callable[[], list[Array]]]] = field(default_factory=dict)
    #: What an earlier release got wrong in reading this sweep, each as "it ...", without the "it".
    corrected: list[str] = field(default_factory=list)

    def keep(self, name: str, long_name: str, values: Array, dim: str) -> None:
        self.kept[name] = long_name, values, dim

    def extend(self, other: Notes) -> None:
        self.facts += other.facts
        self.warnings += other.warnings
        self.kept |= other.kept
        self.sketches += other.sketches
        self.stamps += other.stamps
        self.corrected += other.corrected
        self.earlier_readings |= other.earlier_readings


class Data(Protocol):
    """The sweep's data, as an analysis sees them while it checks its table."""

    @property
    def notes(self) -> Notes: ...

    def signal(self, given: Any, key: str) -> Array:
        """Return the samples that the sweep gives for `key`."""
