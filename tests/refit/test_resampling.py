import numpy as np
import pandas as pd
import pytest
import xarray as xr
from refit_examples import DATA, mean, noisy
from scipy import stats

import bayes_ij as bij
from bayes_ij.refit.refitter import Refits
from bayes_ij.refit.results import BootstrapResult

N = len(DATA)


def variance(weights, seed):
    return np.average((DATA - mean(weights, seed)) ** 2, weights=weights)


@pytest.fixture(scope="module")
def many():
    return bij.bootstrap(variance, N, n_resamples=2000)


def test_jackknife_of_a_mean_is_the_t_interval():
    result = bij.jackknife(mean, N)
    row = result.summary(ci_prob=0.9).iloc[0]
    assert row["jackknife_se"] == pytest.approx(stats.sem(DATA), rel=1e-12)
    expected = stats.ttest_1samp(DATA, 0).confidence_interval(0.9)
    assert (row["ci_lower"], row["ci_upper"]) == pytest.approx(tuple(expected), rel=1e-12)
    assert row["jackknife_se_debiased"] == row["jackknife_se"]
    assert result.cov_mcse().iloc[0, 0] == 0


def test_bootstrap_of_a_mean_matches_its_exact_moments():
    result = bij.bootstrap(mean, N, n_resamples=3000)
    exact = DATA.var() / N
    fourth = (stats.moment(DATA, 4) + 3 * (N - 1) * DATA.var() ** 2) / N**3
    exact_mcse = np.sqrt((fourth - exact**2) / 3000)
    assert result.cov().iloc[0, 0] == pytest.approx(exact, abs=3.5 * exact_mcse)
    assert result.cov_mcse().iloc[0, 0] == pytest.approx(exact_mcse, rel=0.2)
    row = result.summary().iloc[0]
    assert row["ci_upper"] - DATA.mean() == pytest.approx(stats.t.isf(0.025, N - 1) * result.se[0])


def test_monte_carlo_error_is_the_delta_method_as_the_paper_writes_it():
    result = bij.bootstrap(noisy, N)
    refits = result.estimates.to_numpy()
    np.testing.assert_allclose(result.cov(), np.cov(refits.T))
    for i, j in [(0, 0), (0, 1), (1, 1)]:
        first, second = refits[:, i], refits[:, j]
        gradient = np.array([1, -second.mean(), -first.mean()])
        expected = np.sqrt(gradient @ np.cov([first * second, first, second]) @ gradient / 200)
        assert result.cov_mcse().iloc[i, j] == pytest.approx(expected, rel=1e-9)
    summary = result.summary()
    np.testing.assert_allclose(
        2 * summary["bootstrap_se"] * summary["bootstrap_se_mcse"], np.diag(result.cov_mcse())
    )


@pytest.mark.parametrize("method", ["percentile", "bca"])
def test_intervals_equal_scipys_on_the_same_refits(many, method):
    class Earlier:
        bootstrap_distribution = many.estimates[0].to_numpy()

    expected = stats.bootstrap(
        (DATA,),
        np.var,
        n_resamples=0,
        confidence_level=0.8,
        method=method,
        bootstrap_result=Earlier,
    ).confidence_interval
    found = many.summary(0.8, method).iloc[0]
    assert (found["ci_lower"], found["ci_upper"]) == pytest.approx(tuple(expected), rel=1e-9)


def test_bca_takes_its_acceleration_from_a_jackknife(many):
    given = many.summary(0.8, "bca", influence=bij.jackknife(variance, N))
    pd.testing.assert_frame_equal(given, many.summary(0.8, "bca"))
    with pytest.raises(bij.InputError, match="29 units"):
        many.summary(0.8, "bca", influence=bij.jackknife(lambda w, seed: w @ DATA[1:], N - 1))
    with pytest.raises(bij.InputError, match="only for method='bca'"):
        many.summary(influence=many)


def test_bca_with_many_units_leaves_out_groups():
    data = np.random.default_rng(1).lognormal(sigma=1.5, size=1000)
    calls = []

    def fit(weights, seed):
        calls.append(seed)
        return np.average(data, weights=weights)

    result = bij.bootstrap(fit, len(data), n_resamples=200)
    result.summary(0.8, "bca")
    result.summary(0.5, "bca")
    assert len(calls) == 1 + 200 + 200
    # Grouping adds noise with an sd near 0.4 / groups; this skewed a sample has several times that.
    exact = stats.skew(data) / 6 / np.sqrt(len(data))
    assert result._own_acceleration[0] == pytest.approx(exact, rel=0.25)


def test_bca_warns_when_refits_are_too_few_for_its_tail():
    with pytest.warns(bij.IJWarning, match="past the most extreme refit"):
        bij.bootstrap(variance, N, n_resamples=40).summary(method="bca")


def test_jackknife_measures_and_removes_a_samplers_noise():
    exact, noise = stats.sem(DATA) ** 2, 0.02

    def fit(weights, seed):
        return mean(weights, seed) + np.random.default_rng(seed).normal(scale=noise, size=2000)

    with pytest.warns(bij.IJWarning, match="Monte Carlo noise"):
        summary = bij.jackknife(fit, N).summary()
    raw, debiased = summary["jackknife_se"] ** 2, summary["jackknife_se_debiased"] ** 2
    assert raw.mean() == pytest.approx(exact + noise**2 * (N - 1) ** 2 / N, abs=4 * raw.sem())
    assert debiased.mean() == pytest.approx(exact, abs=4 * debiased.sem())
    mcse = 2 * summary["jackknife_se"] * summary["jackknife_se_mcse"]
    assert np.sqrt((mcse**2).mean()) == pytest.approx(raw.std(), rel=0.1)


