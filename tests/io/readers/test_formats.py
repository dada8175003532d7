"""One fit gives one answer, whatever it is stored in."""

import json
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import one_fit
import pandas as pd
import pytest
import xarray as xr
from one_fit import (
    BETA,
    LOG_LIK,
    MU,
    SITES,
    G,
    N,
    assert_answer,
    draws_frame,
    formula,
    likelihood,
    netcdf,
    posterior,
    stan_files,
    tree,
)

import bayes_ij as bij
from bayes_ij.io.readers import draws_table, npz, wide_text
from bayes_ij.io.readers import netcdf as netcdf_reader
from bayes_ij.io.storage import disk


def saved(path, write):
    write(path)
    return path


def zarr_store(folder, version):
    return saved(folder / "fit.zarr", lambda p: tree().to_zarr(p, zarr_format=version))


def zipped_zarr(folder, nested):
    store = zarr_store(folder, 2 if nested else 3)
    root = (folder, store.name) if nested else (store,)
    return shutil.make_archive(str(folder / "fit"), "zip", *root)


def archive(folder, save, order=np.asarray, flat=False):
    arrays = {"mu": MU, "beta": BETA, "log_lik": LOG_LIK}
    arrays = {k: order(v.reshape(-1, *v.shape[2:]) if flat else v) for k, v in arrays.items()}
    return saved(folder / "fit.npz", lambda path: save(path, site=SITES, seed=3, **arrays))


def big_endian(values):
    return values.astype(">f8")


def table(path, **options):
    return saved(path, lambda path: draws_frame().to_csv(path, **options))


SOURCES = {
    "DataTree": lambda d: tree(),
    "mapping of Datasets": lambda d: {"posterior": posterior(), "log_likelihood": likelihood()},
    "Dataset": lambda d: posterior().assign(log_lik=likelihood().y),
    "dict of DataArrays": lambda d: {**posterior().data_vars, "log_lik": likelihood().y},
    "dict of arrays": lambda d: {"mu": MU, "beta": BETA, "log_lik": LOG_LIK},
    "DataFrame": lambda d: draws_frame(),
    "shuffled DataFrame": lambda d: draws_frame().sample(frac=1, random_state=0),
    "capital labels": lambda d: draws_frame().rename(columns={".chain": "Chain"}),
    "indexed DataFrame": lambda d: draws_frame().set_index([".chain", ".draw"]),
    "NetCDF": lambda d: netcdf(d / "fit.nc"),
    "NetCDF, any name": lambda d: str(netcdf(d / "fit[1].csv")),
    "gzip NetCDF": lambda d: netcdf(d / "fit.nc", zlib=True, chunksizes=(2, 7, 5)),
    "shuffled gzip": lambda d: netcdf(d / "f.nc", zlib=True, shuffle=True, chunksizes=(2, 7, 3)),
    "checksummed": lambda d: netcdf(d / "f.nc", zlib=True, fletcher32=True, chunksizes=(2, 7, 3)),
    "chunks, no filter": lambda d: netcdf(d / "fit.nc", chunksizes=(1, 9, 5)),
    "lzf": lambda d: netcdf(d / "fit.nc", compression="lzf", chunksizes=(1, 9, 5)),
    "NetCDF without groups": lambda d: netcdf(
        d / "f.nc", posterior().assign(log_lik=likelihood().y)
    ),
    "NetCDF 3": lambda d: saved(
        d / "f.nc",
        lambda p: posterior().assign(log_lik=likelihood().y).to_netcdf(p, engine="scipy"),
    ),
    "Zarr 2": lambda d: zarr_store(d, 2),
    "Zarr 3": lambda d: zarr_store(d, 3),
    "zipped Zarr": lambda d: zipped_zarr(d, nested=False),
    "zipped Zarr folder": lambda d: zipped_zarr(d, nested=True),
    "npz": lambda d: archive(d, np.savez),
    "npz, one chain": lambda d: archive(d, np.savez, flat=True),
    "npz, Fortran order": lambda d: archive(d, np.savez, np.asfortranarray),
    "npz, big-endian": lambda d: archive(d, np.savez, big_endian),
    "compressed npz": lambda d: archive(d, np.savez_compressed),
    "CSV": lambda d: table(d / "draws.csv", index=False),
    "CSV with row names": lambda d: table(d / "draws.csv"),
    "gzipped CSV": lambda d: table(d / "draws.csv.gz", index=False),
    "CSV from write.csv2": lambda d: table(d / "draws.csv", sep=";", decimal=",", quoting=2),
    "UTF-16 TSV": lambda d: table(d / "draws.txt", sep="\t", encoding="utf-16", index=False),
    "xlsx": lambda d: saved(d / "draws.xlsx", draws_frame().to_excel),
    "Parquet": lambda d: saved(d / "draws.parquet", draws_frame()[::-1].to_parquet),
    "Stan CSV": stan_files,
}


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """ "large" takes the ways that large files take."""
    if request.param == "large":
        request.getfixturevalue("small_windows")
        for module, name, value in [
            (netcdf_reader, "SMALL_BOX_BYTES", 0),
            (netcdf_reader, "SMALL_CHUNK_BYTES", 0),
            (disk, "_BYTES_PER_TASK", 1),
            (npz, "_BLOCK_BYTES", 1000),
            (draws_table, "STREAMED_BYTES", 0),
            (wide_text, "BLOCK_BYTES", 2000),
            (wide_text, "WIDE", 2),
            (wide_text, "HELD_BYTES", 2000),
        ]:
            monkeypatch.setattr(module, name, value)


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_formula(source, size, tmp_path):
    assert_answer(SOURCES[source](tmp_path))


