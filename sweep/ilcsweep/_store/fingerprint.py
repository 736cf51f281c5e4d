"""A problem's key as format 1 spells it in a store's `fingerprint` attribute.

The spellings here are frozen, since stores are compared by them. A block or a field that is not
named here needs no entry: it is spelt `table.field`, and is left out while it has its default.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ilcsweep._problem.key import Key

if TYPE_CHECKING:
    from ilcsweep._problem.problem import Problem

Entries = Iterator[tuple[str, object]]

#: Ends a key that an earlier release marked, to tell its values from those that it had corrected.
CORRECTED = " (corrected)"
NOISE_KEY = f"tracking.noise_gain{CORRECTED}"

#: What some kinds of block add to their table, besides their fields.
_ADDED: dict[str, dict[str, object]] = {
    "GradientLaw": {"law": "gradient"},
    "InverseLaw": {"law": "inverse"},
    "OptimalLaw": {"law": "optimal"},
    "BasisLaw": {"law": "basis"},
    "Span": {},
    "ZeroPhase": {"zero_phase": True},
}
#: The kinds that their fields tell apart. Any other kind is named.
_UNNAMED = (
    "Scaled", "Series", "Sampled", "Diagonal", "Pid", "TransferFunction", "ZerosAndPoles",
    "Matrices", "Tabulated", "MeasuredInTime", "MeasuredInFrequency", "Fitted", "TapBlock",
    "Transfer", "Butterworth",
)  # fmt: skip
_SUFFIXES = {
    "relative_degree": " (poles less zeros)",
    "size": " (outputs, inputs)",
    "fit": f".fit{CORRECTED}",
}
#: The hash of the systems that a Python function gave has these fields even at their defaults.
_ALWAYS_LISTED = ("relative_degree", "size", "delay")
_LOOP_FIELDS = {
    "law": "learning",
    "learning_gain": "learning.gain",
    "inject": "controller.inject",
    "shift": "plant.shift",
    "filters_memory": "filter.on",
    "length": "trial.samples",
    "skip": "trial.skip",
    "padding": "trial.padding",
    "maps_input": "trial.map",
    "schedule": "learning.schedule",
}


def _of_block(table: str, block: Key) -> Entries:
    added = _ADDED.get(block.kind, {} if block.kind in _UNNAMED else {"kind": block.kind})
    yield from ((f"{table}.{name}", value) for name, value in added.items())
    is_transfer_law = (table, block.kind) == ("learning", "Transfer")
    if is_transfer_law:
        yield "learning.law", "transfer"
    for name, value in block.fields.items():
        match name:
            case "system":
                yield from _of_block("learning (H)" if is_transfer_law else table, value)
            case "series" | "diagonal":
                for k, part in enumerate(value):
                    yield from _of_block(f"{table}{'.series' * (name == 'series')}[{k}]", part)
            case "members":
                yield f"{table} (as Python gave it)", [[*_of_block(table, x)] for x in value]
            case "held" | "records" | "settings":
                prefix = f"{table}.at" if name == "held" else table
                yield from ((f"{prefix}.{key}", entry) for key, entry in value.items())
            case "by_tustin":  # which follows from the table
                pass
            case "lead" if table == "filter" and value.is_zero:
                pass
            case _ if isinstance(value, Key):
                yield from _of_block(f"{table}.{name}", value)
            case _ if value is not None or name in _ALWAYS_LISTED:
                yield table + _SUFFIXES.get(name, f".{name}"), value


def _of_loop(loop: Key) -> Entries:
    for name, value in loop.fields.items():
        key = _LOOP_FIELDS.get(name, name)
        if isinstance(value, Key):
            yield from _of_block(key, value)
        elif name == "length" and value is not None:
            yield key, value.as_whole
        elif value is not None:
            yield key, {"filters_memory": "memory", "maps_input": "input"}.get(name, value)


def _of_problem(key: dict[str, Any]) -> Entries:
    yield "axes", list(key["axes"])
    for table in ("axes", "cases"):
        yield from ((f"{table}.{name}", values) for name, values in key.pop(table).items())
    yield from _of_loop(key.pop("loop"))
    # The first release took rounding for the response. Its tiles must not be mixed with ours.
    yield "the delay", "found past rounding errors" if key.pop("skips_rounding") else None
    for name, settings in key.pop("analyses").items():
        yield f"[{name}]", "present"
        yield from ((f"{name}.{setting}", value) for setting, value in settings.items())
        if name == "tracking" and settings.get("noise") is not None:
            yield NOISE_KEY, "over the trial"
    yield from key.items()


def _digest(value: object) -> str:
    if isinstance(value, np.ndarray):
        # Without the last few bits, in which two builds of NumPy may differ.
        parts = np.ascontiguousarray(value, complex if np.iscomplexobj(value) else float)
        bits = (parts.view(np.uint64) + np.uint64(129)) >> np.uint64(8)
        code = hashlib.sha256(bits.astype("<u8").tobytes()).hexdigest()[:12]
        return f"{len(value)} values from {value[0]:.6g} to {value[-1]:.6g} (hash {code})"
    if len(text := str(value)) < 90:
        return text
    return f"{text[:60]}... (hash {hashlib.sha256(text.encode()).hexdigest()[:12]})"


def fingerprint(problem: Problem) -> dict[str, str]:
    """Return what a problem's results depend on. Comments and file names do not count."""
    entries = _of_problem(problem.key())
    return {name: _digest(value) for name, value in entries if value is not None}


def differences(stored: Mapping[str, str], wanted: Mapping[str, str]) -> list[str]:
    """Say in words how two fingerprints differ."""
    old, new = (
        {key.removesuffix(CORRECTED): value for key, value in keys.items()}
        for keys in (stored, wanted)
    )
    return [
        f"{key} was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}"
        for key in {**new, **old}
        if old.get(key) != new.get(key)
    ]


class Traits(NamedTuple):
    """The facts about a sweep on which advice depends. Any store's fingerprint gives them."""

    maps_input: bool
    is_filtered: bool
    uses_filtfilt: bool
    skips_samples: bool
    is_padded: bool
    has_sigma: bool
    has_feedback: bool
    has_weights: bool
    has_schedule: bool
    has_basis: bool
    has_measured_error: bool
    #: Whether the plant is given by polynomials in z, with more than one pole.
    has_polynomials: bool

    @classmethod
    def of(cls, source: Problem | Mapping[str, str]) -> Traits:
        """Find the traits of a problem, or of a store's fingerprint."""
        keys = source if isinstance(source, Mapping) else fingerprint(source)
        has_input_weight = keys.get("learning.input_weight", "0.0") != "0.0"
        return cls(
            maps_input="trial.map" in keys,
            is_filtered=has_input_weight or any(key.startswith("filter.") for key in keys),
            uses_filtfilt="filter.ends" in keys,
            skips_samples="trial.skip" in keys,
            is_padded="trial.padding" in keys,
            has_sigma="[eigen]" in keys,
            has_feedback="controller.inject" in keys,
            has_weights=keys.get("learning.law") == "optimal",
            has_basis=keys.get("learning.law") == "basis",
            has_schedule="learning.schedule" in keys,
            has_measured_error="tracking.error[0]" in keys,
            has_polynomials=keys.get("plant.den", "").count(",") > 1 and "plant.dt" not in keys,
        )
