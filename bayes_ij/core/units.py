"""Turning a stream of observations into streams of units, in one reading and bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Design, Floats, Ints, as_run, slices
from bayes_ij.scratch import RowFile

# The sums of clusters that are open at once stay in memory up to this size, and past it in a file.
# Where tiles are small, as those of a file are, so is the limit: two tiles, or a quarter of this.
OPEN_CLUSTER_BYTES = 96 * 2**20
# Clusters that have ended wait until there are enough to spread over threads.
_ENDED_BYTES_PER_RUN, _RUNS_AT_ONCE = 3 * 2**20, 4
# So many values stay in cache while they are added to their clusters.
_VALUES_PER_STEP = 2**18
# Adding to one place again and again stalls, so runs of neighbours this long are summed first.
_LONG_RUN = 16
_PADDING_PER_TILE = 1000

T = TypeVar("T")
Tile = NDArray[np.floating[Any]]
Task = Callable[[Tile], T]
MakeTask = Callable[[Ints], Task[T]]
# Like `map`, and perhaps on threads.
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
# Values that are not finite run through every task, and show in the sums at the end of a pass.
_quietly = np.errstate(invalid="ignore", over="ignore")


@dataclass(frozen=True)
class _InTile:
    """A design's clusters in one tile: those that lie wholly in it, and then the open ones."""

    whole: Ints
    # For each of the tile's observations: its cluster's place in that order.
    place: Ints
    multiplier: Floats | None
    # The open clusters end here, go on, or begin, in this order. Each has a slot for its sum.
    ending: Ints
    slots: Ints
    n_beginning: int


class _Scatter:
    """Adds (row, observation) values into (cluster, row) sums.

    A sparse array sums its repeated entries as it is made dense, in one compiled loop that needs
    no transposed copy of the values and lets other threads run.
    """

    def __init__(self, clusters: _InTile, values: Floats) -> None:
        from scipy import sparse

        place, n_rows = clusters.place, len(values)
        starts = np.flatnonzero(np.diff(place, prepend=-1))
        self._values, self._starts = values, None
        if len(starts) * _LONG_RUN <= len(place):
            place, self._starts, values = place[starts], starts, np.empty((n_rows, len(starts)))
        self._summands, self._sums = values, np.empty((place.max() + 1, n_rows))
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


