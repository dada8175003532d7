"""Reading boxes of an HDF5 dataset, with its chunks decompressed on all cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, product
from math import prod
from typing import Any

import deflate
import h5py
import numpy as np
from numpy.typing import NDArray

from bayes_ij.errors import InputError
from bayes_ij.io.storage.recycling import empty
from bayes_ij.io.storage.uncompressed import c_strides, read_flat
from bayes_ij.io.stored_fit import Stamp, reading
from bayes_ij.support.boxes import Box, runs, shape_of, within
from bayes_ij.support.extras import require
from bayes_ij.support.threads import threaded_map

_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE
# Boxes below this size, and chunks below that, are as quick through HDF5 itself.
_SMALL_BOX_BYTES = 1 << 20
_SMALL_CHUNK_BYTES = 2 << 10
_BYTES_PER_TASK = 2 << 20
# Along one axis: where a chunk starts, and the part wanted in the dataset, the chunk and the box.
_Overlap = tuple[int, slice, slice, slice]


@contextmanager
def opened(stamp: Stamp) -> Iterator[h5py.File]:
    with reading(stamp.path, "a NetCDF fit"):
        stamp.check()
        with h5py.File(stamp.path, "r") as file:
            yield file


@dataclass(frozen=True)
class DatasetReader:
    """Opens the file for each box, so that it can be pickled and leaves nothing locked."""

    stamp: Stamp
    name: str

    def __call__(self, box: Box) -> NDArray[Any]:
        with opened(self.stamp) as file:
            dataset = file[self.name]
            _load_filters(dataset, self.stamp)
            if dataset.dtype.kind == "O":
                return np.asarray(dataset.asstr("utf-8", "replace")[box], dtype=object)
            size = prod(shape_of(box)) * dataset.dtype.itemsize
            if size >= _SMALL_BOX_BYTES and _is_plain_float(dataset):
                if dataset.chunks and _filters(dataset) in ([], [_DEFLATE], [_SHUFFLE, _DEFLATE]):
                    if prod(dataset.chunks) * dataset.dtype.itemsize >= _SMALL_CHUNK_BYTES:
                        return _read_chunks(dataset, box)
                elif (offset := dataset.id.get_offset()) and not file.userblock_size:
                    with self.stamp.path.open("rb") as raw:
                        strides = c_strides(dataset.shape, dataset.dtype)
                        return read_flat(raw, offset, strides, dataset.dtype, box)
            return np.asarray(dataset[box], dataset.dtype.newbyteorder("="))


def written_share(dataset: h5py.Dataset) -> float:
    """The share of a dataset's chunks that the file holds."""
    if not dataset.size:
        return 1.0
    if not dataset.id.get_storage_size():
        return 0.0
    if not dataset.chunks:
        return 1.0
    declared = prod(-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    return float(dataset.id.get_num_chunks() / declared)


def _load_filters(dataset: h5py.Dataset, stamp: Stamp) -> None:
    if all(map(h5py.h5z.filter_avail, _filters(dataset))):
        return
    # Importing it registers its filters.
    require("hdf5plugin", "codecs", f"The compression of {stamp.path} (such as zstd or blosc)")
    if unknown := [number for number in _filters(dataset) if not h5py.h5z.filter_avail(number)]:
        raise InputError(
            f"{dataset.name} in {stamp.path} is compressed with the HDF5 filter {unknown[0]}, "
            "which hdf5plugin does not have. Save the fit again with zlib."
        )


def _is_plain_float(dataset: h5py.Dataset) -> bool:
    stored = dataset.id.get_type()
    return stored in (h5py.h5t.IEEE_F32LE, h5py.h5t.IEEE_F64LE)


def _filters(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(i)[0] for i in range(properties.get_nfilters())]


def _overlaps(side: slice, chunk: int) -> Iterator[_Overlap]:
    for run in runs(side, chunk):
        corner = run.start - run.start % chunk
        in_chunk, in_box = within((run, run), (slice(corner, None), side))
        yield corner, run, in_chunk, in_box


def _read_chunks(dataset: h5py.Dataset, box: Box) -> NDArray[Any]:
    chunks, dtype, filters = dataset.chunks, dataset.dtype, _filters(dataset)
    n_bytes = prod(chunks) * dtype.itemsize
    values = empty(shape_of(box), dtype)

    def fill(overlaps: tuple[_Overlap, ...]) -> None:
        corner, part, in_chunk, in_box = zip(*overlaps, strict=True)
        target = values[in_box]
        try:
            skipped, raw = dataset.id.read_direct_chunk(corner)
        except (OSError, RuntimeError):
            skipped = True
        if skipped:
            # The chunk was never written, or bypassed a filter: HDF5 knows what to do.
            target[...] = dataset[part]
            return
        if _DEFLATE in filters:
            raw = deflate.zlib_decompress(raw, n_bytes)
        if _SHUFFLE in filters:
            planes = np.frombuffer(raw, np.uint8).reshape(dtype.itemsize, *chunks)
            target_bytes = target[..., None].view(np.uint8)
            for position, plane in enumerate(planes):
                target_bytes[..., position] = plane[in_chunk]
        else:
            target[...] = np.frombuffer(raw, dtype).reshape(chunks)[in_chunk]

    parts = product(*map(_overlaps, box, chunks))
    count = max(_BYTES_PER_TASK // n_bytes, 1)
    batches = list(iter(lambda: list(islice(parts, count)), []))
    for _ in threaded_map(lambda batch: list(map(fill, batch)), batches):
        pass
    return values
