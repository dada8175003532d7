"""Turning a stream of observations into streams of units, in one reading and bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.core.shelf import Putter, Shelf, Shelved, Spilled

T = TypeVar("T")
Tile = NDArray[np.floating[Any]]
Task = Callable[[Tile], T]
MakeTask = Callable[[Ints], Task[T]]
# Like `map`, and perhaps on threads.
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

# Clusters that span tiles are summed in memory up to this size, and past it in a scratch file.
OPEN_CLUSTER_BYTES = 64 * 2**20
_OPEN_BYTES_PER_TASK = 16 * 2**20
# So many values are turned from rows of draws to rows of observations while they stay in cache.
_VALUES_PER_TRANSPOSE = 2**16


class Tiled(Protocol):
    """A (draw, observation) array that is visited in tiles."""

    def tiles(self) -> Sequence[slice]: ...

    def map(self, tasks: Sequence[tuple[slice, Task[T]]]) -> Iterator[T]: ...


@dataclass(frozen=True)
class Job(Generic[T]):
    """`make_task(units)` gives the function for those units' (row, unit) values."""

    design: Design
    make_task: MakeTask[T]
    n_rows: int
    # A linear map of each observation's draws to fewer rows, to apply before summing clusters.
    shorten: Task[Tile] | None = None


@dataclass(frozen=True)
class _Clusters:
    """A design's clusters in one tile: those that lie wholly in it, and those that stay open."""

    whole: Ints
    open: Ints
    # For each of the tile's observations: its place among the whole and then the open clusters.
    place: Ints
    multiplier: Floats | None
    put_open: Putter


def as_run(units: Ints) -> slice | Ints:
    """Sorted units as a slice if they are consecutive, which indexes without a copy."""
    return slice(units[0], units[-1] + 1) if units[-1] - units[0] < len(units) else units