def test_zstd_and_blosc_in_a_process_that_has_not_loaded_them(tmp_path):
    import h5netcdf
    import hdf5plugin

    path = netcdf(tmp_path / "fit.nc", tree(log_likelihood=likelihood().drop_vars("y")))
    with h5netcdf.File(path, "a") as file:
        for name, codec in (("y", hdf5plugin.Zstd()), ("z", hdf5plugin.Blosc())):
            dims = ("chain", "draw", "person")
            file["log_likelihood"].create_variable(name, dims, data=LOG_LIK / 2, **codec)
    code = """if True:
        import sys, bayes_ij as bij
        sys.modules["hdf5plugin"] = None
        try:
            bij.ij(sys.argv[1], combine="sum")
        except bij.InputError as error:
            print(error)
        del sys.modules["hdf5plugin"]
        print(bij.ij(sys.argv[1], combine="sum").se["mu"])"""
    run = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    refusal, se = run.stdout.splitlines()
    assert "bayes-ij[codecs]" in refusal and float(se) == pytest.approx(formula()[0])


def test_arviz_own_object_and_file(tmp_path):
    import arviz as az

    groups = {"posterior": {"mu": MU, "beta": BETA}, "log_likelihood": {"y": LOG_LIK}}
    fit = az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    assert_answer(fit)
    assert_answer(tmp_path / "fit.nc")
    assert_answer(az.from_netcdf(tmp_path / "fit.nc"))


@pytest.mark.parametrize(
    "pattern",
    ["es_2018.nc", "es_pymc38.nc", "es_pymc5.nc", "periwinkles_bambi.nc"]
    + [f"stan{version}_*.csv" for version in ("218", "220_warm", "237_warm")],
)
def test_real_fits_agree_with_the_authors_r_function(pattern, shared, cli):
    expected = pd.read_csv(shared("fits/expected.csv")).query("files == @pattern")
    run = cli("summarize", shared("fits") / pattern, "--format", "json")
    output = json.loads(run.out)
    rows = {row["name"]: row for row in output["quantities"]}
    assert len(expected) >= 2
    for row in expected.itertuples():
        assert (output["n_draws"], output["n_units"]) == (row.n_draws, row.n_units)
        for column in ("mean", "sd", "ij_se"):
            assert rows[row.quantity][column] == pytest.approx(getattr(row, column), rel=1e-9)
    assert "digit" not in run.err and "cut short" not in run.err


def test_a_real_fit_of_one_unit_is_refused(shared, cli):
    run = cli("summarize", shared("fits/n1_pymc3.nc"))
    assert run.code == 2 and "one unit" in run.err


def test_plain_arrays_take_their_names():
    flat = LOG_LIK.reshape(-1, N)
    frame = pd.DataFrame(G.reshape(-1, 3), columns=["a", "b", "c"])
    for data, log_lik, names in [
        (G, LOG_LIK, ["x[0]", "x[1]", "x[2]"]),
        (G.tolist(), LOG_LIK.tolist(), ["x[0]", "x[1]", "x[2]"]),
        (MU.ravel(), flat, ["x"]),
        (frame, flat, ["a", "b", "c"]),
        (frame["a"], pd.DataFrame(flat), ["a"]),
    ]:
        se = bij.ij(data, log_lik=log_lik).se
        assert list(se.index) == names
        np.testing.assert_allclose(se, formula()[: len(names)], rtol=1e-10)


@pytest.mark.parametrize(
    ("data", "log_lik", "message"),
    [
        (G, None, "no pointwise log-likelihood"),
        (G, LOG_LIK[:, :-1], "cannot be paired"),
        (G.reshape(-1, 3), LOG_LIK.reshape(-1, N).T, "cannot be paired"),
        (MU.ravel(), LOG_LIK.sum(axis=2).ravel(), "not their sum"),
        (G, LOG_LIK.astype(complex), "real numbers"),
        ([[1.0, 2.0], [1.0]], LOG_LIK, "rectangular"),
        (pd.Series(MU[0])[::-1], pd.DataFrame(LOG_LIK[0]), "different orders"),
        (object(), LOG_LIK, "cannot be read as a fit"),
        (G, np.ma.masked_less(LOG_LIK, -3), "not finite"),
        (G[:, :0], LOG_LIK[:, :0], "no draws"),
        (G, LOG_LIK[..., :0], "empty"),
    ],
)
def test_plain_arrays_that_do_not_fit_are_refused(data, log_lik, message):
    with pytest.raises(bij.InputError, match=message):
        bij.ij(data, log_lik=log_lik)


