"""The robust error against CR2, and against closed forms for its leverage and df."""

import numpy as np
import pandas as pd
import pytest
from exact_fits import SIGMAS, fit_regression, flags_of, quiet_ij, regression
from scipy import stats

import bayes_ij as bij

ROBUST = ["robust_se", "robust_se_mcse", "robust_df", "robust_lower", "robust_upper", "leverage"]


def cr2(X, y, cluster):
    """Bell and McCaffrey's error and df for the first coefficient, from the design matrix."""
    solver = np.linalg.pinv(X)
    maker = np.eye(len(y)) - X @ solver
    rows = []
    for members in (cluster == label for label in np.unique(cluster)):
        sizes, directions = np.linalg.eigh(maker[np.ix_(members, members)])
        rows.append(
            solver[0, members] @ (directions / np.sqrt(sizes) @ directions.T) @ maker[members]
        )
    rows = np.array(rows)
    gram = rows @ rows.T
    return np.linalg.norm(rows @ y), np.trace(gram) ** 2 / (gram**2).sum()


def with_ones(x):
    return np.column_stack([x, np.ones(len(x))]).astype(float)


DESIGNS = {
    "five treated": (with_ones(np.arange(100) < 5), np.arange(100)),
    "four treated clusters": (with_ones(np.arange(200) < 20), np.arange(200) // 5),
    "pairs": (np.c_[np.arange(60) % 2, np.eye(30)[np.arange(60) // 2]], np.arange(60)),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_robust_error_is_cr2(name):
    (X, cluster), rng = DESIGNS[name], np.random.default_rng(0)
    y = rng.normal(size=len(X))
    fit = fit_regression(rng, X, y, draws=10_000, sigma=1.0)
    row = fit.ij(cluster=cluster, var_names="beta[0]").summary().iloc[0]
    se, _ = cr2(X, y, cluster)
    # We divide by one less the mean leverage, and CR2 takes the mean of the ratios. With two
    # levels of leverage under 0.25, the two differ by under 0.3%.
    assert abs(row.robust_se - se) < SIGMAS * row.robust_se_mcse + 0.003 * se
    assert abs(row.ij_se - se) > 2 * SIGMAS * row.robust_se_mcse


@pytest.mark.parametrize("n_treated", [3, 6, 9])
def test_the_df_are_bell_and_mccaffreys(n_treated):
    """With residuals of one size within each arm, the scores add nothing to the design's df."""
    X, rng = with_ones(np.arange(n_treated + 198) < n_treated), np.random.default_rng(0)
    y = np.r_[np.resize([1.0, -0.5, -0.5], n_treated), np.resize([1.0, -1.0], 198)]
    row = fit_regression(rng, X, y, draws=10_000, sigma=1.0).ij().summary().iloc[0]
    _, df = cr2(X, y, np.arange(len(y)))
    # v_n has a relative error of about sqrt(2 (2 Var l) / M) / v, which is under 4% here.
    assert row.robust_df == pytest.approx(df, rel=SIGMAS * 2 * 0.04 / np.sqrt(n_treated) + 0.04)
    assert row.leverage == pytest.approx(1 / n_treated, rel=0.1)


def test_a_mean_gets_students_interval():
    rng = np.random.default_rng(0)
    y = stats.norm.ppf((np.arange(8) + 0.5) / 8)
    row = fit_regression(rng, np.ones((8, 1)), y, draws=10_000, sigma=1.0).ij().summary().iloc[0]
    assert abs(row.robust_se - stats.sem(y)) < SIGMAS * row.robust_se_mcse
    assert row.robust_df == pytest.approx(7, rel=0.02)
    half = stats.t.ppf(0.975, row.robust_df) * row.robust_se
    assert (row.robust_lower, row.robust_upper) == pytest.approx(
        (row["mean"] - half, row["mean"] + half)
    )


@pytest.mark.parametrize("own_mean", [False, True])
def test_strata_are_not_corrected_twice(own_mean):
    """The stratified variance of a linear estimate is unbiased as it stands."""
    rng, stratum = np.random.default_rng(0), np.arange(40) // 4
    X = np.eye(10)[stratum] if own_mean else np.ones((40, 1))
    y = rng.normal(size=40)
    fit = fit_regression(rng, X, y, draws=10_000, sigma=1.0)
    row = fit.ij(strata=stratum).summary().iloc[0]
    variances = y.reshape(10, 4).var(axis=1, ddof=1)
    exact = variances[0] / 4 if own_mean else variances.sum() / 400
    assert abs(row.robust_se - np.sqrt(exact)) < SIGMAS * row.robust_se_mcse
    assert row.robust_df <= (3 if own_mean else 30)


def test_one_observation_for_each_effect_gets_the_error_for_the_same_groups():
    """y ~ N(effect, 1), effect ~ N(mu, 2): given the effects, mu's mean has the variance 1 / n."""
    rng, n = np.random.default_rng(0), 200
    y = np.sqrt(3) * stats.norm.ppf((rng.permutation(n) + 0.5) / n)
    mu = y.mean() + rng.normal(size=(4, 4000)) * np.sqrt(3 / n)
    effect = (2 * y + mu[..., None]) / 3 + rng.normal(size=(4, 4000, n)) * np.sqrt(2 / 3)
    row = quiet_ij({"mu": mu}, log_lik=-0.5 * (y - effect) ** 2).summary().iloc[0]
    assert abs(row.robust_se - np.sqrt(y.var(ddof=1) / 3 / n)) < SIGMAS * row.robust_se_mcse
    assert row.ij_se_debiased < 0.7 * row.robust_se


def test_the_monte_carlo_error_is_the_spread_over_chains():
    X, rng = DESIGNS["five treated"][0][:40], np.random.default_rng(0)
    y, repeats = rng.normal(size=40), 100
    rows = pd.DataFrame(
        fit_regression(rng, X, y, draws=250).ij(var_names="beta[0]").summary().iloc[0]
        for _ in range(repeats)
    )
    ratio = np.sqrt((rows.robust_se_mcse**2).mean()) / rows.robust_se.std()
    assert abs(ratio - 1) < SIGMAS / np.sqrt(2 * repeats)


def test_a_single_treated_unit_is_flagged_and_not_given_a_small_error():
    rng = np.random.default_rng(0)
    result = fit_regression(rng, with_ones(np.arange(50) < 1), rng.normal(size=50)).ij()
    table = result.summary()
    assert (
        table["ij_se"].iloc[0]
        < 0.3 * table["sd"].iloc[0]
        <= 0.3 * table["robust_se"].iloc[0] + 1e-12
    )
    assert list(table["flags"].str.contains("high_leverage")) == [True, False, False]


def test_an_unresolved_error_is_an_upper_bound():
    """The exact variance of pure noise is zero, and the bound must never be NaN or zero."""
    fit, noise = regression(), np.random.default_rng(1).normal(size=(4, 1000, 20))
    result = quiet_ij({"noise": noise}, log_lik=fit.log_lik)
    table = result.summary()
    lost = table["ij_se_debiased"].isna()
    assert lost.any()
    assert np.isfinite(table[ROBUST]).all(axis=None)
    assert (table["robust_se"][lost] > 0.5 * table["ij_se"][lost]).all()
    assert "upper bounds" in " ".join(result.warnings)
    assert np.linalg.eigvalsh(result.cov("robust"))[0] > -1e-12


def test_equal_units_leave_the_posterior_sd():
    fit = regression()
    total = np.repeat(fit.log_lik.sum(axis=-1, keepdims=True), 50, axis=-1)
    table = fit.ij(log_lik=total).summary()
    assert (table["robust_se"] >= table["sd"] * (1 - 1e-12)).all()


def test_clusters_with_no_weight_are_named_and_cost_their_df():
    rng, cluster = np.random.default_rng(0), np.arange(200) // 5
    weights, y = 1.0 * (cluster < 6), rng.normal(size=200)
    fit = fit_regression(rng, np.ones((200, 1)), y, draws=5000, weights=weights, sigma=1.0)
    result = fit.ij(log_lik=fit.log_lik * weights, cluster=cluster)
    row = result.summary().iloc[0]
    assert (
        abs(row.robust_se - stats.sem(y[:30].reshape(6, 5).mean(axis=1)))
        < SIGMAS * row.robust_se_mcse
    )
    assert row.robust_df < 5.5
    assert "few_units" in flags_of(result)
    assert any("34 units of 40" in text and "weights are zero" in text for text in result.warnings)


def test_every_method_takes_robust():
    fit = regression(heteroskedastic=True)
    result = fit.ij(quantities=["beta[0]", "beta[1]", "beta[0] - beta[1]"])
    table, cov = result.summary(0.9, "robust"), result.cov("robust")
    np.testing.assert_array_equal(
        table[["ci_lower", "ci_upper"]], table[["robust_lower", "robust_upper"]]
    )
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), table["robust_se"])
    factors = table["robust_se"] / table["ij_se_debiased"]
    np.testing.assert_allclose(cov, result.cov("debiased") * np.outer(factors, factors))
    errors = np.diag(result.cov_mcse("robust"))
    np.testing.assert_allclose(errors, 2 * table["robust_se"] * table["robust_se_mcse"])
    adjusted = result.adjusted_draws("robust")["posterior"].to_dataset().std(ddof=1)
    np.testing.assert_allclose(adjusted.to_dataarray(), table["robust_se"])
    assert (
        bij.summary(fit.posterior, log_lik=fit.log_lik, method="robust")["ci_lower"].notna().all()
    )


def test_the_sign_of_a_coefficient_does_not_matter():
    """A clearly positive coefficient is no scale: its log would leak the scores into v."""
    fit = regression(n=100)
    negated = quiet_ij({"beta": -fit.beta, "sigma": fit.sigma}, log_lik=fit.log_lik).summary()
    # The regressors differ by a linear term, which changes the noise in v by a few percent.
    np.testing.assert_allclose(negated["robust_df"], fit.ij().summary()["robust_df"], rtol=0.1)


def test_pairs_with_fixed_effects_are_not_taken_for_dependent_rows():
    rng, X = np.random.default_rng(0), np.c_[np.arange(160) % 2, np.eye(80)[np.arange(160) // 2]]
    result = fit_regression(rng, X, rng.normal(size=160)).ij(var_names="beta[0]")
    assert "dependent" not in flags_of(result)
