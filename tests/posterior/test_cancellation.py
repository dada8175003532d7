"""Scores that cancel by design are named, and scores that are only few or noisy are not."""

import numpy as np
import pytest

import bayes_ij as bij
from bayes_ij.core.cancellation import absorbed

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")


def regression(x, y, rng, n_draws=4000):
    """Exact draws with a known sigma of 1."""
    covariance = np.linalg.inv(x.T @ x)
    b = rng.multivariate_normal(covariance @ x.T @ y, covariance, (4, n_draws // 4))
    return {"b": b}, -0.5 * (y - b @ x.T) ** 2


def analysed(x, seed=0, shocks=0.0, n_draws=4000, **options):
    rng = np.random.default_rng(seed)
    draws, log_lik = regression(x, shocks + rng.normal(size=len(x)), rng, n_draws)
    return bij.ij(draws, log_lik=log_lik, **options)


def cancelled(result):
    return result.summary()["flags"].str.contains("scores_cancel").tolist()


def event(n_periods, window):
    inside = (np.arange(n_periods) >= 100) & (np.arange(n_periods) < 100 + window)
    return np.column_stack([np.ones(n_periods), inside])


def test_the_absorbed_share_is_that_of_the_hat_matrix():
    rng = np.random.default_rng(0)
    cluster = np.arange(60) // 15
    x = np.column_stack([np.ones(60), cluster == 1, rng.normal(size=60)])
    draws, log_lik = regression(x, rng.normal(size=60), rng, 200_000)
    g = draws["b"][..., 1].reshape(1, -1)
    covariance = np.linalg.inv(x.T @ x)
    pulls = [x[cluster == c].T @ x[cluster == c] @ covariance[1] for c in range(4)]
    shares = np.array([covariance[1] @ pull for pull in pulls]) / covariance[1, 1]
    lost = np.array([pull @ covariance @ pull for pull in pulls]) / covariance[1, 1]

    by_cluster = log_lik.reshape(-1, 4, 15).sum(axis=2)
    (found,) = absorbed(g - g.mean(), by_cluster, shares[None], 0)
    measured = [np.abs(shares - each).argmin() for each in found.share]
    assert 1 in measured
    assert (np.abs(found.absorbed - lost[measured]) < 4 * np.sqrt(found.noise)).all()


def test_two_clusters_of_which_one_is_treated():
    arm = np.arange(100) // 50
    result = analysed(np.column_stack([np.ones(100), arm]), shocks=arm, cluster=arm)
    row = result.summary().iloc[1]
    assert "scores_cancel" in row["flags"] and "mc_noise" not in row["flags"]
    assert row.total_se >= row.sd * (1 - 1e-9)
    assert not any("draws or more" in text for text in result.warnings)
    printed = next(line for line in repr(result).splitlines() if line.startswith("b[1]"))
    assert printed.count("?") == 3 and "<" not in printed


@pytest.mark.parametrize("window", [1, 3, 5, 10])
def test_an_event_window_with_time(window):
    result = analysed(event(200, window), time=np.arange(200))
    flags = result.summary()["flags"]
    assert "scores_cancel" in flags["b[1]"] or "high_leverage" in flags["b[1]"]
    assert "mc_noise" not in flags["b[1]"] and "scores_cancel" not in flags["b[0]"]


def test_a_long_window_or_independent_rows_keep_their_scores():
    assert not any(cancelled(analysed(event(200, 100), time=np.arange(200))))
    assert not any(cancelled(analysed(event(200, 5))))


def test_dummies_of_the_clusters_and_not_the_slope_beside_them():
    cluster = np.arange(200) // 20
    within = np.random.default_rng(1).normal(size=200) + cluster / 4
    x = np.column_stack([within, np.ones(200), np.eye(10)[cluster][:, 1:]])
    flags = analysed(x, cluster=cluster).summary()["flags"]
    assert flags.str.contains("scores_cancel|high_leverage").tolist() == [False] + [True] * 10


def test_the_mean_of_many_dummies():
    cluster = np.arange(200) // 5
    mean = {"mean": lambda posterior: posterior.b.mean("b_dim_0")}
    assert cancelled(analysed(np.eye(40)[cluster], cluster=cluster, quantities=mean)) == [True]


def test_three_treated_clusters_are_few_but_do_not_cancel():
    cluster = np.arange(200) // 10
    x = np.column_stack([np.ones(200), cluster < 3])
    assert not any(any(cancelled(analysed(x, seed, cluster=cluster))) for seed in range(10))
