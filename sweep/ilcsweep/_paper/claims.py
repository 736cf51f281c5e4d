"""What the paper says that can be checked, checked against the maps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import binary_dilation

from ilckernels.arrays import UNITY
from ilcsweep._api import check, run


class Claim(NamedTuple):
    section: str
    claim: str
    measured: str
    holds: bool


Finding = tuple[str, str, Any]


def _count(where: Any) -> int:
    return int(np.sum(where))


def _bounds(maps: xr.Dataset, formula: str, slacks: list[xr.DataArray]) -> Finding:
    """Compare the maps with one of the paper's bounds.

    `slacks` are positive inside the paper's region. Points on its edge are not counted.
    """
    least = xr.concat(xr.broadcast(maps["A"], *slacks), "bound").min("bound")
    clear = (abs(least) > 1e-9) & (abs(maps["B"]) < 1)
    wrong = _count(clear & ((least > 0) != (maps["gcls"] == 1)))
    return (
        f"The GCLS region is {formula}.",
        f"{wrong} of {_count(clear):,} points differ",
        not wrong,
    )


def _first_trial(maps: xr.Dataset, formula: str, values: xr.DataArray) -> Finding:
    inside = {"B": slice(1, -1)}
    ours = maps["parseval_ratio"].sel(n=1).isel(inside)
    error = float((abs(values.isel(inside) - ours) / ours).max())
    return f"S[1] = {formula}.", f"largest relative difference {error:.2g}", error < 1e-6


def _same_domain(maps: xr.Dataset, claim: str, slack: float) -> Finding:
    z, sigma = maps["z_monotonic"] == 1, maps["sigma"] <= UNITY
    measured = (
        f"{_count(z):,} points pass the z-domain test; {_count(sigma & ~z):,} more have "
        f"sigma <= 1; {_count(z & ~sigma)} pass it with sigma > 1"
    )
    return claim, measured, _count(z != sigma) <= slack * _count(z)


def _no_growth(maps: xr.Dataset) -> Finding:
    grew = _count((maps["z_monotonic"] == 1) & (maps["log_max"].max("seed") > 1e-9))
    return (
        "Direct iteration never grows inside the MCSS domain.",
        f"it grows at {grew} points",
        not grew,
    )


def _variant(tables: Mapping[str, Any], **changes: Any) -> dict[str, Any]:
    return {key: tables[key] for key in ("axes", "plant", "learning")} | changes


def _causal(maps: xr.Dataset, tables: Mapping[str, Any]) -> Iterator[Finding]:
    a, b, v = maps["A"], maps["B"], 1 / 3
    slacks = [2 / (1 + v) - a, b - (a - a * v - 2) / 2, (2 - a - 3 * a * v) / 2 - b]
    yield _bounds(maps, "A < 2/(1+v) and A(1-v) - 2 < 2B < 2 - A(1+3v)", slacks)
    values = 1 - 2 * a - 2 / 9 * a**2 * (4 + 3 * b) + 4 * a**2 * (5 + 4 * b) / (9 * (1 - b**2))
    yield _first_trial(maps, "1 - 2A - (2/9)A²(4+3B) + 4A²(5+4B)/(9(1-B²))", values)
    yield _same_domain(maps, "sigma confirms the MCSS domain (taken here as: to within 2%).", 0.02)
    yield _no_growth(maps)
    error = float(abs(maps["rho"] - abs(1 - a)).max())
    yield (
        "The only eigenvalue is 1 - A.",
        f"rho differs from |1 - A| by at most {error:.2g}",
        error < 1e-12,
    )
    with np.errstate(divide="ignore"):
        error = float(abs(maps["log_final"].sel(seed="last") - 400 * np.log10(abs(1 - a))).max())
    claim = "An impulse at the last sample decays as (1 - A)^n, whatever B is."
    yield claim, f"log10 S[200] differs by at most {error:.2g}", error < 1e-6
    first, inside = maps.sel(seed="first"), (a > 0) & (a < 2)
    slower = _count(inside & (maps["log_final"].sel(seed="ones") > first["log_final"] + 1e-6))
    claim = "An impulse at the first sample is the least convergent seed."
    yield claim, f"the uniform seed ends higher at {slower:,} points", not slower
    growing = _count(inside & (first["log_max"] > 0) & (first["log_final"] >= first["log_max"]))
    claim = "By trial 200 the error is past its peak everywhere in 0 < A < 2."
    yield claim, f"it is at its highest on trial 200 at {growing:,} points", not growing
    flat = run(_variant(tables, learning={"taps": dict.fromkeys((0, -1, -2, -3), 1)}, zdomain={}))
    passing = (flat["z_monotonic"] == 1) & (a > 0)
    on, off = _count(passing & (b == -1)), _count(passing & (b > -1))
    claim = "With v = 1 the MCSS domain shrinks to a segment of B = -1."
    yield claim, f"{on} points pass on that line and {off} off it", on and not off


def _negative(maps: xr.Dataset, causal: xr.Dataset) -> Iterator[Finding]:
    a, b, v = maps["A"], maps["B"], 1 / 4
    slacks = [2 - a, 2 * b - (a + a * v - 2), 2 - a + 3 * a * v - 2 * b]
    yield _bounds(maps, "A < 2 and A(1+v) - 2 < 2B < 2 - A(1-3v)", slacks)
    values = 1 - 2 * a - a**2 * (3 + 2 * b) / 2 + a**2 * (13 + 12 * b) / (4 * (1 - b**2))
    claim, measured, holds = _first_trial(
        maps, "1 - 2A - A²(3+2B)/2 + A²(13+12B)/(4(1-B²))", values
    )
    yield (
        claim,
        f"{measured}; the formula is that of taps of +1/2, so figure 6 draws our own curve",
        holds,
    )
    yield _same_domain(maps, "sigma confirms the MCSS domain (taken here as: to within 2%).", 0.02)
    area, other = (_count(data["z_monotonic"] == 1) for data in (maps, causal))
    yield (
        "The domain is larger than with positive gain.",
        f"{area:,} points against {other:,}",
        area > other,
    )
    peak, other_peak = (
        float(data["z_peak"].where(data["z_peak"] < 1).median()) for data in (maps, causal)
    )
    measured = f"median peak of |F| in the domain {peak:.3f} against {other_peak:.3f}"
    yield "Convergence is weaker than with positive gain.", measured, peak > other_peak


def _noncausal(maps: xr.Dataset, tables: Mapping[str, Any]) -> Iterator[Finding]:
    a, b, v, z = maps["A"], maps["B"], 1 / 3, maps["z_monotonic"] == 1
    slacks = [4 / (2 + 3 * v) - a, b - (a - 2) / 2, (2 - a - 3 * a * v) / 2 - b]
    yield _bounds(maps, "A < 4/(2+3v) and A - 2 < 2B < 2 - A(1+3v)", slacks)
    values = (
        1
        - 2 / 9 * a * (a * (4 + 3 * b) + 3 * (3 + b + b**2 + b**3))
        + 4 * a**2 * (5 + 4 * b) / (9 * (1 - b**2))
    )
    yield _first_trial(maps, "1 - (2/9)A[A(4+3B) + 3(3+B+B²+B³)] + 4A²(5+4B)/(9(1-B²))", values)
    alone = _count(maps["z_peak"].sel(p=3) <= UNITY)
    claim = "The MCSS domain is slightly smaller than that of F_3 alone (taken as: by under 10%)."
    yield claim, f"{_count(z):,} points against {alone:,}", 0.9 * alone < _count(z) < alone
    coarse = run(_variant(tables, zdomain={"exact": False, "theta": 12}))["z_monotonic"] == 1
    claim = "Twelve values of theta are enough to fix the domain (taken as: to within 2%)."
    yield (
        claim,
        f"they pass {_count(coarse & ~z)} points that fail",
        _count(coarse & ~z) <= 0.02 * _count(z),
    )
    yield _same_domain(maps, "sigma <= 1 and the MCSS conditions give identical domains.", 0)
    yield _no_growth(maps)
    between = (maps["rho"] < 1 - 1e-12) & ~z
    grows = _count(between & (maps["sigma"] > UNITY))
    claim = "Between rho = 1 and the MCSS boundary there are transients."
    yield (
        claim,
        f"{grows:,} of the {_count(between):,} points there have sigma > 1",
        grows > _count(between) / 2,
    )
    lowest = maps["rho"].isel(maps["rho"].argmin(...))
    place = ", ".join(f"{name} = {float(lowest[name]):g}" for name in "AB")
    measured = f"rho is least, {float(lowest):.2g}, at {place}"
    yield "Some super-convergence remains near A = 1.", measured, abs(lowest["A"] - 1) < 0.1
    inside = (z & (a > 0)).transpose("A", "B").values
    rim = maps["log_max"].sel(seed="ones").values[binary_dilation(inside) & ~z.values]
    claim = "Immediately outside the MCSS domain, max S[n]/S[0] exceeds 200."
    measured = (
        f"it does at {_count(rim > np.log10(200))} of the {len(rim)} grid points next to the domain"
    )
    yield claim, measured, np.median(rim) > np.log10(200)


def _general(causal: Mapping[str, Any]) -> Iterator[Finding]:
    n = np.arange(20)
    f = np.eye(20) - np.tril(0.8 * 0.5 ** np.abs(np.subtract.outer(n, n)))
    true, said = np.sum((f @ f)[:, 0] ** 2), (f.T @ f @ f.T @ f)[0, 0]
    measured = f"for A = 0.8, B = 0.5, L = 1 and an impulse, S[2] is {true:.4g}, not {said:.4g}"
    yield "S[n] is the quadratic form of (F^T F)^n.", measured, np.isclose(true, said)
    taps = {"taps": {0: 1, -1: 0.7, -2: 0.7, -3: 0.7}}
    point = check(_variant(causal, learning=taps, zdomain={}), {"A": 0.9, "B": -0.4})
    wave = point["wave"]
    measured = (
        f"causal, A = 0.9, B = -0.4, v = 0.7 passes, and a packet at theta = {wave['theta']:.4f} "
        f"keeps {wave['decay']:.5f} of its size a trial while it moves {wave['speed']:.3f} samples"
    )
    yield (
        "Wave packets can persist although every test passes.",
        measured,
        point["z_monotonic"] and wave["decay"] > 0.99,
    )


def claims(maps: Mapping[str, xr.Dataset], tables: Mapping[str, Mapping[str, Any]]) -> list[Claim]:
    sections = {
        "Causal": _causal(maps["causal"], tables["causal"]),
        "Negative gain": _negative(maps["negative"], maps["causal"]),
        "Noncausal": _noncausal(maps["noncausal"], tables["noncausal"]),
        "General": _general(tables["causal"]),
    }
    return [
        Claim(name, claim, text, bool(holds))
        for name, section in sections.items()
        for claim, text, holds in section
    ]
