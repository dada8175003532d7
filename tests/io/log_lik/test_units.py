"""Units that are not what they seem: imputed rows, joint terms and minibatches."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from one_fit import LOG_LIK, MU, SITES, N, columns, formula, netcdf, posterior, tree, with_draws

import bayes_ij as bij

PEOPLE = [f"p{n}" for n in range(N)]
TERMS = {"first": LOG_LIK, "second": LOG_LIK[..., ::-1] * 2}


def imputed(missing, shape=(N,), dims=("person",)):
    """As PyMC stores outcomes that lack these cells."""
    draws, log_lik, data = {}, {}, {}
    for name, cells in missing.items():
        seen = ~np.isin(np.arange(N), cells)
        joined = np.where(seen, np.arange(N), MU[..., None])
        draws[name] = (dims, joined.reshape(*MU.shape, *shape))
        log_lik[f"{name}_observed"] = ((f"{name}_observed_dim_0",), TERMS[name][..., seen])
        data[f"{name}_observed"] = (f"{name}_observed_dim_0", np.arange(N)[seen])
    return tree(
        posterior=posterior().merge(with_draws(**draws)).assign_coords(person=PEOPLE),
        log_likelihood=with_draws(**log_lik),
        observed_data=xr.Dataset(data),
        constant_data=xr.Dataset({"site": ("person", SITES)}, {"person": PEOPLE}),
    )


def about(result, text):
    return [warning for warning in result.warnings if text in warning]


@pytest.mark.parametrize(
    "missing",
    [
        {"first": [0], "second": [11]},
        {"first": [0, 3, 4, 5, 6, 7, 8], "second": [4]},
        {"first": [2], "second": [2]},
        {"second": [1, 7]},
    ],
)
def test_imputed_outcomes_are_summed_row_by_row(missing, tmp_path, small_windows):
    seen = {name: ~np.isin(np.arange(N), cells) for name, cells in missing.items()}
    units = np.any([*seen.values()], axis=0)
    both = sum(TERMS[name] * seen[name] for name in missing)[..., units]
    sites = np.array(SITES)
    on_dask = imputed(missing).chunk({f"{name}_observed_dim_0": 4 for name in missing})
    for fit in (imputed(missing), on_dask, netcdf(tmp_path / "fit.nc", imputed(missing))):
        np.testing.assert_array_equal(columns(fit, combine="sum"), both.reshape(-1, units.sum()))
    for options in ({}, {"unit_dim": "person"}):
        result = bij.ij(fit, "mu", combine="sum", **options)
        assert list(result.influence["unit"].values) == list(np.array(PEOPLE)[units])
    for cluster in ("site", SITES, sites[units], pd.Series(SITES, PEOPLE)[::-1], pd.Series(SITES)):
        result = bij.ij(imputed(missing), "mu", combine="sum", cluster=cluster)
        assert result.se["mu"] == pytest.approx(formula(log_lik=both, cluster=sites[units])[0])


def test_stacked_imputed_outcomes_find_their_clusters():
    fit = imputed({"first": [0], "second": [11]})
    both = np.dstack([TERMS["first"][..., 1:], TERMS["second"][..., :-1]])
    expected = formula(log_lik=both, cluster=SITES[1:] + SITES[:-1])[0]
    for cluster in ("site", SITES * 2, pd.Series(SITES, PEOPLE)[::-1]):
        result = bij.ij(fit, "mu", combine="stack", cluster=cluster)
        assert result.se["mu"] == pytest.approx(expected)


def test_an_imputed_matrix_is_clustered_by_its_rows():
    fit = imputed({"first": [1, 5]}, (4, 3), ("firm", "year"))
    seen = np.delete(np.arange(N), [1, 5])
    expected = formula(log_lik=LOG_LIK[..., seen], cluster=seen // 3)[0]
    assert bij.ij(fit, "mu", cluster="firm").se["mu"] == pytest.approx(expected)
    with pytest.raises(bij.InputError, match="cluster='firm'"):
        bij.ij(fit, unit_dim="firm")


@pytest.mark.parametrize("change", [lambda _: posterior(), lambda d: d.sortby("person")])
def test_imputed_rows_that_the_fit_does_not_show_are_not_guessed(change):
    def changed(missing):
        fit = imputed(missing)
        return {
            **{n: g.to_dataset() for n, g in fit.items()},
            "posterior": change(fit["posterior"].to_dataset()),
        }

    assert about(bij.ij(changed({"first": [0], "second": [11]}), "mu", combine="sum"), "imputed")
    with pytest.raises(bij.InputError, match="imputed"):
        bij.ij(changed({"first": [0, 1], "second": [11]}), "mu", combine="sum")


@pytest.mark.parametrize(("values", "is_joint"), [(None, True), (50, True), (1, False)])
def test_a_joint_term_among_pointwise_ones_is_named(values, is_joint):
    log_lik = with_draws(y=(("row",), LOG_LIK), series=((), LOG_LIK.sum(axis=2)))
    data = None if values is None else xr.Dataset({"series": ("t", np.zeros(values))})
    result = bij.ij(tree(log_likelihood=log_lik, observed_data=data), combine="stack")
    assert bool(about(result, "joint density: series")) == is_joint


@pytest.mark.parametrize(("shape", "doubted"), [((120,), 1), ((5,), 1), ((13,), 0), ((N, 3), 0)])
def test_a_stored_log_lik_of_other_rows_than_the_data_is_doubted(shape, doubted):
    data = xr.Dataset({"y": (("a", "b")[: len(shape)], np.zeros(shape))})
    assert len(about(bij.ij(tree(observed_data=data)), "minibatch")) == doubted
