"""Influential units, and draws adjusted to the IJ covariance."""

import arviz as az
import numpy as np
import pytest
from exact_fits import SIGMAS, fit_regression, quiet_ij, regression

import bayes_ij as bij
from bayes_ij.posterior.derived import convergence


def mean_model(x, counts=None):
    """With these draws and log-likelihoods, c_n is exactly (x_n - mean x) / N."""
    weights = np.ones(len(x)) if counts is None else counts
    noise = np.random.default_rng(0).normal(size=500)
    noise = np.r_[noise, -noise]
    theta = np.average(x, weights=weights) + noise / noise.std(ddof=1) / np.sqrt(weights.sum())
    return quiet_ij({"theta": theta}, log_lik=-0.5 * (x - theta[:, None]) ** 2, freq_weights=counts)


def test_predicted_shifts_match_refits():
    fit = regression(n=400, heteroskedastic=True, draws=4000)
    result = quiet_ij(fit.tree())
    top = result.most_influential("beta[x]", k=3)
    assert list(top.columns) == ["shift", "mean_without", "variance_share"]
    assert top["shift"].abs().is_monotonic_decreasing
    full = np.linalg.lstsq(fit.X, fit.y)[0][1]
    for label, row in top.iterrows():
        n = int(label[1:])
        refit = np.linalg.lstsq(np.delete(fit.X, n, 0), np.delete(fit.y, n))[0][1]
        leverage = fit.X[n] @ np.linalg.solve(fit.X.T @ fit.X, fit.X[n])
        product = (fit.beta[..., 1] - full) * (fit.log_lik[..., n] - fit.log_lik[..., n].mean())
        error = product.std() / np.sqrt(product.size)
        assert row["shift"] == pytest.approx((refit - full) * (1 - leverage), abs=SIGMAS * error)
    assert result.most_influential("sigma", k=999)["variance_share"].sum() == pytest.approx(1)
    with pytest.raises(bij.InputError, match=r"Did you mean 'beta\[x\]'"):
        result.most_influential("beta[xx]")


def test_the_fewest_units_that_change_a_sign():
    x = np.r_[9.0, 7.0, 5.0, np.full(17, -0.5)]
    units = mean_model(x).units_to_change_sign("theta")
    assert list(units.index) == [0, 1]
    np.testing.assert_allclose(units["shift"], -(x[:2] - x.mean()) / 20)
    assert list(units["mean_without"] < 0) == [False, True]
    assert mean_model(x + 10).units_to_change_sign("theta").empty


def test_only_as_many_copies_as_it_takes():
    x, counts = np.array([3.0, -1.0]), np.array([10, 22])
    units = mean_model(x, counts).units_to_change_sign("theta")
    assert units["count"].sum() == len(
        mean_model(np.repeat(x, counts)).units_to_change_sign("theta")
    )
    assert list(units["count"]) == [3]


@pytest.mark.parametrize("method", ["ij", "debiased", "jackknife"])
def test_adjusted_draws_have_the_mean_and_the_covariance(method):
    fit = regression(heteroskedastic=True)
    result = quiet_ij(fit.tree(), jackknife=True)
    adjusted = result.adjusted_draws(method)["posterior"]
    assert adjusted["beta"].dims == ("chain", "draw", "term")
    values = np.column_stack(
        [adjusted["beta"].values.reshape(-1, 3), adjusted["sigma"].values.ravel()]
    )
    np.testing.assert_allclose(values.mean(axis=0), result.summary()["mean"])
    np.testing.assert_allclose(np.cov(values.T), result.cov(method), atol=1e-12)
    assert np.corrcoef(values[:, 1], fit.beta[..., 1].ravel())[0, 1] > 0.9


def test_arviz_summarises_and_plots_adjusted_draws():
    quantities = {"a/b": "beta[x] / sigma", "fixed": "0 * sigma"}
    result = quiet_ij(regression().tree(), "beta", quantities=quantities)
    adjusted = result.adjusted_draws()
    if az.__version__.startswith("0."):
        adjusted = az.from_datatree(adjusted)
    table = az.summary(adjusted, kind="stats", round_to="none")
    assert list(table.index[:3]) == list(result.se.index[:3])
    np.testing.assert_allclose(table["sd"].astype(float), result.se, rtol=1e-3)
    assert az.plot_forest(adjusted, var_names=["beta"]) is not None


def test_redundant_quantities_keep_their_relation():
    result = quiet_ij(regression().tree(), "beta", quantities={"gap": "beta[x] - beta[z]"})
    adjusted = result.adjusted_draws()["posterior"]
    beta = adjusted["beta"]
    np.testing.assert_allclose(adjusted["gap"], beta.sel(term="x") - beta.sel(term="z"))


def test_fewer_units_than_quantities_is_said_openly():
    rng = np.random.default_rng(0)
    fit = fit_regression(rng, rng.normal(size=(100, 8)), rng.normal(size=100))
    result = fit.ij(var_names="beta", cluster=np.arange(100) % 5)
    with pytest.warns(bij.IJWarning, match="singular: the units give it rank 4 in 8"):
        adjusted = result.adjusted_draws()["posterior"]["beta"].values.reshape(-1, 8)
    np.testing.assert_allclose(np.cov(adjusted.T), result.cov(), atol=1e-12)


def test_convergence_ends_at_the_reported_errors():
    result = regression().ij()
    path, row = convergence(result._analysis.ij, 3), result.summary().loc["sigma"]
    assert path["n_draws"].is_monotonic_increasing
    assert path["n_draws"].iloc[-1] == 4000
    np.testing.assert_allclose(path.iloc[-1, 1:], row[path.columns[1:]].astype(float))
