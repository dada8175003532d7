"""A file that is damaged, foreign, oversized or not self-contained gets one clear line."""

import bz2
import gzip
import json
import pickle
import subprocess
import sys
import zipfile

import h5netcdf
import h5py
import numpy as np
import pytest
from one_fit import LOG_LIK, MU, draws_frame, netcdf, stan_text, tree

from bayes_ij.io.readers import netcdf as netcdf_reader

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")


@pytest.fixture
def refusal(cli):
    def refusal(*paths):
        run = cli("summarize", *paths)
        assert (run.code, run.out) == (2, "") and run.err.count("\n") == 1, run.err
        return run.err

    return refusal


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("fit.nc", b"", "is empty"),
        ("fit.nc", b"\x89HD", "damaged"),
        ("fit.nc", b"some text", "not what its name says"),
        ("fit.nc", b"<!DOCTYPE html>", "web page"),
        ("fit.nc", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("fit.nc", b"CDF\x01\x00\x00", "NetCDF 3"),
        ("fit.nc", b"CDF\x05\x00\x00", "nccopy"),
        ("fit.RData", bz2.compress(b"RDX3\nX\n\x00\x00\x00\x03"), "from-r.md"),
        ("fit.rds", gzip.compress(b"A\n3\n262658\n197888\n"), "from-r.md"),
        ("fit.pkl", pickle.dumps({}), "pickle"),
        ("fit.rds", gzip.compress(b"X\n\x00\x00\x00\x03"), "R data file"),
        ("fit.bin", bytes(range(256)), "not a table"),
        ("fit.csv.gz", gzip.compress(stan_text(0).encode())[:-500], "truncated"),
    ],
    ids=range(13),
)
def test_empty_and_foreign_files(name, content, message, tmp_path, refusal, cli):
    (tmp_path / name).write_bytes(content)
    line = refusal(tmp_path / name)
    assert message in line and name in line
    assert cli("inspect", tmp_path / name).err == line


def test_paths_that_hold_no_fit(tmp_path, refusal):
    assert "no file or folder" in refusal(tmp_path / "*.csv")
    assert "no Stan CSV" in refusal(tmp_path)
    assert "not Stan CSV" in refusal(netcdf(tmp_path / "a.nc"), netcdf(tmp_path / "b.nc"))
    assert "no posterior group" in refusal(netcdf(tmp_path / "c.nc", tree(posterior=None)))


@pytest.mark.parametrize(
    "write",
    [netcdf, lambda p: draws_frame().to_parquet(p), lambda p: np.savez(p, mu=MU, log_lik=LOG_LIK)],
)
def test_truncated_files(write, tmp_path, refusal):
    path = tmp_path / "fit.npz"
    write(path)
    path.write_bytes(path.read_bytes()[:-3000])
    assert "Save or copy it again" in refusal(path)


def test_a_damaged_chunk(tmp_path, refusal, monkeypatch):
    monkeypatch.setattr(netcdf_reader, "SMALL_BOX_BYTES", 0)
    path = netcdf(tmp_path / "fit.nc", zlib=True, chunksizes=(3, 40, 6))
    with h5py.File(path) as file:
        offset = file["log_likelihood/y"].id.get_chunk_info(1).byte_offset
    content = bytearray(path.read_bytes())
    content[offset + 1000] ^= 1
    path.write_bytes(content)
    assert "damaged" in refusal(path)


def test_a_file_that_is_being_written(tmp_path, refusal):
    path = netcdf(tmp_path / "fit.nc")
    holder = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holder, path], **pipes) as writer:
        writer.stdout.readline()
        assert "is locked" in refusal(path)


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_netcdf_never_leads_to_another_file(way, tmp_path, refusal):
    path, other = netcdf(tmp_path / "fit.nc"), str(netcdf(tmp_path / "other.nc"))
    with h5py.File(path, "r+") as file:
        if way == "link":
            file["posterior/more"] = h5py.ExternalLink(other, "posterior/mu")
        elif way == "storage":
            file.create_dataset("posterior/more", (4,), float, external=[(other, 0, 32)])
        else:
            layout = h5py.VirtualLayout(MU.shape, float)
            layout[:] = h5py.VirtualSource(other, "posterior/mu", MU.shape)
            file.create_virtual_dataset("posterior/more", layout)
    assert "not self-contained: posterior/more" in refusal(path)


def edited_zarr(tmp_path, array, **changes):
    store = tmp_path / "fit.zarr"
    tree().to_zarr(store, zarr_format=2)
    metadata = store / array / ".zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | changes))
    return store


def test_zarr_never_leads_to_another_file(tmp_path, refusal):
    store = edited_zarr(tmp_path, "posterior/mu")
    (store / "posterior/mu/0.0").rename(tmp_path / "outside")
    (store / "posterior/mu/0.0").symlink_to(tmp_path / "outside")
    assert "not self-contained" in refusal(store)


def test_nothing_is_unpickled(tmp_path, refusal):
    store = edited_zarr(tmp_path, "log_likelihood/person", filters=[{"id": "pickle"}])
    assert "codec 'pickle'" in refusal(store)
    np.savez(tmp_path / "fit.npz", mu=np.array([{}]), log_lik=LOG_LIK)
    assert "Python objects" in refusal(tmp_path / "fit.npz")


@pytest.mark.parametrize(
    ("draws", "observations", "parameters"),
    [(10**9, 5, 1), (10, 10**12, 1), (10**6, 10**7, 1), (10, 5, 10**7)],
)
def test_declared_sizes_are_refused_unread(draws, observations, parameters, tmp_path, refusal):
    with h5netcdf.File(tmp_path / "fit.nc", "w") as file:
        for name, size in (("posterior", parameters), ("log_likelihood", observations)):
            group = file.create_group(name)
            group.dimensions = {"chain": 2, "draw": draws, f"{name}_dim": size}
            dims = tuple(group.dimensions)
            group.create_variable("v", dims, float, chunks=(1, 1, 1), fillvalue=1.0)[0, 0, 0] = 0
            if size > 10**9:
                group.create_variable(f"{name}_dim", (f"{name}_dim",), int, chunks=(1,))
    assert "past the limit" in refusal(tmp_path / "fit.nc")


def test_declared_sizes_in_zarr_and_npz(tmp_path, refusal):
    assert "past the limit" in refusal(edited_zarr(tmp_path, "posterior/draw", shape=[10**12]))
    with zipfile.ZipFile(tmp_path / "fit.npz", "w") as file, file.open("log_lik.npy", "w") as npy:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(npy, header)
    assert "truncated" in refusal(tmp_path / "fit.npz")
