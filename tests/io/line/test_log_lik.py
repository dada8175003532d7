import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from line_fits import (
    BETA,
    CODE,
    COORDS,
    GRID,
    ROWS,
    SIGMA,
    SITES,
    A,
    B,
    N,
    X,
    Y,
    computed,
    draws,
    fit,
    opened,
)
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ij as bij
from bayes_ij.io.line import scope
from bayes_ij.language import nodes

LINE = "normal_lpdf(y | a[site] + b * x, sigma)"
MEAN = A[..., CODE] + B * X[:, 0]
EXPECTED = stats.norm.logpdf(Y, MEAN, SIGMA)
UNLABELLED = fit(draws({}, a=("a_dim_0", A), beta=("beta_dim_0", BETA)))
STAN = {"N": N, "y": Y, "x": X[:, 0], "X": X, "site": CODE + 1}


def with_data(y=Y, **constant):
    coords = {"obs": [f"r{i}" for i in range(N)]}
    data = xr.Dataset({"x": ("obs", X[:, 0]), "site": ("obs", CODE), **constant}, coords)
    return fit(observed_data=xr.Dataset({"y": ("obs", y)}, coords), constant_data=data)


@pytest.fixture(autouse=True)
def _small_pieces(small_windows, monkeypatch):
    monkeypatch.setattr(nodes, "_BLOCK_VALUES", 20)
    monkeypatch.setattr(nodes, "_WIDEST", 4)


@pytest.mark.parametrize(
    ("line", "data", "table"),
    [
        (LINE, None, ROWS),
        (LINE, with_data(), None),
        (LINE, UNLABELLED, STAN),
        (LINE, {"a": A, "b": B[..., 0], "sigma": SIGMA[..., 0]}, STAN),
        (LINE.replace("site", "code"), None, ROWS),
        (LINE.replace("site", "site - 1"), UNLABELLED, STAN),
        (
            LINE.replace("site", "g[site]"),
            UNLABELLED,
            {**STAN, "site": 4 - CODE, "g": [4, 3, 2, 1]},
        ),
        ("normal_lupdf(y - b .* X[:, 0] | a[site], sigma)", UNLABELLED, STAN),
        ("std_normal_lpdf((y - a[site] - b * x) / sigma) - log(sigma)", None, ROWS),
        ("lognormal_lpdf(t | a[site] + b * x, sigma) + log(t)", None, ROWS),
        ("-((y - a[site] - b*x) / sigma)^2 / 2 - log(sigma * sqrt(6.283185307179586))", None, ROWS),
    ],
)
def test_a_line_equals_scipy_wherever_its_data_are(line, data, table):
    assert_allclose(computed(line, data, table), EXPECTED)


def test_the_command_gives_the_errors_of_the_stored_array(tmp_path, cli):
    fit().to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    options = ["--table", tmp_path / "rows.csv", "--cluster", "site", "--format", "json"]
    run = cli("summarize", tmp_path / "fit.nc", "--log-lik", LINE, *options)
    expected = bij.summary(fit(), log_lik=EXPECTED, cluster=CODE)
    assert_allclose([row["ij_se"] for row in json.loads(run.out)["quantities"]], expected.ij_se)


def test_a_line_is_recognisable_and_keeps_the_observations_labels():
    found = opened(LINE, with_data(), None)
    assert (found.log_lik.name, found.line_parameters) == (LINE, ("a", "b", "sigma"))
    assert list(found.log_lik.labels[:2]) == ["r0", "r1"] and not found.remarks.warnings
    assert opened(EXPECTED).line_parameters is None


def test_products_pair_columns_and_coefficients_by_label():
    expected = stats.norm.logpdf(Y, BETA @ X.T, SIGMA)
    assert_allclose(computed("normal_lpdf(y | X @ beta, sigma)", UNLABELLED, STAN), expected)
    design = xr.DataArray(X[:, ::-1], {"term": COORDS["term"][::-1]}, ("rows", "term"))
    data = fit(
        draws(beta=("term", BETA)),
        observed_data=xr.Dataset({"y": ("obs", Y)}),
        constant_data=xr.Dataset({"X": design}),
    )
    spelled = "beta[x] * X[:, x] + beta[u] * X[:, u] + beta['v'] * X[:, v]"
    for mean in ("X @ beta", "dot_product(X, beta)", "beta @ transpose(X)", spelled):
        assert_allclose(computed(f"normal_lpdf(y | {mean}, sigma)", data, None), expected)


