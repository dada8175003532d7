"""Summing observations into clusters: within a tile, and across the tiles that a cluster spans."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Design, Floats, Ints, as_run
from bayes_ij.core.shelf import RowFile

# The sums of clusters that are open at once stay in memory up to this size, and past it in a file.
# Where tiles are small, as those of a file are, so is the limit: two tiles, or a quarter of this.
OPEN_CLUSTER_BYTES = 96 * 2**20
# Clusters that have ended wait until there are enough to spread over threads.
_ENDED_BYTES_PER_RUN, _RUNS_AT_ONCE = 3 * 2**20, 4
# So many values stay in cache while they are added to their clusters.
_VALUES_PER_STEP = 2**18
# Adding to one place again and again stalls, so runs of neighbours this long are summed first.
_LONG_RUN = 16


@dataclass(frozen=True)
class InTile:
    """A design's clusters in one tile: those that lie wholly in it, and then the open ones."""

    whole: Ints
    # For each of the tile's observations: its cluster's place in that order.
    place: Ints
    multiplier: Floats | None
    # The open clusters end here, go on, or begin, in this order. Each has a slot for its sum.
    ending: Ints
    slots: Ints
    n_beginning: int

    @property
    def size(self) -> int:
        return len(self.whole) + len(self.slots)


class _Scatter:
    """Adds (row, observation) values into (cluster, row) sums.

    A sparse array sums its repeated entries as it is made dense, in one compiled loop that needs
    no transposed copy of the values and lets other threads run.
    """

    def __init__(self, clusters: InTile, values: Floats) -> None:
        from scipy import sparse

        place, n_rows = clusters.place, len(values)
        starts = np.flatnonzero(np.diff(place, prepend=-1))
        self._values, self._starts = values, None
        if len(starts) * _LONG_RUN <= len(place):
            place, self._starts, values = place[starts], starts, np.empty((n_rows, len(starts)))
        self._summands, self._sums = values, np.empty((clusters.size, n_rows))
        targets = np.add.outer(np.arange(n_rows), place * n_rows, dtype=np.int32).ravel()
        ends = np.array([0, values.size], dtype=np.int32)
        self._matrix = sparse.csr_array((values.ravel(), targets, ends), (1, self._sums.size))
        self._matrix.data = values.ravel()

    def __call__(self) -> Floats:
        """Of the values as they are now."""
        if self._starts is not None:
            np.add.reduceat(self._values, self._starts, axis=1, out=self._summands)
        self._matrix.toarray(out=self._sums.reshape(1, -1))
        return self._sums


def cluster_sums(ways: Sequence[InTile], tile: NDArray[np.floating[Any]]) -> list[Floats]:
    """(cluster, row) sums for each way of clustering. The ways share their frequency weights."""
    step = min(max(_VALUES_PER_STEP // tile.shape[1], 16), len(tile))
    values, multiplier = np.empty((step, tile.shape[1])), ways[0].multiplier
    scatters = [_Scatter(way, values) for way in ways]
    sums = [np.empty((way.size, len(tile))) for way in ways]
    with np.errstate(invalid="ignore", over="ignore"):
        for first in range(0, len(tile), step):
            rows, count = slice(first, first + step), min(step, len(tile) - first)
            values[:count] = tile[rows]
            if multiplier is not None:
                values[:count] *= multiplier
            for own, scatter in zip(sums, scatters, strict=True):
                own[:, rows] = scatter()[:, :count]
    return sums


class OpenClusters:
    """The running sums of the clusters that span tiles. One that ends gives up its slot."""

    def __init__(self, design: Design, tiles: Sequence[slice], n_rows: int) -> None:
        self.plans, n_slots = _plans(design, tiles)
        two_tiles = 16 * n_rows * max(tile.stop - tile.start for tile in tiles)
        limit = np.clip(two_tiles, OPEN_CLUSTER_BYTES // 4, OPEN_CLUSTER_BYTES)
        fits = 8 * n_slots * n_rows <= limit
        self._totals: Floats | RowFile = np.empty((n_slots, n_rows)) if fits else RowFile(n_rows)
        self._step = max(_VALUES_PER_STEP // n_rows // 8, 1)
        self._per_run = max(_ENDED_BYTES_PER_RUN // (8 * n_rows), 1)
        # Runs of clusters that have ended, with their (cluster, row) sums. The last may have room.
        self._ended: list[tuple[list[int], Floats]] = []

    def add(self, tile: int, sums: Floats) -> Iterator[list[tuple[Ints, Floats]]]:
        """Take each tile's sums in turn. Yields runs of finished clusters, as (row, cluster)."""
        plan = self.plans[tile]
        n_ending, n_old = len(plan.ending), len(plan.slots) - plan.n_beginning
        yield from self._end(plan.ending, plan.slots[:n_ending], sums[:n_ending])
        with np.errstate(invalid="ignore", over="ignore"):
            for start, stop in pairwise([*range(n_ending, n_old, self._step), n_old]):
                self._totals[as_run(plan.slots[start:stop])] += sums[start:stop]
        self._totals[plan.slots[n_old:]] = sums[n_old:]
        if tile == len(self.plans) - 1:
            yield self._take()

    def _end(self, units: Ints, slots: Ints, sums: Floats) -> Iterator[list[tuple[Ints, Floats]]]:
        while len(units):
            if not self._ended or len(self._ended[-1][0]) == self._per_run:
                if len(self._ended) == _RUNS_AT_ONCE:
                    yield self._take()
                self._ended.append(([], np.empty((self._per_run, sums.shape[1]))))
            members, totals = self._ended[-1]
            room = totals[len(members) :][: len(units)]
            with np.errstate(invalid="ignore", over="ignore"):
                np.add(self._totals[slots[: len(room)]], sums[: len(room)], out=room)
            members += units[: len(room)].tolist()
            units, slots, sums = units[len(room) :], slots[len(room) :], sums[len(room) :]

    def _take(self) -> list[tuple[Ints, Floats]]:
        ended, self._ended = self._ended, []
        return [(np.array(units), sums[: len(units)].T) for units, sums in ended]


def _plans(design: Design, tiles: Sequence[slice]) -> tuple[list[InTile], int]:
    """Each tile's clusters, and the most that are ever open at once."""
    found = [np.unique(np.asarray(design.unit_of)[tile], return_inverse=True) for tile in tiles]
    last_tile, slot_of = np.full((2, len(design.labels)), -1)
    for number, (units, _) in enumerate(found):
        last_tile[units] = number
    plans, free, n_slots = [], list[int](), 0
    for number, (tile, (units, place)) in enumerate(zip(tiles, found, strict=True)):
        ends, is_old = last_tile[units] == number, slot_of[units] >= 0
        whole, ending, beginning = units[ends & ~is_old], ends & is_old, units[~ends & ~is_old]
        free += slot_of[units[ending]].tolist()
        n_new = max(len(beginning) - len(free), 0)
        free += range(n_slots, n_slots + n_new)
        n_slots += n_new
        slot_of[beginning] = sorted(free.pop() for _ in beginning)
        # Whole, ending, going on, beginning; and by slot, so that neighbours are added at once.
        order = np.lexsort((slot_of[units], np.where(ends, is_old, 3 - is_old)))
        opened = units[order][len(whole) :]
        multiplier = None if design.multiplier is None else design.multiplier[tile]
        plans.append(
            InTile(
                whole,
                np.argsort(order)[place],
                multiplier,
                opened[: ending.sum()],
                slot_of[opened],
                len(beginning),
            )
        )
    return plans, n_slots
