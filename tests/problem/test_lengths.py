"""The trial's length and the number of trials as axes, and the worst growth of any seed."""

import numpy as np
import pytest

import ilcsweep
import naive
from helpers import LIFTS, first_order, span
from ilcsweep._problem.analyses import ANALYSES


def over(samples, trials):
    return first_order(
        [0.4, 1.1],
        [0.2],
        samples=samples,
        zdomain={},
        eigen={},
        simulate={"iterations": trials, "seeds": ["last", "N - 4"], "history": True},
        tracking={"reference": "smooth(2 * t)", "iterations": trials, "history": True},
    )


def with_axes(sweep, **axes):
    return sweep | {"axes": sweep["axes"] | axes}


def test_each_length_and_count_gives_what_a_sweep_of_its_own_gives():
    maps = ilcsweep.run(with_axes(over("N", "2 * k"), N=[9, 30], k=[1, 3]))
    for samples, k in np.broadcast([[9], [30]], [1, 3]):
        alone, part = ilcsweep.run(over(samples, 2 * k)), maps.sel(N=samples, k=k)
        assert part.log_history[..., 2 * k + 1 :].isnull().all()
        part = part.isel(trial=slice(2 * k + 1), tracked_trial=slice(2 * k + 1))
        for name in alone:
            np.testing.assert_allclose(part[name], alone[name], 1e-7, err_msg=name)
    f = naive.matrix(1.1 * 0.2 ** np.arange(30), LIFTS, 30)
    history = maps.log_history.sel(A=1.1, B=0.2, N=30, k=3, seed="N - 4")
    np.testing.assert_allclose(history, naive.history(f, np.eye(30)[26], 6), 0, 1e-9)


def test_what_does_not_depend_on_such_an_axis_is_computed_once(monkeypatch):
    points = dict.fromkeys(ANALYSES, 0)
    for name, kind in ANALYSES.items():

        def counting(self, operators, outcome, name=name, compute=kind.compute):
            points[name] += operators.gains.size
            compute(self, operators, outcome)

        monkeypatch.setattr(kind, "compute", counting)
    sweep = with_axes(over("N", "k"), B=span(-0.5, 0.5, 200), N=[9, 20, 30], k=[1, 3])
    ilcsweep.run(sweep, workers=1)
    assert points == {"zdomain": 400, "eigen": 1200, "simulate": 2400, "tracking": 2400}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"trial": {"samples": "N / 2"}}, "trial.samples is 4.5 at N = 9, but must be a whole"),
        ({"trial": {"samples": "N", "skip": 9}}, "must be below trial.samples, 9"),
        ({"simulate": {"seeds": ["N - 10"]}}, "It is -1 at N = 9"),
        ({"simulate": {"seeds": ["lats"]}}, 'is "lats", but must be "ones"'),
        ({"simulate": {"seeds": [[1.0] * 30]}}, "trial.samples runs from 9 to 30"),
        ({"simulate": {"iterations": "N - 9"}}, "simulate.iterations is 0 at N = 9"),
        ({"tracking": {"reference": [1.0] * 30}}, "trial.samples runs from 9 to 30"),
        ({"tracking": {"reference": "t", "window": [0, 20]}}, "from 0 to 8"),
    ],
)
def test_mistakes(tables, words):
    with pytest.raises(ilcsweep.SweepError, match=words):
        ilcsweep.run(with_axes(over("N", 2), N=[9, 30]) | tables)


def worst_growth(f, trials):
    power, logs = np.eye(len(f)), [0.0]
    for _ in range(trials):
        power = f @ power
        size = np.linalg.norm(power, 2)
        logs.append(logs[-1] + 2 * np.log10(size) if size else -np.inf)
        power /= size or 1
    return max(logs)


def test_the_worst_growth_is_that_of_dense_powers(backend):
    a, b = np.linspace(0.1, 1.9, 10), np.linspace(-0.9, 0.9, 10)
    sweep = first_order(a, b, samples=24, simulate={"iterations": 70, "worst": True})
    maps = ilcsweep.run(sweep, backend=backend)
    loops = [naive.matrix(x * y ** np.arange(24), LIFTS, 24) for x in a for y in b]
    shortfall = [worst_growth(f, 70) for f in loops] - maps.log_worst.values.ravel()
    assert shortfall.min() > -1e-4 and shortfall.max() < 0.01 and not maps.status.any()
    assert (maps.log_worst >= maps.log_max - 0.01).all() and 0 < (maps.log_worst == 0).sum() < 50


@pytest.mark.parametrize("complex_part", ["", " + 0.3j"])
def test_the_worst_growth_of_filtered_and_padded_loops(complex_part):
    sweep = {
        "axes": {"g": span(0.5, 3, 12), "c": [0.3, 0.8]},
        "plant": {"num": [0, 0.5, 0.4], "den": [1, "-0.7" + complex_part, 0.4]},
        "learning": {"gain": "g", "lead": 1},
        "filter": {"cutoff": "c"},
        "trial": {"samples": 16, "map": "input", "padding": 2, "skip": 1},
        "simulate": {"iterations": 45, "worst": True},
    }
    maps = ilcsweep.run(sweep, analyses={"dense": lambda loop: worst_growth(loop.F.toarray(), 45)})
    assert abs(maps.dense - maps.log_worst).max() < 0.01 < maps.dense.max()
