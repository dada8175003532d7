import numpy as np
import pandas as pd
import pytest
from quick_study import run_quick
from scipy.stats import multivariate_normal

from bayes_ij.models import template
from bayes_ij.studies.harness.fits import Chains, Problem, fit_once
from bayes_ij.studies.singular import FORMULA, Grouped


def test_quick(cli, tmp_path):
    results, _ = run_quick(cli, "singular", tmp_path)
    slope = results.set_index("quantity").loc["beta[x]"]
    # The variance of least squares is E x^6 / N = 15 / N, and the model believes in 3 / N.
    assert abs(slope["truth"] - np.sqrt(15 / 1000)) < 4 * slope["truth_mcse"]
    error = np.hypot(slope["ij_mcse"], slope["ij_sampling_error"])
    assert abs(slope["ij"] - np.sqrt(15 / 1000)) < 4 * error
    assert slope["posterior"] < slope["ij"] / 1.5
    at_mode = pd.read_csv(tmp_path / "sandwich.csv", index_col="parameter").loc["group_sd"]
    assert at_mode["estimate"] == at_mode["sandwich"] == 0 < at_mode["truth"]


@pytest.fixture(scope="module")
def grouped():
    rng = np.random.default_rng(0)
    data = Grouped.simulate(120, 8, rng)
    return Grouped(data.x, data.y + rng.normal(size=8)[data.group], data.group)


def test_scores_are_the_gradient_of_the_marginal_likelihood(grouped):
    def log_lik(beta, log_sigma, group_sd):
        shared = grouped.group[:, None] == grouped.group
        covariance = np.exp(2 * log_sigma) * np.eye(120) + group_sd**2 * shared
        return multivariate_normal.logpdf(grouped.y, beta * grouped.x, covariance)

    mode = grouped.maximum_likelihood()
    point = mode + 0.2
    slopes = [(log_lik(*point + h) - log_lik(*point - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(grouped.scores(point).sum(axis=0), slopes, rtol=1e-5)
    nearby = [mode + step for step in 0.1 * np.vstack([np.eye(3), -np.eye(3)])]
    assert log_lik(*mode) > max(log_lik(*params) for params in nearby)


@pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
def test_quadrature_gives_the_templates_posterior(grouped):
    problem = Problem(template("glmm", formula=FORMULA), vars(grouped), Chains(2, 2000, 300))
    summary = fit_once(problem, seed=0)["summary"]
    errors = summary["sd"] / np.sqrt(summary["ess_bulk"])
    assert (abs(summary["mean"] - grouped.posterior_means()) < 4 * errors).all()
