"""Turning a stream of observations into streams of units, in one reading and bounded memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.clusters import InTile, OpenClusters, cluster_sums
from bayes_ij.core.design import Design, Floats, Ints

T = TypeVar("T")
Tile = NDArray[np.floating[Any]]
Task = Callable[[Tile], T]
MakeTask = Callable[[Ints], Task[T]]
_PADDING_PER_TILE = 1000
# Like `map`, and perhaps on threads.
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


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
        starts = range(own[-1].stop, self.n_observations, _PADDING_PER_TILE)
        return [
            *own,
            *(slice(at, min(at + _PADDING_PER_TILE, self.n_observations)) for at in starts),
        ]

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

    plans: Sequence[tuple[InTile | None, Task[Tile] | None, Task[Any] | None]]
    # Of those sums. A source that gathers many results at once holds fewer if they are large.
    result_bytes: int

    def __call__(self, tile: Tile) -> list[tuple[Any, Floats | None]]:
        together = [clusters for clusters, shorten, _ in self.plans if clusters and not shorten]
        sums = iter(cluster_sums(together, tile) if together else ())
        found = []
        for clusters, shorten, task in self.plans:
            values, rest = shorten(tile) if shorten else tile, None
            if clusters:
                own = cluster_sums([clusters], values)[0] if shorten else next(sums)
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

    def finish(job: Job[T], ended: tuple[Ints, Floats]) -> tuple[Ints, T]:
        return ended[0], job.make_task(ended[0])(ended[1])

    def results(tile: int, job: int, result: T, sums: Floats) -> Iterator[tuple[Ints, T]]:
        if len(units := whole(tile, clusters := pending[job])):
            yield units, result
        for runs in clusters.add(tile, sums) if clusters else ():
            yield from spread(partial(finish, jobs[job]), runs)

    for tile, found in enumerate(source.map(list(map(visit, range(len(tiles)))))):
        for job in range(len(jobs)):
            # Popped, so that a tile's sums are freed before the next one's are waited for.
            yield from ((job, *each) for each in results(tile, job, *found.pop(0)))


def map_units(
    source: Tiled, design: Design, n_draws: int, make_task: MakeTask[T]
) -> Iterator[tuple[Ints, T]]:
    """`map_jobs` for one design."""
    for _, units, result in map_jobs(source, [Job(design, make_task, n_draws)]):
        yield units, result
