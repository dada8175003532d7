"""Averages over the rows, against the derivative of a weighted least-squares refit."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact_fits import SIGMAS, fit_regression, quiet_ij

import bayes_ij as bij
from bayes_ij.core import reduction

RNG, N = np.random.default_rng(0), 120
ROWS = pd.DataFrame({"x": RNG.normal(size=N), "t": np.arange(N) % 2, "w": RNG.uniform(1, 3, N)})
ROWS = ROWS.assign(sex=np.where(RNG.uniform(size=N) < 0.5, "F", "M"), n=RNG.integers(1, 4, N))
X = np.column_stack([np.ones(N), ROWS.t, ROWS.x, ROWS.t * ROWS.x])
Y = X @ [8, 1, 1, 3] + RNG.normal(size=N)
EFFECT, CLUSTER = "b[1] + b[3] * x", np.arange(N) // 4


def fitted(weights=np.ones(N), n_draws=20_000):  # noqa: B008
    """Draws whose mean and covariance are exact, in pairs that cancel all odd moments."""
    covariance = np.linalg.inv(X.T * weights @ X)
    normal = np.random.default_rng(1).normal(size=(n_draws // 2, 4))
    normal = np.stack([normal, -normal], axis=1).reshape(-1, 4)
    normal = normal @ np.linalg.inv(np.linalg.cholesky(np.cov(normal.T))).T
    b = covariance @ (X.T * weights @ Y) + normal @ np.linalg.cholesky(covariance).T
    return {"b": b}, -0.5 * (Y - b @ X.T) ** 2


def test_an_average_over_very_few_units_is_not_vouched_for():
    posterior, log_lik = fitted(n_draws=2000)
    table = ROWS.assign(size=np.where(np.arange(N) < 8, "small", "large"))
    each = f"{EFFECT} by size where x > -99"
    averages = {"each": each, "fixed": {"of": EFFECT, "by": "size", "rows": "fixed"}}
    for cluster, thin in ((None, []), (CLUSTER, ["each[small]"])):
        result = quiet_ij(
            posterior, log_lik=log_lik, table=table, averages=averages, cluster=cluster
        )
        flags = result.summary()["flags"]
        assert list(flags.index[flags.str.contains("scores_cancel")]) == thin
    assert any("each[small] lie in under 5 units" in text for text in result.warnings)


def derivatives(estimate, weights=np.ones(N)):  # noqa: B008
    """In each row's weight, relative to what it is."""

    def at(w):
        return estimate(np.linalg.solve(X.T * w @ X, X.T * w @ Y), w)

    steps = 1e-6 * np.eye(N)
    return np.array([at(weights * (1 + h)) - at(weights * (1 - h)) for h in steps]) / 2e-6


def effect(b, w, rows=True):
    return np.average(b[1] + b[3] * ROWS.x, weights=w * rows)


def error(scores):
    return np.sqrt(len(scores) * scores.var(ddof=1))


DRAWS, LOG_LIK = fitted()


def analysed(**options):
    return quiet_ij(DRAWS, log_lik=LOG_LIK, table=ROWS, **options)


def test_every_form_of_an_average_has_the_derivative_of_a_refit():
    each_row = DRAWS["b"][None, :, [1]] + DRAWS["b"][None, :, [3]] * ROWS.x.to_numpy()
    forms = {
        "formula": EFFECT,
        "function": lambda post: post.b[..., 1] + post.b[..., 3] * xr.DataArray(ROWS.x.values),
        "array": each_row,
        "variable": "gain",
    }
    result = quiet_ij(DRAWS | {"gain": each_row[0]}, log_lik=LOG_LIK, table=ROWS, averages=forms)
    assert list(result.se.index) == list(forms)
    np.testing.assert_allclose(
        result.influence / N, np.tile(derivatives(effect), (4, 1)).T, atol=1e-8
    )
    row = result.summary().iloc[0]
    assert row.total_se > 1.5 * row.sd


def test_fixed_rows_leave_the_second_part_out_and_a_note_says_so():
    result = analysed(averages={"own": {"of": EFFECT, "rows": "fixed"}})
    expected = derivatives(lambda b, _: effect(b, np.ones(N)))
    assert result.se.item() == pytest.approx(error(expected), rel=1e-6)
    assert "own are for these very rows" in result.notes[-1]


