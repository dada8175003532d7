"""NetCDF 4 files, as every version of ArviZ writes them, and NetCDF 3, which has no groups."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import xarray as xr

from bayes_ij.errors import InputError
from bayes_ij.io.storage.hdf5 import DatasetReader, opened, written_share
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.io.storage.trees import fit_groups
from bayes_ij.io.storage.unwritten import unwritten_variable
from bayes_ij.io.stored_fit import Stamp, StoredFit, check_declared, decoded, first_bytes, reading
from bayes_ij.support import limits

# Others are not read: some are large, and old files hold some that cannot be.
_ATTRIBUTES = {
    *("coordinates", "inference_library", "inference_library_version", "modeling_interface"),
    *("sampling_time", "tuning_steps"),
}


def read_netcdf(path: Path) -> StoredFit:
    stamp = Stamp.of(path)
    with opened(stamp) as file:
        _refuse_other_files(file, path)
        if "bayes_ij_format" in file.attrs:
            raise InputError(f"{path} is a saved result, not a fit. Open it with bayes_ij.load.")
        nodes = list(_groups_below(file))
    groups = fit_groups(path, nodes, partial(_read_group, stamp))
    return StoredFit(groups, "NetCDF", (path,), portable=True)


def _groups_below(group: h5py.Group) -> Iterator[str]:
    children = [name for name in group if group.get(name, getclass=True) is h5py.Group]
    for name in children:
        yield group[name].name
        # The fit is here, so whatever lies deeper is not needed.
        if "posterior" not in children:
            yield from _groups_below(group[name])


def read_netcdf3(path: Path) -> StoredFit:
    """The draws, with the log-likelihood as one of their variables."""
    if first_bytes(path)[3:4] not in (b"\x01", b"\x02"):
        raise InputError(
            f"{path} is the 64-bit data variant of NetCDF 3 (CDF-5). Convert it to NetCDF 4: "
            f"nccopy -k nc4 {path.name} fit.nc"
        )
    limits.check_memory(f"Reading {path}", 2 * path.stat().st_size, "Save the fit as NetCDF 4.")
    with (
        reading(path, "a NetCDF 3 file"),
        xr.open_dataset(path, engine="scipy", decode_cf=False) as raw,
    ):
        variables, attrs = dict(raw.load().variables), raw.attrs
    groups = fit_groups(path, [], lambda _: decoded(path, variables, attrs), is_posterior=True)
    return StoredFit(groups, "NetCDF 3", (path,))


def _refuse_other_files(file: h5py.File, path: Path) -> None:
    """HDF5 can link to other files, or keep its values in them. No fit does."""

    def leads_outside(name: bytes, link: Any) -> bytes | None:
        if link.type != h5py.h5l.TYPE_HARD:
            return name
        item = h5py.h5o.open(file.id, name)
        if isinstance(item, h5py.h5d.DatasetID):
            properties = item.get_create_plist()
            if properties.get_external_count() or properties.get_layout() == h5py.h5d.VIRTUAL:
                return name
        return None

    if found := file.id.links.visit(leads_outside, info=True):
        raise InputError(
            f"{path} is not self-contained: {found.decode(errors='replace')} is a link or keeps "
            "its values in another file, which is never followed. Save the fit again with ArviZ."
        )


def _read_group(stamp: Stamp, location: str) -> xr.Dataset:
    variables = {}
    with opened(stamp) as file, h5netcdf.File(file, "r", phony_dims="access") as root:
        stored = file[location]
        group = root if location == "/" else root[location]
        for key, variable in group.variables.items():
            # NetCDF renames a variable that has a dimension's name but is not its coordinate.
            dataset = stored.get(f"_nc4_non_coord_{key}") or stored[key]
            variables[key] = _variable(stamp, dataset, variable)
        attrs = {key: group.attrs[key] for key in group.attrs if key in _ATTRIBUTES}
    return decoded(stamp.path, variables, attrs)


def _variable(stamp: Stamp, dataset: h5py.Dataset, variable: h5netcdf.Variable) -> xr.Variable:
    # Along an unlimited dimension, a variable is only as long as what was written of it.
    dims, shape, attrs = variable.dimensions, variable.shape, dict(variable.attrs)
    sizes = dict(zip(dims, shape, strict=True))
    check_declared(stamp.path, dataset.name, sizes, dataset.chunks or (), dataset.dtype.itemsize)
    dtype = dataset.dtype.newbyteorder("=") if dataset.dtype.kind != "O" else object
    # With a declared fill value, chunks that are absent are missing values, as in a short chain.
    written = written_share(dataset)
    if shape != dataset.shape or not written or (written < 1 and "_FillValue" not in attrs):
        result = unwritten_variable(f"{dataset.name[1:]} in {stamp.path}", dims, shape, dtype)
    else:
        reader = DatasetReader(stamp, dataset.name)
        result = lazy_variable(dataset.name, dims, shape, dtype, reader, dataset.chunks)
    result.attrs = attrs
    return result
