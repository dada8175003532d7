import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from exact_fits import SIGMAS, quiet_ij, regression

import bayes_ij as bij

ENGEL = Path(__file__).parents[2] / "examples" / "engel.nc"
FIT = regression(n=60, heteroskedastic=True, draws=500)


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "trace.nc"
    data = {"site": np.arange(60) // 2, "region": np.arange(60) // 20, "n": np.arange(60) % 3 + 1}
    FIT.tree(**data).to_netcdf(path, engine="h5netcdf")
    return path


def test_the_example_gives_hc0_and_a_plain_reading(cli):
    run = cli("summarize", ENGEL)
    assert run.code == 0
    assert max(map(len, run.out.splitlines())) <= 100
    assert "too small, beyond chance, for slope" in " ".join(run.out.split())
    assert "warning: dominant_unit" in run.err
    data = sm.datasets.engel.load_pandas().data
    hc0 = sm.OLS(data["foodexp"], sm.add_constant(data["income"])).fit().HC0_se["income"]
    row = quiet_ij(ENGEL).summary().loc["slope"]
    assert abs(row["ij_se"] - hc0 * np.sqrt(235 / 234)) < SIGMAS * row["ij_se_mcse"]


def test_a_posterior_sd_that_is_too_large_is_said_to_be(cli, tmp_path):
    regression(sigma=3.0).tree().to_netcdf(tmp_path / "wide.nc", engine="h5netcdf")
    reading = " ".join(cli("summarize", tmp_path / "wide.nc").out.split())
    assert "too large, beyond chance, for beta" in reading
    assert "too small" not in reading


def test_csv_and_json_hold_the_library_numbers_in_full(cli, trace):
    options = ["--var-names", "beta[x],sigma", "--quantity", "p=beta[x] >= 2", "--quantity"]
    options += ["0 * sigma", "--cluster", "site", "--strata", "region", "--freq-weights", "n"]
    options += ["--method", "jackknife", "--ci-prob", "0.9", "--seed", "4"]
    expected = quiet_ij(
        trace,
        ["beta[x]", "sigma"],
        quantities={"p": "beta[x] >= 2", "0 * sigma": "0 * sigma"},
        **{
            "cluster": "site",
            "strata": "region",
            "freq_weights": "n",
            "jackknife": True,
            "seed": 4,
        },
    )
    table = expected.summary(0.9, "jackknife")
    numbers = table.drop(columns="flags")

    run = cli("summarize", trace, *options, "--format", "csv")
    read = pd.read_csv(io.StringIO(run.out), index_col="name")
    assert list(read.columns) == list(table.columns)
    np.testing.assert_allclose(read[numbers.columns], numbers, rtol=1e-12)
    assert "new clusters" in run.err

    document = json.loads(cli("summarize", trace, *options, "--format", "json").out)
    sizes = {"schema": 1, "n_units": 30, "n_draws": 2000, "n_chains": 4}
    assert document.items() >= {**sizes, "log_lik": "log_likelihood/y"}.items()
    assert document["warnings"] == list(expected.warnings)
    read = pd.DataFrame(document["quantities"]).set_index("name")
    np.testing.assert_array_equal(read[numbers.columns].astype(float), numbers)
    assert document["quantities"][-1]["ratio"] is None
    assert [",".join(flags) for flags in read["flags"]] == list(table["flags"])


def test_markdown_is_a_table_with_the_reading(cli, trace):
    lines = cli("summarize", trace, "--format", "markdown").out.splitlines()
    rows = [line for line in lines if line.startswith("|")]
    assert [row.split(" | ")[0] for row in rows[2:4]] == ["| beta[one]", "| beta[x]"]
    assert len({row.count("|") for row in rows}) == 1
    assert "posterior sd" in lines[-1]


@pytest.mark.parametrize("command", ["summarize", "influence"])
@pytest.mark.parametrize("form", ["table", "csv", "json", "markdown"])
def test_labels_stay_text(cli, tmp_path, command, form):
    tree = FIT.tree()
    posterior = tree["posterior"].to_dataset().assign_coords(term=["\x1b[2J", "<b>|\n", "x" * 200])
    tree["posterior"] = posterior.rename(sigma="=1+1")
    tree.to_netcdf(tmp_path / "odd.nc", engine="h5netcdf")
    run = cli(command, tmp_path / "odd.nc", "--format", form)
    assert run.code == 0
    assert "\x1b" not in run.out + run.err
    if form == "table":
        assert max(map(len, run.out.splitlines())) <= 100
    elif form == "csv":
        assert "\n'=1+1," in run.out
    elif form == "markdown":
        assert "<b>" not in run.out
    else:
        assert json.loads(run.out)["quantities"][0]["name"] == "beta[\x1b[2J]"


def test_outputs_go_to_files_and_a_saved_result_prints_the_same(cli, trace, tmp_path):
    saved, text = tmp_path / "result.nc", tmp_path / "table.txt"
    run = cli("summarize", trace, "--save", saved, "-o", text)
    assert (run.code, run.out) == (0, "")
    assert bij.load(saved).n_units == 60
    again = cli("summarize", saved)
    assert (again.out, again.err) == (text.read_text(), run.err)
    assert "--cluster cannot change" in cli("summarize", saved, "--cluster", "site").err


def test_no_output_overwrites_an_input(cli, trace, tmp_path):
    labels = tmp_path / "labels.csv"
    pd.DataFrame({"site": np.arange(60) // 2}).to_csv(labels, index=False)
    before = trace.read_bytes(), labels.read_bytes()
    for output in (["-o", trace], ["--save", trace], ["-o", labels]):
        run = cli("summarize", trace, "--cluster", f"{labels}:site", *output)
        assert run.code == 2
        assert "would change the input" in run.err
    assert (trace.read_bytes(), labels.read_bytes()) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--var-names", "sigam"], "Did you mean 'sigma'"),
        (["--quantity", "q=__import__('os')"], "no function named"),
        (["--quantity", "q=sigma", "--quantity", "q=beta"], "twice"),
        (["--cluster", "sight"], "Did you mean 'site'"),
        (["--ci-prob", "95"], "between 0 and 1"),
        (["--format", "xml"], "xml"),
        (["-o", "no/such/folder/out.txt"], "does not exist"),
    ],
)
def test_bad_options_exit_with_2(cli, trace, options, message):
    run = cli("summarize", trace, *options)
    assert (run.code, run.out) == (2, "")
    assert message in run.err


def test_unusable_fits_exit_with_2(cli, tmp_path):
    tree = FIT.tree()
    posterior, log_lik = (tree[group].to_dataset() for group in ("posterior", "log_likelihood"))
    cases = [
        ({}, ["PyMC", "Bambi", "nutpie", "NumPyro", "Stan"]),
        ({"log_likelihood": log_lik.isel(row=[0])}, ["one unit"]),
        ({"log_likelihood": log_lik.where(log_lik.row != "r7")}, ["not finite", "r7"]),
    ]
    for groups, words in cases:
        broken = xr.DataTree.from_dict({"posterior": posterior, **groups})
        broken.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
        run = cli("summarize", tmp_path / "fit.nc")
        assert (run.code, run.out) == (2, "")
        assert all(word in run.err for word in words)


def test_influence_lists_units_by_label(cli, trace):
    expected = quiet_ij(trace).most_influential("beta[x]", 3)
    run = cli("influence", trace, "--top", "3", "--var-names", "beta[x]")
    assert "linear approximation" in " ".join(run.out.split())
    assert [line.split()[0] for line in run.out.splitlines()[-3:]] == list(expected.index)
    table = pd.read_csv(io.StringIO(cli("influence", trace, "--top", "3", "--format", "csv").out))
    np.testing.assert_allclose(table[table["name"] == "beta[x]"]["shift"], expected["shift"])


def test_influence_counts_the_units_that_change_a_sign(cli, trace):
    near_zero = f"q=beta[x] - {FIT.beta[..., 1].mean() - 0.2}"
    count = len(quiet_ij(trace, quantities={"q": near_zero[2:]}).units_to_change_sign("q"))
    assert count > 1
    assert f"dropping {count} units of 60" in cli("influence", trace, "--quantity", near_zero).out
    run = cli("influence", trace, "--quantity", near_zero, "--format", "json")
    assert json.loads(run.out)["quantities"][0]["n_units_to_change_sign"] == count


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "bayes_ij", *map(str, arguments)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.split("|")[-1].strip().split(".")[0] for line in lines if "|" in line}


