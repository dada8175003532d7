"""Where the log-likelihood is, how it is laid out, and how its draws are paired."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from one_fit import (
    BETA,
    CHAINS,
    DRAWS,
    LOG_LIK,
    MU,
    G,
    N,
    assert_answer,
    columns,
    formula,
    likelihood,
    netcdf,
    posterior,
    tree,
    with_draws,
)

import bayes_ij as bij
from bayes_ij.io.opening import open_fit

OTHER = np.random.default_rng(2).normal(size=LOG_LIK.shape) * MU[..., None]
GRID = LOG_LIK.reshape(CHAINS, DRAWS, 4, 3)


@pytest.fixture(params=["memory", "file"])
def stored(request, tmp_path):
    """stored(**groups) is a fit in memory, or in a file that is read in several windows."""

    def store(**groups):
        if request.param == "memory":
            return tree(**groups)
        request.getfixturevalue("small_windows")
        flat = {
            name: data.reset_index([d for d in data.dims if data.get_index(d).nlevels > 1])
            for name, data in groups.items()
            if data is not None
        }
        return netcdf(tmp_path / f"{len(list(tmp_path.iterdir()))}.nc", tree(**groups | flat))

    return store


def test_the_log_lik_in_sample_stats(stored):
    stats = likelihood().rename(y="log_likelihood").assign(lp=(("chain", "draw"), MU))
    assert_answer(stored(log_likelihood=None, sample_stats=stats))


@pytest.mark.parametrize("name", ["pointwise", "posterior/pointwise", ["pointwise"]])
def test_the_log_lik_in_the_posterior_is_not_a_quantity(name, stored):
    fit = stored(posterior=posterior().assign(pointwise=likelihood().y), log_likelihood=None)
    assert_answer(fit, log_lik=name)
    with pytest.raises(bij.InputError, match="no posterior variable named 'pointwise'"):
        bij.ij(fit, log_lik=name, var_names="pointwise")


def test_a_missing_log_lik_names_the_fix_for_each_tool(stored):
    fit = stored(posterior=posterior().assign(ll_obs=likelihood().y), log_likelihood=None)
    with pytest.raises(bij.InputError, match=r"(?s)ll_obs.*PyMC.*Bambi.*nutpie.*NumPyro.*Stan"):
        bij.ij(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_lik": "yy"}, "Did you mean 'y'"),
        ({"log_lik": "log_likelihood/yy"}, "Did you mean 'y'"),
        ({"log_lik": ["y", "log_likelihood/y"], "combine": "stack"}, "more than once"),
        ({"combine": "add"}, "must be"),
        ({"unit_dim": "persons"}, "Did you mean 'person'"),
        ({"unit_dim": "draw"}, "no observation dimension"),
        ({"unit_dim": "site"}, "--cluster"),
    ],
)
def test_wrong_names_are_refused(options, message):
    fit = tree(log_likelihood=likelihood().assign_coords(site=("person", np.arange(N) // 3)))
    with pytest.raises(bij.InputError, match=message):
        bij.ij(fit, **options)


def test_several_likelihoods_need_combine(stored):
    fit = stored(log_likelihood=likelihood().assign(z=likelihood(OTHER).y))
    with pytest.raises(bij.InputError, match=r"--combine sum.*--combine stack"):
        bij.ij(fit)
    assert_answer(fit, log_lik="y")
    assert_answer(fit, formula(log_lik=LOG_LIK + OTHER), combine="sum")
    result = assert_answer(fit, formula(log_lik=np.dstack([LOG_LIK, OTHER])), combine="stack")
    assert list(result.influence["unit"].values[[0, N]]) == ["y[p0]", "z[p0]"]


def test_summed_likelihoods_are_matched_by_label(stored):
    order = np.random.default_rng(0).permutation(N)
    other = likelihood(OTHER).isel(person=order).rename(person="subject", y="z")
    options = {"log_lik": ["y", "other/z"], "combine": "sum"}
    assert_answer(stored(other=other), formula(log_lik=LOG_LIK + OTHER), **options)
    with pytest.raises(bij.InputError, match="different labels"):
        bij.ij(stored(other=other.assign_coords(subject=list("abcdefghijkl"))), **options)
    with pytest.raises(bij.InputError, match="shapes"):
        bij.ij(stored(other=other.isel(subject=slice(5))), **options)


def test_each_cell_is_a_unit_unless_unit_dim_is_given(stored):
    cells = with_draws(y=(("firm", "year"), GRID)).assign_coords(firm=list("abcd"))
    fit = stored(log_likelihood=cells)
    result = assert_answer(fit)
    assert "12 cells" in result.notes[0] and result.influence["unit"].values[4] == "b, 1"
    for unit_dim, expected in [("firm", GRID.sum(3)), ("year", GRID.sum(2))]:
        result = assert_answer(fit, formula(log_lik=expected), unit_dim=unit_dim)
        assert not any("cells" in note for note in result.notes)
    assert_answer(fit, unit_dim=["year", "firm"])


def test_unit_dim_lets_variables_of_different_shapes_be_summed(stored):
    both = with_draws(y=(("firm", "year"), GRID), z=(("firm",), OTHER[..., :4]))
    expected = formula(log_lik=GRID.sum(3) + OTHER[..., :4])
    assert_answer(stored(log_likelihood=both), expected, combine="sum", unit_dim="firm")


def test_dimensions_in_any_order(stored):
    assert_answer(
        stored(
            posterior=posterior().transpose("k", "draw", "chain"),
            log_likelihood=likelihood().transpose("draw", "person", "chain"),
        )
    )


@pytest.mark.parametrize("which", ["posterior", "log_likelihood", "both"])
def test_stacked_and_shuffled_samples(which, stored):
    groups = {"posterior": posterior(), "log_likelihood": likelihood()}
    for seed, name in enumerate(groups):
        if which in (name, "both"):
            order = np.random.default_rng(seed).permutation(CHAINS * DRAWS)
            groups[name] = groups[name].stack(sample=("chain", "draw")).isel(sample=order)
    with open_fit(stored(**groups)) as fit:
        np.testing.assert_array_equal(fit.posterior["beta"], BETA)
    assert_answer(stored(**groups))


def test_one_selected_chain(stored):
    fit = stored(posterior=posterior().sel(chain=1))
    assert_answer(fit, formula(G[1], LOG_LIK[1]))


def test_multi_index_labels_are_readable_and_name_clusters(stored):
    cells = with_draws(y=(("firm", "year"), GRID)).assign_coords(firm=list("abcd"))
    stacked = cells.stack(cell=("firm", "year"))
    assert bij.ij(tree(log_likelihood=stacked)).influence["unit"].values[4] == "b, 1"
    assert_answer(stored(log_likelihood=stacked), formula(log_lik=GRID.sum(3)), cluster="firm")


def test_float32_is_summed_in_float64(stored):
    single = (GRID + 1000).astype(np.float32)
    exact = single.astype(np.float64)
    fit = stored(
        log_likelihood=with_draws(y=(("firm", "year"), single), z=(("firm", "year"), single * 3))
    )
    np.testing.assert_array_equal(
        columns(fit, log_lik="y", unit_dim="firm"), exact.sum(3).reshape(-1, 4)
    )
    np.testing.assert_array_equal(columns(fit, combine="sum"), (exact + single * 3).reshape(-1, N))
    assert_answer(fit, formula(log_lik=exact.reshape(LOG_LIK.shape)), log_lik="y")


def test_chains_of_unequal_length(stored):
    kept = np.arange(DRAWS) < np.array([[DRAWS], [25], [31]])
    mask = xr.DataArray(kept, dims=("chain", "draw"))
    fit = stored(posterior=posterior().where(mask), log_likelihood=likelihood().where(mask))
    assert "40, 25, 31" in assert_answer(fit, formula(G[kept], LOG_LIK[kept])).notes[0]


@pytest.mark.parametrize("group", ["posterior", "log_likelihood"])
def test_nan_on_one_side_is_not_padding(group, stored):
    mask = xr.DataArray(np.arange(DRAWS) < np.array([[DRAWS], [25], [31]]), dims=("chain", "draw"))
    with pytest.raises(bij.InputError, match="finite"):
        bij.ij(stored(**{group: tree()[group].to_dataset().where(mask)}))


def test_draws_are_paired_by_label_not_position(stored):
    reordered = likelihood().isel(chain=[2, 0, 1], draw=slice(None, None, -1))
    assert_answer(stored(log_likelihood=reordered))
    assert_answer(posterior(), log_lik=reordered.y)
    assert_answer({"mu": MU, "beta": BETA}, log_lik=likelihood().y.transpose())
    with pytest.raises(bij.InputError, match="out of order"):
        bij.ij({"mu": MU, "beta": BETA}, log_lik=reordered.y)


def test_a_thinned_posterior_finds_its_own_rows(stored):
    fit = stored(posterior=posterior().isel(chain=[0, 2], draw=slice(10, None, 2)))
    result = assert_answer(fit, formula(G[::2, 10::2], LOG_LIK[::2, 10::2]))
    assert not any("paired by label" in warning for warning in result.warnings)


def test_a_posterior_that_may_have_been_renumbered_is_doubted(stored):
    result = bij.ij(stored(posterior=posterior().isel(draw=slice(30))))
    assert "numbered again" in result.warnings[0]


@pytest.mark.parametrize(
    ("log_lik", "message"),
    [
        (likelihood().isel(draw=slice(30)), "no values for 30 of"),
        (likelihood().assign_coords(draw=np.arange(DRAWS) + 1), r"no values .* \(0, 0\)"),
        (likelihood().assign_coords(chain=[1, 2, 3]), "no values for 40 of"),
        (likelihood().assign_coords(chain=[0, 0, 1]), "more than once"),
        (likelihood().isel(draw=slice(30)).drop_vars("draw"), "no draw labels"),
        (likelihood().rename(draw="step", chain="walker"), "has no draws"),
    ],
)
def test_draws_that_cannot_be_paired_are_refused(log_lik, message, stored):
    with pytest.raises(bij.InputError, match=message):
        bij.ij(stored(log_likelihood=log_lik))


def test_a_data_frame_log_lik_labels_its_observations():
    log_lik = pd.DataFrame(LOG_LIK.reshape(-1, N), columns=list("abcdefghijkl"))
    assert assert_answer(posterior(), log_lik=log_lik).influence["unit"].values[1] == "b"
