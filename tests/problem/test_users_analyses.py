"""Functions of the user's own, as analyses of a run."""

import functools
import threading

import numpy as np
import pytest

import ilcsweep
from helpers import first_order
from ilcsweep._problem.function_key import ingredients

SWEEP = first_order([0.3, 0.9, 1.4], [-0.2, 0.4], samples=12, eigen={"radius": False})


def norms(loop):
    f = loop.F.toarray()
    return {"square": np.linalg.norm(f, 2) ** 2, "corner": loop.P.toarray()[0, 0]}


def test_numbers_and_dicts_are_stored_and_drawn(tmp_path):
    analyses = {"norms": norms, "is_large": lambda loop: loop.at["A"] > 1}
    maps = ilcsweep.run(SWEEP, tmp_path / "m.zarr", analyses=analyses)
    np.testing.assert_allclose(maps.square, maps.sigma, 2e-8)
    assert (maps.corner == maps.A).all() and (maps.is_large == (maps.A > 1)).all()
    assert ilcsweep.plot(tmp_path / "m.zarr", "corner").get_title() == "Corner"
    assert "toarray" not in (tmp_path / "m.zarr/zarr.json").read_text()


def test_a_sweep_may_have_nothing_else_and_an_axis_that_only_they_use(recwarn):
    sweep = {k: v for k, v in SWEEP.items() if k != "eigen"}
    sweep |= {"axes": {"A": [1], "B": [0.5], "w": [0, 1, 2]}, "learning": {"gain": "1 / (A - 1)"}}
    sweep["axes"]["A"] = [1, 2]
    maps = ilcsweep.run(sweep, analyses={"size": lambda loop: abs(loop.response(loop.at["w"]))})
    assert not recwarn and maps.status.values[:, 0, 0].tolist() == [1, 0]
    z = np.exp(1j * maps.w)
    np.testing.assert_allclose(maps["size"][1, 0], abs(1 - 2 * z / (z - 0.5)))
    assert ilcsweep.plot(maps).get_title().startswith("Size")


def test_a_changed_function_is_another_sweep_but_a_count_of_its_calls_is_not(tmp_path):
    calls, store = [], tmp_path / "m.zarr"

    def scaled(by):
        def function(loop):
            calls.append(1)
            return by * loop.at["A"]

        return {"x": function}

    ilcsweep.run(SWEEP, store, analyses=scaled(2))
    calls.clear()
    ilcsweep.run(SWEEP, store, analyses=scaled(2))
    assert len(calls) == 1
    with pytest.raises(ilcsweep.SweepError, match=r"different sweep: x\.function was"):
        ilcsweep.run(SWEEP, store, analyses=scaled(3))


SOURCE = """
import functools, threading
import numpy as np
WEIGHTS, LOCK = np.array([1.0, 2.0]), threading.Lock()
class Scale:
    def __init__(self, by): self.by = by
    def __call__(self, x): return self.by * x + 5
@functools.cache
def helper(x, power=2):
    return x ** power if x in {"a", "b", 1} else helper(1) + 7
scale = Scale(3)
def function(loop):
    with LOCK:
        return scale(np.sum([helper(w) - 4 for w in WEIGHTS]))
"""


def key_of(source, file="a.py"):
    names = {"__name__": "__main__"}
    exec(compile(source, file, "exec"), names)
    return ingredients(functools.partial(names["function"]))


@pytest.mark.parametrize(
    ("old", "new"),
    [("2.0]", "2.5]"), ("+ 5", "+ 6"), ("=2", "=3"), ("+ 7", "- 7"), ("(3)", "(4)"), ("- 4", "- 3"),
     ("np.sum", "np.max")],
)  # fmt: skip
def test_whatever_a_function_refers_to_counts_but_not_where_it_stands(old, new):
    assert key_of(SOURCE) == key_of("# a comment\n\n" + SOURCE, "b.py")
    assert key_of(SOURCE) != key_of(SOURCE.replace(old, new))


@pytest.mark.parametrize(
    ("analyses", "words"),
    [
        ({"x": lambda loop: loop.F.toarray()}, r"returned an array of shape \(12, 12\) at A = 0.3"),
        ({"x": lambda loop: None}, "returned None at"),
        ({"x": lambda loop: "1"}, 'returned "1" at'),
        ({"x": lambda loop: 1j}, "Return its parts in a dict"),
        ({"x": lambda loop: {}}, "must return a real number"),
        ({"x": lambda loop: {"a" if loop.at["A"] < 1 else "b": 1}}, "returned b at A = 1.4"),
        ({"x": lambda loop: {"sigma": 1}}, "takes the name of"),
        ({"x": lambda loop: {"../y": 1}}, "a name is a letter"),
        ({"A": norms}, "takes the name of"),
        ({"x": norms, "y": norms}, "takes the name of"),
        ({"x": 3}, "must be a function"),
        ([norms], "must be a dict of functions"),
    ],
)
def test_mistakes(analyses, words):
    with pytest.raises(ilcsweep.SweepError, match=words):
        ilcsweep.run(SWEEP, analyses=analyses)


def test_an_exception_stops_the_run_and_names_the_point():
    lock = threading.Lock()

    def fragile(loop):
        with lock:
            return 1 / (loop.at["A"] - 0.9)

    words = r'analyses\["x"\] raised ZeroDivisionError: .* at A = 0.9, B = '
    with pytest.raises(ilcsweep.RunError, match=words):
        ilcsweep.run(SWEEP, analyses={"x": fragile})
