"""The IJ against Appendix D.2 of Giordano and Broderick, statsmodels and survey textbooks."""

import arviz as az
import numpy as np
import pytest
import statsmodels.api as sm
from exact_fits import SIGMAS, assert_within_mcse, fit_regression, flags_of, quiet_ij, regression
from scipy import stats


@pytest.mark.parametrize(("sigma", "prior_sd"), [(2.0, 0.5), (1.0, 1.0)], ids=["D.2.1", "D.2.2"])
def test_normal_mean(sigma, prior_sd):
    rng = np.random.default_rng(0)
    x = rng.standard_t(5, 60) * 3
    shrunk_n = len(x) + sigma**2 / prior_sd**2
    theta = rng.normal(x.sum() / shrunk_n, sigma / np.sqrt(shrunk_n), (4, 5000))
    result = quiet_ij({"theta": theta}, log_lik=stats.norm.logpdf(x, theta[..., None], sigma))
    assert_within_mcse(result, len(x) * x.var(ddof=1) / shrunk_n**2, "ij")
    psi = len(x) / shrunk_n * (x - x.sum() / shrunk_n)
    # A sample variance of M normal draws has the relative error sqrt(2 / M).
    tolerance = SIGMAS * np.sqrt(2 / theta.size) * np.abs(psi).max()
    np.testing.assert_allclose(result.influence.sel(quantity="theta"), psi, atol=tolerance)


def test_overdispersed_poisson():
    rng = np.random.default_rng(0)
    x, a, b = rng.negative_binomial(2, 0.2, 80), 2.0, 5.0
    theta = rng.gamma(x.sum() + a, 1 / (len(x) + b), (4, 5000))
    result = quiet_ij({"theta": theta}, log_lik=stats.poisson.logpmf(x, theta[..., None]))
    assert_within_mcse(result, len(x) * x.var(ddof=1) / (len(x) + b) ** 2, "ij")


def test_regression_gives_hc0():
    fit = regression(heteroskedastic=True, draws=5000)
    hc0 = sm.OLS(fit.y, fit.X).fit(cov_type="HC0").cov_params()
    assert_within_mcse(fit.ij(), hc0 * 200 / 199, "ij")


def test_clusters_give_liang_zeger_on_real_data():
    data = sm.datasets.grunfeld.load_pandas().data
    X, y = sm.add_constant(data[["value", "capital"]]).to_numpy(), data["invest"].to_numpy()
    options = {"groups": data["firm"].factorize()[0], "use_correction": False}
    expected = sm.OLS(y, X).fit(cov_type="cluster", cov_kwds=options).cov_params() * 11 / 10
    result = fit_regression(np.random.default_rng(0), X, y, draws=5000).ij(cluster=data["firm"])
    assert result.n_units == 11
    assert_within_mcse(result, expected, "ij")


def test_summary_follows_the_definitions():
    fit = regression(n=40)
    draws = np.column_stack([fit.beta.reshape(-1, 3), fit.sigma.ravel()])
    psi = 40 * np.cov(fit.log_lik.reshape(-1, 40).T, draws.T)[:40, 40:]
    result = fit.ij()
    np.testing.assert_allclose(result.influence, psi, atol=1e-10)
    np.testing.assert_allclose(result.cov("ij"), np.cov(psi.T) / 40, atol=1e-12)
    np.testing.assert_allclose(result.cov("posterior"), np.cov(draws.T), atol=1e-12)
    table = result.summary(ci_prob=0.9)
    assert list(table.columns) == [
        *("mean", "sd", "ij_se", "ij_se_mcse", "ij_se_debiased", "ratio"),
        *("ci_lower", "ci_upper", "ess_bulk", "r_hat", "flags"),
        *("robust_se", "robust_se_mcse", "robust_df", "robust_lower", "robust_upper", "leverage"),
        *("total_se", "total_se_mcse", "total_df", "total_lower", "total_upper", "prior_share"),
    ]
    se = np.sqrt(psi.var(axis=0, ddof=1) / 40)
    np.testing.assert_allclose(result.se, se)
    np.testing.assert_allclose(table["ratio"], se / draws.std(axis=0, ddof=1))
    interval = stats.t.interval(0.9, 39, draws.mean(axis=0), se)
    np.testing.assert_allclose(table[["ci_lower", "ci_upper"]].T, interval)


