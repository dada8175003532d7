import numpy as np
import pytest
import statsmodels.api as sm
from quick_study import run_quick
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan

import bayes_ij as bij
from bayes_ij.studies.coverage import model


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


def test_quick(cli, tmp_path):
    results, report = run_quick(cli, "coverage", tmp_path)
    assert results["cell"].nunique() == 27
    assert "3 data sets in each of 27 cells" in report
    se = results.pivot(index="cell", columns="estimator", values="se")
    assert (se["debiased"] / se["sandwich"]).median() == pytest.approx(1, abs=0.1)
    assert (se["one_fit_jackknife"] / se["jackknife"]).median() == pytest.approx(1, abs=0.1)
    coverage = results.groupby("estimator")["coverage"].mean()
    assert coverage["jackknife"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 81)
