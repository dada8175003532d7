"""Two ways of clustering, and time, in `ij`, `sandwich` and the command."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from exact_fits import assert_within_mcse, fit_regression, flags_of, quiet_ij
from scipy.signal import lfilter

import bayes_ij as bij
from bayes_ij.core import passes, reduction, units
from bayes_ij.io.log_lik import tiling

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
METHODS = ("ij", "debiased", "robust")


def panel(n_firms=14, n_years=30):
    """Shuffled, with some cells empty and some filled twice, and the years 2010 and 2011 absent."""
    rng = np.random.default_rng(0)
    firm, year = rng.integers(0, [n_firms, n_years], (400, 2)).T
    shocks = lfilter([1], [1, -0.6], rng.normal(size=(2, n_years)))
    x, y = rng.normal(size=(2, n_firms))[:, firm] + shocks[:, year] + rng.normal(size=(2, 400))
    year = 2000 + year + 2 * (year >= 10)
    return pd.DataFrame({"firm": [f"f{i}" for i in firm], "year": year, "x": x, "y": y})


def fitted(table, draws=250, **options):
    X = np.column_stack([np.ones(len(table)), table["x"]])
    rng = np.random.default_rng(1)
    return fit_regression(rng, X, table["y"].to_numpy(), draws=draws, **options)


PANEL = panel()
FIT, OLS = fitted(PANEL), smf.ols("y ~ x", PANEL).fit()
DESIGNS = {
    "two-way": {"cluster": ["firm", "year"]},
    "cosines": {"time": "year"},
    "lags": {"time": "year", "lags": 3},
}
each_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)


def peer(table, design):
    """statsmodels' covariance with all its factors; cosines by a direct sum, which needs none."""
    fit = smf.ols("y ~ x", table).fit()
    t = (table["year"] - table["year"].min()).to_numpy()
    if "cluster" in design:
        groups = np.column_stack([pd.factorize(table[name])[0] for name in design["cluster"]])
        return fit.get_robustcov_results("cluster", groups=groups).cov_params()
    if "lags" in design and len(table) == t.max() + 1:
        options = {"maxlags": design["lags"], "use_correction": True}
        return fit.get_robustcov_results("HAC", **options).cov_params()
    size, present = len(table), np.unique(t)
    if "lags" in design:
        options = {"time": t, "maxlags": design["lags"], "use_correction": False}
        plain = fit.get_robustcov_results("hac-groupsum", **options).cov_params()
        return plain * len(present) / (len(present) - 1) * (size - 1) / (size - 2)
    shifts = fit.model.exog @ fit.normalized_cov_params * fit.resid.to_numpy()[:, None]
    j = np.arange(1, int(0.4 * len(present) ** (2 / 3)) + 1)
    waves = np.cos(np.pi * np.outer(j, np.arange(t.max() + 1) + 0.5) / (t.max() + 1))
    waves -= waves[:, present].mean(axis=1, keepdims=True)
    sums = waves[:, t] @ shifts
    return sums.T @ sums / (waves[:, present] ** 2).mean(axis=1).sum() * (size - 1) / (size - 2)


def assert_equal_to_peer(table, design):
    expected, size = peer(table, design), len(table)
    found = bij.sandwich(smf.ols("y ~ x", table).fit(), small_sample=True, **design)
    np.testing.assert_allclose(found.cov(), expected, rtol=1e-7)
    # With sigma known, a coefficient's c_n is exactly its least-squares shift.
    result = fitted(table, 2000 if size < 1000 else 750, sigma=1.5).ij(table=table, **design)
    assert_within_mcse(result, expected * (size - 2) / (size - 1))
    return result


@each_design
def test_a_panel_agrees_with_statsmodels(design):
    assert_equal_to_peer(PANEL, design)


@pytest.mark.parametrize("lags", [{}, {"lags": 0}, {"lags": 4}])
def test_a_series_agrees_with_statsmodels_in_any_order(lags):
    x, y = lfilter([1], [1, -0.7], np.random.default_rng(2).normal(size=(2, 150)))
    table = pd.DataFrame({"x": x, "y": y, "year": range(150)})
    assert_equal_to_peer(table, {"time": "year", **lags})
    fit, order = fitted(table), np.random.default_rng(3).permutation(150)
    shuffled = fit.ij(log_lik=fit.log_lik[..., order], time=order, **lags)
    assert_same_numbers(shuffled, fit.ij(time=np.arange(150), **lags))


def test_driscoll_kraay_has_statsmodels_own_factor():
    table = PANEL[PANEL["year"] > 2011]
    fit, time = smf.ols("y ~ x", table).fit(), table["year"].to_numpy() - 2012
    expected = fit.get_robustcov_results("hac-groupsum", time=time, maxlags=2).cov_params()
    found = bij.sandwich(fit, time="year", lags=2, small_sample=True)
    np.testing.assert_allclose(found.cov(), expected)


