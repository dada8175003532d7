"""From paths, folders and patterns to a format, which is told by content and not by name."""

import glob
import os
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from bayes_ij.errors import InputError, listing
from bayes_ij.io.readers import coda
from bayes_ij.io.readers.draws_table import read_draws_table
from bayes_ij.io.readers.npz import read_npz
from bayes_ij.io.readers.stan_csv import read_stan_csv
from bayes_ij.io.readers.stan_header import is_stan_csv
from bayes_ij.io.readers.zarr_store import read_zarr
from bayes_ij.io.stored_fit import ZARR_MARKERS, StoredFit, first_bytes, reading
from bayes_ij.io.tables.text_rows import is_r_data, open_bytes
from bayes_ij.support.files import PathLike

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


def read_paths(
    given: Sequence[PathLike], log_lik_shape: tuple[int, ...] | None, names: list[str]
) -> StoredFit:
    """The last two arguments describe the log-likelihood, for a format without dimension names."""
    paths = [path for item in given for path in _expand(item)]
    if len(paths) > 1:
        return _read_chains(paths)
    (path,) = paths
    if path.is_dir():
        return _read_folder(path)
    start = first_bytes(path)
    if start.startswith(_HDF5) or _HDF5.startswith(start):
        from bayes_ij.io.readers.netcdf import read_netcdf

        return read_netcdf(path)
    if start.startswith(_NETCDF3):
        from bayes_ij.io.readers.netcdf import read_netcdf3

        return read_netcdf3(path)
    if start.startswith(b"PK"):
        with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist()]
        if any(member.name in ZARR_MARKERS for member in members):
            return read_zarr(path)
        if any(member.suffix == ".npy" for member in members):
            return read_npz(path, log_lik_shape, names)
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
    if matches := glob.glob(str(path)) if text else []:  # noqa: PTH207
        return sorted(map(Path, matches), key=_natural_order)
    raise InputError(f"There is no file or folder {text!r}. Check the path.")


def _natural_order(path: Path) -> list[int | str]:
    """chain_2 comes before chain_10."""
    parts = re.split(r"([0-9]+)", str(path))
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


def _read_rows(path: Path) -> StoredFit:
    if is_stan_csv(path):
        return read_stan_csv([path])
    with reading(path, "a fit"), open_bytes(path) as file:
        start = file.read(4096)
        if is_r_data(path):
            raise InputError(
                f"{path} is an R data file, which only R can read. In R, write the draws, the "
                "log-likelihood and the data with write_for_ij(), from docs/from-r.md."
            )
    if coda.is_coda(path):
        return coda.read_coda([path])
    for magic, description in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {description}. {_FORMATS}")
    if not start.startswith(b"PAR1") and path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(f"{path} is damaged, or is not what its name says. {_FORMATS}")
    return read_draws_table(path)


def _read_chains(paths: list[Path]) -> StoredFit:
    if all(path.is_file() and coda.is_coda(path) for path in paths):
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
    source = read_stan_csv(chains, from_folder=True)
    if others := [path.name for path in tables if path not in chains]:
        note = f"These files in {folder} are not Stan's draws and are left out: {listing(others)}."
        return replace(source, notes=(*source.notes, note))
    return source