def test_jackknife_errors_of_entries_agree_with_its_summary():
    result = bij.jackknife(noisy, N)
    summary = result.summary()
    expected = 2 * summary["jackknife_se"] * summary["jackknife_se_mcse"]
    np.testing.assert_allclose(np.diag(result.cov_mcse()), expected)
    assert (expected > 0).all()


@pytest.mark.parametrize(
    ("wrap", "names"),
    [
        (lambda m: m, [0]),
        (lambda m: np.array([m, 2 * m]), [0, 1]),
        (lambda m: pd.Series({"b": m, "a": 2 * m}), ["b", "a"]),
        (lambda m: {"a": m, "b": [[m, m]]}, ["a", "b[0, 0]", "b[0, 1]"]),
        (lambda m: {"b": pd.Series({"x": m})}, ["b[x]"]),
        (lambda m: xr.Dataset({"b": ("k", [m, m])}, {"k": ["u", "v"]}), ["b[u]", "b[v]"]),
    ],
)
def test_estimates_may_take_any_usual_form(wrap, names):
    result = bij.jackknife(lambda weights, seed: wrap(mean(weights, seed)), N)
    assert list(result.se.index) == names
    assert result.se.iloc[0] == pytest.approx(stats.sem(DATA))


def test_refits_are_aligned_by_name():
    def fit(weights, seed):
        return pd.Series({"a": mean(weights, seed), "b": 7.0}).iloc[:: 1 if weights[3] else -1]

    assert bij.jackknife(fit, N).se.to_dict() == pytest.approx({"a": stats.sem(DATA), "b": 0})


def test_failed_refits_are_counted_and_reported():
    def fit(weights, seed):
        if not weights[:2].all():
            raise np.linalg.LinAlgError("Singular matrix")
        return {"a" if weights[2] else "b": mean(weights, seed) if weights[3] else np.nan}

    with pytest.warns(bij.IJWarning, match="4 of 30 refits failed.*2 with 'LinAlgError: Singular"):
        result = bij.jackknife(fit, N)
    assert result.n_failed == 4
    assert list(result.estimates["a"].isna()) == [True] * 4 + [False] * 26
    assert result.se["a"] == pytest.approx(stats.tstd(DATA[4:]) / np.sqrt(N))
    assert "(4 failed)" in repr(result)
    assert "(4 failed)" in result._repr_html_()


def test_a_fits_own_warnings_are_counted_also_after_resuming(tmp_path):
    def fit(weights, seed):
        estimates = pd.Series({"a": mean(weights, seed)})
        estimates.attrs["warnings"] = () if weights[:3].all() else ("It diverged.",)
        return estimates

    for _ in range(2):
        with pytest.warns(bij.IJWarning, match="3 of 30 refits: It diverged."):
            assert len(bij.jackknife(fit, N, checkpoint=tmp_path / "run").warnings) == 1


def test_a_fit_that_ignores_its_weights_is_doubted():
    with pytest.warns(bij.IJWarning, match="uses its weights"):
        assert bij.bootstrap(lambda weights, seed: 0.1, N).se[0] == 0


def test_a_result_can_be_built_from_estimates_made_elsewhere():
    result = bij.bootstrap(noisy, N)
    rebuilt = BootstrapResult(Refits(result.summary()["mean"], result.estimates, N), None)
    pd.testing.assert_frame_equal(rebuilt.summary(), result.summary())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fit": DATA}, "Give a function"),
        ({"fit": lambda weights: 1}, "failed on all the data.*TypeError"),
        ({"fit": lambda weights, seed: None}, "NoneType"),
        ({"fit": lambda weights, seed: {"a": np.inf}}, "not finite: a"),
        ({"fit": lambda weights, seed: []}, "no estimates"),
        ({"fit": lambda weights, seed: pd.Series([1, 2], ["a", "a"])}, "twice: a"),
        ({"fit": lambda weights, seed: 1 / int(weights.min())}, "200 of 200 refits failed"),
        ({"n_units": 1}, "n_units is 1"),
        ({"n_units": 30.0}, "whole number"),
        ({"n_resamples": 1}, "n_resamples is 1"),
        ({"n_resamples": 10**9}, "past the limit"),
        ({"seed": None}, "seed is None"),
        ({"executor": 4}, "ProcessPoolExecutor"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(bij.InputError, match=message):
        bij.bootstrap(**{"fit": mean, "n_units": N, **arguments})


def test_a_fit_that_knows_its_units_labels_and_checks_them():
    def fit(weights, seed):
        return weights @ [1.0, 2.0, 4.0]

    fit.n_units, fit.units = 3, pd.Index(["a", "b", "c"])
    assert bij.jackknife(fit, 3).estimates[0].to_dict() == {"a": 6, "b": 5, "c": 3}
    with pytest.raises(bij.InputError, match="fit has 3"):
        bij.bootstrap(fit, 4)


def test_dates_are_labelled_as_the_ij_labels_them():
    days = pd.date_range("2020-01-01", periods=2)

    def fit(weights, seed):
        return {"level": xr.DataArray([weights @ DATA, weights @ DATA**2], {"day": days})}

    assert list(bij.jackknife(fit, N).se.index) == ["level[2020-01-01]", "level[2020-01-02]"]


def test_a_masked_estimate_is_a_failed_refit():
    def fit(weights, seed):
        return {"mean": np.ma.masked_array(DATA, mask=not weights[0]).mean() * weights[1]}

    with pytest.warns(bij.IJWarning, match="1 of 30 refits failed.*not finite"):
        bij.jackknife(fit, N)
