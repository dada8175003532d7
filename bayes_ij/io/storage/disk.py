"""Reading a box of an array from disk, chunked or flat, into memory that is used again.

The system is slow to hand out cleared pages, so one window's memory serves the next.
"""

import mmap
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import product
from math import prod
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from bayes_ij.io.storage.lazy import chunks_of, lazy_variable
from bayes_ij.scratch import Scratch
from bayes_ij.support.boxes import Box, cells, pieces, runs, shape_of, whole, within
from bayes_ij.support.progress import progress
from bayes_ij.support.threads import threaded_map

Spares = list[NDArray[np.uint8]]
# From a chunk's first corner to its bytes. None leaves it to the library, as one never written.
Decode = Callable[[tuple[int, ...]], Any]

# xarray stands between a window and its reader, and passes on no `out`.
_SPARES: ContextVar[Spares | None] = ContextVar("spares", default=None)
# glibc always returns blocks of 32 MiB to the system.
_LARGEST_KEPT_BLOCK = 30 << 20

# Smaller boxes, and smaller chunks, are as quick through the format's own library.
SMALL_BOX_BYTES, SMALL_CHUNK_BYTES = 1 << 20, 2 << 10
_BYTES_PER_TASK = 2 << 20
# Mapped pages count as memory in use, so only this much of a file is mapped at a time.
_MAPPED_BYTES = 8 << 20
_COPIED_VALUES = 2 << 20


def keep_freed_memory(tile_bytes: int) -> None:
    """Once glibc has freed a block, it keeps twice as much for reuse. This one is never touched."""
    np.empty(min(tile_bytes, _LARGEST_KEPT_BLOCK), np.uint8)


@contextmanager
def recycling(spares: Spares) -> Iterator[None]:
    """`empty` takes its memory from `spares`, to which it returns once nothing views it."""
    token = _SPARES.set(spares)
    try:
        yield
    finally:
        _SPARES.reset(token)


def empty(shape: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    spares, count = _SPARES.get(), prod(shape)
    if spares is None:
        return np.empty(shape, dtype)
    size = count * np.dtype(dtype).itemsize
    while spares and len(spares[-1]) < size:
        spares.pop()
    memory = spares.pop() if spares else np.empty(size, np.uint8)
    # Through the memoryview, every later view has this array as its base, and keeps it alive.
    values = np.frombuffer(memory.data, dtype, count)
    weakref.finalize(values, spares.append, memory)
    return values.reshape(shape)


def _overlaps(side: slice, chunk: int) -> Iterator[tuple[int, slice, slice, slice]]:
    """Along one axis: where a chunk starts, and the part wanted in the array, chunk and box."""
    for run in runs(side, chunk):
        corner = run.start - run.start % chunk
        in_chunk, in_box = within((run, run), (slice(corner, None), side))
        yield corner, run, in_chunk, in_box


def read_chunks(array: Any, box: Box, decode: Decode, is_shuffled: bool = False) -> NDArray[Any]:
    """`array` is HDF5's or Zarr's. A shuffled chunk has all first bytes first, and so on."""
    chunks, dtype = array.chunks, array.dtype
    values = empty(shape_of(box), dtype)

    def fill(batch: Sequence[Any]) -> None:
        for overlaps in batch:
            corner, part, in_chunk, in_box = zip(*overlaps, strict=True)
            raw, target = decode(corner), values[in_box]
            if raw is None:
                target[...] = array[part]
            elif is_shuffled:
                planes = np.frombuffer(raw, np.uint8).reshape(dtype.itemsize, *chunks)
                target_bytes = target[..., None].view(np.uint8)
                for position, plane in enumerate(planes):
                    target_bytes[..., position] = plane[in_chunk]
            else:
                target[...] = np.frombuffer(raw, dtype).reshape(chunks)[in_chunk]

    parts = list(product(*map(_overlaps, box, chunks)))
    count = max(_BYTES_PER_TASK // (prod(chunks) * dtype.itemsize), 1)
    list(threaded_map(fill, [parts[run] for run in runs(slice(0, len(parts)), count)]))
    return values


def c_strides(shape: Sequence[int], dtype: DTypeLike) -> list[int]:
    return [prod(shape[axis + 1 :]) * np.dtype(dtype).itemsize for axis in range(len(shape))]


def read_flat(
    file: IO[bytes], offset: int, strides: Sequence[int], dtype: np.dtype[Any], box: Box
) -> NDArray[Any]:
    """A box of the array that starts at `offset`. Strides are in bytes."""
    values = empty(shape_of(box), dtype.newbyteorder("="))

    def copy(part: Box) -> None:
        first = offset + int(np.dot([side.start for side in part], strides))
        last = offset + int(np.dot([side.stop - 1 for side in part], strides))
        start = first - first % mmap.ALLOCATIONGRANULARITY
        length = last + dtype.itemsize - start
        with mmap.mmap(file.fileno(), length, access=mmap.ACCESS_READ, offset=start) as pages:
            values[within(part, box)] = np.ndarray(
                shape_of(part), dtype, pages, first - start, strides
            )

    parts = list(cells(box, [max(_MAPPED_BYTES // stride, 1) for stride in strides]))
    list(threaded_map(copy, parts))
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
