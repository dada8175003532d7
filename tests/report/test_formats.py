import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from report_fits import ENGEL, FORMAT_1, grouped, quietly, result_for, with_curve
from scipy import stats

import bayes_ij as bij
from bayes_ij.posterior.presentation import short_labels
from bayes_ij.report.formats import format_influence, format_summary


def words(text):
    return " ".join(text.split())


@pytest.fixture(scope="module")
def engel(tmp_path_factory):
    path = tmp_path_factory.mktemp("engel") / "result.nc"
    quietly(bij.ij, ENGEL, jackknife=True).to_netcdf(path)
    return path


@pytest.mark.parametrize("scale", [1, -1e-7])
def test_the_table_fits_100_columns_and_loses_nothing(scale):
    names = ["Sigma[Subject:(Intercept), (Intercept)]", "cor_Subject__Intercept__Days" * 3]
    options = {"n_units": 8, "n_draws": 200, "scales": scale, "jackknife": True}
    result = result_for(names, **options)
    text = format_summary(result, "table", 0.95, "debiased", all_errors=True)
    assert max(map(len, text.splitlines())) <= 100
    table = text.partition("\ntotal_se: ")[0]
    assert re.search("sd +total_se +ij_se_debiased +robust_se", table)
    flags = ",".join(result.summary()["flags"]).split(",")
    assert len(flags) >= 4 and all(table.count(flag) == flags.count(flag) for flag in flags)
    assert "(Intercept)" in table


def test_the_jackknife_finds_engels_largest_household(cli, engel):
    income = xr.load_dataset(ENGEL, group="constant_data")["income"].values
    food = xr.load_dataset(ENGEL, group="observed_data")["food"].values
    rest = income < income.max()
    refit = np.polyfit(income[rest], food[rest], 1)[0] - np.polyfit(income, food, 1)[0]
    options = ["--var-names", "slope", "--top", "1", "--method", "jackknife"]
    unit, shift, _, _, k = cli("influence", ENGEL, *options).out.splitlines()[-1].split()
    assert (int(unit), shift) == (income.argmax(), "0.068") and float(k) > 0.7
    linear = bij.load(engel).most_influential("slope", 1)["shift"].item()
    assert abs(float(shift) - refit) < abs(linear - refit)
    document = json.loads(cli("influence", engel, *options[2:], "--format", "json").out)
    assert document["approximation"] == "jackknife"
    assert document["quantities"][1]["units"][0]["pareto_k"] == pytest.approx(float(k), abs=0.005)
    for form in ("csv", "markdown", "latex"):
        assert "0.068" in cli("influence", engel, *options[2:], "--format", form).out


@pytest.mark.parametrize("form", ["table", "markdown", "latex", "csv", "json"])
def test_own_effects_are_folded_for_people_only(form):
    for text in (format_summary(grouped(), form, 0.95, None), format_influence(grouped(), form, 2)):
        for_people = form not in ("csv", "json")
        assert ("12 effects of single groups" in words(text)) == for_people
        assert ("A, Intercept]" in text or "A,Intercept]" in text) != for_people


def test_tests_reach_every_format(cli, engel):
    options = ["--test", "intercept,slope = 0.6", "--test", "slope"]
    joint = quietly(bij.load(engel).test, ["intercept", "slope = 0.6"])
    row = bij.load(engel).summary().loc["slope"]
    single = 2 * stats.t.sf(row["mean"] / row.robust_se, row.robust_df)
    for form in ("table", "markdown", "latex"):
        assert "by the total error" in words(
            cli("summarize", engel, *options, "--format", form).out
        )
        text = words(cli("summarize", engel, *options, "--format", form, "--method", "robust").out)
        start = "Joint test of intercept = 0 and slope = 0.6, by the robust error"
        assert f"{start}: p = {joint.p_value:.2g} (Wald statistic" in text
        assert f"Test of slope = 0, by the robust error: p = {single:.2g}" in text
    tests = json.loads(cli("summarize", engel, *options, "--format", "json").out)["tests"]
    table = pd.read_csv(io.StringIO(cli("summarize", engel, *options, "--format", "csv").out))
    assert list(table["name"][3:]) == ["test: intercept, slope = 0.6", "test: slope"]
    for found in (pd.DataFrame(tests), table[3:]):
        np.testing.assert_allclose(found["p_value"], [joint.p_value, single])
        assert list(found["df_num"]) == [2, 1]
    assert "Did you mean 'slope'" in cli("summarize", engel, "--test", "slop").err


def test_a_tests_doubts_stay_in_the_file(cli, tmp_path):
    grouped().to_netcdf(tmp_path / "r.nc")
    run = cli("summarize", tmp_path / "r.nc", "--test", "b_Intercept")
    assert "flagged multilevel" in words(run.out) and run.err.count("flagged multilevel") == 1


def test_a_result_of_format_1_prints_and_says_what_it_lacks(cli):
    run = cli("summarize", FORMAT_1, "--test", "beta[x]")
    assert run.code == 0 and "robust_se" not in run.out
    assert "saved in format 1" in run.out and "by the plain IJ error" in words(run.out)


def test_float_labels_are_rounded_for_people_only():
    result = with_curve(dose=[0.1 + 0.2, 1 / 3, 0.33335123])
    for form in ("table", "markdown", "latex"):
        for text in (format_summary(result, form, 0.95, None), format_influence(result, form, 1)):
            assert all(f"f[{label}]" in text for label in ("0.3", "0.3333", "0.3334"))
            assert "0.30000" not in text
    assert "0.30000" not in repr(result).partition("\n\n")[2]
    full = "f[0.30000000000000004]"
    assert full in result.summary().index
    assert all(full in format_summary(result, form, 0.95, None) for form in ("csv", "json"))


def test_rounding_keeps_what_identifies_a_label():
    labels = pd.Index([2001 + 1 / 12, 12345678.0, 0.03125, np.float32(0.1), np.nan])
    assert short_labels(labels) == ["2001.08", "12345678.0", "0.03125", "0.1", "nan"]
    assert short_labels(pd.Index([1 / 3]), pd.Index([1 / 3, 0.33331])) == ["0.3333"]
    assert short_labels(pd.Index([1 / 3]), pd.Index([1 / 3, 0.3333])) == ["0.33333"]
    assert short_labels(pd.Index(["0.30000000000000004"])) == ["0.30000000000000004"]


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=8))
def test_distinct_labels_stay_distinct(values):
    labels = pd.Index([*values, np.nextafter(values[0], 0)]).unique()
    assert len(set(short_labels(labels))) == len(labels)
