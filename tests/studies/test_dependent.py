import numpy as np
import pytest
import statsmodels.formula.api as smf
from quick_study import run_quick

from bayes_ij.studies import dependent


def test_the_series_is_stationary_with_the_stated_correlation():
    rng = np.random.default_rng(0)
    first, second = np.array([dependent.series(rng)["error"][:2] for _ in range(1000)]).T
    assert first.var() == pytest.approx(1, abs=4 * np.sqrt(2 / 1000))
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(0.7, abs=4 * 0.51 / np.sqrt(1000))


def test_the_draws_are_those_of_least_squares():
    rng = np.random.default_rng(1)
    table = dependent.clusters(rng, "mixed")
    draws, _ = dependent.posterior(table, 4000, rng)
    fit = smf.ols("error ~ x1 + x2 + x3", table).fit()
    z = (draws["b3"] - dependent.TRUE_COEFFICIENT - fit.params["x3"]) / fit.bse["x3"]
    assert abs(z.mean()) < 4 / np.sqrt(4000)
    assert abs(z.std() - 1) < 4 / np.sqrt(8000)


def test_quick(cli, tmp_path):
    results, report = run_quick(cli, "dependent", tmp_path)
    rates = results.set_index(["measure", "design", "estimator"])["rate"].sort_index()
    assert rates["flag", "AR(1), T = 200", "dependent"] > 0.5
    assert rates["flag", "independent, n = 200", "dependent"] < 0.5
    assert rates["coverage", :, "robust"].mean() > 0.7
    assert rates["size", :, "robust"].mean() < 0.3
    assert "4 means, 3 contrasts" in report
