"""Turning a stream of observations into a stream of units, in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Design, Floats, Ints

T = TypeVar("T")
Tile = NDArray[np.floating[Any]]
Task = Callable[[Tile], T]

# Clusters that span tiles are summed here. Past this size they take more than one pass.
OPEN_CLUSTER_BYTES = 128 * 2**20
_UNITS_PER_TASK = 1024


class Tiled(Protocol):
    """A (draw, observation) array that is visited in tiles."""

    def tiles(self) -> Sequence[slice]: ...

    def map(self, tasks: Sequence[tuple[slice, Task[T]]]) -> Iterator[T]: ...


@dataclass(frozen=True)
class _Sum:
    """The columns of a tile that belong to some clusters, ready to be summed by cluster."""

    units: Ints
    columns: Ints
    starts: Ints
    multiplier: Floats | None

    def __call__(self, tile: Tile) -> Floats:
        chosen = np.take(tile, self.columns, axis=1).astype(np.float64, copy=False)
        with np.errstate(invalid="ignore", over="ignore"):
            if self.multiplier is not None:
                chosen *= self.multiplier
            return np.add.reduceat(chosen, self.starts, axis=1)


def _plan_sum(unit_of: Ints, multiplier: Floats | None, tile: slice, wanted: Any) -> _Sum | None:
    columns = np.flatnonzero(wanted[unit_of[tile]])
    if not columns.size:
        return None
    columns = columns[np.argsort(unit_of[tile][columns], kind="stable")]
    units, starts = np.unique(unit_of[tile][columns], return_index=True)
    return _Sum(units, columns, starts, None if multiplier is None else multiplier[tile][columns])


def _visit(whole: _Sum | None, task: Any, partly: _Sum | None, tile: Tile) -> tuple[Any, Any]:
    return task(whole(tile)) if whole else None, partly(tile) if partly else None


def map_units(
    source: Tiled, design: Design, n_draws: int, make_task: Callable[[Ints], Task[T]]
) -> Iterator[tuple[Ints, T]]:
    """Yield (units, result) until every unit has been seen once, in a reproducible order.

    `make_task(units)` gives the function to apply to those units' (draw, unit) log-likelihood.
    """
    tiles = source.tiles()
    if design.unit_of is None:
        tasks = [(tile, make_task(np.arange(tile.start, tile.stop))) for tile in tiles]
        for tile, result in zip(tiles, source.map(tasks), strict=True):
            yield np.arange(tile.start, tile.stop), result
        return

    n_tiles = np.zeros(len(design.labels), dtype=np.intp)
    for tile in tiles:
        n_tiles[np.unique(design.unit_of[tile])] += 1
    spanning = np.flatnonzero(n_tiles > 1)
    per_pass = max(OPEN_CLUSTER_BYTES // (8 * n_draws), 1)
    for first in range(0, max(len(spanning), 1), per_pass):
        within_one_tile = (n_tiles == 1) & (first == 0)
        open_units = spanning[first : first + per_pass]
        yield from _cluster_pass(source, design, n_draws, make_task, within_one_tile, open_units)


def _cluster_pass(
    source: Tiled,
    design: Design,
    n_draws: int,
    make_task: Callable[[Ints], Task[T]],
    within_one_tile: NDArray[np.bool_],
    open_units: Ints,
) -> Iterator[tuple[Ints, T]]:
    """Finish the clusters that lie within one tile where it is read, and the open ones here."""
    is_open = np.zeros_like(within_one_tile)
    is_open[open_units] = True
    plan = partial(_plan_sum, np.asarray(design.unit_of), design.multiplier)
    plans = [(tile, plan(tile, within_one_tile), plan(tile, is_open)) for tile in source.tiles()]
    plans = [(tile, whole, partly) for tile, whole, partly in plans if whole or partly]
    tasks = [
        (tile, partial(_visit, whole, make_task(whole.units) if whole else None, partly))
        for tile, whole, partly in plans
    ]
    totals = np.zeros((len(open_units), n_draws))
    for (_, whole, partly), (result, sums) in zip(plans, source.map(tasks), strict=True):
        if whole:
            yield whole.units, result
        if partly:
            with np.errstate(invalid="ignore", over="ignore"):
                totals[np.searchsorted(open_units, partly.units)] += sums.T
    for first in range(0, len(open_units), _UNITS_PER_TASK):
        run = slice(first, first + _UNITS_PER_TASK)
        yield open_units[run], make_task(open_units[run])(totals[run].T)


def _finite_columns(tile: Tile) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(tile).all(axis=0))


def non_finite_observations(source: Tiled) -> Ints:
    """A separate scan, made only once a product has shown that something is not finite."""
    finite = list(source.map([(tile, _finite_columns) for tile in source.tiles()]))
    return np.flatnonzero(~np.concatenate(finite))
