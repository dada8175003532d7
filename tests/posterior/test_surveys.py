"""Survey designs, against R's survey package on its own data."""

import json
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from exact_fits import quiet_ij

import bayes_ij as bij

IN_R = """
suppressMessages(library(survey)); set.seed(1)
folder <- commandArgs(trailingOnly = TRUE)
api <- read.csv(file.path(folder, "apistrat.csv"))
nhanes <- read.csv(file.path(folder, "nhanes_fay.csv"))
errors <- list()
note <- function(name, design, formula = HI_CHOL ~ RIAGENDR, replicates = FALSE) {
  errors[[name]] <<- unname(SE(suppressWarnings(svyglm(formula, design))))
  if (replicates) write.csv(weights(design, "analysis"), paste0(name, ".csv"), row.names = FALSE)
}
schools <- svydesign(~1, strata = ~stype, weights = ~pw, data = api)
note("fpc", svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = api),
     api00 ~ ell + meals)
note("schools", subset(schools, meals > 40), api00 ~ ell + meals)
people <- function(rows)
  svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~weight, nest = TRUE, data = rows)
note("nest", people(nhanes))
note("domain", subset(people(nhanes), weight > 70000))
for (how in c("adjust", "average", "certainty")) {
  options(survey.lonely.psu = how)
  note(how, people(subset(nhanes, SDMVSTRA > 78 | SDMVPSU == 1)))
}
two <- people(transform(nhanes, SDMVPSU = pmin(SDMVPSU, 2)))
for (type in c("BRR", "JKn", "bootstrap", "subbootstrap"))
  note(type, as.svrepdesign(two, type), replicates = TRUE)
psus <- svydesign(~paste(SDMVSTRA, SDMVPSU), weights = ~weight, data = nhanes)
note("JK1", as.svrepdesign(psus, "JK1"), replicates = TRUE)
given <- function(...)
  svrepdesign(data = nhanes, weights = ~weight, repweights = "rep[0-9]+", mse = TRUE, ...)
note("Fay", given(type = "Fay", rho = 0.5), replicates = TRUE)
note("SDR", given(type = "successive-difference"), replicates = TRUE)
cat("{", paste0('"', names(errors), '": [', sapply(errors, paste, collapse = ","), "]",
                collapse = ","), "}")
"""


@pytest.fixture(scope="module")
def in_r(shared, tmp_path_factory):
    check = 'quit(status = !nzchar(system.file(package = "survey")))'
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", check]).returncode:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("R lacks survey")
    folder = tmp_path_factory.mktemp("survey")
    (folder / "errors.R").write_text(IN_R)
    call = ["Rscript", "errors.R", shared("surveys")]
    run = subprocess.run(call, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout), folder


@pytest.fixture(scope="module")
def api(shared):
    return pd.read_csv(shared("surveys") / "apistrat.csv")


@pytest.fixture(scope="module")
def nhanes(shared):
    return pd.read_csv(shared("surveys") / "nhanes_fay.csv")


def analysed(rows, weighted=True, **options):
    """A weighted normal regression with flat priors, and exact draws."""
    is_api, rng = "pw" in rows, np.random.default_rng(0)
    y, *predictors, weights = (
        ("api00", "ell", "meals", "pw") if is_api else ("HI_CHOL", "RIAGENDR", "weight")
    )
    x, y = np.column_stack([np.ones(len(rows)), rows[predictors]]), rows[y].to_numpy()
    w = (rows[weights] / rows[weights].mean()).to_numpy() if weighted else np.ones(len(rows))
    covariance = np.linalg.inv(x.T * w @ x)
    mean = covariance @ (x.T * w @ y)
    variance = np.average((y - x @ mean) ** 2, weights=w)
    b = rng.multivariate_normal(mean, variance * covariance, (4, 2000))
    log_lik = -0.5 * w * (y - b @ x.T) ** 2 / variance
    return quiet_ij({"b": b}, log_lik=log_lik, base_weights=weights, **{"table": rows, **options})


def assert_close(result, expected):
    table = result.summary()
    assert (np.abs(table.ij_se - expected) < 4 * table.ij_se_mcse).all(), (table.ij_se, expected)
    assert not table["flags"].str.contains("mismatch|scores_cancel").any()


def test_a_finite_population(api, in_r):
    plain, finite = (analysed(api, strata="stype", fpc=fpc) for fpc in (None, "fpc"))
    assert_close(finite, in_r[0]["fpc"])
    # The same draws give both, so their ratio has next to no Monte Carlo error.
    published = np.divide([8.759, 0.3879, 0.2758], [8.895, 0.3936, 0.2800])
    np.testing.assert_allclose(finite.se / plain.se, published, atol=5e-4)
    fractions = api.groupby("stype").fpc.transform(lambda size: len(size) / size)
    np.testing.assert_allclose(analysed(api, strata="stype", fpc=fractions).se, finite.se)


PSUS = {"strata": "SDMVSTRA", "cluster": "SDMVPSU", "nest": True}


def test_psus_that_are_numbered_within_strata(nhanes, in_r):
    assert_close(analysed(nhanes, **PSUS), in_r[0]["nest"])
    with pytest.raises(bij.InputError, match="nest=True"):
        analysed(nhanes, **PSUS | {"nest": False})


