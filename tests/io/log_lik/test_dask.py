import json
import os
import socket

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from one_fit import (
    CHAINS,
    DRAWS,
    LOG_LIK,
    NAMES,
    SITES,
    assert_answer,
    formula,
    likelihood,
    netcdf,
    posterior,
    stan_files,
    tree,
    with_draws,
)

from bayes_ij.io.log_lik import tiling
from bayes_ij.io.opening import open_fit
from bayes_ij.support import extras


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


@pytest.mark.parametrize("chunks", [{"person": 5}, {"draw": 7}, {"chain": 1, "person": (1, 11)}])
def test_dask_arrays_without_a_cluster(chunks, small_windows):
    lazy = likelihood().isel(draw=slice(None, None, -1)).chunk(chunks)
    assert_answer(tree(log_likelihood=lazy, posterior=posterior().chunk()))


def test_a_bare_dask_array_and_summed_dimensions(small_windows):
    assert_answer(posterior(), log_lik=da.from_array(LOG_LIK, (1, 40, 5)))
    cells = LOG_LIK.reshape(CHAINS, DRAWS, 4, 3)
    fit = tree(log_likelihood=with_draws(y=(("firm", "year"), cells)).chunk(firm=3, year=2))
    assert_answer(fit)
    assert_answer(fit, formula(log_lik=cells.sum(2)), unit_dim="year")


def test_fewer_windows_go_at_once_where_their_clusters_stay_open(small_windows, monkeypatch):
    fit, counts, compute = tree(log_likelihood=likelihood().chunk(person=2)), [], dask.compute
    monkeypatch.setenv("BAYES_IJ_THREADS", "8")
    monkeypatch.setattr(tiling, "_RESULT_BYTES", 3 * 8 * CHAINS * DRAWS)
    monkeypatch.setattr(dask, "compute", lambda *jobs: counts.append(len(jobs)) or compute(*jobs))
    assert_answer(fit)
    assert max(counts) == 6
    counts.clear()
    scattered = np.arange(12) % 4
    assert_answer(fit, formula(cluster=scattered), cluster=scattered)
    assert max(counts) == 2


def test_tiles_are_reduced_on_the_workers(cluster, tmp_path, small_windows):
    with Client(cluster) as client:
        workers = set(client.run(os.getpid).values())
        lazy = tree(log_likelihood=likelihood().chunk(person=3).persist())
        for data, options in [(lazy, {}), (netcdf(tmp_path / "fit.nc"), {"on_dask": True})]:
            with open_fit(data, **options) as fit:
                tasks = [(tile, lambda _: os.getpid()) for tile in fit.log_lik.tiles()]
                assert set(fit.log_lik.map(tasks)) <= workers - {os.getpid()}
        assert_answer(lazy, formula(cluster=SITES), cluster=SITES, jackknife=True)


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_the_command_uses_the_named_cluster(cluster, tmp_path, cli):
    tree().to_zarr(tmp_path / "fit.zarr")
    for paths in [[netcdf(tmp_path / "fit.nc")], [tmp_path / "fit.zarr"], stan_files(tmp_path)]:
        before = cluster.scheduler.n_tasks
        run = cli("summarize", *paths, "--scheduler", cluster.scheduler_address, "--format", "json")
        se = {row["name"]: row["ij_se"] for row in json.loads(run.out)["quantities"]}
        np.testing.assert_allclose([se[name] for name in NAMES], formula(), rtol=1e-10)
        assert (cluster.scheduler.n_tasks > before) != ("is read here" in run.err)


def test_a_scheduler_that_does_not_answer(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(extras, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        run = cli("summarize", netcdf(tmp_path / "fit.nc"), "--scheduler", address)
    assert run.code == 2 and "Cannot reach a Dask scheduler" in run.err
