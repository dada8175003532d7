"""Each flag rises where it should and stays down where it should not."""

import warnings

import numpy as np
import pytest
from exact_fits import fit_regression, flags_of, quiet_ij, random_intercepts, regression

import bayes_ij as bij


def warning_for(result, flag):
    (text,) = (text for text in result.warnings if text.startswith(flag))
    return text


def test_a_healthy_fit_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = bij.ij(regression().tree(), jackknife=True)
    assert flags_of(result) == set()
    assert result.warnings == result.notes == ()


def test_few_well_specified_regressions_raise_any_flag():
    raised = [flags_of(regression(seed, draws=500).ij(jackknife=True)) for seed in range(200)]
    print(f"\nflags in 200 fits: {[flags for flags in raised if flags]}")
    assert np.mean([bool(flags) for flags in raised]) < 0.05


def test_mc_bias_rises_with_many_parameters_and_falls_with_more_draws():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 150)), rng.normal(size=300)
    short, long = (fit_regression(rng, X, y, draws=n).ij(var_names="beta[0]") for n in (200, 5000))
    assert "ij_se is too large" in warning_for(short, "mc_bias")
    assert "mc_bias" not in flags_of(long)


def test_monte_carlo_bias_is_not_read_as_a_wrong_model():
    rng = np.random.default_rng(0)
    log_lik = regression(n=2000, draws=250)
    noisy = log_lik.log_lik + 0.7 * rng.normal(size=log_lik.log_lik.shape)
    result = log_lik.ij(log_lik=noisy, var_names="beta")
    assert (result.summary()["ratio"] > 1.3).all()
    assert "too small" not in " ".join(result._reading())


def test_unpaired_draws_raise_mc_noise_and_name_the_cause():
    fit = regression()
    with pytest.warns(bij.IJWarning) as caught:
        result = bij.ij(fit.posterior, log_lik=fit.log_lik[:, ::-1])
    assert all("mc_noise" in flags for flags in result.summary()["flags"])
    assert "pairing" in warning_for(result, "mc_noise")
    assert "draws or more" in warning_for(result, "mc_noise")
    assert {warning.filename for warning in caught} == {__file__}


def test_a_negative_debiased_variance_is_nan_and_not_zero():
    fit = regression()
    noise = np.random.default_rng(1).normal(size=(4, 1000, 20))
    result = quiet_ij({"noise": noise, "beta": fit.beta}, log_lik=fit.log_lik)
    with pytest.warns(bij.IJWarning, match="indefinite"):
        negative = np.diag(result.cov("debiased")) < 0
    table = result.summary(method="debiased")
    assert negative.any()
    assert list(table["ij_se_debiased"].isna()) == list(table["ci_lower"].isna()) == list(negative)
    assert table["flags"][negative].str.contains("mc_noise").all()
    assert "pairing" not in warning_for(result, "mc_noise")


def test_a_log_likelihood_that_is_the_same_for_all_units_is_at_noise_level():
    fit = regression()
    total = np.repeat(fit.log_lik.sum(axis=-1, keepdims=True), 50, axis=-1)
    assert "pointwise" in warning_for(fit.ij(log_lik=total), "mc_noise")


def test_unconverged_rises_for_chains_that_disagree_or_crawl():
    fit = regression()
    fit.beta[0, :, 0] += 0.1
    result = fit.ij()
    assert list(result.summary()["flags"].str.contains("unconverged")) == [True] + [False] * 3
    assert "R-hat" in warning_for(result, "unconverged")
    crawling = regression(chains=1, autocorrelation=0.98).ij()
    assert "ESS" in warning_for(crawling, "unconverged")


def test_few_units_counts_degrees_of_freedom():
    fit = regression()
    assert "10 units" in warning_for(fit.ij(cluster=np.arange(200) % 10), "few_units")
    assert "few_units" not in flags_of(fit.ij(cluster=np.arange(200) % 40))
    paired = fit.ij(cluster=np.arange(200) % 40, strata=np.arange(200) % 20)
    assert "20 strata" in warning_for(paired, "few_units")


def test_conditional_rises_for_an_effect_of_each_observation():
    rng = np.random.default_rng(0)
    y, mu = rng.normal(size=50) * 2, rng.normal(size=(4, 500)) / 5
    theta = (y + mu[..., None]) / 2 + rng.normal(size=(4, 500, 50)) * np.sqrt(0.5)
    result = quiet_ij({"mu": mu, "theta": theta}, log_lik=-0.5 * (y - theta) ** 2)
    assert "theta" in warning_for(result, "conditional")


def test_conditional_stays_down_for_fitted_means_and_predictions():
    fit = regression(n=40)
    mean = fit.beta @ fit.X.T
    predicted = np.random.default_rng(0).normal(mean, fit.sigma[..., None])
    posterior = {**fit.posterior, "mean": mean, "chance": 1 / (1 + np.exp(-mean)), "y": predicted}
    result = quiet_ij(posterior, log_lik=fit.log_lik)
    assert "conditional" not in flags_of(result)
    by_cluster = quiet_ij(
        {**fit.posterior, "mean": mean[..., :10]}, log_lik=fit.log_lik, cluster=np.arange(40) // 4
    )
    assert "conditional" not in flags_of(by_cluster)


def test_conditional_stays_down_when_observations_are_the_units():
    result = random_intercepts(draws=500).ij(cluster=None)
    assert "conditional" not in flags_of(result)
    assert "groups in the model stay the same" in " ".join(result._reading())


def test_dominant_unit_rises_for_an_outlier():
    fit = regression()
    fit.y[0] += 25
    result = fit_regression(np.random.default_rng(0), fit.X, fit.y).ij()
    assert "beta[0]" in warning_for(result, "dominant_unit")


def test_a_constant_quantity_has_errors_of_zero_and_no_flag():
    fit = regression()
    posterior = {**fit.posterior, "fixed": np.full((4, 1000), 0.1)}
    result = quiet_ij(posterior, log_lik=fit.log_lik, jackknife=True)
    row = result.summary().loc["fixed"]
    assert list(row[["sd", "ij_se", "ij_se_mcse", "ij_se_debiased", "jackknife_se"]]) == [0] * 5
    assert list(row[["mean", "ci_lower", "ci_upper", "flags"]]) == [0.1, 0.1, 0.1, ""]
    assert "fixed" in result.notes[0]
    assert result.se["sigma"] == pytest.approx(fit.ij().se["sigma"])
    alone = quiet_ij(posterior, "fixed", log_lik=fit.log_lik)
    assert "fixed" in repr(alone)
    assert (alone.adjusted_draws()["posterior"]["fixed"] == 0.1).all()


def test_one_chain_is_healthy():
    result = regression(chains=1, draws=4000).ij()
    assert flags_of(result) == set()
    assert result.summary()["r_hat"].isna().all()


@pytest.mark.parametrize(("chains", "draws"), [(1, 2), (1, 3), (2, 1), (4, 5), (2, 20), (200, 4)])
def test_very_short_chains_give_the_published_estimate_and_a_flag(chains, draws):
    fit = regression(n=40, chains=chains, draws=draws)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = fit.ij(jackknife=True)
        assert "sigma" in repr(result)
        assert result.cov_mcse("debiased").shape == (4, 4)
    scores = np.cov(fit.log_lik.reshape(-1, 40).T, fit.sigma.ravel())[-1, :-1]
    assert result.se["sigma"] == pytest.approx(np.sqrt(40 * scores.var(ddof=1)))
    assert chains == 200 or "unconverged" in flags_of(result)
