import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from bayes_ij import InputError
from bayes_ij.language.compiler import values_of
from bayes_ij.language.functions import FUNCTIONS
from bayes_ij.language.names import Name
from bayes_ij.language.syntax import parse, parse_equation

a, b = np.array([0.25, 0.5]), np.array([3.0, -2.0])


def value(text):
    def look_up(name):
        if name not in ("a", "b"):
            raise InputError(name)
        return {"a": a, "b": b}[name]

    return values_of(parse(text), look_up)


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
        ("a .* b ./ 2 + 2.*a + b .^ 2", a * b / 2 + 2 * a + b**2),
        ("(b + 4) %/% 2 + 10 * (-7 %/% 2) + 100 * (-7 % 2)", [-127, -129]),
        ("a < 1 && b > 0 || a == 0.5", [1, 1]),
        ("`-`(a, b) * `+`(a, b, 1)", (a - b) * (a + b + 1)),
        (" * ".join(["a"] * 100), a**100),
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
        "negative(a, b)",
        "(" * 200 + "a" + ")" * 200,
        "-" * 200 + "a",
        "a + " * 1000 + "a",
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError):
        value(text)


@pytest.mark.parametrize(
    "text", ["`-`(a)", "`<`(a)", "`@`(a)", "`@`(a, b, a)", "`^`(a, b, a)", "`==`('x')", "`==`(a)"]
)
def test_an_operator_in_backticks_takes_two_arguments(text):
    for read in (parse, parse_equation):
        with pytest.raises(InputError, match="takes 2 arguments"):
            read(text, [])


@given(st.text("ab01.e+-*/^<>=&|(),[]` logmx", max_size=12))
def test_any_text_is_parsed_or_refused(text):
    try:
        found = values_of(parse(text), lambda _: a)
    except InputError as error:
        assert str(error)
    else:
        assert found.dtype == np.float64


ONE_ARGUMENT = {
    **{name: getattr(np, name) for name in ("abs", "cos", "exp", "expm1", "log", "log10")},
    **{name: getattr(np, name) for name in ("log1p", "log2")},
    **{name: getattr(np, name) for name in ("sin", "sqrt", "square", "tan", "tanh")},
    "expit": stats.logistic.cdf,
    "inv_logit": stats.logistic.cdf,
    "logit": stats.logistic.ppf,
    "inv_cloglog": stats.gumbel_l.cdf,
    "Phi": stats.norm.cdf,
    "lgamma": lambda x: np.log(special.gamma(x)),
    "log1m": lambda x: np.log(1 - x),
    "log1p_exp": lambda x: np.log(1 + np.exp(x)),
}
OTHERS = {
    "log1m_exp(-a)": np.log(1 - np.exp(-a)),
    "log_sum_exp(a, b)": np.log(np.exp(a) + np.exp(b)),
    "log_diff_exp(a + 4, b)": np.log(np.exp(a + 4) - np.exp(b)),
    "log_mix(a, b, 1)": np.log(a * np.exp(b) + (1 - a) * np.e),
    "if_else(b > 0, a, b)": [a[0], b[1]],
    "max(a, b)": [3, 0.5],
    "min(a, b)": [0.25, -2],
    "pow(a, b)": a**b,
    "dot_product(a, b)": a @ b,
    "diag_pre_multiply(a, [b, a])": np.diag(a) @ np.column_stack([b, a]),
    "quad_form_diag([b, a], a)": np.diag(a) @ np.column_stack([b, a]) @ np.diag(a),
}


def test_every_function():
    cases = {f"{name}(a)": exact(a) for name, exact in ONE_ARGUMENT.items()} | OTHERS
    assert {text.partition("(")[0] for text in cases} == set(FUNCTIONS)
    for text, expected in cases.items():
        np.testing.assert_allclose(value(text), expected, err_msg=text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("r[region[state[county]]]", Name("r", "region[state[county]]")),
        ("B[g][0]", Name("B", "g, 0")),
        ("r [k]", Name("r", "k")),
        ("x.1", Name("x.1")),
    ],
)
def test_indexes_as_stan_writes_them(text, expected):
    assert parse(text) == expected
