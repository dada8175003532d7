"""Reading a log-likelihood's variables as tiles, and running tasks on those in bounded memory."""

from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, chain, groupby, pairwise
from math import prod
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.io.draws import Rows
from bayes_ij.io.storage.disk import Spares, keep_freed_memory, recycling, unpacked
from bayes_ij.io.storage.lazy import chunks_of, in_memory
from bayes_ij.support.boxes import Box, boxes_of_run, pieces, runs, shape_of, within
from bayes_ij.support.extras import require
from bayes_ij.support.threads import thread_count, threaded_map

T = TypeVar("T")
Tile = NDArray[np.floating[Any]]
Tasks = Sequence[tuple[slice, Callable[[Tile], T]]]

# The largest tile, and the most that is left as a single one.
TILE_BYTES = 64 << 20
_SINGLE_TILE_BYTES = 4 << 20
_FEWEST_TILES = 10
# The most values that are read at once in order to be summed.
_SUMMED_VALUES = 4 << 20
# A stored log-likelihood is read one window at a time, which all threads share.
WINDOW_BYTES = 100 << 20
# Chunks that would have to be decompressed more often than this are unpacked to disk once.
_MOST_REPEATS = 3

# For Dask: windows in one graph, for each of a cluster's threads. Their results come back together.
_WINDOWS_PER_THREAD = 2
# The sums of scattered clusters are as large as their window, and then fewer windows go at once.
_RESULT_BYTES = 256 << 20
# Chunks smaller than this part of a window are joined: each task has its overhead.
_MOST_SPLITS = 16


