"""The total error, against the closed forms of Gaussian models."""

import numpy as np
import pytest
import xarray as xr
from exact_fits import quiet_ij
from scipy.stats import chi2, norm

import bayes_ij as bij
from bayes_ij.posterior.result import analysis_of
from bayes_ij.studies import priors

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
TOTAL = ["total_se", "total_df", "total_lower", "total_upper", "prior_share"]


class Ridge:
    """A known sigma of 1, the prior precision P, and errors whose sd may be anything."""

    def __init__(self, precision, noise=1.0, n=400, n_draws=8000, seed=0):
        rng = np.random.default_rng(seed)
        self.x = rng.normal(size=(n, len(precision)))
        self.y = noise * rng.normal(size=n)
        self.covariance = np.linalg.inv(self.x.T @ self.x + precision)
        self.mean = self.covariance @ self.x.T @ self.y
        self.b = rng.multivariate_normal(self.mean, self.covariance, (4, n_draws // 4))
        self.log_lik = -0.5 * (self.y - self.b @ self.x.T) ** 2
        self.lp = self.log_lik.sum(-1) - 0.5 * (self.b @ precision * self.b).sum(-1)
        self.prior_part = self.covariance @ precision @ self.covariance

    def result(self, lp=None, **options):
        groups = {"posterior": xr.Dataset({"b": (("chain", "draw", "k"), self.b)})}
        if lp is not None:
            groups["sample_stats"] = xr.Dataset({"lp": (("chain", "draw"), lp)})
        return bij.ij(xr.DataTree.from_dict(groups), log_lik=self.log_lik, **options)


def share_errors(result):
    return result._analysis.table["prior_share_mcse"].to_numpy()


@pytest.mark.parametrize("noise", [1.0, 3.0])
def test_the_priors_share_is_added_to_the_robust_variance(noise):
    model = Ridge(np.diag([0.0, 400.0, 3600.0]), noise)
    result = model.result()
    table, exact = result.summary(), np.diag(model.prior_part) / np.diag(model.covariance)
    assert (np.abs(table.prior_share - exact) < 4 * share_errors(result)).all()
    np.testing.assert_allclose(
        table.total_se**2, table.robust_se**2 + table.prior_share * table.sd**2
    )
    assert (table.total_upper >= table.robust_upper - 0.01 * table.sd).all()


def test_the_shares_monte_carlo_error_is_its_spread():
    model = Ridge(np.diag([100.0] * 6), n=100, n_draws=1000)
    rng, found = np.random.default_rng(1), []
    for _ in range(40):
        model.b = rng.multivariate_normal(model.mean, model.covariance, (4, 250))
        model.log_lik = -0.5 * (model.y - model.b @ model.x.T) ** 2
        result = model.result()
        found.append([result.summary().prior_share, share_errors(result)])
    shares, errors = np.swapaxes(found, 0, 1)
    ratio = shares.var(axis=0, ddof=1).mean() / (errors**2).mean()
    assert ratio == pytest.approx(1, abs=4 * np.sqrt(2 / 240))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_stored_lp_of_either_sign_removes_the_noise_of_other_parameters(sign):
    model = Ridge(np.diag([40.0] * 50), n_draws=2000)
    exact = np.diag(model.prior_part) / np.diag(model.covariance)
    without, with_lp = (model.result(lp).summary().prior_share for lp in (None, sign * model.lp))
    assert np.abs(with_lp - exact).mean() < np.abs(without - exact).mean() / 4


def test_an_lp_of_another_run_does_no_harm():
    model, other = (Ridge(np.diag([400.0] * 3), seed=seed) for seed in (0, 1))
    plain = model.result()
    moved = model.result(other.lp).summary().prior_share - plain.summary().prior_share
    assert (moved.abs() < share_errors(plain) / 4).all()


def test_a_skewed_transform_of_a_flat_prior_has_no_prior_share():
    result = Ridge(np.zeros((1, 1))).result(
        quantities=["exp(15 * b[0])", "inv_logit(3 + 15 * b[0])"]
    )
    assert (result.summary().prior_share < 0.05).all()


def test_a_quantity_with_two_values_falls_back_on_the_larger_error():
    sign = {"positive": lambda posterior: (posterior.b[..., 0] > posterior.b[..., 0].mean()) * 1.0}
    row = Ridge(np.zeros((1, 1))).result(quantities=sign).summary().iloc[0]
    assert row.total_se == pytest.approx(max(row.sd, row.robust_se))


def test_the_covariance_adds_the_priors_part():
    precision = 900 * np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]])
    model = Ridge(precision, noise=0.5)
    result = model.result()
    total = result.cov("total").to_numpy()
    np.testing.assert_allclose(np.diag(total), result.summary().total_se ** 2)
    sd = np.sqrt(np.diag(model.covariance))
    gap = (total - result.cov("robust").to_numpy() - model.prior_part) / np.outer(sd, sd)
    assert np.abs(gap).max() < 4 * share_errors(result).max()
    adjusted = result.adjusted_draws("total")["posterior"]["b"].to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(np.cov(adjusted.T), total, atol=1e-9)
    assert (np.diag(result.cov_mcse("total")) > 0).all()


def test_a_contrast_that_the_prior_decides_is_tested_with_its_own_share():
    model = Ridge(20_000 * np.array([[1.0, -1], [-1, 1]]))
    result, contrast = model.result(), np.array([1.0, -1])
    assert (result.summary().prior_share < 0.1).all()
    sd = np.sqrt(contrast @ model.covariance @ contrast)
    value = contrast @ model.mean + 2 * sd
    found = result.test("b[0] - b[1]", value, method="total")
    # The share's error is about 0.02, and that of the posterior variance 0.016.
    assert found.statistic == pytest.approx(4, rel=4 * 0.035)
    assert found.p_value == pytest.approx(chi2.sf(found.statistic, 1), rel=0.05)