def test_subsets_and_subgroups():
    result = analysed(averages={"att": f"{EFFECT} where t == 1", "each": f"{EFFECT} by sex"})
    subsets = {"att": ROWS.t == 1, "each[F]": ROWS.sex == "F", "each[M]": ROWS.sex == "M"}
    for name, rows in subsets.items():
        expected = derivatives(lambda b, w, rows=rows: effect(b, w, rows))
        assert result.se[name] == pytest.approx(error(expected), rel=1e-6)
    gap = derivatives(lambda b, w: effect(b, w, ROWS.sex == "F") - effect(b, w, ROWS.sex == "M"))
    means = result.summary()["mean"]
    statistic = ((means["each[F]"] - means["each[M]"]) / error(gap)) ** 2
    assert result.test("each[F] - each[M]", method="ij").statistic == pytest.approx(statistic)


def test_a_ratio_of_averages():
    averages = {"untreated": "b[0] + b[2] * x", "treated": "b[0] + b[1] + (b[2] + b[3]) * x"}
    result = analysed(averages=averages, quantities={"ratio": "treated / untreated"})
    expected = derivatives(
        lambda b, w: 1 + effect(b, w) / np.average(b[0] + b[2] * ROWS.x, weights=w)
    )
    # The posterior mean of a ratio is not quite the ratio of the means.
    assert result.se["ratio"] == pytest.approx(error(expected), rel=2e-3)


def test_clusters_and_survey_weights():
    draws, log_lik = fitted(weights := ROWS.w.to_numpy())
    options = {"table": ROWS, "cluster": CLUSTER, "base_weights": "w"}
    result = quiet_ij(draws, log_lik=log_lik * weights, averages={"ate": EFFECT}, **options)
    expected = np.bincount(CLUSTER, derivatives(effect, weights))
    assert result.se.item() == pytest.approx(error(expected), rel=1e-6)


def test_counted_rows_are_their_copies():
    draws, log_lik = fitted(ROWS.n.to_numpy(), 2000)
    copies, options = np.repeat(np.arange(N), ROWS.n), {"averages": {"ate": EFFECT}}
    counted = quiet_ij(draws, log_lik=log_lik, table=ROWS, freq_weights="n", **options)
    whole = quiet_ij(
        draws, log_lik=log_lik[:, copies], table=ROWS.iloc[copies].reset_index(), **options
    )
    np.testing.assert_allclose(counted.se, whole.se)


def test_the_jackknife_two_ways_and_a_second_pass_have_the_own_scores(monkeypatch, tmp_path):
    options = {"averages": {"ate": EFFECT}, "var_names": "b[1]"}
    left_out = [
        effect(np.linalg.lstsq(X[kept], Y[kept])[0], kept) for kept in ~np.eye(N, dtype=bool)
    ]
    row = analysed(jackknife=True, **options).summary().loc["ate"]
    assert row.jackknife_se == pytest.approx(np.sqrt((N - 1) * np.var(left_out)), rel=0.02)

    scores, ways = derivatives(effect), [CLUSTER // 3, np.arange(N) % 5]
    parts = [error(np.bincount(each, scores)) ** 2 for each in (*ways, ways[0] * 5 + ways[1])]
    kept = analysed(cluster=ways, **options)
    assert kept.se["ate"] ** 2 == pytest.approx(parts[0] + parts[1] - parts[2], rel=1e-6)
    monkeypatch.setattr(reduction, "KEEP_BYTES", 0)
    np.testing.assert_allclose(analysed(cluster=ways, **options).cov("total"), kept.cov("total"))


def test_the_jackknife_on_so_many_units_that_they_are_screened():
    rng, n = np.random.default_rng(0), reduction.SCREEN_FROM_UNITS + 1
    x, t = rng.normal(size=n), np.arange(n) % 2
    design = np.column_stack([np.ones(n), t, x, t * x])
    y = design @ [8, 1, 1, 2] + rng.normal(size=n)
    fit = fit_regression(rng, design, y, draws=500, sigma=1.0)
    assert reduction.screen(fit.log_lik.reshape(-1, n))
    averages = {"ate": "beta[1] + beta[3] * x"}
    result = fit.ij(table={"x": x}, averages=averages, jackknife=True)

    hat = np.linalg.pinv(design).T
    residuals = (y - design @ (y @ hat)) / (1 - (hat * design).sum(axis=1))
    b = y @ hat - hat * residuals[:, None]
    left_out = b[:, 1] + b[:, 3] * (x.sum() - x) / (n - 1)
    found = result.most_influential("ate", n, "jackknife")["shift"].sort_index()
    expected = left_out - (y @ hat) @ [0, 1, 0, x.mean()]
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)
    exact = (n - 1) * np.var(left_out)
    error = result.cov_mcse("jackknife").iat[0, 0]
    assert error < 0.05 * exact
    assert abs(result.cov("jackknife").iat[0, 0] - exact) < SIGMAS * error


