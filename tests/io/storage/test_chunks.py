"""Chunks that are decompressed directly hold what Zarr itself reads."""

import numcodecs
import numpy as np
import pytest
import zarr
from one_fit import LOG_LIK, columns, tree
from zarr import codecs

from bayes_ij import InputError
from bayes_ij.io.readers import zarr_store

# Each layout, and whether it is read directly.
LAYOUTS = {
    "default": (3, {}, True),
    "float32": (3, {"dtype": "float32"}, True),
    "blosc": (3, {"compressors": [codecs.BloscCodec(shuffle="bitshuffle")]}, True),
    "gzip": (3, {"compressors": [codecs.GzipCodec()]}, True),
    "big-endian": (3, {"serializer": codecs.BytesCodec(endian="big")}, False),
    "transposed": (3, {"filters": [codecs.TransposeCodec(order=(2, 1, 0))]}, False),
    "checksum": (3, {"compressors": [codecs.ZstdCodec(), codecs.Crc32cCodec()]}, False),
    "shards": (3, {"shards": (2, 14, 10)}, False),
    "format 2": (2, {}, True),
    "format 2, filtered": (2, {"filters": [numcodecs.Shuffle(8)]}, False),
    "format 2, by column": (2, {"order": "F"}, False),
}


@pytest.fixture
def direct_reads(monkeypatch):
    calls, read = [], zarr_store.read_chunks
    monkeypatch.setattr(zarr_store, "SMALL_BOX_BYTES", 0)

    def counted(array, *arguments):
        calls.append(array.name)
        return read(array, *arguments)

    monkeypatch.setattr(zarr_store, "read_chunks", counted)
    return calls


def stored(path, version, settings):
    tree().to_zarr(path, zarr_format=version, consolidated=False)
    group, dims = zarr.open_group(path / "log_likelihood"), ["chain", "draw", "person"]
    names = (
        {"attributes": {"_ARRAY_DIMENSIONS": dims}} if version == 2 else {"dimension_names": dims}
    )
    settings = {"dtype": "float64", "fill_value": np.nan, **names, **settings}
    array = group.create_array(
        "y", shape=LOG_LIK.shape, chunks=(2, 7, 5), overwrite=True, **settings
    )
    array[:] = LOG_LIK
    return array


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_its_values(layout, tmp_path, direct_reads):
    version, settings, is_direct = LAYOUTS[layout]
    array = stored(tmp_path / "fit.zarr", version, settings)
    np.testing.assert_array_equal(columns(tmp_path / "fit.zarr"), array[:].reshape(-1, 12))
    assert ("/log_likelihood/y" in direct_reads) == is_direct


def test_an_absent_chunk_is_missing_and_a_damaged_one_is_refused(tmp_path, direct_reads):
    array = stored(tmp_path / "fit.zarr", 3, {})
    chunks = tmp_path / "fit.zarr/log_likelihood/y/c/0/1"
    (chunks / "1").unlink()
    found = columns(tmp_path / "fit.zarr")
    assert np.isnan(found).sum() == 2 * 7 * 5
    np.testing.assert_array_equal(found, array[:].reshape(-1, 12))
    (chunks / "0").write_bytes((chunks / "0").read_bytes()[:40])
    with pytest.raises(InputError, match="damaged"):
        columns(tmp_path / "fit.zarr")
