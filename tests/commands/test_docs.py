"""Runs the examples in the README and in docs/: `sh` and `python` blocks, and `toml` blocks whose
first line names a file. `text` blocks need a cluster or a GPU, or are run by other tests."""

import re
import shlex
import shutil
import tomllib
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

import ilcsweep
from helpers import ROOT
from ilcsweep._cli import cli

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"```(sh|python|toml)\n(.*?)```", re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    study = tmp_path / "examples/study.toml"
    study.write_text(
        study.read_text().replace("num = 201", "num = 9").replace("num = 16", "num = 4")
    )
    monkeypatch.chdir(tmp_path)
    for kind, text in BLOCK.findall(page.read_text()):
        if kind == "toml":
            (tmp_path / text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif kind == "python":
            exec(text, {"__name__": "__main__"})
        for line in text.splitlines() if kind == "sh" else ():
            program, *args = shlex.split(line, comments=True)
            if program == "make":
                assert f"\n{args[0]}:" in (ROOT / "Makefile").read_text()
                continue
            if program == "pip":
                assert args == ["install", "."]
                continue
            assert program == "ilcsweep"
            cli.main(args, standalone_mode=False)
            assert "-o" not in args or (tmp_path / args[args.index("-o") + 1]).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text())
    for target in re.findall(r"\]\((?!http)(.*?)\)", prose):
        name, _, anchor = target.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text())
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], target


def test_every_example_and_every_page_is_reachable():
    text = "".join(page.read_text() for page in PAGES)
    assert all(f"examples/{path.name}" in text for path in ROOT.glob("examples/*"))
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])


@pytest.mark.parametrize("name", ["servo", "cavity", "measured"])
@pytest.mark.slow
def test_each_example_finds_a_setting_that_contracts(name):
    maps = ilcsweep.run(ROOT / f"examples/{name}.toml")
    assert (maps.sigma > 1.01).any()
    assert ilcsweep.tune(maps, worst_over=["wr"] * (name == "servo"))["contraction"] < 0.6
    assert (maps.log_max.where(maps.sigma <= 1, 0) == 0).all()


def test_the_wheel_has_every_file_that_the_code_reads(tmp_path):
    wheel = next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"]))
    patterns = "sweep/**/*.toml", "kernels/**/*.cu", "kernels/**/*.ll"
    wanted = [path for pattern in patterns for path in ROOT.glob(pattern)]
    assert len(wanted) >= 7
    assert {"/".join(path.relative_to(ROOT).parts[1:]) for path in wanted} <= set(
        zipfile.ZipFile(wheel).namelist()
    )


def test_the_gantry_is_safe_axis_by_axis_and_not_when_coupled():
    sweep = tomllib.loads((ROOT / "examples/gantry.toml").read_text())
    sweep["axes"] = {"r": [1e-10, 1e-8, 1e-6], "k": [0, 3000]}
    assert (ilcsweep.run(sweep).sigma <= 1).values.tolist() == [[True, False]] * 3
