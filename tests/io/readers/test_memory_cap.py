"""What cannot fit in the memory at hand is refused, and does not end in a traceback."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from one_fit import LOG_LIK, MU, netcdf, posterior, stan_text, tree

import bayes_ij as bij
from bayes_ij.io.tables import reader
from bayes_ij.support import limits


@pytest.fixture
def four_megabytes(monkeypatch):
    monkeypatch.setattr(limits, "usable_memory", lambda: 4 << 20)
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_the_cap_is_read_from_the_process():
    code = (
        "import resource; from bayes_ij.support.limits import usable_memory; "
        "resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)); print(usable_memory())"
    )
    assert 8e8 < int(subprocess.check_output([sys.executable, "-c", code])) < 1e9


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")
def test_labels_are_refused_unread(tmp_path, four_megabytes):
    fit = tree(posterior=posterior().assign_coords(many=np.arange(300_000)))
    fit.to_zarr(tmp_path / "fit.zarr")
    for path in (netcdf(tmp_path / "fit.nc", fit), tmp_path / "fit.zarr"):
        with pytest.raises(bij.InputError, match=r"labels of .*many.* GB of memory"):
            bij.ij(path)


@pytest.mark.parametrize(
    ("start", "message"),
    [(stan_text(0), "Line 58 .* past the limit"), ("a;b\n" + "1;2\n" * 5000, "GB of memory")],
    ids=["Stan", "table"],
)
def test_long_lines_and_tables(start, message, tmp_path, four_megabytes):
    with (tmp_path / "fit.csv").open("w") as file:
        file.write(start)
        file.truncate(3 << 20)
    with pytest.raises(bij.InputError, match=message):
        bij.ij(tmp_path / "fit.csv")


def test_memory_that_runs_out_after_all(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_split_header", lambda *_: np.empty(1 << 59, np.uint8))
    (tmp_path / "a.csv").write_text("a,b\n1,2\n")
    with pytest.raises(bij.InputError, match="needs more memory"):
        bij.ij(tmp_path / "a.csv")


def test_dask_arrays_of_unknown_chunk_sizes():
    values = da.from_array(LOG_LIK, 5)
    masked = values[..., values[0, 0] < 1]
    for draws in ({"mu": MU}, posterior()):
        with pytest.raises(bij.InputError, match="compute_chunk_sizes"):
            bij.ij(draws, log_lik=masked)
    with pytest.raises(bij.InputError, match="compute_chunk_sizes"):
        bij.ij({"mu": MU, "log_lik": masked})
