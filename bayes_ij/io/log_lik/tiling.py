"""Cutting a log-likelihood into tiles, and running tasks on them in bounded memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.io.fit import LogLik, Tile
from bayes_ij.io.log_lik.terms import Term
from bayes_ij.io.storage.lazy import in_memory
from bayes_ij.io.storage.recycling import Spares, keep_freed_memory, recycling
from bayes_ij.support.boxes import runs
from bayes_ij.support.threads import threaded_map

T = TypeVar("T")
Tasks = Sequence[tuple[slice, Callable[[Tile], T]]]

TILE_BYTES = 64 << 20
_SINGLE_TILE_BYTES = 4 << 20
_FEWEST_TILES = 10
# A stored log-likelihood is read one window at a time, which all threads share.
WINDOW_BYTES = 100 << 20
# Chunks that would have to be decompressed more often than this are unpacked to disk once.
_MOST_REPEATS = 3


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


def read_columns(parts: Sequence[Sequence[Term]], spans: Sequence[slice], tile: slice) -> Any:
    start, stop, _ = tile.indices(spans[-1].stop)
    pieces = [
        _read_sum(part, max(start, span.start) - span.start, min(stop, span.stop) - span.start)
        for part, span in zip(parts, spans, strict=True)
        if start < span.stop and span.start < stop
    ]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)


class TermsLogLik(LogLik):
    """Parts that stand side by side, each of them a sum of terms."""

    # In each window.
    fewest_tiles = _FEWEST_TILES

    def __init__(
        self,
        name: str,
        parts: Sequence[Sequence[Term]],
        labels: pd.Index,
        dims: Mapping[str, int],
        layouts: Sequence[xr.DataArray],
    ) -> None:
        self.name, self.labels, self.dims, self.layouts = name, labels, dims, layouts
        self.parts = parts
        edges = accumulate((part[0].size for part in parts), initial=0)
        self.spans = [slice(*pair) for pair in pairwise(edges)]
        self.n_rows = max(term.n_rows for part in parts for term in part)
        self.variable_names = [term.name.rpartition("/")[2] for part in parts for term in part]
        self.in_memory = all(in_memory(term.variable) for part in parts for term in part)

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

    def for_many_quantities(self) -> "TermsLogLik":
        if self.in_memory:
            return self
        recut = copy(self)
        recut.window_width, recut.fewest_tiles = max(self.window_width // 2, 1), 2
        return recut

    def tiles(self) -> Sequence[slice]:
        tiles = []
        for window in self.windows():
            width = tile_width(self.n_rows, window.stop - window.start, self.fewest_tiles)
            tiles += _evenly(window.start, window.stop, width)
        return tiles

    def read(self, tile: slice) -> Tile:
        return np.asarray(read_columns(self.parts, self.spans, tile))

    def arranged(self, values: Sequence[Any]) -> Any:
        given = iter(values)
        try:
            parts = [[term.holding(next(given)) for term in part] for part in self.parts]
        except (StopIteration, ValueError):
            return None
        return read_columns(parts, self.spans, slice(None))

    @cached_property
    def _cheap_parts(self) -> list[list[Term]]:
        return [[t.unpacked() if self._is_costly(t) else t for t in part] for part in self.parts]

    def batches(self, tasks: Tasks[T]) -> Iterator[tuple[slice, Tasks[T]]]:
        """Consecutive tasks in one window, with their tiles counted from the run they cover."""
        ends = [window.stop for window in self.windows()]
        homes = np.searchsorted(ends, [tile.stop for tile, _ in tasks])
        edges = [0, *(np.flatnonzero(np.diff(homes)) + 1), len(tasks)] if tasks else []
        for first, last in pairwise(edges):
            batch = tasks[first:last]
            start, stop = min(t.start for t, _ in batch), max(t.stop for t, _ in batch)
            yield (
                slice(start, stop),
                [(slice(t.start - start, t.stop - start), f) for t, f in batch],
            )

    def map(self, tasks: Tasks[T]) -> Iterator[T]:
        if self.in_memory:
            keep_freed_memory(8 * self.n_rows * tile_width(self.n_rows, len(self.labels)))
            yield from super().map(tasks)
            return
        parts, spares = self._cheap_parts, Spares()
        for run, batch in self.batches(tasks):
            with recycling(spares):
                results = _on_window(np.asarray(read_columns(parts, self.spans, run)), batch)
            yield from results


def _on_window(window: Tile, tasks: Tasks[T]) -> Iterator[T]:
    return threaded_map(lambda pair: pair[1](window[:, pair[0]]), tasks)


def _evenly(start: int, stop: int, widest: int) -> list[slice]:
    count = -(-(stop - start) // widest)
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return [slice(*pair) for pair in pairwise(edges)]