def test_strata_with_one_psu(nhanes, in_r):
    rows = nhanes.query("SDMVSTRA > 78 or SDMVPSU == 1")
    results = {
        how: analysed(rows, **PSUS, lonely_psu=how) for how in ("adjust", "average", "certainty")
    }
    for how, result in results.items():
        assert_close(result, in_r[0][how])
        ratio = np.divide(in_r[0][how], in_r[0]["certainty"])
        np.testing.assert_allclose(result.se / results["certainty"].se, ratio, rtol=0.01)
    with pytest.raises(bij.InputError, match="lonely_psu"):
        analysed(rows, **PSUS)


def test_a_subpopulation_keeps_the_whole_designs_units(api, nhanes, in_r):
    rows = nhanes.query("weight > 70000")
    n_psus = len(nhanes.groupby(["SDMVSTRA", "SDMVPSU"]))
    assert len(rows.groupby(["SDMVSTRA", "SDMVPSU"])) < n_psus
    result = analysed(rows, table=nhanes, subpopulation="weight > 70000", **PSUS)
    assert result.n_units == n_psus
    assert_close(result, in_r[0]["domain"])
    result = analysed(
        api.query("meals > 40"), table=api, subpopulation="meals > 40", strata="stype"
    )
    assert result.n_units == 200
    assert_close(result, in_r[0]["schools"])


@pytest.mark.parametrize(
    ("kind", "scale"),
    [
        ("BRR", "brr"),
        ("Fay", "fay:0.5"),
        ("JK1", "jk1"),
        ("JKn", "1/2"),
        ("SDR", "sdr"),
        ("subbootstrap", "bootstrap"),
        # This one draws all of a stratum's two PSUs, and makes up for that in its scale.
        ("bootstrap", 2 / 49),
    ],
)
def test_each_kind_of_replicate(nhanes, in_r, kind, scale):
    errors, folder = in_r
    replicates = pd.read_csv(folder / f"{kind}.csv").to_numpy()
    result = analysed(nhanes, replicate_weights=replicates, replicate_scale=scale)
    assert_close(result, errors[kind])
    assert not any("replicate_scale" in text for text in result.warnings)


def test_the_named_scales_of_a_mean_are_the_textbooks():
    """Deleting one row at a time gives s^2 / n, and a bootstrap the variance of its replicates."""
    rng, size = np.random.default_rng(0), 12
    y, mu = rng.normal(size=size), rng.normal(size=400)
    mu = y.mean() + (mu - mu.mean()) / mu.std(ddof=1) / np.sqrt(size)
    options = {"log_lik": np.outer(mu, y - y.mean()), "base_weights": np.ones(size)}
    deleted = (1 - np.eye(size)) * size / (size - 1)
    result = quiet_ij(mu, replicate_weights=deleted, replicate_scale="jk1", **options)
    assert result.se.item() == pytest.approx(y.std(ddof=1) / np.sqrt(size))
    drawn = rng.multinomial(size, np.full(size, 1 / size), 10).T
    result = quiet_ij(mu, replicate_weights=drawn, replicate_scale="bootstrap", **options)
    assert result.se.item() == pytest.approx((y @ drawn / size).std(ddof=1))


def test_replicates_by_pattern_through_a_saved_result(nhanes, tmp_path):
    result = analysed(nhanes, replicate_weights="REP*", replicate_scale="fay:0.5")
    assert_close(result, [0.03209, 0.02171])
    assert "16 replicates" in repr(result) and (result.summary().total_df < 16).all()
    result.to_netcdf(tmp_path / "result.nc")
    assert bij.load(tmp_path / "result.nc").cov("total").equals(result.cov("total"))


def test_case_control_weights_are_seen_although_the_heavy_rows_have_small_scores():
    rng = np.random.default_rng(0)
    is_case = np.arange(400) < 200
    weights = np.where(is_case, 0.1, 1.9)
    log_odds = np.log(1 / 19) + rng.normal(size=(2, 500, 1)) / np.sqrt(400 * 0.05 * 0.95)
    log_lik = weights * (is_case * log_odds - np.logaddexp(0, log_odds))
    result = bij.ij({"log_odds": log_odds[..., 0]}, log_lik=log_lik, base_weights=weights)
    assert "mismatch" not in result.summary()["flags"].item()


def test_a_factor_that_does_not_fit_the_replicates_gets_a_warning(nhanes):
    result = analysed(nhanes, replicate_weights="rep*", replicate_scale=1)
    assert "does not seem to fit these replicates" in result.warnings[0]


def test_a_log_likelihood_without_its_base_weights_is_flagged(api, nhanes):
    for rows in (api, nhanes):
        assert "base weight" in analysed(rows, weighted=False).warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate_weights": "rep*"}, "needs replicate_scale"),
        ({"replicate_weights": "rep*", "replicate_scale": "fay"}, "fay:RHO"),
        ({"replicate_weights": "rep*", "replicate_scale": [1, 2]}, "one for each"),
        ({"replicate_weights": "rep*", "replicate_scale": "brr"}, "about 0.5 times"),
        ({"replicate_weights": "rw*", "replicate_scale": "brr"}, "No column"),
        ({"replicate_weights": np.ones((1500, 4)), "replicate_scale": "brr"}, "multiply them"),
        ({"replicate_weights": "rep*", "replicate_scale": 1, **PSUS}, "cannot be combined"),
        ({"fpc": "weight", **PSUS}, "the same for all rows"),
        ({"fpc": np.full(1500, 1.5), **PSUS}, "below the number"),
        ({"subpopulation": "weight"}, "true for some rows"),
        ({"lonely_psu": "adjusted", **PSUS}, "Did you mean 'adjust'"),
    ],
)
def test_refusals(nhanes, options, message):
    with pytest.raises(bij.InputError, match=message):
        analysed(nhanes, **options)
