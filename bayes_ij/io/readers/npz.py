"""NumPy's .npz archives: one array for each variable, read without unpickling."""

import struct
import zipfile
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy
from numpy.typing import NDArray

from bayes_ij.errors import InputError
from bayes_ij.io.log_lik import finding
from bayes_ij.io.readers.arrays import read_arrays
from bayes_ij.io.storage.disk import c_strides, read_flat, read_scratch
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.io.stored_fit import Stamp, StoredFit, check_declared, reading
from bayes_ij.language.names import numbered_dims
from bayes_ij.scratch import Scratch
from bayes_ij.support.boxes import Box
from bayes_ij.support.progress import progress

_KIND = "a NumPy archive"
_BLOCK_BYTES = 8 << 20


def read_npz(path: Path, log_lik_shape: tuple[int, ...] | None, names: list[str]) -> StoredFit:
    """`names` are those of the log-likelihood in the file, and the shape that of one outside it."""
    stamp = Stamp.of(path)
    with reading(path, _KIND), zipfile.ZipFile(path) as archive:
        arrays = {
            member.filename.removesuffix(".npy"): _variable(stamp, archive, member)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
    shape = log_lik_shape or finding.shape_among(arrays, names)
    leading = shape[: 1 if len(shape) == 2 else 2]
    # Arrays with a value for each observation, or just one value, are data.
    data = {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind in "SU"
        or not array.ndim
        or (array.shape[: len(leading)] != leading and array.shape[0] in shape[len(leading) :])
    }
    draws = read_arrays({n: array for n, array in arrays.items() if n not in data}, shape)
    return StoredFit({**draws.groups, "constant_data": xr.Dataset(data)}, "npz", (path,))


def _variable(stamp: Stamp, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> xr.Variable:
    name = member.filename.removesuffix(".npy")
    with archive.open(member) as file:
        old = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        skip = file.tell()
    if dtype.hasobject:
        raise InputError(
            f"{name} in {stamp.path} holds Python objects, and unpickling them could run code. "
            "Save it as an array of numbers or of strings."
        )
    dims = numbered_dims(name, len(shape))
    check_declared(stamp.path, name, dict(zip(dims, shape, strict=True)), (), dtype.itemsize)
    if min(shape, default=0) < 0 or skip + prod(shape) * dtype.itemsize > member.file_size:
        raise EOFError
    strides = c_strides(shape[::-1], dtype)[::-1] if fortran else c_strides(shape, dtype)
    unpack = cache(partial(_unpack, stamp, member))

    def read(box: Box) -> NDArray[Any]:
        if member.compress_type != zipfile.ZIP_STORED:
            contents = unpack()
            if isinstance(contents, Scratch):
                return read_scratch(contents, skip, strides, dtype, box)
            values = np.ndarray(shape, dtype, contents, skip, strides)[box]
            return np.array(values, dtype.newbyteorder("="))
        with reading(stamp.path, _KIND), stamp.path.open("rb") as file:
            stamp.check()
            # A zip entry's 30 bytes end with the lengths of the two fields that follow them.
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            return read_flat(file, start + skip, strides, dtype, box)

    return lazy_variable(name, dims, shape, dtype.newbyteorder("="), read)


def _unpack(stamp: Stamp, member: zipfile.ZipInfo) -> Scratch | bytes:
    with reading(stamp.path, _KIND), zipfile.ZipFile(stamp.path) as archive:
        stamp.check()
        with archive.open(member.filename) as file:
            if member.file_size <= _BLOCK_BYTES:
                return file.read(_BLOCK_BYTES)
            scratch = Scratch()
            blocks = iter(partial(file.read, _BLOCK_BYTES), b"")
            for block in progress(blocks, -(-member.file_size // _BLOCK_BYTES), "Unpacking"):
                scratch.write(np.frombuffer(block, np.uint8))
            return scratch
