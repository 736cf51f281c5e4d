"""Sweeps and commands that many tests use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

from ilcsweep._input.document import write_document
from ilcsweep._input.sweep import load_and_warn
from ilcsweep._tasks import check

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "ilcsweep"]
LIFTS = {0: 1, 1: 1 / 3, 2: 1 / 3, 3: 1 / 3}
LOWERS = {-power: tap for power, tap in LIFTS.items()}


def span(start, stop, num):
    return {"start": start, "stop": stop, "num": num}


def first_order(a, b, taps=LIFTS, samples=100, **tables):
    """The paper's plant, A z / (z - B)."""
    return {
        "axes": {"A": a, "B": b},
        "plant": {"gain": "A", "num": [1, 0], "den": [1, "-B"]},
        "learning": {"taps": taps},
        "trial": {"samples": samples},
        **tables,
    }


def save(sweep, path):
    path.write_text(write_document(sweep))
    return path


def cli(*args, code=0, **options):
    done = subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def chunks(store):
    """The bytes of every array in a store."""
    files = (path for path in Path(store).rglob("*") if path.is_file())
    kept = {str(path.relative_to(store)): path for path in files}
    return {name: path.read_bytes() for name, path in kept.items() if "progress" not in name}


def assert_same_maps(one, other):
    one, other = (xr.open_zarr(x) if isinstance(x, str | Path) else x for x in (one, other))
    assert set(one.variables) == set(other.variables)
    for name in one.variables:
        np.testing.assert_array_equal(one[name].values, other[name].values, err_msg=name)


def stable_roots(rng, count, largest=0.95):
    """Roots of a real polynomial."""
    pairs = rng.uniform(0.2, largest, count // 2) * np.exp(1j * rng.uniform(0.05, 3.1, count // 2))
    return np.concatenate([pairs, pairs.conj(), rng.uniform(-largest, largest, count % 2)])


def examine(source, at):
    return check.examine(load_and_warn(source), at)
