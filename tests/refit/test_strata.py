"""The bootstrap and the jackknife within strata, against the formulas of survey sampling."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ij as bij

_rng = np.random.default_rng(3)
STRATA = _rng.permutation(np.repeat(list("abcde"), [2, 2, 3, 4, 9]))
N = len(STRATA)
Y = _rng.normal(size=N) + 10 * pd.factorize(STRATA)[0]
SHARE = pd.Series([0.3, 0.25, 0.2, 0.15, 0.1], list("abcde"))
BY_STRATUM = pd.Series(Y).groupby(STRATA)
SURVEY_WEIGHTS = (SHARE / BY_STRATUM.size())[STRATA].to_numpy()
VARIANCE = (SHARE**2 * BY_STRATUM.var() / BY_STRATUM.size()).sum()


def weighted(weights, seed):
    return np.average(Y, weights=weights * SURVEY_WEIGHTS)


def post_stratified(weights, seed):
    means = [np.average(Y[name == STRATA], weights=weights[name == STRATA]) for name in SHARE.index]
    return SHARE.to_numpy() @ means


@pytest.mark.parametrize("fit", [weighted, post_stratified])
def test_the_jackknife_of_a_stratified_mean_is_its_closed_form(fit):
    result = bij.jackknife(fit, N, strata=STRATA)
    row = result.summary(0.9).iloc[0]
    assert row["jackknife_se"] ** 2 == pytest.approx(VARIANCE, rel=1e-9)
    assert row["ci_upper"] - row["mean"] == pytest.approx(stats.t.ppf(0.95, N - 5) * VARIANCE**0.5)
    assert "20 units in 5 strata" in repr(result) and "15 degrees" in " ".join(repr(result).split())


def test_the_bootstrap_is_unbiased_with_whole_weights_that_keep_each_stratums_size():
    seen = []

    def fit(weights, seed):
        seen.append(weights)
        return weighted(weights, seed)

    result = bij.bootstrap(fit, N, 2000, strata=STRATA)
    error = result.cov_mcse().iloc[0, 0]
    assert result.cov().iloc[0, 0] == pytest.approx(VARIANCE, abs=4 * error)
    # Drawing from all n units of each stratum would be told apart.
    naive = (SHARE**2 * BY_STRATUM.var(ddof=0) / BY_STRATUM.size()).sum()
    assert VARIANCE - naive > 8 * error
    assert np.array(seen).dtype == np.int64
    assert pd.DataFrame(seen).T.groupby(STRATA).sum().eq(BY_STRATUM.size(), axis=0).all(axis=None)
    with pytest.raises(bij.InputError, match="BCa"):
        result.summary(method="bca")


def test_a_samplers_noise_is_taken_out_of_the_stratified_jackknife():
    pairs = np.arange(400) // 2

    def fit(weights, seed):
        return np.random.default_rng(seed).normal(size=100)

    with pytest.warns(bij.IJWarning, match="Monte Carlo noise"):
        result = bij.jackknife(fit, 400, strata=pairs)
    # Each of 400 refits adds half its noise. The repeats measure that with 100 x 9 df.
    assert (result.se**2).mean() == pytest.approx(200, rel=4 * np.sqrt(2 / 40_000))
    assert (result._noise**2).sum(axis=0).mean() == pytest.approx(200, rel=4 * np.sqrt(2 / 900))


@pytest.mark.parametrize(
    "fit",
    [
        lambda weights, seed: np.repeat(Y, weights).mean(),
        lambda weights, seed: np.repeat(Y, weights.astype(int)).mean(),
        lambda weights, seed: Y[weights > 0].mean() + np.random.default_rng(seed).normal(0, 1e-9),
    ],
)
def test_a_function_for_whole_weights_gets_no_fractions_unawares(fit):
    with pytest.raises(bij.InputError, match="fractional weights"):
        bij.jackknife(fit, N, strata=STRATA)
    assert bij.jackknife(fit, N, strata=np.arange(N) // 2).n_failed == 0


@pytest.mark.parametrize("run", [bij.bootstrap, bij.jackknife])
def test_a_checkpoint_knows_its_strata(run, tmp_path):
    first = run(weighted, N, strata=STRATA, checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(2) as pool:
        renamed = pd.Series(STRATA).map(dict(zip("abcde", "zyxwv", strict=True)))
        again = run(weighted, N, strata=renamed, checkpoint=tmp_path / "run", executor=pool)
    assert again.estimates.equals(first.estimates)
    for other in (None, np.sort(STRATA)):
        with pytest.raises(bij.InputError, match="its strata is"):
            run(weighted, N, strata=other, checkpoint=tmp_path / "run")
    assert run(weighted, N, strata=["all"] * N).se.equals(run(weighted, N).se)


@pytest.mark.parametrize(
    ("strata", "message"),
    [
        ("region", "the labels themselves"),
        (STRATA[1:], "19 labels for 20 units"),
        (["x", *STRATA[1:]], "stratum of one unit"),
        ([None, *STRATA[1:]], "missing"),
        (pd.Series(STRATA).sort_values(), "another order"),
        (3, "shape"),
    ],
)
def test_bad_strata_are_refused(strata, message):
    with pytest.raises(bij.InputError, match=message):
        bij.bootstrap(weighted, N, strata=strata)


def test_a_ready_function_with_clusters_takes_strata_by_row():
    model = bij.models.template("glmm", formula="y ~ x")
    data = model.simulate(60, n_groups=6)
    fit = model.refit(data, cluster="group", chains=1, draws=50, warmup=50)
    by_row = bij.bootstrap(fit, 6, 3, strata=data["group"] % 2)
    assert by_row.estimates.equals(bij.bootstrap(fit, 6, 3, strata=fit.units % 2).estimates)
    with pytest.raises(bij.InputError, match="more than one stratum"):
        bij.bootstrap(fit, 6, strata=data["x"] > 0)
