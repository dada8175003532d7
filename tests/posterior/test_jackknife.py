import numpy as np
import pytest
import statsmodels.api as sm
from arviz_stats.base import array_stats
from exact_fits import assert_within_mcse, fit_regression, flags_of, quiet_ij, regression
from scipy import stats

import bayes_ij as bij
from bayes_ij.core import jackknife, reduction
from bayes_ij.core.jackknife import smoothed_weights


def exact_jackknife(X, y, cluster):
    labels = np.unique(cluster)
    refits = np.array([np.linalg.lstsq(X[cluster != j], y[cluster != j])[0] for j in labels])
    return (len(labels) - 1) * np.cov(refits.T, ddof=0)


@pytest.mark.parametrize("n_draws", [100, 4000])
def test_smoothing_equals_arviz(n_draws):
    rng = np.random.default_rng(0)
    log_lik = -rng.uniform(0.05, 1.5, (30, 1)) * rng.normal(size=(30, n_draws)) ** 2
    log_weights, expected_k = array_stats.psislw(log_lik, axis=-1)
    weights, k = smoothed_weights(-log_lik)
    np.testing.assert_allclose(k, expected_k, atol=1e-9)
    np.testing.assert_allclose(weights, np.exp(log_weights), rtol=1e-8)


def test_weights_without_a_tail_are_left_alone():
    log_ratios = np.zeros((3, 1000))
    log_ratios[1, ::2], log_ratios[2, 0] = 1.0, 2000.0
    weights, k = smoothed_weights(log_ratios)
    assert list(k) == [-np.inf, -np.inf, np.inf]
    np.testing.assert_allclose(weights[1], np.exp(log_ratios[1]) / np.exp(log_ratios[1]).sum())


def test_one_fit_gives_the_refit_jackknife():
    fit = regression(n=60, heteroskedastic=True, draws=5000)
    result = fit.ij(jackknife=True)
    assert_within_mcse(result, exact_jackknife(fit.X, fit.y, np.arange(60)), "jackknife")
    table = result.summary(method="jackknife")
    np.testing.assert_allclose(table["jackknife_ratio"], (table.jackknife_se / table.ij_se) ** 2)
    np.testing.assert_allclose(
        table["ci_upper"] - table["mean"], stats.t.ppf(0.975, 59) * table["jackknife_se"]
    )
    assert result.se.equals(fit.ij().se)


def test_extrapolation_removes_the_bias_of_importance_sampling_for_large_clusters(monkeypatch):
    rng = np.random.default_rng(0)
    cluster, ratios = np.repeat(np.arange(10), 20), []
    for _ in range(60):
        X = np.column_stack(
            [np.ones(200), 0.6 * rng.normal(size=10)[cluster] + rng.normal(size=200)]
        )
        y = rng.normal(size=10)[cluster] + rng.normal(size=200)
        fit = fit_regression(rng, X, y, draws=500)
        both = []
        for max_parameters in (12, 0):
            monkeypatch.setattr(jackknife, "MAX_PARAMETERS", max_parameters)
            table = fit.ij(var_names="beta", cluster=cluster, jackknife=True).summary()
            both.append(table["jackknife_se"].iloc[0])
        ratios.append(np.array(both) / np.sqrt(exact_jackknife(X, y, cluster)[0, 0]))
    (improved, plain), error = np.mean(ratios, axis=0), stats.sem(ratios)
    assert abs(improved - 1) < 4 * error[0]
    assert plain < 1 - 4 * error[1]


def test_an_outlier_is_flagged_and_its_shift_is_closer_than_the_linear_one():
    data = sm.datasets.engel.load_pandas().data
    X, y = sm.add_constant(data["income"]).to_numpy(), data["foodexp"].to_numpy()
    result = fit_regression(np.random.default_rng(0), X, y).ij(jackknife=True)
    exact = np.sqrt(exact_jackknife(X, y, np.arange(len(y)))[1, 1])
    row = result.summary().loc["beta[1]"]
    assert abs(row["jackknife_se"] - exact) < abs(row["ij_se"] - exact)
    assert row["pareto_k"] > 0.7
    assert "pareto_k" in flags_of(result)
    assert any("137" in text and "extrapolated" in text for text in result.warnings)


def test_a_model_too_large_to_extrapolate_says_which_way_it_errs():
    rng = np.random.default_rng(0)
    fit = fit_regression(rng, rng.normal(size=(200, 30)), rng.normal(size=200), draws=500)
    result = fit.ij(cluster=np.arange(200) // 40, jackknife=True)
    assert any("probably too small" in text for text in result.warnings)


def test_errors_of_the_jackknife_can_come_from_a_second_pass(monkeypatch):
    fit = regression(n=40, draws=200)
    expected = fit.ij(jackknife=True).cov_mcse("jackknife")
    monkeypatch.setattr(reduction, "KEEP_BYTES", 0)
    np.testing.assert_allclose(fit.ij(jackknife=True).cov_mcse("jackknife"), expected)


def test_the_jackknife_must_be_asked_for():
    fit = regression(draws=200)
    with pytest.raises(bij.InputError, match="jackknife=True"):
        fit.ij().summary(method="jackknife")
    assert "jackknife_se" in bij.summary(regression().tree(), method="jackknife")


def test_values_that_are_not_finite_are_refused_with_the_jackknife_too():
    fit = regression(n=40, draws=100)
    fit.log_lik[1, 3, 17] = -np.inf
    with pytest.raises(bij.InputError, match="1 observation: 17"):
        quiet_ij(fit.posterior, log_lik=fit.log_lik, jackknife=True, strata=np.arange(40) % 2)
