import json
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_ij as bij
from bayes_ij.io.opening import open_fit

N = 24
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "id": [f"p{i}" for i in RNG.permutation(N)],
        "y": RNG.normal(size=N),
        "x": RNG.normal(size=N),
        "site": RNG.choice(list("abcd"), N),
    }
)
MU = RNG.normal(0, 0.2, size=(2, 60))
SHUFFLED = ROWS.sample(frac=1, random_state=1)


def fit(rows=ROWS, labels=None, dim="obs", **stored):
    log_lik = -0.5 * (rows.y.to_numpy() - MU[..., None]) ** 2
    coords = {} if labels is None else {dim: np.asarray(labels)}
    groups = {
        "posterior": xr.Dataset({"mu": (("chain", "draw"), MU)}),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", dim), log_lik)}, coords),
        "observed_data": xr.Dataset({k: (dim, np.asarray(v)) for k, v in stored.items()}, coords),
    }
    return xr.DataTree.from_dict(groups)


def opened(data, table):
    with open_fit(data, table=table) as found:
        return found


def sites(data, table):
    return opened(data, table).table.column("site").tolist()


def saved(rows, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


def test_a_column_gives_the_errors_of_its_values(tmp_path):
    expected = bij.summary(fit(), cluster=ROWS.site.to_numpy())
    stan = tmp_path / "data.json"
    stan.write_text(json.dumps({"N": N, "site": pd.factorize(ROWS.site, True)[0].tolist()}))
    for table in (ROWS, saved(ROWS, tmp_path), stan, {"site": ROWS.site, "J": 4}):
        pd.testing.assert_frame_equal(bij.summary(fit(), table=table, cluster="site"), expected)


def test_labels_keep_their_spelling_and_dates_their_type(tmp_path):
    days = pd.date_range("2024-01-01", periods=N)
    rows = ROWS.assign(site=["1.1", "1.10"] * (N // 2), day=days)
    table = opened(fit(), saved(rows, tmp_path)).table
    assert table.column("site").nunique() == 2
    assert table.column("site", numeric=True).nunique() == 1
    rows.to_parquet(tmp_path / "rows.parquet")
    for given in (rows, rows.set_index("day"), tmp_path / "rows.parquet"):
        assert (opened(fit(), given).table.column("day") == days).all()
    with pytest.raises(bij.InputError, match="must hold numbers"):
        opened(fit(), rows).table.column("day", numeric=True)


def test_missing_cells_are_refused_by_row_and_only_when_used(tmp_path):
    table = opened(fit(), saved(ROWS.assign(site=ROWS.site.mask(ROWS.index == 3)), tmp_path)).table
    assert len(table.column("x", numeric=True)) == N
    with pytest.raises(bij.InputError, match=r"column site .* rows 5\."):
        table.column("site")


def test_a_file_that_changed_is_not_read_again(tmp_path):
    table = opened(fit(), path := saved(ROWS, tmp_path)).table
    os.utime(saved(SHUFFLED, tmp_path), ns=(0, 0))
    with pytest.raises(bij.InputError, match="has changed"):
        table.column("site")
    path.unlink()
    with pytest.raises(bij.InputError, match="cannot be opened"):
        table.column("site")


def with_gaps(**gaps):
    return ROWS.assign(**{name: ROWS[name].mask(ROWS.index.isin(at)) for name, at in gaps.items()})


def test_dropped_rows_are_found_where_one_choice_of_columns_explains_them(tmp_path):
    kept = ROWS.drop([2, 5, 9])
    found = opened(fit(kept), saved(with_gaps(y=[2, 5], x=[5, 9], id=[0, 1, 3, 4]), tmp_path))
    assert found.table.column("site").tolist() == kept.site.tolist()
    assert "no value for y or x: 4, 7, 11." in found.remarks.notes[-1]


def test_dropped_rows_that_are_uncertain_need_the_stored_data():
    rows, kept = with_gaps(x=[2, 5], id=[7, 8]), ROWS.drop([2, 5])
    with pytest.raises(
        bij.InputError, match=r"lack id, or without the rows that lack x\. Give only"
    ):
        opened(fit(kept), rows)
    assert sites(fit(kept, outcome=kept.y), rows) == kept.site.tolist()
    with pytest.raises(bij.InputError, match=r"24 rows for 22 observations.*Give only those"):
        opened(fit(kept), ROWS)


@pytest.mark.parametrize("dim", ["id", "obs"])
def test_labelled_observations_are_matched_by_a_column_or_the_index(dim, tmp_path):
    kept = ROWS.iloc[3:]
    for table in (saved(SHUFFLED, tmp_path), SHUFFLED.set_index("id").rename_axis(None)):
        assert sites(fit(kept, kept.id, dim), table) == kept.site.tolist()
    assert sites(fit(kept, kept.index, "obs"), SHUFFLED) == kept.site.tolist()


def test_an_id_column_that_lacks_observations_is_refused():
    with pytest.raises(bij.InputError, match=f"no row for these observations.*{ROWS.id[0]}"):
        opened(fit(ROWS, ROWS.id, "id"), ROWS.replace({ROWS.id[0]: "other"}))


def test_a_ranking_is_not_taken_for_the_observations_numbers():
    rows = ROWS.assign(rank=ROWS.x.rank().astype(int))
    assert sites(fit(ROWS, np.arange(1, N + 1)), rows) == ROWS.site.tolist()


def test_a_shuffled_index_is_settled_by_the_stored_data_or_refused():
    assert sites(fit(y=ROWS.y), SHUFFLED) == ROWS.site.tolist()
    assert sites(fit(SHUFFLED, y=SHUFFLED.y), SHUFFLED) == SHUFFLED.site.tolist()
    with pytest.raises(bij.InputError, match="by position, or by its index"):
        opened(fit(), SHUFFLED)


@pytest.mark.parametrize("name", ["y", "outcome"])
def test_a_table_in_another_order_is_refused(name, tmp_path):
    data = fit(**{name: ROWS.y.astype(np.float32)})
    assert not opened(data, saved(ROWS.round(6), tmp_path)).remarks.warnings
    with pytest.raises(bij.InputError, match=f"column y has the values of observed_data/{name}"):
        opened(data, saved(SHUFFLED, tmp_path))


def test_an_outcome_that_was_fitted_as_its_log_shows_the_order():
    data, rows = fit(outcome=ROWS.y), ROWS.assign(y=np.exp(ROWS.y))
    assert not opened(data, rows).remarks.warnings
    with pytest.raises(bij.InputError, match=r"log\(y\) has the values"):
        opened(data, rows.sort_values("x", ignore_index=True))


def test_stored_data_may_be_transformed_but_not_unrelated():
    data = fit(x=np.exp(-ROWS.x), site=pd.factorize(ROWS.site)[0])
    assert not opened(data, ROWS).remarks.warnings
    (warning,) = opened(data, SHUFFLED.reset_index(drop=True)).remarks.warnings
    assert "x differs" in warning and "site differs" in warning


def test_cells_of_a_grid_are_matched_by_their_columns():
    cells = pd.MultiIndex.from_product([list("uvwxyz"), range(2001, 2005)], names=["firm", "year"])
    rows = ROWS.set_axis(cells).reset_index()
    data = fit()
    values = data["log_likelihood"].y.values.reshape(2, 60, 6, 4)
    coords = dict(zip(cells.names, map(list, cells.levels), strict=True))
    data["log_likelihood"] = xr.Dataset({"y": (("chain", "draw", *cells.names), values)}, coords)
    assert sites(data, rows.sort_values("x")) == ROWS.site.tolist()
    assert "year changing fastest" in opened(data, ROWS).remarks.warnings[0]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("[1, 2]", "not Stan's JSON"),
        ('{"y": [1,', "is damaged"),
        ('{"y": [[1], [1, 2]]}', "not rectangular"),
        ('{"y": [1, 2]}', r"each of the 24 observations: y \(2,\)"),
        (json.dumps({"site": [1, "NaN"] + [2] * (N - 2)}), r"in the rows 2\."),
    ],
)
def test_bad_json_is_refused(text, reason, tmp_path):
    (tmp_path / "data.json").write_text(text)
    with pytest.raises(bij.InputError, match=reason):
        sites(fit(), tmp_path / "data.json")
