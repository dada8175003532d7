"""What a file declares and nobody wrote is refused by that name, wherever it ends up."""

import dask.array as da
import h5netcdf
import numpy as np
import pytest
import xarray as xr
from one_fit import (
    BETA,
    LOG_LIK,
    MU,
    SITES,
    N,
    assert_answer,
    draws_frame,
    formula,
    likelihood,
    netcdf,
    posterior,
    tree,
)

import bayes_ij as bij
from bayes_ij.io.readers import netcdf as netcdf_reader
from bayes_ij.io.storage import lazy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")
FILL = 9.969209968386869e36
CUT = np.where(np.arange(N) < 9, LOG_LIK, FILL)
CODES = np.unique(SITES, return_inverse=True)[1]


def refused(name, *arguments, **options):
    with pytest.raises(bij.InputError, match=f"{name}.* never written"):
        bij.ij(*arguments, **options)


def cut_tree(dtype=float):
    return tree(log_likelihood=likelihood(CUT.astype(dtype)))


def saved(path, write):
    write(path)
    return path


SOURCES = {
    "NetCDF": lambda d: netcdf(d / "f.nc", cut_tree(), _FillValue=None),
    "single precision": lambda d: netcdf(d / "f.nc", cut_tree("f4"), _FillValue=None),
    "saved again": lambda d: netcdf(d / "f.nc", cut_tree(), zlib=True, chunksizes=(3, 40, 3)),
    "opened lazily": lambda d: xr.open_datatree(netcdf(d / "f.nc", cut_tree())),
    "memory": lambda d: cut_tree(),
    "Dask": lambda d: cut_tree().chunk(person=5),
    "Zarr": lambda d: saved(d / "f.zarr", cut_tree().to_zarr),
    "npz": lambda d: saved(d / "f.npz", lambda path: np.savez(path, mu=MU, log_lik=CUT)),
    "table": lambda d: draws_frame().assign(**{"log_lik[3]": 9.96921e36}),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("large", [False, True])
def test_the_fill_value_in_a_log_likelihood(source, large, tmp_path, monkeypatch, small_windows):
    if large:
        monkeypatch.setattr(netcdf_reader, "SMALL_BOX_BYTES", 0)
        monkeypatch.setattr(lazy, "_SEARCHED_WHOLE", 0)
    refused("log_lik", SOURCES[source](tmp_path))


def test_the_fill_value_in_plain_arrays():
    refused("log_lik", MU, log_lik=CUT)
    refused("log_lik", MU, log_lik=da.from_array(CUT, 5))
    refused("log_lik", posterior(), log_lik=likelihood(CUT).y)
    refused("log_lik", posterior(), log_lik=likelihood(CUT))
    refused("x", np.where(MU > 2, FILL, MU), log_lik=LOG_LIK)


def test_an_unwritten_variable_matters_only_if_it_is_used(tmp_path):
    fit = tree(posterior=posterior().assign(later=lambda p: p.mu * 0 + FILL))
    for source in (fit, netcdf(tmp_path / "fit.nc", fit)):
        refused("posterior/later", source)
        assert_answer(source, var_names="~later")


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [("f4", FILL), ("f8", FILL)]
    + [(f"i{size}", 1 - 2 ** (8 * size - 1) + (size == 8)) for size in (1, 2, 4, 8)]
    + [(f"u{size}", 2 ** (8 * size) - 1 - (size == 8)) for size in (1, 2, 4, 8)],
)
def test_the_fill_value_of_each_type_is_no_cluster(dtype, fill, tmp_path):
    codes = CODES.astype(dtype)
    codes[-4:] = fill
    path = netcdf(tmp_path / "fit.nc", tree(constant_data=xr.Dataset({"site": ("person", codes)})))
    refused("constant_data/site", path, cluster="site")
    assert_answer(path)


def test_bytes_may_honestly_reach_the_fill_value():
    data = xr.Dataset({"site": ("person", (CODES + 252).astype("u1"))})
    assert_answer(tree(constant_data=data), formula(cluster=SITES), cluster="site")


def written(path, fill_in, dtype=float, **storage):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"chain": 3, "draw": 40, "k": 2, "person": N}
        draws = file.create_group("posterior")
        draws.create_variable("mu", ("chain", "draw"), data=MU)
        draws.create_variable("beta", ("chain", "draw", "k"), data=BETA)
        group = file.create_group("log_likelihood")
        fill_in(group.create_variable("y", ("chain", "draw", "person"), dtype, **storage))
    return path


@pytest.mark.parametrize("storage", [{}, {"chunks": (3, 40, 3), "compression": "gzip"}])
@pytest.mark.parametrize("fill", [None, np.nan])
def test_a_variable_with_no_data_at_all(storage, fill, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf_reader, "SMALL_BOX_BYTES", 0)
    refused("y", written(tmp_path / "fit.nc", lambda y: None, fillvalue=fill, **storage))


def test_absent_chunks_are_not_zeros(tmp_path):
    def most(y):
        y[..., :9] = LOG_LIK[..., :9]

    refused("y", written(tmp_path / "fit.nc", most, chunks=(3, 40, 3)))
    encoding = {
        "/log_likelihood": {"y": {"chunks": (3, 40, 3), "_FillValue": None, "fill_value": 0.0}}
    }
    tree().to_zarr(tmp_path / "fit.zarr", zarr_format=3, encoding=encoding)
    assert not any("absent" in text for text in assert_answer(tmp_path / "fit.zarr").warnings)
    (tmp_path / "fit.zarr/log_likelihood/y/c/0/0/3").unlink()
    assert "never written" in bij.ij(tmp_path / "fit.zarr").warnings[0]


def test_the_fill_value_under_a_scale_factor(tmp_path):
    def packed(y):
        y.attrs["scale_factor"] = 0.001
        y[...] = np.where(CUT == FILL, -2147483647, 1000 * LOG_LIK).astype("i4")

    refused("y", written(tmp_path / "fit.nc", packed, "i4"))