def _cluster_sums(ways: Sequence[_InTile], tile: Tile) -> list[Floats]:
    """(cluster, row) sums for each way of clustering. The ways share their frequency weights."""
    step = min(max(_VALUES_PER_STEP // tile.shape[1], 16), len(tile))
    values, multiplier = np.empty((step, tile.shape[1])), ways[0].multiplier
    scatters = [_Scatter(way, values) for way in ways]
    sums = [np.empty((len(way.whole) + len(way.slots), len(tile))) for way in ways]
    for rows in slices(len(tile), step):
        count = rows.stop - rows.start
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
        shape, fits = (n_slots, n_rows), 8 * n_slots * n_rows <= limit
        self._totals = np.empty(shape) if fits else RowFile(shape)
        self._step = _VALUES_PER_STEP // n_rows // 8
        self._per_run = max(_ENDED_BYTES_PER_RUN // (8 * n_rows), 1)
        # Runs of clusters that have ended, with their (cluster, row) sums. The last may have room.
        self._ended: list[tuple[list[int], Floats]] = []

    def add(self, tile: int, sums: Floats) -> Iterator[list[tuple[Ints, Floats]]]:
        """Take each tile's sums in turn. Yields runs of finished clusters, as (row, cluster)."""
        plan = self.plans[tile]
        n_ending, n_old = len(plan.ending), len(plan.slots) - plan.n_beginning
        yield from self._end(plan.ending, plan.slots[:n_ending], sums[:n_ending])
        with np.errstate(invalid="ignore", over="ignore"):
            for run in slices(n_old, self._step, n_ending):
                self._totals[as_run(plan.slots[run])] += sums[run]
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


def _plans(design: Design, tiles: Sequence[slice]) -> tuple[list[_InTile], int]:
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
        ended, slots = opened[: ending.sum()], slot_of[opened]
        place = np.argsort(order)[place]
        plans.append(_InTile(whole, place, multiplier, ended, slots, len(beginning)))
    return plans, n_slots


class Tiled(Protocol):
    """A (draw, observation) array that is visited in tiles."""

    def tiles(self) -> Sequence[slice]: ...

    def map(self, tasks: Sequence[tuple[slice, Task[T]]]) -> Iterator[T]: ...


@dataclass(frozen=True)
class Padded:
    """Further observations after those of `source`, whose log-likelihood is zero."""

    source: Tiled
    n_draws: int
    n_observations: int

    def tiles(self) -> Sequence[slice]:
        own = self.source.tiles()
        return [*own, *slices(self.n_observations, _PADDING_PER_TILE, own[-1].stop)]

    def map(self, tasks: Sequence[tuple[slice, Task[T]]]) -> Iterator[T]:
        end = self.source.tiles()[-1].stop
        yield from self.source.map([pair for pair in tasks if pair[0].start < end])
        for tile, task in (pair for pair in tasks if pair[0].start >= end):
            yield task(np.zeros((self.n_draws, tile.stop - tile.start)))


@dataclass(frozen=True)
class Job(Generic[T]):
    """`make_task(units)` gives the function for those units' (row, unit) values."""

    design: Design
    make_task: MakeTask[T]
    n_rows: int
    # A linear map of each observation's draws to fewer rows, to apply before summing clusters.
    shorten: Task[Tile] | None = None


@dataclass(frozen=True)
class _Visit:
    """For each job, the result for the units that lie wholly in a tile, and the open ones' sums."""

    plans: Sequence[tuple[_InTile | None, Task[Tile] | None, Task[Any] | None]]
    # Of those sums. A source that gathers many results at once holds fewer if they are large.
    result_bytes: int

    @_quietly
    def __call__(self, tile: Tile) -> list[tuple[Any, Floats | None]]:
        together = [clusters for clusters, shorten, _ in self.plans if clusters and not shorten]
        sums = iter(_cluster_sums(together, tile) if together else ())
        found = []
        for clusters, shorten, task in self.plans:
            values, rest = shorten(tile) if shorten else tile, None
            if clusters:
                own = _cluster_sums([clusters], values)[0] if shorten else next(sums)
                values, rest = own[: len(clusters.whole)].T, own[len(clusters.whole) :]
                # A view would keep the whole clusters' sums in memory too.
                rest = rest.copy() if len(rest) < len(clusters.whole) else rest
            found.append((task(values) if task else None, rest))
        return found


def map_jobs(
    source: Tiled, jobs: Sequence[Job[T]], spread: Spread = map
) -> Iterator[tuple[int, Ints, T]]:
    """Yield (job, units, result) until each job has seen every unit once, in a fixed order."""
    tiles = source.tiles()
    pending = [
        None if job.design.unit_of is None else OpenClusters(job.design, tiles, job.n_rows)
        for job in jobs
    ]

    def whole(tile: int, clusters: OpenClusters | None) -> Ints:
        run = tiles[tile]
        return clusters.plans[tile].whole if clusters else np.arange(run.start, run.stop)

    def visit(tile: int) -> tuple[slice, Task[Any]]:
        plans, size = [], 0
        for job, clusters in zip(jobs, pending, strict=True):
            task = job.make_task(units) if len(units := whole(tile, clusters)) else None
            plans.append((clusters.plans[tile] if clusters else None, job.shorten, task))
            size += 8 * job.n_rows * len(clusters.plans[tile].slots) if clusters else 0
        return tiles[tile], _Visit(plans, size)

    @_quietly
    def finish(job: int, ended: tuple[Ints, Floats]) -> tuple[int, Ints, T]:
        units, sums = ended
        return job, units, jobs[job].make_task(units)(sums)

    def results(tile: int, job: int, result: T, sums: Floats) -> Iterator[tuple[int, Ints, T]]:
        if len(units := whole(tile, clusters := pending[job])):
            yield job, units, result
        for runs in clusters.add(tile, sums) if clusters else ():
            yield from spread(partial(finish, job), runs)

    for tile, found in enumerate(source.map(list(map(visit, range(len(tiles)))))):
        for job in range(len(jobs)):
            # Popped, so that a tile's sums are freed before the next one's are waited for.
            yield from results(tile, job, *found.pop(0))


def map_units(
    source: Tiled, design: Design, n_draws: int, make_task: MakeTask[T]
) -> Iterator[tuple[Ints, T]]:
    """`map_jobs` for one design."""
    for _, units, result in map_jobs(source, [Job(design, make_task, n_draws)]):
        yield units, result