def test_varying_slopes_labels_in_quotes_and_standardised_data():
    slopes = A[..., None] * BETA[:, :, None]
    data = fit(draws(s=("place", "term", slopes)))
    mean = np.einsum("cdnk,nk->cdn", slopes[:, :, CODE], X)
    actual = computed("normal_lpdf(y | dot_product(s[site], X), 1)", data, STAN)
    assert_allclose(actual, stats.norm.logpdf(Y, mean))
    actual = computed(
        "normal_lpdf(y | s[site, u] * (site == 'east'), exp((x - mean(x)) / sd(x)))", data
    )
    scale = np.exp(stats.zscore(X[:, 0], ddof=1))
    assert_allclose(actual, stats.norm.logpdf(Y, slopes[:, :, CODE, 1] * (CODE == 1), scale))


def test_censoring_and_hurdles():
    time = stats.weibull_min(SIGMA, scale=np.exp(B))
    line = "if_else(censored, weibull_lccdf(t | sigma, exp(b)), weibull_lpdf(t | sigma, exp(b)))"
    assert_allclose(
        computed(line), np.where(ROWS.censored, time.logsf(ROWS.t), time.logpdf(ROWS.t))
    )
    y = (ROWS.t * ROWS.censored).to_numpy()
    line = "if_else(y == 0, -sigma, log1m_exp(-sigma) + weibull_lpdf(y | sigma, exp(b)))"
    expected = np.where(y == 0, -SIGMA, np.log(1 - np.exp(-SIGMA)) + time.logpdf(y))
    assert_allclose(computed(line, table=ROWS.assign(y=y)), expected)


def test_categories_by_label_or_code():
    expected = special.log_softmax(A, axis=-1)[..., CODE]
    for outcome in ("site", "code", "code + 1"):
        assert_allclose(computed(f"categorical_logit_lpmf({outcome} | a)"), expected)
    logistic = stats.bernoulli.logpmf(ROWS.censored, special.expit(B * X[:, 0]))
    assert_allclose(computed("categorical_logit_lpmf(censored | [0, b * x])"), logistic)
    assert_allclose(computed("ordered_logistic_lpmf(censored + 1 | b * x, [0])"), logistic)


def test_a_matrix_of_outcomes_with_units_along_one_dimension():
    y = xr.DataArray(Y[:12].reshape(3, 4)[:, ::-1], {"place": SITES[::-1]}, ("term", "place"))
    data = fit(draws(beta=("term", BETA)), observed_data=xr.Dataset({"y": y}))
    expected = stats.norm.logpdf(y.values, A[..., None, ::-1] - BETA[..., None])
    line = "normal_lpdf(y | a - beta, 1)"
    assert_allclose(computed(line, data, None), expected.reshape(*GRID, -1))
    assert_allclose(computed(line, data, None, unit_dim="place"), expected.sum(axis=2))


def test_several_lines_are_combined_and_share_the_table():
    lines, second = [LINE, "normal_lpdf(x | b, 1)"], stats.norm.logpdf(X[:, 0], B)
    assert_allclose(computed(lines, combine="sum"), EXPECTED + second)
    assert_allclose(computed(lines, combine="stack"), np.concatenate([EXPECTED, second], axis=2))
    assert opened(lines, combine="stack").table.column("site").tolist() == 2 * list(ROWS.site)


def test_a_shorter_chain_and_a_variable_that_stays_in_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr(scope, "_LOADED_VALUES", 0)
    posterior = draws(mu=("obs", MEAN)).copy(deep=True)
    for array in posterior.values():
        array[0, :5] = np.nan
    fit(posterior).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    for line in (LINE, "normal_lpdf(y | mu, sigma)"):
        log_lik = pickle.loads(pickle.dumps(opened(line, tmp_path / "fit.nc").log_lik))  # noqa: S301
        assert_allclose(log_lik.read(slice(3, 20)), EXPECTED.reshape(-1, N)[5:, 3:20])


