import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact_fits import quiet_ij, regression

import bayes_ij as bij
from bayes_ij.support import limits

FIT = regression(n=40, draws=100)
ALL = ["beta[one]", "beta[x]", "beta[z]", "sigma"]


@pytest.fixture
def tree():
    return FIT.tree(group=np.arange(40) % 8)


def names(*arguments, **keywords):
    return list(quiet_ij(*arguments, **keywords).se.index)


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, ALL),
        ({"var_names": "sigma"}, ["sigma"]),
        ({"var_names": ["sigma", "beta[z]"]}, ["sigma", "beta[z]"]),
        ({"var_names": "~beta"}, ["sigma"]),
        ({"var_names": "et", "filter_vars": "like"}, ALL[:3]),
        ({"var_names": ["a$", "~^b"], "filter_vars": "regex"}, ["sigma"]),
        ({"coords": {"term": ["z", "x"]}}, ["beta[z]", "beta[x]", "sigma"]),
        ({"coords": {"term": "x"}, "var_names": "beta"}, ["beta[x]"]),
        ({"coords": {"term": slice("x", None)}, "var_names": "beta"}, ALL[1:3]),
        ({"quantities": {"twice": "2 * beta"}}, ["twice[one]", "twice[x]", "twice[z]"]),
        ({"quantities": ["log(sigma)"], "var_names": "sigma"}, ["sigma", "log(sigma)"]),
    ],
)
def test_selection(tree, keywords, expected):
    assert names(tree, **keywords) == expected


def test_expressions_and_functions_equal_quantities_computed_by_hand(tree):
    b, sigma = FIT.beta, FIT.sigma
    by_hand = {"a": np.log(sigma), "b": b[..., 1] - b[..., 2], "c": b[..., 0] > b[..., 0].mean()}
    # The df and the total also look at the model's scale parameters, which these draws lack.
    by_scales = ["robust_df", "robust_lower", "robust_upper", "prior_share"]
    by_scales += [f"total_{part}" for part in ("se", "se_mcse", "df", "lower", "upper")]
    expected = quiet_ij(by_hand, log_lik=FIT.log_lik).summary().drop(columns=by_scales)
    expressions = {
        "a": "log(sigma)",
        "b": "beta[x] - beta['z']",
        "c": f"beta[one] > {b[..., 0].mean()}",
    }
    functions = {
        "a": lambda post: np.log(post.sigma).T,
        "b": lambda post: post.beta.sel(term="x") - post.beta.sel(term="z"),
        "c": lambda post: post.beta.values[..., 0] > b[..., 0].mean(),
    }
    for quantities in (expressions, functions):
        found = quiet_ij(tree, quantities=quantities).summary()
        pd.testing.assert_frame_equal(found.drop(columns=by_scales), expected)


def test_awkward_names_and_matrices():
    values = np.random.default_rng(0).normal(size=(4, 100, 2, 2))
    posterior = {"lambda": FIT.sigma, "1|site": FIT.beta, "m": values, "v": FIT.beta}
    quantities = {"a": "lambda + `1|site`[2]", "b": "m[1, 0]", "c": "m[:, 1]", "d": "v - `1|site`"}
    means = quiet_ij(posterior, "m", quantities=quantities, log_lik=FIT.log_lik).summary()["mean"]
    assert list(means.index[:4]) == ["m[0, 0]", "m[0, 1]", "m[1, 0]", "m[1, 1]"]
    assert means["a"] == pytest.approx((FIT.sigma + FIT.beta[..., 2]).mean())
    assert means["b"] == means["m[1, 0]"] == pytest.approx(values[..., 1, 0].mean())
    assert means["c[0]"] == means["m[0, 1]"]
    assert list(means.index[-3:]) == ["d[0]", "d[1]", "d[2]"]


def test_a_table_of_draws_keeps_its_column_names():
    table = pd.DataFrame(FIT.beta.reshape(-1, 3), columns=["b[0]", "b[1]", "b.z"])
    options = {"quantities": {"gap": "b[1] - `b.z`"}, "log_lik": FIT.log_lik.reshape(400, -1)}
    mean = quiet_ij(table, **options).summary().loc["gap", "mean"]
    assert mean == pytest.approx((table["b[1]"] - table["b.z"]).mean())


