"""Creating, resuming, replacing and finishing a store, each safe to kill at any moment."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path

from ilcsweep._common.errors import SweepError, first_few
from ilcsweep._input.sweep import Sweep
from ilcsweep._problem.analyses.padding import padding_needed
from ilcsweep._store import corrections
from ilcsweep._store.fingerprint import differences, fingerprint
from ilcsweep._store.layout import REVISION, ROOT, Header, declarations, layout_fault, skeleton
from ilcsweep._store.ledger import FOLDER, LOCK, Ledger, Tally
from ilcsweep._store.location import PARTIAL, Location
from ilcsweep._store.reading import open_dataset
from ilcsweep._store.tiling import Tiling


def inspect(location: Location, sweep: Sweep, overwrite: bool) -> Header | None:
    """Return the store that is there, if any, having checked that this sweep may write to it."""
    header = Header.find(location)
    if header is None:
        try:
            foreign = [name for name in location.names() if not name.endswith(PARTIAL)]
            if FOLDER in foreign and {f"{FOLDER}/{entry}" for entry in location.names(FOLDER)} <= {
                LOCK
            }:
                foreign.remove(FOLDER)  # a run locks its folder before it writes anything else
        except OSError as error:
            raise SweepError(f"{location} cannot be a store: {error}. Choose another.") from None
        if foreign and (header := Header.find(location)) is None:
            raise SweepError(
                f"{location} is not an ilcsweep store, and is not empty (it has {min(foreign)}). "
                "It is never replaced, even with --overwrite. Choose another path."
            )
    if header is None:
        return None
    if header.is_saved_by_xarray:
        raise SweepError(
            f"{location} was saved by xarray, and not written by a run. It is never replaced, even "
            "with --overwrite. Choose another path."
        )
    if not overwrite:
        _require_same_sweep(location, header, sweep)
    return header


def _require_same_sweep(location: Location, header: Header, sweep: Sweep) -> None:
    changes = differences(corrections.in_todays_terms(location, header, sweep), fingerprint(sweep))
    remedy = "Choose another store, or replace this one with --overwrite."
    if changes:
        raise SweepError(f"{location} holds a different sweep: {first_few(changes, 4)}. {remedy}")
    if fault := layout_fault(header, sweep):
        raise SweepError(f"{location} has been changed since it was written: {fault}. {remedy}")


def empty(location: Location, header: Header) -> None:
    """Remove a store's own arrays. Whatever else was saved in its folder stays."""
    Ledger(location).clear()
    for name in {*header.maps, *header.coordinates} & set(location.names()):
        location.remove(name)


def establish(
    location: Location, sweep: Sweep, tiling: Tiling, backend: str, existing: Header | None,
    replace: bool = False,
) -> Header:  # fmt: skip
    """Make whatever is missing of the store. The root goes first, and makes the place ours."""
    ledger, header = Ledger(location), existing
    if header is not None and ledger.identity() == header.identity:
        return header
    files = skeleton(sweep, header.tiling if header else tiling, backend)
    root = files.pop(ROOT)
    if header is None:
        location.write(ROOT, root, exclusive=not replace)
        header = Header(json.loads(root))
        if not replace and location.read(ROOT) != root:  # another run was first
            if (header := inspect(location, sweep, overwrite=False)) is None:
                raise FileNotFoundError(f"{ROOT} was written, and is not there")
            return establish(location, sweep, tiling, backend, header)
    for name, data in files.items():
        location.write(name, data)
    ledger.set_identity(header.identity)
    return header


def redeclare(location: Location, header: Header, sweep: Sweep) -> Header:
    """Note that other axes are now uncertain, which changes no result."""
    if header.attributes.get("uncertain", []) == sweep.uncertain:
        return header
    header = Header(header.document | {"attributes": header.attributes | declarations(sweep)})
    location.write_json(ROOT, header.document)
    return header


def vouch_for(location: Location, header: Header) -> None:
    """Note that a finished store's values stand, if its readers cannot tell that by themselves."""
    if corrections.is_current(header.attributes):
        return
    if corrections.reader_warning(open_dataset(location)):
        attributes = header.attributes | {"revision": REVISION}
        location.write_json(ROOT, header.document | {"attributes": attributes})


def ran_on(totals: Tally) -> dict[str, str]:
    """Return the back ends that computed each part."""
    parts: dict[str, list[str]] = {}
    for key in sorted(totals):
        if key.startswith("ran."):
            _, part, backend = key.split(".")
            parts.setdefault(part, []).append(backend)
    return {part: " and ".join(backends) for part, backends in parts.items()}


def provenance(totals: Tally) -> dict[str, object]:
    """Return the attributes that are known only at the end."""
    parts = ran_on(totals)
    used = " and ".join(sorted({name for text in parts.values() for name in text.split(" and ")}))
    padding = {"padding_needed": needed} if (needed := padding_needed(totals)) else {}
    return {"backend": used or "cpu", "ran_on": parts, **padding}


def finish(location: Location, header: Header, totals: Tally) -> None:
    attributes = header.attributes | provenance(totals) | {"revision": REVISION}
    location.write_json(ROOT, header.document | {"attributes": attributes})
    Ledger(location).close(totals)
    if location.is_local:  # what killed writers left behind
        root = Path(location.url)
        owned = [root / name for name in (*header.arrays, "progress")]
        inside = (draft for folder in owned for draft in folder.rglob(f"*{PARTIAL}"))
        for draft in [*root.glob(f"*{PARTIAL}"), *inside]:
            with contextlib.suppress(FileNotFoundError):
                draft.unlink()
