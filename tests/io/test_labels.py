"""Cluster labels and counts: by name, by label, and from tables as people save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from one_fit import (
    CHAINS,
    DRAWS,
    LOG_LIK,
    SITES,
    N,
    assert_answer,
    formula,
    likelihood,
    netcdf,
    tree,
    with_draws,
)

import bayes_ij as bij
from bayes_ij.io.labels import label_files, observation_values
from bayes_ij.io.opening import open_fit

PEOPLE = [f"p{n}" for n in range(N)]
CLUSTERED = formula(cluster=SITES)
SITE = xr.DataArray(SITES, {"person": PEOPLE})
CELLS = with_draws(y=(("firm", "year"), LOG_LIK.reshape(CHAINS, DRAWS, 4, 3))).assign_coords(
    firm=list("abcd"), year=[2001, 2002, 2003]
)


def values(data, spec, **options):
    with open_fit(data, **options) as fit:
        return list(observation_values(fit, spec, "cluster"))


@pytest.mark.parametrize(
    ("groups", "name"),
    [
        ({"log_likelihood": likelihood().assign_coords(site=SITE)}, "site"),
        ({"constant_data": xr.Dataset({"site": SITE})}, "site"),
        ({"constant_data": xr.Dataset({"site": SITE[::-1]})}, "constant_data/site"),
        ({"observed_data": xr.Dataset({"site": ("site_dim_0", SITES)})}, "site"),
        ({"constant_data": xr.Dataset({"site": SITE.astype("S")})}, "site"),
    ],
)
def test_labels_by_name(groups, name, tmp_path):
    assert_answer(tree(**groups), CLUSTERED, cluster=name)
    assert_answer(netcdf(tmp_path / "fit.nc", tree(**groups)), CLUSTERED, cluster=name)


@pytest.mark.parametrize(
    "spec", [SITES, pd.Series(SITES), SITE[::-1], SITE.to_series()[::-1], pd.DataFrame(SITES)]
)
def test_labelled_values_are_matched_by_label(spec):
    assert values(tree(), spec) == SITES


def test_a_series_from_filtered_data_goes_by_position_for_unlabelled_observations():
    fit = tree(log_likelihood=likelihood().drop_vars("person"))
    assert values(fit, pd.Series(SITES, index=2 * np.arange(N))) == SITES
    with pytest.raises(bij.InputError, match="by label or by position"):
        values(fit, pd.Series(SITES)[::-1])


def test_labels_are_broadcast_over_dimensions():
    sector = xr.DataArray(["y", "y", "x", "x"], {"firm": list("dcba")})
    fit = tree(log_likelihood=CELLS, constant_data=xr.Dataset({"sector": sector}))
    for spec in ("sector", sector, sector.to_series(), np.repeat(["x", "y"], 6).reshape(4, 3)):
        assert values(fit, spec) == ["x"] * 6 + ["y"] * 6
    assert values(fit, "year") == [2001, 2002, 2003] * 4
    assert values(fit, "sector", unit_dim="firm") == ["x", "x", "y", "y"]
    cell = xr.DataArray(np.arange(N).reshape(4, 3), [CELLS.firm, CELLS.year])
    assert values(fit, cell.T) == values(fit, cell.T.to_series()[::-1]) == list(range(N))


def test_labels_of_stacked_likelihoods():
    both = likelihood().assign(z=likelihood().y * 2)
    fit = tree(log_likelihood=both, constant_data=xr.Dataset({"site": SITE}))
    assert values(fit, "site", combine="stack") == SITES * 2
    assert values(fit, "person", combine="stack") == PEOPLE * 2


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("stie", "Did you mean 'site'"),
        ("site", "constant_data/site, observed_data/site"),
        ("mu", "varies over draws"),
        ("short", "wrong length"),
        ("nowhere.csv:site", "no file nowhere.csv"),
        (SITE[:-1], "p11"),
        (pd.Series(SITES, index=list("abcdefghijkl")), "labels start a, b, c"),
    ],
)
def test_labels_that_are_unknown_or_ambiguous_are_refused(spec, message):
    fit = tree(
        constant_data=xr.Dataset({"site": SITE, "short": ("group", [1, 2])}),
        observed_data=xr.Dataset({"site": ("person", SITES[::-1])}),
    )
    with pytest.raises(bij.InputError, match=message):
        bij.ij(fit, cluster=spec)


NAMES = [{"a": "Zürich", "b": "Genève", "c": "St. Gallen", "d": "Œuf, dur"}[site] for site in SITES]
TABLE = pd.DataFrame({"id": range(N), "site": NAMES, "age": np.arange(N) / 4})
CSV = TABLE.to_csv(index=False, lineterminator="\n")
SEMICOLONS = TABLE.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")


@pytest.mark.parametrize(
    "content",
    [CSV.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")]
    + [
        text.encode()
        for text in (
            SEMICOLONS,
            "sep=;\r\n" + SEMICOLONS,
            "Sites of the survey, 2020;;\n;;\n" + SEMICOLONS + ";;\n",
            "Survey\nExported on Monday\n\n" + CSV.replace("\n", "\n\n"),
            SEMICOLONS.replace(";", " ; ").replace("\n", "\xa0\r\n"),
            CSV.replace("\n", ",\r"),
            TABLE.to_csv(sep="\t"),
            "Title\n" + TABLE["site"].to_csv(index=False),
        )
    ],
    ids=range(13),
)
def test_labels_from_text_tables(content, tmp_path):
    path = tmp_path / "a:b.csv"
    path.write_bytes(content)
    assert values(tree(), f"{path}:site") == NAMES
    assert label_files([f"{path}:site"]) == [path] and label_files(["site"]) == []


def test_labels_from_a_workbook_and_from_parquet(tmp_path, cli):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in [["Survey"], [], list(TABLE), *TABLE.to_numpy().tolist()]:
        sheet.append(row)
    book.save(tmp_path / "sites.xlsx")
    TABLE.to_parquet(tmp_path / "sites.parquet")
    for name in ("sites.xlsx", "sites.parquet"):
        assert_answer(tree(), CLUSTERED, cluster=f"{tmp_path / name}:site")
    book.copy_worksheet(sheet)
    book.save(tmp_path / "sites.xlsx")
    run = cli("summarize", netcdf(tmp_path / "f.nc"), "--cluster", f"{tmp_path}/sites.xlsx:site")
    assert run.code == 2 and "several sheets" in run.err


@pytest.mark.parametrize(
    ("cells", "option", "message"),
    [
        (["a"] * 11, "cluster", "11 rows for 12 observations"),
        (["a", "", *"b" * 10], "cluster", "in the rows 3\\."),
        (["north", "NA", *["south"] * 10], "strata", "in the rows 3\\."),
        (["1", "two", *"1" * 10], "freq_weights", "'two' in row 3"),
        (["1", "1.000", *"1" * 10], "freq_weights", "ambiguous"),
    ],
)
def test_bad_cells_are_named_by_their_row(cells, option, message, tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("id;v\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells)))
    with pytest.raises(bij.InputError, match=message):
        bij.ij(tree(), **{option: f"{path}:v"})


def test_labels_along_a_summed_dimension_are_refused_though_the_lengths_agree():
    cells = (("firm", "year"), LOG_LIK[..., :9].reshape(*LOG_LIK.shape[:2], 3, 3))
    fit = tree(
        log_likelihood=with_draws(y=cells), constant_data=xr.Dataset({"era": ("year", [0, 0, 1])})
    )
    with pytest.raises(bij.InputError, match="along year, which is summed"):
        bij.ij(fit, unit_dim="firm", cluster="era")