def test_values_for_each_observation_are_left_out_unless_asked_for(tree):
    tree["posterior"]["fitted"] = xr.Variable(("chain", "draw", "row"), FIT.beta @ FIT.X.T)
    result = quiet_ij(tree)
    assert list(result.se.index) == ALL
    assert "fitted" in result.notes[0]
    assert len(names(tree, "fitted")) == 40
    assert names(tree, coords={"row": [3]}) == [*ALL, "fitted[3]"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"var_names": "sigam"}, "Did you mean 'sigma'"),
        ({"var_names": "(", "filter_vars": "regex"}, "not a regular expression"),
        ({"var_names": "b", "filter_vars": "glob"}, "'like' or 'regex'"),
        ({"var_names": ["~beta", "~sigma"]}, "No quantity is selected"),
        ({"coords": {"terms": ["x"]}}, "Did you mean 'term'"),
        ({"coords": {"term": ["xx"]}}, "Did you mean 'x'"),
        ({"coords": {"draw": [0, 1]}}, "must lose the same"),
        ({"quantities": {"q": "log(sigme)"}}, "Did you mean 'sigma'"),
        ({"quantities": {"q": "beta[x, z]"}}, "no label of term"),
        ({"quantities": {"q": "sigma[0]"}}, "0 dimensions"),
        ({"quantities": {"q": "log(beta[z])"}}, "not finite in some draws: q"),
        ({"quantities": {"q": "log(beta[z]) > 0"}}, "not finite in some draws: q"),
        ({"quantities": {"q": "1 + 1"}}, "one value for each draw"),
        ({"quantities": {"q": lambda post: post.sigma.mean("draw")}}, "one value for each draw"),
        ({"quantities": {"q": lambda post: post.sigma[:, ::-1]}}, "posterior's order"),
        ({"quantities": {"q": lambda post: post.tau}}, "with the variables beta, sigma"),
        ({"quantities": {"q": lambda post: post.sigma * 1j}}, "not real numbers"),
        ({"quantities": [np.log]}, "need names"),
        ({"quantities": {"sigma": "2 * sigma"}, "var_names": "sigma"}, "more than one quantity"),
        ({"cluster": np.arange(39)}, "39 values for 40 observations"),
        ({"cluster": [None, *range(39)]}, "missing for 1 observation: r0"),
        ({"cluster": [*"ab" * 19, "c", " "]}, "missing for 1 observation: r39"),
        ({"cluster": np.r_[np.nan, np.arange(39)]}, "missing"),
        ({"cluster": np.zeros(40)}, "only one unit"),
        ({"cluster": "grup"}, "Did you mean 'group'"),
        ({"cluster": "group", "strata": np.arange(40) // 20}, "more than one stratum"),
        ({"strata": np.r_[7, np.zeros(39, int)]}, "stratum of one unit.*: 7"),
        ({"freq_weights": np.full(40, 1.5)}, "whole number.*r9 and 30 more"),
        ({"freq_weights": np.r_[-1, np.ones(39)]}, "whole number"),
        ({"seed": -1}, "seed"),
    ],
)
def test_refusals(tree, keywords, message):
    with pytest.raises(bij.InputError, match=message):
        quiet_ij(tree, **keywords)


def test_named_dimensions_are_not_crossed_by_accident(tree):
    tree["posterior"]["alpha"] = xr.DataArray(FIT.beta, dims=("chain", "draw", "site"))
    with pytest.raises(bij.InputError, match="different dimensions"):
        quiet_ij(tree, quantities={"q": "alpha + beta"})


@pytest.mark.parametrize("cluster", [None, "group"])
def test_observations_that_are_not_finite_are_named(cluster):
    fit = regression(n=40, draws=100)
    fit.log_lik[0, 0, 3], fit.log_lik[3, 99, 11], fit.log_lik[1, 5, 19] = np.nan, -np.inf, np.inf
    with pytest.raises(bij.InputError, match=r"3 observations: r3, r11, r19\."):
        quiet_ij(fit.tree(group=np.arange(40) % 8), cluster=cluster)


def test_too_many_quantities_are_refused_before_they_are_copied():
    huge = np.broadcast_to(1.0, (4, 100, limits.MAX_QUANTITIES + 1))
    with pytest.raises(bij.InputError, match="past the limit"):
        quiet_ij({"huge": huge}, log_lik=FIT.log_lik)


def test_two_thousand_quantities():
    mixing = np.random.default_rng(0).normal(size=(3, 2000))
    result, small = quiet_ij(FIT.beta @ mixing, log_lik=FIT.log_lik), FIT.ij(var_names="beta")
    np.testing.assert_allclose(result.cov(), mixing.T @ small.cov().to_numpy() @ mixing, atol=1e-12)
    assert len(repr(result).splitlines()) < 200


def test_an_expression_does_not_drop_elements_whose_labels_differ():
    fit = regression(draws=50)
    arrays = {name: (("chain", "draw", f"{name}_dim_0"), fit.beta) for name in "ab"}
    posterior = xr.Dataset(arrays, {"a_dim_0": [0, 1, 2], "b_dim_0": [2, 3, 4]})
    with pytest.raises(bij.InputError, match="different labels"):
        bij.ij(posterior, log_lik=fit.log_lik, quantities="a - b")
