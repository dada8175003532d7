import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from quick_study import run_quick

from bayes_ij.core.design import make_design
from bayes_ij.core.variance import Term
from bayes_ij.models import template
from bayes_ij.studies.election.experiment import conditional_shares, fit, variances
from bayes_ij.studies.election.gaussian import GaussianElection
from bayes_ij.studies.harness.fits import Chains

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")

ELECTION = template("election")
DATA = ELECTION._prepare(ELECTION.simulate(30, n_days=40, n_pollsters=4, n_states=3)).data
GAUSSIAN = GaussianElection.of(DATA)
Z = 4


@pytest.mark.parametrize("model", [GAUSSIAN, GAUSSIAN.with_new_surveys()])
def test_exact_scores_are_derivatives_of_exact_refits(model):
    steps = 1e-4 * np.eye(30)
    slopes = [(model.mean_shares(1 + step) - model.mean_shares(1 - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(model.scores(), slopes, rtol=1e-5, atol=1e-10)


def test_with_new_surveys_a_weight_of_two_is_a_second_survey():
    data = {**DATA, "survey": np.arange(30)}
    doubled = {
        name: np.append(value, value[0]) if np.shape(value) == (30,) else value
        for name, value in data.items()
    }
    second = GaussianElection.of(doubled | {"survey": np.arange(31)})
    weighted = GaussianElection.of(data).with_new_surveys().mean_shares(np.r_[2, np.ones(29)])
    np.testing.assert_allclose(weighted, second.mean_shares(np.ones(31)), rtol=1e-10)


def test_the_debiased_ij_of_gaussian_draws_finds_the_exact_one():
    rng = np.random.default_rng(0)
    national, log_lik = GAUSSIAN.sample(100_000, rng)
    shares = GAUSSIAN.states.draw_shares(national, rng)
    found = variances(shares[None], log_lik[None]).query("estimator == 'debiased'")
    exact = Term(make_design(30)).diagonal(GAUSSIAN.scores())
    assert np.all(np.abs(found["variance"] - exact) < Z * found["variance_mcse"])
    assert found["variance_mcse"].iloc[0] < 0.1 * exact[0]


def test_a_weighted_stan_fit_matches_the_gaussian_version():
    """With 500 respondents or more, the two models' means differ by far less than these errors."""
    weights = np.arange(30) % 3
    posterior = fit(DATA, Chains(2, 1000, 200), 0, weights)["posterior"]
    exact = GAUSSIAN.mean_shares(weights)
    smooth = conditional_shares(posterior, GAUSSIAN.states)
    for draws, expected in [
        (smooth[..., 0], exact[0]),
        (smooth[..., 1], exact[1]),
        (posterior["national_share"].to_numpy(), exact[0]),
    ]:
        assert abs(draws.mean() - expected) < Z * array_stats.mcse(draws, method="mean")
    national = posterior["national_logit"].to_numpy()
    exact_sd = GAUSSIAN._national(weights)[1] ** 0.5
    assert abs(national.std() - exact_sd) < Z * array_stats.mcse(national, method="sd")


def test_quick(cli, tmp_path, shared):
    results, report = run_quick(cli, "election", tmp_path, data=shared("data"))
    assert "361 polls by 44 pollsters" in report
    assert "| new_limit | new_gaussian_bootstrap |" in report
    shares = results.set_index("quantity")
    assert len(shares) == 52
    assert shares.loc["nation", "mean"] == pytest.approx(0.52, abs=0.01)
    assert shares["mean"].idxmax() == "DC"
    # The paper's finding, and the published estimator's bias at 200 draws.
    assert (shares["sd"] ** 2 > 10 * shares["gaussian_bootstrap_se"] ** 2).all()
    assert (shares["ij_se"] > 3 * shares["gaussian_ij_se"]).all()
    growth = pd.read_csv(tmp_path / "growth.csv").query("estimator == 'ij' and model == 'gaussian'")
    bias = growth.groupby("n_draws")["ratio"].median()
    assert bias[400] < bias[200]
