"""NetCDF 4 files, as every version of ArviZ writes them."""

from functools import partial
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import xarray as xr

from bayes_ij.errors import InputError
from bayes_ij.io.storage.hdf5 import DatasetReader, opened
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.io.stored_fit import LazyGroups, Stamp, StoredFit, check_declared, decoded


def read_netcdf(path: Path) -> StoredFit:
    stamp = Stamp.of(path)
    with opened(stamp) as file:
        _refuse_other_files(file, path)
        if "bayes_ij_format" in file.attrs:
            raise InputError(f"{path} is a saved result, not a fit. Open it with bayes_ij.load.")
        groups = {name: name for name in file if isinstance(file[name], h5py.Group)}
        if "posterior" not in groups and "draw" in file:
            groups["posterior"] = "/"
    load = partial(_read_group, stamp, groups)
    return StoredFit(LazyGroups(list(groups), load), "NetCDF", (path,), portable=True)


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


def _read_group(stamp: Stamp, locations: dict[str, str], name: str) -> xr.Dataset:
    variables = {}
    with opened(stamp) as file, h5netcdf.File(file, "r", phony_dims="access") as root:
        stored = file[locations[name]]
        group = root if locations[name] == "/" else root[locations[name]]
        for key, variable in group.variables.items():
            # NetCDF renames a variable that has a dimension's name but is not its coordinate.
            dataset = stored.get(f"_nc4_non_coord_{key}") or stored[key]
            variables[key] = _variable(stamp, dataset, variable)
        attrs = {"coordinates": group.attrs["coordinates"]} if "coordinates" in group.attrs else {}
    return decoded(stamp.path, variables, attrs)


def _variable(stamp: Stamp, dataset: h5py.Dataset, variable: h5netcdf.Variable) -> xr.Variable:
    dims = variable.dimensions
    sizes = dict(zip(dims, dataset.shape, strict=True))
    check_declared(stamp.path, dataset.name, sizes, dataset.chunks or (), dataset.dtype.itemsize)
    reader = DatasetReader(stamp, dataset.name)
    dtype = dataset.dtype.newbyteorder("=") if dataset.dtype.kind != "O" else object
    result = lazy_variable(dataset.name, dims, dataset.shape, dtype, reader, dataset.chunks)
    result.attrs = dict(variable.attrs)
    return result
