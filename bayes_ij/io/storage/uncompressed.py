"""Uncompressed arrays on disk: inside a user's file, or in a scratch file of our own."""

import mmap
from collections.abc import Sequence
from math import prod
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from bayes_ij.io.storage.lazy import chunks_of, lazy_variable
from bayes_ij.io.storage.recycling import empty
from bayes_ij.scratch import Scratch
from bayes_ij.support.boxes import Box, cells, pieces, shape_of, whole, within
from bayes_ij.support.progress import progress
from bayes_ij.support.threads import threaded_map

# Mapped pages count as memory in use, so only this much of a file is mapped at a time.
_MAPPED_BYTES = 8 << 20
_COPIED_VALUES = 2 << 20


def c_strides(shape: Sequence[int], dtype: DTypeLike) -> list[int]:
    return [prod(shape[axis + 1 :]) * np.dtype(dtype).itemsize for axis in range(len(shape))]


def read_flat(
    file: IO[bytes], offset: int, strides: Sequence[int], dtype: np.dtype[Any], box: Box
) -> NDArray[Any]:
    """A box of the array that starts at `offset`. Strides are in bytes."""
    values = empty(shape_of(box), dtype.newbyteorder("="))

    def copy(part: Box) -> None:
        first = offset + sum(side.start * step for side, step in zip(part, strides, strict=True))
        last = offset + sum(
            (side.stop - 1) * step for side, step in zip(part, strides, strict=True)
        )
        start = first - first % mmap.ALLOCATIONGRANULARITY
        length = last + dtype.itemsize - start
        with mmap.mmap(file.fileno(), length, access=mmap.ACCESS_READ, offset=start) as pages:
            values[within(part, box)] = np.ndarray(
                shape_of(part), dtype, pages, first - start, strides
            )

    for _ in threaded_map(copy, list(cells(box, [max(_MAPPED_BYTES // s, 1) for s in strides]))):
        pass
    return values


def read_scratch(
    scratch: Scratch, offset: int, strides: Sequence[int], dtype: DTypeLike, box: Box
) -> NDArray[Any]:
    """Readers hold the `Scratch` and not its file, which closes when the `Scratch` goes."""
    return read_flat(scratch.file, offset, strides, np.dtype(dtype), box)


def unpacked(name: str, variable: xr.Variable) -> xr.Variable:
    """A copy on disk of which any box is cheap to read. Each chunk is decompressed once."""
    scratch = Scratch()
    parts = list(pieces(whole(variable.shape), chunks_of(variable), _COPIED_VALUES))
    offsets = [
        scratch.write(np.asarray(variable[part].values, variable.dtype))
        for part in progress(parts, len(parts), f"Unpacking {name}")
    ]

    def read(box: Box) -> NDArray[Any]:
        values = np.empty(shape_of(box), variable.dtype)
        for part, offset in zip(parts, offsets, strict=True):
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(part, box, strict=True)
            )
            if min(shape_of(shared)) > 0:
                strides = c_strides(shape_of(part), variable.dtype)
                values[within(shared, box)] = read_scratch(
                    scratch, offset, strides, variable.dtype, within(shared, part)
                )
        return values

    return lazy_variable(name, variable.dims, variable.shape, variable.dtype, read)