def summarized(cli, folder, fit, *options):
    fit.tree().to_netcdf(folder / "fit.nc", engine="h5netcdf")
    run = cli("summarize", folder / "fit.nc", *options)
    assert run.code == 0, run.err
    return run


def slope_row(run):
    return pd.read_csv(io.StringIO(run.out), index_col=0).loc["beta[x]"]


def test_petersens_panel(shared, cli, tmp_path):
    path = shared("multilevel/petersen.csv")
    table = pd.read_csv(path)
    assert_equal_to_peer(table, DESIGNS["two-way"])
    options = ["--table", path, "--cluster", "firm", "--cluster", "year", "--format", "csv"]
    row = slope_row(summarized(cli, tmp_path, fitted(table, 125), *options))
    # Petersen (2009) gives 0.0536.
    assert abs(row["ij_se"] - 0.0536) < 4 * row["ij_se_mcse"] < 0.02


def test_lake_huron(shared, cli, tmp_path):
    path = shared("multilevel/huron.csv")
    table = pd.read_csv(path).assign(x=lambda rows: rows["year"], y=lambda rows: rows["level"])
    for name in ("cosines", "lags"):
        assert_equal_to_peer(table, DESIGNS[name])
    fit = fitted(table, 1000)
    run = summarized(cli, tmp_path, fit, "--format", "csv")
    assert "dependent" in slope_row(run)["flags"]
    assert all(words in run.err for words in ("--time", "--cluster", "sorted"))
    run = summarized(cli, tmp_path, fit, "--time", f"{path}:year", "--lags", 3, "--format", "csv")
    row, expected = slope_row(run), np.sqrt(peer(table, DESIGNS["lags"])[1, 1])
    assert abs(row["ij_se"] - expected) < 4 * row["ij_se_mcse"] < 0.2 * expected
    assert "dependent" not in run.err


def assert_same_numbers(found, expected, robust=True):
    columns = [name for name in expected.summary() if robust or name.startswith(("ij", "ci"))]
    pd.testing.assert_frame_equal(found.summary()[columns], expected.summary()[columns], rtol=1e-7)
    for method in METHODS[: None if robust else -1]:
        np.testing.assert_allclose(found.cov(method), expected.cov(method), rtol=1e-7)
        np.testing.assert_allclose(found.cov_mcse(method), expected.cov_mcse(method), rtol=1e-6)


SERIES = {"time": np.random.default_rng(4).permutation(400), "lags": 5}
CELLS_OF_ONE = {"cluster": list(np.divmod(np.random.default_rng(5).permutation(400), 20))}
LAYOUTS = {**DESIGNS, "series": SERIES, "cells of one": CELLS_OF_ONE}
each_layout = pytest.mark.parametrize("design", LAYOUTS.values(), ids=LAYOUTS)


@each_layout
@pytest.mark.parametrize("source", ["file", "scratch", "dask"])
def test_streaming_changes_nothing(design, source, tmp_path, monkeypatch):
    expected = quiet_ij(FIT.tree(), table=PANEL, **design)
    data = FIT.tree()
    monkeypatch.setattr(tiling, "tile_width", lambda *sizes: 70)
    if source == "dask":
        pytest.importorskip("dask")
        data["log_likelihood"] = data["log_likelihood"].to_dataset().chunk(row=90)
    else:
        data.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
        data = tmp_path / "fit.nc"
    if source == "scratch":
        for name in ("KEEP_BYTES", "PERIOD_BYTES"):
            monkeypatch.setattr(reduction, name, 0)
        monkeypatch.setattr(reduction, "_VALUES_PER_SLAB", 20_000)
        monkeypatch.setattr(units, "OPEN_CLUSTER_BYTES", 0)
        monkeypatch.setattr(units, "_ENDED_BYTES_PER_RUN", 40_000)
        monkeypatch.setattr(passes, "REPLAY_KEEP_BYTES", 10**9 * ("cluster" in design))
    assert_same_numbers(quiet_ij(data, table=PANEL, **design), expected)


@each_design
def test_frequency_weights_equal_repeated_rows(design):
    counts = np.arange(400) % 4
    rows = np.arange(400).repeat(counts)
    fit, repeated = fitted(PANEL, weights=counts), PANEL.iloc[rows].reset_index(drop=True)
    expected = fit.ij(log_lik=fit.log_lik[..., rows], table=repeated, **design)
    found = fit.ij(table=PANEL, freq_weights=counts, **design)
    assert found.n_units == expected.n_units
    assert_same_numbers(found, expected)
    glm = smf.glm("y ~ x", PANEL, freq_weights=counts).fit()
    sandwich = bij.sandwich(glm, small_sample=True, **design)
    np.testing.assert_allclose(sandwich.cov(), peer(repeated, design))


