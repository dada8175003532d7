import numpy as np
import pandas as pd
import pytest

from bayes_ij import InputError
from bayes_ij.models import template
from bayes_ij.models.columns import Columns
from bayes_ij.models.formula import parse_formula

DATA = pd.DataFrame(
    {
        "y": [1.0, 2, 4, 3, 7, 5],
        "a": [1.0, 2, 3, 4, 5, 7],
        "b": [2.0, 1, 5, 3, 3, 8],
        "body mass (g)": [3.0, 1, 4, 1, 5, 9],
        "Sepal.Length": [2.0, 7, 1, 8, 2, 8],
        "v0": [1.0, 0, 0, 1, 0, 1],
        "site": [10, 2, 2, 10, 3, 3],
        "kind": list("uvuvvu"),
    }
)
A, B, ONE = DATA.a, DATA.b, np.ones(6)


@pytest.mark.parametrize(
    ("predictors", "expected"),
    [
        ("a * b", {"Intercept": ONE, "a": A, "b": B, "a:b": A * B}),
        ("(a + b)^2 - 1", {"a": A, "b": B, "a:b": A * B}),
        ("-1 + a", {"a": A}),
        ("a + (1 | site) - 1", {"a": A}),
        ("(1 | site)", {"Intercept": ONE}),
        ("0 + I((a * b)^2) + I(a * b^2)", {"I((a * b)^2)": (A * B) ** 2, "I(a * b^2)": A * B**2}),
        ("0 + log(I(a / b))", {"log(I(a / b))": np.log(A / B)}),
        ("0 + I((a > 2) | (b > 1))", {"I((a > 2) | (b > 1))": [1, 0, 1, 1, 1, 1]}),
        ("0 + sqrt(`body mass (g)`)", {"sqrt(body mass (g))": np.sqrt(DATA["body mass (g)"])}),
        ("0 + Sepal.Length + v0", {"Sepal.Length": DATA["Sepal.Length"], "v0": DATA.v0}),
        ("kind", {"Intercept": ONE, "kindv": DATA.kind == "v"}),
        ("0 + kind:a", {"kindu:a": A * (DATA.kind == "u"), "kindv:a": A * (DATA.kind == "v")}),
        ("C(site)", {"Intercept": ONE, "C(site)3": DATA.site == 3, "C(site)10": DATA.site == 10}),
    ],
)
def test_designs(predictors, expected):
    design = parse_formula(f"y ~ {predictors}").fixed.design(Columns(DATA), 6)
    pd.testing.assert_frame_equal(design, pd.DataFrame(expected).astype(float))


def test_a_categorical_column_keeps_its_reference_level():
    data = DATA.assign(kind=pd.Categorical(DATA.kind, ["unused", "v", "u"]))
    assert list(parse_formula("y ~ kind").fixed.design(Columns(data), 6)) == ["Intercept", "kindu"]


@pytest.mark.parametrize(
    ("terms", "varying", "widths"),
    [
        ("(a | site)", ["site:Intercept", "site:a"], [2]),
        ("(a || site)", ["site:Intercept", "site:a"], [1, 1]),
        ("(0 + a | site) + (1 | kind)", ["site:a", "kind:Intercept"], [1, 1]),
        ("(1 | site/kind)", ["site:Intercept", "site:kind:Intercept"], [1, 1]),
    ],
)
def test_group_terms(terms, varying, widths):
    prepared = template("glmm", formula=f"y ~ {terms}")._prepare(DATA)
    assert (prepared.coords["varying"], prepared.data["width"]) == (varying, widths)


def test_a_formula_is_never_run_as_python(tmp_path):
    made = tmp_path / "made"
    for term in (f"open('{made}', 'w')", f"I(open('{made}', 'w'))", f"{{open('{made}', 'w')}}"):
        for formula in (f"y ~ {term}", f"{term} ~ a", f"y ~ ({term} | site)", f"y ~ (1 | {term})"):
            with pytest.raises(InputError):
                template("glmm", formula=formula)._prepare(DATA)
    assert not made.exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + a", "needs one ~"),
        ("y ~ ", "needs one ~"),
        ("y ~ a +", "operators"),
        ("y ~ a b", "operators"),
        ("y ~ log(a", "parenthesis"),
        ("y ~ np.log(a)", "Did you mean 'log'"),
        ("y ~ poly(a, 2)", "no function named 'poly'"),
        ("y ~ a | site", "'|' is not allowed"),
        ("y ~ .", "'.' is not allowed"),
        ("y ~ a^2", r"I\(a\^2\)"),
        ("y ~ I(a[0])", "whole columns"),
        ("y ~ I(kind=='u')", "label in quotes.*column of 0 and 1"),
        ("I(kind != 'u') ~ a", "label in quotes"),
        ("y ~ 0", "no fixed effect"),
        ("y ~ (1 | site) + (a | site)", "vary twice"),
        ("y ~ knid", "Did you mean 'kind'"),
        ("y ~ log(a - 2)", r"'log\(a - 2\)' is not finite in row 1 .*row 2"),
        ("y ~ " + "*".join(f"x{i}" for i in range(30)), "crosses more than"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(InputError, match=message):
        template("glmm", formula=formula)._prepare(DATA)


def test_a_numeric_factor_in_a_file_has_its_lowest_value_as_baseline(tmp_path):
    (tmp_path / "doses.csv").write_text("y,dose\n1,5\n2,10\n3,2.5\n5,10\n")
    prepared, _ = template("quantile", formula="y ~ factor(dose)")._inputs(
        tmp_path / "doses.csv", None
    )
    assert list(prepared.coords["coefficient"]) == ["Intercept", "factor(dose)5", "factor(dose)10"]
    assert prepared.data["X"][:, 1:].tolist() == [[1, 0], [0, 1], [0, 0], [0, 1]]
