"""rho by powers of F, and the verdict alone."""

import itertools

import flint
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ilcsweep
import naive
import verdicts
from helpers import first_order, span
from ilckernels.loops import Batch
from ilckernels.radius import analysis, determinant, jensen, powers, similarity
from ilckernels.radius.bounds import Bounds
from ilckernels.sigma.segments import Outline, segments_of
from ilcsweep._engine import plan
from ilcsweep._input.sweep import load
from ilcsweep._problem.operators import Operators
from test_eigen import STRUCTURES, random_loop
from test_padding import JOBS

LIFTED = first_order([0.7], span(-0.95, 0.95, 40), {0: 1, 1: "v", 2: "v", 3: "v"}, 24, eigen={})
LIFTED["axes"]["v"] = span(-0.3, 0.6, 25)
FILTERED = first_order(span(0.1, 3, 40), [0.6], {2: 1}, 24, eigen={}, filter={"cutoff": "wc"})
FILTERED["axes"]["wc"] = span(0.1, 0.9, 25)


@pytest.mark.parametrize("sweep", [LIFTED, FILTERED], ids=["lifted", "filtered"])
def test_powers_agree_with_decompositions_on_a_fine_grid(sweep, monkeypatch):
    decomposed, by_lapack = [], analysis._by_lapack

    def counted(batch, points, bounds, *more):
        decomposed.extend(points)
        by_lapack(batch, points, bounds, *more)

    monkeypatch.setattr(analysis, "_by_lapack", counted)
    fast = ilcsweep.run(sweep)
    assert len(decomposed) < 200
    monkeypatch.setattr(analysis, "_WORTH_SHRINKING", 0)
    verdict = ilcsweep.run(sweep | {"eigen": {"radius": "verdict", "tolerance": 1e-3}})
    monkeypatch.setattr(powers, "search", lambda loops, *rest: Bounds.unknown(len(loops)))
    slow = ilcsweep.run(sweep)
    assert (slow.status == 0).mean() > 0.99 and not verdict.status.any()
    assert_allclose(fast.rho.where(slow.status == 0), slow.rho.where(slow.status == 0), 2e-6)
    assert "rho" not in verdict and set(np.unique(verdict.region)) == {0, 1, 2}
    assert (verdict.region == slow.region).all()
    assert_allclose(verdict.sigma, slow.sigma, 1e-3)


def test_against_300_bits():
    flint.ctx.prec = 300
    maps = ilcsweep.run(first_order([0.7], [-0.6, 0.3], {0: 1, 1: 0.3, 3: 0.2}, 40, eigen={}))
    for b in (-0.6, 0.3):
        f = naive.matrix(0.7 * b ** np.arange(40), {0: 1, 1: 0.3, 3: 0.2}, 40)
        values = flint.acb_mat(f.tolist()).eig(algorithm="approx")
        assert_allclose(maps.rho.sel(B=b), max(float(abs(one).mid()) for one in values), 1e-6)


def test_cheap_verdicts_against_the_exact_characteristic_polynomial(monkeypatch):
    """With short binary fractions F is exact. Only the cheap proofs run, and none may be wrong."""
    monkeypatch.setattr(powers, "search", lambda loops, *rest: Bounds.unknown(len(loops)))
    monkeypatch.setattr(analysis, "DENSE_UP_TO", 0)
    monkeypatch.setattr(analysis, "_WORTH_SHRINKING", 0)
    rng, n, gains, decided = np.random.default_rng(5), 22, np.arange(1, 13) / 4, []
    for _ in range(25):
        b, (side, middle) = rng.choice([-0.5, -0.25, 0.125, 0.5]), rng.integers(1, 5, 2) / 8
        taps, q = dict(enumerate(rng.integers(0, 9, 3) / 8)), {-1: side, 0: middle, 1: 0.25}
        sweep = first_order(gains, [b], taps, n, eigen={"radius": "verdict"}, filter={"taps": q})
        maps = ilcsweep.run(sweep).squeeze()
        for k in np.flatnonzero((maps.status == 0) & (maps.region < 2)):
            f = naive.matrix(gains[k] * b ** np.arange(n), taps, n, naive.band(q, n))
            decided.append(int(maps.region[k]))
            assert decided[-1] == (naive.precise_radius(f) < 1)
    assert min(np.bincount(decided)) > 30


def test_no_route_bounds_rho_wrongly_and_each_decides_some():
    decided, wrong = verdicts.compare(12, 32)
    assert not any(wrong.values()) and min(decided.values()) > 15