def test_help_imports_none_of_the_numeric_stack():
    modules = imported_by("--help")
    assert "typer" in modules
    assert not modules & {"numpy", "scipy", "pandas", "xarray", "h5py", "arviz_stats", "matplotlib"}


def test_a_test_may_name_a_variable_that_is_not_shown(cli):
    shown, whole = (
        json.loads(cli("summarize", ENGEL, *names, "--test", "slope", "--format", "json").out)
        for names in (["--var-names", "sigma"], [])
    )
    assert [row["name"] for row in shown["quantities"]] == ["sigma"]
    assert shown["tests"][0]["p_value"] == pytest.approx(whole["tests"][0]["p_value"])
    assert "Did you mean" in cli("summarize", ENGEL, "--var-names", "sigma", "--test", "sigm").err


def test_summarize_never_imports_arviz_itself():
    modules = imported_by("summarize", ENGEL)
    assert "numpy" in modules
    assert "arviz" not in modules


def test_a_plain_run_imports_no_library_that_it_does_not_use():
    slow = ["jax", "pymc", "pytensor", "arviz", "matplotlib", "scipy.stats"]
    code = (
        "import atexit, sys; from bayes_ij.cli.app import main; "
        f"atexit.register(lambda: print('imported:', *sorted({{*sys.modules}} & {{*{slow}}}))); "
        "main(['summarize', 'examples/engel.nc'])"
    )
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert run.stdout.splitlines()[-1] == "imported:"
