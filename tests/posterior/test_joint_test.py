import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from exact_fits import fit_regression, quiet_ij
from scipy import stats

import bayes_ij as bij

CLUSTER = np.arange(24).repeat(6)


def clustered(X, seed=0, **options):
    rng = np.random.default_rng(seed)
    y = 0.6 * rng.normal(size=24)[CLUSTER] + rng.normal(size=len(CLUSTER))
    return fit_regression(rng, np.column_stack([np.ones(len(y)), X]), y, **options)


FIT = clustered(np.equal.outer(CLUSTER % 4, [1, 2, 3]))
RESULT = quiet_ij(FIT.tree(), cluster=CLUSTER)
ARMS = ["beta[x]", "beta[z]", "beta[w]"]


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"cluster": CLUSTER},
        {"cluster": CLUSTER, "strata": CLUSTER // 8},
        {"freq_weights": np.arange(144) % 3},
        {"cluster": [CLUSTER, np.arange(144) % 6]},
        {"time": CLUSTER},
        {"time": np.arange(144), "lags": 3},
    ],
)
def test_one_restriction_is_the_interval(design):
    result = FIT.ij(**design, jackknife=not design)
    for method in ("robust", "ij", "debiased" if design else "jackknife"):
        for name, row in result.summary(0.9, method).dropna(subset="ci_upper").iterrows():
            assert result.test(name, row["ci_upper"], method)["p_value"] == pytest.approx(0.1)


def test_the_plain_test_is_hotellings_on_statsmodels_statistic():
    fit = clustered(FIT.X[:, 1:], draws=5000, sigma=1.0)
    ols = sm.OLS(fit.y, fit.X).fit(cov_type="cluster", cov_kwds={"groups": CLUSTER})
    wald = ols.wald_test((np.eye(4)[1:], np.ones(3)), use_f=True, scalar=True).statistic
    found = fit.ij(cluster=CLUSTER).test(["beta[1]", "beta[2]", "beta[3]"], 1, "ij")
    # A variance from 20,000 draws has an error of about 2%. statsmodels has one more factor.
    assert found["statistic"] == pytest.approx(wald * 143 / 140, rel=0.08)
    assert found[["df_num", "df_den"]].tolist() == [3, 21]
    assert found["p_value"] == pytest.approx(stats.f.sf(found["statistic"] * 21 / 23, 3, 21))


def test_arms_of_equal_size_get_about_the_df_of_htz():
    # Four arms of six clusters each have 5 df and 3/4 of a restriction: 12 / (4 * 2 * 0.75^2 / 5).
    assert RESULT.test(ARMS)["df_den"] + 2 == pytest.approx(40 / 3, rel=0.25)


def test_restrictions_may_be_written_in_many_ways():
    expected = RESULT.test(["beta[x] - beta[z]", "beta[w]"], [0.5, -1])
    for texts, value in [
        (["beta[x] = beta[z] + 0.5", "beta['w'] == -1"], 0),
        (("2 * (beta[z] - beta[x])", "1 + beta[w]"), np.array([-1, 0])),
        (pd.Index(["beta[w]", "beta[x]-beta[z]"]), {"beta[x]-beta[z]": 0.5, "beta[w]": -1}),
    ]:
        np.testing.assert_allclose(RESULT.test(texts, value), expected)
    np.testing.assert_allclose(RESULT.test("beta"), RESULT.test(["beta[one]", *ARMS]))


def test_a_contrast_that_rests_on_few_clusters_has_few_df_though_its_quantities_have_many():
    x = np.where(CLUSTER < 4, np.arange(144) % 2 - 0.5, 0)
    fit = clustered(x)
    draws = {"a": fit.beta[..., 0], "b": fit.beta @ [1, 0.05], "own": 0.05 * fit.beta[..., 1]}
    result = quiet_ij(draws, log_lik=fit.log_lik, cluster=CLUSTER)
    assert (result.summary()["robust_df"][:2] > 12).all()
    contrast, own = result.test("b - a"), result.test("own")
    assert max(contrast["df_den"], own["df_den"]) < 6
    assert contrast["statistic"] == pytest.approx(own["statistic"], rel=0.25)