def test_the_two_ends_of_a_band_are_bounded_under_different_scalings():
    maps = ilcsweep.run(first_order(span(0.02, 1.98, 50), [0.62, 0.82], samples=400, eigen={}))
    assert not maps.status.any() and set(np.unique(maps.region)) >= {1, 0}
    verdict = first_order(maps.A.values, [0.62, 0.82], samples=400, eigen={"radius": "verdict"})
    assert (ilcsweep.run(verdict).region == maps.region).all()


def test_a_verdict_needs_no_matrix():
    sweep = first_order([0.4, 1], [0.9], {0: 1, 1: -0.1}, 3000, eigen={"radius": "verdict"})
    maps = ilcsweep.run(sweep | {"filter": {"cutoff": 0.5}})
    assert list(maps.region[:, 0]) == [1, 1] and not maps.status.any()


def test_a_slow_radius_names_its_remedy(monkeypatch, capsys):
    monkeypatch.setattr(plan, "_LONG_RUN", 0)
    ilcsweep.run(FILTERED, progress=True)
    assert capsys.readouterr().err.count('eigen.radius = "verdict"') == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [({"radius": "yes"}, 'true, false or "verdict"'), ({"tolerance": 0}, "from 1e-08 to 0.5")],
)
def test_mistakes(table, message):
    with pytest.raises(ilcsweep.SweepError, match=message):
        ilcsweep.run(LIFTED | {"eigen": table})


def loops_of(sweep):
    sweep = load(sweep | {"eigen": {}})
    return [batch.loops for _, batch in Operators(sweep.loop, sweep.axes).batches]


def assert_determinants(loops, slope):
    values = np.array([2, 1.1 + 0.6j, -1.3 - 0.2j])
    for one in (loops.take(np.array([k])) for k in range(len(loops))):
        f, runs = one.dense(one.iteration)[0], segments_of(one, Outline.of(one).edges, shifted=True)
        expected = [np.linalg.slogdet(e * np.eye(len(f)) - f)[1] / np.log(2) for e in values]
        found = determinant.log_size(runs, one.channels, slope, values)
        assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_determinants_of_random_loops(structure):
    for seed, n in enumerate([5, 14, 33]):
        for loops in loops_of(random_loop(structure, seed, n)[0]):
            assert_determinants(loops, 0.1 * (seed - 1))


@pytest.mark.parametrize("name", JOBS)
def test_determinants_with_padding_skip_and_the_optimal_law(name):
    plant, controller, law, cutoff, skip, _ = JOBS[name]
    sweep = {"axes": {"K": [0, 7], "g": [0.7]}, "plant": plant, "learning": law | {"gain": "g"}}
    sweep |= {"trial": {"samples": 24, "map": "input", "skip": skip, "padding": "K"}}
    sweep |= {"controller": controller} if controller else {}
    for loops in loops_of(sweep | ({"filter": {"cutoff": cutoff}} if cutoff else {})):
        assert_determinants(loops, 0.05)


def test_jensens_formula_proves_a_band_divergent_and_nothing_that_is_not():
    """It is told the outermost eigenvalue, or a point beyond it, in a good frame or a bad one."""
    sweep = {
        "axes": {"g": np.linspace(0.5, 3, 6), "lead": [1, 2, 5], "cutoff": [0.3, 0.7]},
        "plant": {"num": [0.3, 0.2], "den": [1, -0.5]},
        "learning": {"gain": "g", "lead": "lead"},
        "filter": {"cutoff": "cutoff"},
        "trial": {"samples": 100},
    }
    divergent = 0
    for loops in loops_of(sweep):
        matrices, k = loops.dense(loops.iteration), np.arange(100)
        slopes = np.array([similarity._flattest(f) for f in matrices])
        values = np.linalg.eigvals(matrices * np.exp2(slopes[:, None, None] * (k[:, None] - k)))
        tips = values[np.arange(len(values)), np.abs(values).argmax(axis=1)]
        rho = analysis.radius(Batch(loops, np.ones((len(loops), 1)))).upper
        assert (jensen.lower_bound(loops, tips, slopes)[rho > 1.05] > 1).all()
        for size, slope in itertools.product([1.003, 1.2], [slopes, slopes - 1]):
            assert (jensen.lower_bound(loops, size * tips / np.abs(tips), slope) <= rho).all()
        divergent += (rho > 1.05).sum()
    assert divergent > 10