@dataclass(frozen=True)
class Term:
    """Dimensions that index neither draws nor observations are summed."""

    name: str
    variable: xr.Variable
    draw_dims: tuple[Hashable, ...]
    observation_dims: tuple[Hashable, ...]
    # The rows to take from the flattened draw dimensions; None takes all, in order.
    rows: Rows | None = None
    # The stored column of each observation, with -1 where it has none and counts as zero.
    columns: Rows | None = None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.sizes[dim] for dim in self.observation_dims)

    @property
    def size(self) -> int:
        return prod(self.shape) if self.columns is None else len(self.columns)

    @cached_property
    def n_rows(self) -> int:
        return prod(self.variable.sizes[dim] for dim in self.draw_dims)

    @property
    def is_dask(self) -> bool:
        return not in_memory(self.variable) and self.variable.chunks is not None

    @property
    def grain(self) -> int:
        """The shortest run of observations that splits no stored chunk."""
        chunks = dict(zip(self.variable.dims, chunks_of(self.variable), strict=True))
        for position, dim in enumerate(self.observation_dims):
            if chunks[dim] > 1:
                return chunks[dim] * prod(self.shape[position + 1 :])
        return 1

    def unpacked(self) -> "Term":
        return replace(self, variable=unpacked(self.name, self.variable))

    def holding(self, values: Any) -> "Term":
        """With other (row, ...) values in place of its draws."""
        own = {dim: n for dim, n in self.variable.sizes.items() if dim not in self.draw_dims}
        variable = xr.Variable(("draw", *own), values.reshape(len(values), *own.values()))
        return replace(self, variable=variable, draw_dims=("draw",), rows=None)

    def read(self, start: int, stop: int) -> Any:
        """These columns: a view if possible, and a Dask array if the variable is one."""
        if self.columns is None:
            return self._read_stored(start, stop)
        wanted = self.columns[start:stop]
        used = np.sort(wanted[wanted >= 0])
        ends = np.flatnonzero(np.diff(used // max(len(wanted), self.grain))) + 1
        parts = [
            self._read_stored(int(run[0]), int(run[-1]) + 1)[:, run - run[0]]
            for run in np.split(used, ends)
            if len(run)
        ]
        zeros = np.zeros((self.n_rows if self.rows is None else len(self.rows), 1))
        places = np.where(wanted < 0, len(used), np.searchsorted(used, wanted))
        return np.concatenate([*parts, zeros], axis=1)[:, places]

    def _read_stored(self, start: int, stop: int) -> Any:
        parts = [self._read_box(box) for box in boxes_of_run(start, stop, self.shape)]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        if self.rows is not None:
            values = values[self.rows]
        return values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)

    def _read_box(self, observations: Box) -> Any:
        sides = dict(zip(self.observation_dims, observations, strict=True))
        box = tuple(sides.get(dim, slice(0, n)) for dim, n in self.variable.sizes.items())
        kept = [self.variable.dims.index(d) for d in (*self.draw_dims, *self.observation_dims)]
        if len(kept) == len(box):
            values = self._values(box).transpose(kept)
        elif in_memory(self.variable) or self.is_dask:
            values = self._summed(box, kept)
        else:
            values = np.zeros([shape_of(box)[axis] for axis in kept])
            for piece in pieces(box, chunks_of(self.variable), _SUMMED_VALUES):
                place = within(piece, box)
                values[tuple(place[axis] for axis in kept)] += self._summed(piece, kept)
        return values.reshape(self.n_rows, -1)

    def _summed(self, box: Box, kept: list[int]) -> Any:
        summed = [axis for axis in range(len(box)) if axis not in kept]
        values = self._values(box).transpose(kept + summed)
        with np.errstate(invalid="ignore", over="ignore"):
            return values.sum(axis=tuple(range(len(kept), len(box))), dtype=np.float64)

    def _values(self, box: Box) -> Any:
        if in_memory(self.variable):
            return self.variable.values[box]
        return self.variable.data[box] if self.is_dask else self.variable[box].values


def tile_width(n_draws: int, n_observations: int, fewest: int = _FEWEST_TILES) -> int:
    """Observations in a tile. It ignores the thread count, so that results do too."""
    total = 8 * n_draws * n_observations
    if total <= _SINGLE_TILE_BYTES:
        return max(n_observations, 1)
    count = max(-(-total // TILE_BYTES), fewest)
    return -(-n_observations // count)


def _read_sum(terms: Sequence[Term], start: int, stop: int) -> Any:
    values = terms[0].read(start, stop)
    for term in terms[1:]:
        with np.errstate(invalid="ignore", over="ignore"):
            values = values.astype(np.float64, copy=False) + term.read(start, stop)
    return values


def _read_columns(parts: Sequence[Sequence[Term]], spans: Sequence[slice], tile: slice) -> Any:
    start, stop, _ = tile.indices(spans[-1].stop)
    pieces = [
        _read_sum(part, max(start, span.start) - span.start, min(stop, span.stop) - span.start)
        for part, span in zip(parts, spans, strict=True)
        if start < span.stop and span.start < stop
    ]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)


@dataclass(eq=False)
class LogLik:
    """A (draw, observation) log-likelihood that is read in tiles of consecutive observations.

    Its rows are the fit's kept draws, chain after chain. It can be read any number of times.
    """

    # They stand side by side, and each of them is a sum of terms.
    parts: Sequence[Sequence[Term]]
    # One label for each observation.
    labels: pd.Index
    # For each part, an array that has the dimensions and the coordinates of its observations.
    # Its attribute `summed` lists the other dimensions.
    layouts: Sequence[xr.DataArray]
    # Where the order of several variables decides that of the observations and is not the user's:
    # whose it is, and how to name it.
    guessed_order: str | None = None
    # Where missing rows were imputed and so are no observations: one entry for each row. Only the
    # labels and layouts of `all_rows` are of use.
    all_rows: "LogLik | None" = None
    is_observed: NDArray[np.bool_] | None = None
    # The least number of tiles that each large window is cut into.
    fewest_tiles: int = _FEWEST_TILES

    def __post_init__(self) -> None:
        self.terms = [term for part in self.parts for term in part]
        # For the output, as in "log_likelihood/y".
        self.name = ", ".join(" + ".join(term.name for term in part) for part in self.parts)
        # The names of its variables, without their groups.
        self.variable_names = [term.name.rpartition("/")[2] for term in self.terms]
        edges = accumulate((part[0].size for part in self.parts), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(edges)]
        self.n_rows = max(term.n_rows for term in self.terms)
        self.in_memory = all(in_memory(term.variable) for term in self.terms)

    @property
    def dims(self) -> Mapping[Hashable, int]:
        """The dimensions that index observations, with their sizes, in the order of flattening."""
        return self.layouts[0].sizes if len(self.parts) == 1 else {"observation": len(self.labels)}

    @cached_property
    def window_width(self) -> int:
        # Adding terms, or picking rows, holds more than one copy of a window.
        copies = max(len(part) + any(t.rows is not None for t in part) for part in self.parts)
        return max(WINDOW_BYTES // (8 * self.n_rows * min(copies, 3)), 1)

    def _is_costly(self, term: Term) -> bool:
        return term.grain > _MOST_REPEATS * self.window_width

    def windows(self) -> list[slice]:
        """Runs of observations that are read at once. They follow the stored chunks."""
        if self.in_memory:
            return self.spans
        windows = []
        for part, span in zip(self.parts, self.spans, strict=True):
            grain = max(1 if self._is_costly(term) else term.grain for term in part)
            for run in runs(slice(0, part[0].size), max(self.window_width // grain, 1) * grain):
                windows += _evenly(span.start + run.start, span.start + run.stop, self.window_width)
        return windows

    def for_many_quantities(self) -> "LogLik":
        """The same, cut for work whose cost and memory for each tile are large at any width."""
        if self.in_memory:
            return self
        recut = copy(self)
        recut.window_width, recut.fewest_tiles = max(self.window_width // 2, 1), 2
        return recut

    def tiles(self) -> Sequence[slice]:
        """Consecutive runs of observations that cover them all, and are cheap to read."""
        tiles = []
        for window in self.windows():
            width = tile_width(self.n_rows, window.stop - window.start, self.fewest_tiles)
            tiles += _evenly(window.start, window.stop, width)
        return tiles

    def read(self, tile: slice) -> Tile:
        """One tile, (draw, observation). It may be a view of the user's array: do not write."""
        return np.asarray(_read_columns(self.parts, self.spans, tile))

    def arranged(self, values: Sequence[Any]) -> Any:
        """Other (row, ...) values of its variables as (row, observation), or None if unlike."""
        given = iter(values)
        try:
            parts = [[term.holding(next(given)) for term in part] for part in self.parts]
        except (StopIteration, ValueError):
            return None
        return _read_columns(parts, self.spans, slice(None))

    @cached_property
    def _cheap_parts(self) -> list[list[Term]]:
        return [[t.unpacked() if self._is_costly(t) else t for t in part] for part in self.parts]

    def batches(self, tasks: Tasks[T]) -> Iterator[tuple[slice, Tasks[T]]]:
        """Consecutive tasks in one window, with their tiles counted from the run they cover."""
        ends = [window.stop for window in self.windows()]
        for _, group in groupby(tasks, lambda task: bisect_left(ends, task[0].stop)):
            batch = list(group)
            start, stop = min(t.start for t, _ in batch), max(t.stop for t, _ in batch)
            moved = [(slice(t.start - start, t.stop - start), task) for t, task in batch]
            yield slice(start, stop), moved

    def map(self, tasks: Tasks[T]) -> Iterator[T]:
        """Run each task on its tile, in parallel, and yield the results in order.

        Tasks can be pickled, so a distributed log-likelihood may run them where its data are.
        """
        if self.in_memory:
            keep_freed_memory(8 * self.n_rows * tile_width(self.n_rows, len(self.labels)))
            yield from threaded_map(lambda pair: pair[1](self.read(pair[0])), tasks)
            return
        parts, spares = self._cheap_parts, Spares()
        for run, batch in self.batches(tasks):
            with recycling(spares):
                results = _on_window(np.asarray(_read_columns(parts, self.spans, run)), batch)
            yield from results


def _on_window(window: Tile, tasks: Tasks[T]) -> Iterator[T]:
    return threaded_map(lambda pair: pair[1](window[:, pair[0]]), tasks)


def _evenly(start: int, stop: int, widest: int) -> list[slice]:
    count = -(-(stop - start) // widest)
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return [slice(*pair) for pair in pairwise(edges)]


class DaskLogLik(LogLik):
    """Its terms are Dask arrays, or files that each worker opens for itself."""

    @cached_property
    def window_width(self) -> int:
        """One run of a Dask array's chunks, so that they need not move between workers."""
        grains = [term.grain for term in self.terms if term.is_dask]
        widest = super().window_width
        return min(widest, max(*grains, widest // _MOST_SPLITS, 1)) if grains else widest

    def _is_costly(self, term: Term) -> bool:
        # A temporary file on this machine would be of no use to a worker.
        return False

    def map(self, tasks: Tasks[T]) -> Iterator[T]:
        dask = require("dask", "dask", "A log-likelihood on Dask")
        # A partial is opaque to Dask, which would search plain arguments for its own collections.
        delayed = partial(dask.delayed, pure=False)
        most = _WINDOWS_PER_THREAD * _cluster_threads()
        is_dask = any(term.is_dask for term in self.terms)
        jobs, size = [], 0
        for run, batch in self.batches(tasks):
            read = partial(_read_columns, self.parts, self.spans, run)
            window = read() if is_dask else delayed(read)()
            jobs.append(delayed(partial(_reduce, batch))(window))
            size += sum(getattr(task, "result_bytes", 0) for _, task in batch)
            if len(jobs) == most or size >= _RESULT_BYTES:
                yield from chain.from_iterable(dask.compute(*jobs))
                jobs, size = [], 0
        yield from chain.from_iterable(dask.compute(*jobs))


def _reduce(tasks: Tasks[T], window: Tile) -> list[T]:
    return [task(np.asarray(window)[:, tile]) for tile, task in tasks]


def _cluster_threads() -> int:
    from dask.base import get_scheduler

    client: Any = getattr(get_scheduler(), "__self__", None)
    return (
        max(sum(client.nthreads().values()), 1) if hasattr(client, "nthreads") else thread_count()
    )