def test_diagnostics_are_arviz_own():
    fit = regression(autocorrelation=0.7)
    fit.beta[..., 2] = np.round(fit.beta[..., 2], 1)
    table = fit.ij().summary()
    for k in range(3):
        assert table["ess_bulk"].iloc[k] == pytest.approx(float(az.ess(fit.beta[..., k])))
        assert table["r_hat"].iloc[k] == pytest.approx(float(az.rhat(fit.beta[..., k])))


def survey(seed=0):
    rng = np.random.default_rng(seed)
    stratum_of_psu = np.repeat(np.arange(12), rng.integers(2, 6, 12))
    psu = rng.permutation(np.repeat(np.arange(len(stratum_of_psu)), 6))
    stratum = stratum_of_psu[psu]
    y = 0.5 * stratum + rng.normal(size=len(stratum_of_psu))[psu] + rng.normal(size=len(psu))
    weights = rng.uniform(0.5, 1.5, len(y)) * (1 + stratum % 3)
    weights /= weights.mean()
    fit = fit_regression(rng, np.ones((len(y), 1)), y, draws=5000, weights=weights)
    return fit, weights, psu, stratum


def test_strata_and_clusters_give_the_variance_of_a_stratified_weighted_mean():
    fit, weights, psu, stratum = survey()
    linearised = weights * (fit.y - np.average(fit.y, weights=weights)) / weights.sum()
    expected = 0.0
    for h in np.unique(stratum):
        totals = [linearised[psu == j].sum() for j in np.unique(psu[stratum == h])]
        expected += len(totals) * np.var(totals, ddof=1)
    result = fit.ij(log_lik=fit.log_lik * weights, cluster=psu, strata=stratum)
    assert_within_mcse(result, expected, "ij")
    row = result.summary().iloc[0]
    critical = stats.t.ppf(0.975, len(np.unique(psu)) - 12)
    assert row["ci_upper"] - row["mean"] == pytest.approx(critical * row["ij_se"])


def test_the_stratified_jackknife_is_the_survey_jackknife():
    fit, weights, psu, stratum = survey()
    expected = 0.0
    for h in np.unique(stratum):
        members = np.unique(psu[stratum == h])
        raised = np.where(stratum == h, len(members) / (len(members) - 1), 1.0) * weights
        replicates = [np.average(fit.y, weights=raised * (psu != j)) for j in members]
        expected += (len(members) - 1) * np.var(replicates)
    result = fit.ij(log_lik=fit.log_lik * weights, cluster=psu, strata=stratum, jackknife=True)
    assert_within_mcse(result, expected, "jackknife")


@pytest.mark.parametrize("design", ["plain", "strata", "cluster", "both"])
def test_frequency_weights_equal_the_expanded_data(design):
    rng = np.random.default_rng(0)
    X, counts = np.column_stack([np.ones(48), rng.normal(size=48)]), rng.integers(0, 5, 48)
    counts[:3] = 0
    fit = fit_regression(rng, X, rng.normal(size=48), draws=250, weights=counts)
    labels = {"cluster": np.arange(48) // 3, "strata": np.arange(48) // 12}
    labels = {k: v for k, v in labels.items() if design in (k, "both")}
    weighted = fit.ij(freq_weights=counts, jackknife=True, **labels)
    expanded = fit.ij(
        log_lik=np.repeat(fit.log_lik, counts, axis=-1),
        jackknife=True,
        **{k: np.repeat(v, counts) for k, v in labels.items()},
    )
    assert weighted.n_units == expanded.n_units
    # Copies side by side are correlated neighbours.
    assert flags_of(weighted) == flags_of(expanded) - {"dependent"}
    ours, theirs = (r.summary().drop(columns="flags") for r in (weighted, expanded))
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    for method in ("ij", "debiased", "jackknife", "robust"):
        np.testing.assert_allclose(weighted.cov_mcse(method), expanded.cov_mcse(method), rtol=1e-7)
