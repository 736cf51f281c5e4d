import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ilcsweep import SweepError
from ilcsweep._problem.expressions.parser import Scope, parse

VALUES = {"x": np.float64(0.7), "y_2": np.float64(1.3)}
NAMES = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "abs", "pi")}
seeded = settings(derandomize=True, deadline=None, max_examples=300, database=None)

texts = st.recursive(
    st.sampled_from(["x", "y_2", "pi", "x*2", "x*.5", "y_2*1e-1", "x*2j"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " / ", "**"]), inner).map("".join)
        | inner.map("({})".format)
        | inner.map("-{}".format)
        | st.tuples(st.sampled_from(list(NAMES)[:-1]), inner).map("{0[0]}({0[1]})".format)
    ),
    max_leaves=8,
)


@seeded
@given(texts)
def test_arithmetic_agrees_with_python(text):
    text += "+x"
    try:
        with np.errstate(all="raise"):
            expected = eval(text, {**NAMES, **VALUES, "pi": np.float64(np.pi)})
    except ArithmeticError:
        return
    np.testing.assert_allclose(parse(text, Scope.of(VALUES))(VALUES), expected, 1e-9, 1e-12)


@seeded
@given(st.text("x1.e+-*/() jp_[]'\\\n\x00é²", max_size=12) | st.text(max_size=8))
@pytest.mark.slow
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(SweepError):
        assert parse(text, Scope.of(VALUES))(VALUES).dtype in (float, complex)


def test_any_word_can_name_an_axis():
    assert parse("lambda * μ", Scope.of(["lambda", "μ"]))({"lambda": 2.0, "μ": 3.0}) == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9**9", "power over the limit"),
        ("(" * 200 + "1" + ")" * 200, "nested over the limit"),
        ("-" * 900 + "1", "nested over the limit"),
        ("1+" * 600 + "1", "over the limit of 1,000"),
        ("1/0", "not a finite number"),
        ("x^2", r"as \*\*"),
        ("2x", "write 2\\*x"),
        ("0,5", "decimal with a point"),
        ("__import__('os')", "not one of the functions"),
        ("x.real", "cannot be read"),
        ("X", 'Did you mean "x"'),
        ("(x", "ends too soon"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(SweepError, match=message):
        parse(text, Scope.of(VALUES))