def test_an_archive_holds_its_own_cluster_labels(tmp_path):
    assert_answer(archive(tmp_path, np.savez), formula(cluster=SITES), cluster="site")


def test_an_archive_of_draws_takes_an_outside_log_lik(tmp_path):
    np.savez(tmp_path / "draws.npz", mu=MU, beta=BETA)
    assert_answer(tmp_path / "draws.npz", log_lik=LOG_LIK)


def test_an_array_follows_the_rows_of_its_table():
    order = np.random.default_rng(0).permutation(MU.size)
    frame = draws_frame().filter(regex="^(?!log_lik)").iloc[order]
    assert_answer(frame, log_lik=LOG_LIK.reshape(-1, N)[order])
    assert_answer(frame, log_lik=LOG_LIK)
    assert_answer(frame, log_lik=draws_frame().filter(regex=r"^(log_lik|\.)"))


def test_names_from_brms_and_rstanarm_keep_their_labels():
    frame = draws_frame().drop(columns=["beta[1]", "beta[2]"])
    names = ["r_g[308,Intercept]", "r_g[309,Intercept]", "b[(Intercept) g:1]", "(Intercept)"]
    names += ["b_x0.5", "Sepal.Length", "S[a,a]", "S[b,a]", "S[b,b]"]
    for position, name in enumerate(names):
        frame[name] = MU.ravel() + position + 1
    frame["model"] = "first"
    result = bij.ij(frame)
    assert [name.replace(", ", ",") for name in result.se.index] == ["mu", *names]
    np.testing.assert_allclose(result.summary()["mean"], MU.mean() + np.arange(10))
    assert any("hold text" in note for note in result.notes)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([draws_frame()] * 2), "several rows"),
        (draws_frame().assign(**{".log_weight": 0.0}), "weighted draws"),
        (draws_frame().assign(mu=["?"] + ["1.5"] * (MU.size - 1)), r"'\?' in row 2"),
        (draws_frame().assign(**{".chain": np.nan}), "missing chain"),
        (draws_frame().assign(draw=MU.ravel()), "holds fractions"),
    ],
)
def test_tables_that_are_not_one_row_for_each_draw_are_refused(frame, message, size, tmp_path):
    frame.to_csv(tmp_path / "draws.csv", index=False)
    with pytest.raises(bij.InputError, match=message):
        bij.ij(tmp_path / "draws.csv")


def test_units_that_look_like_a_date_do_no_harm(tmp_path):
    days = posterior().assign_coords(k=("k", [0, 1], {"units": "days since treatment"}))
    assert_answer(netcdf(tmp_path / "fit.nc", tree(posterior=days)))


def test_packed_values_and_fill_values_are_decoded(tmp_path, size):
    rounded = np.round(LOG_LIK, 2)
    data = tree(log_likelihood=likelihood(rounded))
    path = netcdf(tmp_path / "a.nc", data, dtype="int32", scale_factor=0.01, _FillValue=-99999)
    assert_answer(path, formula(log_lik=rounded))
    rounded[0, 0, 4] = np.nan
    with pytest.raises(bij.InputError, match="p4"):
        bij.ij(netcdf(tmp_path / "b.nc", tree(log_likelihood=likelihood(rounded)), _FillValue=-9.0))


@pytest.mark.filterwarnings("ignore")
def test_zarr_written_straight_into_an_archive(tmp_path):
    import zarr

    with zarr.storage.ZipStore(tmp_path / "fit.zip", mode="w") as store:
        tree(constant_data=xr.Dataset({"site": ("person", SITES)})).to_zarr(store)
    assert zipfile.is_zipfile(tmp_path / "fit.zip")
    assert_answer(tmp_path / "fit.zip", formula(cluster=SITES), cluster="site")


def test_an_archive_of_any_name_takes_an_array_as_its_log_likelihood(tmp_path):
    with (tmp_path / "draws.bin").open("wb") as file:
        np.savez(file, mu=one_fit.MU, beta=one_fit.BETA)
    one_fit.assert_answer(tmp_path / "draws.bin", log_lik=one_fit.LOG_LIK)


def test_a_large_table_may_have_an_array_with_the_name_of_its_labels(tmp_path):
    rng = np.random.default_rng(0)
    names = ["iteration[1]", "iteration[2]", *(f"log_lik[{n + 1}]" for n in range(30))]
    values = rng.normal(size=(600, len(names)))
    table = pd.DataFrame(values, columns=names).assign(chain=1, iteration=np.arange(600) + 1)
    table.to_csv(tmp_path / "draws.csv", index=False)
    expected = one_fit.formula(values[:, :2], values[:, 2:])
    np.testing.assert_allclose(bij.ij(tmp_path / "draws.csv").se, expected, rtol=1e-10)
