"""The public functions' docstrings, results in a notebook, and the three lines of a verdict."""

import doctest
import inspect
import json
import pickle
import re

import numpy as np
import pytest

import ilcsweep
from helpers import ROOT, cli, examine, save
from ilcsweep._presentation.pages import explorer
from ilcsweep._presentation.plots import scales
from ilcsweep._presentation.reports.headline import headline
from ilcsweep._problem.analyses import ANALYSES

FUNCTIONS = ["run", *sorted(set(filter(str.islower, ilcsweep.__all__)) - {"run"})]
SERVO = {
    "axes": {"g": [0.3, 0.8, 2.5], "m": {"values": [1, 1.2], "uncertain": True, "unit": "kg"}},
    "plant": {"num": [0, "0.5 / m"], "den": [1, -0.5], "dt": 0.01, "continuous": False},
    "model": {"at": {"m": 1}},
    "learning": {"law": "inverse", "gain": "g"},
    "filter": {"cutoff": 0.5},
    "trial": {"samples": 60, "map": "input", "padding": 20},
    "zdomain": {},
    "eigen": {},
    "simulate": {},
    "tracking": {"reference": "sin(pi * t)**4", "iterations": 30, "unit": "<m>", "input_unit": "N"},
}

pytestmark = pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")


def section(name, title):
    return re.search(
        rf"(?s){title}\n-+\n(.*?)(\n\n\w+\n---|$)", inspect.getdoc(getattr(ilcsweep, name))
    )[1]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_described(name):
    described = re.findall(r"(?m)^(\w+)\n    \S", section(name, "Parameters"))
    assert described == list(inspect.signature(getattr(ilcsweep, name)).parameters)


def test_every_key_of_a_result_is_described(tmp_path):
    maps, still = (
        ilcsweep.run(SERVO, tmp_path / "m.zarr"),
        {k: v for k, v in SERVO.items() if k != "tracking"},
    )
    variables = {"status", "verdict_doubt"}.union(*(one.VARIABLES for one in ANALYSES.values()))
    found = {
        "run": variables,
        "info": set(ilcsweep.info(tmp_path / "m.zarr", verify=True)),
        "tune": {*ilcsweep.tune(maps, test="zdomain"), *ilcsweep.tune(ilcsweep.run(still))},
        "check": set(ilcsweep.check(SERVO, {"g": 1, "m": 1}, signals=True, figure=True))
        - variables,
    }
    for name, keys in found.items():
        assert keys <= set(re.findall(r"`(\w+)`", section(name, "Returns"))), name


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ilcsweep": ilcsweep}
    for name in FUNCTIONS:
        test = doctest.DocTestParser().get_doctest(section(name, "Examples"), names, name, None, 0)
        failed, tried = doctest.DocTestRunner().run(test, clear_globs=False)
        assert tried and not failed, name
        names = test.globs


def test_a_result_is_a_dict_that_a_notebook_shows_in_words():
    best = ilcsweep.tune(ilcsweep.run(SERVO))
    assert json.loads(json.dumps(best)) == best == pickle.loads(pickle.dumps(best))
    assert "<b>Best setting for every m: g = " in best._repr_html_()
    assert "&lt;m&gt;" in best._repr_html_() and "<m>" not in best._repr_html_()
    assert "<b>Safe: " in ilcsweep.check(SERVO, {"g": 1, "m": 1})._repr_html_()


def changed(**tables):
    return SERVO | {key: SERVO[key] | more for key, more in tables.items()}


def error_of(sweep, g):
    found = ilcsweep.check(sweep, {"g": g, "m": 1.2})
    return found.get("error_expected", found["error_final"])


@pytest.mark.parametrize(
    ("tables", "g", "cause", "better", "its_g"),
    [
        ({}, 0.05, "still learning", {}, 0.2),
        ({"filter": {"cutoff": 0.1}}, 1, "Filter less", {"filter": {"cutoff": 0.3}}, 1),
        ({"tracking": {"noise": 0.01}}, 1.8, "Noise limits it", {"tracking": {"noise": 0.01}}, 0.8),
        ({"tracking": {"limit": 0.5}}, 1, "clipped", {"tracking": {"limit": 2}}, 1),
    ],
)
def test_what_limits_the_error_is_named_and_its_remedy_works(tables, g, cause, better, its_g):
    safe, left, limit = headline(examine(changed(**tables), {"g": g, "m": 1.2}))
    assert safe.startswith("Safe") and " <m> after 30 trials" in left and cause in limit
    assert error_of(changed(**better), its_g) < 0.8 * error_of(changed(**tables), g)