@pytest.mark.parametrize("label", ["'paid by card'", '"from where due"'])
def test_where_and_by_in_quoted_text_begin_no_clause(label):
    kind = np.where(ROWS.t == 1, label[1:-1], "other")
    table = ROWS.assign(**{"kind": kind, "x by t": ROWS.x})
    averages = {
        "quoted": f"b[1] * (kind == {label}) + b[3] * `x by t` where kind == {label} by sex",
        "plain": f"{EFFECT} where t == 1 by sex",
    }
    result = quiet_ij(DRAWS, log_lik=LOG_LIK, table=table, averages=averages)
    assert list(result.se.index) == ["quoted[F]", "quoted[M]", "plain[F]", "plain[M]"]
    np.testing.assert_allclose(result.influence[:, :2], result.influence[:, 2:], atol=1e-10)


def tree_of(log_lik, **constant_data):
    draws = ("chain", "draw")
    groups = {
        "posterior": xr.Dataset({"b": ((*draws, "term"), DRAWS["b"][None, :2000])}),
        "log_likelihood": xr.Dataset(log_lik),
        "constant_data": xr.Dataset(constant_data),
    }
    return xr.DataTree.from_dict(groups)


@pytest.mark.parametrize("average", [EFFECT, "b[1] where x > 0"])
def test_a_note_on_the_names_in_a_formula_reaches_the_result_once(average):
    log_lik = {"y": (("chain", "draw", "row"), LOG_LIK[None, :2000])}
    tree = tree_of(log_lik, x=("row", ROWS.x - 1))
    result = quiet_ij(tree, table=ROWS, averages={"first": average, "second": average})
    assert result.notes.count("x is the fit's own. The table's is written table.x.") == 1


def test_a_warning_on_a_formula_reaches_the_result():
    data = {"X": X, "A": np.eye(4), "B": np.ones((4, 4))}
    with pytest.warns(bij.IJWarning, match="two square matrices"):
        result = bij.ij(DRAWS, log_lik=LOG_LIK, table=data, averages={"a": "X @ ((A * B) @ b)"})
    assert any("two square matrices" in text for text in result.warnings)


def test_a_doubt_about_the_order_of_the_subgroups_reaches_the_result():
    half = xr.DataArray(
        LOG_LIK[None, :2000].reshape(1, -1, 10, 12) / 2, dims=("chain", "draw", "i", "j")
    )
    tree = tree_of({"y": half, "z": half.transpose(..., "j", "i")})
    result = quiet_ij(tree, combine="sum", averages={"a": {"of": "b[1]", "by": ROWS.sex.values}})
    assert any(text.startswith("by is matched by position") for text in result.warnings)


def test_the_command(cli, tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    np.savez(tmp_path / "fit.npz", b=DRAWS["b"][:2000], log_lik=LOG_LIK[:2000])
    options = ["--table", tmp_path / "rows.csv", "--average", f"att={EFFECT} where t == 1"]
    run = cli("summarize", tmp_path / "fit.npz", *options, "--test", "att", "--format", "json")
    assert [row["name"] for row in json.loads(run.out)["quantities"]] == ["att"]
    assert "--average" in cli("inspect", tmp_path / "fit.npz", *options[:2]).out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"averages": {"a": "x"}}, "names no parameter"),
        ({"averages": {"b": EFFECT}}, "already has b"),
        ({"averages": {"a": "b * x"}}, "one value for each observation"),
        ({"averages": {"a": f"{EFFECT} where x"}}, "condition on the data"),
        ({"averages": {"a": f"{EFFECT} where x > 99"}}, "no rows"),
        ({"averages": {"a": f"{EFFECT} by x"}}, "number of subgroups"),
        ({"averages": {"a": {"of": EFFECT, "were": "t"}}}, "Did you mean 'where'"),
        ({"averages": {"a": np.ones(N)}}, "for each draw and observation"),
        ({"averages": [EFFECT]}, "need names"),
        ({"effects": "t"}, "needs a Bambi model"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bij.InputError, match=message):
        analysed(**options)


def test_an_average_says_that_it_keeps_the_remainder_of_whole_numbers():
    draws, log_lik = fitted(n_draws=400)
    for division, is_noted, mean in [("/", True, 0.25), ("./", False, 0.25), ("%/%", False, 0)]:
        averages = {"half": f"b[1] * (t {division} 2)"}
        result = quiet_ij(draws, log_lik=log_lik, table=ROWS, averages=averages)
        assert any("keeps the remainder" in note for note in result.notes) == is_noted
        assert result.summary()["mean"].item() == pytest.approx(mean * draws["b"][:, 1].mean())