def test_draws_and_data_in_one_npz_file(tmp_path):
    np.savez(tmp_path / "fit.npz", **STAN, a=A, b=B[..., 0], sigma=SIGMA[..., 0])
    assert_allclose(computed(LINE, tmp_path / "fit.npz", None), EXPECTED)


def test_a_line_runs_on_dask(tmp_path):
    pytest.importorskip("dask")
    with_data().to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    assert_allclose(computed(LINE, tmp_path / "fit.nc", None, on_dask=True), EXPECTED)


def test_rows_with_missing_values_are_dropped_with_a_note():
    rows = ROWS.assign(site=ROWS.site.mask(ROWS.index == 7), t=np.nan)
    assert_allclose(computed(LINE, table=rows), np.delete(EXPECTED, 7, axis=2))
    assert "no value for site: 7." in opened(LINE, table=rows).remarks.notes[0]
    data = fit(observed_data=xr.Dataset({"y": ("obs", np.delete(Y, 7))}))
    assert_allclose(computed(LINE, data, rows), np.delete(EXPECTED, 7, axis=2))


def test_codes_are_never_guessed():
    assert (
        "site is read as codes that count from 1." in opened(LINE, UNLABELLED, STAN).remarks.notes
    )
    middle = {**STAN, "site": CODE.clip(1, 3)}
    with pytest.raises(bij.InputError, match=r"from_zero\(site\) or from_one\(site\)"):
        opened(LINE, UNLABELLED, middle)
    for word, first in (("from_zero", 0), ("from_one", 1)):
        actual = computed(f"normal_lpdf(y | a[{word}(site)], 1)", UNLABELLED, middle)
        assert_allclose(actual, stats.norm.logpdf(Y, A[..., middle["site"] - first]))
    shuffled = fit(draws({"place": [2, 1, 4, 3]}))
    with pytest.raises(bij.InputError, match=r"by_label\(site\) or from_one\(site\)"):
        opened(LINE, shuffled, STAN)
    by_id = fit(draws({"place": ["20", "10", "40", "30"]}))
    ids = ROWS.assign(site=np.array([20.0, 10, 40, 30])[CODE])
    assert_allclose(computed(LINE, by_id, ids), EXPECTED)


def test_a_name_that_is_both_a_parameter_and_a_column():
    data = fit(draws(x=(B[..., 0],)))
    with pytest.raises(bij.InputError, match=r"posterior\.x for the one and data\.x"):
        opened(LINE, data)
    assert_allclose(computed(LINE.replace("b * x", "posterior.x * data.x"), data), EXPECTED)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("normal_lpdf(y | a + b * x, sigma)", r"also along \(place: 4\). Index"),
        ("normal_lpdf(y | a[site], sgima)", "Did you mean 'sigma'"),
        ("normal_lpdf(y | b)", r"as in Stan: normal_lpdf\(y \| mu, sigma\)"),
        ("Normal(y, b, sigma)", r"Write normal_lpdf"),
        ("poisson_lpdf(code | sigma)", r"Write poisson_lpmf"),
        ("gumbel_lpdf(y | b, sigma)", "no density named"),
        ("y ~ normal(b, sigma)", "'~' is not allowed there. Write it as in"),
        ("__import__('os')", "no function named"),
        ("normal_lpdf(y | x, 1)", "names no parameter"),
        ("normal_lpdf(1 | b, sigma)", "no outcome"),
        (f"{LINE} + normal_lpdf(b | 0, 1)", "so it is a prior"),
        ("normal_lpdf(y | b * site, 1)", r"holds labels.*a\[site\]"),
        ("normal_lpdf(y | b * (site == 'East'), 1)", "Did you mean 'east'"),
        ("normal_lpdf(y | a[x], 1)", "cannot choose among the 4 elements of a"),
        ("normal_lpdf(y | a[b], 1)", "varies over draws"),
        ("normal_lpdf(y | a[site, code], 1)", "Cannot read"),
        ("normal_lpdf(y | x @ a, 1)", "@ cannot multiply"),
        ("poisson_lpmf(t | sigma)", "y must be a whole number from 0 up"),
        ("bernoulli_logit_lpmf(censored + 1 | b)", r"y must be 0 or 1.*\(first 2\)"),
        ("binomial_logit_lpmf(code | 2, b)", "y must be at most trials"),
        ("lognormal_lpdf(y | b, sigma)", "y must be above 0"),
        ("poisson_lpmf(code | b * x)", "rate must be 0 or more.*missing exp"),
        ("normal_lpdf(y | b * log(censored), 1)", "is not finite at"),
    ],
)
def test_faults_in_a_line_are_named(line, reason):
    with pytest.raises(bij.InputError, match=reason):
        opened(line)