def test_the_gain_that_is_advised_is_safe():
    safe, _, limit = headline(examine(SERVO, {"g": 3.1, "m": 1}))
    share = float(re.search(r"learning gain to (\S+) of this", limit)[1])
    assert safe.startswith("Not safe")
    assert ilcsweep.check(SERVO, {"g": 3.1 * share, "m": 1})["verdict"] == "monotonic"


@pytest.mark.slow
def test_a_law_that_fails_only_in_a_part_is_said_to(tmp_path):
    sweep = {
        "plant": {"num": [0.4, 1], "den": [1, 0]},
        "learning": {"taps": [0.1, 0.6]},
        "zdomain": {},
    }
    path = save(sweep, tmp_path / "s.toml")
    assert "The whole law passes, with a peak of 0.7" in cli("check", path).stdout
    assert "while the whole law passes" in cli("run", path, "-o", tmp_path / "m.zarr").stdout


def test_units_reach_the_pictures_and_change_no_result(tmp_path):
    sweep = changed(axes={"c": [0.3, 0.5, 0.6]}, filter={"cutoff": "c"})
    maps = ilcsweep.run(sweep, tmp_path / "m.zarr")
    axes = ilcsweep.plot(maps, "error_final", worst_over=["none"])
    assert axes[1].get_title() == "m = 1.2 kg"
    assert axes[0].figure.axes[-1].get_ylabel() == "error_final (<m>)"
    ilcsweep.run(sweep | {"tracking": sweep["tracking"] | {"unit": "mm"}}, tmp_path / "m.zarr")


@pytest.mark.parametrize("name", ["sigma", "error_final", "log_final", "log_max", "settled_at"])
def test_ticks_are_round_and_on_the_bar(name):
    rng = np.random.default_rng(0)
    for _ in range(50):
        spread = np.exp(rng.uniform(1, 6) * rng.normal(size=200))
        values = {"log_final": np.log(spread), "settled_at": spread.round() + 1}.get(name, spread)
        scale = scales.scale_for(name, values)
        places = scale.norm(np.array(scale.ticks))
        assert len(places) >= 3 and places.min() > -1e-6 and places.max() < 1 + 1e-6
        assert all(tick == float(f"{tick:.2g}") for tick in scale.ticks), scale.ticks


@pytest.mark.parametrize("tables", [("zdomain",), ("zdomain", "eigen"), ("eigen", "tracking")])
def test_at_zero_gain_nothing_is_learned_and_no_test_fails(tables):
    loop = {key: SERVO[key] for key in ("axes", "plant", "model", "learning", *tables)}
    loop |= {"trial": SERVO["trial"]} if "eigen" in tables else {}
    words = " ".join(headline(examine(loop, {"g": 0, "m": 1})))
    assert "never grows" in words and "nothing is learned" in words
    assert "converges" not in words and "fails" not in words


def test_a_safe_point_whose_noise_is_not_estimated():
    point = examine(ROOT / "sweep/ilcsweep/stage.toml", {"g": 1.55, "fc": 15, "m": 3})
    assert point.values["sigma"] <= 1 and np.isinf(point.values["noise_gain"])
    safe, left, limit = headline(point)
    assert safe.startswith("Safe: the input's distance from its limit shrinks")
    assert f"{point.values['error_final']:.3g} m" in left and "not estimated" in left
    assert "fails the z-domain test" in limit and "inf" not in left + limit


@pytest.mark.slow
def test_the_explorers_command_keeps_the_clicked_point():
    sweep = SERVO | {"axes": SERVO["axes"] | {"k": [1, 500]}}
    sweep |= {"plant": SERVO["plant"] | {"gain": "k"}, "model": {"at": {"m": 1, "k": 1}}}
    point = examine(sweep, {"g": 0.8, "m": 1.2, "k": 1})
    assert "design s.toml --at g=0.8 --at k=1 -o" in explorer._report(point, "s.toml", ["m"])
    assert "--at g=0.8 --at m=1.2 --at k=1 -o" in explorer._report(point, "s.toml", [])
