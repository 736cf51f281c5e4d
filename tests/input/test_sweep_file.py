import codecs
import resource

import numpy as np
import pytest

import ilcsweep
from helpers import ROOT, cli, first_order, save, span
from ilcsweep._input.sweep import load
from ilcsweep._store.fingerprint import fingerprint

TEXT = (ROOT / "examples/noncausal.toml").read_text()
MISTAKES = [
    ('"-B"', '"-b"', 'plant.den[1] uses "b", which is not an axis (A, B, v). Did you mean "B"?'),
    ("samples =", "sample =", 'trial.sample is not a known key. Did you mean "samples"?'),
    ("[eigen]", "[eigens]", '"eigens" is not a known table. Did you mean "eigen"?'),
    ("samples = 100", "samples = 1.5", "trial.samples is 1.5, but must be a whole number."),
    ("samples = 100", "samples = true", "trial.samples is true, but must be a whole number."),
    ("samples = 100", "samples = 1e12", "over the limit of 10,000,000"),
    ("samples = 100", "samples = 90", "simulate.seeds[1] is 96, but must be"),
    ("samples = 100", "", "trial.samples is missing"),
    (
        "[eigen]",
        '[eigen]\nmethod = "fast"',
        'eigen.method is "fast", but must be "auto" or "dense"',
    ),
    ("[eigen]", '[eigen]\nradius = "no"', 'eigen.radius is "no", but must be true, false or'),
    ('["1/3"]', "[nan]", "axes.v[0] is nan, which is not a finite number"),
    ('["1/3"]', "[1, inf]", "axes.v[1] is inf"),
    ('["1/3"]', "[]", "axes.v is empty"),
    ('["1/3"]', "0.3", "axes.v is 0.3, but must be a list"),
    ('["1/3"]', "{ start = 0, stop = 1, num = 1e9 }", "axes.v.num is 1000000000.0, over the limit"),
    ('["1/3"]', "{ start = 0, stop = 1 }", "axes.v.num is missing"),
    ('["1/3"]', '{ start = 0, stop = 1, num = 3, scale = "log" }', "cannot reach or cross 0"),
    ("num = 256", "num = 9000000", "the number of points on the axes is 81,000,000,000,000"),
    ("v = [", "sigma = [1]\nv = [", "axes.sigma takes the name of"),
    ("v = [", '"a/b" = [1]\nv = [', 'axes has "a/b"'),
    ("num = [1, 0]", "num = [1, 0, 0]", "plant is improper"),
    ("num = [1, 0]", "num = [1e-300, 0, 0]", "plant is improper"),
    ("num = [1, 0]", "", "plant has den but no num"),
    ("num = [1, 0]", "num = [1]\npoles = [0.5]", "plant has poles, which does not go with"),
    ("num = [1, 0]", "num = [1]\ndt = 0.1", "does not say whether the model is in s or in z"),
    ("num = [1, 0]", "num = [1]\nshift = -1", "plant.shift is -1, but must be a whole number"),
    ('[1, "-B"]', "[0, 0]", "plant.den is all zeros"),
    ("{ 0 = 1,", "{ x = 1,", "learning.taps.x is not a power of z"),
    ("{ 0 = 1,", "{ 99999999 = 1,", "power of z over the limit"),
    ("{ 0 = 1,", '{ "+1" = 1,', "gives one power of z twice"),
    ("[learning]", '[learning]\nlead = "v"', "learning.lead is 0.333333333333 at v = 0.333333"),
    ("[trial]", "[filter]\ncutoff = 50\n[trial]", "filter.cutoff is 50, but must be a fraction"),
    ("[trial]", "[filter]\n[trial]", "filter must have either taps or cutoff"),
    ('gain = "A"', "gain = A", 'The line is "gain = A"'),
    ("[eigen]", "x = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
    ("[eigen]", "a." * 50_000 + "a = 1", "nested over the limit"),
    ("[eigen]", "#" * 2_000_000, "over the limit of 1,000,000"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_a_mistake_is_named_and_nothing_is_written(old, new, message, tmp_path):
    assert old in TEXT
    (tmp_path / "sweep.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(ilcsweep.SweepError) as caught:
        ilcsweep.run(tmp_path / "sweep.toml", tmp_path / "out.zarr")
    assert message in str(caught.value)
    assert "sweep.toml" in str(caught.value)
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize(
    "change", [('"-B"', '"9**9**9**9"'), ("samples = 100", "samples = 1000000")]
)
def test_the_command_exits_2_with_one_message_under_a_memory_cap(change, tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))

    (tmp_path / "s.toml").write_text(TEXT.replace(*change))
    done = cli(
        "run", tmp_path / "s.toml", "-o", tmp_path / "o", "--backend", "cpu", code=2, preexec_fn=cap
    )
    assert done.stderr.count("\n") == 1
    assert "limit" in done.stderr
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_however_the_file_was_saved(encoding, tmp_path):
    (tmp_path / "s.toml").write_bytes(f"# Größe\n{TEXT}".replace("\n", "\r\n").encode(encoding))
    assert fingerprint(load(tmp_path / "s.toml")) == fingerprint(
        load(ROOT / "examples/noncausal.toml")
    )


def test_a_file_that_is_not_text(tmp_path):
    (tmp_path / "s.toml").write_bytes(codecs.BOM_UTF8 + bytes(range(256)))
    with pytest.raises(ilcsweep.SweepError, match="not a text file"):
        load(tmp_path / "s.toml")


def test_axes_keep_their_order_and_their_spacing(tmp_path):
    sweep = first_order(
        {"start": 0.01, "stop": 1, "num": 3, "scale": "log"}, span(0, "1/2", 2), {0: 1}
    )
    sweep |= {"axes": dict(reversed(sweep["axes"].items())), "zdomain": {}}
    maps = ilcsweep.run(save(sweep, tmp_path / "s.toml"))
    assert maps.z_peak.dims == ("B", "A", "p")
    np.testing.assert_allclose(maps.A, [0.01, 0.1, 1])
    at_ends = np.maximum(abs(1 - maps.A / (1 - maps.B)), abs(1 - maps.A / (1 + maps.B)))
    np.testing.assert_allclose(maps.z_peak[..., 0], at_ends.T, 1e-12, 1e-14)


def test_the_stored_text_of_a_dict_is_the_same_sweep(tmp_path):
    sweep = first_order(
        span(0, 1, 2), np.array([0.1, 0.2]), {-1: 0.5j, 0: "μ"}, zdomain={"exact": False}
    )
    sweep["axes"]["μ"] = range(1, 3)
    (tmp_path / "s.toml").write_text(ilcsweep.run(sweep).attrs["sweep"])
    assert fingerprint(load(tmp_path / "s.toml")) == fingerprint(load(sweep))


def test_an_unused_axis_is_pointed_out():
    sweep = first_order([1], [0.5], zdomain={})
    sweep["axes"]["w"] = [1, 2]
    with pytest.warns(ilcsweep.SweepWarning, match=r"axes\.w is not used"):
        ilcsweep.run(sweep)


def test_init_never_replaces_a_file(tmp_path):
    cli("init", cwd=tmp_path)
    assert load(tmp_path / "sweep.toml").points == 64 * 64
    (tmp_path / "sweep.toml").write_text("mine")
    assert "was not written" in cli("init", cwd=tmp_path, code=2).stderr
    assert (tmp_path / "sweep.toml").read_text() == "mine"
