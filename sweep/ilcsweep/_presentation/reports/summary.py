"""What a store holds, and how the methods compare on it."""

from __future__ import annotations

import math
import shlex
import warnings
from typing import Any

import numpy as np

from ilcsweep._common import limits
from ilcsweep._common.errors import SweepError, SweepWarning, counted, in_seconds, listed
from ilcsweep._engine.reuse import REUSED
from ilcsweep._input.sweep import Sweep
from ilcsweep._presentation.reports import advice
from ilcsweep._problem.analyses.padding import padding_needed
from ilcsweep._problem.status import MEANINGS, VERDICT_DOUBT, Status
from ilcsweep._problem.variables import default_variable
from ilcsweep._store.corrections import is_current, warn_if_outdated
from ilcsweep._store.fingerprint import Traits
from ilcsweep._store.layout import Header
from ilcsweep._store.ledger import Ledger, Tally
from ilcsweep._store.lifecycle import ran_on
from ilcsweep._store.location import Location
from ilcsweep._store.reading import open_dataset, read_array
from ilcsweep._store.verify import verify as find_damage

_COUNTS = {
    "sigma_pass": "are monotonic (sigma <= 1)",
    "transient": "converge after a transient (sigma > 1, rho < 1)",
    "not_convergent": "do not converge (sigma > 1, rho >= 1)",
    "z_pass": "pass the z-domain test",
    "z_parts_fail": "fail it only in a part of the law's taps, while the whole law passes",
    "settled": "settle within the target for the reference",
    "trials_pass": "never grew in the trials, from any seed",
    "z_only": "pass the z-domain test but have sigma > 1: do not rely on that test there",
    "sigma_only": "are monotonic though they fail the z-domain test",
    "sigma_only_by_lower_p": "",  # these only in the JSON
    "sigma_by_ends": "",
    "noise_by_ends": "",
}
_PLACES = 3


def describe(location: Location, verify: bool = False) -> dict[str, Any]:
    """Return the facts that `ilcsweep info --json` prints.

    No map is read but `status`, and that only to say where some flagged points are.
    """
    damage = {"damage": find_damage(location)} if verify else {}
    header, ledger = Header.read(location), Ledger(location)
    if not is_current(header.attributes) and not damage.get("damage"):
        warn_if_outdated(open_dataset(location))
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
        "padding_needed": padding_needed(totals),
        "status": flags,
        VERDICT_DOUBT: _named(totals, f"{VERDICT_DOUBT}.")
        if VERDICT_DOUBT in header.maps
        else flags,
        "status_examples": _examples(location, header, sorted(done), flags) if flags else {},
        "seconds": _named(totals, "seconds."),
        "reused": _named(totals, REUSED),
        "ran_on": ran_on(totals),
        "fingerprint": header.attributes["fingerprint"],
        "notes": header.attributes["notes"],
        **damage,
    }


def _named(totals: Tally, prefix: str) -> dict[str, Any]:
    return {k.removeprefix(prefix): v for k, v in totals.items() if k.startswith(prefix) and v}


def _examples(
    location: Location, header: Header, done: list[int], flags: dict[str, int]
) -> dict[str, list[dict[str, float]]]:
    """Return the first few points with each flag, from the first tiles that have any."""
    examples: dict[str, list[dict[str, float]]] = {name: [] for name in flags}
    arrays = {name: read_array(location, header, name) for name in (*header.axes, "status")}
    for index in done[:2000]:
        wanted = [name for name in flags if len(examples[name]) < min(flags[name], _PLACES)]
        if not wanted:
            break
        box = header.tiling.box(index)
        try:
            status = np.asarray(arrays["status"][box])
            for name in wanted:
                flagged = np.argwhere((status > 0) & (status & Status[name] > 0))
                for at in flagged[: _PLACES - len(examples[name])]:
                    places = zip(header.axes, box, at, strict=True)
                    examples[name].append(
                        {k: float(arrays[k][part.start + i]) for k, part, i in places}
                    )
        except (ValueError, RuntimeError) as error:  # the rest of the report does not need them
            message = f"{location} has a damaged chunk. Run `ilcsweep info --verify` on it."
            warnings.warn(str(error) if isinstance(error, SweepError) else message, SweepWarning, 4)
            break
    return examples