def test_faults_in_the_data_are_named():
    with pytest.raises(bij.InputError, match="not among their labels: North"):
        opened(LINE, table=ROWS.replace({"north": "North"}))
    with pytest.raises(bij.InputError, match="Give the whole numbers that the model used"):
        opened(LINE, UNLABELLED)
    with pytest.raises(bij.InputError, match=r"y is missing at 1 place.*: r3\."):
        opened(LINE, with_data(np.where(np.arange(N) == 3, np.nan, Y)), None)
    observed = fit(observed_data=xr.Dataset({"outcome": ("obs", Y)}))
    with pytest.raises(bij.InputError, match="another order"):
        opened(LINE, observed, ROWS.sort_values("x", ignore_index=True))
    with pytest.raises(bij.InputError, match="differ in length"):
        opened(LINE, UNLABELLED, {**STAN, "x": X[1:, 0]})


def test_doubts_about_a_line():
    assert "does not use b." in opened("normal_lpdf(y | a[site], sigma)").remarks.notes[-1]
    (warning,) = opened(
        "normal_lpdf(y | beta[1] + beta[2] * x, 1)", UNLABELLED, STAN
    ).remarks.warnings
    assert "Stan, whose beta[1] is beta[0] here" in warning
    (warning,) = opened(
        "normal_lpdf(y | beta[0] + beta[1] * x, 1)", UNLABELLED, STAN
    ).remarks.warnings
    assert "but never 2." in warning
    observed = fit(observed_data=xr.Dataset({"outcome": ("obs", Y)}))
    assert not opened(LINE, observed).remarks.warnings
    assert not opened("normal_lpdf(log(t) | b, sigma)", observed).remarks.warnings
    for line, table in (("normal_lpdf(t | b, sigma)", ROWS), (LINE, pd.concat([ROWS, ROWS]))):
        (warning,) = opened(line, observed, table).remarks.warnings
        assert "no outcome of the line: outcome (30 values)" in warning


@pytest.mark.parametrize("name", ["Sigma[Subject:Days,Days]", "Sigma[Subject:Days, Days]"])
def test_an_element_may_be_spelled_as_r_spells_it(name):
    terms = ["(Intercept),(Intercept)", "Days,(Intercept)", "Days,Days"]
    frame = pd.DataFrame(BETA.reshape(-1, 3), columns=[f"Sigma[Subject:{term}]" for term in terms])
    frame[".chain"] = 1
    result = bij.summary(frame, [name], quantities=[f"2 * {name}"], log_lik=EXPECTED.reshape(-1, N))
    assert_allclose(result["mean"], BETA[..., 2].mean() * np.array([1, 2]))


def test_truncation_and_zero_inflation():
    actual = computed("normal_lpdf(t | b, sigma) - normal_lccdf(0 | b, sigma)")
    assert_allclose(actual, stats.truncnorm.logpdf(ROWS.t, -B / SIGMA, np.inf, B, SIGMA))
    actual = computed("log_mix(inv_logit(b), log(code == 0), poisson_lpmf(code | sigma))")
    chance = special.expit(B) * (CODE == 0) + special.expit(-B) * stats.poisson.pmf(CODE, SIGMA)
    assert_allclose(actual, np.log(chance))


@pytest.mark.parametrize("names", [[LINE, LINE], [LINE, "z", "z"], ["z", LINE, "log_likelihood/z"]])
def test_nothing_beside_a_line_is_counted_twice(names):
    data = fit(log_likelihood=xr.Dataset({"z": (("chain", "draw", "obs"), EXPECTED)}))
    with pytest.raises(bij.InputError, match="count its observations twice"):
        bij.ij(data, log_lik=names, table=ROWS, combine="stack")