def test_differences_of_means_are_tested_much_as_the_dummies_are():
    means = FIT.beta @ np.vstack([np.ones(4), np.eye(4)[1:]])
    result = quiet_ij({"m": means}, log_lik=FIT.log_lik, cluster=CLUSTER)
    found = result.test([f"m[{arm}] - m[0]" for arm in (1, 2, 3)])
    np.testing.assert_allclose(found[:3], RESULT.test(ARMS)[:3], rtol=0.2)


def test_other_quantities_in_the_result_change_nothing():
    rng = np.random.default_rng(1)
    fit = clustered(rng.normal(size=(144, 40)), draws=250)
    names = ["beta[1]", "beta[2] - beta[3]"]
    few = fit.ij(cluster=CLUSTER, var_names="beta", coords={"beta_dim_0": [1, 2, 3]})
    np.testing.assert_allclose(fit.ij(cluster=CLUSTER).test(names), few.test(names), rtol=1e-6)


@pytest.mark.parametrize(
    ("texts", "value", "message"),
    [
        ([], 0, "by name"),
        ([1, 2], 0, "by name"),
        ("beta[y]", 0, r"beta\[y\]"),
        ("beta[x] * beta[z]", 0, "not linear"),
        ("abs(beta[x])", 0, "not linear"),
        ("log(sigma)", 0, "not linear"),
        ("beta[x] > 0", 0, "not linear"),
        ("1 = 2", 0, "constant"),
        (["beta[x]", "beta[x]"], 0, "follow from"),
        (["beta[x]", "beta[z]", "beta[x] - beta[z]"], 0, "follow from"),
        (ARMS, [0, 1], "one for each"),
        (ARMS, np.nan, "one for each"),
        (ARMS, {"beta[x]": 0}, "one for each"),
    ],
)
def test_what_is_no_hypothesis_is_refused(texts, value, message):
    with pytest.raises(bij.InputError, match=message):
        RESULT.test(texts, value)


def test_more_restrictions_than_the_units_can_test_are_refused():
    with pytest.raises(bij.InputError, match="with 3 clusters, which give 2 degrees"):
        FIT.ij(cluster=CLUSTER // 8).test("beta")
    rare = clustered(np.equal.outer(CLUSTER // 2, np.arange(8)))
    with pytest.raises(bij.InputError, match="effective degrees"):
        rare.ij(cluster=CLUSTER).test([f"beta[{j}]" for j in range(1, 9)])


def test_doubts_reach_the_test():
    x = 5 + np.random.default_rng(2).normal(size=24)[CLUSTER] / 3
    cubic = clustered(x[:, None] ** [1, 2, 3]).ij(cluster=CLUSTER)
    with pytest.warns(bij.IJWarning, match="nearly collinear"):
        cubic.test(["beta[1]", "beta[2]", "beta[3]"])
    rng = np.random.default_rng(3)
    drifting = fit_regression(rng, np.ones((100, 1)), rng.normal(size=100).cumsum())
    with pytest.warns(bij.IJWarning, match="flagged dependent"):
        drifting.ij().test("beta")


def test_the_command_tests_a_saved_result(cli, tmp_path):
    RESULT.to_netcdf(tmp_path / "result.nc")
    tests = ["--test", ",".join(ARMS), "--test", "beta[x] - beta[z]"]
    run = cli("summarize", tmp_path / "result.nc", *tests, "--format", "json")
    for texts in (ARMS, "beta[x] - beta[z]"):
        assert str(float(RESULT.test(texts)["p_value"])) in run.out


def test_a_combination_that_one_cluster_decides_gets_a_warning():
    """An orthogonal cubic passes through the outlying cluster, whose noise then does not show."""
    rng, cluster = np.random.default_rng(0), np.arange(100) // 5
    basis = np.linalg.qr(np.vander(np.r_[np.linspace(-1, 1, 19), 3], 4, increasing=True))[0]
    y = rng.normal(size=20)[cluster] + rng.normal(size=100)
    result = fit_regression(rng, basis[cluster], y).ij(cluster=cluster)
    with pytest.warns(bij.IJWarning) as caught:
        result.test(["beta[1]", "beta[2]", "beta[3]"])
    assert any("far more precise" in str(each.message) for each in caught)
