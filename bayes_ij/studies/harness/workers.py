"""Where a study's tasks run: in this process, in worker processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def workers(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is not None:
        from bayes_ij.refit.loop import as_executor
        from bayes_ij.support.dask_client import dask_client

        with dask_client(scheduler) as client:
            yield as_executor(client)
    elif jobs == 1:
        yield None
    else:
        # Forking is unsafe once BLAS or a progress bar has started threads.
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    # This module imports no numeric library, so these are set before any is loaded.
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    # Ctrl-C ends a worker at once, also inside a sampler, and with no traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's workers would otherwise outlive a parent that was killed."""
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