def _flagged(facts: dict[str, Any]) -> list[str]:
    lines = []
    for name, count in facts["status"].items():
        examples = facts["status_examples"][name]
        points = [listed(at) for at in examples]
        more = "; ..." if count > len(points) else ""
        where = f" ({'; '.join(points)}{more})" if any(points) else ""
        flag, unsure = Status[name], facts[VERDICT_DOUBT].get(name, 0)
        lines.append(f"At {counted(count, 'point')}{where}, {MEANINGS[flag]}.")
        remedy = advice.remedy(flag, Traits.of(facts["fingerprint"]))
        if flag not in advice.STILL_DECIDED:
            lines.append(f"  {remedy}")
        elif unsure:
            lines.append(
                f"  At {unsure:,} of them {advice.STILL_DECIDED[flag]} is in doubt. {remedy}"
            )
        else:
            lines.append(f"  That is only its digits: {advice.STILL_DECIDED[flag]} is decided.")
    return lines


def _ends(facts: dict[str, Any]) -> list[str]:
    worse = advice.worse_at_the_ends(facts["counts"])
    what = " and ".join(f"{name} at {counted(count, 'point')}" for name, count in worse)
    remedy = advice.for_the_ends(Traits.of(facts["fingerprint"]), facts["padding_needed"])
    if not (remedy and (worse or facts["counts"].get("z_only"))):
        return []
    fault = f"Boundary effects make {what or 'sigma'} worse than the z-domain test expects."
    return [fault, f"  {remedy}"]


def results(facts: dict[str, Any]) -> list[str]:
    """Return the lines that both the end of a run and `info` print. The first is the answer."""
    done, counts = max(facts["points_done"], 1), list(facts["counts"].items())
    lines = [f"{n:,} of {done:,} points ({n / done:.1%}) {_COUNTS[key]}." for key, n in counts[:1]]
    for key, count in counts[1:]:
        if count and _COUNTS[key]:
            lines.append(f"  {count:>{len(f'{done:,}')},} ({count / done:6.1%}) {_COUNTS[key]}")
    return lines + _ends(facts) + _flagged(facts)


def timing(facts: dict[str, Any]) -> list[str]:
    times = ", ".join(f"{name} {in_seconds(seconds)}" for name, seconds in facts["seconds"].items())
    places = ", ".join(f"{part} on {name}" for part, name in facts["ran_on"].items())
    is_all_cpu = set(facts["ran_on"].values()) <= {"cpu"}
    copied = ", ".join(f"{name} at {counted(n, 'point')}" for name, n in facts["reused"].items())
    lines = {"reused": copied, "compute time": times, "ran": "" if is_all_cpu else places}
    return [f"{label}: {text}" for label, text in lines.items() if text]


def _held_for_a_picture(sweep: Sweep) -> str:
    """Return the options that bring the default picture down to as many panels as it may have."""
    sizes = {name: len(values) for name, values in sweep.axes.items()}
    settings = [name for name in sizes if name not in sweep.uncertain and sizes[name] > 1]
    panels = sorted(settings or sizes, key=lambda name: -sizes[name])[2:]
    values: dict[str, Any] = {name: sweep.axes[name] for name in panels}
    if "seed" in sweep.variables[default_variable(list(sweep.variables))].dims:
        values["seed"] = sweep.coordinates["seed"].values
    options = ""
    for name in sorted(values, key=lambda name: -len(values[name])):
        if math.prod(map(len, values.values())) > limits.PANELS:
            middle = values[name][len(values.pop(name)) // 2]
            options += " --at " + shlex.quote(f"{name}={middle:{'' if name == 'seed' else '.10g'}}")
    return options


def next_step(facts: dict[str, Any], store: str, sweep: Sweep) -> str:
    store = shlex.quote(store)
    if max(facts["axes"].values(), default=1) == 1:
        return "next: ilcsweep check, on the sweep file, puts this one point in words"
    can_tune = {"sigma", "z_peak"} & set(facts["variables"])
    tune = f", or ilcsweep tune {store}" if can_tune else ""
    held = _held_for_a_picture(sweep)
    return f"next: ilcsweep plot {store}{held} -o map.png, ilcsweep explore {store}{tune}"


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
        *timing(facts),
    ]
