import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arviz_stats.base import array_stats
from quick_study import run_quick
from scipy import stats
from scipy.special import expit, softmax
from statsmodels.stats.diagnostic import het_breuschpagan

import bayes_ij as bij
from bayes_ij.studies.coverage import experiment, model
from bayes_ij.studies.coverage.designs import DESIGNS, DataSet
from bayes_ij.studies.harness.least_squares import LeastSquares


def example(cell):
    data = model.simulate(cell, np.random.default_rng(0))
    return data, sm.OLS(data.y.ravel(), sm.add_constant(data.x.ravel()))


def test_the_data_have_the_papers_design():
    clustered, _ = example(model.Cell(40_000, 2, icc=0.5))
    errors = clustered.y - 1 - 2 * clustered.x
    np.testing.assert_allclose(np.cov(clustered.x.T), [[1, 0.3], [0.3, 1]], atol=0.03)
    np.testing.assert_allclose(np.cov(errors.T), [[2, 1], [1, 2]], atol=0.06)
    unequal, _ = example(model.Cell(40_000, 1, gamma=0.5))
    scaled = (unequal.y - 1 - 2 * unequal.x) / np.sqrt(1 + 0.5 * unequal.x**2)
    assert stats.kstest(scaled.ravel(), "norm").pvalue > 0.001


def test_clustered_comparators_match_statsmodels_and_real_refits():
    data, ols = example(model.Cell(12, 5, icc=0.3))
    groups = np.arange(12).repeat(5)
    assert model.naive_se(data) == pytest.approx(ols.fit().bse[1])
    robust = ols.fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert model.sandwich_se(data) == pytest.approx(robust.bse[1])

    def fit(weights, seed):
        return np.polyfit(data.x.ravel(), data.y.ravel(), 1, w=np.sqrt(weights[groups]))[0]

    assert model.jackknife_se(data) == pytest.approx(bij.jackknife(fit, 12).se[0])
    expected = bij.bootstrap(fit, 12, 1000).summary().iloc[0]
    assert model.bootstrap_se(data, 5000, np.random.default_rng(1)) == pytest.approx(
        expected["bootstrap_se"], abs=4 * expected["bootstrap_se_mcse"]
    )
    mixed = sm.MixedLM(ols.endog, ols.exog, groups).fit(reml=False)
    expected_p = stats.chi2.sf(2 * (mixed.llf - ols.fit().llf), 1) / 2
    assert model.cluster_effect_p_value(data) == pytest.approx(expected_p, rel=1e-3)


def test_heteroskedastic_comparators_match_statsmodels():
    data, ols = example(model.Cell(100, 1, gamma=1.0))
    assert model.sandwich_se(data) == pytest.approx(ols.fit(cov_type="HC1").bse[1])
    expected = het_breuschpagan(ols.fit().resid, ols.exog)[1]
    assert model.breusch_pagan_p_value(data) == pytest.approx(expected)


def test_draws_follow_the_exact_posterior_and_carry_its_log_likelihood():
    data, ols = example(model.Cell(4, 3, icc=0.3))
    draws, fit = model.posterior_draws(data, (2, 5000), np.random.default_rng(1)), ols.fit()
    for name, centre, scale in zip(["intercept", "slope"], fit.params, fit.bse, strict=True):
        assert stats.kstest(draws[name].ravel(), stats.t(10, centre, scale).cdf).pvalue > 0.001
    intercept, slope, sigma = (values[..., None, None] for values in draws.values())
    expected = stats.norm.logpdf(data.y, intercept + slope * data.x, sigma).sum(axis=-1)
    np.testing.assert_allclose(
        model.log_likelihood(data, draws) - 1.5 * np.log(2 * np.pi), expected
    )


def test_cr2_matches_clubsandwich():
    """The figures are from coef_test(lm(y ~ x + z), "CR2", cluster) of clubSandwich 0.5.8."""
    i, cluster = np.arange(24), np.arange(6).repeat([1, 2, 3, 4, 5, 9])
    x = np.column_stack([np.exp(np.sin(i)), np.ones(24), cluster % 2])
    y = np.cos(i * i) + cluster / 3
    assert LeastSquares(x, y, cluster).cr2() == pytest.approx((0.2124208882, 2.4579902289))
    assert LeastSquares(x, y).cr2() == pytest.approx((0.2219074423, 9.9775667269))


