"""Zarr stores of format 2 or 3, as a folder or zipped."""

import json
import os
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, listing
from bayes_ij.io.storage.disk import SMALL_BOX_BYTES, Decode, read_chunks
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.io.stored_fit import (
    ZARR_MARKERS,
    Stamp,
    StoredFit,
    check_declared,
    decoded,
    fit_groups,
    groups_below,
    reading,
)
from bayes_ij.remarks import doubt
from bayes_ij.support.boxes import Box, pieces, shape_of, within
from bayes_ij.support.extras import require

_KIND = "a Zarr store"
_MAX_METADATA_BYTES = 64 << 20
_VALUES_PER_READ = 2 << 20
_USUAL_COMPRESSORS = (["zstd"], ["blosc"], ["gzip"])
# Codecs that only compress or rearrange. Among the others is one that unpickles.
_SAFE_CODECS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd", "adler32", "crc32", "crc32c"),
    *("fletcher32", "astype", "bitround", "bytes", "delta", "fixedscaleoffset", "packbits"),
    *("quantize", "sharding_indexed", "shuffle", "transpose", "vlen-bytes", "vlen-utf8"),
}


@dataclass(frozen=True)
class _Store:
    path: Path
    # The file whose change shows that the store was written again.
    stamp: Stamp
    # The folder that holds the store inside an archive.
    root: str = ""

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        """The library, and its own object for the store."""
        zarr = require("zarr", "dask", "Reading Zarr")
        with reading(self.path, _KIND):
            self.stamp.check()
            if self.path.is_dir():
                yield zarr, zarr.storage.LocalStore(self.path, read_only=True)
            else:
                with zarr.storage.ZipStore(self.path, mode="r") as store:
                    store._sync_open()
                    yield zarr, store

    @contextmanager
    def group(self, node: str) -> Iterator[Any]:
        with self._opened() as (zarr, store), warnings.catch_warnings():
            # Zarr warns of stray files, and of names that an archive holds twice.
            warnings.simplefilter("ignore")
            location = f"{self.root}{node}".strip("/")
            yield zarr.open_group(store, path=location, mode="r", use_consolidated=False)

    def read(self, name: str, chunks: tuple[int, ...], dtype: Any, box: Box) -> NDArray[Any]:
        with self._opened() as (zarr, store):
            array = zarr.open_array(store, path=f"{self.root}/{name}".strip("/"), mode="r")
            is_large = prod(shape_of(box)) * array.dtype.itemsize >= SMALL_BOX_BYTES
            if is_large and self.path.is_dir() and (decode := _decoder(self.path / name, array)):
                return read_chunks(array, box, decode)
            values = np.empty(shape_of(box), dtype)
            for piece in pieces(box, chunks, _VALUES_PER_READ):
                values[within(piece, box)] = array[piece]
        return values


def _decoder(folder: Path, array: Any) -> Decode | None:
    """For floats with one usual compressor. Zarr's own way copies each chunk several times."""
    import numcodecs

    metadata = array.metadata
    if array.dtype not in (np.float32, np.float64) or array.shards or array.filters:
        return None
    compressor: Any
    if metadata.zarr_format == 2:
        compressor = metadata.compressor if metadata.order == "C" else None
    else:
        layout, *others = (codec.to_dict() for codec in metadata.codecs)
        is_plain = layout.get("configuration", {}).get("endian") == sys.byteorder
        names = [codec["name"] for codec in others] if is_plain else []
        compressor = numcodecs.get_codec({"id": names[0]}) if names in _USUAL_COMPRESSORS else None

    def decode(corner: tuple[int, ...]) -> Any:
        key = metadata.encode_chunk_key(tuple(np.floor_divide(corner, array.chunks).tolist()))
        try:
            return compressor.decode((folder / key).read_bytes())
        except FileNotFoundError:
            return None

    return decode if compressor else None


