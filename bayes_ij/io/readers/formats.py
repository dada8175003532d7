"""Recognising what a fit was given as, and handing it to the reader of that format."""

import glob
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, listing
from bayes_ij.io.log_lik.finding import shape_among
from bayes_ij.io.log_lik.given import given_shape, is_given_as_values, log_lik_names
from bayes_ij.io.readers import coda
from bayes_ij.io.readers.approximations import check_groups
from bayes_ij.io.readers.arrays import check_row_order, read_arrays, variables_of
from bayes_ij.io.readers.draws_table import labels_draws, read_draws_table, read_frame
from bayes_ij.io.readers.indexed_columns import doubt_gaps
from bayes_ij.io.readers.npz import read_npz
from bayes_ij.io.readers.stan_csv import read_cmdstanpy, read_stan_csv
from bayes_ij.io.readers.stan_file import is_stan_csv
from bayes_ij.io.readers.zarr_store import read_zarr
from bayes_ij.io.storage.lazy import guarded_group
from bayes_ij.io.stored_fit import (
    ZARR_MARKERS,
    LazyGroups,
    StoredFit,
    first_bytes,
    fit_groups,
    reading,
    with_draw_labels,
)
from bayes_ij.io.tables.cells import first_contents, refuse_r_data
from bayes_ij.language.names import Name
from bayes_ij.remarks import note
from bayes_ij.support.files import PathLike

_ACCEPTED = (
    "Give a DataTree, an InferenceData, a CmdStanMCMC, NumPyro's MCMC, a path, or plain arrays "
    "with log_lik=. ArviZ converts most other fits."
)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_NETCDF3 = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_BINARY_SUFFIXES = (".nc", ".nc4", ".netcdf", ".h5", ".npz", ".zip", ".zarr")
_FORMATS = "Give NetCDF, Zarr, Stan CSV, CODA, .npz, or a table of draws as CSV or Parquet."
_FOREIGN = {
    **{bytes([0x80, v]): "a pickle, never opened as it could run code" for v in range(2, 6)},
    b"\x93NUMPY": "a single NumPy array, without a log-likelihood beside it",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"{": "a JSON file",
    b"<": "a web page or XML",
    b"version https://git-lfs": "a Git LFS pointer (git lfs pull fetches the real file)",
    **dict.fromkeys((_HDF5, *_NETCDF3), "a compressed NetCDF file, which must be unpacked first"),
}


def read_source(data: Any, log_lik: Any = None) -> StoredFit:
    """The fit's groups. `log_lik` shows which axes of plain arrays index draws."""
    source = _read(data, log_lik)
    where, stored = source.paths[0] if source.paths else "The fit", source.groups
    if "posterior" not in stored:
        found = f"only {listing(stored)}" if stored else "no groups"
        raise InputError(
            f"{where} has no posterior group ({found}). Give a fit as ArviZ saves it after "
            "sampling."
        )
    groups = LazyGroups(list(stored), lambda name: guarded_group(name, stored[name]))
    check_groups(where, stored)
    if isinstance(log_lik, pd.DataFrame):
        variables = dict.fromkeys(Name.of_column(str(name)).variable for name in log_lik.columns)
        doubt_gaps(log_lik.columns, variables)
    return replace(source, groups=groups)


def _is_cmdstanpy(data: Any) -> bool:
    return any(kind.__module__.startswith("cmdstanpy") for kind in type(data).__mro__)


def prepared(data: Any, log_lik: Any) -> tuple[Any, Any]:
    """A given `log_lik` is treated as a fit's groups are, and a CmdStanGQ joins its draws."""
    if isinstance(log_lik, xr.DataArray):
        named = log_lik.to_dataset(name="log_lik")
        return data, guarded_group("", named)["log_lik"].rename(log_lik.name)
    if isinstance(log_lik, xr.Dataset | xr.DataTree) and log_lik.data_vars:
        return data, guarded_group("log_lik", _as_dataset(log_lik))
    if not _is_cmdstanpy(log_lik):
        return data, log_lik
    if not _is_cmdstanpy(data):
        raise InputError(f"A {type(log_lik).__name__} holds its own draws. Give it as the fit.")
    return [data, log_lik], None


def _read(data: Any, log_lik: Any) -> StoredFit:
    items = data if isinstance(data, list | tuple) else [data]
    if items and all(isinstance(item, str | os.PathLike) for item in items):
        return _read_paths(items, log_lik)
    if isinstance(data, xr.DataTree) and data.children:
        return StoredFit(_tree_groups(data, is_posterior=False), "DataTree")
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="x" if data.name is None else data.name)
    if isinstance(data, xr.DataTree | xr.Dataset):
        return StoredFit({"posterior": _as_dataset(data)}, "Dataset")
    # An InferenceData is a mapping of Datasets, whose groups may load only when they are used.
    first = data[next(iter(data))] if isinstance(data, Mapping) and data else None
    if isinstance(first, Mapping):
        groups = LazyGroups(list(data), lambda name: _as_dataset(data[name]))
        return StoredFit(groups, "InferenceData")
    if isinstance(first, xr.DataArray) and all(isinstance(v, xr.DataArray) for v in data.values()):
        return StoredFit({"posterior": _merged(data)}, "Dataset")
    if items and all(map(_is_cmdstanpy, items)):
        return read_cmdstanpy(items)
    if isinstance(data, pd.DataFrame) and (labels_draws(data) or not is_given_as_values(log_lik)):
        return read_frame(data)
    if not isinstance(data, Mapping | list | tuple) and not hasattr(data, "__array__"):
        raise InputError(f"A {type(data).__name__} cannot be read as a fit. {_ACCEPTED}")
    shape = given_shape(log_lik) or shape_among(variables_of(data), log_lik_names(log_lik))
    check_row_order(data, log_lik)
    return read_arrays(data, shape)


