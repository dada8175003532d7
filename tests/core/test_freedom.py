"""Each step of the degrees of freedom, against the df that the estimate has in theory."""

import numpy as np
import pytest
from exact_fits import SIGMAS, fit_regression, quiet_ij, regression
from scipy import stats
from scipy.linalg import toeplitz

from bayes_ij.core import robust
from bayes_ij.core.periods import TimeWeights

N = 400


def df_of(w, v=None, leverage=None):
    """From each unit's observed share of the variance, and its share of the information."""
    w, v = (np.ones(len(w)) if each is None else each for each in (w, v))
    w, v = w / w.sum(), v / v.sum()
    odds = v * v / (1 - v)
    sums = (v @ v, v @ w, w @ w, odds.sum() ** 2 - odds @ odds, leverage or v @ w)
    found = robust.Concentration(*map(np.atleast_1d, sums))
    return robust.effective_df(found, len(w), 1, len(w) - 1).item()


def normal_squares(size):
    return stats.norm.ppf((np.arange(size) + 0.5) / size) ** 2


def test_heavy_tails_lower_the_df_as_their_kurtosis_says():
    """A sample variance has 2 n / (kurtosis - 1) df, of which the floor gives 3 n / kurtosis."""
    w = stats.t.ppf((np.arange(N) + 0.5) / N, 3) ** 2
    kurtosis = np.mean(w**2) / np.mean(w) ** 2
    assert kurtosis > 9
    assert df_of(w) == pytest.approx(3 * N / kurtosis, rel=0.01)


def test_light_tails_raise_the_df():
    """Twenty units hold all the information, and their squared scores do not vary."""
    v = np.r_[np.ones(20), np.full(N, 1e-9)]
    assert df_of(np.r_[normal_squares(20), np.zeros(N)], v) == pytest.approx(19, rel=0.01)
    assert df_of(v, v) > 3 * 19


def test_noisy_units_count_for_more_than_their_information():
    """Satterthwaite's df for the true variances are far below the design's."""
    v = np.r_[np.full(10, 10.0), np.ones(N)]
    variances = v * np.r_[np.full(10, 100.0), np.ones(N)]
    exact = variances.sum() ** 2 / (variances @ variances)
    w = variances * np.r_[normal_squares(10), normal_squares(N)]
    assert exact < 12 and df_of(w, v) < 20
    # Scores of one size leave only this step to see it.
    v = np.r_[np.full(4, 30.0), np.ones(100)]
    assert df_of(np.r_[np.ones(4), np.zeros(100)], v) == pytest.approx(1 / (30 / 220), rel=0.1)


def test_information_where_the_scores_vanish_does_not_count():
    """A median's three nearest points hold its information. Its scores are all the others'."""
    v, w = np.r_[np.full(3, 1e3), np.ones(N)], np.r_[np.zeros(3), np.ones(N)]
    assert 1 / (v @ v / v.sum() ** 2) < 4 and df_of(w, v, leverage=1 / N) > 40


def test_other_parameters_use_up_residual_df():
    """With p dummies among n rows, a variance has n - p df."""
    assert df_of(normal_squares(N), leverage=0.5) == pytest.approx(N / 2, rel=0.02)


def test_monte_carlo_error_adds_to_the_variance_of_the_variance():
    """A mean of 8 has 7 df. A variance on d df has the relative variance 2 / d."""
    rng, y = np.random.default_rng(0), stats.norm.ppf((np.arange(8) + 0.5) / 8)
    row = fit_regression(rng, np.ones((8, 1)), y, draws=25, sigma=1.0).ij().summary().iloc[0]
    relative = 2 * row.robust_se_mcse / row.robust_se
    assert row.robust_df <= 2 / (2 / 7 + relative**2) * (1 + 1e-9) < 6.9


def test_two_ways_of_clustering_pool_their_df():
    """A mean of a balanced table has the sum of two independent mean squares as its variance."""
    first, second = np.divmod(np.arange(144), 12)
    effects = stats.norm.ppf((np.arange(12) + 0.5) / 12)
    rng = np.random.default_rng(0)
    fit = fit_regression(
        rng, np.ones((144, 1)), effects[first] + effects[second], draws=10_000, sigma=1.0
    )
    df = fit.ij(cluster=[first, second]).summary()["robust_df"].iloc[0]
    # Each way has 11, and the cells' term takes a twelfth of the variance away.
    assert df == pytest.approx(22 * (1 - 11 / 143) ** 2, rel=0.05)


@pytest.mark.parametrize("lags", [1, 4, 12])
def test_bartletts_df_are_satterthwaites(lags):
    weights = toeplitz(np.maximum(1 - np.arange(200) / (lags + 1), 0))
    sizes = np.linalg.eigvalsh(weights)
    exact = sizes.sum() ** 2 / (sizes @ sizes)
    # Centring costs one.
    assert TimeWeights(np.arange(200), lags).df == pytest.approx(exact - 1)
    df = regression(n=200).ij(time=np.arange(200), lags=lags).summary()["robust_df"]
    assert (df < exact).all()


def test_units_that_the_screen_passes_over_keep_their_leverage():
    """Each of n rows has the leverage p / n, too little to be looked at by itself."""
    rng, n, p = np.random.default_rng(0), 6000, 9
    fit = fit_regression(rng, rng.normal(size=(n, p)), rng.normal(size=n), draws=500, sigma=1.0)
    leverage = quiet_ij({"beta": fit.beta}, log_lik=fit.log_lik).summary()["leverage"]
    # Weighted by the squares of one predictor, the mean leverage is (p + 2) / n.
    assert abs(leverage.mean() - (p + 2) / n) < SIGMAS * leverage.std() / np.sqrt(p)
    assert leverage.mean() > 5 / n