def read_zarr(path: Path) -> StoredFit:
    with reading(path, _KIND):
        # A folder inside a store has its labels further up.
        top = home = path.resolve()
        while path.is_dir() and top != top.parent and _is_group(top.parent):
            top = top.parent
        store = _checked_folder(top) if path.is_dir() else _checked_archive(path)
    start = str("/" / PurePosixPath(*home.relative_to(top).parts))
    with store.group("/") as root:
        nodes = list(groups_below(root, lambda group: sorted(group.group_keys()), start))
    groups = fit_groups(path, nodes, partial(_read_group, store), start)
    found = [node for node in nodes if node.startswith(start) and node.endswith("/log_likelihood")]
    check = partial(_absent_chunks, store, found[0]) if found else None
    return StoredFit(groups, "Zarr", (path,), portable=True, check=check)


def _is_group(folder: Path) -> bool:
    return any((folder / marker).is_file() for marker in ZARR_MARKERS)


def _absent_chunks(store: _Store, node: str, _: list[str]) -> None:
    """Zarr omits a chunk that equals the fill value, so an absent one may be sound."""
    with store.group(node) as group:
        names = [
            name
            for name, array in group.arrays()
            if array.ndim > 1
            and array.dtype.kind == "f"
            and array.fill_value == 0
            and not array.shards
            and array.nchunks_initialized < array.nchunks
        ]
    if names:
        doubt(
            f"Chunks of the log-likelihood {listing(sorted(names))} are absent from {store.path}, "
            "and count as 0. Unless they truly are 0, they were never written: save the fit again."
        )


def _checked_folder(home: Path) -> _Store:
    for folder, folders, files in os.walk(home):
        for name in folders + files:
            entry = Path(folder, name)
            if entry.is_symlink() or not (entry.is_dir() or entry.is_file()):
                raise InputError(
                    f"{home} is not self-contained: {entry.relative_to(home)} is a link, which is "
                    "never followed. Copy the store with its links resolved, as cp -rL does."
                )
            if name in ("zarr.json", ".zarray"):
                with entry.open("rb") as file:
                    _check_codecs(home, file.read(_MAX_METADATA_BYTES))
    return _Store(home, Stamp.of(next(home / m for m in ZARR_MARKERS if (home / m).exists())))


def _checked_archive(path: Path) -> _Store:
    with zipfile.ZipFile(path) as archive:
        names = [PurePosixPath(name) for name in archive.namelist()]
        for member, name in zip(archive.infolist(), names, strict=True):
            if name.name in ("zarr.json", ".zarray"):
                with archive.open(member) as file:
                    _check_codecs(path, file.read(_MAX_METADATA_BYTES))
    top = min(
        (name for name in names if name.name in ZARR_MARKERS), key=lambda name: len(name.parts)
    )
    return _Store(path.absolute(), Stamp.of(path), "/".join(top.parts[:-1]))


def _codec_names(codecs: Any) -> Iterator[str]:
    for codec in filter(None, codecs if isinstance(codecs, list) else [codecs]):
        if isinstance(codec, str):
            yield codec
            continue
        yield from (codec[key] for key in ("id", "name") if key in codec)
        for key in ("codecs", "index_codecs"):
            yield from _codec_names(codec.get("configuration", {}).get(key))


def _check_codecs(path: Path, text: bytes) -> None:
    metadata = json.loads(text)
    for key in ("codecs", "filters", "compressor"):
        for name in _codec_names(metadata.get(key)):
            if name.removeprefix("numcodecs.") not in _SAFE_CODECS:
                raise InputError(
                    f"{path} uses the codec {name!r}, which is not a plain compressor and could "
                    "run code. Save the fit again with Zarr's defaults, or as NetCDF."
                )


def _read_group(store: _Store, node: str) -> xr.Dataset:
    variables = {}
    with store.group(node) as own:
        group = xr.backends.ZarrStore.open_group(
            own.store, group=own.path or None, consolidated=False
        )
        # A store keeps no order, and lists its arrays in a different one each time.
        for key, raw in sorted(group.get_variables().items()):
            chunks = tuple(raw.encoding["chunks"])
            check_declared(store.path, key, raw.sizes, chunks, raw.dtype.itemsize)
            dtype = object if raw.dtype.kind in "OT" else raw.dtype.newbyteorder("=")
            read = partial(store.read, f"{node}/{key}".strip("/"), chunks, dtype)
            variables[key] = lazy_variable(key, raw.dims, raw.shape, dtype, read, chunks)
            variables[key].attrs = raw.attrs
        attrs = group.get_attrs()
    return decoded(store.path, variables, attrs)
