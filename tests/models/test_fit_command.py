import json
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayes_ij.models import template

BRIEF = ("--backend", "stanli", "--chains", 2, "--draws", 100, "--warmup", 100)


@pytest.fixture
def fit(cli, tmp_path):
    """fit("glmm", text, ...) writes the data, fits them, and opens the result."""

    def run(name, text, *options, file="data.csv"):
        (tmp_path / file).write_text(text, encoding="utf-8")
        done = cli("fit", name, tmp_path / file, "-o", tmp_path / "my fit.nc", *BRIEF, *options)
        if done.code:
            return done, None
        with xr.open_datatree(tmp_path / "my fit.nc") as trace:
            return done, trace.load()

    return run


def summary_from(cli, done):
    """Run the call that `fit` printed."""
    summarized = cli(*shlex.split(done.out)[1:], "--format", "json")
    assert summarized.code == 0, summarized.err
    return json.loads(summarized.out)


@pytest.mark.parametrize("name", ["poisson_re", "pilots", "quantile", "glmm"])
def test_a_table_and_stan_json_give_the_draws_of_the_library(fit, cli, name):
    data = template(name).simulate().round(4)
    done, trace = fit(name, data.to_csv(index=False), "--seed", 3)
    assert summary_from(cli, done)["n_units"] == len(data)
    text = json.dumps({"N": len(data), **data.to_dict("list")})
    xr.testing.assert_identical(trace, fit(name, text, "--seed", 3, file="data.json")[1])
    assert "divergence" in done.err


HISTORIES = template("cjs").simulate(30, n_occasions=5)


@pytest.mark.parametrize(
    ("file", "header", "separator", "ending"),
    [
        ("bats.txt", "", " ", " \r\n"),
        ("bats.csv", "\ufeff", ",", "\n"),
        ("bats.txt", "", "", "\n"),
        ("bats.csv", "t1,t2,t3,t4,t5\n", ",", "\n"),
        ("bats.csv", "2001;2002;2003;2004;2005\n", ";", "\n"),
        ("bats.txt", "Bats of the valley\n\na b c d e\n", " ", "\n"),
        ("bats.txt", "1\t2\t3\t4\t5\n", "\t", "\n"),
    ],
)
def test_capture_histories_as_people_save_them(fit, file, header, separator, ending):
    text = header + "".join(separator.join(map(str, row)) + ending for row in HISTORIES)
    done, trace = fit("cjs", text, file=file)
    assert done.code == 0, done.err
    assert list(trace["posterior"].data_vars) == ["p_mean", "phi_mean", "sigma", "phi"]
    stored = trace["observed_data"]["history"].values
    assert np.array_equal([list(map(int, history)) for history in stored], HISTORIES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_histories_with_the_row_names_of_pandas(tmp_path, encoding):
    pd.DataFrame(HISTORIES).to_csv(tmp_path / "bats.csv", encoding=encoding)
    prepared, _ = template("cjs")._inputs(tmp_path / "bats.csv", None)
    assert np.array_equal(prepared.data["y"], HISTORIES)


def test_counts_and_clusters_of_histories_are_not_occasions(fit, cli):
    table = pd.DataFrame(HISTORIES).add_prefix("t").assign(n=3, roost=np.arange(30) % 2)
    done, trace = fit("cjs", table.to_csv(index=False), "--freq-weights", "n", "--cluster", "roost")
    assert trace["posterior"].sizes["interval"] == 4
    assert summary_from(cli, done)["n_units"] == 2


def test_groups_that_differ_only_in_spacing_are_pointed_out(fit):
    done, _ = fit("poisson_re", "y,group\n3,St Paul\n4,St\xa0Paul\n5,Erie\n")
    assert "count as different labels" in done.err


def test_a_slip_in_the_first_history_is_not_taken_for_a_header(fit):
    done, _ = fit("cjs", "1 2 0 1\n1 1 0 1\n0 1 1 0\n", file="bats.txt")
    assert done.code == 2
    assert "'2' is neither 0 nor 1 in row 1" in done.err


def test_the_printed_call_asks_about_new_groups(fit, cli):
    data = template("glmm").simulate(60, n_groups=3).rename(columns={"group": "school"})
    data["school"] = data.school.map({1: "1.1", 2: "1.10", 3: "2"})
    formula = ("--formula", "y ~ x + (1 | school)")
    done, _ = fit("glmm", data.to_csv(index=False), *formula)
    assert "--groups school" in done.err
    done, trace = fit("glmm", data.to_csv(index=False), *formula, "--cluster", "school")
    assert done.out.endswith("--groups school\n")
    assert list(trace["log_prior"]["school_level"].values) == ["1.1", "1.10", "2"]
    summary = summary_from(cli, done)
    assert summary["n_units"] == 3
    assert [row["name"] for row in summary["quantities"]] == [
        "beta[Intercept]",
        "beta[x]",
        "log_sigma",
        "log_variance[school:Intercept]",
    ]


@pytest.mark.parametrize(
    ("flag", "n_units", "log_lik"),
    [
        ("--freq-weights", 100, "log_likelihood/log_lik"),
        ("--survey-weights", 50, "weighted/log_lik"),
    ],
)
def test_the_printed_call_says_what_the_weights_mean(fit, cli, flag, n_units, log_lik):
    text = template("quantile").simulate(50).assign(n=2).to_csv(index=False)
    done, trace = fit("quantile", text, flag, "n", "--tau", 0.25, "--sigma", 2)
    summary = summary_from(cli, done)
    assert (summary["n_units"], summary["log_lik"]) == (n_units, log_lik)
    assert (trace["posterior"].attrs["tau"], trace["posterior"].attrs["sigma"]) == (0.25, 2)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y,x\n1,2\n\n3,4\n5,\n", (), "'x' is missing in row 5 ('nan') of the file"),
        ("y,x\n1,2\nabc,4\n5,1\n", (), "'abc' in row 3"),
        ("y\tx\n1\t1,500\n2\t2,500\n3\t1,250\n", (), "ambiguous"),
        ("a,b\n1,2\n3,4\n", (), "no column named 'y'. Available: a, b. The formula is 'y ~ x'"),
        ("y,x\n1,2\n3,4\n", ("--family", "bernoulli"), "has no option family"),
        ("y,x\n1,2.5\n3,4\n", ("--freq-weights", "x"), "is not a count in row 2"),
        ("y,x\n1,2\n3,4\n", ("--freq-weights", "x", "--survey-weights", "x"), "not both"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(fit, tmp_path, text, options, message):
    done, _ = fit("quantile", text, *options)
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


def test_broken_json_a_missing_file_and_overwriting_the_data(fit, cli, tmp_path):
    assert "not valid JSON" in fit("pilots", "{", file="data.json")[0].err
    data = tmp_path / "data.json"
    assert "would change the input" in cli("fit", "pilots", data, "-o", data).err
    for name in ("cjs", "pilots"):
        assert cli("fit", name, tmp_path / "absent.txt", "-o", tmp_path / "fit.nc").code == 2
