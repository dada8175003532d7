"""The one loop behind refits and studies: seeded, parallel and resumable.

A task's seed depends on its name alone, and its value always passes through the checkpoint's
encoding. So the numbers are the same on any workers, in any order, in one sitting or several.
"""

import hashlib
import os
import pickle
import time
import traceback
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

from bayes_ij.errors import InputError
from bayes_ij.refit.checkpoint import Checkpoint, decode, encode
from bayes_ij.support.progress import progress
from bayes_ij.support.threads import single_threaded_blas

Task = Callable[[], Any]
Record = dict[str, Any]

# Enough to keep a large cluster busy, without queueing a copy of the data for every task.
_MAX_QUEUED = 1024


@dataclass(frozen=True)
class Outcome:
    """What a task returned, or why it failed, and the CPU time that it took."""

    value: Any = None
    seconds: float = 0.0
    error: str | None = None
    traceback: str = ""


def seed_for(seed: int, *names: object) -> int:
    """The seed of a named task. It is below 2**31, which every sampler accepts."""
    text = "\0".join(map(str, (seed, *names)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4]) >> 1


def as_executor(executor: Any) -> Executor | None:
    """A concurrent.futures executor as it is, or the executor of a Dask client."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"executor is {executor!r}. Give a running concurrent.futures executor, as in "
            "ProcessPoolExecutor(4), or a Dask client; or None to work in this process."
        )
    return executor


def run_tasks(
    tasks: Mapping[str, Task],
    description: str,
    executor: Executor | None = None,
    checkpoint: Checkpoint | None = None,
    stop_at_failure: bool = False,
) -> dict[str, Outcome]:
    """The outcome of each task, in the order given. Failures are not stored, so they are retried.

    With `stop_at_failure`, the tasks that had not finished by the first failure are left out.
    """
    stored = {} if checkpoint is None else checkpoint.records
    records = {key: stored[key] for key in tasks if key in stored}
    waiting = {key: task for key, task in tasks.items() if key not in records}
    with closing(_finished(waiting, executor)) as finished:
        for key, record in progress(finished, len(tasks), description, done=len(records)):
            records[key] = record
            if "error" in record:
                if stop_at_failure:
                    break
            elif checkpoint is not None:
                checkpoint.add(key, record)
    return {key: outcome_of(records[key]) for key in tasks if key in records}


def outcome_of(record: Record) -> Outcome:
    return Outcome(**{**record, "value": decode(record.get("value"))})


def _finished(
    tasks: Mapping[str, Task], executor: Executor | None
) -> Generator[tuple[str, Record]]:
    home = os.getpid()
    if executor is None:
        yield from ((key, _attempt(task, home)) for key, task in tasks.items())
        return
    waiting = iter(tasks.items())
    running: dict[Future[Record], str] = {}
    try:
        while True:
            for key, task in islice(waiting, _MAX_QUEUED - len(running)):
                running[executor.submit(_attempt, task, home)] = key
            if not running:
                return
            done = wait(running, return_when=FIRST_COMPLETED).done
            # Hand over all that succeeded before a dead worker ends the run.
            for future in sorted(done, key=lambda future: future.exception() is not None):
                yield running.pop(future), future.result()
    except BrokenExecutor as error:
        raise InputError(
            "A worker died. It may have run out of memory, or been unable to import the function: "
            "worker processes need it defined in a file, and a script's own work placed under "
            "`if __name__ == '__main__':`. A checkpoint keeps all that had finished."
        ) from error
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        if "pickle" not in f"{error!r}".lower() and "local object" not in str(error):
            raise
        raise InputError(
            f"The function cannot be sent to worker processes ({error}). Define it at the top "
            "level of a module, binding its data with functools.partial; or use threads or Dask."
        ) from error
    finally:
        for future in running:
            future.cancel()


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _attempt(task: Task, home: int) -> Record:
    if os.getpid() != home:
        os.environ["BAYES_IJ_THREADS"] = "1"
    start = _cpu_seconds()
    try:
        # Here too, not only in workers: BLAS rounds differently on more threads, and a sampler
        # amplifies that.
        with single_threaded_blas():
            record = {"value": encode(task())}
    except Exception as error:
        record = {"error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}
    return {**record, "seconds": _cpu_seconds() - start}