def _tree_groups(tree: xr.DataTree, is_posterior: bool) -> LazyGroups:
    nodes = {node.path: node for node in (*tree.parents, *tree.subtree)}

    def load(path: str) -> xr.Dataset:
        return nodes[path].to_dataset(inherit=False)

    return fit_groups("The tree", list(nodes), load, tree.path, is_posterior)


def _merged(arrays: Mapping[Any, xr.DataArray]) -> xr.Dataset:
    try:
        return xr.Dataset(dict(zip(arrays, xr.align(*arrays.values(), join="exact"), strict=True)))
    except ValueError as error:
        raise InputError(
            f"The variables {listing(arrays)} differ in their labels, so their draws cannot be "
            "paired. Select the same chains and draws in all of them."
        ) from error


def _as_dataset(group: Any) -> xr.Dataset:
    if isinstance(group, xr.DataTree):
        return _tree_groups(group, is_posterior=True)["posterior"]
    if not isinstance(group, xr.Dataset):
        raise InputError(f"A group of the fit is a {type(group).__name__}. Use az.from_dict.")
    return with_draw_labels(group)


def _read_paths(given: Sequence[PathLike], log_lik: Any) -> StoredFit:
    """`log_lik` shows which axes index draws, in a format without dimension names."""
    paths = [path for item in given for path in _expand(item)]
    if len(paths) > 1:
        return _read_chains(paths)
    (path,) = paths
    if path.is_dir():
        return _read_folder(path)
    start = first_bytes(path)
    if start.startswith((_HDF5, *_NETCDF3)) or _HDF5.startswith(start):
        from bayes_ij.io.readers.netcdf import read_netcdf, read_netcdf3

        return read_netcdf3(path) if start.startswith(_NETCDF3) else read_netcdf(path)
    if start.startswith(b"PK"):
        with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist()]
        if any(member.name in ZARR_MARKERS for member in members):
            return read_zarr(path)
        if any(member.suffix == ".npy" for member in members):
            return read_npz(path, given_shape(log_lik), log_lik_names(log_lik))
        if PurePosixPath("xl/workbook.xml") not in members:
            raise InputError(f"{path} is a zip archive of something else; unpack it. {_FORMATS}")
    return _read_rows(path)


def _expand(item: PathLike) -> list[Path]:
    text = os.fspath(item)
    if re.match(r"\w\w+://", text):
        raise InputError(f"{text} is an address, and only local files are read. Download it first.")
    path = Path(os.path.expanduser(text))  # noqa: PTH111
    if text and os.path.lexists(path):
        return [path]
    matches = glob.glob(str(path))  # noqa: PTH207
    if text and matches:
        return sorted(map(Path, matches), key=_natural_order)
    raise InputError(f"There is no file or folder {text!r}. Check the path.")


def _natural_order(path: Path) -> list[int | str]:
    """chain_2 comes before chain_10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def _read_rows(path: Path) -> StoredFit:
    if is_stan_csv(path):
        return read_stan_csv([path])
    refuse_r_data(path)
    if coda.is_coda(path):
        return coda.read_coda([path])
    start = first_contents(path)
    for magic, description in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {description}. {_FORMATS}")
    if not start.startswith(b"PAR1") and path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(f"{path} is damaged, or is not what its name says. {_FORMATS}")
    return read_draws_table(path)


def _read_chains(paths: list[Path]) -> StoredFit:
    if all(map(coda.is_coda, paths)):
        return coda.read_coda(paths)
    if others := [p for p in paths if p.is_dir() or not (first_bytes(p) and is_stan_csv(p))]:
        raise InputError(
            f"Several files are read as the chains of one Stan or JAGS run, but these are not Stan "
            f"CSV: {listing(others)}. Leave them out; any other fit is a single file."
        )
    return read_stan_csv(paths)


def _read_folder(folder: Path) -> StoredFit:
    with reading(folder, "a folder"):
        entries = sorted(folder.iterdir(), key=_natural_order)
    if any(entry.name in ZARR_MARKERS for entry in entries):
        return read_zarr(folder)
    tables = [
        e for e in entries if re.fullmatch(r"[^.].*\.csv(\.gz)?", e.name, re.I) and e.is_file()
    ]
    chains = [path for path in tables if is_stan_csv(path)]
    if not chains:
        if indexes := [entry for entry in entries if coda.is_index(entry)]:
            return coda.read_coda(indexes)
        raise InputError(f"The folder {folder} is no Zarr store and has no Stan CSV. {_FORMATS}")
    if others := [path.name for path in tables if path not in chains]:
        note(f"These files in {folder} are not Stan's draws and are left out: {listing(others)}.")
    return read_stan_csv(chains, from_folder=True)
