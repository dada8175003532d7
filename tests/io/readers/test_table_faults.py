"""Gaps, empty cells and unreadable cells among the columns of draws."""

import re

import numpy as np
import pandas as pd
import pytest
from one_fit import LOG_LIK, MU, N, draws_frame, formula, stan_files

import bayes_ij as bij
from bayes_ij.io.not_finite import log_lik_not_finite
from bayes_ij.io.opening import open_fit
from bayes_ij.io.readers import draws_table


@pytest.fixture(params=["DataFrame", "CSV", "streamed CSV", "Parquet"])
def table(request, tmp_path, monkeypatch):
    """The table in one of its forms, in all of which the first draw is in the row `table.first`."""
    if "streamed" in request.param:
        monkeypatch.setattr(draws_table, "STREAMED_BYTES", 0)

    def table(frame):
        if request.param == "DataFrame":
            return frame
        if request.param == "Parquet":
            frame.to_parquet(tmp_path / "draws")
        else:
            frame.to_csv(tmp_path / "draws", index=False)
        return tmp_path / "draws"

    table.first = {"DataFrame": 0, "Parquet": 1}.get(request.param, 2)
    return table


def gaps(*arguments, **options):
    return [text for text in bij.ij(*arguments, **options).warnings if "gap" in text]


@pytest.mark.parametrize("dots", [False, True])
def test_a_gap_in_the_log_likelihood(dots, table):
    frame = draws_frame().drop(columns=["log_lik[1]", "log_lik[7]"])
    if dots:
        frame.columns = [re.sub(r"[\[\]]", ".", name) for name in frame]
    assert "log_lik[1], log_lik[7] are missing" in gaps(table(frame))[0]
    assert not gaps(table(draws_frame()))


def test_a_gap_elsewhere(tmp_path):
    assert (
        "log_lik[12] is" in gaps(stan_files(tmp_path, lambda t: t.replace("lik.12", "lik.13")))[0]
    )
    frame = draws_frame()
    given = frame.filter(like="log_lik").drop(columns="log_lik[2]")
    assert "log_lik[2] is" in gaps(frame[["mu"]], log_lik=given)[0]
    cells = {f"log_lik[{n + 1}]": f"ll[{n // 3 + 1},{n % 3 + 1}]" for n in range(N)}
    assert (
        "ll[2,3] is" in gaps(frame.rename(columns=cells).drop(columns="ll[2,3]"), log_lik="ll")[0]
    )


def test_ids_and_unused_arrays_have_no_gap():
    ids = {f"log_lik[{n + 1}]": f"log_lik[{308 + 3 * n}]" for n in range(N)}
    frame = draws_frame().rename(columns=ids | {"beta[2]": "beta[3]"})
    assert not gaps(frame)
    np.testing.assert_allclose(bij.ij(frame).se, formula())


@pytest.mark.parametrize("columns", ["log_lik", r"log_lik\[12", r"beta\[2"])
def test_unreadable_columns_are_not_left_out(columns, table):
    frame = draws_frame()
    frame[frame.filter(regex=columns).columns] = "#NUM!"
    with pytest.raises(bij.InputError, match=f"must hold numbers.*'#NUM!' in row {table.first},"):
        bij.ij(table(frame))


def diagnosis(*arguments, **options):
    with open_fit(*arguments, **options) as fit:
        return str(log_lik_not_finite(fit))


def test_empty_cells_are_named_by_their_row(table):
    frame = draws_frame().sample(frac=1, random_state=0).reset_index(drop=True)
    frame.loc[50, "log_lik[4]"] = np.nan
    assert f"1 draw (row {50 + table.first} of the table)" in diagnosis(table(frame))
    frame.loc[9, "mu"] = np.nan
    with pytest.raises(bij.InputError, match=f"mu.* 1 draw .row {9 + table.first} of"):
        bij.ij(table(frame))
    frame.loc[7, ".chain"] = np.nan
    with pytest.raises(bij.InputError, match=f"chain labels, in the rows {7 + table.first}"):
        bij.ij(table(frame))


def test_a_draw_that_is_all_nan_is_not_blamed_on_the_observations(small_windows):
    values = LOG_LIK.copy()
    assert diagnosis(MU, log_lik=values) == "None"
    values[1, 17] = np.nan
    assert "every observation in 1 draw (chain 1 draw 17)" in diagnosis(MU, log_lik=values)
    assert "in any draw" in diagnosis(MU, log_lik=values * np.nan)
    values = np.where(np.arange(N) == 3, -np.inf, LOG_LIK)
    assert "1 observation: 3. Fix" in diagnosis(MU, log_lik=values)


@pytest.mark.parametrize("library", ["brms", "rstanarm"])
def test_real_tables_keep_their_names(library, shared):
    path = shared(f"multilevel/{library}_sleepstudy_draws.csv.gz")
    means = pd.read_csv(path).filter(regex=r"^(?!log_lik|\.|lp__)").mean()
    ours = bij.ij(path, var_names=".", filter_vars="regex").summary()["mean"]
    ours.index = ours.index.str.replace(", ", ",")
    assert sorted(ours.index) == sorted(means.index)
    np.testing.assert_allclose(ours[means.index], means)
