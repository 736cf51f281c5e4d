"""What a store holds, and how the methods compare on it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ilcsweep._errors import in_seconds
from ilcsweep._status import MEANINGS, Status
from ilcsweep._store.layout import Header, open_array
from ilcsweep._store.ledger import Ledger, Tally
from ilcsweep._store.lifecycle import ran_on
from ilcsweep._store.location import Location
from ilcsweep._store.verify import verify as find_damage

_COUNTS = {
    "z_pass": "pass the z-domain test",
    "sigma_pass": "are monotonic (sigma <= 1)",
    "transient": "converge after a transient (sigma > 1, rho < 1)",
    "not_convergent": "do not converge (sigma > 1, rho >= 1)",
    "trials_pass": "never grew in the trials, from any seed",
    "z_only": "pass the z-domain test but have sigma > 1",
    "sigma_only": "have sigma <= 1 but fail the z-domain test",
    "sigma_only_by_lower_p": "are such, and fail it only for some p below the last",
}
_PLACES = 3


def describe(location: Location, verify: bool = False) -> dict[str, Any]:
    """The facts that `ilcsweep info --json` prints. No map is read but `status`, and that only
    to say where some flagged points are."""
    damage = {"damage": find_damage(location)} if verify else {}
    header, ledger = Header.read(location), Ledger(location)
    tiling, totals = header.tiling, ledger.totals()
    done, totals = (range(len(tiling)), totals) if totals is not None else ledger.finished()
    points, flags = math.prod(tiling.shape), _named(totals, "status.")
    return {
        "store": location.url,
        "format_version": header.attributes["format_version"],
        "versions": header.attributes["versions"],
        "axes": dict(zip(header.axes, tiling.shape, strict=True)),
        "variables": header.maps,
        "points": points,
        "points_done": totals["points"],
        "share_done": totals["points"] / points,
        "tiles": len(tiling),
        "tiles_done": len(done),
        "counts": {key: totals[key] for key in _COUNTS if key in totals},
        "status": flags,
        "status_examples": _examples(location, header, sorted(done), flags) if flags else {},
        "seconds": _named(totals, "seconds."),
        "ran_on": ran_on(totals),
        "notes": header.attributes["notes"],
        **damage,
    }


def _named(totals: Tally, prefix: str) -> dict[str, Any]:
    return {k.removeprefix(prefix): v for k, v in totals.items() if k.startswith(prefix) and v}


def _examples(
    location: Location, header: Header, done: list[int], flags: dict[str, int]
) -> dict[str, list[dict[str, float]]]:
    """The first few points with each flag, from the first tiles that have any."""
    found: dict[str, list[dict[str, float]]] = {name: [] for name in flags}
    arrays = {
        name: open_array(location, name, header.arrays[name]) for name in (*header.axes, "status")
    }
    for index in done[:2000]:
        wanted = [name for name in flags if len(found[name]) < min(flags[name], _PLACES)]
        if not wanted:
            break
        box = header.tiling.box(index)
        try:
            status = np.asarray(arrays["status"][box])
            for name in wanted:
                for at in np.argwhere((status > 0) & (status & Status[name] > 0))[
                    : _PLACES - len(found[name])
                ]:
                    places = zip(header.axes, box, at, strict=True)
                    found[name].append(
                        {k: float(arrays[k][part.start + i]) for k, part, i in places}
                    )
        except (ValueError, RuntimeError):  # damage is for --verify to report
            continue
    return found


def results(facts: dict[str, Any]) -> list[str]:
    """The lines that both the end of a run and `info` print."""
    lines, done = [], max(facts["points_done"], 1)
    width = len(f"{done:,}")
    for key, count in facts["counts"].items():
        lines.append(f"  {count:>{width},} ({count / done:6.1%}) {_COUNTS[key]}")
    for name, count in facts["status"].items():
        points = [
            ", ".join(f"{k} = {v:g}" for k, v in at.items())
            for at in facts["status_examples"][name]
        ]
        where = f", at {'; '.join(points)}{'; ...' * (count > len(points))}" if any(points) else ""
        flag = Status[name]
        lines.append(
            f"  {count:>{width},} marked in status (bit {flag.value}): {MEANINGS[flag]}{where}"
        )
    times = ", ".join(f"{name} {in_seconds(seconds)}" for name, seconds in facts["seconds"].items())
    places = ", ".join(f"{part} on {name}" for part, name in facts["ran_on"].items())
    return [*lines, f"compute time: {times}", f"ran: {places}"] if times else lines


def report(facts: dict[str, Any]) -> list[str]:
    axes = " x ".join(f"{name} ({size:,})" for name, size in facts["axes"].items())
    share = math.floor(1000 * facts["share_done"]) / 10  # never 100% until it is
    return [
        f"{facts['store']}: format {facts['format_version']}, "
        f"from ilcsweep {facts['versions']['ilcsweep']}",
        f"axes: {axes or 'none'}",
        f"variables: {', '.join(facts['variables'])}",
        *facts["notes"],
        f"{facts['points_done']:,} of {facts['points']:,} points computed ({share:g}% done, "
        f"{facts['tiles_done']:,} of {facts['tiles']:,} tiles)",
        *results(facts),
    ]
