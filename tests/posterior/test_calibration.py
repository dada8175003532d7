"""Monte Carlo errors against the spread over repeated chains. `pytest -s` prints the figures."""

import numpy as np
import pytest
from exact_fits import SIGMAS, fit_regression, quiet_ij
from scipy import stats

REPEATS = 200


def assert_calibrated(values, errors):
    """The mean reported error is the values' spread, within the Monte Carlo error of both."""
    squares = (values - values.mean(axis=0)) ** 2
    log_ratio = np.log(errors.mean(axis=0) / values.std(axis=0, ddof=1))
    # Each repeat's share in that log ratio, by the delta method.
    shares = errors / errors.mean(axis=0) - squares / squares.mean(axis=0) / 2
    np.testing.assert_array_less(np.abs(log_ratio), SIGMAS * stats.sem(shares))


@pytest.mark.parametrize("autocorrelation", [0.0, 0.8])
@pytest.mark.parametrize("n_parameters", [2, 150])
def test_errors_and_debiasing_over_repeated_chains(n_parameters, autocorrelation):
    rng = np.random.default_rng(0)
    n = 60 + n_parameters * 3 // 2
    X = rng.normal(size=(n, n_parameters))
    y = rng.normal(size=n) * (0.5 + np.abs(X[:, 0]))
    scores = (np.linalg.solve(X.T @ X, X.T) * (y - X @ np.linalg.lstsq(X, y)[0]))[:2]
    exact = n * scores.var(axis=1, ddof=1)

    methods = ("ij", "debiased", "posterior")
    rows, entries = [], []
    for seed in range(REPEATS):
        fit = fit_regression(rng, X, y, sigma=1.0, autocorrelation=autocorrelation)
        result = quiet_ij(fit.beta[..., :2], log_lik=fit.log_lik, seed=seed)
        rows.append(result.summary()[["ij_se", "ij_se_mcse", "ij_se_debiased"]].to_numpy().T)
        entries.append([(result.cov(m).iloc[0, 1], result.cov_mcse(m).iloc[0, 1]) for m in methods])
    se, mcse, debiased = np.moveaxis(np.array(rows), 1, 0)
    calibration = mcse.mean(axis=0) / se.std(axis=0, ddof=1)
    bias = (debiased**2).mean(axis=0) / exact
    bias_error = (debiased**2).std(axis=0) / exact / np.sqrt(REPEATS)
    print(
        f"\n{n_parameters} parameters, autocorrelation {autocorrelation}: mcse / spread "
        f"{calibration.round(2)}, published / exact {((se**2).mean(axis=0) / exact).round(3)}, "
        f"debiased / exact {bias.round(3)} +- {bias_error.round(3)}"
    )
    np.testing.assert_array_less(np.abs(bias - 1), SIGMAS * bias_error)
    assert_calibrated(se, mcse)

    value, error = np.moveaxis(np.array(entries), 2, 0)
    assert_calibrated(value, error)
