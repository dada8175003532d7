"""NetCDF 4 files, as every version of ArviZ writes them, and NetCDF 3, which has no groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import deflate
import h5netcdf
import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError
from bayes_ij.io.storage.disk import (
    SMALL_BOX_BYTES,
    SMALL_CHUNK_BYTES,
    c_strides,
    read_chunks,
    read_flat,
)
from bayes_ij.io.storage.lazy import lazy_variable, refuse_unwritten
from bayes_ij.io.stored_fit import (
    Stamp,
    StoredFit,
    check_declared,
    decoded,
    first_bytes,
    fit_groups,
    groups_below,
    reading,
)
from bayes_ij.support import limits
from bayes_ij.support.boxes import Box, shape_of
from bayes_ij.support.extras import require

# Others are not read: some are large, and old files hold some that cannot be.
_ATTRIBUTES = {
    *("coordinates", "inference_library", "inference_library_version", "modeling_interface"),
    *("sampling_time", "tuning_steps"),
}
_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE
_PLAIN_FLOATS = (h5py.h5t.IEEE_F32LE, h5py.h5t.IEEE_F64LE)


def read_netcdf(path: Path) -> StoredFit:
    stamp = Stamp.of(path)
    with opened(stamp) as file:
        _refuse_other_files(file, path)
        if "bayes_ij_format" in file.attrs:
            raise InputError(f"{path} is a saved result, not a fit. Open it with bayes_ij.load.")
        nodes = list(groups_below(file, _children))
    groups = fit_groups(path, nodes, partial(_read_group, stamp))
    return StoredFit(groups, "NetCDF", (path,), portable=True)


def _children(group: h5py.Group) -> list[str]:
    return [name for name in group if group.get(name, getclass=True) is h5py.Group]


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
    if shape == dataset.shape and _is_written(dataset, "_FillValue" in attrs):
        read = partial(_read_box, stamp, dataset.name)
        result = lazy_variable(dataset.name, dims, shape, dtype, read, dataset.chunks)
    else:
        # Refused only when it is read, since most of a fit's variables never are.
        name = f"{dataset.name[1:]} in {stamp.path}"
        refuse = partial(refuse_unwritten, name, "the file has no data for them")
        result = lazy_variable(name, dims, shape, dtype, refuse)
    result.attrs = attrs
    return result


@contextmanager
def opened(stamp: Stamp) -> Iterator[h5py.File]:
    with reading(stamp.path, "a NetCDF fit"):
        stamp.check()
        with h5py.File(stamp.path, "r") as file:
            yield file


def _is_written(dataset: h5py.Dataset, has_fill_value: bool) -> bool:
    """With a declared fill value, absent chunks are missing values, as in a short chain."""
    if not dataset.id.get_storage_size():
        return not dataset.size
    if not dataset.chunks or has_fill_value:
        return True
    declared = prod(-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks() >= declared


def _read_box(stamp: Stamp, name: str, box: Box) -> NDArray[Any]:
    """Opens the file for each box, so that it can be pickled and leaves nothing locked."""
    with opened(stamp) as file:
        dataset = file[name]
        filters, dtype = _loaded_filters(dataset, stamp), dataset.dtype
        if dtype.kind == "O":
            return np.asarray(dataset.asstr("utf-8", "replace")[box], dtype=object)
        is_large = prod(shape_of(box)) * dtype.itemsize >= SMALL_BOX_BYTES
        if is_large and dataset.id.get_type() in _PLAIN_FLOATS:
            if dataset.chunks and filters in ([], [_DEFLATE], [_SHUFFLE, _DEFLATE]):
                if prod(dataset.chunks) * dtype.itemsize >= SMALL_CHUNK_BYTES:
                    return _read_chunks(dataset, filters, box)
            elif dataset.id.get_offset() and not file.userblock_size:
                with stamp.path.open("rb") as raw:
                    strides = c_strides(dataset.shape, dtype)
                    return read_flat(raw, dataset.id.get_offset(), strides, dtype, box)
        return np.asarray(dataset[box], dtype.newbyteorder("="))


def _loaded_filters(dataset: h5py.Dataset, stamp: Stamp) -> list[int]:
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        # Importing it registers its filters.
        require("hdf5plugin", "codecs", f"The compression of {stamp.path} (such as zstd or blosc)")
    if unknown := [number for number in filters if not h5py.h5z.filter_avail(number)]:
        raise InputError(
            f"{dataset.name} in {stamp.path} is compressed with the HDF5 filter {unknown[0]}, "
            "which hdf5plugin does not have. Save the fit again with zlib."
        )
    return filters


def _read_chunks(dataset: h5py.Dataset, filters: list[int], box: Box) -> NDArray[Any]:
    n_bytes = prod(dataset.chunks) * dataset.dtype.itemsize

    def decode(corner: tuple[int, ...]) -> Any:
        try:
            skipped, raw = dataset.id.read_direct_chunk(corner)
        except (OSError, RuntimeError):
            return None
        if skipped:
            return None
        return deflate.zlib_decompress(raw, n_bytes) if _DEFLATE in filters else raw

    return read_chunks(dataset, box, decode, _SHUFFLE in filters)