def _cluster_sums(clusters: Sequence[_Clusters], tile: Tile) -> list[Floats]:
    """(cluster, draw) sums for each design."""
    from scipy import sparse

    sizes = [len(each.whole) + len(each.open) for each in clusters]
    firsts, width = np.cumsum(sizes) - sizes, tile.shape[1]
    rows = np.concatenate(
        [each.place + first for each, first in zip(clusters, firsts, strict=True)]
    )
    weights = [np.ones(width) if each.multiplier is None else each.multiplier for each in clusters]
    columns = np.tile(np.arange(width), len(clusters))
    membership = sparse.csr_array((np.concatenate(weights), (rows, columns)), (sum(sizes), width))
    sums, step = np.empty((sum(sizes), len(tile))), max(_VALUES_PER_TRANSPOSE // width, 16)
    for draws in (slice(first, first + step) for first in range(0, len(tile), step)):
        sums[:, draws] = membership @ np.ascontiguousarray(tile[draws].T, dtype=np.float64)
    return np.split(sums, firsts[1:])


def _visit(
    plans: Sequence[tuple[_Clusters | None, Task[Tile] | None, Task[T] | None]], tile: Tile
) -> list[tuple[T | None, Shelved | None]]:
    """For each job, the result for the units that end here, and the open ones' sums."""
    together = [clusters for clusters, shorten, _ in plans if clusters and not shorten]
    sums = iter(_cluster_sums(together, tile) if together else ())
    found = []
    for clusters, shorten, task in plans:
        values, rest = shorten(tile) if shorten else tile, None
        if clusters:
            own = _cluster_sums([clusters], values)[0] if shorten else next(sums)
            values = own[: len(clusters.whole)].T
            rest = clusters.put_open(own[len(clusters.whole) :]) if len(clusters.open) else None
        found.append((task(values) if task else None, rest))
    return found


class _OpenClusters:
    """The running sums of the clusters that span tiles."""

    def __init__(self, design: Design, tiles: Sequence[slice], n_draws: int) -> None:
        self._design, self._n_draws = design, n_draws
        n_tiles = np.zeros(len(design.labels), dtype=np.intp)
        for tile in tiles:
            n_tiles[np.unique(np.asarray(design.unit_of)[tile])] += 1
        self._is_open = n_tiles > 1
        self.units = np.flatnonzero(self._is_open)
        fits = 8 * n_draws * len(self.units) <= OPEN_CLUSTER_BYTES
        self._totals = np.zeros((len(self.units), n_draws)) if fits else None
        self._shelf = Shelf(memory_bytes=0)
        self._parts: list[tuple[Ints, Shelved]] = []

    def plan(self, tile: slice) -> _Clusters:
        units, place = np.unique(np.asarray(self._design.unit_of)[tile], return_inverse=True)
        is_open, multiplier = self._is_open[units], self._design.multiplier
        rank = np.argsort(np.argsort(is_open, kind="stable"))
        own = None if multiplier is None else multiplier[tile]
        put = Putter(self._shelf if self._totals is None else None)
        return _Clusters(units[~is_open], units[is_open], rank[place], own, put)

    def add(self, units: Ints, sums: Shelved) -> None:
        rows = np.searchsorted(self.units, units)
        if isinstance(sums, Spilled):
            self._parts.append((rows, sums))
        elif self._totals is None:
            self._parts.append((rows, self._shelf.put(sums)))
        else:
            _add_rows(self._totals, rows, sums)

    def runs(self) -> list[slice]:
        step = max(_OPEN_BYTES_PER_TASK // (8 * self._n_draws), 1)
        return [slice(first, first + step) for first in range(0, len(self.units), step)]

    def finished(self, make_task: MakeTask[T], run: slice) -> tuple[Ints, T]:
        units = self.units[run]
        totals = (
            np.zeros((len(units), self._n_draws)) if self._totals is None else self._totals[run]
        )
        for rows, sums in self._parts:
            within = slice(*np.searchsorted(rows, [run.start, run.stop]))
            if within.stop > within.start:
                _add_rows(totals, rows[within] - run.start, self._shelf.get(sums, within))
        return units, make_task(units)(totals.T)


def _add_rows(totals: Floats, rows: Ints, values: Floats) -> None:
    step = max(_VALUES_PER_TRANSPOSE // values.shape[1] // 2, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        for run in (slice(first, first + step) for first in range(0, len(rows), step)):
            totals[as_run(rows[run])] += values[run]


def map_jobs(
    source: Tiled, jobs: Sequence[Job[T]], spread: Spread = map
) -> Iterator[tuple[int, Ints, T]]:
    """Yield (job, units, result) until each job has seen every unit once, in a fixed order."""
    tiles = source.tiles()
    pending = [
        None if job.design.unit_of is None else _OpenClusters(job.design, tiles, job.n_rows)
        for job in jobs
    ]
    plans = [[each.plan(tile) if each else None for each in pending] for tile in tiles]

    def ending(tile: slice, clusters: _Clusters | None) -> Ints:
        return clusters.whole if clusters else np.arange(tile.start, tile.stop)

    def visit(tile: slice, plan: Sequence[_Clusters | None]) -> tuple[slice, Task[Any]]:
        steps = []
        for job, clusters in zip(jobs, plan, strict=True):
            units = ending(tile, clusters)
            steps.append((clusters, job.shorten, job.make_task(units) if len(units) else None))
        return tile, partial(_visit, steps)

    visits = source.map(list(map(visit, tiles, plans)))
    for tile, plan, found in zip(tiles, plans, visits, strict=True):
        for job, (clusters, open_clusters) in enumerate(zip(plan, pending, strict=True)):
            result, sums = found[job]
            if len(units := ending(tile, clusters)):
                yield job, units, result
            if clusters and open_clusters and sums is not None:
                open_clusters.add(clusters.open, sums)
    for job, open_clusters in enumerate(pending):
        if open_clusters:
            finish = partial(open_clusters.finished, jobs[job].make_task)
            for units, result in spread(finish, open_clusters.runs()):
                yield job, units, result


def map_units(
    source: Tiled, design: Design, n_draws: int, make_task: MakeTask[T]
) -> Iterator[tuple[Ints, T]]:
    """`map_jobs` for one design."""
    for _, units, result in map_jobs(source, [Job(design, make_task, n_draws)]):
        yield units, result
