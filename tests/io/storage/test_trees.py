"""Labels that are stored apart from their group, or as the levels of an index, still pair."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from one_fit import (
    CHAINS,
    DRAWS,
    SITES,
    assert_answer,
    formula,
    likelihood,
    netcdf,
    posterior,
    tree,
)

import bayes_ij as bij

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")
PEOPLE = likelihood().person.values
SHUFFLED = pd.Series(SITES, PEOPLE).sample(frac=1, random_state=0)
BY_SITE = formula(cluster=SITES)


@pytest.fixture(params=["memory", "NetCDF", "Zarr"])
def stored(request, tmp_path):
    def store(groups):
        data = xr.DataTree.from_dict(groups)
        if request.param == "Zarr":
            data.to_zarr(tmp_path / "fit.zarr")
            return tmp_path / "fit.zarr"
        return netcdf(tmp_path / "fit.nc", data) if request.param == "NetCDF" else data

    return store


def bare(home=""):
    return {
        f"{home}/posterior": posterior(),
        f"{home}/log_likelihood": likelihood().drop_vars("person"),
    }


def labels():
    return xr.Dataset(coords={"person": PEOPLE, "site": ("person", SITES), "k": [0, 1]})


@pytest.mark.parametrize(("holder", "home"), [("/", ""), ("/", "/a/b"), ("/a", "/a/b")])
def test_coordinates_of_any_parent(holder, home, stored):
    fit = stored({holder: labels(), **bare(home)})
    assert_answer(fit, BY_SITE, cluster=SHUFFLED)
    assert_answer(fit, BY_SITE, cluster="site")


def test_one_of_several_fits_keeps_its_parents_labels(stored):
    fit = stored({"/": labels(), **bare("/a"), **bare("/b")})
    with pytest.raises(bij.InputError, match="several fits: /a, /b"):
        bij.ij(fit)
    if isinstance(fit, xr.DataTree) or fit.is_dir():
        one = fit["b"] if isinstance(fit, xr.DataTree) else fit / "b"
        assert_answer(one, BY_SITE, cluster=SHUFFLED)
        assert_answer(one, BY_SITE, cluster="site")


def test_a_root_with_the_draws_labels_is_not_the_posterior(stored):
    root = xr.Dataset(coords={"draw": np.arange(DRAWS)})
    with pytest.raises(bij.InputError, match="no posterior group"):
        bij.ij(stored({"/": root, "prior": posterior()}))


def test_a_group_in_its_own_order_takes_nothing_from_its_parent(tmp_path):
    path = netcdf(
        tmp_path / "fit.nc", xr.DataTree.from_dict({"/": labels(), "posterior": posterior()})
    )
    backwards = likelihood().isel(person=slice(None, None, -1))
    backwards.to_netcdf(path, "a", group="log_likelihood", engine="h5netcdf")
    assert_answer(path, BY_SITE, cluster=SHUFFLED)
    with pytest.raises(bij.InputError, match="no coordinate or data variable"):
        bij.ij(path, cluster="site")


def stacked(group, seed, how):
    order = np.random.default_rng(seed).permutation(CHAINS * DRAWS)
    flat = group.stack(sample=("chain", "draw")).isel(sample=order).reset_index("sample")
    if how == "gathered":
        # As cf_xarray.encode_multi_index_as_compress writes it.
        index = ("sample", order, {"compress": "chain draw"})
        own = {"chain": group.chain, "draw": group.draw, "sample": index}
        return flat.drop_vars(["chain", "draw"]).assign_coords(own)
    return flat.reset_coords(["chain", "draw"]) if how == "variables" else flat


@pytest.mark.parametrize("how", ["coordinates", "variables", "gathered"])
def test_saved_levels_of_stacked_draws(how, stored):
    groups = {
        "posterior": stacked(posterior(), 1, how),
        "log_likelihood": stacked(likelihood(), 2, how),
    }
    assert_answer(stored(groups))


def test_levels_of_stacked_draws_in_the_root(stored):
    flat = stacked(posterior(), 1, "coordinates")
    groups = {"/": flat.coords.to_dataset(), "posterior": flat.drop_vars(["chain", "draw"])}
    fit = stored(groups)
    assert_answer(fit, log_lik=likelihood().y)


def test_a_given_group_of_a_tree():
    assert_answer(tree()["posterior"], log_lik=tree()["log_likelihood"])


def cells(group):
    """`group` along an index of (site, seat), as the reset_index before saving leaves it."""
    seats = pd.Series(SITES).groupby(SITES).cumcount().to_numpy()
    return group.drop_vars("person").assign_coords(site=("person", SITES), seat=("person", seats))


@pytest.mark.parametrize("holder", ["/", "/log_likelihood"])
def test_saved_levels_of_the_observations(holder, stored):
    levels = cells(likelihood())
    groups = bare() | {holder: levels.coords.to_dataset() if holder == "/" else levels}
    index = pd.MultiIndex.from_arrays(
        [levels.site.values, levels.seat.values], names=["site", "seat"]
    )
    clusters = pd.Series(SITES, index).sample(frac=1, random_state=0)
    fit = stored(groups)
    for given in (clusters, clusters.swaplevel(), clusters.rename_axis([None, None])):
        assert_answer(fit, BY_SITE, cluster=given)


def test_saved_levels_pair_the_data_with_the_observations(stored):
    data = cells(xr.Dataset({"town": ("person", SITES)}, {"person": PEOPLE}))
    shuffled = data.isel(person=np.random.default_rng(0).permutation(len(SITES)))
    groups = {"posterior": posterior(), "log_likelihood": cells(likelihood())}
    assert_answer(stored(groups | {"constant_data": shuffled}), BY_SITE, cluster="town")
