import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from bayes_ij import InputError
from bayes_ij.language.syntax import parse

a, b = np.array([0.25, 0.5]), np.array([3.0, -2.0])


def value(text):
    return parse(text).evaluate(lambda reference: {"a": a, "b": b}[reference.name])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * a - b / 4 / 2", 1 + 2 * a - b / 4 / 2),
        ("-a ** 2", -(a**2)),
        ("2 ^ -a * b", 2**-a * b),
        ("2 ** 3 ** a", 2 ** (3**a)),
        ("a - b - 1", a - b - 1),
        ("-(a - b) * +1.5e-1", -(a - b) * 0.15),
        ("(a > .3) + (b > 0) + (b >= 3)", [2, 1]),
        ("a < 1 & b > 0", [1, 0]),
        ("a == 0.5 or b != b", [0, 1]),
        ("max(a, b) + min(a, 0.3)", [3.25, 0.8]),
        ("logit(a) + inv_logit(b)", special.logit(a) + special.expit(b)),
        ("log(b) > 0", [1, np.nan]),
        ("9 ** 9 ** 9 ** 9 * a", [np.inf, np.inf]),
        (" + ".join(["a"] * 400), 400 * a),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(value(text), expected)


@pytest.mark.parametrize(
    "text",
    [
        *("", "a b", "a +", "(a", "a)", "a = 1", "0 < a < 1", "log()", "log(a, b)", "a[0", "'a'"),
        *("a.real", "__import__('os')", "open(a)", "lambda: a", "[a for a in b]", "a; b"),
        "(" * 200 + "a" + ")" * 200,
        "-" * 200 + "a",
        "a + " * 1000 + "a",
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError):
        parse(text)


@given(st.text("ab01.e+-*/^<>=&|(),[]` logmx", max_size=12))
def test_any_text_is_parsed_or_refused(text):
    try:
        expression = parse(text)
    except InputError as error:
        assert str(error)
    else:
        assert np.ndim(expression.evaluate(lambda _: a)) <= 1
