"""Turning a stream of observations into streams of units, in one reading and bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.core.shelf import Shelf, Shelved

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
_VALUES_PER_TRANSPOSE = 2**15


class Tiled(Protocol):
    """A (draw, observation) array that is visited in tiles."""

    def tiles(self) -> Sequence[slice]: ...

    def map(self, tasks: Sequence[tuple[slice, Task[T]]]) -> Iterator[T]: ...


@dataclass(frozen=True)
class _Clusters:
    """A design's clusters in one tile: those that lie wholly in it, and those that stay open."""

    whole: Ints
    open: Ints
    # For each of the tile's observations: its place among the whole and then the open clusters.
    place: Ints
    multiplier: Floats | None

    def membership(self) -> Any:
        from scipy import sparse

        size = len(self.place)
        weights = np.ones(size) if self.multiplier is None else self.multiplier
        shape = (len(self.whole) + len(self.open), size)
        return sparse.csr_array((weights, (self.place, np.arange(size))), shape=shape)


def _cluster_sums(clusters: Sequence[_Clusters], tile: Tile) -> list[Floats]:
    """(cluster, draw) sums for each design."""
    memberships = [each.membership() for each in clusters]
    sums = [np.empty((membership.shape[0], len(tile))) for membership in memberships]
    step = max(_VALUES_PER_TRANSPOSE // tile.shape[1], 16)
    for draws in (slice(first, first + step) for first in range(0, len(tile), step)):
        turned = np.ascontiguousarray(tile[draws].T, dtype=np.float64)
        for membership, total in zip(memberships, sums, strict=True):
            total[:, draws] = membership @ turned
    return sums


def _visit(
    plans: Sequence[tuple[_Clusters | None, Task[T] | None]], tile: Tile
) -> list[tuple[T | None, Floats | None]]:
    """For each design, the result for the units that end here, and the open ones' sums."""
    clustered = [clusters for clusters, _ in plans if clusters]
    sums = iter(_cluster_sums(clustered, tile) if clustered else ())
    found = []
    for clusters, task in plans:
        values, rest = tile, None
        if clusters:
            whole, rest = np.split(next(sums), [len(clusters.whole)])
            values = whole.T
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
        return _Clusters(units[~is_open], units[is_open], rank[place], own)

    def add(self, units: Ints, sums: Floats) -> None:
        rows = np.searchsorted(self.units, units)
        if self._totals is not None:
            _add_rows(self._totals, rows, sums)
        elif len(rows):
            self._parts.append((rows, self._shelf.put(sums)))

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
    with np.errstate(invalid="ignore", over="ignore"):
        if len(rows) == len(totals):
            totals += values
            return
        # Row by row, nothing is copied.
        for row, addend in zip(rows.tolist(), values, strict=True):
            np.add(totals[row], addend, out=totals[row])


def map_designs(
    source: Tiled,
    jobs: Sequence[tuple[Design, MakeTask[T]]],
    n_draws: int,
    spread: Spread = map,
) -> Iterator[tuple[int, Ints, T]]:
    """Yield (job, units, result) until each job has seen every unit once, in a fixed order.

    A job's `make_task(units)` gives the function for those units' (draw, unit) log-likelihood.
    """
    tiles = source.tiles()
    pending = [None if d.unit_of is None else _OpenClusters(d, tiles, n_draws) for d, _ in jobs]
    plans = [[each and each.plan(tile) for each in pending] for tile in tiles]

    def ending(tile: slice, clusters: _Clusters | None) -> Ints:
        return clusters.whole if clusters else np.arange(tile.start, tile.stop)

    def visit(tile: slice, plan: Sequence[_Clusters | None]) -> Task[Any]:
        units = [ending(tile, clusters) for clusters in plan]
        tasks = [job[1](own) if len(own) else None for job, own in zip(jobs, units, strict=True)]
        return partial(_visit, list(zip(plan, tasks, strict=True)))

    visits = source.map(
        [(tile, visit(tile, plan)) for tile, plan in zip(tiles, plans, strict=True)]
    )
    for tile, plan, found in zip(tiles, plans, visits, strict=True):
        for job, (clusters, open_clusters) in enumerate(zip(plan, pending, strict=True)):
            result, sums = found[job]
            if len(units := ending(tile, clusters)):
                yield job, units, result
            if clusters and open_clusters:
                open_clusters.add(clusters.open, sums)
    for job, open_clusters in enumerate(pending):
        if open_clusters:
            finish = partial(open_clusters.finished, jobs[job][1])
            yield from ((job, *done) for done in spread(finish, open_clusters.runs()))


def map_units(
    source: Tiled, design: Design, n_draws: int, make_task: MakeTask[T]
) -> Iterator[tuple[Ints, T]]:
    """`map_designs` for one design."""
    for _, units, result in map_designs(source, [(design, make_task)], n_draws):
        yield units, result
