import os
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from one_fit import (
    CHAINS,
    DRAWS,
    LOG_LIK,
    SITES,
    likelihood,
    netcdf,
    posterior,
    stan_files,
    tree,
    with_draws,
)

import bayes_ij as bij

Y = likelihood().y
CELLS = (("firm", "the year"), LOG_LIK.reshape(CHAINS, DRAWS, 4, 3))
SITE = "site'; touch $(x)\x1b[2J"


def suggested(output):
    """The arguments of each printed call, as a real shell reads them."""
    calls = [line for line in output.splitlines() if line.startswith("  bayes-ij ")]
    scripts = [call.replace("bayes-ij", r"printf '%s\0'", 1) for call in calls]
    printed = [subprocess.check_output(["bash", "-c", script]) for script in scripts]
    return [os.fsdecode(words).split("\0")[:-1] for words in printed]


@pytest.mark.parametrize(
    ("groups", "options"),
    [
        ({}, [[]]),
        ({"constant_data": xr.Dataset({SITE: ("person", SITES)})}, [[], ["--cluster", SITE]]),
        (
            {"log_likelihood": likelihood().assign(z=2 * Y)},
            [["--combine", "sum"], ["--combine", "stack"]],
        ),
        (
            {"log_likelihood": likelihood().assign(z=Y[..., :5].rename(person="other"))},
            [["--combine", "stack"]],
        ),
        (
            {"log_likelihood": with_draws(y=CELLS)},
            [[], ["--unit-dim", "firm"], ["--unit-dim", "the year"]],
        ),
        (
            {"log_likelihood": None, "posterior": posterior().assign(ll_y=Y)},
            [["--log-lik", "ll_y"]],
        ),
    ],
)
def test_every_printed_call_works(groups, options, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    netcdf(tmp_path / "-my fit's $HOME.nc", tree(**groups))
    run = cli("inspect", "--", "-my fit's $HOME.nc")
    assert "120 draws in 3 chains" in run.out and "(chain: 3, draw: 40, k: 2)" in run.out
    assert "\x1b" not in run.out
    calls = suggested(run.out)
    assert [call[2:] for call in calls] == options
    assert [cli(*call).code for call in calls] == [0] * len(calls)


def test_stan_files_and_saved_results(tmp_path, cli):
    stan_files(tmp_path)
    (call,) = suggested(cli("inspect", tmp_path / "*.csv").out)
    assert cli(*call, "--save", tmp_path / "result.nc").code == 0
    (call,) = suggested(cli("inspect", tmp_path / "result.nc").out)
    assert "beta[1]" in cli(*call).out
    with pytest.raises(bij.InputError, match="saved result, not a fit"):
        bij.ij(tmp_path / "result.nc")


@pytest.mark.parametrize(
    ("log_lik", "reason"),
    [
        (None, "pm.compute_log_likelihood"),
        (likelihood().sum("person"), "only one unit"),
        (likelihood().isel(draw=slice(5)), "has no values for"),
    ],
)
def test_a_fit_that_cannot_be_used_is_listed_with_the_reason(log_lik, reason, tmp_path, cli):
    run = cli("inspect", netcdf(tmp_path / "fit.nc", tree(log_likelihood=log_lik)))
    assert run.code == 0 and "beta" in run.out and reason in run.out
    assert not suggested(run.out)


@pytest.mark.parametrize(
    ("attrs", "name", "way"),
    [
        ({"inference_library": "pymc"}, "mu", "PyMC: pm.compute"),
        ({"inference_library": "pymc", "modeling_interface": "bambi"}, "mu", "Bambi: model.comp"),
        ({"inference_library": "numpyro"}, "mu", "NumPyro: give bayes_ij.ij the MCMC object"),
        ({"inference_library": "cmdstanpy"}, "mu", "Stan: in generated"),
        ({}, "b_Intercept", "brms and rstanarm: write_for_ij"),
    ],
)
def test_without_a_log_likelihood_only_the_fits_own_library_is_named(attrs, name, way):
    draws = posterior()[["beta"]].assign({name: Y[..., 0].drop_vars("person")}).assign_attrs(attrs)
    observed = xr.Dataset({"height": ("person", LOG_LIK[0, 0])})
    with pytest.raises(bij.InputError) as refusal:
        bij.ij(tree(posterior=draws, log_likelihood=None, observed_data=observed))
    _, *ways, parameters, data = str(refusal.value).splitlines()
    assert len(ways) == 2 and any(line.startswith(way) for line in ways)
    assert any("normal_lpdf(height |" in line for line in ways)
    assert (parameters, data) == (f"Parameters: beta (2), {name}", "Observed data: height (12)")


def test_a_table_is_checked_and_offers_its_clusters(tmp_path, cli):
    fit, table = netcdf(tmp_path / "fit.nc", tree()), tmp_path / "rows.csv"
    table.write_text("\n".join(["ward", *SITES]))
    calls = suggested(cli("inspect", fit, "--table", table).out)
    assert calls[-1][2:] == ["--table", str(table), "--cluster", "ward"]
    assert cli(*calls[-1]).code == 0
    table.write_text("\n".join(["ward", *SITES[1:]]))
    assert "11 rows for 12" in " ".join(cli("inspect", fit, "--table", table).out.split())


def test_the_call_for_new_groups_comes_first(tmp_path, cli):
    rng = np.random.default_rng(0)
    wards, scale = np.repeat(list("abcdef"), 4), rng.uniform(1, 2, size=(400, 1))
    effects = scale * rng.normal(size=(400, 6))
    log_lik = -0.5 * (rng.normal(size=24) - np.repeat(effects, 4, axis=1)) ** 2
    names = ["b_Intercept", "sd_ward__Intercept", *(f"r_ward[{w},Intercept]" for w in "abcdef")]
    names += [f"log_lik[{i}]" for i in range(1, 25)]
    draws = pd.DataFrame(np.c_[rng.normal(size=400), scale, effects, log_lik], columns=names)
    draws.to_csv(fit := tmp_path / "draws.csv", index=False)
    pd.DataFrame({"ward": wards}).to_csv(table := tmp_path / "rows.csv", index=False)
    first, *_ = suggested(cli("inspect", fit, "--table", table).out)
    assert first[2:] == ["--table", str(table), "--groups", "ward"]
    draws.iloc[:, :8].to_csv(fit, index=False)
    assert "--table DATA.csv --groups ward" in cli("inspect", fit).out
