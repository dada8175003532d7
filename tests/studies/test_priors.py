import numpy as np
import pandas as pd
import pytest
from quick_study import run_quick
from scipy.stats import multivariate_normal

from bayes_ij.studies import priors


def test_the_draws_of_a_learnt_scale_agree_with_quadrature():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25, 4))
    y = x @ rng.normal(size=4) / 2 + rng.normal(size=25)
    drawn = priors.Regression(x, y, 0, None).posterior(20_000, rng)
    scale, sigma = np.meshgrid(np.linspace(0.02, 5, 60), np.geomspace(0.4, 2.5, 25))
    density = np.vectorize(
        lambda t, s: multivariate_normal.pdf(y, cov=t**2 * x @ x.T + s**2 * np.eye(25))
    )(scale, sigma) * np.exp(-((scale / priors.SCALE_PRIOR_SD) ** 2) / 2)
    for draws, grid in ((drawn.scale, scale), (drawn.sigma, sigma)):
        exact = np.average(grid, weights=density)
        assert draws.mean() == pytest.approx(exact, abs=4 * draws.std() / np.sqrt(20_000))


@pytest.mark.filterwarnings("ignore:The intercept is omitted")
def test_the_ordinal_model_has_bambis_default_priors():
    bambi = pytest.importorskip("bambi")
    x = np.tile([-1.0, 1.0], 20)
    table = pd.DataFrame({"y": pd.Categorical(np.arange(40) // 10, ordered=True), "x": x})
    described = str(bambi.Model("y ~ x", table, family="cumulative"))
    assert "x ~ Normal(mu: 0.0, sigma: 2.5)" in described
    assert f"threshold ~ Normal(mu: {np.array(priors.THRESHOLD_MEANS)}, sigma: 1.0" in described


def test_quick(cli, tmp_path):
    results, report = run_quick(cli, "priors", tmp_path)
    widths = results.pivot(index="design", columns="estimator", values="width")
    shrunk = widths.filter(like="Ridge", axis=0)
    assert (shrunk["total"] > 1.1 * shrunk["robust"]).all()
    assert results.query("estimator == 'total'")["coverage"].mean() > 0.8
    assert "Horseshoe" in report
