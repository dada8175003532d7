"""Running the tasks on a log-likelihood where its values are: on Dask's workers."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from bayes_ij.io.fit import Tile
from bayes_ij.io.log_lik.terms import Term
from bayes_ij.io.log_lik.tiling import Tasks, TermsLogLik, read_columns
from bayes_ij.support.extras import require
from bayes_ij.support.threads import thread_count

T = TypeVar("T")
Batch = tuple[slice, Tasks[Any]]

# Windows in one graph, for each of a cluster's threads. Their results come back together.
_WINDOWS_PER_THREAD = 2
# The sums of scattered clusters are as large as their window, and then fewer windows go at once.
_RESULT_BYTES = 256 << 20
# Chunks smaller than this part of a window are joined: each task has its overhead.
_MOST_SPLITS = 16


class DaskLogLik(TermsLogLik):
    """Its terms are Dask arrays, or files that each worker opens for itself."""

    @cached_property
    def window_width(self) -> int:
        """One run of a Dask array's chunks, so that they need not move between workers."""
        grains = [term.grain for part in self.parts for term in part if term.is_dask]
        widest = super().window_width
        return min(widest, max(*grains, widest // _MOST_SPLITS, 1)) if grains else widest

    def _is_costly(self, term: Term) -> bool:
        # A temporary file on this machine would be of no use to a worker.
        return False

    def map(self, tasks: Tasks[T]) -> Iterator[T]:
        dask = require("dask", "dask", "A log-likelihood on Dask")
        for group in _groups(self.batches(tasks), _WINDOWS_PER_THREAD * _cluster_threads()):
            jobs = [
                dask.delayed(_Reduce(batch), name=_key("reduce"))(self._window(dask, run))
                for run, batch in group
            ]
            for results in dask.compute(*jobs):
                yield from results

    def _window(self, dask: Any, run: slice) -> Any:
        if any(term.is_dask for part in self.parts for term in part):
            return read_columns(self.parts, self.spans, run)
        return dask.delayed(_Read(self.parts, self.spans, run), name=_key("read"))()


def _groups(batches: Iterable[Batch], most: int) -> Iterator[list[Batch]]:
    group, size = list[Batch](), 0
    for batch in batches:
        group.append(batch)
        size += sum(getattr(task, "result_bytes", 0) for _, task in batch[1])
        if len(group) == most or size >= _RESULT_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def _key(step: str) -> str:
    return f"bayes-ij-{step}-{uuid4().hex}"


def _cluster_threads() -> int:
    from dask.base import get_scheduler

    client: Any = getattr(get_scheduler(), "__self__", None)
    return (
        max(sum(client.nthreads().values()), 1) if hasattr(client, "nthreads") else thread_count()
    )


class _Read:
    """Opaque to Dask, which would otherwise search the arguments for collections of its own."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __call__(self) -> Any:
        return read_columns(*self.arguments)


class _Reduce:
    def __init__(self, tasks: Tasks[Any]) -> None:
        self.tasks = tasks

    def __call__(self, window: Tile) -> list[Any]:
        return [task(np.asarray(window)[:, tile]) for tile, task in self.tasks]