def test_draws_with_many_predictors_follow_the_exact_posterior():
    rng = np.random.default_rng(0)
    data = DESIGNS["60 predictors, variance x², n = 200"](rng)
    (draws, log_lik), fit = data.posterior(3000, rng), sm.OLS(data.y, data.x).fit()
    exact = stats.t(fit.df_resid, fit.params[0], fit.bse[0])
    assert stats.kstest(draws["slope"], exact.cdf).pvalue > 0.001
    means = np.column_stack([draws["slope"], draws["intercept"], draws["others"]]) @ data.x.T
    expected = stats.norm.logpdf(data.y, means, draws["sigma"][:, None])
    np.testing.assert_allclose(log_lik - np.log(2 * np.pi) / 2, expected)


@pytest.mark.parametrize("family", ["logistic", "poisson", "median"])
def test_metropolis_matches_quadrature(family):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.arange(20) % 3, np.ones(20)])
    y = rng.poisson(1.0, 20).clip(max=1 if family == "logistic" else None)
    y = y + rng.normal(size=20) * (family == "median")

    def log_lik(slope, intercept, sigma=1.0):
        linear = slope[..., None] * x[:, 0] + intercept[..., None]
        if family == "median":
            return stats.laplace.logpdf(y, linear, 2 * sigma[..., None])
        law = (
            stats.bernoulli(expit(linear))
            if family == "logistic"
            else stats.poisson(np.exp(linear))
        )
        return law.logpmf(y)

    axis = np.linspace(-4, 4, 101)
    sigmas = [np.geomspace(0.15, 2, 15)] * (family == "median")
    grid = np.meshgrid(axis, axis, *sigmas)
    prior_sd = {"logistic": 2.5, "poisson": 10, "median": np.inf}[family]
    mass = softmax(log_lik(*grid).sum(axis=-1) - (grid[0] ** 2 + grid[1] ** 2) / (2 * prior_sd**2))
    draws, found = DataSet(x, y, family=family).posterior(10_000, rng)
    for values, points in zip(draws.values(), grid, strict=True):
        for power in (1, 2):
            error = array_stats.mcse(values[None] ** power, method="mean")
            assert abs(np.mean(values**power) - (mass * points**power).sum()) < 4 * error
    np.testing.assert_allclose((found - log_lik(*draws.values())).std(axis=0), 0, atol=1e-9)


def test_quick(cli, tmp_path):
    results, report = run_quick(cli, "coverage", tmp_path)
    assert results["cell"].nunique() == 27
    assert "3 data sets in each of 27 cells" in report
    assert "| nan |" not in report
    se = results.pivot(index="cell", columns="estimator", values="se")
    assert (se["debiased"] / se["sandwich"]).median() == pytest.approx(1, abs=0.1)
    assert (se["one_fit_jackknife"] / se["jackknife"]).median() == pytest.approx(1, abs=0.1)
    coverage = results.groupby("estimator")["coverage"].mean()
    assert coverage["jackknife"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 81)
    hard = pd.read_csv(tmp_path / "hard-designs.csv")
    assert set(hard.query("estimator == 'cr2'")["cell"]) == set(list(DESIGNS)[:9])
    hard = hard.pivot(index="cell", columns="estimator", values="se")
    assert set(hard.index) == set(DESIGNS)
    assert (hard["robust"] / hard["cr2"]).median() == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
def test_the_jackknife_stage_sees_the_same_draws():
    batch = experiment.Batch(model.Cell(10, 5, icc=0.3), 2, 400, 10)
    first, later = experiment.paper_cell(batch, 1), experiment.one_fit_jackknife(batch, 1, 2)
    centres = [table["lower"] + table["width"] / 2 for table in (first, later)]
    np.testing.assert_allclose(centres[0]["robust"], centres[1]["one_fit_jackknife"])
