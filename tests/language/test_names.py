"""Every name that a table prints is accepted back, wherever a name is taken."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import bayes_ij as bij
from bayes_ij.language.names import Name

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
RNG = np.random.default_rng(0)
Y = RNG.normal(size=40)
MU = RNG.normal(Y.mean(), 40**-0.5, (2, 100))
LOG_LIK = -0.5 * (Y - MU[..., None]) ** 2
VALUES = MU[..., None] + RNG.normal(size=(2, 100, 4)) / 10
TEXT = st.text("ab1 .,:|()[]^*+-=<~#'`", min_size=1, max_size=8).filter(str.strip)


def fit(variable, labels):
    posterior = xr.Dataset({"mu": (("chain", "draw"), MU)})
    if labels is None:
        return posterior.assign({variable: (("chain", "draw"), VALUES[..., 0])})
    array = (("chain", "draw", "row", "column"), VALUES.reshape(2, 100, 2, 2))
    return posterior.assign({variable: array}).assign_coords(row=labels, column=["u, v", "w"])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(TEXT, st.none() | st.lists(TEXT, min_size=2, max_size=2, unique=True))
@example("(Intercept)", None)
@example("poly(dose, 2)1", None)
@example("C(arm)", ["placebo", "drug"])
@example("1|site", ["(0, 10]", "(10, 20]"])
@example("~a", None)
def test_a_printed_name_is_accepted_back(variable, labels):
    posterior = fit(variable, labels)
    result = bij.ij(posterior, log_lik=LOG_LIK)
    name, mean = result.se.index[1], VALUES[..., 0].mean()
    for selection in ({"var_names": name}, {"quantities": [name]}):
        table = bij.summary(posterior, log_lik=LOG_LIK, **selection)
        assert table["mean"].to_dict() == {name: pytest.approx(mean)}
    assert result.test(name, mean).p_value == pytest.approx(1)
    assert result.test(f"{name} = {mean:.15f}").p_value == pytest.approx(1)
    assert len(result.most_influential(name, 1)) == 1
    bij.plot_comparison(result, var_names=name, ax=Figure().subplots())


@pytest.mark.parametrize("name", ["(Intercept)", "poly(dose, 2)1", "1|site", "x.1", "# visits"])
def test_a_printed_name_stands_in_a_formula_without_backticks(name):
    text, mean = f"2 * {name} - mu", (2 * VALUES[..., 0] - MU).mean()
    table = bij.summary(fit(name, None), log_lik=LOG_LIK, quantities={"q": text})
    assert table["mean"].item() == pytest.approx(mean)
    result = bij.ij(fit(name, None), log_lik=LOG_LIK)
    assert result.test(text, mean).p_value == pytest.approx(1)


def test_a_name_that_reads_as_arithmetic_is_never_guessed_inside_a_formula():
    posterior = fit("mu - 1", None)
    table = bij.summary(posterior, log_lik=LOG_LIK, quantities={"q": "2 * mu - 1"})
    assert table["mean"].item() == pytest.approx(2 * MU.mean() - 1)


@pytest.mark.parametrize(
    ("column", "variable", "labels"),
    [
        ("theta[2,1]", "theta", ("2", "1")),
        ("theta.2.1", "theta", ("2", "1")),
        ("theta.2.1.", "theta", ("2", "1")),
        ("r_g[a, b]", "r_g", ("a", "b")),
        ("z.1.real", "z.real", ("1",)),
        ("Sepal.Length", "Sepal.Length", ()),
    ],
)
def test_columns_of_draws(column, variable, labels):
    name = Name.of_column(column)
    assert (name.variable, name.labels) == (variable, labels)
