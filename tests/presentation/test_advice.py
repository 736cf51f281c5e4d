"""Each piece of advice comes only with its cause, and following it works."""

import numpy as np
import pytest

import ilcsweep
from helpers import cli, examine, first_order, save, span
from ilcsweep._engine.plan import time_advice
from ilcsweep._input.sweep import load
from ilcsweep._presentation.reports import choice, summary, verdict

pytestmark = pytest.mark.filterwarnings("ignore:the best setting lies on the edge")

FILTERED = first_order([0.3, 0.7], [0.3], {0: 1}, 40, zdomain={}, eigen={"radius": False}) | {
    "trial": {"samples": 40, "map": "input"},
    "tracking": {"reference": "sin(pi * t)**2", "iterations": 10},
}


def said(sweep, store):
    """By the end of the run, by tune and by check."""
    maps = ilcsweep.run(sweep, store)
    at = {name: values[0] for name, values in sweep["axes"].items()}
    return [
        "\n".join(summary.results(ilcsweep.info(store))),
        "\n".join(choice.in_words(ilcsweep.tune(maps), maps.fingerprint)),
        "\n".join(verdict.in_words(examine(sweep, at))),
    ]


def test_filtfilt_is_blamed_only_where_it_is_used(tmp_path):
    sweep = FILTERED | {"filter": {"cutoff": 0.05, "ends": "filtfilt"}}
    assert all('filter.ends = "zero"' in text for text in said(sweep, tmp_path / "a.zarr"))
    sweep["filter"]["ends"] = "zero"
    assert not any("filtfilt" in text for text in said(sweep, tmp_path / "b.zarr"))
    assert (ilcsweep.run(sweep).sigma <= 1).all()


def test_the_input_map_is_not_called_the_error():
    sweep = {key: table for key, table in FILTERED.items() if key != "tracking"}
    for trial_map, subject in (("input", "the input's distance"), ("error", "the error")):
        maps = ilcsweep.run(sweep | {"trial": {"samples": 40, "map": trial_map}})
        assert f"norm of {subject}" in choice.in_words(ilcsweep.tune(maps), maps.fingerprint)[1]


def test_a_long_wait_for_rho_is_foretold(tmp_path):
    sweep = first_order(span(0.1, 1, 4), span(0, 0.9, 400), samples=600, eigen={})
    sweep["filter"] = {"cutoff": 0.4}
    assert "rho will take most" in cli("run", save(sweep, tmp_path / "s.toml"), "--dry-run").stdout
    assert not time_advice(load(sweep | {"eigen": {"radius": "verdict"}}))
    assert not time_advice(load(sweep | {"axes": {"A": [1], "B": [0]}}))
    few = sweep | {"axes": {"A": [0.5, 1.2, 2.5], "B": [0.2, 0.8]}, "trial": {"samples": 60}}
    np.testing.assert_array_equal(
        ilcsweep.run(few).region, ilcsweep.run(few | {"eigen": {"radius": "verdict"}}).region
    )
