"""Large fits: what is read, how often, and how much of it is held at once."""

import tracemalloc

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from one_fit import (
    BETA,
    LOG_LIK,
    MU,
    N,
    assert_answer,
    columns,
    likelihood,
    netcdf,
    posterior,
    tree,
    with_draws,
)

import bayes_ij as bij
from bayes_ij.io.log_lik import tiling
from bayes_ij.io.opening import open_fit
from bayes_ij.io.readers import netcdf as netcdf_reader
from bayes_ij.io.storage import disk
from bayes_ij.support.boxes import boxes_of_run, pieces, whole

shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4)


@given(shapes, st.data())
def test_boxes_cover_a_run_in_order(shape, data):
    positions = np.arange(np.prod(shape)).reshape(shape)
    start = data.draw(st.integers(0, positions.size - 1))
    stop = data.draw(st.integers(start + 1, positions.size))
    found = np.concatenate([positions[box].ravel() for box in boxes_of_run(start, stop, shape)])
    assert list(found) == list(range(start, stop))


@given(shapes, st.integers(1, 3), st.integers(1, 50))
def test_pieces_cover_a_box_once_and_split_no_chunk(shape, chunk, most):
    visits = np.zeros(shape)
    for piece in pieces(whole(shape), [chunk] * len(shape), most):
        visits[piece] += 1
        assert visits[piece].size <= max(most, chunk ** len(shape))
        assert all(side.start % chunk == 0 for side in piece)
    assert (visits == 1).all()


@pytest.fixture
def reads(monkeypatch):
    """The (dataset, box) of every read from a NetCDF file."""
    seen, read = [], netcdf_reader._read_box
    monkeypatch.setattr(
        netcdf_reader, "_read_box", lambda stamp, *args: seen.append(args) or read(stamp, *args)
    )
    return seen


def test_windows_follow_the_chunks(tmp_path, small_windows, reads):
    assert_answer(netcdf(tmp_path / "fit.nc", zlib=True, chunksizes=(1, 10, 4)))
    sides = [box[2] for name, box in reads if name == "/log_likelihood/y"]
    assert sides == [slice(0, 4), slice(4, 8), slice(8, 12)]


def test_variables_that_are_not_reported_are_not_read(tmp_path, reads):
    wide = np.random.default_rng(0).normal(size=(*MU.shape, 500))
    fit = tree(
        posterior=posterior().merge(with_draws(y_rep=(("person",), wide))),
        log_likelihood=with_draws(y=(("person",), wide * MU[..., None])),
        posterior_predictive=likelihood(),
    )
    bij.ij(netcdf(tmp_path / "fit.nc", fit))
    assert not any("predictive" in name for name, _ in reads)
    assert all(box[2].stop < 100 for name, box in reads if name == "/posterior/y_rep")


def peak_while_summing(data, **options):
    tracemalloc.start()
    try:
        with open_fit(data, **options) as fit:
            total = sum(fit.log_lik.map([(tile, np.sum) for tile in fit.log_lik.tiles()]))
        return total, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def large(monkeypatch):
    """A log-likelihood of 19 MB, and buffers that are small beside it."""
    monkeypatch.setenv("BAYES_IJ_THREADS", "2")
    monkeypatch.setattr(tiling, "WINDOW_BYTES", 1 << 20)
    monkeypatch.setattr(tiling, "TILE_BYTES", 1 << 19)
    monkeypatch.setattr(disk, "_COPIED_VALUES", 1 << 16)
    monkeypatch.setattr(tiling, "_SUMMED_VALUES", 1 << 16)
    values = np.random.default_rng(0).integers(0, 4, (*MU.shape, 20_000)).astype(float)
    return with_draws(y=(("person",), values))


@pytest.mark.parametrize("chunks", [None, (1, 20, 500), (1, 1, 20_000)])
def test_a_file_is_read_once_and_in_bounded_memory(chunks, large, tmp_path, reads):
    encoding = {"zlib": True, "complevel": 1, "chunksizes": chunks} if chunks else {}
    path = netcdf(tmp_path / "fit.nc", tree(log_likelihood=large), **encoding)
    total, peak = peak_while_summing(path)
    assert total == large.y.sum() and peak < large.y.nbytes / 4
    boxes = [box for name, box in reads if name == "/log_likelihood/y"]
    assert sum(large.y.values[box].size for box in boxes) == large.y.size


def test_a_long_summed_dimension_is_read_in_pieces(large, tmp_path):
    cells = with_draws(y=(("firm", "day"), large.y.values.reshape(*MU.shape, 2, -1)))
    path = netcdf(tmp_path / "fit.nc", tree(log_likelihood=cells))
    total, peak = peak_while_summing(path, unit_dim="firm")
    assert total == large.y.sum() and peak < large.y.nbytes / 4


def test_an_array_in_memory_is_never_copied_whole(large):
    awkward = large.transpose("draw", "person", "chain").isel(draw=slice(None, None, -1))
    total, peak = peak_while_summing(tree(log_likelihood=awkward))
    assert total == large.y.sum() and peak < large.y.nbytes / 4
    with open_fit(MU, log_lik=large.y.values) as fit:
        assert np.shares_memory(fit.log_lik.read(fit.log_lik.tiles()[1]), large.y.values)


def test_a_fit_that_xarray_opened_lazily_is_streamed(large, tmp_path):
    with xr.open_datatree(netcdf(tmp_path / "fit.nc", tree(log_likelihood=large))) as fit:
        total, peak = peak_while_summing(fit)
    assert total == large.y.sum() and peak < large.y.nbytes / 4


def test_chunks_that_were_never_written_hold_the_fill_value(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf_reader, "SMALL_BOX_BYTES", 0)
    path = netcdf(tmp_path / "fit.nc", zlib=True, chunksizes=(3, 40, 6))
    with h5py.File(path, "r+") as file:
        group = file["log_likelihood"]
        half = group.create_dataset("z", LOG_LIK.shape, float, chunks=(3, 40, 6), fillvalue=np.nan)
        half.attrs["_FillValue"] = np.nan
        half[..., :6] = LOG_LIK[..., :6]
        for axis, dim in enumerate(("chain", "draw", "person")):
            half.dims[axis].attach_scale(group[dim])
    expected = np.where(np.arange(N) < 6, LOG_LIK, np.nan).reshape(-1, N)
    np.testing.assert_array_equal(columns(path, log_lik="z"), expected)


def test_the_file_is_free_after_the_block_and_a_change_is_noticed(tmp_path):
    path = netcdf(tmp_path / "fit.nc")
    with open_fit(path) as fit:
        pass
    np.testing.assert_array_equal(fit.log_lik.read(slice(0, N)), LOG_LIK.reshape(-1, N))
    netcdf(path, tree(posterior=with_draws(mu=((), BETA[..., 0]))))
    with pytest.raises(bij.InputError, match="has changed"):
        fit.log_lik.read(slice(0, N))
