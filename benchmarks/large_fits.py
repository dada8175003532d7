"""Generated fits on disk, and timed processes, for reading.py and scaling.py.

Only `write` needs NumPy, and it runs in a process of its own: a child's peak memory counts its
parent's.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import median

CHAINS = 4
SUFFIXES = {"gzip": ".nc", "plain": ".nc", "rows": ".nc", "zarr": ".zarr", "stan": ""}


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    megabytes: float
    output: str


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    default = Path(tempfile.gettempdir()) / "bayes-ij-benchmarks"
    parser.add_argument("--data", type=Path, default=default, help="Where generated fits are kept.")
    parser.add_argument("--repeats", type=int, default=5)
    return parser


def run_python(*words):
    """One whole process, imports included, with bytecode cached as in an installed package."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, *map(str, words)]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        child = subprocess.Popen(command, stdout=output, stderr=errors, env=environment)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0), errors.seek(0)
        if child.returncode:
            sys.exit(f"{command} failed:\n{errors.read()}")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
        return Run(seconds, usage.ru_utime + usage.ru_stime, peak, output.read())


def summarize(path, *options):
    return run_python("-m", "bayes_ij", "summarize", path, "--format", "json", *options)


def typical(runs):
    """The median times and the largest memory."""
    seconds, cpu = median(r.seconds for r in runs), median(r.cpu_seconds for r in runs)
    return Run(seconds, cpu, max(r.megabytes for r in runs), runs[0].output)


def fit_path(folder, form, draws, observations, quantities=10):
    """A fit of this size, which is generated if the folder does not hold it yet."""
    path = folder / f"{form}-{draws}x{observations}x{quantities}{SUFFIXES[form]}"
    if not path.exists():
        print(f"Writing {path}", file=sys.stderr)
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as drafts:
            draft = Path(drafts, path.name)
            run_python(__file__, draft, form, draws, observations, quantities)
            draft.rename(path)
    return path


def write(path, form, draws, observations, quantities):
    """A linear regression with heavy-tailed errors. Quantities past the tenth are combinations."""
    import numpy as np
    import xarray as xr

    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(10, observations)), rng.standard_t(5, observations)
    beta = rng.normal(size=(CHAINS, draws // CHAINS, 10)) / np.sqrt(observations)
    theta = beta @ np.hstack([np.eye(10), rng.normal(size=(10, quantities - 10))])

    def log_lik(chains=slice(None), rows=slice(None), columns=slice(None)):
        return -0.5 * (errors[columns] - beta[chains, rows] @ x[:, columns]) ** 2 - 0.9189

    coords = {"chain": np.arange(CHAINS), "draw": np.arange(draws // CHAINS)}
    posterior = xr.Dataset({"theta": (("chain", "draw", "k"), theta)}, coords)
    likelihood = xr.Dataset(coords={**coords, "row": np.arange(observations)})
    if form == "stan":
        _write_stan(path, theta, log_lik)
    elif form == "zarr":
        likelihood["y"] = (("chain", "draw", "row"), log_lik())
        xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": likelihood}).to_zarr(path)
    else:
        tree = xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": likelihood})
        tree.to_netcdf(path, engine="h5netcdf")
        _add_log_lik(path, form, log_lik)


def _add_log_lik(path, form, log_lik):
    """gzip and plain are the storage of ArviZ 0.23 and 1.x; rows has one chunk for each draw."""
    import h5netcdf
    import h5py

    with h5netcdf.File(path, "a") as file:
        group = file["log_likelihood"]
        n_draws, n_observations = (group.dimensions[dim].size for dim in ("draw", "row"))
        storage = {} if form == "plain" else {"compression": "gzip", "chunking_heuristic": "h5py"}
        storage |= {"chunks": (1, 1, n_observations)} if form == "rows" else {}
        group.create_variable("y", ("chain", "draw", "row"), float, **storage)
    with h5py.File(path, "a") as file:
        y = file["log_likelihood/y"]
        step = y.chunks[1] if y.chunks else 16
        for chain, first in product(range(CHAINS), range(0, n_draws, step)):
            rows = slice(first, min(first + step, n_draws))
            if y.chunks and y.nbytes > 2**30:
                _write_chunks(y, chain, first, log_lik(chain, rows))
            else:
                y[chain, rows] = log_lik(chain, rows)


def _write_chunks(y, chain, first, values):
    """The same format as HDF5's own gzip filter writes, several times sooner."""
    import deflate
    import numpy as np

    for column in range(0, values.shape[1], y.chunks[2]):
        part, chunk = values[:, column : column + y.chunks[2]], np.zeros(y.chunks[1:])
        chunk[: len(part), : part.shape[1]] = part
        y.id.write_direct_chunk((chain, first, column), deflate.zlib_compress(chunk.tobytes(), 1))


def _write_stan(folder, theta, log_lik):
    import numpy as np

    folder.mkdir()
    for chain in range(CHAINS):
        values = log_lik(chain)
        names = ["lp__", *(f"theta.{k + 1}" for k in range(theta.shape[2]))]
        names += [f"log_lik.{n + 1}" for n in range(values.shape[1])]
        header = f"# method = sample\n# num_samples = {len(values)}\n" + ",".join(names)
        rows = np.column_stack([values.sum(axis=1), theta[chain], values])
        np.savetxt(folder / f"chain_{chain + 1}.csv", rows, "%g", ",", header=header, comments="")


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:]))
