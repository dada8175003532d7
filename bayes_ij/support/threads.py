"""Spreading array work over threads, with results in a fixed order."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from bayes_ij.errors import InputError

S = TypeVar("S")
T = TypeVar("T")

_blas_lock = Lock()
_blas_holders: list[Any] = []


def thread_count() -> int:
    """BAYES_IJ_THREADS if it is set, otherwise the cores that this process may use."""
    setting = os.environ.get("BAYES_IJ_THREADS", "").strip()
    if not setting:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"BAYES_IJ_THREADS is {setting!r}. Set it to a whole number from 1 up.")
    return int(setting)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is global, so the last holder to leave lifts it."""
    with _blas_lock:
        first = not _blas_holders
        _blas_holders.append(_controller().limit(limits=1, user_api="blas") if first else None)
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_holders.pop()
            if limit is not None:
                limit.restore_original_limits()


def threaded_map(
    task: Callable[[S], T], items: Sequence[S], threads: int | None = None
) -> Iterator[T]:
    """Like `map`, on threads. Few tasks run ahead of the consumer, which bounds memory."""
    workers = min(threads or thread_count(), len(items))
    if workers <= 1:
        yield from map(task, items)
        return
    with single_threaded_blas(), ThreadPoolExecutor(workers) as pool:
        running: deque[Future[T]] = deque()
        try:
            for item in items:
                running.append(pool.submit(task, item))
                if len(running) >= workers + workers // 2:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            for future in running:
                future.cancel()
