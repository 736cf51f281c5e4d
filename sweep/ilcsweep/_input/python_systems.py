"""python-control and scipy.signal systems as tables. Neither library is imported."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ilcsweep._common.errors import SweepError, SweepWarning, shown
from ilcsweep._input.transfer_matrix import state_space
from ilcsweep._problem.tables.fields import real_constant


def system_table(plant: Any, key: str) -> Any:
    """Return `plant` with any system, given alone or under the key "system", written out as
    keys."""
    if isinstance(plant, np.ndarray):
        return {"impulse_response": plant}
    if not isinstance(plant, Mapping):
        return _keys(plant, key) if hasattr(plant, "dt") else plant
    if "system" not in plant:
        return plant
    keys = _keys(plant["system"], key)
    rest = {k: v for k, v in plant.items() if k != "system"}
    _require_same_timing(keys, rest, key)
    if clash := (set(keys) & set(rest)) - {"gain", "dt", "continuous"}:
        raise SweepError(f"{key} has both system and {min(clash)}. Remove one.")
    if "gain" in keys and "gain" in rest:
        rest["gain"] = f"{keys['gain']} * ({rest['gain']})"
    return {**keys, **rest}


def _require_same_timing(of_system: Mapping[str, Any], given: Mapping[str, Any], key: str) -> None:
    """Refuse keys that contradict a system, which knows whether it is in s or in z, and often its
    sample time."""
    may_differ = "frequency_response" in of_system  # python-control takes any data to be in s
    if (
        "continuous" in of_system
        and not may_differ
        and given.get("continuous", of_system["continuous"]) != of_system["continuous"]
    ):
        raise SweepError(
            f"{key}.system is in {'s' if of_system['continuous'] else 'z'}, but {key}.continuous "
            f"is {shown(given['continuous'])}. Remove that key."
        )
    if "dt" not in of_system or "dt" not in given:
        return
    try:
        is_same = math.isclose(real_constant(given["dt"]), of_system["dt"], rel_tol=1e-9)
    except SweepError:
        is_same = False
    if is_same:
        return
    fault = f"{key}.dt is {shown(given['dt'])}, but the system is sampled every {of_system['dt']:g}"
    if "continuous" not in given:
        raise SweepError(f"{fault}. Remove {key}.dt, or resample the system.")
    warnings.warn(f"{fault}, and is not resampled.", SweepWarning, stacklevel=2)


def _is_static(system: Any) -> bool:
    """Say whether a python-control system is a gain alone, which is the same in s and in z."""
    if hasattr(system, "num"):
        return all(
            len(coefficients) == 1
            for part in (system.num, system.den)
            for row in part
            for coefficients in row
        )
    return getattr(system, "nstates", None) == 0 and hasattr(system, "D")


def _keys(system: Any, key: str) -> dict[str, Any]:
    if not hasattr(system, "dt"):
        raise SweepError(
            f"{key}.system is a {type(system).__name__}, but must be a python-control or "
            "scipy.signal system."
        )
    from_control = hasattr(system, "ninputs")
    ends = (system.ninputs, system.noutputs) if from_control else (system.inputs, system.outputs)
    if ends != (1, 1) and (hasattr(system, "omega") or hasattr(system, "gain")):
        raise SweepError(
            f"{key} has {ends[0]} inputs and {ends[1]} outputs, which this form cannot have. Give "
            "it in state space, as transfer functions, or as impulse responses."
        )
    sampling = {"dt": system.dt} if system.dt and system.dt is not True else {}
    if hasattr(system, "omega"):
        response = np.ravel(system.frdata if hasattr(system, "frdata") else system.fresp)
        data = np.stack([system.omega, response.real, response.imag], axis=1)
        keys = {"frequency_response": data, "format": "real-imag", "frequency_unit": "rad/s"}
        return keys | sampling | ({"continuous": True} if system.dt == 0 else {})
    if from_control and system.dt is None and not _is_static(system):
        raise SweepError(f"{key} has dt = None, which is neither in s nor in z. Set its dt.")
    timing = {"continuous": not system.dt, **sampling}
    if from_control and _is_static(system) and (system.dt is None or ends != (1, 1)):
        return {"a": [], "b": [], "c": [], "d": np.atleast_2d(system.dcgain()), **sampling}
    if hasattr(system, "A"):
        a, b, c, d = map(np.asarray, (system.A, system.B, system.C, system.D))
        if ends == (1, 1):
            b, c, d = b.ravel(), c.ravel(), d.ravel()[0]
        return {"a": a, "b": b, "c": c if c.size else [], "d": d, **timing}
    if hasattr(system, "gain"):
        return {"zeros": system.zeros, "poles": system.poles, "gain": system.gain, **timing}
    if not hasattr(system, "num"):
        raise SweepError(f"{key} is a {type(system).__name__}, which is not linear. Linearise it.")
    if ends != (1, 1):
        nums = system.num if from_control else system.num[:, None]
        dens = system.den if from_control else [[system.den]] * ends[1]
        return {**dict(zip("abcd", state_space(nums, dens, key), strict=True)), **timing}
    num, den = (part[0][0] if from_control else part for part in (system.num, system.den))
    return {"num": np.ravel(num), "den": np.ravel(den), **timing}
