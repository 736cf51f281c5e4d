"""Tracing and both code writers by themselves, on programs that know no control theory."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ilckernels import cache
from ilckernels.backends import Backend, operations
from ilckernels.tracing import dump
from ilckernels.tracing.arguments import Call, Count, PointData
from ilckernels.tracing.values import abs2, conj, larger, sqrt, where

POINTS = 13  # which fills no whole number of registers
X, Y = np.random.default_rng(0).uniform(-3, 3, (2, POINTS))


def arithmetic(code, out, pair):
    x, y = pair.read(2)
    mantissa, exponent = abs(x).frexp()
    out.write([
        x + y, 2 - x, x * y, 1 / y, -x, sqrt(abs(x)), x.call("floor"), y.call("floor").call("exp2"),
        mantissa, exponent, larger(x, y), where((x < y) & ~(x >= 0.0) | (y > 2.0), x, np.inf),
    ])  # fmt: skip


def test_every_operation_on_reals(backend):
    found = Backend(backend).run(arithmetic, POINTS, 12, PointData(np.c_[X, Y]))
    half, exponent = np.frexp(abs(X))
    expected = [
        X + Y, 2 - X, X * Y, 1 / Y, -X, np.sqrt(abs(X)), np.floor(X), np.exp2(np.floor(Y)),
        2 * half, exponent - 1, np.maximum(X, Y), np.where((X < Y) & (X < 0) | (Y > 2), X, np.inf),
    ]  # fmt: skip
    assert_array_equal(found, expected)


def whole_numbers(code, out, a, b):
    results = a + b, 3 - a, a * b, a % b, 1 << b, a.at_least(b), a.at_most(b)
    out.write(list(map(code.real, results)))


def test_counts_change_without_a_new_program(backend):
    for a, b in ((17, 5), (2, 9)):
        found = Backend(backend).run(whole_numbers, 1, 7, Count(a), Count(b))
        assert found[:, 0].tolist() == [a + b, 3 - a, a * b, a % b, 1 << b, max(a, b), min(a, b)]
    calls = (Call.of(whole_numbers, (Count(k), Count(1))) for k in range(3))
    assert len({call.program for call in calls}) == 1


def halvings(code, out, start, most):
    """Points in one register leave the loop at different times."""
    v = code.variables(x=start[0], steps=0.0)
    for _ in code.range(most):
        going = v.x > 1.0
        code.leave_unless(going)
        with code.when(going):
            v.x, v.steps = where(going, 0.5 * v.x, v.x), where(going, v.steps + 1.0, v.steps)
    out[0] = v.steps


@pytest.mark.parametrize("wide", [False, True])
def test_loops_and_branches(wide, backend):
    starts = 2.0 ** np.arange(POINTS)
    found = Backend(backend).run(halvings, POINTS, 1, PointData(starts), Count(9), wide=wide)
    assert_array_equal(found[0], np.minimum(np.arange(POINTS), 9))


def reversed_product(code, out, own, shared, count):
    kept, v = code.scratch(count, is_complex=True), code.variables(total=0.0)
    for k in code.range(count):
        kept[count - 1 - k] = conj(own[k])
    for k in code.range(0, count, 2):
        v.total += abs2(kept[k] * shared[k] + 1)
    out[0] = v.total


@pytest.mark.parametrize("count", [5, 3000])
def test_complex_tables_by_index_and_shared(count, backend):
    rng, index = np.random.default_rng(count), np.arange(POINTS) % 3
    own, shared = rng.normal(size=(3, count, 2)).view(complex)[..., 0], rng.normal(size=(1, count))
    arguments = PointData(own, index), PointData(shared), Count(count)
    found = Backend(backend).run(reversed_product, POINTS, 1, *arguments)
    expected = (abs(own[:, ::-1].conj() * shared + 1)[:, ::2] ** 2).sum(axis=1)
    assert_allclose(found[0], expected[index], 1e-13)


def axpy(code, out, x, count):
    for k in code.range(count):
        out[k] = 1 * x[k] * 2.0 + 0


def test_a_trace_has_no_trivial_arithmetic_and_its_work_is_counted():
    arguments = PointData(X[None]), Count(POINTS)
    listing = dump.listing(Call.of(axpy, arguments).program)
    assert [line.split()[2] for line in listing.splitlines()] == [
        "count", "table", "output", "loop", "load", "*", "store", "end",
    ]  # fmt: skip
    assert operations(axpy, *arguments) == POINTS


def test_python_cannot_branch_on_a_traced_value():
    with pytest.raises(TypeError, match="where"):
        operations(lambda code, out: code.real(1) > 0.0 and None)


DOUBLE = """
import numpy as np
from ilckernels import clock
from ilckernels.backends import Backend
from ilckernels.tracing.arguments import PointData
def double(code, out, x):
    out[0] = x[0] * {}
with clock.telling(lambda line: print("compiled")):
    print(Backend().run(double, 1, 1, PointData(np.array([21.0])))[0, 0])
"""


@pytest.mark.slow
def test_the_cache_is_by_content_and_mends_itself(tmp_path):
    def run(factor, **environment):
        environment |= os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", DOUBLE.format(factor)]
        return subprocess.check_output(command, env=environment, text=True).split()

    assert run(2) == ["compiled", "42.0"]
    assert run(2) == ["42.0"]
    (path,) = tmp_path.rglob("*.kernel")
    os.truncate(path, path.stat().st_size // 2)
    assert run(2) == run(2, NUMBA_OPT="1") == ["compiled", "42.0"]
    assert run(3, ILCSWEEP_DUMP=str(tmp_path / "dump")) == ["compiled", "63.0"]
    assert {path.suffix for path in (tmp_path / "dump").iterdir()} == {".trace", ".ll", ".s"}


def test_the_cache_drops_what_was_used_longest_ago(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    made = []
    for recipe in "abacab":
        cache.kept(recipe, lambda is_kept, recipe=recipe: made.append(recipe) or bytes(1000))
        for path in cache.folder().iterdir():  # time passes
            os.utime(path, (0, path.stat().st_mtime - 10))
    assert made == ["a", "b", "c", "b"]
