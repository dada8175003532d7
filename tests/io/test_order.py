"""Order is never guessed in silence: of stacked variables, of rows, of chains, or of a format."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from one_fit import (
    CHAINS,
    LOG_LIK,
    NAMES,
    SITES,
    N,
    assert_answer,
    draws_frame,
    formula,
    likelihood,
    netcdf,
    posterior,
    stan_files,
    tree,
    with_draws,
)

import bayes_ij as bij
from bayes_ij.io.labels import observation_values
from bayes_ij.io.opening import open_fit

PEOPLE = np.array([f"p{n}" for n in range(N)])
CLUSTERED = formula(cluster=SITES)
COUNTS = np.arange(N) % 3 + 1
ARMS = {"treated": np.arange(4), "control": np.arange(4, 9), "other": np.arange(9, N)}
SHUFFLE = np.random.default_rng(0).permutation(N)


def arms(names=tuple(ARMS), rows=ARMS, labels=None):
    data = with_draws(**{n: ((f"{n}_dim_0",), LOG_LIK[..., rows[n]]) for n in names})
    if labels is None:
        return data.assign_coords({f"{n}_dim_0": np.arange(len(rows[n])) for n in names})
    return data.assign_coords({f"{n}_dim_0": labels[rows[n]] for n in names})


def said(result):
    about = r"by position|by label|could not be matched|same units"
    return [warning for warning in result.warnings if re.search(about, warning)]


@pytest.mark.parametrize("option", ["cluster", "strata", "freq_weights"])
def test_positional_values_ask_for_the_order_of_stacking(option):
    observed = xr.Dataset({name: (f"{name}_dim_0", rows) for name, rows in ARMS.items()})
    fit = tree(log_likelihood=arms(["other", "control", "treated"]), observed_data=observed)
    values = {option: COUNTS if option == "freq_weights" else SITES}
    (doubt,) = said(bij.ij(fit, combine="stack", **values))
    assert "order other, control, treated" in doubt and f"log_lik={list(ARMS)}" in doubt
    named = assert_answer(
        fit, bij.ij(tree(), **values).se[NAMES], combine="stack", log_lik=list(ARMS), **values
    )
    assert not said(named)


@pytest.mark.parametrize("option", ["base_weights", "location"])
def test_numbers_ask_for_the_order_even_where_clusters_would_not(option):
    # Exchanging the two halves keeps the rows that share a value together, but moves the values.
    fit = tree(log_likelihood=arms("ab", {"a": np.arange(6), "b": np.arange(6, N)}))
    numbers = np.arange(N) + 1.0
    options = {
        "base_weights": {"base_weights": numbers},
        "location": {"location": [numbers, numbers**2], "coordinates": "plane", "cutoff": 5},
    }[option]
    (doubt,) = said(bij.ij(fit, combine="stack", **options))
    assert doubt.startswith(f"{option} is matched by position") and "order a, b" in doubt
    assert not said(bij.ij(fit, combine="stack", log_lik=["a", "b"], **options))


def test_every_positional_form_asks_and_keeps_the_stored_order(tmp_path):
    table = pd.DataFrame({"site": SITES})
    table.to_csv(tmp_path / "t.csv", index=False)
    fit = tree(log_likelihood=arms(), constant_data=xr.Dataset({"town": ("town_dim_0", SITES)}))
    for spec in (table.site, xr.DataArray(SITES), "town", f"{tmp_path}/t.csv:site", "site"):
        assert said(assert_answer(fit, CLUSTERED, combine="stack", cluster=spec, table=table))


def test_nothing_is_asked_where_the_order_changes_nothing():
    halves = {"a": np.arange(6), "b": np.arange(6, N)}
    fit = tree(log_likelihood=arms("ba", halves))
    for cluster in (None, np.arange(N) // 3, np.arange(N) % 6):
        result = assert_answer(fit, formula(cluster=cluster), combine="stack", cluster=cluster)
        assert not said(result)
    assert said(bij.ij(fit, combine="stack", freq_weights=np.arange(N) // 3 + 1))


@pytest.mark.parametrize("labels", [PEOPLE, 10 * np.arange(N), np.arange(N)])
def test_stacked_variables_are_matched_by_their_own_labels(labels):
    fit = tree(log_likelihood=arms(["other", "treated", "control"], labels=labels))
    series = pd.Series(SITES, pd.Index(labels, name="id"))
    for spec in (series.iloc[SHUFFLE], xr.DataArray(series)):
        assert not said(assert_answer(fit, CLUSTERED, combine="stack", cluster=spec))
    in_doubt = labels[1] == 1
    assert bool(said(assert_answer(fit, CLUSTERED, combine="stack", cluster=series))) == in_doubt


def test_dates_stay_dates_over_stacked_variables():
    days = pd.date_range("2020-01-01", periods=N, unit="ns")
    both = likelihood().assign(z=likelihood().y).assign_coords(day=("person", days))
    with open_fit(tree(log_likelihood=both), combine="stack") as fit:
        assert list(pd.Series(observation_values(fit, "day", "time"))) == [*days, *days]


def test_summed_variables_in_different_orders_ask_whose_order_positions_follow():
    z = likelihood(LOG_LIK / 2).isel(person=SHUFFLE).rename(y="z", person="subject")
    fit = tree(log_likelihood=z.merge(likelihood(LOG_LIK / 2)))
    assert said(bij.ij(fit, combine="sum", cluster=SITES))
    assert not said(assert_answer(fit, CLUSTERED, combine="sum", cluster=SITES, log_lik=["y", "z"]))


def test_the_index_of_a_sorted_table_against_made_up_numbers_is_doubted():
    rows = likelihood().assign_coords(person=SHUFFLE)
    bare = {"coords": {"z_dim_0": np.arange(N)}}
    fit = tree(log_likelihood=rows, constant_data=xr.Dataset({"z": ("z_dim_0", SITES)}, **bare))
    assert said(bij.ij(fit, cluster="z"))
    both = rows.merge(with_draws(z=(("z_dim_0",), LOG_LIK)).assign_coords(**bare))
    assert said(bij.ij(tree(log_likelihood=both), combine="sum"))


def test_the_levels_of_a_saved_index_are_labels():
    index = pd.MultiIndex.from_product([list("abcd"), [2001, 2002, 2003]], names=["firm", "year"])
    levels = {name: ("row", index.get_level_values(name)) for name in index.names}
    saved = with_draws(y=(("row",), LOG_LIK / 2)).assign_coords(levels)
    fit = tree(log_likelihood=saved * 2)
    series = pd.Series(SITES, index).iloc[SHUFFLE]
    array = xr.DataArray(SITES, levels, "row")[SHUFFLE]
    unnamed = series.rename_axis([None, None])
    for spec in (series, series.swaplevel(), unnamed, array, array.set_index(row=index.names)):
        assert not said(assert_answer(fit, CLUSTERED, cluster=spec))
    assert said(bij.ij(fit, cluster=series.rename(str, level="year")))
    other = saved.isel(row=SHUFFLE)
    assert_answer(tree(log_likelihood=saved, other=other), combine="sum", log_lik=["y", "other/y"])


def test_a_series_with_one_level_is_matched_by_a_coordinate_or_else_by_position():
    bare = with_draws(y=(("row",), LOG_LIK))
    series = pd.Series(SITES, pd.Index(PEOPLE, name="id"))
    fit = tree(log_likelihood=bare.assign_coords(id=("row", PEOPLE)))
    for spec in (series, series.rename_axis(None)):
        assert not said(assert_answer(fit, CLUSTERED, cluster=spec.iloc[SHUFFLE]))
    assert_answer(tree(log_likelihood=bare), CLUSTERED, cluster=series)


def written(fit, form, folder):
    if form == "memory":
        return fit
    if form == "netcdf":
        return netcdf(folder / "fit.nc", fit)
    fit.to_zarr(folder / "fit.zarr", consolidated=False)
    return folder / "fit.zarr"


def assert_same_numbers(result, expected, chains):
    tables = [each.summary().loc[NAMES].select_dtypes("number") for each in (result, expected)]
    # Only some formats hold an lp, which the total error uses.
    tables = [table.loc[:, :"leverage"] for table in tables]
    if list(chains) != sorted(chains):
        # The seeded bootstrap behind a Monte Carlo error draws blocks by their place.
        tables = [table.loc[:, ~table.columns.str.endswith("_mcse")] for table in tables]
    pd.testing.assert_frame_equal(*tables, rtol=1e-8)


chain_orders = st.permutations(range(CHAINS))


@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
@settings(max_examples=40)
@given(
    rows=st.permutations(range(N)),
    value_rows=st.permutations(range(N)),
    variables=st.permutations(list(ARMS)),
    chains=st.tuples(chain_orders, chain_orders),
    form=st.sampled_from(["memory", "netcdf", "zarr"]),
    combine=st.sampled_from([None, "stack", "sum"]),
    option=st.sampled_from(["cluster", "strata", "freq_weights"]),
    given_as=st.sampled_from(["series", "name", "array"]),
)
def test_order_and_format_change_no_number_unless_something_is_said(
    rows, value_rows, variables, chains, form, combine, option, given_as
):
    rows = np.array(rows)
    if combine == "stack":
        mixed = {name: rows[np.isin(rows, own)] for name, own in ARMS.items()}
        log_lik, own_order = arms(variables, mixed, PEOPLE), np.concatenate([*mixed.values()])
    elif combine == "sum":
        orders = {name: np.roll(rows, shift) for shift, name in enumerate(ARMS)}
        log_lik, own_order = arms(variables, orders, PEOPLE) / len(ARMS), rows
    else:
        log_lik, own_order = likelihood().isel(person=rows), rows
    values = pd.Series(COUNTS if option == "freq_weights" else SITES, pd.Index(PEOPLE, name="id"))
    mixed_values = values.iloc[list(value_rows)]
    fit = tree(
        posterior=posterior().isel(chain=list(chains[0]))[["beta", "mu"]],
        log_likelihood=log_lik.isel(chain=list(chains[1])),
        constant_data=xr.Dataset({"v": xr.DataArray(mixed_values.astype(values.to_numpy().dtype))}),
    )
    spec = {"series": mixed_values, "name": "v", "array": values.to_numpy()[own_order]}[given_as]
    with tempfile.TemporaryDirectory() as folder:
        result = bij.ij(written(fit, form, Path(folder)), combine=combine, **{option: spec})
    if said(result):
        # Labels always suffice.
        assert combine and given_as == "array"
    else:
        assert_same_numbers(result, bij.ij(tree(), **{option: values.to_numpy()}), chains[0])


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "stan", "npz"])
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_the_order_of_a_table_or_of_files_changes_no_number(form, seed):
    rng = np.random.default_rng(seed)
    frame = draws_frame()
    frame = frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]
    chains = rng.permutation(CHAINS)
    with tempfile.TemporaryDirectory() as name:
        source = Path(name, f"fit.{form}")
        if form == "frame":
            source = frame
        elif form == "stan":
            source = list(np.array(stan_files(Path(name)))[chains])
        elif form == "npz":
            arrays = {key: array.values[chains] for key, array in posterior().items()}
            np.savez(source, log_lik=LOG_LIK[chains], **arrays)
        else:
            getattr(frame, f"to_{form}")(source, index=False)
        result = bij.ij(source, cluster=SITES)
    assert_same_numbers(
        result, bij.ij(tree(), cluster=SITES), chains if form in ("stan", "npz") else ()
    )
