import numpy as np
import pytest
from quick_study import run_quick
from scipy.special import digamma

import bayes_ij as bij
from bayes_ij.studies.poisson import Counts


def test_quick(cli, tmp_path):
    results, _ = run_quick(cli, "poisson", tmp_path)
    # MCMC against quadrature.
    assert (abs(results["debiased"] - results["exact"]) < 4 * results["debiased_mcse"]).all()
    ratio = (results["mean_exact"] / results["truth"]).groupby(results["per_group"])
    # The truth is known to 8%. The IJ falls far short only with one observation in a group.
    assert ratio.max()[1] < 0.5 < ratio.min()[10]
    assert (abs(results["robust"] - results["exact_robust"]) < 4 * results["robust_mcse"]).all()


@pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
def test_the_exact_robust_variance_is_what_exact_draws_give():
    rng = np.random.default_rng(0)
    counts = Counts.simulate(rng.gamma(25, 0.4, 30), 30, rng)
    gamma, log_lik = counts.sample(100_000, rng)
    assert abs(gamma.mean() - counts.posterior_mean()) < 4 * gamma.std() / np.sqrt(len(gamma))
    found = bij.ij({"gamma": gamma}, log_lik=log_lik).summary().iloc[0]
    plain, robust = np.sqrt(counts.variances())
    assert abs(found["robust_se"] - robust) < 4 * found["robust_se_mcse"] < (robust - plain) / 3


def test_the_exact_ij_is_the_slope_of_the_mean_in_the_weights():
    rng = np.random.default_rng(0)
    counts = Counts.simulate(rng.gamma(25, 0.4, 12), 30, rng)
    slopes = [
        (counts.posterior_mean(1 + step) - counts.posterior_mean(1 - step)) / 2e-4
        for step in 1e-4 * np.eye(30)
    ]
    assert counts.variances()[0] == pytest.approx(30 * np.var(slopes, ddof=1), rel=1e-5)


def test_one_group_has_a_closed_form():
    # e^gamma * n / 2.5 is beta prime with shapes (total count, 25).
    counts = Counts(np.array([40, 51, 47]), np.zeros(3, dtype=int))
    expected = digamma(138) - digamma(25) + np.log(2.5 / 3)
    assert counts.posterior_mean() == pytest.approx(expected, abs=1e-8)
