"""Decompressing the chunks of a stored array on several threads, straight into their place."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.io.storage.recycling import empty
from bayes_ij.support.boxes import Box, runs, shape_of, within
from bayes_ij.support.threads import threaded_map

# Smaller boxes, and smaller chunks, are as quick through the format's own library.
SMALL_BOX_BYTES, SMALL_CHUNK_BYTES = 1 << 20, 2 << 10
_BYTES_PER_TASK = 2 << 20
# From a chunk's first corner to its bytes. None leaves it to the library, as one never written.
Decode = Callable[[tuple[int, ...]], Any]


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
