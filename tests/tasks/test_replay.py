"""Logs of trials: how they are read, what is predicted of them, and what is blamed."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
from click.testing import CliRunner
from numpy.testing import assert_allclose

import ilcsweep
import logs
from helpers import save
from ilcsweep import SweepError, SweepWarning
from ilcsweep._cli import cli


def causes(answer):
    return [finding["cause"] for finding in answer["findings"]]


@pytest.fixture(scope="module")
def sound():
    """A padded sweep, and a log with nothing wrong."""
    sweep, log, _ = next(x for x in map(logs.logged, range(9)) if x[0]["trial"]["padding"])
    return sweep, log, ilcsweep.replay(sweep, log)


@pytest.mark.parametrize("seed", range(8))
def test_a_sound_log_is_predicted_and_nothing_is_blamed(seed):
    sweep, log, _ = logs.logged(seed)
    answer, counted = ilcsweep.replay(sweep, log), log["e"][:, : log["u"].shape[1]]
    assert_allclose(answer["measured"], np.sqrt(np.mean(counted**2, axis=1)), 1e-12)
    assert_allclose(answer["predicted"], answer["measured"], 0.3)
    assert answer["noise"] == pytest.approx(sweep["tracking"]["noise"], 0.1) and not causes(answer)
    sweep["tracking"] |= {"iterations": len(counted) - 1}
    assert_allclose(answer["predicted"][-1], ilcsweep.run(sweep).error_expected, 0.1)
    del sweep["tracking"]
    assert not causes(ilcsweep.replay(sweep, log))


@pytest.mark.parametrize("fault", [fault for fault, cause in logs.FAULTS.items() if cause])
@pytest.mark.parametrize("seed", [0, 3])
def test_each_fault_is_named(fault, seed):
    sweep, log, size = logs.logged(seed, fault)
    answer = ilcsweep.replay(sweep, log)
    assert causes(answer) == [logs.FAULTS[fault]]
    (finding,) = answer["findings"]
    if fault in ("late", "gain"):
        assert finding["late_by" if fault == "late" else "gain_factor"] == pytest.approx(size)
    if fault == "noisy":
        assert answer["noise"] == pytest.approx(size * sweep["tracking"]["noise"], 0.1)
    if fault == "mode":
        poles = np.roots(sweep["plant"]["den"])
        believed = np.angle(poles).max() / (2 * np.pi * logs.DT)
        assert finding["frequency"] == pytest.approx(0.6 * believed, 0.15)


def test_two_channels_with_a_limit_and_one_wrong_coupling():
    def sweep(coupling):
        plant = {"a": [[0.5, coupling], [0, 0.4]], "b": np.eye(2), "c": np.eye(2)}
        tracking = {"reference": ["sin(6*t)", "t"], "limit": 0.55, "noise": 1e-4}
        return {"plant": plant, "learning": {"gain": 0.4}, "trial": {"samples": 50}} | {
            "tracking": tracking
        }

    update, rng = ilcsweep.design(sweep(0.1)), np.random.default_rng(0)
    for coupling, wanted in ((0.1, []), (-0.8, ["plant"])):
        loop, u, e = ilcsweep.operators(sweep(coupling)), [np.zeros((50, 2))], []
        for _ in range(8):
            e.append(
                (loop.e0 - loop.P @ u[-1].ravel() + 1e-4 * rng.normal(size=100)).reshape(50, 2)
            )
            u.append(update(u[-1], e[-1]))
        assert abs(np.array(u)).max() == 0.55
        assert causes(ilcsweep.replay(sweep(0.1), {"u": u, "e": e})) == wanted


def table(log):
    """The rows of a CSV, in which u is blank over the padding."""
    e = log["e"]
    u = np.pad(log["u"], ((0, 0), (0, e.shape[1] - log["u"].shape[1])), constant_values=np.nan)
    trial = np.arange(1, len(e) + 1).repeat(e.shape[1])
    return pd.DataFrame({"Trial": trial, "u (N)": u.ravel(), "e [m]": e.ravel()})


WRITERS = {
    "plain.npz": lambda path, log: np.savez(path, **log),
    "single.npz": lambda path, log: np.savez(path, **{k: np.float32(x) for k, x in log.items()}),
    "struct.mat": lambda path, log: scipy.io.savemat(path, {"log": log, "dt": 1e-3}),
    "columns.mat": lambda path, log: scipy.io.savemat(path, {k.upper(): log[k].T for k in log}),
    "each.mat": lambda path, log: scipy.io.savemat(
        path, {"trials": [{"u": u, "e": e} for u, e in zip(*log.values(), strict=True)]}
    ),
    "blank.csv": lambda path, log: table(log).to_csv(path, index=False),
    "units.csv": lambda path, log: path.write_text(
        table(log).to_csv(index=False).replace("\n", "\n-,,\n", 1)
    ),
    "zeros.csv": lambda path, log: table(log).fillna(0).to_csv(path, sep=";", decimal=","),
    "rounded.csv": lambda path, log: table(log).to_csv(path, float_format="%.5g"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_the_same(name, sound, tmp_path):
    sweep, log, wanted = sound
    WRITERS[name](tmp_path / name, log)
    answer = ilcsweep.replay(sweep, tmp_path / name)
    assert_allclose(answer["measured"], wanted["measured"], 1e-4)
    assert not causes(answer)


def test_a_matrix_in_a_struct_keeps_its_name(sound, tmp_path):
    sweep, log, _ = sound
    scipy.io.savemat(tmp_path / "log.mat", {"log": {"e": log["e"], "other": log["e"] * 2}})
    tracking = {"error": {"file": str(tmp_path / "log.mat"), "column": "log.e(2,:)"}}
    assert_allclose(ilcsweep.operators(sweep | {"tracking": tracking}).e0, log["e"][1])


def test_a_log_that_is_short_gets_what_can_be_said(sound, tmp_path):
    sweep, log, wanted = sound
    one = ilcsweep.replay(sweep, {name: rows[0] for name, rows in log.items()})
    assert one["measured"] == wanted["measured"][:1] and one["noise"] is None and not causes(one)
    assert not causes(ilcsweep.replay(sweep, {name: rows[:2] for name, rows in log.items()}))
    table(log)[:-60].to_csv(tmp_path / "cut.csv")
    with pytest.warns(SweepWarning, match="last trial .* is cut short"):
        assert_allclose(
            ilcsweep.replay(sweep, tmp_path / "cut.csv")["measured"], wanted["measured"][:-1]
        )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda u, e: {"u": u, "e": [e[0], e[1][:-1], *e[2:]]}, "trial 1 of e has"),
        (lambda u, e: {"u": u, "e": e[:, : u.shape[1]]}, r"trial.samples \+ trial.padding is"),
        (lambda u, e: {"u": u[:2], "e": e}, "2 trials of u"),
        (lambda u, e: {"u": u, "error": e}, "one array named e"),
        (lambda u, e: {"u": u, "e": np.where(e == e[2, 7], np.nan, e)}, "sample 7 of trial 2 of e"),
        (lambda u, e: {"u": "none", "e": e}, "not an array of numbers"),
        (lambda u, e: e, "must be a path, or a dict"),
        (lambda u, e: "nowhere.npz", "nowhere.npz"),
    ],
)
def test_a_bad_log_gets_one_message(spoil, message, sound):
    with pytest.raises(SweepError, match=message):
        ilcsweep.replay(sound[0], spoil(**sound[1]))


def test_the_command_says_and_draws_what_it_found(tmp_path):
    sweep, log, _ = logs.logged(0, "friction")
    np.savez(tmp_path / "$log$.npz", **log)
    line = ["replay", str(save(sweep, tmp_path / "s.toml")), str(tmp_path / "$log$.npz")]
    said = (
        CliRunner().invoke(cli, [*line, "-o", f"{tmp_path}/r.svg"], catch_exceptions=False).stdout
    )
    assert "No linear plant accounts" in said and "Most of the last error lies at" in said
    assert "$log$.npz: unexplained" in (tmp_path / "r.svg").read_text()
    facts = json.loads(CliRunner().invoke(cli, [*line, "--json"]).stdout)
    assert causes(facts) == ["unexplained"] and len(facts["predicted"]) == len(log["u"])
