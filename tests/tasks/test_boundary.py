"""Traced boundaries, against formulas and against dense matrices."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib import pyplot

import ilcsweep
import naive
from helpers import LIFTS, ROOT, first_order, save, span
from ilcsweep._cli import cli
from ilcsweep._tasks.boundary import roots

BOX = span(0, 2, 11), span(-1, 1, 11)
pytestmark = pytest.mark.filterwarnings("error::ilcsweep.SweepWarning")


def of_height(expression, **axes):
    """A sweep whose z-domain test passes exactly where the expression is at most 0."""
    return {
        "axes": {"x": span(-1, 1, 14), "y": span(-1, 1, 12)} | axes,
        "plant": {"num": [1], "den": [1], "gain": f"2 + tanh({expression})"},
    }


def curves_of(traced, *names):
    return [part[list(names)].values for _, part in traced.to_dataframe().groupby("curve")]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
def test_the_causal_loop_has_its_triangle(tolerance):
    traced = ilcsweep.boundary(first_order(*BOX, {0: 1}, zdomain={}), tolerance=tolerance)
    shortfall = 2 * (1 - abs(traced.B)) - traced.A
    assert shortfall.min() > -1e-11 and shortfall.max() <= 2 * tolerance
    assert abs(traced.share - 0.5) < 1e-3 and abs(traced.area - 2) < 4e-3
    assert traced.curve.max() == 0 and (np.diff(traced.B) > 0).all()


RADIUS = "sqrt(x**2 + y**2)"


@pytest.mark.parametrize(
    ("expression", "area", "closed", "unclosed"),
    [
        (f"{RADIUS} - 0.6", 0.36 * np.pi, 1, 0),
        (f"0.6 - {RADIUS}", 4 - 0.36 * np.pi, 1, 0),
        (f"abs({RADIUS} - 0.6) - 0.25", 0.6 * np.pi, 2, 0),
        ("max(abs(x - 0.03), abs(y)) - 0.51", 1.02**2, 1, 0),
        ("4 * abs(y - 0.1) + x - 0.8", 0.81, 0, 1),
        ("sqrt((x - 1)**2 + y**2) - 0.7", 0.245 * np.pi, 0, 1),
        ("y - 0.5 * sin(7 * x)", 2, 0, 1),
        ("x * y + 0.001", 2 - 0.002 * (1 + np.log(1000)), 0, 2),
        ("x * y - 0.001", 2 + 0.002 * (1 + np.log(1000)), 0, 2),
        (f"{RADIUS} - 3", 4, 0, 0),
        (f"{RADIUS} + 1", 0, 0, 0),
    ],
)
def test_islands_holes_corners_saddles_and_curves_that_leave(expression, area, closed, unclosed):
    traced = ilcsweep.boundary(of_height(expression))
    assert abs(traced.share - area / 4) < 1e-3
    curves = curves_of(traced, "x", "y")
    is_closed = [(curve[0] == curve[-1]).all() for curve in curves]
    assert (sum(is_closed), len(curves) - sum(is_closed)) == (closed, unclosed)
    for curve in curves:
        names = {**vars(np), "max": np.maximum, "x": curve[:, 0], "y": curve[:, 1]}
        assert abs(eval(expression, names)).max() < 1e-5
        assert np.linalg.norm(np.diff(curve, axis=0), axis=1).max() < 0.25


def test_random_ellipses_have_their_areas():
    rng = np.random.default_rng(0)
    for x, y, a, b, turn in rng.uniform(
        [-0.2, -0.2, 0.2, 0.2, 0], [0.2, 0.2, 0.75, 0.75, 3], (8, 5)
    ):
        u = f"((x - {x}) * cos({turn}) + (y - {y}) * sin({turn})) / {a}"
        v = f"((y - {y}) * cos({turn}) - (x - {x}) * sin({turn})) / {b}"
        traced = ilcsweep.boundary(of_height(f"({u})**2 + ({v})**2 - 1"))
        assert abs(traced.share - np.pi * a * b / 4) < 1e-3


def test_no_answer_and_unstable_feedback_do_not_pass():
    traced = ilcsweep.boundary(of_height("y - 2 - sqrt(0.3 - x)"))
    assert abs(traced.x - 0.3).max() < 2e-6 and abs(traced.share - 0.65) < 1e-5
    sweep = {
        "axes": {"k": span(0.1, 2, 5)},
        "plant": {"num": [1], "den": [1, -0.5]},
        "controller": {"num": ["k"], "den": [1]},
        "learning": {"law": "inverse", "gain": 0.5},
        "trial": {"samples": 10},
    }
    np.testing.assert_allclose(ilcsweep.boundary(sweep).k, [0.1, 1.5], 0, 2e-6)


def test_one_axis_the_worst_case_and_axes_that_are_held():
    sweep = of_height(
        "abs(abs(x) - 0.5) - 0.3 + abs(m - y)", m={"values": [0, 0.1], "uncertain": True}
    )
    traced = ilcsweep.boundary(sweep, at={"y": 0.03})
    np.testing.assert_allclose(traced.x, [-0.73, -0.27, 0.27, 0.73], 0, 2e-6)
    assert traced.curve.values.tolist() == [0, 0, 1, 1] and abs(traced.share - 0.46) < 1e-5
    assert traced.y == 0.03 and len(ilcsweep.plot(traced).lines) == 1
    pyplot.close("all")
    free = ilcsweep.boundary(sweep, at={"y": 0}, worst_over=["none"])
    assert abs(free.share - 0.5) < 1e-3 and "m" in free


def test_a_geometric_axis_and_one_that_is_named_curve():
    sweep = of_height("log(curve) / 10 - x", curve=span(1e-3, 1e3, 7) | {"scale": "log"})
    del sweep["axes"]["y"]
    traced = ilcsweep.boundary(sweep)
    assert abs(np.log(traced.curve) / 10 - traced.x).max() < 2e-6 and abs(traced.share - 0.5) < 1e-5
    assert traced.curve_.max() == 0


def test_whole_numbers_are_not_refined():
    sweep = first_order(span(0.05, 2, 8), [0.3], samples="N")
    sweep["axes"]["N"] = [2, 5, 20]
    traced = ilcsweep.boundary(sweep)
    limits = [ilcsweep.boundary(sweep, at={"N": n}) for n in (2, 5, 20)]
    assert traced.N.values.tolist() == [2, 5, 20]
    np.testing.assert_allclose(traced.A, [x.A[1] for x in limits], 0, 4e-6)
    assert traced.share == pytest.approx(np.mean([x.share for x in limits]), abs=1e-5)


def is_between_verdicts(ratio_at, point, step):
    around = point + step * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    ratios = np.array([ratio_at(*place) for place in around])
    return ratios[0] <= 1 + 1e-9 and ratios.max() > 1


@pytest.mark.parametrize(("test", "ratio"), [("sigma", naive.sigma), ("rho", naive.precise_radius)])
def test_the_papers_loop_against_dense_matrices(test, ratio):
    (curve,) = curves_of(ilcsweep.boundary(first_order(*BOX, samples=12), test), "A", "B")

    def ratio_at(a, b):
        return ratio(naive.matrix(a * b ** np.arange(12), LIFTS, 12))

    assert all(is_between_verdicts(ratio_at, point, 2e-6) for point in curve[1:-1:2])


@pytest.mark.slow
@pytest.mark.parametrize("test", ["sigma", "rho"])
def test_a_stiff_machine_against_dense_matrices(test):
    sweep = tomllib.loads((ROOT / "sweep/ilcsweep/stage.toml").read_text())
    sweep["axes"] |= {"g": span(0.3, 2.5, 4), "fc": span(30, 120, 3)}
    sweep = ilcsweep.load(sweep | {"trial": {"samples": 40, "map": "input", "padding": 20}})
    points = np.concatenate(curves_of(ilcsweep.boundary(sweep, test), "g", "fc"))

    def ratio_at(g, fc):
        maps = (
            ilcsweep.operators(sweep, {"g": g, "fc": fc, "m": m}).F.toarray() for m in (1, 2, 3)
        )
        return max(
            naive.sigma(f) if test == "sigma" else abs(np.linalg.eigvals(f)).max() for f in maps
        )

    chosen = points[:: len(points) // 3]
    assert all(is_between_verdicts(ratio_at, point, [2.2e-6, 9e-5]) for point in chosen)


@pytest.mark.parametrize(
    "height",
    [
        np.tanh,
        np.cbrt,
        lambda x: x**9,
        lambda x: np.maximum(x, -1e-12),
        lambda x: np.where(x > 0, np.inf, -1),
    ],
)
@pytest.mark.parametrize("at_once", [1, 10**4, 10**5])
def test_roots_of_flat_steep_and_broken_heights(height, at_once):
    ends, calls = np.random.default_rng(0).uniform(1e-7, 1, (2, 2000, 1)) * [[[-1]], [[1]]], []
    brackets = roots.Brackets(*ends, *height(ends[..., 0]))
    found = roots.crossings(lambda x: calls.append(1) or height(x[:, 0]), brackets, 1e-6, at_once)
    assert (
        found.min() >= -1e-6 and found.max() <= 0 and len(calls) < (9 if height is np.tanh else 45)
    )


def test_the_command_writes_data_and_pictures(tmp_path):
    path = save(first_order(*BOX, samples=12), tmp_path / "s.toml")
    for suffix in ("csv", "nc", "svg"):
        line = ["boundary", str(path), "--test", "zdomain", "--test", "sigma", "-o"]
        said = CliRunner().invoke(cli, [*line, f"{tmp_path}/b.{suffix}"], catch_exceptions=False)
    assert "sigma <= 1 holds in 3" in said.stdout and "smaller than a cell" in said.stdout
    table, saved = pd.read_csv(tmp_path / "b.csv"), xr.load_dataset(tmp_path / "b.nc")
    assert list(table) == ["A", "B", "curve", "test"] and saved.share_zdomain < saved.share_sigma
    np.testing.assert_allclose(table["A"], saved.A, 1e-14)
    assert len(ilcsweep.plot(saved).lines) == 2 and "<image" not in (tmp_path / "b.svg").read_text()
    pyplot.close("all")


def test_a_coarse_map_has_traced_curves_unless_its_values_were_changed():
    def departure(maps):
        drawn = [x for x in ilcsweep.plot(maps).collections if "z-domain" in x.get_label()]
        a, b = np.concatenate(drawn[0].get_segments()).T
        pyplot.close("all")
        return abs(2 * (1 - abs(b)) - a).max()

    maps = ilcsweep.run(first_order(span(0.1, 2.1, 6), span(-0.9, 0.9, 6), {0: 1}, zdomain={}))
    assert departure(maps) < 2e-4
    assert departure(maps.assign(z_peak=maps.z_peak.copy(data=maps.z_peak.values * 0.5))) > 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "x, y, m are free. Fix the others, as with --at m=2"),
        ({"at": {"x": 0, "y": 0, "m": 1}}, "no axis is left"),
        ({"at": {"m": 1}, "test": "eigen"}, 'must be "zdomain", "sigma" or "rho"'),
        ({"at": {"m": 1}, "test": "rho"}, "trial.samples is missing"),
        ({"at": {"m": 1}, "tolerance": 0}, "--tolerance is 0"),
        ({"worst_over": ["n"]}, '"n" is not a free axis'),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(ilcsweep.SweepError, match=words):
        ilcsweep.boundary(of_height("x + y + m", m=[1, 2]), **options)
