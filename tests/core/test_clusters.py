"""Clusters summed tile by tile, against summing the whole array at once."""

import errno
import tempfile

import numpy as np
import pytest
from exact_fits import Tiled
from hypothesis import given
from hypothesis import strategies as st

from bayes_ij import InputError
from bayes_ij.core import units
from bayes_ij.core.design import make_design
from bayes_ij.core.units import Job, map_jobs


def streamed(values, designs, width):
    jobs = [Job(design, lambda units: np.copy, len(values)) for design in designs]
    found = [np.full((len(values), len(design.labels)), np.nan) for design in designs]
    for job, chosen, sums in map_jobs(Tiled(values, width), jobs):
        assert np.isnan(found[job][:, chosen]).all()
        found[job][:, chosen] = sums
    return found


@given(
    seed=st.integers(0, 10_000),
    width=st.integers(1, 130),
    run=st.sampled_from([1, 3, 20]),
    weighted=st.booleans(),
    dtype=st.sampled_from([np.float32, np.float64]),
    memory=st.sampled_from([0, 2**20]),
)
def test_every_cluster_is_summed_once(seed, width, run, weighted, dtype, memory):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(37, 120)).astype(dtype)
    counts = rng.integers(1, 4, 120) if weighted else None
    ways = [rng.permutation(120 // run).repeat(run) % 5, rng.permutation(120) // 2]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(units, "OPEN_CLUSTER_BYTES", memory)
        patch.setattr(units, "_VALUES_PER_STEP", 600)
        patch.setattr(units, "_ENDED_BYTES_PER_RUN", 8 * 37 * 3)
        found = streamed(values, [make_design(120, way, None, counts) for way in ways], width)
    for way, sums in zip(ways, found, strict=True):
        members = np.equal.outer(way, np.unique(way)) * (counts[:, None] if weighted else 1.0)
        np.testing.assert_allclose(sums, values.astype(float) @ members, atol=1e-12)


def test_only_the_clusters_that_are_open_at_once_take_room():
    pairs = np.random.default_rng(0).permutation(2000) // 2
    tiles = Tiled(np.empty((1, 2000)), 100).tiles()
    plans = units.OpenClusters(make_design(2000, pairs), tiles, 1).plans
    most_open = max((np.bincount(pairs[: tile.stop]) == 1).sum() for tile in tiles)
    assert max(plan.slots.max() for plan in plans) + 1 == most_open < 600


def test_a_full_disk_is_named(monkeypatch):
    def full(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(units, "OPEN_CLUSTER_BYTES", 0)
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(InputError, match=r"No space left on device\. Set TMPDIR"):
        streamed(np.ones((3, 8)), [make_design(8, np.arange(8) % 4)], 4)