def test_a_test_of_one_row_is_its_interval_and_other_methods_warn_of_shrinkage():
    result = Ridge(np.diag([400.0, 0.0])).result()
    end = result.summary().total_upper["b[0]"]
    assert result.test("b[0]", end, "total").p_value == pytest.approx(0.05)
    with pytest.warns(bij.IJWarning, match=r"The prior shrinks b\[0\].*method='total'"):
        result.test("b[0]")


def test_the_printed_table_has_one_error_and_names_the_rows_of_the_prior(cli, tmp_path):
    result = Ridge(np.diag([0.0, 3600.0])).result()
    heading, free, shrunk = repr(result).splitlines()[2:5]
    assert heading.split() == ["mean", "sd", "total_se", "lower", "upper", "flags"]
    assert "prior" not in free and "prior" in shrunk.split()
    result.to_netcdf(tmp_path / "result.nc")
    assert "robust_se" not in cli("summarize", tmp_path / "result.nc").out
    everything = cli("summarize", tmp_path / "result.nc", "--all-errors").out
    assert {"robust_se", "ij_se", "df", "prior_share"} <= set(everything.split())


def test_a_saved_result_keeps_the_total(tmp_path):
    model = Ridge(np.diag([0.0, 400.0]))
    result = model.result(model.lp)
    result.to_netcdf(tmp_path / "result.nc")
    loaded = bij.load(tmp_path / "result.nc")
    assert loaded.summary().equals(result.summary())
    assert loaded.cov("total").equals(result.cov("total"))
    assert loaded.test("b[0] - b[1]", method="total").equals(result.test("b[0] - b[1]", 0, "total"))


@pytest.mark.parametrize("design", ["clusters", "two ways", "time", "copies"])
def test_the_share_does_not_depend_on_the_design(design):
    model, rows = Ridge(np.diag([0.0, 400.0])), np.arange(400)
    options = {
        "clusters": {"cluster": rows // 8},
        "two ways": {"cluster": [rows // 20, rows % 20]},
        "time": {"time": rows},
        "copies": {"freq_weights": np.ones(400)},
    }[design]
    shares = [model.result(**each).summary().prior_share for each in ({}, options)]
    np.testing.assert_allclose(*shares, atol=0.01)


class TestNewGroups:
    @pytest.fixture
    def case(self):
        rng = np.random.default_rng(0)
        model, _ = priors._grouped(priors.equal, 12, 6, 0.8, rng)
        drawn = model.posterior(8000, rng)
        effects, tau = drawn.coefficients[:, 3:], drawn.scale[:, None]
        draws = {"mu": drawn.coefficients[:, 0], "a": effects, "spread": tau[:, 0]}
        new = {
            "cluster": np.arange(72) // 6,
            "cluster_log_prior": -0.5 * (effects / tau) ** 2 - np.log(tau),
        }
        draws["sigma"] = drawn.sigma
        return lambda names, **o: bij.ij(draws, names, log_lik=drawn.log_lik, **o), new

    def test_the_groups_prior_counts_as_data_and_only_once(self, case):
        analyse, new = case
        same, result = analyse("mu").summary().iloc[0], analyse("mu", **new)
        assert same.prior_share > 0.6
        assert result.summary().prior_share.item() < 4 * share_errors(result).item()

    def test_a_groups_own_effect_takes_the_total_of_the_same_groups(self, case):
        analyse, new = case
        same, found = analyse("a").summary(), analyse(["mu", "a"], **new).summary()
        np.testing.assert_allclose(found.loc[same.index, TOTAL], same[TOTAL], rtol=1e-6)

    def test_a_scale_of_any_name_keeps_its_posterior_sd(self, case):
        analyse, new = case
        table = analyse("spread", quantities=["log(spread)"], **new).summary()
        assert (table.robust_se < table.sd).all()
        np.testing.assert_allclose(table.total_se, table.sd)


@pytest.mark.parametrize("library", ["brms", "rstanarm"])
def test_sleepstudy_with_no_options_is_near_cr2(library, shared):
    table = bij.summary(shared("multilevel") / f"{library}_sleepstudy_draws.csv.gz")
    assert table.total_se.iloc[0] == pytest.approx(6.82, rel=0.2)
    assert table.robust_se.iloc[0] < 4


def test_a_mean_is_no_scale_although_the_smallest_group_moves_with_it():
    """A group with fewer effects than the others has the highest log prior in every draw."""
    rng, counts = np.random.default_rng(0), np.r_[1, np.full(19, 4)]
    effects = np.r_[1.5, np.resize([0.8, -0.8, 1.2, -1.2], 19)]
    mu, width = rng.normal(0, 0.25, (2, 1000)), np.exp(rng.normal(0, 0.08, (2, 1000)))
    log_prior = counts * norm.logpdf(effects, mu[..., None], width[..., None])
    assert abs(np.corrcoef(log_prior.max(axis=2).ravel(), mu.ravel())[0, 1]) > 0.9
    options = {"log_lik": rng.normal(size=(2, 1000, 20)), "cluster": np.arange(20)}
    result = quiet_ij({"mu": mu, "width": width}, cluster_log_prior=log_prior, **options)
    assert not analysis_of(result).table["keeps_sd"]["mu"]