DATES = pd.to_datetime(PANEL["year"].astype(str))
SAVED = {
    **LAYOUTS,
    "dates": {"time": DATES},
    "zoned dates": {"time": DATES.dt.tz_localize("Asia/Tokyo")},
    "periods": {"time": DATES.dt.to_period("Y")},
    "cosines within firms": {"time": "year", "cluster": "firm"},
    "an absent firm": {**DESIGNS["two-way"], "freq_weights": 1 * (PANEL["firm"] != "f3")},
}


@pytest.mark.parametrize("design", SAVED.values(), ids=SAVED)
def test_a_saved_result_opens_whole(design, tmp_path):
    result = FIT.ij(table=PANEL, **design)
    result.to_netcdf(tmp_path / "first.nc")
    bij.load(tmp_path / "first.nc").to_netcdf(tmp_path / "second.nc")
    for loaded in (bij.load(tmp_path / "second.nc"), pickle.loads(pickle.dumps(result))):  # noqa: S301
        assert_same_numbers(loaded, result)
        for member in ("n_units", "notes", "warnings"):
            assert getattr(loaded, member) == getattr(result, member)
        assert repr(loaded) == repr(result)
        pd.testing.assert_series_equal(loaded.test("beta[1]"), result.test("beta[1]"))
        xr.testing.assert_allclose(
            *(each.adjusted_draws("robust")["posterior"].dataset for each in (loaded, result))
        )
        xr.testing.assert_equal(loaded.influence, result.influence)
        found, expected = (each.most_influential("sigma") for each in (loaded, result))
        np.testing.assert_array_equal(found, expected)
        assert list(found.index) == list(expected.index)


@each_layout
def test_all_that_derives_from_a_result_agrees_with_its_summary(design):
    from matplotlib import pyplot

    result = FIT.ij(table=PANEL, **design)
    table = result.summary()
    for method, column in zip(METHODS, ("ij_se", "ij_se_debiased", "robust_se"), strict=True):
        np.testing.assert_allclose(np.sqrt(np.diag(result.cov(method))), table[column])
    errors = np.diag(result.cov_mcse()) / (2 * table["ij_se"])
    np.testing.assert_allclose(errors, table["ij_se_mcse"], rtol=0.05)
    beta = result.adjusted_draws("robust")["posterior"]["beta"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(beta.std(axis=0, ddof=1), table["robust_se"][:2])
    assert result.influence.shape == (result.n_units, 3)
    named = bij.sandwich(OLS, quantities={"beta[1]": "x"}, **design)
    assert named.n_units == result.n_units
    assert "beta[1]" in bij.compare(result, named).to_string()
    bij.plot_comparison(result)
    bij.plot_influence(result, "beta[1]")
    ends = [line.get_ydata()[-1] for line in bij.plot_convergence(result, "beta[1]").get_lines()]
    assert np.isclose(ends, table.at["beta[1]", "ij_se"]).any()
    pyplot.close("all")


@pytest.mark.parametrize("name", DESIGNS)
def test_monte_carlo_errors_match_the_spread_over_reruns(name):
    rngs = map(np.random.default_rng, range(40))
    fits = (fit_regression(rng, FIT.X, FIT.y, draws=100) for rng in rngs)
    rows = pd.DataFrame(fit.ij(table=PANEL, **DESIGNS[name]).summary().iloc[1] for fit in fits)
    for column in ("ij_se", "robust_se"):
        # The log of an sd from 40 runs has an error of 0.11.
        assert abs(np.log(rows[column].std() / rows[f"{column}_mcse"].mean())) < 0.45


def test_two_ways_may_be_given_in_any_form():
    expected = FIT.ij(table=PANEL, cluster=["firm", "year"])
    assert "14 clusters of firm by 30 clusters of year" in " ".join(repr(expected).split())
    both = PANEL[["firm", "year"]]
    for cluster in (both, both.to_numpy(), (both["year"], list(both["firm"]))):
        assert_same_numbers(FIT.ij(cluster=cluster), expected)
        np.testing.assert_allclose(bij.sandwich(OLS, cluster=cluster).se, expected.se[:2], rtol=0.2)


def test_of_two_nested_ways_the_outer_counts():
    decade = PANEL["year"] // 10
    result = FIT.ij(cluster=[PANEL["year"], decade])
    assert_same_numbers(result, FIT.ij(cluster=decade))
    assert "only those 4 count" in result.notes[0]
    assert "from 4 clusters\n" in repr(bij.sandwich(OLS, cluster=[PANEL["year"], decade]))
    assert "14 clusters of unit" in repr(bij.sandwich(OLS, cluster=PANEL["firm"].rename("unit")))


def test_a_negative_variance_is_said_and_never_clipped():
    row, column = np.divmod(np.arange(64), 8)
    y = (-1.0) ** (row + column) + 0.3 * np.random.default_rng(6).normal(size=64)
    fit = fit_regression(np.random.default_rng(7), np.ones((64, 1)), y)
    result = fit.ij(cluster=[row, column])
    table = result.summary()
    assert result.cov().iloc[0, 0] < 0
    assert table.iloc[0][["ij_se", "ci_lower"]].isna().all()
    assert any("is negative" in warning for warning in result.warnings)
    one_way = max(fit.ij(cluster=way).summary()["robust_se"].iloc[0] for way in (row, column))
    assert table["robust_se"].iloc[0] == pytest.approx(one_way)
    assert result.test("beta")["p_value"] > 0
    assert "beta[0]" in repr(result)
    with pytest.raises(bij.InputError, match="no positive variance"):
        result.test("beta", method="ij")
    with pytest.raises(bij.InputError, match="negative direction"):
        result.adjusted_draws()
    with pytest.warns(bij.IJWarning, match="is negative"):
        assert bij.sandwich(sm.OLS(y, fit.X).fit(), cluster=[row, column]).se.isna().all()


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"cluster": [np.arange(400) % size for size in (2, 3, 5, 7, 11)]}, "at most 4"),
        ({"cluster": ["firm", "year"], "strata": "firm"}, "strata cannot"),
        ({"time": "year", "strata": "firm"}, "strata cannot"),
        ({"time": "year", "cluster": ["firm", "x"]}, "time cannot"),
        ({"lags": 2}, "lags needs time"),
        *(({"time": "year", "lags": lags}, "whole number") for lags in (-1, 1.5, True, "2")),
        ({"time": "year", "lags": 32}, "span only 32 periods"),
        ({"time": "firm"}, "no one reading"),
        ({"time": np.arange(399)}, "wrong length"),
        ({"cluster": [PANEL["firm"], np.zeros(400)]}, "one unit"),
    ],
)
def test_what_cannot_be_combined_is_refused(design, message):
    with pytest.raises(bij.InputError, match=message):
        FIT.ij(table=PANEL, **design)
    with pytest.raises(bij.InputError, match=message):
        bij.sandwich(OLS, **design)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "year", "jackknife": True}, "jackknife leaves out"),
        ({"cluster": ["firm", "year"], "jackknife": True}, "jackknife leaves out"),
        ({"time": "year", "cluster_log_prior": "sigma"}, "must be independent"),
        ({"cluster": ["firm", "year"], "cluster_log_prior": "sigma"}, "once for each kind"),
        ({"time": "year", "freq_weights": 1 * (PANEL["year"] != 2003)}, "freq_weights of zero"),
    ],
)
def test_what_needs_independent_units_is_refused(options, message):
    with pytest.raises(bij.InputError, match=message):
        FIT.ij(table=PANEL, **options)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_command_gives_the_librarys_numbers(name, cli, tmp_path):
    PANEL.to_csv(tmp_path / "panel.csv", index=False)
    options = ["--table", tmp_path / "panel.csv"]
    for option, values in DESIGNS[name].items():
        options += [part for value in np.atleast_1d(values) for part in (f"--{option}", value)]
    run = summarized(cli, tmp_path, FIT, *options, "--format", "csv")
    expected = FIT.ij(table=PANEL, **DESIGNS[name]).summary().iloc[1]
    assert slope_row(run)["robust_upper"] == pytest.approx(expected["robust_upper"])
    json.loads(cli("summarize", tmp_path / "fit.nc", *options, "--format", "json").out)
    assert cli("influence", tmp_path / "fit.nc", *options).code == 0
    assert cli("report", tmp_path / "fit.nc", *options, "-o", tmp_path / "page.html").code == 0
    assert " of year" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_no_option_that_is_given_twice_is_dropped_in_silence(cli, tmp_path):
    run = summarized(cli, tmp_path, FIT, "--ci-prob", 0.5, "--ci-prob=0.9")
    assert "Only the last, 0.9, is used" in run.err
    for option in ("--time", "--lags", "--strata", "--freq-weights", "--table"):
        run = cli("summarize", tmp_path / "fit.nc", option, 1, f"{option}=2")
        assert run.code == 2
        assert f"{option} takes one value, and is given 2 times" in run.err


def test_dependent_rises_for_grouped_rows_until_the_design_is_given():
    by_firm = PANEL.sort_values("firm", ignore_index=True)
    assert "dependent" not in flags_of(FIT.ij())
    fit = fitted(by_firm)
    assert "dependent" in flags_of(fit.ij())
    for design in ({"time": "year"}, {"cluster": "firm"}):
        assert "dependent" not in flags_of(fit.ij(table=by_firm, **design))
